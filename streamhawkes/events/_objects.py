"""What a Python object means as events, the same at every entry point.

A *column* holds one time for each event: an array, or a series of any library. A *table* has named
fields: a data frame, or a list of *rows* such as dicts and named tuples. `io` finds a table's time.
Libraries are imported only when one of their objects comes, so that a fit on an array starts fast.
"""

import logging
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from datetime import timedelta
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import polars as pl

_log = logging.getLogger(__name__)

_TIME_NAMES = {"time", "timestamp", "datetime"}


def as_row(item: Any) -> Any:
    """A named tuple or a dataclass as a dict of its fields; anything else as it is."""
    if isinstance(item, tuple) and hasattr(item, "_fields"):
        return item._asdict()  # type: ignore[attr-defined]
    if is_dataclass(item) and not hasattr(item, "__array__"):
        return {field.name: getattr(item, field.name) for field in fields(item)}
    return item


def is_table(data: Any) -> bool:
    """Whether it is a data frame, a structured array, or a list of rows."""
    if isinstance(data, list | tuple):
        return bool(data) and isinstance(as_row(data[0]), Mapping)
    if isinstance(data, np.ndarray):
        return data.dtype.names is not None and data.ndim == 1
    # Asked of the class, since a lazy frame may compute something to give its columns.
    return hasattr(type(data), "columns")


def as_column(data: Any) -> Any:
    """A series, or a list of lengths of time, as an array. Dates with a zone become UTC.

    Of a series that is indexed by time, the times are the index, unless its values are times too.
    """
    if isinstance(data, list | tuple) and data and isinstance(data[0], timedelta):
        return np.array([getattr(item, "asm8", item) for item in data], "timedelta64[ns]")
    data = times_of_series(data)
    if getattr(getattr(data, "dtype", None), "tz", None) is not None:
        return data.to_numpy("datetime64[ns]")
    return data


def times_of_series(data: Any) -> Any:
    """The index of a pandas series of values that is indexed by time; anything else as it is."""
    if hasattr(data, "iloc") and data.ndim == 1 and data.dtype.kind not in "Mm":
        for level in _index_levels(data):
            if level.dtype.kind in "Mm":
                _log.warning(
                    "the series is indexed by time, so its index gives the events' times and its "
                    "values are not used; if those are the times, pass its .to_numpy()"
                )
                return level.to_series()
    return data


def is_naive_series(data: Any) -> bool:
    """Whether it is a series or an index, of any library, whose times are dates without a zone."""
    dtype = getattr(data, "dtype", getattr(data, "type", None))
    if dtype is None or isinstance(data, np.ndarray | np.generic):
        return False
    if hasattr(data, "iloc") and dtype.kind not in "Mm":
        return any(map(is_naive_series, _index_levels(data)))
    zone = getattr(dtype, "tz", None) or getattr(dtype, "time_zone", None)
    return zone is None and np.asarray(data).dtype.kind == "M"


def as_frame(data: Any) -> "pl.LazyFrame":
    """A data frame or a series of any library, or a structured array, in polars.

    A series becomes the column "time". A pandas index that has a name or holds times gives columns
    too, which come last.
    """
    import polars as pl

    if isinstance(data, pl.Series):
        data = data.to_frame("time")
    if isinstance(data, pl.DataFrame | pl.LazyFrame):
        return data.lazy()
    if hasattr(data, "iloc") and hasattr(data, "__array__") and not hasattr(data, "compute"):
        columns = {"time": times_of_series(data)} if data.ndim == 1 else _with_index(data)
        return pl.LazyFrame({name: _from_pandas(column) for name, column in columns.items()})
    if isinstance(data, np.ndarray):
        return pl.LazyFrame({name: series_of(data[name]) for name in data.dtype.names or ()})
    import narwhals as nw

    frame = nw.from_native(data, pass_through=True)
    if isinstance(frame, nw.DataFrame | nw.LazyFrame):
        return frame.lazy().collect(backend="polars").to_polars().lazy()
    return pl.DataFrame(data).lazy()  # Whatever else speaks Arrow.


def series_of(array: np.ndarray) -> "pl.Series":
    """A flat array in polars, which knows fewer units of time than NumPy."""
    import polars as pl

    if (kind := array.dtype.kind) in "Mm":
        fine = np.datetime_data(array.dtype)[0] in ("ns", "ps", "fs", "as")
        return pl.Series(array.astype(f"{kind}8[{'ns' if fine else 'us'}]"))
    return pl.Series(np.asarray(array, np.float64 if kind == "f" else None))


def as_text(value: object) -> str:
    """A Python value as a file would hold it, in valid Unicode."""
    if type(value) is str and value.isascii():
        return value
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    return "" if value is None else str(value).encode(errors="replace").decode()


def _index_levels(data: Any) -> list[Any]:
    return [data.index.get_level_values(level) for level in range(data.index.nlevels)]


def _with_index(frame: Any) -> dict[str, Any]:
    columns = {str(name): column for name, column in frame.items()}
    has_time = any(name.lower() in _TIME_NAMES for name in columns)
    has_dates = any(column.dtype.kind == "M" for column in columns.values())
    for level in _index_levels(frame):
        if level.name is None and (level.dtype.kind not in "Mm" or has_time or has_dates):
            continue
        name = "time" if level.name is None else str(level.name)
        # Under its own name it would be as likely the time as the column that is named so.
        rival = has_time and name.lower() in _TIME_NAMES
        columns[f"index.{name}" if rival or name in columns else name] = level.to_series()
    return columns


def _from_pandas(column: Any) -> "pl.Series":
    """A pandas column, without the pyarrow that other conversions need, and with mixed values."""
    import polars as pl

    if getattr(column.dtype, "tz", None) is not None:
        return series_of(column.dt.tz_convert(None).to_numpy()).dt.replace_time_zone("UTC")
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iufMm":
        values = series_of(column.to_numpy())
        return values.fill_nan(None) if values.dtype.is_float() else values
    cells = column.astype(object).where(column.notna(), None)
    return pl.Series(list(map(as_text, cells)), dtype=pl.String)
