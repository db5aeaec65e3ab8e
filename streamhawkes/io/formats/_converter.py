"""From the chosen columns of any input to batches of events: filter, weigh, check, read times."""

import math
from bisect import bisect
from collections.abc import Generator, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from streamhawkes._base import Ints
from streamhawkes.io._batch import NO_EVENTS, EventBatch, FewEvents
from streamhawkes.io._reading import BadRow, Reading, Undecided, listing, quote
from streamhawkes.io.columns import Choice, Recipe, Scales
from streamhawkes.io.formats._rows import (
    BATCH_ROWS,
    FEW_ROWS,
    Rows,
    allowed_texts,
    sort_of,
    usual_marks,
    usual_names,
)
from streamhawkes.io.times import Clock, Way

# Readings are weighed on so many rows, and then on eight times as many until one is sure.
_FIRST_WEIGHED = 4096
# A live feed's reading is weighed again after so many rows.
_AUDITS = (64, 1024)
# After a bad row, conversion goes on in windows that start so small, as more may be near.
_WINDOW = 64

_Work = Generator[EventBatch, None, Rows | None]
"""Yields events, and returns the rows that have to wait for later ones."""


class Converter:
    """Turns rows into events. A bad row is a dead letter, or an error after those before it."""

    def __init__(self, reading: Reading, clock: Clock) -> None:
        self._reading, self._clock = reading, clock
        self._allowed = [allowed_texts(values) for values in (reading.where or {}).values()]
        self._first: Rows | None = None
        self._events = self._retry_at = self._count = 0
        self._held: list[Rows] = []
        self._choice: Choice | None = None
        self._scales: Scales | None = None
        self._recipe: Recipe | None = None
        self._audited: list[Rows] | None = None
        # The rows that have been audited, and those after them that have no frame yet.
        self._audited_count = 0
        self._unframed: list[tuple[int, Sequence[Any]]] = []

    def at_once(
        self, choice: Choice, rows: Sequence[Sequence[Any]], places: Ints
    ) -> EventBatch | None:
        """The events of a few rows of a live feed, if they are like those before them.

        Otherwise it gives None and changes nothing, so `feed` alone decides and refuses. A row has
        a cell for each column that is used: text, or for the time also a float or a datetime.
        """
        reading, recipe = self._reading, self._recipe
        if choice is not self._choice or recipe is None or not recipe.is_plain or self._held:
            return None
        if reading.finite or reading.letters or choice.where or choice.carried:
            return None
        cells, at = list(zip(*rows, strict=True)), choice.used.index
        time = at(recipe.parts[0][1])
        if self._audited is not None and not self._can_put_off_audit(rows, time):
            return None
        keys = None if choice.key is None else usual_names("key", cells[at(choice.key)])
        types = None if choice.type is None else usual_names("type", cells[at(choice.type)])
        marks = None if choice.mark is None else usual_marks(cells[at(choice.mark)])
        if (keys is None) + (types is None) + (marks is None) + len(choice.labels) > 3:
            return None
        if (read := self._clock.read_usual(cells[time])) is None:
            return None
        if self._audited is not None:
            self._unframed += zip(places.tolist(), rows, strict=True)
        self._events += len(rows)
        reading.accept()
        return FewEvents.of(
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
            if self._choice is not None and self._clock.way.turn == "same-day":
                self._clock.way = replace(
                    self._clock.way, turn=Way.of(self._reading.time_format).turn
                )
            self._choice, self._scales, self._recipe, self._audited = rows.choice, None, None, None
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
        """The same at the end of the input. A finite one without any event is an error."""
        yield from self.flush()
        if self._events or self._reading.refused:
            return
        problem = "there are no events; check that it is the right input, and `format`"
        if self._reading.match is not None:
            problem = "no line with a time fits `match`; check the pattern"
        if self._first is not None:
            found = (
                f"{self._first.choice.title(index)} has "
                + listing(map(quote, self._first.text(index).fill_null("").unique().sort()), 8)
                for index in self._first.choice.where
            )
            problem = f"no row passes `where`; in the first rows, {' and '.join(found)}"
        if self._reading.finite:
            raise self._reading.error(problem)
        self._reading.note(problem)

    def _undamaged(self, rows: Rows) -> Generator[EventBatch, None, Rows]:
        """The rows without those that have undecodable bytes in a column that is needed."""
        cells = {}
        for index in rows.choice.needed:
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
        way, events = self._clock.way, self._events
        fresh = self._recipe is None
        if (recipe := self._recipe or self._decide(last=last)) is None:
            if self._held:
                self._reading.accept()
            return
        held, self._held, self._count, self._retry_at = self._held[::-1], [], 0, 0
        self._audit(recipe, held[::-1])
        convert = self._sift if self._reading.tolerant else self._insist
        while held:
            rows = held.pop()
            with self._within(rows):
                rest = yield from convert(
                    rows, recipe, self._reading.finite and (bool(held) or not last)
                )
            if rest is not None and held:
                held = [Rows.joined([rest, *held[::-1]])]
            elif rest is not None:
                # Waiting for twice as many rows keeps the repeated work linear.
                self._held, self._count, self._retry_at = [rest], len(rest), 2 * len(rest)
        if fresh and self._events == events and not self._held:
            # Rows that were all refused settle nothing.
            self._clock.way, self._scales, self._audited = way, None, None
        else:
            self._recipe, self._clock.parts = recipe, self._parts(recipe)

    def _parts(self, recipe: Recipe) -> list[list[str]]:
        assert self._choice is not None
        return [[role, self._choice.names[i] or str(i + 1)] for role, i in recipe.parts]

    def _decide(self, *, last: bool) -> Recipe | None:
        """The recipe for the time, if the rows so far settle it. It sets the clock's way."""
        reading, choice, first = self._reading, self._held[0].choice, self._held[0]
        for recipe in choice.recipes:
            if self._parts(recipe) == self._clock.parts:
                return recipe
        scales = self._scales = self._scales or Scales(choice, reading, self._clock.way)
        chosen = scales.only(first.frame)
        if chosen is None:
            frame = Rows.joined(self._held).frame
            size = max(self._retry_at, _FIRST_WEIGHED) if reading.finite else _FIRST_WEIGHED
            try:
                while chosen is None and reading.finite and size <= len(frame):
                    chosen = scales.weigh(frame[:size], first.semicolons, last=False)
                    size *= 8
                if chosen is None and (last or not reading.finite):
                    chosen = scales.weigh(frame[:size], first.semicolons, last=True)
            except Undecided as doubt:
                self._refuse_all(doubt.problem)
                return None
            if chosen is None:
                self._retry_at = size
                return None
        self._clock.way, recipe = chosen.way, chosen.recipe
        self._audited = [] if len(choice.recipes) > 1 and not reading.finite else None
        self._audited_count, self._unframed = 0, []
        reading.time_columns = " with ".join(map(choice.title, recipe.columns))
        if len(choice.names) > 1 and (reading.time is None or len(recipe.parts) > choice.asked):
            reading.note(f"the time is {reading.time_columns} (see `time`)")
        if recipe.left_out is not None:
            title = choice.title(recipe.left_out)
            reading.warn(
                f"{title} is not read as a part of the time; if it is one, add it to `time`"
            )
        return recipe

    def _refuse_all(self, problem: str) -> None:
        held, self._held, self._count, self._scales = self._held, [], 0, None
        with self._within(held[0]):
            if not self._reading.unending:
                raise self._reading.error(problem, held[0].places[0]) from None
        for rows in held:
            for row, place in enumerate(rows.places):
                self._reading.refuse(problem, place, rows.shown(row))

    def _can_put_off_audit(self, rows: Sequence[Sequence[Any]], time: int) -> bool:
        """Whether no audit is due at these rows, and they can share a frame with those before."""
        before = self._audited_count + len(self._unframed)
        first = self._unframed[0][1] if self._unframed else rows[0]
        if bisect(_AUDITS, before) != bisect(_AUDITS, before + len(rows)):
            return False
        sort = sort_of(first[time])
        return all(sort_of(row[time]) == sort for row in rows)

    def _audit(self, recipe: Recipe, new: list[Rows]) -> None:
        """Warn if a live feed's later rows speak against what its first ones settled."""
        if self._audited is None:
            return
        if self._unframed:
            (places, cells), self._unframed = zip(*self._unframed, strict=True), []
            frame = pl.DataFrame(cells, list(map(str, new[0].choice.used)), orient="row")
            new = [replace(new[0], frame=frame, places=np.array(places), block=None), *new]
        new, before = [rows[: _AUDITS[-1]] for rows in new], self._audited_count
        self._audited += new
        self._audited_count = count = before + sum(map(len, new))
        if not any(before < size <= count for size in _AUDITS):
            return
        rows = Rows.joined(self._audited)
        self._audited = None if count >= _AUDITS[-1] else [rows]
        scales = Scales(rows.choice, self._reading.twin(), self._clock.way)
        try:
            found = scales.weigh(rows.frame[: _AUDITS[-1]], rows.semicolons, last=True)
            if found is None or found.recipe is recipe:
                return
            problem = f"the rows fit {scales.keywords(found)} better"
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

    def _insist(self, rows: Rows, recipe: Recipe, more: bool) -> _Work:
        """Convert the rows up to the first bad one, which is an error."""
        fault: BadRow | None = None
        part = rows
        while len(part):
            try:
                yield from self._convert(part, recipe, more and fault is None)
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

    def _sift(self, rows: Rows, recipe: Recipe, more: bool) -> _Work:
        """Convert the good rows and refuse the others, which settle nothing about the times."""
        # The first value tells how the others are read, so it has to be good by itself.
        size, finite = BATCH_ROWS if self._events else 1, self._reading.finite
        while len(rows) and not self._reading.abandoned():
            try:
                yield from self._convert(rows[:size], recipe, more or (finite and size < len(rows)))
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

    def _convert(self, rows: Rows, recipe: Recipe, more: bool) -> Iterator[EventBatch]:
        """Yield all the rows as events, or raise `BadRow` before yielding any."""
        choice, settled = rows.choice, self._clock.settled()
        for index in recipe.columns:
            rows.require(index, "time")
        keys, types = rows.names(choice.key, "key"), rows.names(choice.type, "type")
        marks = None if choice.mark is None else rows.marks(choice.mark)
        try:
            values = recipe.compose(rows.column).alias("time")
            times, pieces = self._clock.read(values, rows.semicolons, keys, more)
        except BadRow:
            self._clock.settle(settled)
            raise
        columns = rows.whole() if choice.carried else None
        self._events += len(rows)
        self._reading.accept()
        start = 0
        for piece in pieces:
            for offset in range(0, len(piece), BATCH_ROWS):
                written = piece.slice(offset, BATCH_ROWS)
                part = slice(start, start := start + len(written))
                own = None if columns is None else columns[part]
                if own is not None and recipe.is_plain and self._clock.way.sense != "gaps":
                    # Times that are numbers go on as numbers, though they were read as text.
                    own = own.with_columns(
                        written.alias(own.columns[choice.used.index(recipe.columns[0])])
                    )
                yield EventBatch(
                    times=times[part],
                    written=written,
                    places=rows.places[part],
                    label=self._reading.label,
                    keys=None if keys is None else keys[part],
                    types=None if types is None else types[part],
                    marks=None if marks is None else marks[part],
                    columns=own,
                    dead_letters=self._reading.take_letters(rows.places[start - 1]),
                )
