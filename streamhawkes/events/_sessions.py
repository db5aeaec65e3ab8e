"""Splitting events at a market's closures, so that nights are not fitted as silence."""

import re
from dataclasses import replace
from datetime import UTC, datetime, tzinfo
from itertools import pairwise
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
from numpy.typing import ArrayLike

from streamhawkes._base import Floats, InputError, Ties, duration
from streamhawkes.events._events import Events
from streamhawkes.events._ties import to_events

_DAY = 86_400
_CLOCK = r"\s*([01]?\d|2[0-4]):([0-5]\d)(?::([0-5]\d))?\s*"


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
        ties: ``"error"``, ``"merge"`` or ``"spread"``.

    >>> [len(session) for session in split_events([1, 2, 3, 50, 51], gap=10)]
    [3, 2]
    """
    if gap is None and hours is None:
        raise InputError("give `gap` or `hours`, to say where to split")
    events = to_events(times, ties)
    merged, ends = events.merged, np.zeros(max(len(events) - 1, 0), bool)
    if hours is not None:
        opens, length = _hours(hours)
        days, elapsed = np.divmod(_local_seconds(events, _zone(time_zone)) - opens, _DAY)
        inside = elapsed <= length
        if not inside.any():
            raise InputError(f"no event is within the hours {hours}; check them and `time_zone`")
        events, ends = events[inside], np.diff(days[inside]) != 0
    if gap is not None:
        ends |= np.diff(events.times) > duration("gap", gap)
    cuts = [0, *(np.flatnonzero(ends) + 1).tolist(), len(events)]
    sessions = [events[begin:end] for begin, end in pairwise(cuts)]
    return [replace(sessions[0], merged=merged), *sessions[1:]]


def _hours(text: str) -> tuple[int, int]:
    """The second of the day at which the session opens, and its length."""
    match = re.fullmatch(f"{_CLOCK}-{_CLOCK}", text)
    if match is None:
        raise InputError(f"hours is {text!r}; write them as 09:30-16:00")
    opens, closes = np.reshape([int(part or 0) for part in match.groups()], (2, 3)) @ [3600, 60, 1]
    return int(opens), int((closes - opens) % _DAY) or _DAY


def _zone(name: str | None) -> tzinfo:
    try:
        if name is not None and name[:1] in "+-":
            return datetime.strptime(name.ljust(5, "0"), "%z").tzinfo or UTC
        return UTC if name is None else ZoneInfo(name)
    except (ValueError, OSError, ZoneInfoNotFoundError):
        raise InputError(f"unknown time_zone {name!r}; give one such as Europe/Paris") from None


def _local_seconds(events: Events, zone: tzinfo) -> Floats:
    """Seconds on the zone's wall clock. Its offset changes only on a quarter of an hour."""
    seconds = events.times + events.origin_ns / 1e9
    if abs(events.origin_ns) < 2e9 * _DAY:
        return seconds
    quarters, which = np.unique(seconds // 900, return_inverse=True)
    offsets = [datetime.fromtimestamp(900 * quarter, zone).utcoffset() for quarter in quarters]
    return np.asarray(seconds + np.array([o.total_seconds() if o else 0 for o in offsets])[which])
