"""What every stage of a reader shares: the user's options, the input's name, and its faults."""

import codecs
import logging
from bisect import bisect_right
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, TypeAlias

import numpy as np
import polars as pl
from numpy.typing import NDArray

from streamhawkes._base import InputError, printable, require_choice
from streamhawkes.io._batch import DeadLetter

MAX_SHOWN = 1 << 16
MAX_COLUMNS = 16_384
MAX_REFUSED, MAX_REFUSED_FIRST = 100_000, 10_000

logger = logging.getLogger(__name__)

Column: TypeAlias = str | int
TimeColumns: TypeAlias = Column | Sequence[Column]
Where: TypeAlias = Mapping[Any, object]

FORMATS = ("csv", "tsv", "jsonl", "parquet")
UNITS = {
    "ns": 1,
    "us": 10**3,
    "ms": 10**6,
    "s": 10**9,
    "min": 60 * 10**9,
    "h": 3600 * 10**9,
    "d": 86400 * 10**9,
}


@dataclass(kw_only=True)
class Reading:
    """One input and how to read it.

    Attributes:
        name: the input, as messages name it; nothing is logged for one without a name.
        counted: what its places count: lines, rows or items.
        finite: whether it is sure to end, so that a decision may wait for later rows. A live input
            decides from what came before, and nothing in it waits.
        tolerant: whether a bad row becomes a dead letter; otherwise it ends the input.
        whole_rows: whether batches carry all the columns that hold plain values.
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
    time: TimeColumns | None = None
    key: Column | None = None
    type: Column | None = None
    mark: Column | None = None
    where: Where | None = None
    time_unit: str | None = None
    time_format: str | None = None
    time_zone: str | None = None
    format: str | None = None
    encoding: str | None = None
    abandoned: Callable[[], bool] = field(default_factory=lambda: bool, init=False)
    packed: bool = field(default=False, init=False)
    letters: list[DeadLetter] = field(default_factory=list, init=False)
    refused: int = field(default=0, init=False)
    _refused_before: int | None = field(default=None, init=False)
    _said: set[str] = field(default_factory=set, init=False)

    def __post_init__(self) -> None:
        if self.format is not None:
            require_choice("format", self.format, FORMATS)
        if self.time_unit is not None:
            require_choice("time_unit", self.time_unit, UNITS)
        if self.time_unit is not None and self.time_format is not None:
            raise InputError("pass `time_unit` for numbers or `time_format` for dates, not both")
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
        return {own.name: arguments[own.name] for own in fields(cls) if own.name in arguments}

    @property
    def label(self) -> str:
        return f"{self.name} {self.counted}"

    def error(self, problem: str, place: int | None = None) -> InputError:
        """The error for a fault at one place, or in the input as a whole."""
        return InputError(f"{self.name if place is None else f'{self.label} {place}'}: {problem}")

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
        self.letters.append(
            DeadLetter(
                reason="malformed", problem=problem, label=self.label, place=int(place), record=text
            )
        )

    def accept(self) -> None:
        """Note that a row has been good."""
        self._refused_before = self.refused

    def take_letters(self, last_place: float) -> tuple[DeadLetter, ...]:
        """The waiting dead letters up to a place, in order."""
        self.letters.sort(key=lambda letter: letter.place)
        count = bisect_right(self.letters, last_place, key=lambda letter: letter.place)
        taken, self.letters = self.letters[:count], self.letters[count:]
        return tuple(taken)

    def note(self, message: str) -> None:
        """Tell the user of a decision; once, though a large file is read twice."""
        if self.name and message not in self._said:
            self._said.add(message)
            logger.info("%s: %s", self.name, message)


class BadRow(Exception):
    """A row of a batch cannot be used. The stage that knows its place words the error.

    Attributes:
        alike: gives all the rows that have the same fault, each with its problem.
    """

    def __init__(
        self, row: int, problem: str, alike: Callable[[], dict[int, str]] | None = None
    ) -> None:
        self.row = row
        self.problem = problem
        self.alike = alike or (lambda: {row: self.problem})


class Undecided(BadRow):
    """A value has two readings, and only another value can tell which is meant."""


def refuse(bad: NDArray[np.bool_], values: pl.Series, problem: str) -> None:
    """Raise for the first value that is marked as bad, if any is."""
    if bad.any():
        row = int(bad.argmax())

        def alike() -> dict[int, str]:
            rows = np.flatnonzero(bad)
            pairs = zip(rows.tolist(), values.gather(rows), strict=True)
            return {row: f"{quote(value)} {problem}" for row, value in pairs}

        raise BadRow(row, f"{quote(values[row])} {problem}", alike)


def quote(value: object, limit: int = 60) -> str:
    """A value from the input, made short and safe for a terminal."""
    text = str(value)
    return f'"{printable(text[:limit])}{"..." if len(text) > limit else ""}"'


def listing(items: Iterable[str], limit: int = 30) -> str:
    """The first of many items, with commas between."""
    items = list(items)
    return ", ".join(items[:limit]) + (", ..." if len(items) > limit else "")
