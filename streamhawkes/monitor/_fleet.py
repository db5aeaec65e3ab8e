"""What the keys share: the feed's clock, and the watch of the fleet as a whole.

The fleet is watched like one more key, which has the events of all. But its incident is one of
*many* keys. So no key counts for more than a share of what the fleet expects, and the fleet does
not use a sum that a change of that share could drive.

In return each key is told how busy the others are, so that what moves them all is not its fault.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamhawkes._numeric.jit import jit, jit_inlined
from streamhawkes.monitor._evidence import Tally
from streamhawkes.monitor._state import FLEET, NO_INCIDENT, WATCH, Feed, Line, Rules, Watch
from streamhawkes.monitor._watch import expire, start_watch

_FEWEST_KEYS = 4
_LEAST_KEY_SHARE, _FAIR_SHARES = 0.125, 1.25
_CENSUS_KEEPS = 0.75  # Of the keys that were counted a pace ago, whether or not they report again.
_BURST = 3.0  # The events that a key may add to the fleet's at once.
# The others' recent events fade in this share of a pace. They are joined by so many that came as
# expected, and excuse a change by at most this factor, so that an outage is still each key's too.
_LATELY, _AS_EXPECTED, MOST_EXCUSED = 1 / 12, 30.0, 2.0
_LONGEST_GAP = 8.0  # In expected events. A longer one is the key's own affair.
_SCALE_STEP = 0.1  # The fleet's known factor is that of about its last ten events.
_BLANK = np.zeros(1, WATCH)


@jit_inlined
def move_clock(feed: Feed, rules: Rules, time: float) -> float:
    """The feed's clock once a row of this time has come."""
    if not feed.started:
        feed.started, feed.clock, feed.census_end = True, time, time + rules.pace
        feed.next_due = feed.fleet_due = -math.inf
    feed.clock = max(feed.clock, time)
    return float(feed.clock)


@jit
def start_key(feed: Feed, watches: NDArray[Any], slot: int, rules: Rules, time: float) -> None:
    """Give a key a new watch. One that has expired keeps only when it was first seen."""
    first_clock = watches[slot].first_clock if watches[slot].baseline.hour else feed.clock
    watches[slot] = _BLANK[0]
    watch = watches[slot]
    watch.slot, watch.first_clock, watch.lag = slot, first_clock, feed.clock - time
    start_watch(watch, rules, time)
    feed.starts += 1


@jit
def count_key(feed: Feed, watch: Watch, rules: Rules) -> None:
    """Keep count of the keys that report, from which follows how much one may weigh."""
    if feed.clock >= feed.census_end:
        feed.census, feed.census_end = feed.census + 1, feed.clock + rules.pace
        feed.keys_before, feed.keys = max(feed.keys, _CENSUS_KEEPS * feed.keys_before), 0.0
    watch.census = feed.census
    feed.keys += 1
    keys, fleet = max(feed.keys, feed.keys_before), feed.fleet
    if keys < _FEWEST_KEYS or not rules.has_fleet:
        fleet.key_share = math.inf
        return
    if not fleet.started:
        fleet.slot = FLEET
        start_watch(fleet, rules, feed.clock)
    fleet.key_share = max(_LEAST_KEY_SHARE, _FAIR_SHARES / keys)
    fleet.caution = keys / (keys - 1)  # With one key dead, the others' lulls seem so much longer.


@jit_inlined
def allowed(fleet: Watch, watch: Watch, clock: float) -> float:
    """How much of an event counts for the fleet: what is left of its key's allowance."""
    accrued = fleet.accrued + fleet.rate * max(clock - fleet.now.time, 0.0)
    earned = min(fleet.key_share, 1.0) * max(accrued - watch.allowed_at, 0.0)
    spent = max(watch.spent - earned, 0.0)
    count = min(1.0, _BURST - spent)
    watch.spent, watch.allowed_at = spent + count, accrued
    if fleet.rate == 0:  # While the fleet expects nothing, its count stands in for that.
        fleet.accrued += count
    return float(count)


@jit_inlined
def compare_with_others(fleet: Watch, watch: Watch, rules: Rules, clock: float, gap: float) -> None:
    """Pool an event that came after a `gap`, in expected events, and set the key's `others`.

    Only events are pooled, so a dead key says nothing, and nor does one in an incident.
    """
    weight = min(1.0, min(fleet.key_share, 1.0) * fleet.rate / watch.rate)
    weight *= watch.incident.kind == NO_INCIDENT
    for lately in (fleet.lately, watch.lately):
        _fade(lately, clock, _LATELY * rules.pace)
        lately.observed += weight
        lately.expected += weight * min(gap, _LONGEST_GAP)
    observed = max(fleet.lately.observed - watch.lately.observed, 0.0) + _AS_EXPECTED
    expected = max(fleet.lately.expected - watch.lately.expected, 0.0) + _AS_EXPECTED
    watch.others = min(max(observed / expected, 1 / MOST_EXCUSED), MOST_EXCUSED)


@jit_inlined
def _fade(lately: Tally, clock: float, memory: float) -> None:
    keeps = math.exp(min(lately.time - clock, 0.0) / memory)
    lately.time = clock
    lately.observed *= keeps
    lately.expected *= keeps


@jit_inlined
def fleet_scale(fleet: Watch, scale: float) -> float:
    """The fleet's known factor after an event with this one.

    A key with a large factor has more of the events, so the mean is a harmonic one.
    """
    return float(1 / (1 / fleet.scale + _SCALE_STEP * (1 / scale - 1 / fleet.scale)))


@jit
def end_watches(watches: NDArray[Any], slots: NDArray[Any], rules: Rules) -> list[Line]:
    """Close these keys' incidents as expired."""
    lines = no_lines()
    for slot in slots:
        expire(watches[slot], rules, lines)
    return lines


@jit_inlined
def no_lines() -> list[Line]:
    """An empty list, whose type the compiler can tell."""
    return [Line(0, 0, 0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0) for _ in range(0)]
