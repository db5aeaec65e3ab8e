"""How much evidence it takes to open an incident, from the key's own history.

Real events cluster, so on a healthy feed a sum goes far higher than Poisson's law allows. A key
therefore keeps the highest peaks of each sum's excursions. A random walk that drifts down has peaks
above h at a rate proportional to 1 / (exp(h / s) - 1), where the scale s is 1 for Poisson events.
That is fitted to the m peaks that were kept in a watched time A. The threshold is where the rate
has fallen from m / A to the sum's share of the budget, and further out for the doubt about s.
"""

import math

import numpy as np

from streamhawkes._base import Floats
from streamhawkes._numeric.jit import jit, jit_inlined
from streamhawkes.monitor._evidence import FIRST_SURGE, SILENCE, SUMS

_PEAKS = 48
_STRIDE = 6  # Sorted peaks change smoothly, so one in so many is enough to fit the scale.
# Each sum's share of the budget. They add up to more than 1, as neighbours often cross together.
# The evidence of a drop cannot come faster than events were expected, and that of a surge can. So a
# key with at most the first of these many events a pace favours drops, and one with the second need
# not. The fleet is there to see an outage soon.
_QUIET_SHARES = np.array([0.08, 1.05, 0.15, 0.08, 0.45, 0.05])
_BUSY_SHARES = np.array([0.08, 0.12, 0.06, 0.15, 0.4, 0.45])
_FLEET_SHARES = np.array([0.7, 0.2, 0.1, 0.07, 0.15, 0.08])
_QUIET, _BUSY = 100.0, 400.0
# An overdispersed key shows its large clusters, and its baseline's errors, only in time. So its
# thresholds have a margin that falls as 1 / A, and rises with log(s), from this scale up to so
# many times it. Mild sums need it most.
_YOUNG_MARGINS = np.array([0.5, 1.0, 1.5, 1.5, 1.0, 0.5])
_LEAST_SCALE, _MOST_DISPERSION = 1.6, 10.0
_FIRST_PACES = 3.0  # Any key's baseline is rough in about so many, and that doubles its thresholds.
# A sum with few peaks has so many more, midway between the least scale and its milder neighbour's.
# It is then trusted as if it had at least so many.
_PRIOR_PEAKS, _FEWEST_PEAKS = 2.0, 8
# The scale is at most so many times the mean excess of the very highest few.
_HIGHEST, _MOST_EXCESSES = 4, 2.0
# A heavy tail has a huge scale, which would hide the worst flood yet. So a threshold is at most so
# many times the two highest peaks, and by this power more where the budget is rarer than the record
# is long. That bound is itself at least so many least scales.
_MOST_RECORDS, _RECORD_GROWTH, _LEAST_BOUND = 1.5, 0.25, 30.0
# An incident's peak counts as at most so many thresholds. If it was a false one, the threshold
# rises; if it was a disaster, the next is still seen.
_CENSORED_AT = 2.5
# Past so many incidents over the budget in one direction, each adds this share to the thresholds.
_FREE_DEBT, _INTEREST = 3.0, 0.12
_OLDER_BY = 3.0  # A generation of peaks lasts so many times as long as the one before.
# The next fit is when the watched time has grown by a share between these two: the time of so many
# events, or a quiet key's fits would cost more than its events do.
_SOONEST_REFIT, _LATEST_REFIT, _EVENTS_A_REFIT = 0.12, 0.5, 40.0
# Peaks far below the scale are mostly single clusters, and say less of the tail than their number.
_UNSEEN = 1.5
# An overdispersed key's margin is also wide until it has had about so many clusters.
_FEW_CLUSTERS = 40.0
# Its gaps show that it clusters long before its other peaks do. Where their scale is past the first
# of these, and fully at the second, the thresholds are doubled at so many events or at this share
# of the time between false incidents, whichever comes first.
_EVEN_GAPS, _UNEVEN_GAPS, _FIRST_EVENTS, _FIRST_SHARE = 1.1, 1.5, 400.0, 0.7
_MILD_TO_STRONG = np.r_[np.arange(FIRST_SURGE)[::-1], np.arange(FIRST_SURGE, SUMS)]

HISTORY = np.dtype(
    [
        ("thresholds", "f8", SUMS),
        ("to_enter", "f8", SUMS),  # The lowest of the newer peaks.
        ("scales", "f8", SUMS),
        ("watched", "f8"),  # The time that both generations cover, and the newer one's part of it.
        ("watched_newer", "f8"),
        ("refit_at", "f8"),  # The watched time at which the thresholds are out of date.
        ("debts", "f8", 2),  # The incidents beyond the budget: downwards, and upwards.
        ("newer", "f4", (SUMS, _PEAKS)),  # Two generations of peaks, each with the highest first.
        ("older", "f4", (SUMS, _PEAKS)),
    ],
    align=True,
)
History = np.record


@jit
def keep_peak(history: History, index: int, peak: float) -> None:
    """Note how high an excursion went."""
    peak = min(peak, _CENSORED_AT * history.thresholds[index], 1e30)
    place = _PEAKS - 1
    if peak <= history.newer[index, place]:
        return
    while place and history.newer[index, place - 1] < peak:
        history.newer[index, place] = history.newer[index, place - 1]
        place -= 1
    history.newer[index, place] = peak
    history.to_enter[index] = history.newer[index, _PEAKS - 1]


@jit
def add_watched(history: History, length: float, shortest: float, longest: float) -> None:
    """Add watched time, and drop the older generation once the newer has had its turn.

    So the peaks of a key's first days, when its rhythm was not known, are soon forgotten.
    """
    history.watched += length
    history.watched_newer += length
    older = history.watched - history.watched_newer
    if history.watched_newer >= min(max(_OLDER_BY * older, shortest), longest):
        for index in range(SUMS):
            history.to_enter[index] = 0.0
            for place in range(_PEAKS):
                history.older[index, place] = history.newer[index, place]
                history.newer[index, place] = 0.0
        history.watched, history.watched_newer, history.refit_at = history.watched_newer, 0.0, 0.0


@jit
def refit(
    history: History, between: float, pace: float, least_scale: float, rate: float, is_fleet: bool
) -> None:
    """Set the thresholds for one false incident in the time `between`."""
    growth = min(max(_EVENTS_A_REFIT / (rate * history.watched), _SOONEST_REFIT), _LATEST_REFIT)
    history.refit_at = (1 + growth) * history.watched
    scale, peaks = least_scale, np.empty(_PEAKS)
    gaps = _scale_of(history, SILENCE, peaks, least_scale)[1] / least_scale
    uneven = min(max((gaps - _EVEN_GAPS) / (_UNEVEN_GAPS - _EVEN_GAPS), 0.0), 1.0)
    doubt = uneven * (min(_FIRST_EVENTS / rate, _FIRST_SHARE * between) / history.watched) ** 2
    for index in _MILD_TO_STRONG:
        prior = least_scale if index == FIRST_SURGE else math.sqrt(scale * least_scale)
        number, scale = _scale_of(history, index, peaks, prior)
        lowest = peaks[-1]
        # Regular events have peaks that are all alike, and still may be a little late.
        scale = max(scale, 0.7 * least_scale, 0.03 * lowest)
        dispersion = math.log(min(max(scale / least_scale / _LEAST_SCALE, 1.0), _MOST_DISPERSION))
        allowed = _share(index, rate * pace, is_fleet) * history.watched / between
        level = _tail_level(number, lowest, scale, dispersion, allowed)

        youth = _YOUNG_MARGINS[index] * math.sqrt(pace * between) + _FEW_CLUSTERS * scale / rate
        margin = 1 + youth * dispersion / history.watched
        margin += (_FIRST_PACES * pace / history.watched) ** 2
        if number >= _FEWEST_PEAKS:
            record = (peaks[0] + peaks[1]) / 2 * max(1 / allowed, 1.0) ** _RECORD_GROWTH
            margin = min(margin, max(_MOST_RECORDS * record, _LEAST_BOUND * least_scale) / level)
        debt = max(history.debts[int(index >= FIRST_SURGE)] - _FREE_DEBT, 0.0)
        margin *= (1 + doubt) * (1 + _INTEREST * debt)
        history.thresholds[index], history.scales[index] = margin * level, margin * scale


@jit_inlined
def _tail_level(
    number: int, lowest: float, scale: float, dispersion: float, allowed: float
) -> float:
    """The level that `allowed` peaks would have passed, where `number` have passed `lowest`."""
    trusted = max(number / (1 + _UNSEEN * dispersion * math.exp(-lowest / scale)), _FEWEST_PEAKS)
    scales_up = max(trusted * ((max(number, 1) / allowed) ** (1 / trusted) - 1), 1.0)
    if lowest > 0:
        scales_up += math.log(math.exp(-lowest / scale - scales_up) - math.expm1(-lowest / scale))
    return float(max(lowest + scale * scales_up, 3 * scale))


@jit
def odds_against(history: History, index: int, peak: float) -> float:
    """How many times rarer than the sum's threshold a peak is, on a healthy feed."""
    above = max(peak - history.thresholds[index], 0.0) / history.scales[index]
    return math.exp(min(_PEAKS * math.log1p(above / _PEAKS), 600.0))


@jit_inlined
def _share(index: int, events_a_pace: float, is_fleet: bool) -> float:
    if is_fleet:
        return float(_FLEET_SHARES[index])
    busy = min(max(math.log(events_a_pace / _QUIET) / math.log(_BUSY / _QUIET), 0.0), 1.0)
    return float((1 - busy) * _QUIET_SHARES[index] + busy * _BUSY_SHARES[index])


@jit
def _scale_of(history: History, index: int, peaks: Floats, prior: float) -> tuple[int, float]:
    """Fill `peaks` from both generations. Gives the number above the last, and their scale."""
    newer, older, number, total = 0, 0, 0, 0.0
    for place in range(_PEAKS):
        if history.newer[index, newer] >= history.older[index, older]:
            peaks[place], newer = history.newer[index, newer], newer + 1
        else:
            peaks[place], older = history.older[index, older], older + 1
        if place < _PEAKS - 1 and peaks[place] > 0:
            number, total = number + 1, total + peaks[place]
    if peaks[-1] > 0:
        return number, _fitted_scale(peaks, total / number - peaks[-1])
    return number, (total + _PRIOR_PEAKS * prior) / (number + _PRIOR_PEAKS)


@jit_inlined
def _fitted_scale(peaks: Floats, excess: float) -> float:
    """Steps towards the s at which log(exp(peak / s) - 1) has a mean excess of 1.

    Peaks that all lie far below s do not show it, and then the highest few set a bound.
    """
    scale = excess = max(excess, 1e-3 * peaks[-1])
    for _ in range(6):
        base, product = math.expm1(-peaks[-1] / scale), 1.0
        for place in range(_STRIDE // 2, _PEAKS, _STRIDE):
            product *= math.expm1(-peaks[place] / scale) / base
        scale = excess + scale * math.log(product) * _STRIDE / _PEAKS
    highest = 0.0
    for place in range(_HIGHEST):
        highest += (peaks[place] - peaks[_HIGHEST]) / _HIGHEST
    return min(scale, max(excess, _MOST_EXCESSES * highest))
