"""Windows in open time, and the days that their events show to be closed."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from datetime import date
from itertools import pairwise

import numpy as np

from streamhawkes._base import InputError, Ints, counted
from streamhawkes.events._calendar import calendar_of, weekday_of
from streamhawkes.events._events import NANOSECONDS
from streamhawkes.events._hours import (
    UNDATED,
    Hours,
    PlainHours,
    Schedule,
    as_stamps,
    parse_hours,
    schedule_of,
    with_weekdays,
)
from streamhawkes.events._ties import repeats
from streamhawkes.events._units import UNITS, doubt_unit, epoch_unit, in_unit
from streamhawkes.events._windows import Window

_log = logging.getLogger(__name__)

# A day without events counts as closed if the other days have so many.
_BUSY_DAY = 20


def closed_days(clock: Hours, windows: list[Window]) -> tuple[str | None, tuple[date, ...]]:
    """The clock's hours with their weekdays, and its holidays, both completed from the events."""
    if clock.hours is None:
        return None, clock.holidays
    every_day = schedule_of(PlainHours(with_weekdays(clock.hours, range(7)), clock.time_zone))
    assert every_day is not None
    stamps = np.concatenate([as_stamps(window.times, window.origin_ns) for window in windows])
    spans = every_day.span(stamps[every_day.is_open(stamps)])
    days, counts = np.unique(every_day.days[spans], return_counts=True)
    if not len(days):
        return clock.hours, clock.holidays
    busy, dated = np.median(counts) >= _BUSY_DAY, not 0 <= days[0] < UNDATED
    empty = np.setdiff1d(np.arange(days[0], days[-1]), days) if busy else days[:0]
    # A few stray events on a Sunday do not make it a trading day.
    days = days[counts >= 0.02 * np.median(counts)]
    weekdays = parse_hours(clock.hours)[0]
    if weekdays is None and dated:
        missed = np.bincount(weekday_of(empty), minlength=7)
        weekdays = [k for k in range(7) if k in weekday_of(days) or (k < 5 and missed[k] < 2)]
    if dated:
        empty = empty[np.isin(weekday_of(empty), weekdays or [])]
    found = sorted(set(empty.astype("datetime64[D]").tolist()) - set(clock.holidays))
    if found:
        _log.warning(
            "took %s without events for closed%s; a run cannot foresee such days, unless it has a "
            "`calendar`", counted(len(found), "day"), f", from {found[0]} on" * dated,
        )  # fmt: skip
    hours = with_weekdays(clock.hours, weekdays) if weekdays else clock.hours
    return hours, (*clock.holidays, *found)


def in_open_time(windows: list[Window], clock: Hours | None, on_axis: bool) -> list[Window]:
    """The windows in the clock's unit, without their closures, and without the events in those.

    With `on_axis`, each lies on the model's axis, and so is cut where that leaps.
    """
    windows = _in_unit(windows, clock.unit if clock else None)
    if (schedule := schedule_of(clock)) is None:
        return windows
    return [piece for window in windows for piece in _opened(window, schedule, on_axis)]


def finer_epochs(windows: list[Window]) -> str | None:
    """The unit, if all the times are epochs in one that is finer than the second.

    A run reads such numbers as dates, so a model that is fitted to them must know its unit.
    """
    units = {epoch_unit(window.times[0]) for window in windows if len(window.times)}
    return units.pop() if len(units) == 1 and "s" not in units else None


def _in_unit(windows: list[Window], unit: str | None) -> list[Window]:
    """The windows in a model's unit. Plain numbers are taken to be in it already."""
    if unit is None or not windows:
        return windows
    if not windows[0].in_seconds:
        doubt_unit(windows[0].times, unit)
    return [
        _rescaled(window, unit) if window.in_seconds and unit != "s" else window
        for window in windows
    ]


def _rescaled(window: Window, unit: str) -> Window:
    start, end = in_unit(np.array([window.start, window.end]), window.origin_ns, unit).tolist()
    known = window.covariates
    return replace(
        window,
        times=in_unit(window.times, window.origin_ns, unit),
        start=start,
        end=end,
        tick=window.tick and window.tick * UNITS["s"] / UNITS[unit],
        origin_ns=0,
        in_seconds=False,
        covariates=known and known.at(in_unit(known.times, window.origin_ns, unit)),
    )


def count_closed(before: list[Window], after: list[Window], calendar: str | None) -> None:
    """Say how many events were out of hours, and whether an exchange's calendar covers them all."""
    if calendar is not None and before:
        ends = [
            as_stamps(np.array([window.start, window.end]), window.origin_ns) for window in before
        ]
        for warning in calendar_of(calendar).warnings(np.concatenate(ends)):
            _log.warning("%s", warning)
    rows, kept = (
        sum(len(window.times) + window.merged for window in some) for some in (before, after)
    )
    if rows and not sum(len(window.times) for window in after):
        raise InputError("no event is within the opening hours; check them and `time_zone`")
    if closed := rows - kept:
        hint = "; check `time_zone`" * (2 * closed > rows)
        _log.warning("left out %s outside the opening hours%s", counted(closed, "event"), hint)


def _opened(window: Window, schedule: Schedule, on_axis: bool) -> Iterator[Window]:
    stamps = as_stamps(window.times, window.origin_ns)
    bounds = as_stamps(np.array([window.start, window.end]), window.origin_ns)
    rows = np.flatnonzero(schedule.is_open(stamps))
    elapsed = schedule.elapsed(stamps[rows])
    # An event at a close and one at the next open are at the same open time.
    tied = repeats(np.diff(elapsed), None if window.codes is None else window.codes[rows])
    rows, elapsed, merged = (
        np.delete(rows, tied),
        np.delete(elapsed, tied),
        window.merged + len(tied),
    )
    first, last = schedule.span(bounds).tolist()
    leaps = first + 1 + np.flatnonzero(np.diff(schedule.shifts[first : last + 1]))
    spans: Ints = np.r_[first, leaps if on_axis else leaps[:0]]
    start, end = schedule.elapsed(bounds).tolist()
    edges = [start, *schedule.before[spans[1:]].tolist(), end]
    cuts = [0, *np.searchsorted(schedule.span(stamps[rows]), spans[1:]).tolist(), len(rows)]
    # What becomes known during a closure holds from the next opening.
    known = window.covariates
    came = schedule.elapsed(as_stamps(known.times, window.origin_ns)) if known else elapsed
    for span, (start, end), (begin, stop) in zip(
        spans, pairwise(edges), pairwise(cuts), strict=True
    ):
        inside = rows[begin:stop]
        if end > start or len(inside) or len(spans) == 1:
            yield replace(
                window,
                times=(elapsed[begin:stop] - start) / NANOSECONDS,
                start=0.0,
                end=(end - start) / NANOSECONDS,
                origin_ns=start + int(schedule.shifts[span]) if on_axis else int(bounds[0]),
                codes=None if window.codes is None else window.codes[inside],
                marks=None if window.marks is None else window.marks[inside],
                merged=merged,
                covariates=known and known.at((came - start) / NANOSECONDS),
            )
            merged = 0
