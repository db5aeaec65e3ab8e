"""The command lines that deploy what was tested."""

import os
import shlex
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from streamhawkes._base import Seconds
from streamhawkes.backtest._request import Request

_UNITS = {"d": 86_400, "h": 3600, "min": 60}


def command(name: str, request: Request, keywords: Mapping[str, Any], *, with_model: bool) -> str:
    """A command on the request's input, quoted for a shell. A fit writes the model; a run reads it.

    A keyword that is None or False is left out.
    """
    given = {**request.reading, "ties": None if request.ties == "merge" else request.ties}
    given |= {"tick": request.tick, "count": request.count, "running_total": request.running_total}
    if request.covariates is not None:
        given["covariates"] = request.covariates if _is_path(request.covariates) else "TABLE"
    if with_model:
        path = "model.json" if request.reading["key"] is None else "models"
        given["output" if name == "fit" else "model"] = (
            request.model if _is_path(request.model) else path
        )
    flags = [word for pair in {**given, **keywords}.items() for word in _flag(*pair)]
    return shlex.join(["streamhawkes", name, *_files(request.source), *flags])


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
