"""A watch's life, whether its rows are events or bins: its start, its ageing, pauses and end."""

import math

import numpy as np

from streamhawkes._numeric.jit import jit
from streamhawkes.monitor._baseline import is_routine, mean_rate, start_baseline
from streamhawkes.monitor._evidence import FACTORS, SILENCE, SUMS, restart
from streamhawkes.monitor._incident import close_incident, lasting
from streamhawkes.monitor._state import EXPIRED, FLEET, NO_INCIDENT, Line, Rules, Watch
from streamhawkes.monitor._thresholds import add_watched, keep_peak, refit

_SETTLING_PACES = 2.0  # A key learns its baseline for one, and then its thresholds for another.
# In paces. The first generation of peaks, which is soonest forgotten, has those of a rough rhythm.
_FIRST_GENERATION = 2.5
_LONGEST_GENERATION = 6.0  # In times between false incidents.
# Counts in the millions vary by some share of themselves, whatever Poisson's law says.
_LEAST_NOISE = 0.01
# A sum rises while the rate is beyond so many times the expected one.
_BREAK_EVEN = np.r_[0.0, (FACTORS[1:] - 1) / np.log(FACTORS[1:])]
_BEYOND_ONE_KEY = 1.2  # Near that rate a sum wanders far, so one key must not even come close.
_LONGEST_ROUTINE = 6.0  # In paces. One incident that lasts a week is not a weekly one.


@jit
def start_watch(watch: Watch, rules: Rules, time: float) -> None:
    """Begin a row of zeros at its key's first time."""
    watch.started, watch.census = True, -1
    watch.uncapped_share = watch.tempered_share = watch.caution = watch.cushion = 1.0
    watch.lull = watch.scale = watch.others = 1.0
    watch.now.time = watch.last_event = watch.step_start = watch.step_end = time
    start_baseline(watch.baseline, rules, time)
    for index in range(SUMS):
        restart(watch.sums[index], watch.now)
        watch.history.thresholds[index] = watch.limits[index] = math.inf


@jit
def expire(watch: Watch, rules: Rules, lines: list[Line]) -> None:
    """End the watch at `watch.now`. Its row has to be zeroed before it starts again."""
    if watch.incident.kind != NO_INCIDENT:
        close_incident(watch, rules, EXPIRED, lines)
    watch.started = False


@jit
def pause_at(watch: Watch, rules: Rules, time: float) -> tuple[bool, float]:
    """Whether a maintenance window holds at `time`, and when that may next change."""
    paused, change, keys = False, math.inf, 0
    for window, slot in enumerate(rules.pause_slots):
        start, end = rules.pause_from[window], rules.pause_to[window]
        applies = slot in (FLEET, watch.slot)
        if end > time and (applies or watch.slot == FLEET):
            change = min(change, start if start > time else end)
            paused |= start <= time and applies
            keys += start <= time
    # The fleet does not feel one key's absence, but it would that of several.
    return paused or keys > 1, change


@jit
def may_learn(watch: Watch, rules: Rules, local_time: float) -> bool:
    """Whether the baseline is to learn from the stretch around that time, which has just ended."""
    incident, brief = watch.incident, min(lasting(rules), _LONGEST_ROUTINE * rules.pace)
    is_brief = incident.kind != NO_INCIDENT and watch.now.time - incident.opened < brief
    return is_routine(watch.baseline, local_time, watch.age, is_brief) or not watch.spoilt


@jit
def grow_older(watch: Watch, rules: Rules, length: float) -> None:
    """Count so much more time as watched, and bring the limits up to date."""
    history, settled = watch.history, _SETTLING_PACES * rules.pace
    if watch.age >= rules.pace and watch.incident.kind == NO_INCIDENT:
        add_watched(
            history, length, _FIRST_GENERATION * rules.pace, _LONGEST_GENERATION * rules.between
        )
    if watch.age < settled <= watch.age + length:
        # What is under way as it settles is history too. Only a silence goes on.
        for index in range(SILENCE + 1, SUMS):
            keep_peak(history, index, watch.sums[index].peak)
            restart(watch.sums[index], watch.now)
    watch.age += length
    for side in range(2):
        history.debts[side] = max(history.debts[side] - length / (2 * rules.between), 0.0)
    if watch.age >= settled and history.watched > history.refit_at:
        rate = mean_rate(watch.baseline) if watch.baseline.busy_hours else 1.0
        least_scale = max(1.0, _LEAST_NOISE * rate * watch.bin_width)
        refit(history, rules.between, rules.pace, least_scale, rate, watch.slot == FLEET)
    for index in range(SUMS):
        limit = history.thresholds[index] * (watch.caution if FACTORS[index] < 1 else 1.0)
        is_used = abs(_BREAK_EVEN[index] - 1) > _BEYOND_ONE_KEY * watch.key_share
        watch.limits[index] = limit if is_used else math.inf
