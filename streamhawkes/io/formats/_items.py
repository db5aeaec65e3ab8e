"""Events from Python objects: numbers, dates, text, mappings, and arrays or lists of them."""

from collections.abc import AsyncIterable, Iterable, Iterator, Mapping, Sequence
from datetime import UTC, date, datetime
from itertools import groupby
from typing import Any

import numpy as np
import polars as pl

from streamhawkes._base import InputError
from streamhawkes.io._batch import EventBatch
from streamhawkes.io._reading import Reading, quote
from streamhawkes.io.formats._converter import Converter
from streamhawkes.io.formats._fields import NestedFields, resolve
from streamhawkes.io.formats._parquet import frame_rows
from streamhawkes.io.formats._rows import BATCH_ROWS, FEW_ROWS, Rows, as_text, sort_of
from streamhawkes.io.times import TimeReader

_TIMES = (float, int, str, datetime, np.integer)
_ONE_EVENT, _NESTED = (dict, *_TIMES), (list, dict)


def as_feed(source: Any) -> AsyncIterable[Any] | Iterable[Any]:
    """The items of an iterable; an array goes in slices, which are read without a Python loop."""
    if isinstance(source, pl.DataFrame | pl.LazyFrame | pl.Series):
        return [source.to_frame("time").lazy() if isinstance(source, pl.Series) else source.lazy()]
    if hasattr(source, "iloc"):
        columns = source.items() if source.ndim == 2 else [("time", source)]
        return [pl.LazyFrame([_from_pandas(column).alias(str(name)) for name, column in columns])]
    if hasattr(source, "__array__") and np.ndim(array := np.asanyarray(source)) > 0:
        if array.ndim > 1:
            raise InputError(f"the source has shape {array.shape}; give a flat array of times")
        return [array[start : start + BATCH_ROWS] for start in range(0, len(array), BATCH_ROWS)]
    if isinstance(source, bytes | Mapping) or not isinstance(source, AsyncIterable | Iterable):
        raise InputError(
            f"cannot read events from a {type(source).__name__}; "
            "give a path, '-', a URL, a Source, or an iterable of events"
        )
    return source


def detached(item: object) -> tuple[object, int]:
    """A copy that stays as it is when the producer reuses its object, and its number of events."""
    if type(item) is float or type(item) is int:
        return item, 1
    if type(item) is dict or isinstance(item, Mapping):
        return {k: _copied(v) if isinstance(v, _NESTED) else v for k, v in item.items()}, 1
    if isinstance(item, list | tuple):
        parts = [detached(part)[0] if isinstance(part, Mapping) else part for part in item]
        return parts, len(parts)
    if hasattr(item, "__array__") and not isinstance(item, np.generic):
        array = np.array(item, ndmin=1, subok=True)
        return array, array.size
    return item, 1


def _copied(value: object) -> object:
    if isinstance(value, list):
        return [dict(item) if isinstance(item, dict) else item for item in value]
    return dict(value) if isinstance(value, dict) else value


class Items:
    """Items to events. Places count the events, so an array of three takes three."""

    def __init__(self, reading: Reading, time_reader: TimeReader) -> None:
        self._reading = reading
        self._converter = Converter(reading, time_reader)
        self._fields: NestedFields | None = None
        self._count = 0

    def feed(self, items: Iterable[Any]) -> Iterator[EventBatch]:
        for kind, run in groupby(_flatten(items), type):
            if issubclass(kind, np.ndarray):
                for _, arrays in groupby(run, lambda array: array.dtype):
                    yield from self._feed_times(_from_array(np.concatenate(list(arrays))))
            elif kind is pl.LazyFrame:
                for rows in (rows for frame in run for rows in frame_rows(frame, self._reading)):
                    yield from self._converter.feed(rows)
            elif kind is float:
                yield from self._feed_times(pl.Series(list(run), dtype=pl.Float64))
            else:
                yield from self._feed_records(list(run))
        yield from self._converter.letters()

    def at_once(self, items: Sequence[Any]) -> EventBatch | None:
        """What `feed` would yield for a few items like those before; None if it has to tell."""
        if (fields := self._fields) is None or len(items) > FEW_ROWS:
            return None
        rows = []
        for item in items:
            if not isinstance(item, _ONE_EVENT) or (values := fields.pick_one(item)) is None:
                return None
            time, values[fields.lead] = values[fields.lead], ""
            row: list[Any] = list(map(_as_valid_text, values))
            if isinstance(time, float):
                row[fields.lead] = float(time)
            elif isinstance(time, _TIMES):
                row[fields.lead] = time if isinstance(time, datetime) else _as_valid_text(time)
            else:
                return None
            rows.append(row)
        places = np.array([*range(self._count + 1, self._count + len(rows) + 1)], np.int64)
        if batch := self._converter.at_once(fields.choice, rows, places):
            self._count += len(rows)
        return batch

    def finish(self) -> Iterator[EventBatch]:
        return self._converter.finish() if self._reading.finite else iter(())

    def _feed_times(self, times: pl.Series) -> Iterator[EventBatch]:
        fields = self._fields = self._fields or NestedFields([0], self._reading)
        empty = pl.repeat(None, len(times), dtype=pl.String, eager=True)
        columns = {
            name: times if path == ("time",) else empty for name, path in fields.paths.items()
        }
        yield from self._feed_columns(columns, fields)

    def _feed_records(self, records: list[Any]) -> Iterator[EventBatch]:
        for start, record in enumerate(records):
            refused = self._reading.refused
            if isinstance(record, list | tuple):
                problem = "is a nested list; give times, or mappings with a time field"
                self._reading.refuse(f"{quote(record)} {problem}", self._count + 1, record)
            elif self._fields is not None:
                yield from self._feed_alike(records[start:], self._fields)
                return
            elif fields := resolve([record], self._reading, self._count + 1, record):
                yield from self._feed_alike([record], fields)
                # A record that is refused must not name the fields of those after it.
                self._fields = fields if self._reading.refused == refused else None
                continue
            self._count += 1

    def _feed_alike(self, records: list[Any], fields: NestedFields) -> Iterator[EventBatch]:
        time = fields.lead
        events = (event for record in records for event in fields.pick(record))
        for _, run in groupby(events, lambda row: sort_of(row[time])):
            cells = zip(fields.paths, zip(*run, strict=True), strict=True)
            columns = {
                name: _from_values(values) if index == time else _as_texts(values)
                for index, (name, values) in enumerate(cells)
            }
            yield from self._feed_columns(columns, fields)

    def _feed_columns(
        self, columns: dict[str, pl.Series], fields: NestedFields
    ) -> Iterator[EventBatch]:
        frame = pl.DataFrame(columns)
        self._count += len(frame)
        places = np.arange(self._count - len(frame) + 1, self._count + 1)
        yield from self._converter.feed(Rows(frame, places, fields.choice))


def _flatten(items: Iterable[Any]) -> Iterator[Any]:
    """Single events, and flat arrays of numbers or dates that are not empty."""
    for item in items:
        if isinstance(item, list):
            yield from item
        elif not isinstance(item, np.ndarray):
            yield item
        elif item.ndim > 1 or item.dtype.kind not in "iufM" or np.ma.is_masked(item):
            yield from item.tolist()
        elif len(item):
            yield item


def _as_valid_text(value: object) -> str:
    if type(value) is str and value.isascii():
        return value
    return as_text(value).encode(errors="replace").decode()


def _as_texts(values: Iterable[object]) -> pl.Series:
    return pl.Series(list(map(_as_valid_text, values)), dtype=pl.String)


def _from_values(values: tuple[Any, ...]) -> pl.Series:
    """A column of times that are all of one sort."""
    first = values[0]
    if isinstance(first, float | np.floating):
        return pl.Series(np.array(values, np.float64))
    if isinstance(first, np.datetime64):
        return _from_array(np.array(values))
    if hasattr(first, "nanosecond"):
        # A pandas timestamp has more digits than the datetime that it passes for.
        return _as_texts(values)
    if isinstance(first, datetime):  # polars would look the zone up in a table of its own.
        return pl.Series([time.astimezone(UTC) for time in values] if first.tzinfo else values)
    return pl.Series(values) if isinstance(first, date) else _as_texts(values).str.strip_chars()


def _from_pandas(column: Any) -> pl.Series:
    """A pandas column, without the pyarrow that polars' own conversion needs."""
    if getattr(column.dtype, "tz", None) is not None:
        return _from_array(column.dt.tz_convert(None).to_numpy()).dt.replace_time_zone("UTC")
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iufM":
        values = _from_array(column.to_numpy())
        return values.fill_nan(None) if values.dtype.is_float() else values
    if column.dtype.kind == "m":
        return pl.Series(column.to_numpy().astype("timedelta64[ns]"))
    return _as_texts(column.astype(object).where(column.notna(), None))


def _from_array(array: np.ndarray) -> pl.Series:
    if array.dtype.kind == "M":
        fine = np.datetime_data(array.dtype)[0] in ("ns", "ps", "fs", "as")
        return pl.Series(array.astype("datetime64[ns]" if fine else "datetime64[us]"))
    return pl.Series(np.asarray(array, np.float64 if array.dtype.kind == "f" else None))
