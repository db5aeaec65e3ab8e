"""A key's daily and weekly rhythm, learnt from its events alone.

Times here are local, in hours since 1970. Where there are opening hours, an hour is a 24th of a
regular session. The rate is the key's `level` times a profile over the week, whose mean is 1. The
profile's integral over a stretch is called its *busy hours*.

The books are closed at each local midnight. A day's hours are compared with that day's own total,
so that a rainy day does not bend the shape, and its total is compared with the level.
"""

import math

import numpy as np

from streamhawkes._numeric.jit import jit, jit_inlined, jit_pasted
from streamhawkes.adaptive._row import Row
from streamhawkes.adaptive._seasons import (
    DAY_SIZES,
    HOUR_SHAPES,
    LAST_DAYS,
    add_day,
    add_last_day,
    shrunk_factors,
)

_HOURS, _WEEK = 24, 168
_THURSDAY = 3  # The weekday of 1 January 1970, where Monday is 0.
# The level forgets in about a week, unless that would leave it fewer events than this.
_LEVEL_KEEPS, _LEVEL_EVENTS = 0.5 ** (1 / 7), 50.0
# A day teaches the level as if it had had at most this many times the events that were due.
_FLOOD = 3.0
# A silence is an outage, and teaches no more, once it has lasted a week and missed so many events.
_OUTAGE_DAYS, _OUTAGE_EVENTS = 7, 10.0
# Only the end of a longer stretch is walked through.
_LONGEST_WALK = 366.0 * _HOURS

RHYTHM = np.dtype(
    [
        ("now", "f8"),
        ("day", "i8"),  # The day whose books are open.
        ("level_events", "f8"),  # These two are decayed sums, and the level is their ratio.
        ("level_hours", "f8"),
        ("empty_days", "i4"),  # In a row, up to yesterday.
        ("cyclic", "?"),
        ("is_quick", "?"),  # Whether the last days count for more, which suits no monitor.
        ("counts", "f4", _HOURS),  # Today's events, by the hour.
        ("watched", "f4", _HOURS),  # The share of each of today's hours that is to be learnt from.
        ("busy_before", "f4", _WEEK + 1),  # The busy hours from Monday 00:00 to each hour.
        ("hours", HOUR_SHAPES),
        ("days", DAY_SIZES),
        ("last_days", LAST_DAYS),
    ],
    align=True,
)


@jit
def start_rhythm(rhythm: Row, now: float, cyclic: bool) -> None:
    """Begin a row of zeros at `now`. Unless it is `cyclic` it stays flat, and has only a level."""
    rhythm.now, rhythm.day, rhythm.cyclic = now, _hour_ending(now) // _HOURS, cyclic
    for hour in range(_WEEK + 1):
        rhythm.busy_before[hour] = hour


@jit_pasted
def advance(rhythm: Row, now: float, elapsed: float, learn: bool) -> float:
    """Move on to `now`, through `elapsed` hours without events, and give their busy hours.

    `elapsed` is open time. Where it is not the distance to `now`, as over a weekend or a change of
    the clocks, the leap is taken to be at midnight. Without `learn` the stretch teaches nothing.
    """
    today = min(elapsed, max((rhythm.day + 1) * _HOURS - rhythm.now, 0.0))
    busy = _walk(rhythm, rhythm.now, today, learn, 0.0)
    later = min(elapsed - today, _LONGEST_WALK)
    if later > 0:
        busy += elapsed - today - later + _walk(rhythm, now - later, later, learn, 0.0)
    rhythm.now = now
    return busy


@jit_pasted
def observe(rhythm: Row, count: float) -> None:
    """Learn of `count` events at the time that `advance` has reached."""
    hour = _hour_ending(rhythm.now)
    _turn_to(rhythm, hour // _HOURS)
    rhythm.counts[hour % _HOURS] += count


@jit_pasted
def observe_bin(rhythm: Row, end: float, width: float, count: float) -> float:
    """Learn of `count` events somewhere in the `width` hours up to `end`; give their busy hours.

    Time that no bin covers teaches nothing, so bins need no `advance` between them.
    """
    walked = min(width, _LONGEST_WALK)
    per_busy_hour = count / busy_hours(rhythm, end - width, width)
    rhythm.now = end
    return width - walked + _walk(rhythm, end - walked, walked, True, per_busy_hour)


@jit
def level(rhythm: Row) -> float:
    """Events for each busy hour, as of last midnight; in the first day, so far. NaN at first."""
    events, hours = rhythm.level_events, rhythm.level_hours
    if hours < _HOURS / 2:
        events, hours = events + rhythm.counts.sum(), hours + rhythm.watched.sum()
    return float(events + 0.5) / float(hours) if hours > 0 else math.nan


@jit
def rescale(rhythm: Row, factor: float) -> None:
    """Accept at once that the level has changed by `factor`."""
    rhythm.level_events *= factor
    rhythm.counts[:] = 0
    rhythm.watched[:] = 0


@jit
def busy_hours(rhythm: Row, start: float, length: float) -> float:
    """The profile's integral over `length` hours from `start`. Times `level`, the events due."""
    first = math.floor(start)
    into, hour = start - first, (first + _THURSDAY * _HOURS) % _WEEK
    if into + length <= 1:
        return _within_hour(rhythm, hour, into, length)
    rest = length - (1 - into)
    weeks = np.floor(rest / _WEEK)
    rest = min(max(rest - weeks * _WEEK, 0.0), _WEEK)
    laps, last = divmod(hour + 1 + int(rest), _WEEK)
    between = np.float64(rhythm.busy_before[last]) - np.float64(rhythm.busy_before[hour + 1])
    ends = _within_hour(rhythm, hour, into, 1 - into) + _within_hour(rhythm, last, 0.0, rest % 1)
    return float(ends + between + (weeks + laps) * np.float64(rhythm.busy_before[_WEEK]))


@jit_inlined
def _hour_ending(time: float) -> int:
    """The hour that holds an event. One on the stroke belongs to the hour that it ends."""
    return math.ceil(time) - 1


@jit_inlined
def _profile(rhythm: Row, hour: int) -> float:
    return np.float64(rhythm.busy_before[hour + 1]) - np.float64(rhythm.busy_before[hour])


@jit_inlined
def _within_hour(rhythm: Row, hour: int, into: float, length: float) -> float:
    """Within an hour the profile is a line, which leans as its neighbours do and keeps its mean."""
    mean = _profile(rhythm, hour)
    before = _profile(rhythm, hour - 1 if hour else _WEEK - 1)
    after = _profile(rhythm, hour + 1 if hour < _WEEK - 1 else 0)
    slope = min(max((after - before) / 2, -mean), mean)
    return length * (mean + slope * (into + length / 2 - 0.5))


@jit
def _walk(rhythm: Row, start: float, length: float, learn: bool, rate: float) -> float:
    """Go through a stretch hour by hour, with `rate` events a busy hour; give its busy hours."""
    hour = math.floor(start)
    into, busy = start - hour, 0.0
    while length > 0:
        part = min(length, 1 - into)
        # Rounding may leave a sliver on the far side of midnight, which must not turn the day.
        if part > 1e-6 or hour // _HOURS == rhythm.day:
            _turn_to(rhythm, hour // _HOURS)
            piece = _within_hour(rhythm, (hour + _THURSDAY * _HOURS) % _WEEK, into, part)
            busy += piece
            if learn:
                rhythm.watched[hour % _HOURS] += part
                rhythm.counts[hour % _HOURS] += rate * piece
        hour, into, length = hour + 1, 0.0, length - part
    return busy


@jit_pasted
def _turn_to(rhythm: Row, day: int) -> None:
    if day != rhythm.day:
        _close_day(rhythm)
        rhythm.day = day
        rhythm.counts[:] = 0
        rhythm.watched[:] = 0


@jit
def _close_day(rhythm: Row) -> None:
    """Learn from the day whose books are open."""
    weekday = (rhythm.day + _THURSDAY) % 7
    profile, counts, watched = np.empty(_HOURS), np.empty(_HOURS), np.empty(_HOURS)
    events = busy = size = 0.0
    # Here and below, loops compile in a fraction of the time that array expressions take.
    for hour in range(_HOURS):
        profile[hour] = _profile(rhythm, weekday * _HOURS + hour)
        counts[hour], watched[hour] = rhythm.counts[hour], rhythm.watched[hour]
        events, busy = events + counts[hour], busy + watched[hour] * profile[hour]
        size += profile[hour] / _HOURS
    if busy <= 0:
        return
    rate = level(rhythm)
    rhythm.empty_days = 0 if events > 0 else rhythm.empty_days + 1
    if rhythm.empty_days > max(_OUTAGE_DAYS, _OUTAGE_EVENTS / (rate * _HOURS)):
        return

    due = rate * busy
    usual = max(due, due / size)  # A quiet weekday may turn out as busy as the others.
    taught = min(events, _FLOOD * usual + _OUTAGE_EVENTS)
    keeps = max(_LEVEL_KEEPS ** (busy / _HOURS), 1 - due / _LEVEL_EVENTS)
    rhythm.level_events = keeps * rhythm.level_events + taught
    rhythm.level_hours = keeps * rhythm.level_hours + busy
    if not rhythm.cyclic:
        return
    add_day(rhythm.days, weekday, np.full(1, taught), np.full(1, due / size), np.full(1, size))
    if events > 0:
        for hour in range(_HOURS):
            watched[hour], profile[hour] = (
                watched[hour] * events * size / busy,
                profile[hour] / size,
            )
        weight = add_day(rhythm.hours, weekday, counts, watched, profile)
        if rhythm.is_quick and rhythm.hours.seen > 7:
            add_last_day(rhythm.last_days, counts, watched, profile, weight, rhythm.hours.noise)
        _redraw(rhythm)


@jit_pasted
def _redraw(rhythm: Row) -> None:
    """Make the profile from all that has been learnt."""
    shapes, sizes = shrunk_factors(rhythm.hours), shrunk_factors(rhythm.days)
    mean_size, busy, before = sizes.sum() / 7, 0.0, np.empty(_WEEK)
    for weekday in range(7):
        for hour in range(_HOURS):
            shapes[weekday, hour] *= 1 + rhythm.last_days.excess[hour]
        scale = sizes[weekday, 0] / mean_size * _HOURS / shapes[weekday].sum()
        for hour in range(_HOURS):
            # No hour is ever impossible, and single precision can tell this much from nothing.
            busy += max(scale * shapes[weekday, hour], 1e-3)
            before[weekday * _HOURS + hour] = busy
    for hour in range(_WEEK):
        rhythm.busy_before[hour + 1] = before[hour] * _WEEK / busy
