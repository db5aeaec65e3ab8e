"""The user's kind of frame, in and out. Inside, all frames are polars."""

import os
from collections.abc import Mapping, Sized
from typing import Any

import narwhals as nw
import numpy as np
import polars as pl

from streamhawkes._base import InputError, Ints
from streamhawkes.events import as_frame, is_table


def as_rows(data: Any, name: str) -> Any:
    """A frame or a series as a polars frame; a list or an array as it is."""
    if nw.dependencies.is_pandas_index(data):
        data = data.to_series()
    if isinstance(data, pl.Series) or hasattr(data, "iloc") or _is_frame(data):
        frame = as_frame(data).collect()
        # A reader would take a list of times as several events, and a row has only one forecast.
        lists = (column for column, dtype in frame.schema.items() if dtype == pl.List)
        return frame.with_columns(pl.lit(None).alias(column) for column in lists)
    if isinstance(data, str | bytes | os.PathLike | Mapping) or not isinstance(data, Sized):
        raise InputError(
            f"{name} is a {type(data).__name__}; give a data frame, or a column or a list of "
            "times. A Pipeline reads files and feeds"
        )
    return data


def like(
    given: Any, records: pl.DataFrame, asked: Any = None, rows: Ints | None = None, keep: Any = ()
) -> Any:
    """The records as the kind of frame that was given.

    They answer the `rows` of `asked`, by default all in order, and get its index and the columns
    that `keep` names.
    """
    labels = {name: f"input.{name}" if name in records else name for name in keep}
    if nw.dependencies.is_pandas_dataframe(asked) and _is_pandas(given) and keep:
        levels = [name for name in asked.index.names if name is not None and name not in asked]
        whole = asked.reset_index(levels) if levels else asked
        kept = whole[[_named(whole.columns, name) for name in keep]]
        kept = (kept if rows is None else kept.iloc[rows]).set_axis(labels.values(), axis=1)
        return like(given, records, asked, rows).assign(**{n: kept[n].array for n in kept})
    if keep:
        table = as_frame(asked).collect() if _is_frame(asked) else pl.DataFrame()
        copies = table.select(table[_named(table.columns, n)].alias(labels[n]) for n in keep)
        records = records.hstack(copies if rows is None else copies[rows])
    if _is_pandas(given):
        return _in_pandas(records, asked, rows, _zone_of(asked) or _zone_of(given))
    if isinstance(given, pl.LazyFrame):
        return records.lazy()
    other = nw.from_native(given, pass_through=True)
    if isinstance(other, nw.DataFrame) and not other.implementation.is_polars():
        return nw.from_arrow(records, backend=other.implementation).to_native()
    return records


def _is_frame(data: Any) -> bool:
    return is_table(data) and not isinstance(data, list | tuple)


def _is_pandas(data: Any) -> bool:
    known = nw.dependencies
    kinds = known.is_pandas_dataframe, known.is_pandas_series, known.is_pandas_index
    return any(is_kind(data) for is_kind in kinds)


def _named(columns: Any, name: str) -> Any:
    for column in columns:
        if str(column) == name:
            return column
    choices = ", ".join(map(repr, list(columns)[:30])) or "none"
    raise InputError(f"there is no column {name!r} for `keep`; the columns are {choices}")


def _zone_of(data: Any) -> Any:
    """The first zone among the columns and the index of pandas' data, which are read as UTC."""
    if not _is_pandas(data):
        return None
    dtypes = [*(data.dtypes if data.ndim > 1 else [data.dtype]), getattr(data, "index", data).dtype]
    return next((dtype.tz for dtype in dtypes if getattr(dtype, "tz", None)), None)


def _in_pandas(records: pl.DataFrame, asked: Any, rows: Ints | None, zone: Any) -> Any:
    """Without the pyarrow that polars' own conversion needs."""
    import pandas as pd

    columns: dict[str, Any] = {}
    for column in records:
        columns[column.name] = values = column.to_numpy(writable=True)
        if isinstance(column.dtype, pl.Datetime) and column.dtype.time_zone:
            dates = pd.DatetimeIndex(values, tz="UTC")
            columns[column.name] = dates.tz_convert(zone or column.dtype.time_zone).array
    index = (asked if isinstance(asked, pd.Index) else asked.index) if _is_pandas(asked) else None
    if index is not None and rows is not None:
        index = index[np.asarray(rows)]
    return pd.DataFrame(columns, index=index, copy=False)
