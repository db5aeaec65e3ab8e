"""A run's time: the events' own numbers, and the open time that its models count."""

import logging
import time
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamhawkes._base import Floats, Ints
from streamhawkes.events import NANOSECONDS, Schedule, as_stamps

_log = logging.getLogger(__name__)

_NO_ROWS = np.zeros(0, np.int64)


class Timeline:
    """Turns the times of a batch, which are nanoseconds or plain numbers, into the models' time."""

    def __init__(self, schedule: Schedule | None) -> None:
        self._schedule, self._calendar = schedule, schedule.calendar if schedule else None
        self._warned: set[str] = set()

    @property
    def calendar_end(self) -> float | None:
        """When the exchange's calendar ends, if there is one, in seconds since 1970."""
        return None if self._calendar is None else self._calendar.end / NANOSECONDS

    def opened(self, times: NDArray[Any]) -> tuple[NDArray[Any], float]:
        """Open time with all its digits, and how many of its numbers make one unit."""
        if self._schedule is not None:
            return self._schedule.elapsed(_stamps(times)), float(NANOSECONDS)
        return times, float(NANOSECONDS) if times.dtype.kind == "i" else 1.0

    def elapsed(self, times: NDArray[Any]) -> Floats:
        """Open time, rounded. It may be the same array."""
        opened, units = self.opened(times)
        return opened if units == 1 else opened / units

    def instants(self, open_times: Floats, *, dated: bool) -> NDArray[Any]:
        """The inverse of `elapsed`, in nanoseconds if the feed's times are dates."""
        if not dated and self._schedule is None:
            return open_times
        # Seconds since 1970, as a float, are good to a microsecond.
        stamps = np.rint(open_times * 1e6).astype(np.int64) * 1000
        stamps = self._schedule.instants(stamps) if self._schedule else stamps
        return stamps if dated else stamps / NANOSECONDS

    def axis(self, times: NDArray[Any]) -> Floats:
        """The time that a varying rate follows."""
        if self._schedule is None:
            return self.elapsed(times)
        return self._schedule.axis(_stamps(times)) / NANOSECONDS

    def now(self, times: NDArray[Any]) -> float:
        """This machine's clock in open time, if these times are dates; else nan."""
        if times.dtype.kind != "i":
            return np.nan
        if self._schedule is None:
            return time.time()
        return float(self.elapsed(np.array([time.time_ns()]))[0])

    def closed(self, times: NDArray[Any]) -> Ints:
        """The rows of the times that are out of hours. It warns once near a calendar's ends."""
        for warning in self._calendar.warnings(_stamps(times)) if self._calendar else ():
            if warning not in self._warned:
                self._warned.add(warning)
                _log.warning("%s", warning)
        if self._schedule is None or not self._schedule.pauses:
            return _NO_ROWS
        return np.flatnonzero(~self._schedule.is_open(_stamps(times)))

    def next_open(self, closed: NDArray[Any]) -> Any:
        """The first opening after the last of these times, in their numbers, if there is one."""
        assert self._schedule is not None
        stamp = self._schedule.next_open(int(_stamps(closed)[-1]))
        return stamp if stamp is None or closed.dtype.kind == "i" else stamp / NANOSECONDS


def _stamps(times: NDArray[Any]) -> Ints:
    return times if times.dtype.kind == "i" else as_stamps(times)
