"""The moments on a regular clock at which records are due, and how their times are written."""

import math
from fractions import Fraction
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from streamhawkes._base import Arrays, InputError
from streamhawkes.io import UNITS, EventBatch
from streamhawkes.stream.order._rules import in_units
from streamhawkes.stream.store import from_held_events, from_plain, held_events, plain


class Ticks:
    """The multiples of `every`, from the first event on. Times are in the events' own numbers.

    Attributes:
        latest: the latest event so far, which also shows how times are written.
    """

    def __init__(self, every: float) -> None:
        self.every, self._exact = every, Fraction(repr(float(every)))
        self._next = 0
        self.latest: EventBatch | None = None

    def before_next(self, batch: EventBatch) -> int:
        """How many of these events come before the next tick, or at it. They are noted as seen."""
        if self.latest is None:
            self.latest = batch.take(np.arange(1))
            self._next = self._count_before(batch.times[0].item())
        count, size, tick = 0, 64, self._times(self._next, self._next + 1)[0]
        while count < len(batch) and not (later := batch.times[count : count + size] > tick).any():
            count, size = count + len(later), 2 * size
        count += int(later.argmax()) if count < len(batch) else 0
        if count and batch.times[row := int(batch.times[:count].argmax())] > self.latest.times[0]:
            self.latest = batch.take(slice(row, row + 1))
        return count

    def take(self, limit: Any, most: int, *, inclusive: bool) -> NDArray[Any]:
        """The times of the next ticks, at most so many, that are before `limit`, or at it too."""
        stop = self._count_before(limit)
        stop += inclusive and bool(self._times(stop, stop + 1)[0] == limit)
        first, self._next = self._next, max(self._next, min(stop, self._next + most))
        return self._times(first, self._next)

    def skip(self, limit: Any) -> None:
        """Leave out the ticks before this time."""
        self._next = max(self._next, self._count_before(limit))

    def until(self, limit: Any) -> int:
        """How many ticks are before this time."""
        return self._count_before(limit) - self._next

    def written(self, times: NDArray[Any]) -> pl.Series:
        assert self.latest is not None
        return written_like(self.latest, times, step=self.every)

    def snapshot(self) -> Arrays:
        return {**held_events(self.latest), "next": plain(self._next)}

    def restore(self, arrays: Arrays) -> None:
        self.latest, self._next = from_held_events(arrays), from_plain(arrays["next"])

    def follow(self, earlier: "Ticks") -> None:
        """Go on from the ticks of another clock, with none at or before its last."""
        self.latest = latest = earlier.latest
        if latest is not None:
            last = earlier.last.item()
            self._next = self._count_before(max(last, latest.times[0].item()))
            self._next += bool(self._times(self._next, self._next + 1)[0] == last)

    @property
    def last(self) -> NDArray[Any]:
        """The time of the tick before the next."""
        return self._times(self._next - 1, self._next)

    def _times(self, first: int, stop: int) -> NDArray[Any]:
        assert self.latest is not None
        counts = np.arange(first, stop)
        if self.latest.times.dtype.kind == "i":
            return counts * in_units(self.every, self.latest)
        # As a ratio, three ticks of 0.1 are 0.3 and not a little more.
        return counts * float(self._exact.numerator) / float(self._exact.denominator)

    def _count_before(self, time: Any) -> int:
        """The number of the first tick that is not before this time."""
        assert self.latest is not None
        step = in_units(self.every, self.latest)
        if step == 0 or abs(time / step) > 2**52:
            raise InputError(f"`every={self.every:g}` is too fine for these times; raise it")
        near = int(time // step) - 1
        return near + int(np.count_nonzero(self._times(near, near + 4) < time))


def written_like(event: EventBatch, times: NDArray[Any], *, step: float | None) -> pl.Series:
    """The times in the form of an event's; dates that were text are ISO 8601 in UTC.

    Whole numbers stay whole if the times are multiples of a whole `step`. With no step, they are
    rounded up.
    """
    stamp, sample, series = event.times[0], event.written, pl.Series(times)
    if times.dtype.kind == "f":
        return series
    if sample.dtype.is_numeric():
        number = float(sample[0])
        ratio = stamp / number if stamp and number else UNITS["s"]
        unit = min(UNITS.values(), key=lambda size: abs(math.log(size / ratio)))
        if step is None and sample.dtype.is_integer():
            return -(-series // unit)
        if step is not None and in_units(step, event) % unit == 0:
            return series // unit
        return pl.Series(times // unit + times % unit / unit)
    if sample.dtype in (pl.Duration, pl.Time):
        return series.cast(pl.Duration("ns"))
    dates = series.cast(pl.Datetime("ns"))
    if sample.dtype == pl.String:
        dateless = 0 <= stamp < UNITS["d"]
        return dates.dt.to_string("%H:%M:%S%.f" if dateless else "%Y-%m-%dT%H:%M:%S%.fZ")
    zone = getattr(sample.dtype, "time_zone", None)
    return dates.dt.convert_time_zone(zone) if zone else dates
