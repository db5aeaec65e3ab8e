"""A few labels that no check could refuse, as columns. At any other there is None."""

import re
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import polars as pl

from streamhawkes._base import Floats
from streamhawkes.io.formats._rows import MAX_NAME

_MARK = re.compile(r"-?\d{1,30}(?:\.\d+)?(?:e-?\d\d?)?", re.ASCII)


def usual_names(what: str, cells: tuple[str, ...]) -> pl.Series | None:
    """The keys or the types."""
    for cell in cells:
        if not (cell and 4 * len(cell) <= MAX_NAME):
            return None
    return _column(what, cells).clone()


def usual_marks(cells: Sequence[str]) -> Floats | None:
    if not all(cell and _MARK.fullmatch(cell) for cell in cells):
        return None
    return np.array([float(cell) for cell in cells])


def sort_of(value: object) -> object:
    """What the values that can share a column have in common."""
    return type(value), getattr(value, "tzinfo", None) is None


@lru_cache(maxsize=256)
def _column(name: str, cells: tuple[str, ...]) -> pl.Series:
    return pl.Series(name, cells, pl.String)
