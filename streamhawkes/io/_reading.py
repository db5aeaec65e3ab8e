"""What every stage of a reader shares: the user's options, the input's name, and its faults."""

import codecs
import logging
from bisect import bisect_right
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from time import time as now
from typing import Any, TypeAlias

import numpy as np
import polars as pl
from numpy.typing import NDArray

from streamhawkes._base import InputError, Ints, printable, require_choice
from streamhawkes.events import UNITS
from streamhawkes.io._batch import DeadLetter

MAX_SHOWN = 1 << 16
_MAX_NOTES = 1000
MAX_COLUMNS = 16_384
MAX_REFUSED, MAX_REFUSED_FIRST = 100_000, 10_000

logger = logging.getLogger(__name__)

Column: TypeAlias = str | int
TimeColumns: TypeAlias = Column | Sequence[Column]
Where: TypeAlias = Mapping[Any, object]

FORMATS = ("csv", "tsv", "json", "jsonl", "log", "parquet")


@dataclass(kw_only=True)
class Reading:
    """One input while it is read: the user's options, and what the stages have found so far.

    The options, from `time` to `encoding`, are those of `read_events`.

    Attributes:
        name: the input, as messages name it; nothing is logged for one without a name.
        counted: what its places count: lines, rows or items.
        finite: whether it is sure to end, so that a decision may wait for later rows. A live input
            decides from what came before, and nothing in it waits.
        tolerant: whether a bad row becomes a dead letter; otherwise it ends the input.
        whole_rows: whether batches carry all the columns that hold plain values.
        keep: the columns that a run copies to its records. Of JSON, only they are carried,
            and the `amount`.
        amount: the column that the run adds up. That of a table is read as marks are.
        covariate: the columns of covariates. Batches carry them as floats, and then also have the
            rows that `where` leaves out, if those bring a value.
        words: for each of those that has any, the text that each of its values stands for.
        fractional: those that are kept and have held a number with a fraction.
        quiet: whether its notes are only kept, and not logged.
        unending: whether times that may be read in two ways are dead letters too, and no error.
        mark_keyword: what messages call `mark`, which also reads the column of `count`.
        member: the pattern of the files or sheets to read from an archive or a workbook.
        time_columns: the columns that the time is read from, in words.
        time_names: the same, by their names.
        part: the file, member or sheet that is being read, where the input has several.
        written_at: when it was last written, in seconds since 1970.
        yearless: whether some of its dates have no year.
        historic: whether its times are seconds as floats, as some are before 1678.
        choices: the columns that were chosen under each header.
        notes: what has been decided, each with its level of logging.
        alternatives: the options and the outcome of each reading of the time that scored less.
        abandoned: tells whether nobody waits for the rest of a file any more.
        packed: whether it is compressed, so that few bytes may make much work.
        letters: the dead letters that no batch has taken yet.
        refused: how many there have been.
    """

    name: str
    counted: str = "line"
    finite: bool = True
    tolerant: bool = False
    whole_rows: bool = False
    keep: Sequence[str] = ()
    amount: str | None = None
    covariate: Sequence[str] = ()
    words: dict[str, dict[float, str]] = field(default_factory=dict, init=False)
    fractional: set[str] = field(default_factory=set, init=False)
    quiet: bool = False
    unending: bool = False
    time: TimeColumns | None = None
    key: Column | None = None
    type: Column | None = None
    mark: Column | None = None
    where: Where | None = None
    match: str | None = None
    time_unit: str | None = None
    time_format: str | None = None
    time_zone: str | None = None
    format: str | None = None
    encoding: str | None = None
    mark_keyword: str = field(default="mark", init=False)
    member: str | None = field(default=None, init=False)
    time_columns: str = field(default="", init=False)
    time_names: list[str] = field(default_factory=list, init=False)
    part: str | None = field(default=None, init=False)
    written_at: float = field(default_factory=now, init=False)
    yearless: bool = field(default=False, init=False)
    historic: bool = field(default=False, init=False)
    choices: dict[tuple[str, ...], Any] = field(default_factory=dict, init=False)
    notes: dict[str, int] = field(default_factory=dict, init=False)
    alternatives: list[tuple[str, str]] = field(default_factory=list, init=False)
    abandoned: Callable[[], bool] = field(default_factory=lambda: bool, init=False)
    packed: bool = field(default=False, init=False)
    letters: list[DeadLetter] = field(default_factory=list, init=False)
    refused: int = field(default=0, init=False)
    _refused_before: int | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        if self.format is not None:
            require_choice("format", self.format, FORMATS)
        if self.time_unit is not None:
            require_choice("time_unit", self.time_unit, UNITS)
        if self.match is not None:
            try:
                pl.Series([""]).str.contains(self.match)
            except (pl.exceptions.PolarsError, TypeError) as error:
                problem = str(error).strip().splitlines()[-1].removeprefix("error: ")
                raise InputError(
                    f"match is {self.match!r}, which is no pattern ({problem})"
                ) from None
        if self.where is not None and not isinstance(self.where, Mapping):
            raise InputError(f"where is {self.where!r}; give a mapping such as {{'side': 'buy'}}")
        if self.encoding is not None:
            try:
                "\n".encode(self.encoding)
            except LookupError:
                raise InputError(
                    f"unknown encoding {self.encoding!r}; give one such as utf-8 or cp1252"
                ) from None
            self.encoding = codecs.lookup(self.encoding).name

    @classmethod
    def options_among(cls, arguments: Mapping[str, Any]) -> dict[str, Any]:
        """Those of a public function's arguments that say how to read its input."""
        return {name: arguments[name] for name in cls.__annotations__ if name in arguments}

    def for_trial(self) -> "Reading":
        """A copy of the options for trying out some rows, which logs nothing."""
        trial = replace(self, name="", finite=True, match=None)
        trial.written_at = self.written_at
        return trial

    @property
    def label(self) -> str:
        return f"{self.part or self.name} {self.counted}"

    def error(self, problem: str, place: int | None = None) -> InputError:
        """The error for a fault at one place, or in the input as a whole."""
        where = self.part or self.name if place is None else f"{self.label} {place}"
        return InputError(f"{where}: {problem}")

    def refuse(self, problem: str, place: int, record: object) -> None:
        """Make a dead letter of a bad row, or raise if the reading is not tolerant."""
        if not self.tolerant:
            raise self.error(problem, place) from None
        if isinstance(record, bytes):
            record = record[:MAX_SHOWN].decode(errors="backslashreplace")
        text = str(record)[:MAX_SHOWN].encode(errors="replace").decode()
        self.refused += 1
        most = MAX_REFUSED_FIRST if self._refused_before is None else MAX_REFUSED
        if self.refused - (self._refused_before or 0) > most and (self.finite or self.packed):
            limit = f"more than {most:,} rows on end cannot be used, which is the limit"
            raise self.error(f"{limit}; the last: {problem}", place) from None
        where: dict[str, Any] = {"label": self.label, "place": int(place)}
        self.letters.append(DeadLetter(reason="malformed", problem=problem, record=text, **where))

    def accept(self) -> None:
        """Note that a row was good, which ends a run of refused ones."""
        self._refused_before = self.refused

    def take_letters(self, last_place: float) -> tuple[DeadLetter, ...]:
        """The waiting dead letters, in order: those of earlier parts, and this one's to a place."""
        labels = list(dict.fromkeys([*(letter.label for letter in self.letters), self.label]))
        rank = {label: index for index, label in enumerate(labels)}
        self.letters.sort(key=lambda letter: (rank[letter.label], letter.place))
        last = (rank[self.label], last_place)
        count = bisect_right(self.letters, last, key=lambda dead: (rank[dead.label], dead.place))
        taken, self.letters = self.letters[:count], self.letters[count:]
        return tuple(taken)

    def note(self, message: str, level: int = logging.INFO) -> None:
        """Tell the user of a decision, once."""
        if message not in self.notes and len(self.notes) < _MAX_NOTES:
            self.notes[message] = level
            if self.name and not self.quiet:
                logger.log(level, "%s: %s", self.name, message)

    def warn(self, message: str) -> None:
        """Tell the user, once, of a reason to doubt the reading."""
        self.note(message, logging.WARNING)


class BadRow(Exception):
    """A row of a batch cannot be used. The stage that knows its place words the error.

    Attributes:
        rows: all the rows that have the same fault.
        problems: gives the problem of each of them.
    """

    def __init__(
        self,
        row: int,
        problem: str,
        rows: Ints | None = None,
        problems: Callable[[], Iterable[str]] | None = None,
    ) -> None:
        self.row, self.problem = row, problem
        self.rows = np.array([row]) if rows is None else rows
        self.problems = problems or (lambda: [problem] * len(self.rows))


class Undecided(BadRow):
    """A value has two readings, and only another value can tell which is meant."""


def refuse(bad: NDArray[np.bool_], values: pl.Series, problem: str) -> None:
    """Raise for the first value that is marked as bad, if any is."""
    if bad.any():
        rows = np.flatnonzero(bad)
        raise BadRow(
            int(rows[0]),
            f"{quote(values[int(rows[0])])} {problem}",
            rows,
            lambda: (f"{quote(value)} {problem}" for value in values.gather(rows)),
        )


def quote(value: object, limit: int = 60) -> str:
    """A value from the input, made short and safe for a terminal."""
    text = str(value)
    return f'"{printable(text[:limit])}{"..." if len(text) > limit else ""}"'


def listing(items: Iterable[str], limit: int = 30) -> str:
    """The first of many items, with commas between."""
    items = list(items)
    return ", ".join(items[:limit]) + (", ..." if len(items) > limit else "")
