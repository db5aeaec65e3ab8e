"""From the chosen columns of any input to batches of events."""

import math
from collections.abc import Generator, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from streamhawkes._base import Ints
from streamhawkes.events import missing_covariate
from streamhawkes.io._batch import NO_EVENTS, EventBatch
from streamhawkes.io._reading import BadRow, Reading, Undecided, listing, quote
from streamhawkes.io.columns import (
    AMOUNT,
    IS_EVENT,
    Candidate,
    Choice,
    SpacingCheck,
    TimeSelector,
    compose,
    is_plain,
    label_of,
    typed,
    types_of,
    values_of,
)
from streamhawkes.io.formats._rows import (
    BATCH_ROWS,
    FEW_ROWS,
    Rows,
    allowed_texts,
    usual_marks,
    usual_names,
)
from streamhawkes.io.times import TimeFormat, TimeReader

# The time's columns are chosen on so many rows, and then on eight times as many until it is sure.
_FIRST_SAMPLE = 4096
# A live feed cannot wait for those, so its choice is audited after so many rows.
_AUDITS = (64, 1024)
# After a bad row, conversion goes on in windows that start so small, as more may be near.
_WINDOW = 64
# A covariate with more texts is no category, so no more are remembered.
_MOST_WORDS = 1000

_Work = Generator[EventBatch, None, Rows | None]
"""Yields events, and returns the rows that have to wait for later ones."""


class Converter:
    """Turns rows into events: applies `where`, chooses how to read the time, and checks each row.

    Rows are held back while later ones may still show how to read them. A bad row is a dead letter
    if the reading is tolerant, and otherwise an error that comes after the events before it.
    """

    def __init__(self, reading: Reading, time_reader: TimeReader) -> None:
        self._reading, self._time_reader = reading, time_reader
        self._allowed = [allowed_texts(values) for values in (reading.where or {}).values()]
        self._first: Rows | None = None
        self._spacing = SpacingCheck(reading)
        self._events = self._retry_at = self._count = 0
        self._left_out, self._valued = 0, set[str]()
        self._held: list[Rows] = []
        self._saw_odd_spaces = False
        self._choice: Choice | None = None
        self._selector: TimeSelector | None = None
        self._candidate: Candidate | None = None
        self._audited: list[Rows] | None = None

    @property
    def is_holding(self) -> bool:
        return bool(self._held or self._reading.letters)

    def at_once(
        self, choice: Choice, rows: Sequence[Sequence[Any]], places: Ints
    ) -> EventBatch | None:
        """A shortcut for a few live rows like those before them, as polars costs 0.3 ms a batch.

        Otherwise it gives None and changes nothing, so `feed` alone decides and refuses. A row has
        a cell for each column that is used: text, or for the time also a float or a datetime.
        """
        reading, candidate = self._reading, self._candidate
        if choice is not self._choice or candidate is None or not is_plain(candidate.parts):
            return None
        is_unsettled = self.is_holding or self._audited is not None
        if is_unsettled or reading.finite or choice.where or choice.carried or choice.covariates:
            return None
        cells, at = list(zip(*rows, strict=True)), choice.used.index
        time = at(candidate.parts[0][1])
        keys = None if choice.key is None else usual_names("key", cells[at(choice.key)])
        types = None if choice.type is None else usual_names("type", cells[at(choice.type)])
        marks = None if choice.mark is None else usual_marks(cells[at(choice.mark)])
        if (keys is None) + (types is None) + (marks is None) + len(choice.labels) > 3:
            return None
        if (read := self._time_reader.read_usual(cells[time])) is None:
            return None
        self._events += len(rows)
        reading.accept()
        self._spacing.add(read[0], keys, choice, candidate)
        return EventBatch(
            times=read[0],
            written=read[1],
            places=places,
            label=reading.label,
            keys=keys,
            types=types,
            marks=marks,
        )

    def feed(self, rows: Rows) -> Iterator[EventBatch]:
        is_little_text = rows.block and not rows.damaged and 0 < len(rows) <= FEW_ROWS
        if is_little_text and (batch := self.at_once(rows.choice, rows.frame.rows(), rows.places)):
            yield batch
            return
        if self._first is None and len(rows):
            self._first = rows[:1000]
        if rows.choice is not self._choice:
            yield from self.flush()
            found = self._time_reader.format
            if self._choice is not None and found.midnight == "same-day":
                given = TimeFormat.of(self._reading.time_format)
                self._time_reader.format = replace(found, midnight=given.midnight)
            self._choice = rows.choice
            self._selector = self._candidate = self._audited = None
        if rows.damaged:
            rows = yield from self._undamaged(rows)
        block = rows.block if self._reading.tolerant else None
        if len(rows := replace(rows.among(self._allowed), part=self._reading.part, block=block)):
            self._held.append(rows)
            self._count += len(rows)
        if self._count >= self._retry_at:
            yield from self._release(last=False)

    def letters(self) -> Iterator[EventBatch]:
        """A batch for the dead letters that no event has followed."""
        if self._reading.letters and not self._held:
            yield replace(NO_EVENTS, dead_letters=self._reading.take_letters(math.inf))

    def flush(self) -> Iterator[EventBatch]:
        """Yield what was held back, as no more rows like them will come."""
        yield from self._release(last=True)
        yield from self.letters()

    def finish(self) -> Iterator[EventBatch]:
        """`flush` at the end of the input. A finite one without any event is an error."""
        yield from self.flush()
        for name in self._reading.covariate if self._events and self._reading.finite else ():
            if name not in self._valued:
                raise self._reading.error(missing_covariate(name))
        if self._events > self._left_out or self._reading.refused:
            return
        problem = "there are no events; check that it is the right input, and `format`"
        if self._reading.match is not None:
            problem = "no line with a time fits `match`; check the pattern"
        if self._first is not None:
            found = []
            for index in self._first.choice.where:
                values = map(quote, self._first.text(index).fill_null("").unique().sort())
                found.append(f"{self._first.choice.title(index)} has {listing(values, 8)}")
            problem = f"no row passes `where`; in the first rows, {' and '.join(found)}"
        if self._reading.finite:
            raise self._reading.error(problem)
        self._reading.note(problem)

    def _undamaged(self, rows: Rows) -> Generator[EventBatch, None, Rows]:
        """The rows without those that have undecodable bytes in a column that is needed."""
        cells, choice, keep = {}, rows.choice, self._reading.keep
        copied = [index for index in choice.carried if not keep or choice.names[index] in keep]
        for index in (*choice.needed, *copied):
            for row in rows.text(index).str.contains("\ufffd", literal=True).arg_true():
                cells[row] = rows.column(index)[row]
        for row, cell in sorted(cells.items()):
            if not self._reading.tolerant:
                yield from self.feed(rows[:row])
            encoding = self._reading.encoding or "UTF-8"
            problem = f"{quote(cell)} is not valid {encoding}; pass `encoding`, such as cp1252"
            self._reading.refuse(problem, rows.places[row], rows.shown(row))
        return rows.without(np.array(list(cells))) if cells else rows

    def _release(self, *, last: bool) -> Iterator[EventBatch]:
        """Convert the held rows, or hold them on while a later one may tell how to read them."""
        if not self._held:
            return
        time_format, events = self._time_reader.format, self._events
        fresh = self._candidate is None
        if (candidate := self._candidate or self._decide(last=last)) is None:
            if self._held:
                self._reading.accept()
            return
        held, self._held, self._count, self._retry_at = self._held[::-1], [], 0, 0
        self._audit(candidate, held[::-1])
        convert = self._convert_skipping_bad if self._reading.tolerant else self._convert_until_bad
        while held:
            rows = held.pop()
            with self._within(rows):
                rest = yield from convert(
                    rows, candidate, self._reading.finite and (bool(held) or not last)
                )
            if rest is not None and held:
                held = [Rows.joined([rest, *held[::-1]])]
            elif rest is not None:
                # Waiting for twice as many rows keeps the repeated work linear.
                self._held, self._count, self._retry_at = [rest], len(rest), 2 * len(rest)
        if fresh and self._events == events and not self._held:
            # Rows that were all refused settle nothing.
            self._time_reader.format, self._selector, self._audited = time_format, None, None
        else:
            self._candidate, self._time_reader.parts = candidate, self._parts(candidate)

    def _parts(self, candidate: Candidate) -> list[list[str]]:
        assert self._choice is not None
        return [[role, self._choice.names[i] or str(i + 1)] for role, i in candidate.parts]

    def _decide(self, *, last: bool) -> Candidate | None:
        """The candidate for the time, if the rows so far settle it. It sets their format too."""
        reading, choice, first = self._reading, self._held[0].choice, self._held[0]
        for candidate in choice.candidates:
            if self._parts(candidate) == self._time_reader.parts:
                return candidate
        selector = self._selector or TimeSelector(choice, reading, self._time_reader.format)
        self._selector = selector
        chosen = selector.only(first.frame)
        if chosen is None:
            frame = Rows.joined(self._held).frame
            size = max(self._retry_at, _FIRST_SAMPLE) if reading.finite else _FIRST_SAMPLE
            try:
                while chosen is None and reading.finite and size <= len(frame):
                    chosen = selector.select(frame[:size], first.semicolons, last=False)
                    size *= 8
                if chosen is None and (last or not reading.finite):
                    chosen = selector.select(frame[:size], first.semicolons, last=True)
            except Undecided as doubt:
                self._refuse_all(doubt.problem)
                return None
            if chosen is None:
                self._retry_at = size
                return None
        self._time_reader.format, candidate = chosen.format, chosen.candidate
        self._audited = [] if len(choice.candidates) > 1 and not reading.finite else None
        reading.time_columns = " with ".join(map(choice.title, candidate.columns))
        reading.time_names = [choice.names[index] for index in candidate.columns]
        if len(choice.names) > 1 and (reading.time is None or len(candidate.parts) > choice.asked):
            reading.note(f"the time is {reading.time_columns} (see `time`)")
        if candidate.left_out is not None:
            title = choice.title(candidate.left_out)
            reading.warn(
                f"{title} is not read as a part of the time; if it is one, add it to `time`"
            )
        return candidate

    def _refuse_all(self, problem: str) -> None:
        held, self._held, self._count, self._selector = self._held, [], 0, None
        with self._within(held[0]):
            if not self._reading.unending:
                raise self._reading.error(problem, held[0].places[0]) from None
        for rows in held:
            for row, place in enumerate(rows.places):
                self._reading.refuse(problem, place, rows.shown(row))

    def _audit(self, candidate: Candidate, new: list[Rows]) -> None:
        """Warn if a live feed's later rows speak against what its first ones settled."""
        if self._audited is None:
            return
        before = sum(map(len, self._audited))
        self._audited += [rows[: _AUDITS[-1]] for rows in new]
        count = sum(map(len, self._audited))
        if not any(before < size <= count for size in _AUDITS):
            return
        rows = Rows.joined(self._audited)
        self._audited = None if count >= _AUDITS[-1] else [rows]
        selector = TimeSelector(rows.choice, self._reading.for_trial(), self._time_reader.format)
        try:
            found = selector.select(rows.frame[: _AUDITS[-1]], rows.semicolons, last=True)
            if found is None or found.candidate is candidate:
                return
            problem = f"the rows fit {selector.keywords(found)} better"
        except Undecided as doubt:
            problem = doubt.problem
        self._audited = None
        self._reading.warn(f"the time may have been misread, as {problem}")

    @contextmanager
    def _within(self, rows: Rows) -> Iterator[None]:
        """Name the file that these rows are from, though a later one is being read."""
        part, self._reading.part = self._reading.part, rows.part
        try:
            yield
        finally:
            self._reading.part = part

    def _convert_until_bad(self, rows: Rows, candidate: Candidate, more: bool) -> _Work:
        """Convert the rows up to the first bad one, which is an error."""
        fault: BadRow | None = None
        part = rows
        while len(part):
            try:
                yield from self._convert(part, candidate, more and fault is None)
                break
            except BadRow as bad:
                if isinstance(bad, Undecided) and self._reading.finite:
                    if more and fault is None:
                        return rows
                    fault = fault or bad
                    break
                fault, part = bad, rows[: bad.row]
        if fault is not None:
            raise self._reading.error(fault.problem, rows.places[fault.row]) from None
        return None

    def _convert_skipping_bad(self, rows: Rows, candidate: Candidate, more: bool) -> _Work:
        """Convert the good rows and refuse the others, which settle nothing about the times."""
        # The first value tells how the others are read, so it has to be good by itself.
        size, finite = BATCH_ROWS if self._events else 1, self._reading.finite
        while len(rows) and not self._reading.abandoned():
            try:
                yield from self._convert(
                    rows[:size], candidate, more or (finite and size < len(rows))
                )
                rows, size = rows[size:], min(2 * size, BATCH_ROWS) if size > 1 else BATCH_ROWS
            except BadRow as bad:
                if not (isinstance(bad, Undecided) and finite):
                    for row, problem in zip(bad.rows.tolist(), bad.problems(), strict=True):
                        self._reading.refuse(problem, rows.places[row], rows.shown(row))
                    rows = rows.without(bad.rows)
                    size = max(bad.row, 2 * len(bad.rows), _WINDOW) if self._events else 1
                elif size < len(rows):
                    size *= 2
                elif more:
                    return rows
                else:
                    raise self._reading.error(bad.problem, rows.places[bad.row]) from None
        return None

    def _convert(self, rows: Rows, candidate: Candidate, more: bool) -> Iterator[EventBatch]:
        """Yield all the rows as events, or raise `BadRow` before yielding any."""
        choice, settled = rows.choice, self._time_reader.settled()
        for index in candidate.columns:
            rows.require(index, "time")
        are_events = rows.passing(self._allowed) if choice.covariates and choice.where else None
        events = rows if are_events is None else rows.labelled(are_events)
        keys, types = rows.names(choice.key, "key"), events.names(choice.type, "type")
        for names in (keys, types):
            self._doubt_spaces(names)
        word = self._reading.mark_keyword
        marks = None if choice.mark is None else events.marks(choice.mark, word)
        amounts = None if choice.amount is None else events.marks(choice.amount, "sum")
        for index in choice.covariates.values():
            rows.require_clear_commas(index)
        try:
            values = compose(candidate.parts, rows.column).alias("time")
            times, pieces = self._time_reader.read(values, rows.semicolons, keys, more)
        except BadRow:
            self._time_reader.settle(settled)
            raise
        columns = self._carried(rows) if choice.carried else None
        known = self._covariates(rows, are_events) if choice.covariates else None
        if amounts is not None:
            known = pl.DataFrame([*(() if known is None else known), pl.Series(AMOUNT, amounts)])
        fields = columns if choice.kept and columns is not None else pl.DataFrame()
        kinds = {cells.name: types_of(cells, self._reading.fractional) for cells in fields}
        changes = {int(row) + 1 for kind in kinds.values() for row in np.flatnonzero(np.diff(kind))}
        self._events += len(rows)
        self._reading.accept()
        self._spacing.add(times, keys, choice, candidate)
        end = 0
        for piece in pieces:
            first, end = end, end + len(piece)
            cuts = {*range(first, end, BATCH_ROWS), end}
            cuts |= {at for at in changes if first < at < end}
            for start, stop in pairwise(sorted(cuts)):
                part, written = slice(start, stop), piece[start - first : stop - first]
                carried = None if columns is None else columns[part]
                if carried is not None:
                    values_now = [typed(carried[name], kind[start]) for name, kind in kinds.items()]
                    carried = carried.with_columns(values_now)
                    # Times that are numbers go on as numbers, though they were read as text.
                    if (name := self._name_of_time(choice, candidate, carried)) in carried:
                        carried = carried.with_columns(written.alias(name))
                if known is not None:
                    carried = known[part] if carried is None else carried.hstack(known[part])
                yield EventBatch(
                    times=times[part],
                    written=written,
                    places=rows.places[part],
                    label=self._reading.label,
                    keys=None if keys is None else keys[part],
                    types=None if types is None else types[part],
                    marks=None if marks is None else marks[part],
                    columns=carried,
                    dead_letters=self._reading.take_letters(rows.places[stop - 1]),
                )

    def _covariates(self, rows: Rows, are_events: NDArray[np.bool_] | None) -> pl.DataFrame:
        """Their values, and which rows are events if some may not be."""
        columns: dict[str, NDArray[Any]] = {}
        for name, index in rows.choice.covariates.items():
            values, words = values_of(rows.column(index))
            columns[label_of(name)] = values
            if name not in self._valued and not np.isnan(values).all():
                self._valued.add(name)
            if words and len(self._reading.words.setdefault(name, {})) < _MOST_WORDS:
                self._reading.words[name] |= words
        if are_events is not None:
            columns[IS_EVENT] = are_events
            self._left_out += len(rows) - int(are_events.sum())
        return pl.DataFrame(columns)

    def _doubt_spaces(self, names: pl.Series | None) -> None:
        """Warn, once, of a key or a type that differs from another only in what cannot be seen."""
        if names is None or self._saw_odd_spaces:
            return
        names = names.unique()
        for name in names.filter(names.str.contains(r"^ | $|[^\S ]|[\u200b\u2060]")).sort()[:1]:
            self._saw_odd_spaces = True
            self._reading.warn(
                f"the {names.name} {name[:60]!a} has padding or an unusual space, and so is not "
                "the same as one without"
            )

    def _carried(self, rows: Rows) -> pl.DataFrame:
        """The columns to pass on. A kept one that is absent is null, so that a service goes on."""
        reading, columns = self._reading, rows.whole()
        absent = [name for name in reading.keep if name not in columns]
        if reading.finite and absent and not self._events:
            return columns  # The run refuses the name, which is surely misspelt.
        for name in reading.keep if not self._events else absent:
            if name in absent or columns[name][0] is None:
                reading.warn(f"the first row has no {quote(name)} for `keep`, so it is null there")
        return columns.with_columns(pl.lit(None, pl.String).alias(name) for name in absent)

    def _name_of_time(self, choice: Choice, candidate: Candidate, carried: pl.DataFrame) -> str:
        """That of the carried column which is the whole time, if any is."""
        if not is_plain(candidate.parts) or self._time_reader.format.meaning == "gaps":
            return ""
        (index,) = candidate.columns
        return choice.names[index] if choice.kept else carried.columns[choice.used.index(index)]
