"""Reading a whole input for offline work."""

import os
from collections.abc import AsyncIterable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias, cast, overload

import numpy as np
import polars as pl

from streamhawkes._base import InputError, Ties, refuse_if_forked
from streamhawkes.events import UNITS, Events, check_ties, repeats, to_events
from streamhawkes.io._batch import EventBatch
from streamhawkes.io._covariates import (
    CovariateTable,
    covariate_names,
    with_feed_values,
    with_table,
)
from streamhawkes.io._inputs import are_paths, files_of, name_of, read_batches
from streamhawkes.io._plugins import scheme_of
from streamhawkes.io._reading import BadRow, Column, Reading, TimeColumns, Where, quote
from streamhawkes.io._survey import Survey, on_one_scale
from streamhawkes.io.columns import IS_EVENT
from streamhawkes.io.formats import Items, as_feed
from streamhawkes.io.times import NUMBER, TimeFormat, TimeReader, compile_format, kind_of, spelled

Readable: TypeAlias = str | os.PathLike[str] | Iterable[Any] | pl.DataFrame | pl.LazyFrame

Table: TypeAlias = Readable | Mapping[str, Any] | CovariateTable

_OLDEST = -9_214_560_000 * 10**9  # The start of 1678.


# fmt: off
@overload
def read_events(
    source: Readable, *, time: TimeColumns | None = None, key: None = None,
    type: Column | None = None, mark: Column | None = None, where: Where | None = None,
    match: str | None = None, time_unit: str | None = None, time_format: str | None = None,
    time_zone: str | None = None, ties: Ties = "merge", tick: float | None = None,
    format: str | None = None, encoding: str | None = None,
    covariate: str | Iterable[str] | None = None, covariates: Table | None = None,
) -> Events: ...
@overload
def read_events(
    source: Readable, *, time: TimeColumns | None = None, key: Column,
    type: Column | None = None, mark: Column | None = None, where: Where | None = None,
    match: str | None = None, time_unit: str | None = None, time_format: str | None = None,
    time_zone: str | None = None, ties: Ties = "merge", tick: float | None = None,
    format: str | None = None, encoding: str | None = None,
    covariate: str | Iterable[str] | None = None, covariates: Table | None = None,
) -> dict[str, Events]: ...
# fmt: on
def read_events(
    source: Readable,
    *,
    time: TimeColumns | None = None,
    key: Column | None = None,
    type: Column | None = None,
    mark: Column | None = None,
    where: Where | None = None,
    match: str | None = None,
    time_unit: str | None = None,
    time_format: str | None = None,
    time_zone: str | None = None,
    ties: Ties = "merge",
    tick: float | None = None,
    format: str | None = None,
    encoding: str | None = None,
    covariate: str | Iterable[str] | None = None,
    covariates: Table | None = None,
) -> Events | dict[str, Events]:
    """The sorted events of a table, a log, JSON or a workbook. What it decides is logged.

    Args:
        source: a path, a folder, a glob or a list of them, or ``"-"`` for standard input; each may
            be compressed or zipped. Or data in memory: a list of times or of mappings, an array,
            or a pandas or polars column or frame.
        time: the time column, by name, by number from 1, or as a dotted path; ``"Date,Time"`` or a
            list for its parts. By default it is the one that is evident, with its other parts.
        key: the column that names each event's stream. The result is then a dict with the events
            of each key, in order of appearance, and each with its own origin.
        type: the column that names each event's type. Only events of one type tie.
        mark: the column of each event's size. Of merged events, the first gives the mark.
        where: the value or values that a row must have in each of these columns, compared as text
            and as numbers. ``"*"`` is any value that is not empty.
        match: a regular expression that a log's line must hold. Its groups are columns.
        time_unit: the unit of numbers (ns, us, ms, s, min, h or d), which are then given in
            seconds. By default epochs are recognised, and other numbers keep their own unit.
        time_format: a strftime format, or a word such as ``"gaps"``, for times that are
            ambiguous or unusual. An error gives the one for each reading.
        time_zone: the zone of dates that have none, as a name or an offset; by default UTC.
        ties: ``"merge"`` equal times, ``"spread"`` them inside the clock's tick, or ``"error"``.
            ``"sum"`` merges them, and adds up their marks.
        tick: the clock's resolution for ``"spread"``; by default the smallest gap.
        format: csv, tsv, json, jsonl, log or parquet; by default its bytes and its suffix tell.
        encoding: that of text without a byte-order mark; by default UTF-8.
        covariate: the columns whose latest values may scale the rate, as names or one string with
            commas. Rows that `where` leaves out still give theirs.
        covariates: a table of times and values, as a path or a frame, with the column of `key` if
            they differ by key. All its columns are taken, unless `covariate` names some.

    Returns:
        `Events`, which every fit takes; with `key`, a dict of them.

    Raises:
        InputError: with the file, the line, the value and the remedy.

    >>> rows = [{"time": "2024-01-02 09:30:00"}, {"time": "2024-01-02 09:30:01.5"}]
    >>> events = read_events(rows)
    >>> events.times.tolist(), events.unit
    ([0.0, 1.5], 's')
    """
    options = Reading.options_among(locals())
    check_ties(ties, tick)
    names, table = covariate_names(covariate), None
    if covariates is not None:
        table = read_covariates(
            covariates,
            names,
            key=key,
            time_unit=time_unit,
            time_format=time_format,
            time_zone=time_zone,
        )
    options["covariate"] = [name for name in names if table is None or name not in table.names]
    reading = Reading(name="", **options)
    whole, parts = read_whole(source, reading)
    groups = {"": whole}
    if whole.keys is not None:
        keys = whole.keys.to_frame().with_row_index()
        lists = keys.group_by("key", maintain_order=True).agg("index")
        whole = replace(whole, keys=None)
        groups = {name: whole.take(rows.to_numpy()) for name, rows in zip(*lists, strict=True)}
    streams = {
        name: with_table(events, None if key is None else name, table)
        for name, batch in groups.items()
        if len(events := _as_events(batch, parts, reading, ties, tick))
    }
    if merged := sum(events.merged for events in streams.values()):
        reading.note(
            f"merged {merged:,} of {len(whole):,} events that tie with the one before (see `ties`)"
        )
    return streams[""] if key is None else streams


def read_covariates(
    source: Table,
    columns: Sequence[str] = (),
    *,
    key: Column | None = None,
    time_unit: str | None = None,
    time_format: str | None = None,
    time_zone: str | None = None,
) -> CovariateTable:
    """A table of times and values, read once. Any `covariates` takes it in place of its source.

    Args:
        source: a path, a frame, a mapping of columns, or a pandas series indexed by time.
        columns: those to take, where it has them; by default all but the time and the key.
        key: its column of keys, if it has one of this name, or one that is named ``key``.
        time_unit, time_format, time_zone: those with which the events are read. The table's own
            format of dates must be evident.

    >>> read_covariates({"time": [0, 10], "rain": [0.0, 0.3]}).names
    ('rain',)
    """
    if isinstance(source, CovariateTable):
        return source
    how: dict[str, Any] = {"time_unit": time_unit, "time_zone": time_zone}
    how["time_format"] = "number" if time_format in ("number", "gaps") else None
    if hasattr(source, "iloc") and hasattr(source, "to_frame"):
        # A pandas series, whose index has the times.
        source = cast(Readable, cast(Any, source).to_frame())
    if isinstance(source, Mapping):
        try:
            source = pl.DataFrame(dict(source), strict=False)
        except (pl.exceptions.PolarsError, TypeError, ValueError) as error:
            raise InputError(f"`covariates` must have columns of one length ({error})") from None
    reading = Reading(name="", whole_rows=True, quiet=True, **how)
    try:
        rows, _ = read_whole(source, reading)
    except InputError as error:
        # The reader advises options, but those are for the events.
        problem = str(error).partition("; pass ")[0]
        raise InputError(
            f"`covariates` cannot be read: {problem}; give a table with a column named time, in "
            "ISO dates or the events' own numbers"
        ) from None
    reading.name = reading.name if are_paths(source) else "`covariates`"
    return CovariateTable.of(rows, reading, columns, key)


def read_whole(source: Readable, reading: Reading) -> tuple[EventBatch, list[str]]:
    """All the events in the input's order, and the labels of its files.

    To save memory, the batch's `written` holds no times but each event's index into the labels.
    """
    refuse_if_forked()
    if scheme_of(source) or isinstance(source, AsyncIterable):
        what = f"{scheme_of(source)}://" if isinstance(source, str) else "an asynchronous feed"
        raise InputError(f"cannot read a whole input from {what}; give the path of a file, or -")
    reading.name = name_of(source) if are_paths(source) else "data"
    survey, batches, labels = Survey(reading), [], dict[str, int]()
    for batch in _batches(source, reading):
        survey.add(batch)
        number = labels.setdefault(batch.label, len(labels))
        batches.append(
            replace(batch, written=pl.repeat(number, len(batch), dtype=pl.Int32, eager=True))
        )
    survey.tell()
    return EventBatch.concat([on_one_scale(batch, reading) for batch in batches]), list(labels)


def read_in_memory(data: Iterable[Any], reading: Reading) -> EventBatch:
    """All the events of a frame, an array or a list, in its order and with their written times."""
    survey, batches = Survey(reading), list(_batches(data, reading))
    for batch in batches:
        survey.add(batch)
    survey.tell()
    return EventBatch.concat([on_one_scale(batch, reading) for batch in batches])


def _batches(source: Readable, reading: Reading) -> Iterator[EventBatch]:
    if are_paths(source):
        yield from read_batches(source, files_of(source, reading), reading, TimeReader(reading))
        return
    reading.counted = "event"
    items, feed = Items(reading, TimeReader(reading)), as_feed(source)
    assert isinstance(feed, Iterable)
    yield from items.feed(feed)
    yield from items.finish()


def _as_events(
    batch: EventBatch, labels: list[str], reading: Reading, ties: Ties, tick: float | None
) -> Events:
    """One stream's events, sorted and without ties."""
    if (batch.times[1:] < batch.times[:-1]).any():
        reading.note("sorted the events, which are not in time order")
        batch = batch.take(np.argsort(batch.times, kind="stable"))
    rows = batch
    if rows.columns is not None and IS_EVENT in rows.columns:
        batch = rows.take(np.flatnonzero(rows.columns[IS_EVENT].to_numpy()))
    if not len(batch):  # A key may have only rows that bring values.
        return Events(times=np.empty(0))
    times, names, codes = batch.times, [], None
    if batch.types is not None:
        names = batch.types.unique().sort().to_list()
        codes = batch.types.cast(pl.Enum(names)).to_physical().to_numpy().astype(np.int64)
    if ties == "spread" and (times[1:] == times[:-1]).any():
        reading.note("spread the tied events inside the clock's tick (see `ties`)")
    if ties == "error" and len(tied := repeats((times[1:] != times[:-1]) * 1.0, codes)):
        row = int(tied[0])
        label, other = (labels[batch.written[one]] for one in (row, row - 1))
        raise InputError(
            f"{label} {batch.places[row]}: its time ties with "
            f"{reading.counted if other == label else other} {batch.places[row - 1]}; pass "
            '`ties="merge"` to count them as one event, `ties="spread"` to place them inside '
            'the clock\'s tick, or to a fit `ties="rounded"`'
        )
    if reading.historic:
        origin = int(np.floor(times[0])) * 10**9 + round(times[0] % 1 * 1e4) * 10**5
        dated: Any = Events(times=times - times[0], origin_ns=origin, unit="s")
    else:
        dated = times.view("datetime64[ns]") if times.dtype == np.int64 else times
    events = to_events(dated, ties, tick, types=codes, marks=batch.marks)
    events = replace(events, type_names=tuple(names))
    return with_feed_values(events, rows, reading) if reading.covariate else events


def locate(
    events: Events,
    text: str,
    *,
    time_unit: str | None = None,
    time_format: str | None = None,
    time_zone: str | None = None,
) -> float:
    """Where a written time lies among `events.times`, as for the `start` or `end` of a fit.

    Args:
        events: as `read_events` gave them.
        text: a time as the input writes it. An ISO date is always understood.
        time_unit, time_format, time_zone: those with which the events were read.

    Returns:
        For dated events, seconds since their origin; otherwise the number itself.

    >>> events = Events(times=np.array([0.0, 90.0]), origin_ns=1704067200 * 10**9, unit="s")
    >>> locate(events, "2024-01-01T00:01:00Z")
    60.0
    """
    text = text.strip()
    if events.unit is None:
        if not NUMBER.fullmatch(text) or not np.isfinite(number := float(text.replace(",", "."))):
            raise InputError(f"{quote(text)} is not a number like the events' times; give one")
        return number
    parsed, values = TimeFormat.of(time_format), pl.Series([text or " "])
    if parsed.pattern and text[4:5] == "-" and not compile_format(parsed.pattern).fullmatch(text):
        parsed = replace(parsed, pattern=None)
    year = np.datetime64(events.origin_ns // 10**9, "s").astype("datetime64[Y]").astype(int) + 1970
    historic = "historic" if events.origin_ns < _OLDEST else None
    words = str(
        replace(parsed, meaning=historic, midnight="same-day", year=parsed.year or int(year))
    )
    reading = Reading(name="", time_unit=time_unit, time_format=words, time_zone=time_zone)
    try:
        if parsed.meaning not in (None, "number", "gaps", "historic") and NUMBER.fullmatch(text):
            values = spelled(str(parsed.meaning), values)
        stamps = TimeReader(reading).read(values)[0]
    except BadRow as bad:
        raise InputError(bad.problem) from None
    if reading.historic:
        return float(stamps[0] - events.origin_ns / 1e9)
    timely = kind_of(values[0]) == "time of day"
    if stamps.dtype != np.int64 or (timely and abs(events.origin_ns) > 2 * UNITS["d"]):
        raise InputError(
            f"{quote(text)} is not a date or an epoch time like the events' times; "
            "write it as the input does, or as in 2024-01-02T09:30:00Z"
        )
    seconds = (int(stamps[0]) - events.origin_ns) / 10**9
    # Events without a date may pass midnight, and then so may this time.
    passes = timely and len(events) and events.origin_ns / 1e9 + events.times[-1] > 86_400
    return seconds + 86_400 * bool(passes and seconds < events.times[-1] / 2 - 43_200)
