"""Splitting events at a market's closures, so that nights are not fitted as silence."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from streamhawkes._base import InputError, Ties, duration
from streamhawkes.events._events import Events
from streamhawkes.events._hours import (
    PlainHours,
    as_stamps,
    parse_hours,
    schedule_of,
    with_weekdays,
)
from streamhawkes.events._ties import to_events


def split_events(
    times: ArrayLike,
    *,
    gap: float | None = None,
    hours: str | None = None,
    time_zone: str | None = None,
    ties: Ties = "error",
) -> list[Events]:
    """The events in sessions, which a fit takes as independent realisations.

    Args:
        times: sorted event times, or `Events`.
        gap: a silence longer than this ends a session.
        hours: the daily session, such as ``"09:30-16:00"``; it may run past midnight. Events
            outside it are left out. Plain numbers are taken as seconds after a midnight.
        time_zone: the zone of `hours`, by name or as an offset; by default UTC.
        ties: ``"error"``, ``"merge"`` or ``"spread"``, as for `read_events`.

    Returns:
        One `Events` for each session, all with the same origin.

    >>> [len(session) for session in split_events([1, 2, 3, 50, 51], gap=10)]
    [3, 2]
    """
    if gap is None and hours is None:
        raise InputError("give `gap` or `hours`, to say where to split")
    events = to_events(times, ties)
    merged, ends = events.merged, np.zeros(max(len(events) - 1, 0), bool)
    if hours is not None:
        named = with_weekdays(hours, parse_hours(hours)[0] or range(7))
        schedule, stamps = (
            schedule_of(PlainHours(named, time_zone)),
            as_stamps(events.times, events.origin_ns),
        )
        assert schedule is not None
        days, inside = schedule.span(stamps), schedule.is_open(stamps)
        if not inside.any():
            raise InputError(f"no event is within the hours {hours}; check them and `time_zone`")
        events, ends = events[inside], np.diff(days[inside]) != 0
    if gap is not None:
        ends |= np.diff(events.times) > duration("gap", gap)
    cuts = [0, *(np.flatnonzero(ends) + 1).tolist(), len(events)]
    sessions = [events[begin:end] for begin, end in pairwise(cuts)]
    return [replace(sessions[0], merged=merged), *sessions[1:]]
