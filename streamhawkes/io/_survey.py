"""What a whole input's events look like in their own order: their span, and what is suspect."""

from dataclasses import replace
from typing import Any

import numpy as np

from streamhawkes._base import counted
from streamhawkes.events import UNITS
from streamhawkes.io._batch import EventBatch
from streamhawkes.io._reading import Reading
from streamhawkes.io._words import span_of


class Survey:
    """Counts the steps forward and back in an input's times, to warn of a likely misreading.

    Attributes:
        fall: the place of the first event that is earlier than the one before it.
    """

    def __init__(self, reading: Reading) -> None:
        self._reading = reading
        self.count = self._falls = self._rises = self._restarts = 0
        self.fall: str | None = None
        self._keyed = self._autumn = self._whole_days = False
        self._last: Any = None
        self._back = self._ahead = 0  # The longest steps, among dates without a year.
        self._ranges: dict[str, Any] = {}

    def add(self, batch: EventBatch) -> None:
        if not len(times := batch.times):
            return
        if self._last is not None and self._last.dtype != times.dtype:
            # Dates turn from nanoseconds into seconds at one that is very old.
            self._last = self._last / 1e9
            self._ranges = {name: np.divide(ends, 1e9) for name, ends in self._ranges.items()}
        low, high = (times.item(),) * 2 if len(times) == 1 else (times.min(), times.max())
        first, last = self._ranges.get(batch.label, (low, high))
        self._ranges[batch.label] = min(first, low), max(last, high)
        if self._reading.finite:  # A live feed gets only its count and its span.
            self._count_steps(batch, earliest=min(first, low))
        self.count += len(times)
        self._last, self._keyed = times[-1:], batch.keys is not None

    def _count_steps(self, batch: EventBatch, earliest: float) -> None:
        times = batch.times
        every = times if self._last is None else np.r_[self._last, times]
        rises = int(np.count_nonzero(every[1:] > every[:-1]))
        falls = np.flatnonzero(every[1:] < every[:-1] if rises < len(every) - 1 else ())
        self._rises += rises
        if self._reading.yearless:
            self._back = max(self._back, -np.diff(every).min(initial=0))
            self._ahead = max(self._ahead, np.diff(every).max(initial=0))
        if len(falls):
            self._falls += len(falls)
            self.fall = self.fall or batch.where(falls[0] + len(times) - len(every) + 1)
            self._restarts += int(np.sum(every[falls + 1] < earliest / 2 + every[falls] / 2))
            self._autumn |= times.dtype.kind == "i" and _is_autumn(every[falls], every[falls + 1])
        if times.dtype.kind == "i" and (self._whole_days or not self.count):
            self._whole_days = not (times[:: max(len(times) // 64, 1)] % UNITS["d"]).any()

    def tell(self) -> None:
        """Say the count and the span, and warn of what may be a misreading."""
        if not self.count:
            return
        reading, ranges = self._reading, np.array(sorted(map(tuple, self._ranges.values())))
        span = span_of(ranges.min(), ranges.max(), reading.historic)
        what = "row" if reading.covariate and reading.where else "event"
        reading.note(f"{counted(self.count, what)} {span}")
        if not reading.finite:
            return
        steps = self._rises + self._falls
        dateless = ranges.max() < 366 * UNITS["d"] and not reading.historic and ranges.min() >= 0
        dateless = dateless or (ranges.dtype.kind == "f" and not reading.historic)
        if self._whole_days and 2 * steps < self.count - 8:
            reading.warn("most events tie, as they have a day but no time of day (see `time`)")
        elif not steps and self.count > 8:
            reading.warn(
                "all the events have one time, so it may be in another column (see `time`)"
            )
        if self._autumn and reading.time_zone is None and 20 * self._falls < steps:
            reading.warn(
                "the times go back as clocks do in autumn; if they are local, pass `time_zone`"
            )
        if (days := (self._back if self._rises >= self._falls else self._ahead) // UNITS["d"]) > 7:
            reading.warn(
                f"the dates have no year, and one is {days} days out of order; if a new year began "
                "there, it is misread, so write the years or read the two parts apart"
            )
        if not dateless or self._keyed or reading.counted == "event":
            return
        if (ranges[1:, 0] < ranges[:-1, 1]).any():
            reading.warn(
                "the files' times have no date and overlap, so they are read as of one day"
            )
        elif 5 * min(self._falls, self._rises) > steps > 8:
            if ranges.dtype.kind == "i" and reading.time_unit is reading.time_format is None:
                reading.warn("the times of day are in no order, and are read as of one day")
            elif ranges.dtype.kind == "f" and ranges.min() >= 0 and reading.time_format is None:
                reading.warn(
                    'the times are in no order; if they are gaps, pass `time_format="gaps"`'
                )
        elif 2 * self._restarts > self._falls and self._falls < self._rises:
            reading.warn("the times start again, as in several sequences; `key` keeps those apart")


def on_one_scale(batch: EventBatch, reading: Reading) -> EventBatch:
    """A batch that was read before a date too old for nanoseconds, with seconds like the rest."""
    early = reading.historic and batch.times.dtype.kind == "i"
    return replace(batch, times=batch.times / 1e9) if early else batch


def _is_autumn(before: np.ndarray, after: np.ndarray) -> bool:
    """Whether a step back is one of under an hour, early on a Sunday on which clocks go back."""
    days = after // UNITS["d"]
    months = days.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64) % 12 + 1
    is_sunday, step = (days + 4) % 7 == 0, before - after
    early = is_sunday & (before % UNITS["d"] < 4 * UNITS["h"]) & np.isin(months, (4, 10, 11))
    return bool((early & (step < UNITS["h"]) & (step > 5 * UNITS["min"])).any())
