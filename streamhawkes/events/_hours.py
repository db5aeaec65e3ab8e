"""Opening hours and local time, as a table that turns instants into open time.

Fits and runs both take their gaps from it. The year 1970 stands for times without a date: there,
every day is open and no zone applies.
"""

import re
from collections.abc import Sequence
from datetime import UTC, date, datetime, timedelta
from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from streamhawkes._base import Floats, InputError, Ints
from streamhawkes.events._calendar import Calendar, Week, calendar_of, weekday_of
from streamhawkes.events._events import NANOSECONDS
from streamhawkes.events._zones import zone_of

DAY = 86_400 * NANOSECONDS
DAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
UNDATED = 365
"""The days from 1970 on that stand for times without a date."""

_FIRST_DAY, _LAST_DAY = -36_525, 47_482  # 1870 to 2100
# A time that has been a float may be off by this much.
_SLACK = 1000
_TIME = r"([01]?\d|2[0-4]):([0-5]\d)(?::([0-5]\d))?"
_DAY_NAME = "|".join(DAYS)


class Hours(Protocol):
    """The fields of a model's `Clock` that say when time counts."""

    @property
    def unit(self) -> str | None: ...
    @property
    def hours(self) -> str | None: ...
    @property
    def time_zone(self) -> str | None: ...
    @property
    def calendar(self) -> str | None: ...
    @property
    def holidays(self) -> tuple[date, ...]: ...


class PlainHours(NamedTuple):
    """`Hours` without a calendar, for callers that have no model."""

    hours: str | None
    time_zone: str | None
    calendar: None = None
    unit: None = None
    holidays: tuple[date, ...] = ()


class Schedule:
    """Spans of open time, each with its ends, in nanoseconds since 1970 UTC.

    A varying rate follows the model's axis. There each day has the length of a regular session,
    whether or not it is open, so that a daily pattern keeps its place through half days, holidays
    and changes of the clocks. Without closures, the axis is local time.

    Attributes:
        days: each span's day, counted from 1970.
        before: the open time before each span.
        shifts: how far the model's axis is from open time in each span.
        day: the length of a regular session in seconds.
        pauses: whether any time is closed.
        calendar: the exchange, if the spans are one's. Beyond its ends they are its regular hours.
    """

    def __init__(
        self,
        opens: Ints,
        closes: Ints,
        days: Ints,
        *,
        day: int,
        axis: Ints | None = None,
        calendar: Calendar | None = None,
    ) -> None:
        self.opens, self.closes, self.days, self.day = opens, closes, days, day / NANOSECONDS
        self.calendar, lengths = calendar, closes - opens
        before = np.cumsum(lengths) - lengths
        # Checkpoints hold open time, which for a calendar counts from its first opening.
        anchor = 0 if calendar is None else np.searchsorted(days, calendar.first_day)
        self.before = opens[anchor] + before - before[anchor]
        if axis is None:
            axis = days * day + self.before - self.before[np.searchsorted(days, days)]
        self.shifts, self.pauses = axis - self.before, bool((opens[1:] > closes[:-1]).any())

    def span(self, stamps: Ints) -> Ints:
        """The last span that has opened at each instant; before them all, the first."""
        return np.asarray(np.maximum(np.searchsorted(self.opens, stamps + _SLACK, "right") - 1, 0))

    def is_open(self, stamps: Ints) -> NDArray[np.bool_]:
        """The opening and the closing instants are open."""
        span = self.span(stamps)
        return np.asarray(
            (stamps >= self.opens[span] - _SLACK) & (stamps <= self.closes[span] + _SLACK)
        )

    def elapsed(self, stamps: Ints) -> Ints:
        """Open time, which stands still during a closure. Only its differences mean anything."""
        span = self.span(stamps)
        opens = self.opens[span]
        return np.asarray(self.before[span] + np.clip(stamps, opens, self.closes[span]) - opens)

    def instants(self, elapsed: Ints) -> Ints:
        """The inverse of `elapsed`. Where a closure stands, it gives the next opening."""
        span = np.maximum(np.searchsorted(self.before, elapsed, "right") - 1, 0)
        return np.asarray(self.opens[span] + (elapsed - self.before[span]))

    def axis(self, stamps: Ints) -> Ints:
        """The instants on the model's axis."""
        return np.asarray(self.elapsed(stamps) + self.shifts[self.span(stamps)])

    def next_open(self, stamp: int) -> int | None:
        """The first opening after an instant."""
        span = int(np.searchsorted(self.opens, stamp, "right"))
        return int(self.opens[span]) if span < len(self.opens) else None


def schedule_of(clock: Hours | None) -> Schedule | None:
    """The clock's schedule; None if it has no hours, calendar or zone."""
    if clock is None or (clock.hours, clock.calendar, clock.time_zone) == (None, None, None):
        return None
    return _schedule(clock.hours, clock.time_zone, clock.calendar, clock.holidays)


def as_stamps(seconds: Floats, origin_ns: int = 0) -> Ints:
    """Seconds since an origin, as nanoseconds since 1970."""
    limits = (np.array([-9e18, 9e18]) - origin_ns).clip(-9e18, 9e18)
    return np.asarray(np.rint((seconds * NANOSECONDS).clip(*limits)).astype(np.int64) + origin_ns)


def parse_hours(text: str) -> tuple[list[int] | None, Ints]:
    """The weekdays on which sessions open, if it names any; and each part's ends, in seconds."""
    run, part = f"(?:{_DAY_NAME})(?:-(?:{_DAY_NAME}))?", rf"{_TIME}\s*-\s*{_TIME}"
    pattern = rf"\s*((?:{run}[\s,]+)*)((?:{part}[\s,]*)+)"
    wrong = InputError(
        f"hours is {text!r}; write them as 09:30-16:00, or Mon-Fri 9:00-11:30,13:00-15:00"
    )
    if not (isinstance(text, str) and (match := re.fullmatch(pattern, text, re.IGNORECASE))):
        raise wrong
    weekdays: set[int] = set()
    for names in re.findall(run, match[1].title()):
        first, last = DAYS.index(names[:3]), DAYS.index(names[-3:])
        weekdays |= {(first + k) % 7 for k in range((last - first) % 7 + 1)}
    clocks = [[int(n or 0) for n in clock] for clock in re.findall(_TIME, match[2])]
    times = np.array(clocks) @ [3600, 60, 1]
    steps = np.diff(times) % 86_400
    steps[::2] = np.where(steps[::2], steps[::2], 86_400)
    if steps.sum() > 86_400 or times.max() > 86_400:
        raise wrong
    return sorted(weekdays) or None, (times[0] + np.r_[0, np.cumsum(steps)]).reshape(-1, 2)


def with_weekdays(text: str, weekdays: Sequence[int]) -> str:
    """The hours, with these days in place of any that they name."""
    names = ",".join(DAYS[day] for day in weekdays)
    if len(weekdays) > 2 and weekdays[-1] - weekdays[0] == len(weekdays) - 1:
        names = f"{DAYS[weekdays[0]]}-{DAYS[weekdays[-1]]}"
    return f"{names} {re.sub(r'^[^0-9]*', '', text).strip()}"


@lru_cache(maxsize=16)
def _schedule(
    hours: str | None, zone: str | None, calendar: str | None, holidays: tuple[date, ...]
) -> Schedule:
    exchange = None if calendar is None else calendar_of(calendar)
    if exchange is not None:
        before, earlier = _spans(
            exchange.earlier, exchange.zone, _FIRST_DAY + 2, exchange.first_day
        )
        after, later = _spans(exchange.later, exchange.zone, exchange.last_day + 1, _LAST_DAY)
        # A regular session may overlap the calendar's first or last, and then gives way.
        before, after = before.clip(max=exchange.spans.min()), after.clip(min=exchange.spans.max())
        ends, days = np.r_[before, exchange.spans, after], np.r_[earlier, exchange.days, later]
        length = exchange.length
    elif hours is not None:
        weekdays, parts = parse_hours(hours)
        week = Week(weekdays or [0, 1, 2, 3, 4], parts * NANOSECONDS)
        ends, days = _spans(week, zone, _FIRST_DAY + 1, _LAST_DAY)
        length = int(np.diff(week.parts).sum())
    else:
        changes, offsets = _offsets(zone)
        closes = np.r_[changes[1:], _LAST_DAY * DAY]
        return Schedule(changes, closes, changes // DAY, day=DAY, axis=changes + offsets)
    kept = ~np.isin(days, np.array(holidays, "datetime64[D]").astype(np.int64))
    return Schedule(ends[kept, 0], ends[kept, 1], days[kept], day=length, calendar=exchange)


def _spans(week: Week, zone: str | None, first_day: int, stop_day: int) -> tuple[Ints, Ints]:
    """The opening and the close of each span of regular hours within some days, and its day."""
    changes, offsets = _offsets(zone)
    days = np.arange(first_day, stop_day)
    days = days[np.isin(weekday_of(days), week.weekdays) | ((days >= 0) & (days < UNDATED))]
    local = (days[:, None, None] * DAY + week.parts).ravel()
    ends = local - offsets[np.searchsorted(changes + offsets, local, "right") - 1]
    return np.maximum.accumulate(ends).reshape(-1, 2), np.repeat(days, len(week.parts))


@lru_cache(maxsize=16)
def _offsets(name: str | None) -> tuple[Ints, Ints]:
    """The instants from which the zone has another offset from UTC, and those offsets."""
    zone, epoch = zone_of(name), datetime(1970, 1, 1, tzinfo=UTC)

    def offset(second: int) -> int:
        if 0 <= second + 86_400 < (UNDATED + 1) * 86_400:
            return 0
        local = (epoch + timedelta(seconds=second)).astimezone(zone)
        return int((local.utcoffset() or timedelta()).total_seconds())

    week = 7 * 86_400
    found = [(_FIRST_DAY * 86_400, offset(_FIRST_DAY * 86_400))]
    for high in range(found[0][0] + week, _LAST_DAY * 86_400, week):
        if offset(high) != found[-1][1]:
            low = high - week
            while high - low > 1:
                middle = (low + high) // 2
                low, high = (middle, high) if offset(middle) == found[-1][1] else (low, middle)
            found.append((high, offset(high)))
    changes, offsets = np.array(found).T * NANOSECONDS
    return changes, offsets
