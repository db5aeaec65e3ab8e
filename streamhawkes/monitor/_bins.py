"""Keys whose rows are the counts of bins. Time that no bin covers is not watched."""

import math
from typing import Any

from numpy.typing import NDArray

from streamhawkes._base import Floats, Ints
from streamhawkes._numeric.jit import jit, jit_inlined
from streamhawkes.monitor._baseline import cushion, expected_in, shift_at, teach
from streamhawkes.monitor._evidence import SUMS
from streamhawkes.monitor._fleet import count_key, move_clock, no_lines, start_key
from streamhawkes.monitor._incident import open_incident, review, weigh
from streamhawkes.monitor._state import NO_INCIDENT, Line, Rules, Watch
from streamhawkes.monitor._watch import expire, grow_older, may_learn, pause_at

# For the fleet a key's bin expects at most so many events, and has at most so many times that.
_VOTE, _LOUDEST_VOTE = 5.0, 3.0
# A tempered count is at most so many times the expected one, and so many more.
_SPIKE, _SPIKE_EVENTS = 7.0, 3.0


@jit
def take_bins(
    feeds: NDArray[Any],
    watches: NDArray[Any],
    dues: Floats,
    rules: Rules,
    slots: Ints,
    times: Floats,
    counts: Floats,
    widths: Floats,
    until: float,
) -> list[Line]:
    """As `take_events`, for bins that start at these times. Between them, keys only expire."""
    feed, fleet, lines = feeds[0], feeds[0].fleet, no_lines()
    for row, slot in enumerate(slots):
        time, count, watch = times[row], counts[row], watches[slot]
        clock, feed.binned = move_clock(feed, rules, time), True
        if time < watch.now.time:  # Its clock was wrong until now.
            expire(watch, rules, lines)
        elif clock > dues[slot]:
            _expire_if_idle(watch, rules, clock, lines)
        if not watch.started:
            start_key(feed, watches, slot, rules, time)
        watch.lag, dues[slot] = clock - time, clock + rules.idle
        feed.next_due = min(feed.next_due, dues[slot])
        if clock >= feed.census_end or watch.census != feed.census:
            count_key(feed, watch, rules)
        watch.now.time = watch.last_event = time
        watch.bin_width = length = widths[row]
        if pause_at(watch, rules, time)[0]:
            continue
        start, expected = time + shift_at(rules, time), 0.0
        if watch.age >= rules.pace:
            expected = expected_in(watch.baseline, start, length)
            watch.cushion = cushion(watch.baseline, expected / length)
        if fleet.started and watch.lag <= length:
            _vote(fleet, rules, clock, length, count, expected, lines)
        watch.now.observed += count
        watch.now.expected += expected
        _judge(watch, rules, length, count, expected, lines)
        if may_learn(watch, rules, start + length / 2):
            teach(watch.baseline, rules, start, length, count, count, count)
        grow_older(watch, rules, length)
        watch.spoilt = watch.incident.kind != NO_INCIDENT

    until = max(until, feed.clock)
    if until > feed.next_due:
        feed.next_due = math.inf
        for slot in range(len(dues)):
            if dues[slot] < until:
                dues[slot] = _expire_if_idle(watches[slot], rules, until, lines)
            feed.next_due = min(feed.next_due, dues[slot])
    return lines


@jit
def _judge(
    watch: Watch, rules: Rules, length: float, count: float, expected: float, lines: list[Line]
) -> None:
    if watch.age < rules.pace:
        return
    for index in range(SUMS):
        if watch.sums[index].value == 0:
            watch.sums[index].onset.time = watch.now.time  # An onset is the first wrong bin.
    tempered = min(count, _SPIKE * watch.cushion * expected + _SPIKE_EVENTS)
    if weigh(watch, count, tempered, expected):
        open_incident(watch, rules, lines)
    elif watch.incident.kind != NO_INCIDENT:
        review(watch, rules, length, lines)


@jit_inlined
def _vote(
    fleet: Watch,
    rules: Rules,
    clock: float,
    width: float,
    count: float,
    expected: float,
    lines: list[Line],
) -> None:
    """Add a key's bin to the fleet's evidence, with much the same weight for every key."""
    length = min(clock - fleet.now.time, width)
    fleet.now.time = clock
    if pause_at(fleet, rules, clock)[0]:
        return
    if expected > 0:
        fleet.now.observed += count
        fleet.now.expected += expected
        weight = min(1.0, _VOTE / expected)
        vote = min(weight * count, _LOUDEST_VOTE * weight * expected + 1)
        _judge(fleet, rules, length, vote, weight * expected, lines)
    if length > 0:
        grow_older(fleet, rules, length)


@jit_inlined
def _expire_if_idle(watch: Watch, rules: Rules, clock: float, lines: list[Line]) -> float:
    """Gives the time on the feed's clock at which the key would be, if it is not yet."""
    expiry = watch.last_event + watch.lag + rules.idle
    if watch.started and expiry < clock:
        watch.now.time = watch.last_event + rules.idle
        expire(watch, rules, lines)
    return float(expiry) if watch.started else math.inf
