"""Putting events on a model's clock, which counts only the time when the market or feed is open."""

import logging
from collections.abc import Sequence
from typing import Any

from streamhawkes._base import InputError, Ties
from streamhawkes.events import (
    Bound,
    Observed,
    Window,
    closed_days,
    count_closed,
    in_open_time,
    parse_hours,
    schedule_of,
    to_windows,
)
from streamhawkes.model import Clock, Model, require_model, traits_of

_log = logging.getLogger(__name__)


def windows_for(
    model: Model,
    times: Observed,
    start: Bound,
    end: Bound,
    ties: Ties,
    *,
    types: Any = None,
    marks: Any = None,
) -> list[Window]:
    """`to_windows`, on the model's clock."""
    windows = to_windows(times, start, end, ties, types=types, marks=marks)
    return on_its_clock(require_model(model), windows)


def on_its_clock(model: Model, windows: list[Window]) -> list[Window]:
    """The windows in the model's open time."""
    opened = in_open_time(windows, model.clock, traits_of(model.immigration).varies)
    count_closed(windows, opened, model.clock.calendar if model.clock else None)
    return opened


def with_hours(
    model: Model, hours: str | None, time_zone: str | None, calendar: str | None
) -> Model:
    """The model under other opening hours, if any are given."""
    if hours is None and calendar is None:
        return model
    clock = model.clock or Clock()
    given = clock_of(clock.unit, hours, time_zone or clock.time_zone, calendar)
    if (given.time_zone, given.calendar) == (clock.time_zone, clock.calendar):
        if hours is None:
            return model
        (days, parts), (its_days, its_parts) = parse_hours(hours), parse_hours(clock.hours or hours)
        if clock.hours and days in (None, its_days) and parts.tolist() == its_parts.tolist():
            return model
    if traits_of(model.immigration).varies:
        raise InputError(
            "this model's rate varies on the clock that it was fitted with; fit it again with "
            "these `hours`, or leave them out"
        )
    return model.model_copy(update={"clock": given})


def clock_of(unit: Any, hours: str | None, time_zone: str | None, calendar: str | None) -> Clock:
    """A checked clock."""
    if hours is not None and calendar is not None:
        raise InputError("a calendar has its own hours; give `hours` or `calendar`")
    clock = Clock.model_construct(unit=unit, hours=hours, time_zone=time_zone, calendar=calendar)
    schedule_of(clock)
    return clock


def with_closed_days(clock: Clock, windows: Sequence[Window]) -> Clock:
    """The clock, with the weekdays and the holidays that the events show."""
    hours, holidays = closed_days(clock, list(windows))
    return clock.model_copy(update={"hours": hours, "holidays": holidays})


def check_unit(clock: Clock | None, dated: bool) -> None:
    """Warn of events whose unit may not be the model's."""
    if clock and clock.unit and not dated:
        _log.warning(
            "the model is in seconds, and these times are plain numbers, which are taken as "
            "seconds; `time_unit` says what they are"
        )
