"""Reading a whole input for offline work."""

import os
from collections.abc import AsyncIterable, Iterable, Iterator
from dataclasses import replace
from typing import Any, TypeAlias, TypedDict, Unpack, overload

import numpy as np
import polars as pl

from streamhawkes._base import InputError, Ties
from streamhawkes.events import Events, check_ties, repeats, seconds_between, to_events
from streamhawkes.io._batch import EventBatch
from streamhawkes.io._inputs import name_of, path_of, read_batches
from streamhawkes.io._plugins import scheme_of
from streamhawkes.io._reading import UNITS, BadRow, Column, Reading, TimeColumns, Where, quote
from streamhawkes.io.formats import Items, as_feed
from streamhawkes.io.times import NUMBER, Clock, compile_format, kind_of

Readable: TypeAlias = str | os.PathLike[str] | Iterable[Any] | pl.DataFrame | pl.LazyFrame


class _Options(TypedDict, total=False):
    time: TimeColumns | None
    type: Column | None
    mark: Column | None
    where: Where | None
    time_unit: str | None
    time_format: str | None
    time_zone: str | None
    ties: Ties
    tick: float | None
    format: str | None
    encoding: str | None


@overload
def read_events(source: Readable, *, key: None = None, **options: Unpack[_Options]) -> Events: ...
@overload
def read_events(
    source: Readable, *, key: Column, **options: Unpack[_Options]
) -> dict[str, Events]: ...
def read_events(
    source: Readable,
    *,
    time: TimeColumns | None = None,
    key: Column | None = None,
    type: Column | None = None,
    mark: Column | None = None,
    where: Where | None = None,
    time_unit: str | None = None,
    time_format: str | None = None,
    time_zone: str | None = None,
    ties: Ties = "merge",
    tick: float | None = None,
    format: str | None = None,
    encoding: str | None = None,
) -> Events | dict[str, Events]:
    """The sorted events of a CSV, text, JSON Lines or Parquet file. What it decides is logged.

    Args:
        source: a path, or ``"-"`` for standard input; it may be gzipped. Or data in memory: a list
            of times or of mappings, an array, or a pandas or polars column or frame.
        time: the time column, by name, by number from 1, or as a dotted path; ``"Date,Time"`` or a
            pair for two columns. By default it is the one that is evident.
        key: the column that names each event's stream. The result is then a dict with the events
            of each key, in order of appearance, and each with its own origin.
        type: the column that names each event's type. Only events of one type tie.
        mark: the column of each event's size. Of merged events, the first gives the mark.
        where: the value or values that a row must have in each of these columns, compared as text
            and as numbers. ``"*"`` is any value that is not empty.
        time_unit: the unit of numbers (ns, us, ms, s, min, h or d), which are then given in
            seconds. By default epochs are recognised, and other numbers keep their own unit.
        time_format: a strftime format, for dates that are ambiguous or unusual.
        time_zone: the zone of dates that have none, as a name or an offset; by default UTC.
        ties: ``"merge"`` equal times, ``"spread"`` them inside the clock's tick, or ``"error"``.
        tick: the clock's resolution for ``"spread"``; by default the smallest gap.
        format: csv, tsv, jsonl or parquet; by default the first bytes and the suffix tell.
        encoding: that of text without a byte-order mark; by default UTF-8.

    Raises:
        InputError: with the file, the line, the value and the remedy.
    """
    options = Reading.options_among(locals())
    check_ties(ties, tick)
    if scheme_of(source) or isinstance(source, AsyncIterable):
        what = f"{scheme_of(source)}://" if isinstance(source, str) else "an asynchronous feed"
        raise InputError(f"cannot read a whole input from {what}; give the path of a file, or -")
    name = name_of(source) if isinstance(source, str | os.PathLike) else "data"
    reading = Reading(name=name, **options)
    # The written times are not needed, and text would take most of the memory.
    whole = EventBatch.concat(
        [replace(batch, written=pl.Series(batch.times)) for batch in _batches(source, reading)]
    )
    groups = {"": whole}
    if whole.keys is not None:
        keys = whole.keys.to_frame().with_row_index()
        lists = keys.group_by("key", maintain_order=True).agg("index")
        whole = replace(whole, keys=None)
        groups = {name: whole.take(rows.to_numpy()) for name, rows in zip(*lists, strict=True)}
    streams = {name: _settle(own, reading, ties, tick) for name, own in groups.items()}
    if merged := sum(events.merged for events in streams.values()):
        reading.note(
            f"merged {merged:,} of {len(whole):,} events that tie with the one before (see `ties`)"
        )
    return streams[""] if key is None else streams


def _batches(source: Readable, reading: Reading) -> Iterator[EventBatch]:
    if isinstance(source, str | os.PathLike):
        yield from read_batches(path_of(source), reading, Clock(reading))
        return
    reading.counted = "event"
    items, feed = Items(reading, Clock(reading)), as_feed(source)
    assert isinstance(feed, Iterable)
    yield from items.feed(feed)
    yield from items.finish()


def _settle(batch: EventBatch, reading: Reading, ties: Ties, tick: float | None) -> Events:
    """One stream's events, sorted and without ties."""
    if (batch.times[1:] < batch.times[:-1]).any():
        reading.note("sorted the events, which are not in time order")
        batch = batch.take(np.argsort(batch.times, kind="stable"))
    times, names, codes = batch.times, [], None
    if batch.types is not None:
        names = batch.types.unique().sort().to_list()
        codes = batch.types.cast(pl.Enum(names)).to_physical().to_numpy().astype(np.int64)
    if ties == "spread" and (times[1:] == times[:-1]).any():
        reading.note("spread the tied events inside the clock's tick (see `ties`)")
    if ties == "error" and len(tied := repeats((times[1:] != times[:-1]) * 1.0, codes)):
        raise reading.error(
            f"its time ties with {reading.counted} {batch.places[tied[0] - 1]}; pass "
            '`ties="merge"` to count them as one event, or `ties="spread"` to place them inside '
            "the clock's tick",
            batch.places[tied[0]],
        )
    dated = times.view("datetime64[ns]") if times.dtype == np.int64 else times
    events = to_events(dated, ties, tick, types=codes, marks=batch.marks)
    return replace(events, type_names=tuple(names))


def locate(
    events: Events,
    text: str,
    *,
    time_unit: str | None = None,
    time_format: str | None = None,
    time_zone: str | None = None,
) -> float:
    """A time that is written as in the input, on the axis of `events.times`.

    The options are those with which the events were read. An ISO date is always understood.

    >>> events = Events(times=np.array([0.0, 90.0]), origin_ns=1704067200 * 10**9, unit="s")
    >>> locate(events, "2024-01-01T00:01:00Z")
    60.0
    """
    text = text.strip()
    if events.unit is None:
        if not NUMBER.fullmatch(text) or not np.isfinite(number := float(text.replace(",", "."))):
            raise InputError(f"{quote(text)} is not a number like the events' times; give one")
        return number
    if time_format and text[4:5] == "-" and not compile_format(time_format).fullmatch(text):
        time_format = None
    reading = Reading(name="", time_unit=time_unit, time_format=time_format, time_zone=time_zone)
    try:
        stamps = Clock(reading).read(pl.Series([text or " "]))[0]
    except BadRow as bad:
        raise InputError(bad.problem) from None
    dateless = kind_of(text) == "time of day" and abs(events.origin_ns) > 2 * UNITS["d"]
    if stamps.dtype != np.int64 or dateless:
        raise InputError(
            f"{quote(text)} is not a date or an epoch time like the events' times; "
            "write it as the input does, or as in 2024-01-02T09:30:00Z"
        )
    return float(seconds_between(np.array([events.origin_ns]), stamps.view(np.int64))[0])
