"""What every stage of a reader shares: the user's options, the input's name, and its faults."""

import codecs
import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from streamhawkes._errors import InputError, require_choice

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
    """

    name: str
    counted: str = "line"
    finite: bool = True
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
    _said: set[str] = field(default_factory=set, init=False)

    def __post_init__(self) -> None:
        if self.format is not None:
            require_choice("--format", self.format, FORMATS)
        if self.time_unit is not None:
            require_choice("--time-unit", self.time_unit, UNITS)
            if self.time_format is not None:
                raise InputError(
                    "pass --time-unit for numbers or --time-format for dates, not both"
                )
        if self.where is not None and not isinstance(self.where, Mapping):
            raise InputError(f"where is {self.where!r}; give a mapping such as {{'side': 'buy'}}")
        if self.encoding is not None:
            try:
                "\n".encode(self.encoding)
            except LookupError:
                raise InputError(
                    f"unknown --encoding {self.encoding!r}; give one such as utf-8 or cp1252"
                ) from None
            self.encoding = codecs.lookup(self.encoding).name

    @property
    def label(self) -> str:
        return f"{self.name} {self.counted}"

    def error(self, problem: str, place: int | None = None) -> InputError:
        """The error for a fault at one place, or in the input as a whole."""
        return InputError(f"{self.name if place is None else f'{self.label} {place}'}: {problem}")

    def note(self, message: str) -> None:
        """Tell the user of a decision; once, though a large file is read twice."""
        if self.name and message not in self._said:
            self._said.add(message)
            logger.info("%s: %s", self.name, message)


class BadRow(Exception):
    """A row of a batch cannot be used. The stage that knows its place words the error."""

    def __init__(self, row: int, problem: str) -> None:
        self.row = row
        self.problem = problem


class Undecided(BadRow):
    """A value has two readings, and only another value can tell which is meant."""


def quote(value: object, limit: int = 60) -> str:
    """A value from the input, made short and safe for a terminal."""
    text = str(value)
    shown = "".join(c if c.isprintable() else repr(c)[1:-1] for c in text[:limit])
    return f'"{shown}{"..." if len(text) > limit else ""}"'


def listing(items: Iterable[str], limit: int = 30) -> str:
    """The first of many items, with commas between."""
    items = list(items)
    return ", ".join(items[:limit]) + (", ..." if len(items) > limit else "")
