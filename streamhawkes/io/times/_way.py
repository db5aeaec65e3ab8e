"""What has to be known of a column of times, beyond its values, to read it."""

import re
from dataclasses import dataclass
from typing import Any, Self

COMPACT = {
    "hhmm": 4,
    "hhmmss": 6,
    "hhmmssff": 8,
    "hhmmssfff": 9,
    "hhmmssffffff": 12,
    "hhmmssfffffffff": 15,
}
"""Times of day that are written as one number, with their digits."""

_WORDS = {
    "sense": ("number", "gaps", "serial", "decimal-year", "historic", *COMPACT),
    "order": ("day-first", "month-first", "year-first"),
    "turn": ("same-day", "next-day", "previous-day"),
}


@dataclass(frozen=True)
class Way:
    """The meaning of `time_format`: a strftime format, words, or both. None leaves a thing open.

    Attributes:
        sense: what a number stands for; or "historic" for dates of any age.
        order: that of the three numbers of a date.
        turn: whether a time of day that goes back has passed midnight.
        year: that of the first of dates that have none.

    >>> Way.of("%H%M%S next-day")
    Way(form='%H%M%S', sense=None, order=None, turn='next-day', year=None)
    """

    form: str | None = None
    sense: str | None = None
    order: str | None = None
    turn: str | None = None
    year: int | None = None

    @classmethod
    def of(cls, time_format: str | None) -> Self:
        found: dict[str, Any] = {}
        rest = time_format
        while rest:
            before, _, word = rest.rpartition(" ")
            name = next((name for name, own in _WORDS.items() if word.lower() in own), None)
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
        return " ".join(filter(None, (self.form, self.sense, self.order, self.turn, year)))
