"""The option `time_format`, parsed: what has to be known of a column's values to read them."""

import re
from dataclasses import dataclass
from typing import Any, Self

COMPACT = {word: len(word) for word in ("hhmm", *("hhmmss" + "f" * n for n in (0, 2, 3, 6, 9)))}
"""Times of day that are written as one number, with their digits."""

_WORDS = {
    "meaning": ("number", "gaps", "serial", "decimal-year", "historic", *COMPACT),
    "order": ("day-first", "month-first", "year-first"),
    "midnight": ("same-day", "next-day", "previous-day"),
}


@dataclass(frozen=True)
class TimeFormat:
    """A strftime format, words such as "day-first", or both. None is left for the rows to show.

    Checkpoints hold the fields in this order.

    Attributes:
        pattern: the strftime format.
        meaning: what a number stands for, such as "gaps" or "hhmmss"; or "historic", which
            allows dates before 1678.
        order: the order of the three numbers in a date such as 01/02/03.
        midnight: whether a time of day that is earlier than the last is on another day.
        year: the year of the first date, where the dates are written without one.

    >>> TimeFormat.of("%H%M%S next-day")
    TimeFormat(pattern='%H%M%S', meaning=None, order=None, midnight='next-day', year=None)
    """

    pattern: str | None = None
    meaning: str | None = None
    order: str | None = None
    midnight: str | None = None
    year: int | None = None

    @classmethod
    def of(cls, time_format: str | None) -> Self:
        found: dict[str, Any] = {}
        rest = time_format
        while rest:
            before, _, word = rest.rpartition(" ")
            name = next((name for name, words in _WORDS.items() if word.lower() in words), None)
            if name is not None:
                found[name] = word.lower()
            elif re.fullmatch(r"year=[0-9]{4}", word):
                found["year"] = int(word[5:])
            else:
                break
            rest = before or None
        return cls(rest, **found)

    def __str__(self) -> str:
        year = f"year={self.year:04}" if self.year else None
        return " ".join(filter(None, (self.pattern, self.meaning, self.order, self.midnight, year)))
