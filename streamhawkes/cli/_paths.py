"""What a command checks of its paths before it starts, so that no work and no file is lost."""

import os
import stat
import sys
from collections.abc import Hashable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, TypeAlias

from streamhawkes._base import InputError

Paths: TypeAlias = Mapping[str, str | Path | None]
"""By flag, or by an argument's name in capitals. As text, "-" is standard input or output."""


def check_distinct(inputs: Paths, outputs: Paths) -> None:
    """Refuse an output that is one of the inputs, or another output."""
    taken = {_identity(own, sys.stdin): flag for flag, own in inputs.items()}
    on_stdout = [flag for flag, own in outputs.items() if own == "-"]
    for flag, own in outputs.items():
        identity = _identity(own, sys.stdout)
        if identity is None or flag in on_stdout[1:]:
            continue
        if first := taken.get(identity):
            what = _ARGUMENTS.get(first, f"the same as {first}")
            # A URL may hold a password, so it is not repeated.
            name = "standard output" if own == "-" else flag if _is_url(own) else f"{flag} {own}"
            raise InputError(f"{name} is {what}; write somewhere else")
        taken[identity] = "standard output" if own == "-" else flag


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
    if target == "-":
        with suppress(OSError, ValueError):
            return standard and _stored(os.fstat(standard.fileno()))
        return None
    path = Path(target).expanduser()
    try:
        return _stored(path.stat())
    except OSError:
        return os.path.realpath(path)


def _stored(found: os.stat_result) -> Hashable:
    holds = stat.S_ISREG(found.st_mode) or stat.S_ISDIR(found.st_mode)
    return (found.st_dev, found.st_ino) if holds else None
