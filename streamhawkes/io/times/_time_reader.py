"""A column of times in any form, as nanoseconds or floats. Its first value sets the kind."""

import re
from collections.abc import Sequence
from dataclasses import astuple, replace
from typing import Any, Literal

import numpy as np
import polars as pl

from streamhawkes._base import Floats, InputError, Ints
from streamhawkes.events import UNITS, epoch_unit
from streamhawkes.io._reading import BadRow, Reading, quote
from streamhawkes.io.times._dates import MAX_LENGTH, Dates
from streamhawkes.io.times._numbers import NUMBER, Numbers
from streamhawkes.io.times._patterns import compile_format, is_dated, match_date
from streamhawkes.io.times._time_format import TimeFormat

Kind = Literal["number", "epoch", "day", "time of day", "date"]

_COMPACT = re.compile(
    r"(?:19|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])"
    r"(?:(?:[01]\d|2[0-3])[0-5]\d(?:[0-5]\d(?:\d{3}|\d{6}|\d{9}|[.,]\d+)?)?)?"
)


def kind_of(value: object, time_format: str | None = None) -> Kind | None:
    """What sort of time a value looks like, if any. A day has no time of day; a date has."""
    text = " ".join(str(value).split())
    if len(text) > MAX_LENGTH:
        return None
    form = TimeFormat.of(time_format).pattern if time_format else None
    match = None if form is None else compile_format(form).fullmatch(text)
    if match is None and NUMBER.fullmatch(text) and not _COMPACT.fullmatch(text):
        return "epoch" if epoch_unit(float(text.replace(",", "."))) else "number"
    if (match := match or match_date(text)) is None:
        return None
    if not is_dated(match):
        return "time of day"
    return "date" if match.groupdict().get("hour") else "day"


class TimeReader:
    """Reads the successive batches of one time column.

    Attributes:
        format: how to read them: the user's option, completed by what the rows show.
        parts: the roles and the columns of the time, once an event has been read from them.
    """

    def __init__(self, reading: Reading) -> None:
        self._reading = reading
        self.format = TimeFormat.of(reading.time_format)
        self.parts: list[list[str]] | None = None
        if reading.time_unit is not None and self.format.pattern is not None:
            raise InputError("pass `time_unit` for numbers or `time_format` for dates, not both")
        if self.format.pattern is not None:
            compile_format(self.format.pattern)
        self._dates, self._numbers = Dates(reading), Numbers(reading)
        self._numeric: bool | None = None
        self._totals: dict[str, Any] = {}

    def settled(self, *, anew: bool = False) -> list[Any]:
        """What the values so far have shown, such as their unit, in a form that JSON can hold.

        With `anew`, it leaves out the running day, year and sums. It then serves to read the same
        values again from the first, as when a file that was read whole is later followed.
        """
        is_open = anew and self.format.midnight == "same-day"
        time_format = replace(self.format, midnight=None) if is_open else self.format
        running = {} if anew else {"dates": self._dates.running, "totals": self._totals}
        saved = {"way": list(astuple(time_format)), "parts": self.parts, **running}
        return [self._numeric, self._dates.settled(), self._numbers.settled(), saved]

    def settle(self, settled: list[Any]) -> None:
        """Go back, or forward, to what `settled` gave."""
        self._numeric, dates, numbers, *rest = settled
        self._dates.settle(dates)
        self._numbers.settle(numbers)
        if saved := rest and rest[0]:
            self.format, self.parts = TimeFormat(*saved["way"]), saved["parts"]
            self._dates.running, self._totals = saved.get("dates", {}), saved.get("totals", {})

    def read(
        self,
        values: pl.Series,
        semicolons: bool = False,
        keys: pl.Series | None = None,
        more: bool = False,
    ) -> tuple[Ints | Floats, list[pl.Series]]:
        """The times, and their written form in pieces of one dtype each.

        It raises `BadRow` at a bad value, though not always at the first. With `more` it may raise
        `Undecided` to wait for later values.

        Args:
            semicolons: whether semicolons separate the fields, so that commas mark decimals.
            keys: each row's stream, within which gaps are summed.
        """
        if values.dtype.is_temporal():
            if self._numeric:
                raise BadRow(0, f"{quote(values[0])} is not a number like the times above")
            self._numeric = False
            return self._dates.read_temporal(values, self.format, more), [values]
        if not (values.dtype.is_integer() or values.dtype.is_float()):
            values = values.cast(pl.String)
        if self._numeric is None:
            self._numeric = self._is_number(str(values[0]))
        if not self._numeric:
            return self._dates.read(values.cast(pl.String), self.format, more), [values]
        meaning = self.format.meaning
        times, written = self._numbers.read(values, semicolons, meaning not in ("number", "gaps"))
        return self._summed(times, values, keys) if meaning == "gaps" else (times, written)

    def read_usual(self, values: Sequence[object]) -> tuple[Ints | Floats, pl.Series] | None:
        """What `read` gives on a live feed, for a few Python values like those before them.

        At any other value it gives None and changes nothing, so `read` alone decides and refuses.
        """
        is_plain = not self.format.pattern and self.format.meaning in (None, "number")
        if self._numeric is None or not is_plain:
            return None
        return (self._numbers if self._numeric else self._dates).read_usual(values)

    def _is_number(self, first: str) -> bool:
        if self.format.pattern is not None:
            return False
        if self.format.meaning in ("number", "gaps"):
            return True
        if _COMPACT.fullmatch(first) and self._reading.time_unit is None:
            self._reading.note(f"times like {first} are read as dates (see `time_format`)")
            return False
        return bool(NUMBER.fullmatch(first)) or first.lstrip("+-").lower() in ("nan", "inf")

    def _summed(
        self, gaps: np.ndarray, values: pl.Series, keys: pl.Series | None
    ) -> tuple[Ints | Floats, list[pl.Series]]:
        """The times that gaps add up to, for each key."""
        groups: Any = [("", np.arange(len(gaps)))]
        if keys is not None:
            lists = keys.to_frame("key").with_row_index().group_by("key").agg("index")
            groups = [(key, rows.to_numpy()) for key, rows in zip(*lists, strict=True)]
        times, totals = gaps.copy(), dict(self._totals)
        with np.errstate(over="ignore"):
            for key, rows in groups:
                times[rows] = np.cumsum(np.r_[totals.get(key, 0), gaps[rows]])[1:]
                totals[key] = times[rows[-1]].item()
        if len(bad := np.flatnonzero((gaps < 0) | (times < 0) | ~np.isfinite(times))):
            raise BadRow(row := int(bad[0]), f"{quote(values[row])} cannot be a gap; correct it")
        self._totals, unit = totals, self._reading.time_unit
        return times, [pl.Series("time", times / UNITS[unit] if unit else times)]
