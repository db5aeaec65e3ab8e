"""Events from Python objects: numbers, dates, text, mappings, and arrays or lists of them."""

from collections.abc import AsyncIterable, Callable, Iterable, Iterator, Mapping, Sequence
from datetime import UTC, date, datetime, timedelta
from itertools import count, groupby
from typing import Any

import numpy as np
import polars as pl

from streamhawkes._base import InputError
from streamhawkes.events import as_column, as_frame, as_row, as_text, is_table, series_of
from streamhawkes.io._batch import EventBatch
from streamhawkes.io._reading import Reading, quote
from streamhawkes.io.columns import as_cell
from streamhawkes.io.formats._converter import Converter
from streamhawkes.io.formats._fields import NestedFields, resolve
from streamhawkes.io.formats._parquet import frame_rows
from streamhawkes.io.formats._rows import BATCH_ROWS, FEW_ROWS, Rows, sort_of
from streamhawkes.io.times import TimeReader

_TIMES = (float, int, str, datetime, np.integer)
_ONE_EVENT, _NESTED = (dict, *_TIMES), (list, dict)


def as_feed(source: Any) -> AsyncIterable[Any] | Iterable[Any]:
    """The items of an iterable; an array goes in slices, which are read without a Python loop."""
    if _is_frame(source):
        return [as_frame(source)]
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
    if type(item) is dict or isinstance(item := as_row(item), Mapping):
        return {k: _copied(v) if isinstance(v, _NESTED) else v for k, v in item.items()}, 1
    if isinstance(item, list | tuple):
        parts = [part if isinstance(part, _TIMES) else detached(part)[0] for part in item]
        return parts, len(parts)
    if _is_frame(item):
        return as_frame(item), BATCH_ROWS
    if hasattr(item, "__array__") and not isinstance(item, np.generic):
        array = np.array(item, ndmin=1, subok=True)
        return array, array.size
    return item, 1


def _is_frame(data: object) -> bool:
    is_series = isinstance(data, pl.Series) or hasattr(data, "iloc")
    return is_series or (is_table(data) and not isinstance(data, list | tuple))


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
                    yield from self._feed_times(series_of(np.concatenate(list(arrays))))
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
            row: list[Any] = list(map(as_text, values))
            if isinstance(time, np.timedelta64):  # NumPy counts it among the integers.
                return None
            if isinstance(time, float):
                row[fields.lead] = float(time)
            elif isinstance(time, _TIMES):
                row[fields.lead] = time if isinstance(time, datetime) else as_text(time)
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
        kept = list(map(str, fields.choice.kept.values()))
        empty = pl.repeat(None, len(times), dtype=pl.String, eager=True)
        columns = {
            name: times if path == ("time",) and name not in kept else empty
            for name, path in fields.paths.items()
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
            columns = {}
            for index, name, values in zip(count(), fields.paths, zip(*run, strict=True)):
                as_one = as_cell if int(name) in fields.choice.kept.values() else as_text
                columns[name] = _from_values(values) if index == time else _as_texts(values, as_one)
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
        if isinstance(item, _ONE_EVENT):
            yield item
        elif isinstance(item, list):
            yield from map(as_row, item)
        elif _is_frame(item):
            yield as_frame(item)
        elif not isinstance(item, np.ndarray):
            yield as_row(item)
        elif item.ndim > 1 or item.dtype.kind not in "iufMm" or np.ma.is_masked(item):
            yield from item.tolist()
        elif len(item):
            yield item


def _as_texts(values: Iterable[object], as_one: Callable[[Any], Any] = as_text) -> pl.Series:
    return pl.Series(list(map(as_one, values)), dtype=pl.String)


def _from_values(values: tuple[Any, ...]) -> pl.Series:
    """A column of times that are all of one sort."""
    first = values[0]
    if isinstance(first, float | np.floating):
        return pl.Series(np.array(values, np.float64))
    if isinstance(first, np.datetime64 | np.timedelta64 | timedelta):
        return series_of(np.asarray(as_column(values)))
    if hasattr(first, "nanosecond"):
        # A pandas timestamp has more digits than the datetime that it passes for.
        return _as_texts(values)
    if isinstance(first, datetime):  # polars would look the zone up in a table of its own.
        return pl.Series([time.astimezone(UTC) for time in values] if first.tzinfo else values)
    return pl.Series(values) if isinstance(first, date) else _as_texts(values).str.strip_chars()
