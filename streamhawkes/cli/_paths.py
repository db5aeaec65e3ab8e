"""What a command checks of its paths before it starts, so that no work and no file is lost."""

import sys
from collections.abc import Hashable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, TypeAlias

from streamhawkes._base import InputError, file_identity

Paths: TypeAlias = Mapping[str, str | Path | list[str] | None]
"""By flag, or by an argument's name in capitals. As text, "-" is standard input or output."""


def check_distinct(inputs: Paths, outputs: Paths) -> None:
    """Refuse an output that is one of the inputs, or another output."""
    given = each_of(inputs)
    taken = {_identity(path, sys.stdin): flag for flag, path in given}
    sources = [str(path) for flag, path in given if flag in ("SOURCE", "FILE")]
    on_stdout = [flag for flag, path in outputs.items() if path == "-"]
    for flag, path in each_of(outputs):
        identity = _identity(path, sys.stdout)
        if identity is None or flag in on_stdout[1:]:
            continue
        if first := taken.get(identity):
            what = _ARGUMENTS.get(first, f"the same as {first}")
            # A URL may hold a password, so it is not repeated.
            name = "standard output" if path == "-" else flag if _is_url(path) else f"{flag} {path}"
            raise InputError(f"{name} is {what}; write somewhere else")
        if path != "-" and (source := _covering(sources, path)):
            raise InputError(
                f"{flag} {path} would be read as a part of {source}; write somewhere else"
            )
        taken[identity] = "standard output" if path == "-" else flag


def each_of(paths: Paths) -> list[tuple[str, str | Path | None]]:
    """Every path with its flag, also where a flag has several."""
    lists = {flag: arg if isinstance(arg, list) else [arg] for flag, arg in paths.items()}
    return [(flag, path) for flag, listed in lists.items() for path in listed]


def _covering(sources: list[str], output: str | Path | None) -> str | None:
    """The folder or the glob, of these, that takes in an output."""
    if not output or _is_url(output):
        return None
    path = Path(output).expanduser().resolve()
    for source in sources:
        read = Path(source).expanduser().resolve()
        if read in path.parents or (not read.exists() and "*" in source and path.match(str(read))):
            return source
    return None


def is_same(one: str | Path | None, other: str | Path | None) -> bool:
    """Whether two paths lead to one file or folder, which need not be there yet."""
    identity = _identity(one, None)
    return identity is not None and identity == _identity(other, None)


_ARGUMENTS = {"SOURCE": "the source itself", "FILE": "the source itself", "MODEL": "the model"}


def _is_url(target: object) -> bool:
    return isinstance(target, str) and "://" in target


def _identity(target: str | Path | None, standard: IO[Any] | None) -> Hashable:
    """What all the names of a file share; None for a pipe or a device, which holds nothing."""
    if not target or _is_url(target):
        return target or None
    if target != "-":
        return file_identity(target)
    with suppress(OSError, ValueError):
        return standard and file_identity(standard.fileno())
    return None
