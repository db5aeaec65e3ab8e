"""A column of times in any form, as nanoseconds or floats. Its first value sets the kind."""

import re
from typing import Any, Literal

import numpy as np
import polars as pl

from streamhawkes._base import Floats, Ints
from streamhawkes.io._reading import UNITS, BadRow, Reading, quote, refuse
from streamhawkes.io.times._dates import (
    MAX_LENGTH,
    OUT_OF_RANGE,
    Dates,
    localize,
    skipped_or_repeated,
)
from streamhawkes.io.times._numbers import NUMBER, Numbers, epoch_unit
from streamhawkes.io.times._patterns import TIME_OF_DAY, compile_format, match_date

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
    if time_format is not None and compile_format(time_format).fullmatch(text):
        return "date"
    if NUMBER.fullmatch(text) and not _COMPACT.fullmatch(text):
        return "epoch" if epoch_unit(float(text.replace(",", "."))) else "number"
    match = match_date(text)
    if match is None:
        return None
    return "time of day" if match.re is TIME_OF_DAY else "date" if match["hour"] else "day"


class Clock:
    """Reads the successive batches of one time column."""

    def __init__(self, reading: Reading) -> None:
        self._reading = reading
        self._dates = Dates(reading)
        self._numbers = Numbers(reading)
        self._numeric: bool | None = None

    def settled(self) -> list[Any]:
        """What the values so far have settled, in a form that JSON can hold."""
        return [self._numeric, self._dates.settled(), self._numbers.settled()]

    def settle(self, settled: list[Any]) -> None:
        """Go back, or forward, to what `settled` gave."""
        self._numeric, dates, numbers = settled
        self._dates.settle(dates)
        self._numbers.settle(numbers)

    def read(
        self, values: pl.Series, semicolons: bool = False
    ) -> tuple[Ints | Floats, list[pl.Series]]:
        """The times, and their written form in pieces of one dtype each.

        It raises `BadRow` at a bad value, though not always at the first.
        """
        if values.dtype.is_temporal():
            if self._numeric:
                raise BadRow(0, f"{quote(values[0])} is not a number like the times above")
            self._numeric = False
            return self._temporal(values), [values]
        if not (values.dtype.is_integer() or values.dtype.is_float()):
            values = values.cast(pl.String)
        if self._numeric is None:
            self._numeric = self._is_number(str(values[0]))
        if self._numeric:
            return self._numbers.read(values, semicolons)
        try:
            return self._dates.read(values.cast(pl.String)), [values]
        except BadRow as bad:
            if NUMBER.fullmatch(str(values[bad.row])) and self._reading.time_format is None:
                bad.problem = (
                    f"{quote(values[bad.row])} is not a date like the times above; "
                    "correct it, or pass `time_unit` if they are all numbers"
                )
            raise

    def _is_number(self, first: str) -> bool:
        if self._reading.time_format is not None:
            return False
        if _COMPACT.fullmatch(first) and self._reading.time_unit is None:
            self._reading.note(f"times like {first} are read as dates (see `time_unit`)")
            return False
        return bool(NUMBER.fullmatch(first)) or first.lstrip("+-").lower() in ("nan", "inf")

    def _temporal(self, values: pl.Series) -> Ints:
        """The nanoseconds of polars dates, datetimes, durations and times of day."""
        unit = UNITS["d" if values.dtype == pl.Date else getattr(values.dtype, "time_unit", "ns")]
        counts = values.to_physical().cast(pl.Int64).to_numpy()
        refuse(np.abs(counts) > 9.21e18 / unit, values.cast(pl.Int64), OUT_OF_RANGE)
        stamps: Ints = counts * unit
        zone = self._reading.time_zone
        local = values.dtype in (pl.Date, pl.Datetime) and not getattr(values.dtype, "time_zone", 0)
        if zone is None or not local:
            return stamps
        instants = localize(stamps, zone)
        refuse(instants.is_null().to_numpy(), values, skipped_or_repeated(zone))
        return instants.to_numpy(writable=True)
