"""Times that are numbers: epochs and numbers of a stated unit exactly, and others as floats."""

import math
import re
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import polars as pl

from streamhawkes._base import Floats, Ints
from streamhawkes.events import EPOCH_UNITS, PLAUSIBLE, UNITS, epoch_unit
from streamhawkes.io._reading import Reading, Undecided, quote, refuse

NUMBER = re.compile(r"[+-]?(?:\d++[.,]?\d*+|[.,]\d+)(?:[eE][+-]?\d+)?", re.ASCII)
GROUPED = r"^[+-]?[1-9]\d{0,2},\d{3}$"
DECIMAL = pl.Decimal(38, 9)

# A plausible date in the next larger unit is read as less than this many seconds.
_TOO_SMALL = 5e6
_YEAR = 366 * 86_400
_MAX_NANOSECONDS = 9.2e18
_WRITTEN = (pl.Int64(), pl.Float64(), DECIMAL)
_PLAIN = re.compile(r"(\d{1,19})(?:\.(\d{1,24}))?", re.ASCII)


class Numbers:
    """Reads one column's numbers, and remembers what the earlier ones have settled."""

    def __init__(self, reading: Reading) -> None:
        self._reading = reading
        self._unit = reading.time_unit
        self._started = False
        self._mark: str | None = None  # The decimal mark.
        self._width = 0  # Which of `_WRITTEN` the numbers have needed so far.
        # The last epoch, in seconds.
        self._last: float | None = None

    def settled(self) -> list[Any]:
        return [self._unit, self._started, self._mark, self._width, self._last]

    def settle(self, settled: list[Any]) -> None:
        self._unit, self._started, self._mark, self._width = settled[:4]
        self._last = settled[4] if settled[4:] else None

    def read(
        self, values: pl.Series, semicolons: bool, epochs: bool
    ) -> tuple[Ints | Floats, list[pl.Series]]:
        """The times, and the numbers as written, in pieces that each have one dtype.

        Args:
            epochs: whether the numbers may be epochs, if no unit is given.
        """
        fractional = values.dtype.is_float() or (self._width > 0 and values.dtype == pl.String)
        whole = values if fractional else values.cast(pl.Int64, strict=False)
        all_whole = not fractional and not whole.has_nulls()
        numbers = whole if all_whole else self._with_points(values, semicolons)
        floats = numbers.cast(pl.Float64, strict=False)
        rough = floats.to_numpy(writable=True)
        problem = "is not a finite number; correct it, or leave such rows out with `where`"
        refuse(~np.isfinite(rough), values, problem)
        self._start(rough[0], epochs)
        times = rough if self._unit is None else self._in_units(numbers, rough, values, self._unit)
        widths = np.full(len(values), self._width, np.int8)
        if not all_whole:
            np.maximum(widths, fractional or whole.is_null().to_numpy(), out=widths)
            if self._width < 2 and times.dtype == np.int64 and values.dtype == pl.String:
                widths[_rounded(numbers, floats, times)] = 2
        return times, self._written(widths, numbers, whole, floats)

    def read_usual(self, values: Sequence[object]) -> tuple[Ints | Floats, pl.Series] | None:
        """`read` for a few values that settle nothing new. None if any of them may."""
        times, written = [], []
        for value in values:
            if (found := self._usual(value)) is None:
                return None
            times.append(found[0])
            written.append(found[1])
        if self._unit is not None:
            self._last = float(written[-1]) * (UNITS[self._unit] / 1e9)
        stamps = np.array(times, float if self._unit is None else np.int64)
        return stamps, pl.Series("time", written, _WRITTEN[self._width])

    def _usual(self, value: object) -> tuple[float, Any] | None:
        if not self._started or self._mark != ("." if self._width else None):
            return None
        if isinstance(value, float) and self._width == 1 and self._unit is None:
            return (value, value) if math.isfinite(value) else None
        if not isinstance(value, float | str) or not (
            match := _PLAIN.fullmatch(text := str(value))
        ):
            return None
        whole, fraction = match.groups("")
        number = float(text)
        if self._width == 0 and (fraction or number > _MAX_NANOSECONDS):
            return None
        written = number if self._width else int(whole)
        if self._unit is None:
            return number, written
        unit = UNITS[self._unit]
        stamp, rest = divmod(int(whole + fraction) * unit, 10 ** len(fraction))
        if rest or not PLAUSIBLE[0] + 1 <= stamp // 10**9 < PLAUSIBLE[1] - 1:
            return None
        if self._width == 2:
            fits = isinstance(value, str) and len(fraction) <= 9
            return (stamp, Decimal(f"{whole}.{fraction:0<9}")) if fits else None
        exact = self._width == 0 or text == repr(number) or Decimal(text) == Decimal(repr(number))
        return (stamp, written) if exact else None

    def _written(
        self, widths: np.ndarray, numbers: pl.Series, whole: pl.Series, floats: pl.Series
    ) -> list[pl.Series]:
        """Integers up to the first fraction, then floats up to the first that would lose digits.

        A live input changes type at that very row, so that its batch boundaries do not matter.
        """
        self._width = int(widths.max())
        if self._reading.finite:
            sizes = [len(widths) * (width == self._width) for width in range(3)]
        else:
            sizes = np.bincount(np.maximum.accumulate(widths), minlength=3).tolist()
        return [
            (whole, floats, numbers)[width].slice(sum(sizes[:width]), size).cast(_WRITTEN[width])
            for width, size in enumerate(sizes)
            if size
        ]

    def _with_points(self, values: pl.Series, semicolons: bool) -> pl.Series:
        """The numbers with decimal points. A column keeps to one decimal mark."""
        if values.dtype != pl.String:
            self._mark = self._mark or "."
            return values
        commas = values.str.contains(",", literal=True).to_numpy()
        if self._mark == "." and not commas.any():
            return values
        points = values.str.contains(".", literal=True).to_numpy()
        if self._mark is None and (marked := commas | points).any():
            telling = marked
            if commas.any() and not semicolons:
                telling = marked & ~values.str.contains(GROUPED).to_numpy()
            row, start = int(telling.argmax()), int(marked.argmax())
            if not telling.any() or not (self._reading.finite or row == start):
                raise Undecided(
                    start,
                    f"the comma in {quote(values[start])} may mark decimals or thousands; "
                    "write the times with a decimal point and no grouping",
                )
            self._mark = "." if points[row] else ","
        problem = "mixes points and commas in the times; write one decimal mark and no grouping"
        refuse(points if self._mark == "," else commas, values, problem)
        return values.str.replace(",", ".", literal=True) if commas.any() else values

    def _start(self, first: float, epochs: bool) -> None:
        """Take the unit from the first number."""
        if not self._started and self._unit is None:
            self._unit = epoch_unit(first) if epochs else None
            self._reading.note(
                "times are numbers in their own unit (see `time_unit`)"
                if self._unit is None
                else f"times are epoch {EPOCH_UNITS[self._unit]} (see `time_unit`)"
            )
        self._started = True

    def _in_units(self, numbers: pl.Series, rough: Floats, values: pl.Series, unit: str) -> Ints:
        """The nanoseconds. An epoch may be in another unit, if it is then near the one above it."""
        given, scale = self._reading.time_unit is not None, UNITS[unit] / 1e9
        if rough.min() >= PLAUSIBLE[0] / scale and rough.max() < PLAUSIBLE[1] / scale:
            self._last = float(rough[-1] * scale)
            return _nanoseconds(numbers, rough, UNITS[unit])
        units = np.zeros(len(rough), np.int64)
        for name in EPOCH_UNITS:
            dated = rough.clip(0, 1e30) * (UNITS[name] / 1e9)
            units[(dated >= PLAUSIBLE[0]) & (dated < PLAUSIBLE[1])] = UNITS[name]
        dated = rough * (units / 1e9)
        # Each row's last epoch above it; a row that is none leaves that as it was.
        above = pl.Series(np.r_[self._last or 0.0, dated]).replace(0.0, None).forward_fill()
        in_unit, other = units == UNITS[unit], (units > 0) & (units != UNITS[unit])
        near = other & (np.abs(dated - above.to_numpy()[:-1]) < _YEAR)
        if given and (self._last is not None or in_unit.any()):
            refuse(near, values, f"is an epoch, but not in {unit}; leave out `time_unit`")
        units = np.where(near & (not given), units, UNITS[unit])
        sizes = np.abs(rough.clip(-1e30, 1e30)) * units
        if given:
            refuse(
                sizes > _MAX_NANOSECONDS, values, f"{unit} is more than 291 years; check the unit"
            )
        else:
            self._check_epochs(sizes / 1e9, values, unit)
        if not given or in_unit.any():
            self._last = float(rough[-1] * units[-1] / 1e9)
        stamps = np.zeros(len(rough), np.int64)
        for size in np.unique(units).tolist():
            stamps[units == size] = _nanoseconds(
                numbers.filter(units == size), rough[units == size], size
            )
        return stamps

    def _check_epochs(self, seconds: Floats, values: pl.Series, unit: str) -> None:
        small = seconds < _TOO_SMALL
        problem = f"is not epoch {EPOCH_UNITS[unit]} like the times above; correct it"
        above = np.r_[self._last or seconds[0], seconds][small.argmax()]
        if small.any() and above < PLAUSIBLE[0]:
            refuse(small, values, f'{problem}, or pass `time_unit="{unit}"` if it is near 1970')
        refuse(small | (seconds > _MAX_NANOSECONDS / 1e9), values, problem)


def _nanoseconds(numbers: pl.Series, rough: Floats, unit: int) -> Ints:
    """The numbers times the unit, from their decimal digits and not through a float."""
    if numbers.dtype == pl.Int64:
        return np.asarray(numbers.to_numpy() * unit)
    text = numbers.cast(pl.String).clone()
    if (tiny := np.abs(rough) < 1e-30).any():
        # No decimal can be made of 1e-99999.
        text = text.scatter(np.flatnonzero(tiny), "0")
    if unit <= UNITS["s"]:
        scaled = text.cast(pl.Decimal(38, len(str(unit)) - 1)).to_physical()
    else:
        fine = pl.lit(text.cast(pl.Decimal(38, 18)).to_physical())
        scaled = pl.select(fine * (unit // 10**9) // 10**9).to_series()
    return scaled.cast(pl.Int64).to_numpy(writable=True)


def _rounded(text: pl.Series, floats: pl.Series, stamps: np.ndarray) -> Ints:
    """The rows whose float would be printed as another number than the text."""
    rows = np.flatnonzero((np.abs(stamps) >= 10**15) & (stamps // 1000 * 1000 != stamps))
    printed = floats.gather(rows).cast(pl.String).cast(DECIMAL)
    return np.asarray(rows[(printed != text.gather(rows).cast(DECIMAL)).to_numpy()])
