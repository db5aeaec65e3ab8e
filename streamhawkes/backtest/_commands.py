"""The command lines that deploy what was tested."""

import os
import shlex
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from streamhawkes._base import Seconds
from streamhawkes.backtest._walk import Deployment

_UNITS = {"d": 86_400, "h": 3600, "min": 60}


class Commands(NamedTuple):
    """The commands for one input, which `reading` has the keywords to read."""

    source: Any
    reading: Mapping[str, Any]

    def line(self, name: str, keywords: Mapping[str, Any]) -> str:
        """One command, quoted for a shell. A keyword that is None or False is left out."""
        given = {**self.reading, **keywords}.items()
        flags = [word for keyword, value in given for word in _flag(keyword, value)]
        return shlex.join(["streamhawkes", name, *_files(self.source), *flags])

    def deploy(
        self, way: Deployment, model: Any, form: Mapping[str, Any], running: Mapping[str, Any]
    ) -> tuple[str, ...]:
        """A run; and before it a fit of this `form`, if it needs a model and the user gave none."""
        running = {**way.keywords, **running}
        if way.models is None:
            return (self.line("run", running),)
        is_keyed = self.reading["key"] is not None
        path = model if _is_path(model) else "models" if is_keyed else "model.json"
        fit = self.line("fit", {**form, "per_key": is_keyed, "output": path})
        run = self.line("run", {"model": path, **running})
        return (fit, run) if model is None else (run,)


def _is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def _files(source: Any) -> list[str]:
    """Events that were in memory, or on standard input, are a FILE for the user to name."""
    paths = source if isinstance(source, list) else [source]
    if not (paths and all(map(_is_path, paths))) or os.fspath(paths[0]) == "-":
        return ["FILE"]
    return [f"./{path}" if path.startswith("-") else path for path in map(os.fspath, paths)]


def _flag(keyword: str, value: Any) -> Iterator[str]:
    flag = f"--{keyword.replace('_', '-')}"
    if value is True:
        yield flag
    elif isinstance(value, Mapping):
        for column, wanted in value.items():
            yield from (flag, f"{column}={_word(wanted)}")
    elif value is not None and value is not False:
        yield from (flag, _word(value))


def _word(value: Any) -> str:
    if isinstance(value, list | tuple | set | frozenset):
        return ",".join(map(_word, value))
    if isinstance(value, Seconds):
        unit = next((unit for unit, size in _UNITS.items() if value % size == 0), "s")
        return _word(value / _UNITS.get(unit, 1)) + unit
    return np.format_float_positional(value, trim="-") if isinstance(value, float) else str(value)
