"""The fields of JSON or Python records that `keep` copies, each value with the type that it had.

Rows hold only text, so a number or a flag travels as its text behind `TYPED`. A polars column has
one type, so the events are cut into batches wherever the type of a field changes.
"""

import json
from typing import Any

import numpy as np
import polars as pl

from streamhawkes._base import Ints
from streamhawkes.events import as_text

TYPED = "\0"
_DTYPES = (pl.Null, pl.String, pl.Boolean, pl.Int64, pl.Float64)


class Number(str):
    """A JSON number, which stays text so that none of its digits is lost."""


def as_cell(value: Any) -> str | None:
    """A kept value as a row holds it. A list or an object becomes its JSON."""
    if isinstance(value, list | dict):
        return as_text(_as_json(value))
    if isinstance(value, Number | int | float | np.number | np.bool_):
        return TYPED + as_text(value) if value == value else None
    return None if value is None else as_text(value)


def _as_json(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ",".join(f"{_as_json(str(k))}:{_as_json(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ",".join(map(_as_json, value)) + "]"
    return value if type(value) is Number else json.dumps(value, default=str, ensure_ascii=False)


def types_of(cells: pl.Series, fractional: set[str]) -> Ints:
    """Each cell's type, as an index into `_DTYPES`. A null takes that of a neighbour.

    Args:
        fractional: the fields that have had a fraction, which this adds to. From then on their
            whole numbers are floats too, or prices such as 9.5 and 10 would cut every batch.
    """
    text = pl.first().str.strip_prefix(TYPED)
    is_text, whole = text == pl.first(), text.cast(pl.Int64, strict=False)
    is_float = ~is_text & text.str.contains("[.eE]") & text.cast(float, strict=False).is_finite()
    had_float = is_float.fill_null(False).cum_max() | (cells.name in fractional)
    types = (
        pl.when(is_text).then(1)
        .when(text.is_in(["true", "false"])).then(2)
        .when(is_float | (had_float & whole.is_between(-(2**53), 2**53))).then(4)
        .when(whole.is_not_null()).then(3)
        .when(text.is_not_null()).then(1)
    )  # fmt: skip
    found = cells.to_frame().select(types.forward_fill().backward_fill().fill_null(0)).to_series()
    if found.max() == 4:
        fractional.add(cells.name)
    return found.to_numpy()


def typed(cells: pl.Series, index: int) -> pl.Series:
    """Cells that are all of the type with this index, as values."""
    text, dtype = cells.str.strip_prefix(TYPED), _DTYPES[index]
    return text == "true" if dtype is pl.Boolean else text.cast(dtype)
