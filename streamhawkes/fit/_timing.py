"""A fit's time: its unit and opening hours, and what the model remembers of them."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

from streamhawkes._base import InputError, Seconds, length_of_time, whole_number
from streamhawkes.events import UNDATED, Window, finer_epochs, in_open_time, schedule_of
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
        self._clock = with_closed_days(clock, windows) if windows else clock

    def windows(self, windows: list[Window]) -> list[Window]:
        """Those windows in open time."""
        return in_open_time(windows, self._clock, self._varies)

    def options(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """The options, with their lengths of time as numbers."""
        options = {name: value for name, value in given.items() if value is not None}
        if isinstance(bins := options.get("bins"), Real):
            whole_number("bins", bins, 1, _MOST_BINS)
        schedule = schedule_of(self._clock) if self._clock.closes else None
        if schedule and self._periodic:
            options.setdefault("period", "day")
        for name in options.keys() & _LENGTHS:
            if isinstance(value := options[name], str) and value in _DAYS:
                options[name] = _DAYS[value] * schedule.day if schedule else value
            elif isinstance(length := length_of_time(name, value), Seconds):
                if not (self._dated or schedule):
                    raise InputError(
                        f"`{name}` has a unit, and the times are plain numbers; "
                        "say their unit with `time_unit`, or give a plain number"
                    )
                options[name] = float(length)
        if schedule and options.get("period") in (86_400, 7 * 86_400):
            options["period"] *= schedule.day / 86_400
        return options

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


def rows_per_event(windows: list[Window], usual: float | None = None) -> float | None:
    """None if no rows were merged."""
    weight = 0 if usual is None else 20
    merged = sum(window.merged for window in windows) + weight * ((usual or 1) - 1)
    return 1 + merged / (sum(len(window.times) for window in windows) + weight) if merged else None
