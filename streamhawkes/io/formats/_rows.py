"""From the chosen columns of any input to batches of events: filter, check keys, read times."""

import json
import math
from collections.abc import Generator, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import polars as pl
from numpy.typing import NDArray

from streamhawkes._base import Floats, Ints
from streamhawkes.io._batch import NO_EVENTS, EventBatch
from streamhawkes.io._reading import BadRow, Reading, Undecided, listing, quote, refuse
from streamhawkes.io.formats._columns import Choice
from streamhawkes.io.formats._lines import Block
from streamhawkes.io.times import GROUPED, NUMBER, Clock

BATCH_ROWS = 65_536
MAX_NAME = 1024
# After a bad row, conversion goes on in windows that start so small, as more may be near.
_WINDOW = 64


@dataclass(frozen=True)
class Rows:
    """Consecutive rows of an input.

    Attributes:
        frame: the columns that `choice` uses, each named by its index.
        places: the line, row or item number of each row.
        damaged: whether a cell may hold U+FFFD for bytes that could not be decoded.
        semicolons: whether semicolons part the fields, as they do where commas mark decimals.
        block: the lines that they were read from, if there are any.
    """

    frame: pl.DataFrame
    places: Ints
    choice: Choice
    damaged: bool = False
    semicolons: bool = False
    block: Block | None = None

    def __len__(self) -> int:
        return len(self.places)

    def __getitem__(self, rows: slice) -> Self:
        return replace(self, frame=self.frame[rows], places=self.places[rows])

    def only(self, keep: NDArray[np.bool_]) -> Self:
        return replace(self, frame=self.frame.filter(pl.Series(keep)), places=self.places[keep])

    def without(self, rows: list[int]) -> Self:
        end = max(rows) + 1
        keep = np.ones(end, bool)
        keep[rows] = False
        frame = pl.concat([self.frame[:end].filter(pl.Series(keep)), self.frame[end:]])
        return replace(self, frame=frame, places=np.r_[self.places[:end][keep], self.places[end:]])

    def shown(self, row: int) -> str:
        """A row as it was written; or else its chosen fields, as JSON."""
        if self.block is not None:
            return self.block.line_at(self.places[row])
        names = [self.choice.names[int(index)] or int(index) + 1 for index in self.frame.columns]
        # Only as physical numbers can dates that are out of range leave polars.
        cells = self.frame[row].select(pl.all().to_physical()).row(0)
        return json.dumps(dict(zip(names, cells, strict=True)), default=str, ensure_ascii=False)

    def column(self, index: int) -> pl.Series:
        return self.frame.get_column(str(index))

    def text(self, index: int) -> pl.Series:
        return self.column(index).cast(pl.String)


class Converter:
    """Turns rows into events. A bad row is a dead letter, or an error after those before it."""

    def __init__(self, reading: Reading, clock: Clock) -> None:
        self._reading = reading
        self._clock = clock
        self._allowed = [_texts(values) for values in (reading.where or {}).values()]
        self._first: Rows | None = None
        self._events = 0
        self._held: list[Rows] = []
        self._retry_at = 0

    def feed(self, rows: Rows) -> Iterator[EventBatch]:
        if self._first is None and len(rows):
            self._first = rows[:1000]
        if rows.damaged:
            rows = yield from self._undamaged(rows)
        self._held.append(self._select(rows))
        if sum(map(len, self._held)) >= self._retry_at:
            yield from self._release(last=False)

    def letters(self) -> Iterator[EventBatch]:
        """A batch for the dead letters that no event has followed."""
        if self._reading.letters and not self._held:
            yield replace(NO_EVENTS, dead_letters=self._reading.take_letters(math.inf))

    def finish(self) -> Iterator[EventBatch]:
        """Yield what was held back. A finite input without any event is an error."""
        yield from self._release(last=True)
        yield from self.letters()
        if self._events or self._reading.refused:
            return
        problem = "there are no events; check that it is the right input, and `format`"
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
        """The rows without those that have undecodable bytes in a column that is used."""
        cells = {}
        for index in rows.choice.used:
            for row in rows.text(index).str.contains("\ufffd", literal=True).arg_true():
                cells[row] = rows.column(index)[row]
        for row, cell in sorted(cells.items()):
            if not self._reading.tolerant:
                yield from self.feed(rows[:row])
            encoding = self._reading.encoding or "UTF-8"
            problem = f"{quote(cell)} is not valid {encoding}; pass `encoding`, such as cp1252"
            self._reading.refuse(problem, rows.places[row], rows.shown(row))
        return rows.only(~np.isin(np.arange(len(rows)), list(cells))) if cells else rows

    def _select(self, rows: Rows) -> Rows:
        if not self._allowed:
            return rows
        keep = np.ones(len(rows), bool)
        for index, allowed in zip(rows.choice.where, self._allowed, strict=True):
            keep &= _is_among(rows.text(index), allowed).to_numpy()
        return rows.only(keep)

    def _release(self, *, last: bool) -> Iterator[EventBatch]:
        """Convert the held rows, or hold them on while a later one may tell how to read them."""
        held, self._held, self._retry_at = self._held, [], 0
        if not held:
            return
        rows = held[0]
        if len(held) > 1:
            frame = pl.concat([part.frame for part in held], how="vertical_relaxed")
            places = np.concatenate([part.places for part in held])
            rows = replace(rows, frame=frame, places=places, block=None)
        if self._reading.tolerant:
            yield from self._sift(rows, last=last)
            return
        try:
            yield from self._convert(rows)
        except BadRow as bad:
            if isinstance(bad, Undecided) and self._reading.finite and not last:
                # Waiting for twice as many rows keeps the repeated work linear.
                self._held, self._retry_at = [rows], 2 * len(rows)
                return
            fault = bad
            while fault.row > 0:
                try:
                    yield from self._convert(rows[: fault.row])
                    break
                except BadRow as earlier:
                    if isinstance(earlier, Undecided) and self._reading.finite:
                        break
                    fault = earlier
            raise self._reading.error(fault.problem, rows.places[fault.row]) from None

    def _sift(self, rows: Rows, *, last: bool) -> Iterator[EventBatch]:
        """Convert the good rows and refuse the others, which settle nothing about the times."""
        # The first value tells how the others are read, so it has to be good by itself.
        size = BATCH_ROWS if self._events else 1
        while len(rows) and not self._reading.abandoned():
            settled = self._clock.settled()
            try:
                yield from self._convert(rows[:size])
                rows, size = rows[size:], min(2 * size, BATCH_ROWS) if size > 1 else BATCH_ROWS
            except BadRow as bad:
                self._clock.settle(settled)
                if not (isinstance(bad, Undecided) and self._reading.finite):
                    faults = bad.alike()
                    for row, problem in faults.items():
                        self._reading.refuse(problem, rows.places[row], rows.shown(row))
                    rows = rows.without(list(faults))
                    size = max(bad.row, 2 * len(faults), _WINDOW) if self._events else 1
                elif size < len(rows):
                    size *= 2
                elif last:
                    raise self._reading.error(bad.problem, rows.places[bad.row]) from None
                else:
                    self._held, self._retry_at = [rows], 2 * len(rows)
                    return

    def _convert(self, rows: Rows) -> Iterator[EventBatch]:
        """Yield all the rows as events, or raise `BadRow` before yielding any."""
        if not len(rows):
            return
        choice = rows.choice
        for index in choice.time:
            _require(rows, index, "time")
        keys, types = _names(rows, choice.key, "key"), _names(rows, choice.type, "type")
        marks = None if choice.mark is None else _marks(rows, choice.mark)
        values = rows.column(choice.time[0])
        if len(choice.time) == 2:
            values = rows.text(choice.time[0]) + " " + rows.text(choice.time[1])
        times, pieces = self._clock.read(values.alias("time"), rows.semicolons)
        columns = _columns(rows) if choice.carried else None
        self._events += len(rows)
        self._reading.accept()
        start = 0
        for piece in pieces:
            for offset in range(0, len(piece), BATCH_ROWS):
                written = piece.slice(offset, BATCH_ROWS)
                part = slice(start, start := start + len(written))
                yield EventBatch(
                    times=times[part],
                    written=written,
                    places=rows.places[part],
                    label=self._reading.label,
                    keys=None if keys is None else keys[part],
                    types=None if types is None else types[part],
                    marks=None if marks is None else marks[part],
                    columns=None if columns is None else _with_time(columns[part], choice, written),
                    dead_letters=self._reading.take_letters(rows.places[start - 1]),
                )


def has_gaps(column: pl.Series) -> bool:
    """Whether any cell is null or empty."""
    return column.has_nulls() or (column.dtype == pl.String and column.str.len_bytes().min() == 0)


def _columns(rows: Rows) -> pl.DataFrame:
    """The rows under their own names; a column whose name is missing or taken has its number.

    A time without a name gets one by which a reader will know it.
    """
    names: dict[str, int] = {}
    parts = zip(reversed(rows.choice.time), ("time", "date"), strict=False)
    for_time = {index: name for index, name in parts if name not in rows.choice.names}
    for index in rows.choice.used:
        name = rows.choice.names[index] or for_time.get(index)
        names[name if name and name not in names else str(index + 1)] = index
    return pl.DataFrame({name: rows.column(index) for name, index in names.items()})


def _with_time(columns: pl.DataFrame, choice: Choice, written: pl.Series) -> pl.DataFrame:
    """The columns with times that are numbers as numbers, though they were read as text."""
    if len(choice.time) > 1:
        return columns
    return columns.with_columns(written.alias(columns.columns[choice.used.index(choice.time[0])]))


def _names(rows: Rows, index: int | None, what: str) -> pl.Series | None:
    """The keys or the types, as text."""
    if index is None:
        return None
    _require(rows, index, what)
    names = rows.text(index).alias(what)
    problem = f"is longer than the limit of {MAX_NAME:,} bytes for a {what}; pass another `{what}`"
    refuse(names.str.len_bytes().to_numpy() > MAX_NAME, names, problem)
    return names


def _marks(rows: Rows, index: int) -> Floats:
    _require(rows, index, "mark")
    values = numbers = rows.column(index)
    if not values.dtype.is_numeric():
        text = rows.text(index)
        if not rows.semicolons:
            doubt = "has a comma that may mark decimals or thousands; write the marks with a point"
            refuse(text.str.contains(GROUPED).to_numpy(), text, doubt)
        numbers = text.str.replace(",", ".", literal=True)
    marks = numbers.cast(pl.Float64, strict=False).to_numpy(writable=True)
    refuse(~np.isfinite(marks), values, "is not a finite mark; correct it, or pass another `mark`")
    return marks


def _require(rows: Rows, index: int, what: str) -> None:
    """Refuse a row that has nothing in this column."""
    column = rows.column(index)
    if has_gaps(column):
        empty = column.fill_null("") == "" if column.dtype == pl.String else column.is_null()
        filled = json.dumps({rows.choice.names[index] or str(index + 1): "*"}, ensure_ascii=False)
        problem = (
            f"there is no {what} in {rows.choice.title(index)}; fill it in, leave such rows out "
            f"with `where={filled}`, or pass `{what}` with another of {rows.choice.describe()}"
        )
        bad = empty.arg_true()
        raise BadRow(bad[0], problem, lambda: dict.fromkeys(bad, problem))


def as_text(value: object) -> str:
    """A Python value as a file would hold it."""
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    return "" if value is None else str(value)


def _texts(values: object) -> list[str]:
    several = values if isinstance(values, Iterable) and not isinstance(values, str) else [values]
    return [as_text(value).strip() for value in several]


def _is_among(column: pl.Series, allowed: list[str]) -> pl.Series:
    """Which cells equal an allowed value, as text or as a number. "*" is any but the empty one."""
    column = column.fill_null("")
    keep = column.is_in(allowed)
    if "*" in allowed:
        keep |= column != ""
    numbers = [float(text.replace(",", ".")) for text in allowed if NUMBER.fullmatch(text)]
    # Longer integers, such as order numbers, would be equal as floats when they are not.
    if numbers := [number for number in numbers if abs(number) < 2**53]:
        cells = column.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)
        keep |= cells.is_in(numbers).fill_null(False)
    return keep
