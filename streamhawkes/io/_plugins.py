"""Sources and sinks that other packages register for a URL scheme."""

import re
from importlib.metadata import entry_points
from typing import Any

from streamhawkes._base import InputError


def scheme_of(target: object) -> str | None:
    """The scheme of a URL; None for anything else."""
    match = re.match(r"([a-zA-Z][\w+.-]+)://", target) if isinstance(target, str) else None
    return match[1].lower() if match else None


def open_plugin(kind: str, url: str, options: dict[str, Any]) -> Any:
    """Call the entry point of the URL's scheme with the URL and the options that were given."""
    group, scheme = f"streamhawkes.{kind}s", scheme_of(url)
    registered = {point.name: point for point in entry_points(group=group)}
    if scheme not in registered:
        # The rest of the URL may hold a password, so it is not repeated.
        known = "".join(f", {name}://" for name in sorted(registered))
        raise InputError(
            f"no {kind} is installed for {scheme}://; give a path, -{known}, "
            f"or install a package that adds it to the entry points {group}"
        )
    given = {name: value for name, value in options.items() if value is not None}
    return registered[scheme].load()(url, **given)
