"""Reading a whole input for offline work."""

import os
from typing import overload

import numpy as np
import polars as pl

from streamhawkes._errors import InputError
from streamhawkes._types import Floats, Ints, Ties
from streamhawkes.io._clock import Clock, kind_of
from streamhawkes.io._date_forms import compile_format
from streamhawkes.io._events import Events
from streamhawkes.io._inputs import name_of, path_of, read_batches
from streamhawkes.io._numbers import NUMBER
from streamhawkes.io._plugins import scheme_of
from streamhawkes.io._reading import UNITS, BadRow, Column, Reading, TimeColumns, Where, quote
from streamhawkes.io._ties import check_ties, from_nanoseconds, seconds_between, to_events


@overload
def read_events(
    source: str | os.PathLike[str],
    *,
    time: TimeColumns | None = None,
    key: None = None,
    where: Where | None = None,
    time_unit: str | None = None,
    time_format: str | None = None,
    time_zone: str | None = None,
    ties: Ties = "merge",
    tick: float | None = None,
    format: str | None = None,
    encoding: str | None = None,
) -> Events: ...


@overload
def read_events(
    source: str | os.PathLike[str],
    *,
    time: TimeColumns | None = None,
    key: Column,
    where: Where | None = None,
    time_unit: str | None = None,
    time_format: str | None = None,
    time_zone: str | None = None,
    ties: Ties = "merge",
    tick: float | None = None,
    format: str | None = None,
    encoding: str | None = None,
) -> dict[str, Events]: ...


def read_events(
    source: str | os.PathLike[str],
    *,
    time: TimeColumns | None = None,
    key: Column | None = None,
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
        source: a path, or ``"-"`` for standard input; it may be gzipped.
        time: the time column, by name, by number from 1, or as a dotted path; ``"Date,Time"`` or a
            pair for two columns. By default it is the one that is evident.
        key: the column that names each event's stream. The result is then a dict with the events
            of each key, in order of appearance, and each with its own origin.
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
    check_ties(ties, tick)
    if not isinstance(source, str | os.PathLike) or scheme_of(source):
        what = f"{scheme_of(source)}://" if isinstance(source, str) else type(source).__name__
        raise InputError(f"cannot read a whole input from {what}; give the path of a file, or -")
    reading = Reading(
        name=name_of(source),
        time=time,
        key=key,
        where=where,
        time_unit=time_unit,
        time_format=time_format,
        time_zone=time_zone,
        format=format,
        encoding=encoding,
    )
    batches = read_batches(path_of(source), reading, Clock(reading))
    parts = [(batch.times, batch.places, batch.keys) for batch in batches]
    times, places = (np.concatenate([part[i] for part in parts]) for i in (0, 1))
    groups: dict[str, slice | np.ndarray] = {"": slice(None)}
    if key is not None:
        keys = pl.concat([part[2] for part in parts if part[2] is not None]).to_frame()
        lists = keys.with_row_index().group_by("key", maintain_order=True).agg("index")
        groups = {name: rows.to_numpy() for name, rows in zip(*lists, strict=True)}
    streams = {
        name: _settle(times[rows], places[rows], reading, ties, tick)
        for name, rows in groups.items()
    }
    if merged := sum(events.merged for events in streams.values()):
        reading.note(
            f"merged {merged:,} of {len(times):,} events that tie with the one before (see --ties)"
        )
    return streams[""] if key is None else streams


def _settle(
    times: Ints | Floats, places: Ints, reading: Reading, ties: Ties, tick: float | None
) -> Events:
    """One stream's events, sorted and without ties."""
    if (times[1:] < times[:-1]).any():
        reading.note("sorted the events, which are not in time order")
        order = np.argsort(times, kind="stable")
        times, places = times[order], places[order]
    if ties != "merge" and (tied := times[1:] == times[:-1]).any():
        row = int(tied.argmax())
        if ties == "error":
            raise reading.error(
                f"its time ties with {reading.counted} {places[row]}; pass --ties merge to count "
                "them as one event, or --ties spread to place them inside the clock's tick",
                places[row + 1],
            )
        reading.note("spread the tied events inside the clock's tick (see --ties)")
    if times.dtype == np.int64:
        return from_nanoseconds(times.view(np.int64), ties, tick)
    return to_events(times, ties, tick)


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
