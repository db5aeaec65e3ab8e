"""One key's incident: when it opens, and when it closes as recovered or as the new normal."""

import math

import numpy as np

from streamhawkes._numeric.jit import jit, jit_inlined
from streamhawkes.monitor._baseline import accept
from streamhawkes.monitor._evidence import (
    FACTORS,
    FIRST_STEEP,
    FIRST_SURGE,
    FLOOD,
    SILENCE,
    SUMS,
    copy_tally,
    log_ratio,
    restart,
)
from streamhawkes.monitor._state import (
    CONFIRMED,
    DROP,
    NEW_NORMAL,
    NO_INCIDENT,
    RECOVERED,
    SILENT,
    STILL_OPEN,
    SURGE,
    Line,
    Rules,
    Watch,
)
from streamhawkes.monitor._thresholds import keep_peak, odds_against

# Recovery is weighed against the incident's own factor, within these bounds: a flood is not over
# when it has merely halved, nor a silence at the first event.
_DROPS, _SURGES = (0.2, 0.6), (1.5, 6.0)
# It takes this share of the evidence for opening, and a calm of one hold; or after a calm of so
# many holds, this much evidence.
_RECOVERY_SHARE, _LONG_CALM, _AMPLE_EVIDENCE = 0.5, 6.0, 8.0
_SHORTEST_HOLD = 1 / 24  # In paces.
# A change is the new normal after so many paces, or this share of the time between false
# incidents, if it has lately had so many events.
_LASTING_PACES, _LASTING_SHARE, _LASTING_EVENTS = 3.0, 0.1, 10.0
# Below this share of what is expected a key is nearly dead, and that takes so many times as long.
_NEARLY_DEAD, _NEARLY_DEAD_WAIT = 0.1, 5.0
_MOSTLY = 0.8  # A drop is called a silence if that is this share of its evidence.


@jit
def weigh(watch: Watch, count: float, tempered: float, expected: float) -> bool:
    """Add to the evidence what came up to `watch.now`, and say whether it opens an incident."""
    enough = False
    for index in range(SUMS):
        page = watch.sums[index]
        seen = tempered if FIRST_SURGE <= index < FLOOD else count
        value = page.value + log_ratio(index, seen, expected * adjustment(watch, index))
        if value > 0:
            page.value, page.peak = value, max(page.peak, value)
            enough |= value >= watch.limits[index] and not is_explained(watch, index)
            continue
        if page.peak > watch.history.to_enter[index] and not is_explained(watch, index):
            keep_peak(watch.history, index, page.peak)
        restart(page, watch.now)
    incident = watch.incident
    if incident.kind != NO_INCIDENT:
        evidence = count * math.log(incident.factor) - (incident.factor - 1) * expected
        incident.fresh = max(incident.fresh + evidence, 0.0)
        incident.recovery -= evidence
        if incident.recovery <= 0:
            incident.recovery, incident.calm_since = 0.0, watch.now.time
        incident.lately_count += count
        incident.lately_expected += expected
    return enough


@jit_inlined
def adjustment(watch: Watch, index: int) -> float:
    """What a sum multiplies the expected events by.

    A change that the other keys share, or that covariates foretell, is excused; but none is ever
    held against a key, as a fitted effect is rough. A silence that follows a lull is judged at the
    lull's rate. All this leaves lower thresholds for what comes out of the blue.
    """
    if index < FIRST_SURGE:
        factor = min(watch.others, 1.0) * (1 + min(watch.back_to_usual, 0.0))
        return float(factor / (max(watch.lull, 1.0) if index == SILENCE else 1.0))
    factor = max(watch.others, 1.0) * (1 + max(watch.back_to_usual, 0.0))
    factor *= watch.tempered_share if index < FLOOD else 1.0
    return float(factor * (watch.cushion if index >= FIRST_STEEP else 1.0))


@jit_inlined
def missed(watch: Watch) -> float:
    """The events that were expected since the last one."""
    return float(watch.sums[SILENCE].value / adjustment(watch, SILENCE))


@jit_inlined
def is_explained(watch: Watch, index: int) -> bool:
    """Whether an open incident goes the way of that sum."""
    kind = watch.incident.kind
    return bool(kind != NO_INCIDENT and (kind == SURGE) == (index >= FIRST_SURGE))


@jit
def open_incident(watch: Watch, rules: Rules, lines: list[Line]) -> None:
    """Open one at `watch.now`, on the word of the sum that is furthest past its limit."""
    incident, now = watch.incident, watch.now
    if incident.kind != NO_INCIDENT:  # It went the other way.
        close_incident(watch, rules, RECOVERED, lines)
    strongest = 0
    for index in range(SUMS):
        if _progress(watch, index) > _progress(watch, strongest):
            strongest = index
    onset = watch.sums[strongest].onset
    if strongest >= FIRST_SURGE:
        incident.kind = SURGE
    elif log_ratio(strongest, 0.0, missed(watch)) >= _MOSTLY * watch.sums[strongest].value:
        incident.kind, onset = SILENT, watch.sums[SILENCE].onset
    else:
        incident.kind = DROP
    copy_tally(incident.onset, onset)
    least, most = _SURGES if incident.kind == SURGE else _DROPS
    ratio = (now.observed - onset.observed) / max(now.expected - onset.expected, 1e-300)
    # One that comes back soon has to be calm for longer, so that it does not flap.
    is_back = incident.hold > 0 and now.time - incident.closed < 4 * incident.hold
    is_back &= (incident.factor > 1) == (incident.kind == SURGE)
    incident.factor = min(max(ratio, least), most)
    incident.hold = min(4 * incident.hold, rules.pace) if is_back else _SHORTEST_HOLD * rules.pace
    incident.opened = incident.calm_since = incident.fresh_from = now.time
    incident.fresh, incident.confirmed_from = 0.0, -math.inf
    incident.recovery = incident.lately_count = incident.lately_expected = incident.rarity = 0.0
    watch.spoilt = True
    _write(watch, rules, STILL_OPEN, lines)


@jit
def review(watch: Watch, rules: Rules, length: float, lines: list[Line]) -> None:
    """At the end of a step of that length, close the open incident if it is over or has lasted."""
    incident, now, thresholds = watch.incident, watch.now.time, watch.history.thresholds
    _note_rarity(watch, rules)
    quiet = missed(watch)
    if incident.kind != SURGE and quiet >= thresholds[SILENCE] / 2:
        incident.recovery, incident.calm_since = 0.0, now
    holds = (now - incident.calm_since) / incident.hold
    to_open = thresholds[_nearest_sum(incident.factor)]
    needed = _RECOVERY_SHARE * to_open
    if holds >= _LONG_CALM:
        needed = min(needed, _AMPLE_EVIDENCE)
    is_alive = incident.lately_count >= _LASTING_EVENTS and quiet < incident.lately_expected / 4
    if incident.lately_count < _NEARLY_DEAD * incident.lately_expected:
        is_alive &= now - incident.opened >= _NEARLY_DEAD_WAIT * lasting(rules)
    goes_on = holds < 1 and incident.recovery < _AMPLE_EVIDENCE / 2
    if holds >= 1 and incident.recovery >= needed:
        close_incident(watch, rules, RECOVERED, lines)
    elif now - incident.opened >= lasting(rules) and is_alive and goes_on:
        accept(watch.baseline, incident.lately_count / incident.lately_expected)
        close_incident(watch, rules, NEW_NORMAL, lines)
    elif incident.fresh >= to_open and now >= _next_confirmation(incident, rules):
        _write(watch, rules, CONFIRMED, lines)
        incident.confirmed_from, incident.fresh_from, incident.fresh = incident.fresh_from, now, 0.0
    keeps = 0.5 ** (3 * length / lasting(rules))
    incident.lately_count *= keeps
    incident.lately_expected *= keeps


@jit
def close_incident(watch: Watch, rules: Rules, reason: int, lines: list[Line]) -> None:
    """Close it at `watch.now`. The evidence that it explains is used up."""
    _write(watch, rules, reason, lines)
    for index in range(SUMS):
        if is_explained(watch, index):
            keep_peak(watch.history, index, watch.sums[index].peak)
        if is_explained(watch, index) or reason == NEW_NORMAL:
            restart(watch.sums[index], watch.now)
    watch.history.debts[int(watch.incident.kind == SURGE)] += 1
    watch.history.refit_at = 0.0
    watch.incident.kind, watch.incident.closed = NO_INCIDENT, watch.now.time


@jit_inlined
def lasting(rules: Rules) -> float:
    """How long a change must last to be the new normal."""
    return max(_LASTING_PACES * rules.pace, _LASTING_SHARE * rules.between)


@jit_inlined
def _progress(watch: Watch, index: int) -> float:
    return float(watch.sums[index].value / watch.limits[index])


@jit_inlined
def _next_confirmation(incident: np.record, rules: Rules) -> float:
    """The wait grows with the incident's age, so that a dead key is confirmed ever more rarely."""
    age = incident.fresh_from - incident.opened
    return float(incident.fresh_from + max(_SHORTEST_HOLD * rules.pace, age / 4))


@jit_inlined
def _nearest_sum(factor: float) -> int:
    index = SILENCE + 1
    while index < SUMS - 1 and factor**2 > FACTORS[index] * FACTORS[index + 1]:
        index += 1
    return index


@jit
def _note_rarity(watch: Watch, rules: Rules) -> None:
    for index in range(SUMS):
        if is_explained(watch, index):
            odds = odds_against(watch.history, index, watch.sums[index].peak)
            watch.incident.rarity = max(watch.incident.rarity, odds * rules.between)


@jit
def _write(watch: Watch, rules: Rules, reason: int, lines: list[Line]) -> None:
    incident, now = watch.incident, watch.now
    _note_rarity(watch, rules)
    lines.append(
        Line(
            slot=watch.slot,
            kind=incident.kind,
            reason=reason,
            clock=now.time + watch.lag,
            time=now.time,
            opened=incident.opened,
            began=incident.onset.time,
            observed=now.observed - incident.onset.observed,
            expected=now.expected - incident.onset.expected,
            rarity=incident.rarity,
            confirmed_from=incident.fresh_from if reason == CONFIRMED else incident.confirmed_from,
            confirmed_before=incident.confirmed_from,
        )
    )
