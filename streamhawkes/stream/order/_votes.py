"""The watermark's compiled part: where an event stands to it, and how the latest keys vote.

`_watermark.py` states the policy. Times are open time, and a key is known by its hash. A *turn* is
an event whose key is not that of the one before, so a flood of any size is one turn.
"""

import math
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from streamhawkes._base import Floats, record
from streamhawkes._numeric.jit import jit, jit_inlined
from streamhawkes.stream.order import _clocks as clocks

# So many of the latest keys vote, each for so many turns after its last event.
_VOTERS, _TERM = 9, 200
# "Far" is so many mean gaps, once so many have been seen. The means are of the last thousand or so.
_FAR_GAPS, _FIRST_GAPS, _REMEMBERED_GAPS = 20.0, 8, 1000
# With no model, no step of dates is absurd up to a minute; or before their first gap, a day.
MINUTE, _DAY = 60.0, 86_400.0

NEW_FEED = record(
    time=math.nan,  # The watermark.
    **clocks.LEAPS,
    steps=0,  # How often it has moved,
    span=0.0,  # how far in all,
    gap=0.0,  # and its mean step, in which a leap counts as little more than a far step.
    silence=0.0,  # The longest that a live feed has been silent since it last moved.
    leader=math.nan,  # The key that moved it last.
    seconded=math.nan,  # The latest time that a second key has reached; nan if the leader is alone.
    seconded_steps=0,
    seconded_gap=0.0,
    events=0,
    last_at=0,  # The number of the last event that was at the watermark.
    turns=0,
    last_key=math.nan,
    keys=np.full(_VOTERS, math.nan),  # Each voter's key,
    times=np.zeros(_VOTERS),  # its last event's time,
    heard=np.full(_VOTERS, -math.inf),  # and turn,
    lagging=np.zeros(_VOTERS, np.int64),  # and whether that event was far behind.
)


class Limits(NamedTuple):
    """The run's settings, with 0 for one that is not given, and this machine's clock.

    Attributes:
        shared: whether keys share the watermark, for lateness, ticks or idleness, and so vote.
        now: nan unless the times are dates.
    """

    shared: bool
    lateness: float
    max_jump: float
    time_scale: float
    now: float


class Side(IntEnum):
    """Where an event stands to the watermark."""

    AT = 0
    AHEAD = 1  # Far ahead of it.
    CREEPING = 2  # Near it, but only as its own key has drawn it far ahead of all the others.
    LAGGING = 3  # Far behind it, which is no reason to doubt it.
    SKIPPED = 4  # Far behind, at a time that it has skipped, and not outvoted.


class Watch(NamedTuple):
    """The time, the turn and the keys at which an event may settle one that waits."""

    time: float
    turn: float
    keys: Floats


@jit
def pass_usual(
    feeds: Any, limits: Limits, watch: Watch, times: Floats, keys: Floats, row: int
) -> tuple[int, int]:
    """Pass the events from this row on. Gives the row and side of the first that needs thought."""
    feed = feeds[0]
    while row < len(times):
        time, key = times[row], keys[row]
        side = _hear(feed, limits, time, key)
        watched = time >= watch.time or feed.turns >= watch.turn
        for other in watch.keys:
            watched |= other == key
        if watched or not (side == Side.AT or side == Side.LAGGING):
            return row, side.value
        if side == Side.AT:
            feed.last_at = feed.events
            _advance(feed, limits, time, key)
        row += 1
    return row, Side.AT.value


@jit
def advance(feeds: Any, limits: Limits, time: float, key: float) -> None:
    """Move the watermark on for an event that passes."""
    _advance(feeds[0], limits, time, key)


@jit
def steps(feeds: Any, limits: Limits) -> tuple[float, float]:
    """The step beyond which a time is far from the watermark, and that at which it is absurd."""
    return _far(feeds[0], limits), _absurd(feeds[0], limits)


@jit
def poll(
    feeds: Any, limits: Limits, time: float, key: float, back: bool
) -> tuple[int, int, float, float]:
    """How many keys would move the watermark this way, how many not, where to, and what is far."""
    return _poll(feeds[0], limits, time, key, back)


@jit_inlined
def _far(feed: Any, limits: Limits) -> float:
    usual = _FAR_GAPS * feed.gap if feed.steps >= _FIRST_GAPS else limits.time_scale
    return float(max(limits.lateness, usual))


@jit_inlined
def _absurd(feed: Any, limits: Limits) -> float:
    least = clocks.ABSURD_GAPS * limits.time_scale
    if not (least or math.isnan(limits.now)):
        least = MINUTE if feed.steps else _DAY
    step = limits.max_jump or max(least, clocks.ABSURD_GAPS * feed.span / max(feed.steps, 1))
    # With no model, no dates and no gap yet, the time itself is the only hint of the unit.
    return float(step or clocks.ABSURD_GAPS * abs(feed.time) or math.inf)


@jit_inlined
def _is_skipped(feed: Any, time: float, far: float) -> bool:
    return time < feed.first_time - far or clocks.is_in_leap(feed, time, far)


@jit_inlined
def _hear(feed: Any, limits: Limits, time: float, key: float) -> Side:
    """Count an event, take its key's vote, and say where it stands."""
    feed.events += 1
    if math.isnan(feed.time):
        feed.time, feed.leader = time, key
        clocks.start_at(feed, time)
    far = _far(feed, limits)
    lagging = time < feed.time - far
    if not lagging and key != feed.last_key:
        feed.turns, feed.last_key = feed.turns + 1, key
    if limits.shared:
        _seat(feed, time, key, far)
    if lagging:
        if not (limits.shared and _is_skipped(feed, time, far)):
            return Side.LAGGING
        votes, against, _, _ = _poll(feed, limits, time, key, True)
        # A lone stream's own small steps back are for its key to judge.
        slight = votes + against == 1 and feed.time - time < _FAR_GAPS * limits.time_scale
        return Side.LAGGING if votes < against or slight else Side.SKIPPED
    if time <= feed.time or abs(time - limits.now) < MINUTE:
        return Side.AT
    step = time - feed.silence - feed.time
    if (limits.shared and step > far) or step > _absurd(feed, limits):
        return Side.AHEAD
    if limits.shared and key == feed.leader and feed.seconded_steps >= _FIRST_GAPS:
        lead = time - feed.silence - feed.seconded
        return Side.CREEPING if lead > max(far, _FAR_GAPS * feed.seconded_gap) else Side.AT
    return Side.AT


@jit_inlined
def _seat(feed: Any, time: float, key: float, far: float) -> None:
    """A new key takes the oldest seat. A backlog takes only a free one, unless it fills a leap."""
    seat, lagging = 0, time < feed.time - far
    for k in range(_VOTERS):
        if feed.keys[k] == key:
            seat = k
            break
        if feed.heard[k] < feed.heard[seat]:
            seat = k
    is_free = feed.keys[seat] == key or feed.turns - feed.heard[seat] > _TERM
    if is_free or not lagging or clocks.is_in_leap(feed, time, far):
        feed.keys[seat], feed.times[seat], feed.lagging[seat] = key, time, lagging
        feed.heard[seat] = feed.turns


@jit
def _poll(
    feed: Any, limits: Limits, time: float, key: float, back: bool
) -> tuple[int, int, float, float]:
    """A key that lags on the other side has no vote. The machine's clock may cancel one."""
    far, wanted, against = _far(feed, limits), [time][:0], 0
    reach = feed.time + min(far, _absurd(feed, limits))
    for k in range(_VOTERS):
        if feed.turns - feed.heard[k] > _TERM:
            continue
        if feed.lagging[k]:
            if back and _is_skipped(feed, feed.times[k], far):
                wanted.append(feed.times[k])
        elif not back and (feed.keys[k] == key or feed.times[k] > reach):
            wanted.append(feed.times[k])
        else:
            against += 1
    if abs(feed.time - limits.now) < MINUTE and back:
        against += _VOTERS
    elif against and _is_likely(time, limits.now) and not _is_likely(feed.time, limits.now):
        against -= 1
    # Of two middle times, the one nearer to the watermark is the safer.
    middle = len(wanted) // 2 if back else (len(wanted) - 1) // 2
    return len(wanted), against, _smallest(wanted, middle) if len(wanted) else time, far


@jit_inlined
def _smallest(times: list[float], rank: int) -> float:
    """`sorted(times)[rank]`, which would take seconds to compile."""
    for _ in range(rank):
        times.remove(min(times))
    return min(times)


@jit_inlined
def _is_likely(time: float, now: float) -> bool:
    """Whether a date is neither from a clock that was never set, nor later than tomorrow."""
    return now - 4 * clocks.UNSET_SECONDS < time < now + _DAY


@jit_inlined
def _advance(feed: Any, limits: Limits, time: float, key: float) -> None:
    step, reached, far = time - feed.time, min(time, feed.time), _far(feed, limits)
    if key != feed.leader and not reached <= feed.seconded:
        if not math.isnan(feed.seconded):
            feed.seconded_steps += 1
            weight = 1 / min(feed.seconded_steps, _REMEMBERED_GAPS)
            feed.seconded_gap += (reached - feed.seconded - feed.seconded_gap) * weight
        feed.seconded = reached
    if step > 0:
        if step > far:
            clocks.note_leap(feed, feed.time, time)
            feed.seconded += step  # A leap that is believed is no lead of one key.
        feed.steps, feed.span = feed.steps + 1, feed.span + step
        counted = min(step, 2 * far) if far > 0 else step
        feed.gap += (counted - feed.gap) / min(feed.steps, _REMEMBERED_GAPS)
        feed.time, feed.leader, feed.silence = time, key, 0.0


@jit
def go_back(feeds: Any, limits: Limits, time: float) -> None:
    """Set the watermark back. The keys that are there lag no more."""
    feed = feeds[0]
    feed.time, feed.span, feed.seconded = time, feed.gap * feed.steps, math.nan
    clocks.go_back(feed, time)
    for k in range(_VOTERS):
        feed.lagging[k] = feed.times[k] < time - _far(feed, limits)
