"""What the user may set: the budget of false incidents, and maintenance windows."""

import math
from collections.abc import Iterable, Sequence
from datetime import date, datetime, timedelta
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from streamhawkes._base import InputError, Seconds, length_of_time
from streamhawkes.events import NANOSECONDS, Schedule, zone_of
from streamhawkes.monitor._state import Rules

DEFAULT_FALSE_ALARMS = "1/30d"

Maintenance: TypeAlias = str | Iterable[str | Sequence[Any]] | None
"""Windows, each as ``"START/END"``, ``"KEY@START/END"``, ``(start, end)`` or with the key last."""

_DAY = 86_400.0
# A pace is a day where the budget leaves time to learn a day's rhythm, and else a share of it.
_FEWEST_DAYS, _PACES_BETWEEN = 4, 16
_SHORTEST, _LONGEST = 1e-100, 1e100


class Window(NamedTuple):
    """A time of maintenance, for one key or for all. Dates are `Seconds` since 1970."""

    start: float
    end: float
    key: str | None


def time_between(false_alarms: str | float) -> float:
    """The mean time between a key's false incidents, from ``"1/30d"`` or from a rate."""
    count, slash, length = str(false_alarms).partition("/")
    try:
        span = _number_or_length(length.strip()) if slash else 1.0
        between = span / float(count) if span > 0 else math.nan
    except (ValueError, ZeroDivisionError):
        between = math.nan
    if not _SHORTEST < between < _LONGEST:
        raise InputError(
            f"false_alarms is {false_alarms!r}; give so many in a length of time, such as 1/30d, "
            "2/7d, or 1/5000 for times without a unit"
        )
    return Seconds(between) if isinstance(span, Seconds) else between


def windows_of(given: Maintenance, time_zone: str | None) -> list[Window]:
    """A date without an offset is in that zone, or in UTC."""
    each = [given] if isinstance(given, str) else list(given or ())
    return [_window(window, time_zone) for window in each]


def rules_for(between: float, idle: float | None, schedule: Schedule | None, dated: bool) -> Rules:
    """The rules of a feed, as yet without maintenance windows."""
    day = schedule.day if schedule else _DAY if dated else 0.0
    no_times = np.zeros(0)
    return Rules(
        between=float(between),
        pace=day if 0 < _FEWEST_DAYS * day <= between else between / _PACES_BETWEEN,
        day=day,
        idle=float(idle or math.inf),
        has_fleet=True,
        shift_from=schedule.before / NANOSECONDS if schedule else np.zeros(1),
        shifts=schedule.shifts / NANOSECONDS if schedule else np.zeros(1),
        pause_slots=np.zeros(0, np.int64),
        pause_from=no_times,
        pause_to=no_times,
    )


def _number_or_length(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return Seconds(length_of_time("false_alarms", f"1{text}" if text.isalpha() else text))


def _window(given: Any, time_zone: str | None) -> Window:
    try:
        if isinstance(given, str):
            name, at, span = given.rpartition("@")
            (first, last), key = span.split("/"), name if at else None
        else:
            parts: Sequence[Any] = given if len(given) == 3 else [*given, None]
            first, last, key = parts
        start = _moment(first, time_zone)
        end = _end(start, last, time_zone)
    except (TypeError, ValueError):
        raise InputError(
            f"maintenance is {given!r}; give START/END or KEY@START/END, such as "
            "2025-03-01T22:00/2025-03-02T02:00 or pump-7@2025-03-01T22:00/4h"
        ) from None
    if not (start < end and type(start) is type(end)):
        raise InputError(f"maintenance is {given!r}; its end must be a later time of the same kind")
    return Window(start, end, None if key is None else str(key))


def _end(start: float, end: Any, time_zone: str | None) -> float:
    """A time, or a length with a unit."""
    if isinstance(end, timedelta) or (
        isinstance(end, str) and end.endswith(("s", "min", "h", "d"))
    ):
        return Seconds(start + length_of_time("maintenance", end))
    return _moment(end, time_zone)


def _moment(time: Any, time_zone: str | None) -> float:
    if not isinstance(time, date | np.datetime64):
        try:
            return float(time)
        except ValueError:
            pass
    moment = time if isinstance(time, datetime) else datetime.fromisoformat(str(time).strip())
    return Seconds(moment.replace(tzinfo=moment.tzinfo or zone_of(time_zone)).timestamp())
