"""Keys whose rows are events, and the silences between them.

A watch's time is cut into steps. Within one, the expected rate and the limits stand still, so the
moment at which a silence becomes an incident can be worked out. At its end the baseline learns from
it, and an open incident is reviewed.

A watch changes only at its key's events, at new scales, and at moments that follow from its own
state. So it does not matter when, or how often, it is brought up to date.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamhawkes._base import Floats, Ints
from streamhawkes._numeric.jit import jit, jit_inlined
from streamhawkes.monitor._baseline import (
    cushion,
    expected_in,
    mean_rate,
    shift_at,
    teach,
    usual_scale,
)
from streamhawkes.monitor._evidence import FACTORS, FIRST_SURGE, SILENCE, log_ratio, restart
from streamhawkes.monitor._fleet import (
    allowed,
    compare_with_others,
    count_key,
    fleet_scale,
    move_clock,
    no_lines,
    start_key,
)
from streamhawkes.monitor._incident import (
    adjustment,
    is_explained,
    missed,
    open_incident,
    review,
    weigh,
)
from streamhawkes.monitor._state import FLEET, NO_INCIDENT, Line, Rules, Watch
from streamhawkes.monitor._watch import expire, grow_older, may_learn, pause_at

# A key with few events has longer steps, or they would cost far more than its events do.
_STEPS_A_PACE, _FEWEST_STEPS, _STEPS_AN_EVENT = 48, 6, 1.0
# After a silence of so many times between false incidents, a key is asleep: each step is as long
# as the silence so far, so a gap of any length takes few of them.
_ASLEEP_AFTER = 2.0
_LULL_STEP = 0.1  # So a lull is the mean of about ten gaps.
# An event's tempered count is the first of these, and the second times its gap in expected events,
# up to 1. Were the first 0, a feed that comes in batches could grow unseen.
_IN_A_CLUSTER, _CLUSTER_TIGHTNESS = 0.2, 10.0
_ROUNDING = 1e-15


@jit
def take_events(
    feeds: NDArray[Any],
    watches: NDArray[Any],
    dues: Floats,
    rules: Rules,
    slots: Ints,
    times: Floats,
    gaps: Floats,
    scales: Floats,
    until: float,
) -> list[Line]:
    """Take the events, and then do all that is due before `until` or the feed's clock.

    Args:
        dues: for each slot, a time on the feed's clock before which it needs no attention.
        gaps: since each key's last event. One of 0 at another time says that its clock was wrong.
        scales: a known factor on each key's rate, from its event on; or empty.
    """
    feed, fleet, lines = feeds[0], feeds[0].fleet, no_lines()
    step, long_silence = rules.pace / _STEPS_A_PACE, _ASLEEP_AFTER * rules.between
    for row, slot in enumerate(slots):
        time, watch = times[row], watches[slot]
        clock = move_clock(feed, rules, time)
        if gaps[row] == 0 and step < abs(time - watch.last_event) < rules.idle:
            expire(watch, rules, lines)
        reached, was_asleep = max(time, clock - watch.lag), time - watch.last_event > long_silence
        if reached + watch.lag > dues[slot] or was_asleep or not watch.started:
            dues[slot] = _catch_up(watch, rules, reached, lines) + watch.lag
            if was_asleep or not watch.started:
                if not watch.started:
                    start_key(feed, watches, slot, rules, time)
                _wake(watch, rules, time)
                dues[slot] = -math.inf
        if clock - time != watch.lag:
            dues[slot] += clock - time - watch.lag - _ROUNDING * abs(clock)
            watch.lag = clock - time
        if clock >= feed.census_end or watch.census != feed.census:
            count_key(feed, watch, rules)
        is_in_fleet = fleet.started and watch.lag < step
        if is_in_fleet:
            if clock > feed.fleet_due:
                feed.fleet_due = _catch_up(fleet, rules, clock, lines)
            if clock - fleet.last_event > long_silence:
                _wake(fleet, rules, clock)
                feed.fleet_due = -math.inf
            if _take_event(fleet, clock, allowed(fleet, watch, clock)):
                open_incident(fleet, rules, lines)
                feed.fleet_due = -math.inf
            if len(scales):
                _set_scale(fleet, fleet_scale(fleet, scales[row]))
            feed.fleet_due = min(feed.fleet_due, _crossing(fleet))
        gap = missed(watch) + watch.rate * max(time - watch.now.time, 0.0)
        if _take_event(watch, time, 1.0):
            open_incident(watch, rules, lines)
            dues[slot] = -math.inf
        if is_in_fleet and watch.rate > 0:
            compare_with_others(fleet, watch, rules, clock, gap)
        if len(scales):
            _set_scale(watch, scales[row])
        # The event may have raised the rate at which a silence is judged.
        dues[slot] = min(dues[slot], _crossing(watch) + watch.lag)
        feed.next_due = min(feed.next_due, dues[slot])

    until = max(until, feed.clock)
    if fleet.started and until > feed.fleet_due:
        feed.fleet_due = _catch_up(fleet, rules, until, lines)
    if until > feed.next_due:
        feed.next_due = math.inf
        for slot in range(len(dues)):
            if dues[slot] < until:
                watch = watches[slot]
                dues[slot] = _catch_up(watch, rules, until - watch.lag, lines) + watch.lag
            feed.next_due = min(feed.next_due, dues[slot])
    return lines


@jit
def take_scales(
    feeds: NDArray[Any],
    watches: NDArray[Any],
    dues: Floats,
    slots: Ints,
    time: float,
    scales: Floats,
) -> None:
    """Give all keys new scales at a time on the feed's clock, before which nothing is due."""
    feed, fleet, usual, scaled = feeds[0], feeds[0].fleet, 0.0, 0.0
    for row, slot in enumerate(slots):
        watch = watches[slot]
        if watch.started and watch.scale != scales[row]:
            _wait_until(watch, max(time - watch.lag, watch.now.time))
            _set_scale(watch, scales[row])
            dues[slot] = feed.next_due = -math.inf
        if watch.started and watch.baseline.busy_hours:
            rate = mean_rate(watch.baseline)
            usual, scaled = usual + rate, scaled + rate * scales[row]
    if fleet.started and usual > 0:
        _wait_until(fleet, max(time, fleet.now.time))
        _set_scale(fleet, scaled / usual)
        feed.fleet_due = -math.inf


@jit
def _catch_up(watch: Watch, rules: Rules, time: float, lines: list[Line]) -> float:
    """Do all that is due before `time` if no event comes, and give when more is due."""
    while watch.started:
        expiry = math.inf if watch.slot == FLEET else watch.last_event + rules.idle
        crossing = _crossing(watch)
        due = min(expiry, crossing, watch.step_end)
        if due >= time:
            return float(due)
        _wait_until(watch, due)
        if due == expiry:
            expire(watch, rules, lines)
            break
        if due == crossing:
            open_incident(watch, rules, lines)
            continue
        length = due - watch.step_start
        if not watch.paused and 0 < length < _ASLEEP_AFTER * rules.between:
            start = watch.step_start + shift_at(rules, watch.step_start)
            if may_learn(watch, rules, start + length / 2):
                count, uncapped, tempered = _unscaled_counts(watch, length)
                explained = watch.step_count - count
                teach(watch.baseline, rules, start, length, count, uncapped, tempered, explained)
            if watch.incident.kind != NO_INCIDENT:
                review(watch, rules, length, lines)
            grow_older(watch, rules, length)
        _start_step(watch, rules)
    return math.inf


@jit_inlined
def _take_event(watch: Watch, time: float, count: float) -> bool:
    """Count an event as `count`, and say whether it opens an incident."""
    is_late = time < watch.now.time
    if time > watch.now.time:
        _wait_until(watch, time)
    watch.last_event = max(time, watch.last_event)
    if watch.paused:
        return False
    watch.now.observed += 1
    watch.step_count += count
    watch.step_uncapped += 1
    gap, baseline = missed(watch), watch.baseline
    tempered = count * (min(_IN_A_CLUSTER + _CLUSTER_TIGHTNESS * gap, 1.0) if watch.rate else 1.0)
    watch.step_tempered += tempered
    if is_late:
        # The feed's clock had run on without it. A backlog makes up for a drop, and is no surge.
        for index in range(FIRST_SURGE):
            watch.sums[index].value += log_ratio(index, count, 0.0)
            if watch.sums[index].value <= 0:
                restart(watch.sums[index], watch.now)
        return False
    if watch.rate == 0:
        return False
    if count > 0 and watch.incident.kind == NO_INCIDENT:
        unexcused = min(gap * min(watch.others, 1.0), 1 / _LULL_STEP)
        watch.lull += _LULL_STEP * (unexcused - watch.lull)
    watch.tempered_share = (baseline.tempered + 0.5) / (baseline.events + 0.5)
    return weigh(watch, count, tempered, 0.0)


@jit_inlined
def _unscaled_counts(watch: Watch, length: float) -> tuple[float, float, float]:
    """The step's count, uncapped count and tempered count, had there been no covariates.

    Events that they held back are filled in as expected. To divide by a small scale would teach the
    baseline much noise.
    """
    scale, held_back = 1 + watch.step_excess / length, 0.0
    if scale < 1 and watch.rate > 0:
        scale, held_back = 1.0, -watch.step_excess * watch.rate / watch.scale
    return (
        watch.step_count / scale + held_back,
        watch.step_uncapped / scale + held_back * watch.uncapped_share,
        watch.step_tempered / scale + held_back * watch.tempered_share,
    )


@jit_inlined
def _set_scale(watch: Watch, scale: float) -> None:
    watch.rate *= scale / watch.scale
    watch.scale = scale
    watch.back_to_usual = usual_scale(watch.baseline) / scale - 1


@jit_inlined
def _wait_until(watch: Watch, time: float) -> None:
    expected = watch.rate * (time - watch.now.time)
    watch.step_excess += (watch.scale - 1) * (time - watch.now.time)
    watch.now.time = time
    watch.now.expected += expected * watch.uncapped_share
    watch.accrued += expected
    if expected > 0:
        weigh(watch, 0.0, 0.0, expected)


@jit_inlined
def _crossing(watch: Watch) -> float:
    """When a sum reaches its limit, if no event comes and the step goes on."""
    if is_explained(watch, SILENCE) or watch.rate == 0:
        return math.inf
    missing = math.inf
    for index in range(FIRST_SURGE):
        to_go = max(watch.limits[index] - watch.sums[index].value, 0.0)
        missing = min(missing, to_go / ((1 - FACTORS[index]) * adjustment(watch, index)))
    return float(watch.now.time + missing / watch.rate)


@jit
def _wake(watch: Watch, rules: Rules, time: float) -> None:
    """Begin a step at the event of a key that is new, or was asleep."""
    _wait_until(watch, max(time, watch.now.time))
    watch.last_event = watch.now.time
    _start_step(watch, rules)


@jit
def _start_step(watch: Watch, rules: Rules) -> None:
    time, baseline, steps = watch.now.time, watch.baseline, _STEPS_A_PACE
    events = mean_rate(baseline) * rules.pace if baseline.busy_hours else math.inf
    while steps > max(_FEWEST_STEPS, _STEPS_AN_EVENT * events):
        steps //= 2
    step = rules.pace / steps
    shift, silence = shift_at(rules, time), time - watch.last_event
    end = (np.floor((time + shift) / step + 1e-3) + 1) * step - shift
    if silence > _ASLEEP_AFTER * rules.between:
        end = time + 2 * silence
    watch.paused, change = pause_at(watch, rules, time)
    watch.step_start, watch.step_end = time, min(max(end, time + _ROUNDING * abs(time)), change)
    watch.step_count = watch.step_uncapped = watch.step_tempered = 0.0
    watch.step_excess = watch.rate = 0.0
    watch.spoilt = watch.incident.kind != NO_INCIDENT
    if watch.age >= rules.pace and not watch.paused:
        length = watch.step_end - time
        watch.rate = expected_in(baseline, time + shift, length) / length
        watch.cushion = cushion(baseline, watch.rate)
        watch.rate *= watch.scale
        _set_scale(watch, watch.scale)  # The scale stays, but the usual one has moved.
        watch.uncapped_share = (baseline.uncapped + 0.5) / (baseline.events + 0.5)
