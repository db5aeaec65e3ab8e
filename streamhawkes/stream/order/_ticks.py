"""The moments on a regular clock at which records are due, and how their times are written."""

import math
from fractions import Fraction
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from streamhawkes._base import Arrays, InputError, Ints
from streamhawkes.io import UNITS, EventBatch
from streamhawkes.stream.order._rules import in_nanoseconds, in_units
from streamhawkes.stream.store import from_held_events, from_plain, held_events, plain

_WRITTEN_AHEAD = 256
"""Ticks whose times are written at once, as polars takes about as long for these as for one."""


class Ticks:
    """The multiples of `every`, from the first event on. Times are in the events' own numbers.

    Attributes:
        latest: the latest event so far, which also shows how times are written.
    """

    def __init__(self, every: float) -> None:
        self.every, self._exact = every, Fraction(repr(float(every)))
        self._nanoseconds, self._next = in_nanoseconds(every), 0
        self._latest: tuple[EventBatch, int] | None = None  # A batch, and the row in it
        self._written: tuple[object, NDArray[Any], pl.Series] | None = None

    @property
    def latest(self) -> EventBatch | None:
        if self._latest is not None and len(self._latest[0]) > 1:
            batch, row = self._latest
            self._latest = batch.take(slice(row, row + 1)), 0
        return self._latest and self._latest[0]

    @latest.setter
    def latest(self, event: EventBatch | None) -> None:
        self._latest = None if event is None else (event, 0)

    def before_next(self, batch: EventBatch, first: int, stop: int) -> int:
        """How many of these rows come before the next tick, or at it. They are noted."""
        times = batch.times[first:stop]
        if self._latest is None:
            self._latest = batch, first
            self._next = self._count_before(times.item(0))
        count = count_up_to(times, self._time(self._next))
        if count and times[row := int(times[:count].argmax())] > self._newest:
            self._latest = batch, first + row
        return count

    def take(self, limit: Any, most: int, *, inclusive: bool) -> NDArray[Any]:
        """The times of the next ticks, at most so many, that are before `limit`, or at it too."""
        stop = self._count_before(limit)
        stop += inclusive and self._time(stop) == limit
        first, self._next = self._next, max(self._next, min(stop, self._next + most))
        return self._times(first, self._next)

    def skip(self, limit: Any) -> None:
        """Leave out the ticks before this time."""
        self._next = max(self._next, self._count_before(limit))

    def until(self, limit: Any) -> int:
        """How many ticks are before this time."""
        return self._count_before(limit) - self._next

    def keys_at(self, times: NDArray[Any]) -> tuple[Ints, pl.Series] | None:
        """If ticks are for some keys only: for each record, its index in `times` and its key."""
        return None

    def written(self, times: NDArray[Any], which: Ints) -> pl.Series:
        """Each record's time among the ticks just taken, as the latest event's is written."""
        assert self._latest is not None
        newest = self._newest
        form = self._latest[0].written.dtype, newest == 0, 0 <= newest < UNITS["d"]
        known = self._written
        if not (
            known and known[0] == form and known[1][0] <= times[0] and times[-1] <= known[1][-1]
        ):
            assert self.latest is not None
            room = abs(self._time(self._next + _WRITTEN_AHEAD)) < 2**63
            ahead = self._times(
                self._count_before(times.item(0)), self._next + _WRITTEN_AHEAD * room
            )
            self._written = known = form, ahead, written_like(self.latest, ahead, step=self.every)
        _, ahead, written = known
        places = ahead.searchsorted(times)
        if len(times) == 1:
            return written.new_from_index(places.item(), len(which))
        return written.gather(places[which])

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
            self._next += self._time(self._next) == last

    @property
    def last(self) -> NDArray[Any]:
        """The time of the tick before the next."""
        return self._times(self._next - 1, self._next)

    @property
    def _newest(self) -> Any:
        assert self._latest is not None
        return self._latest[0].times.item(self._latest[1])

    def _times(self, first: int, stop: int) -> NDArray[Any]:
        return np.asarray(self._time(np.arange(first, stop)))

    def _time(self, number: Any) -> Any:
        """That of the tick with this number, or of each in an array."""
        assert self._latest is not None
        if self._latest[0].times.dtype.kind == "i":
            return number * self._nanoseconds
        # As a ratio, three ticks of 0.1 are 0.3 and not a little more.
        return number * float(self._exact.numerator) / float(self._exact.denominator)

    def _count_before(self, time: Any) -> int:
        """The number of the first tick that is not before this time."""
        assert self._latest is not None
        step = self._nanoseconds if self._latest[0].times.dtype.kind == "i" else self.every
        if step == 0 or abs(time / step) > 2**52:
            raise InputError(f"`every={self.every:g}` is too fine for these times; raise it")
        number = int(time // step) - 1
        while self._time(number) < time:
            number += 1
        return number


def count_up_to(times: NDArray[Any], limit: Any) -> int:
    """How many times come before the first that is past a limit. It looks no further."""
    first, size = 0, 256
    while first < len(times):
        later = times[first : first + size] > limit
        if later[row := int(later.argmax())]:
            return first + row
        first, size = first + size, 2 * size
    return len(times)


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
