"""A fit's time: its unit and opening hours, and what the model remembers of them."""

import math
from collections.abc import Mapping, Sequence
from datetime import date
from numbers import Real
from typing import Any

import numpy as np

from streamhawkes._base import InputError, Seconds, finite_number, length_of_time, whole_number
from streamhawkes.events import UNDATED, Window, finer_epochs, in_open_time, on_axis, schedule_of
from streamhawkes.filters import clock_of, with_closed_days
from streamhawkes.model import Clock, Model

_LENGTHS = ("period", "phase", "bandwidth", "support", "burst_support", "tick")
_MOST_BINS = 10_080  # The minutes of a week.
_DAYS = {"day": 1, "week": 7}


class Timing:
    """From the arguments of `fit`, and all the events."""

    def __init__(
        self,
        windows: list[Window],
        rate: str,
        hours: str | None,
        time_zone: str | None,
        calendar: str | None,
        holidays: tuple[date, ...],
    ) -> None:
        self._varies, self._dated = rate != "constant", any(window.in_seconds for window in windows)
        self._periodic = rate == "periodic"
        local = hours is not None or calendar is not None or (self._periodic and self._dated)
        clock = clock_of(
            "s" if self._dated else None if local else finer_epochs(windows),
            hours,
            time_zone if local else None,
            calendar,
        )
        clock = clock.model_copy(update={"holidays": holidays})
        self._windows, self._piecewise = windows, rate == "piecewise"
        self._clock = with_closed_days(clock, windows) if windows else clock

    def windows(self, windows: list[Window]) -> list[Window]:
        """Those windows in open time."""
        return in_open_time(windows, self._clock, self._varies)

    @property
    def day(self) -> float | None:
        """The open time in a day, if the clock ever stands still."""
        schedule = schedule_of(self._clock) if self._clock.closes else None
        return schedule.day if schedule else None

    def options(self, given: Mapping[str, Any], opened: list[Window]) -> dict[str, Any]:
        """The options, with lengths of time as numbers, and a rate's edges on the model's axis."""
        options = {name: value for name, value in given.items() if value is not None}
        if isinstance(bins := options.get("bins"), Real):
            whole_number("bins", bins, 1, _MOST_BINS)
        elif self._piecewise and np.ndim(options.get("bins", 0)) == 1 and opened:
            options["bins"] = self._edges(list(options["bins"]), opened[0])
        schedule = schedule_of(self._clock) if self._clock.closes else None
        if schedule and self._periodic:
            options.setdefault("period", "day")
        for name in options.keys() & _LENGTHS:
            if isinstance(value := options[name], str) and value in _DAYS:
                options[name] = _DAYS[value] * schedule.day if schedule else value
            else:
                options[name] = self.length(name, value)
        if schedule and options.get("period") in (86_400, 7 * 86_400):
            options["period"] *= schedule.day / 86_400
        return options

    def length(self, name: str, value: Any) -> Any:
        """A length of time with a unit, in seconds; anything else as it is."""
        if not isinstance(length := length_of_time(name, value), Seconds):
            return value
        if not (self._dated or self._clock.closes):
            raise InputError(
                f"`{name}` has a unit, and the times are plain numbers; "
                "say their unit with `time_unit`, or give a plain number"
            )
        return float(length)

    def _edges(self, given: list[Any], first: Window) -> list[float]:
        """Dates, and numbers like the events' own, are times; other numbers count from the first.

        A reader with a `time_unit` makes dates of plain numbers, so a number could be either. It
        is a time if the edges then match the observed span clearly better.
        """
        raw, (start, end) = self._windows[0], span_of(self._windows)
        origin = raw.origin_ns / 1e9

        def overlap(low: float, high: float) -> float:
            shared = min(high, end) - max(low, start)
            return max(shared, 0) / (max(high, end) - min(low, start) or 1.0)

        if len(given) < 2:
            return given
        if all(isinstance(edge, Real) for edge in given):
            times = [finite_number("an edge", edge) for edge in given]
            as_times = overlap(times[0], times[-1]) - overlap(times[0] + origin, times[-1] + origin)
            if origin and as_times < 0.05:
                return [time + first.origin_ns / 1e9 for time in times]
        else:
            times = [origin + on_axis("an edge", edge, raw.origin_ns, raw.times) for edge in given]
        instants = self.windows([Window(np.empty(0), time, time) for time in times])
        return [instant.origin_ns / 1e9 + instant.start for instant in instants]

    def stamped(self, model: Model, windows: list[Window], usual: float | None = None) -> Model:
        """The model with its clock, and with the rows that one of these events stands for.

        `usual` is the figure of all keys, towards which that of a few events is drawn.
        """
        # The days of times without dates mean nothing in another file.
        days = tuple(
            day for day in self._clock.holidays if not 0 <= day.toordinal() - 719_163 < UNDATED
        )
        clock = self._clock.model_copy(update={"holidays": days})
        rows = rows_per_event(windows, usual)
        stamps = {"clock": None if clock == Clock() else clock, "rows_per_event": rows}
        return model.model_copy(update=stamps)


def span_of(windows: list[Window]) -> tuple[float, float]:
    """The first start and the last end of the windows, on the model's axis."""
    start = min(window.start + window.origin_ns / 1e9 for window in windows)
    return start, max(window.end + window.origin_ns / 1e9 for window in windows)


def observes_every_step(windows: list[Window], edges: Sequence[float]) -> bool:
    """Whether each step between these edges has some of the windows' span."""
    start, end = span_of(windows) if windows else (-math.inf, math.inf)
    return len(edges) < 2 or (start < edges[1] and edges[-2] < end)


def rows_per_event(windows: list[Window], usual: float | None = None) -> float | None:
    """None if no rows were merged."""
    weight = 0 if usual is None else 20
    merged = sum(window.merged for window in windows) + weight * ((usual or 1) - 1)
    return 1 + merged / (sum(len(window.times) for window in windows) + weight) if merged else None
