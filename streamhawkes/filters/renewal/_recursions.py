"""The exact forward and backward passes under renewal immigration (Chen and Stindl, 2018).

A candidate is a past event that may have been the last immigrant. Candidates are kept oldest
first, each with its age, the log of its probability omega, and the cumulative hazard H at its age.
Logs keep the weights that a long gap or a sharp law would underflow.
"""

import math

import numpy as np

from streamhawkes._base import Floats, Ints
from streamhawkes._numeric.jit import jit, jit_inlined
from streamhawkes._numeric.laws import LOGNORMAL, WEIBULL, Law, deposit, hazard, hazards
from streamhawkes._numeric.vector import add_up, decay, dot, grow, largest, log

AGE, LOG_WEIGHT, TOTAL = range(3)
"""The rows of an array of candidates."""

LOG_IMMIGRATION, LOG_SURVIVAL, LOG_INTENSITY = range(3)
"""The rows of the forward pass's results. The survival is the chance of no immigrant in the gap."""

AS_IMMIGRANT, ADDED = range(2)
"""The rows of `steps`: each event's log filtered probability of being an immigrant, and what it
added to the log weight of the candidates before it."""

_LAG, _CHANCE = range(2)

NEGLIGIBLE = math.log(1e-12)
"""The log weight under which the oldest candidate is dropped, unless a rough answer will do."""


@jit
def forward(
    law: Law,
    gaps: Floats,
    excitation: Floats,
    bounds: Ints,
    known: Floats,
    places: Ints,
    cap: int,
    floor: float,
    keep: bool,
) -> tuple[Floats, Floats, Ints, Ints, Floats]:
    """Filter the events of one stream after another. A cap of 0 means none.

    Stream s has the events from bounds[s], and begins with the `known` candidates from places[s].
    Only its first gap may be 0: that event is the immigrant that sets the clock going.

    Returns:
        The results; the last candidates of all streams, and where each stream's begin and end; and
        where those after each event begin in the trail, which has their ages and weights if `keep`.
    """
    room = known.shape[1] + len(gaps) + 4
    work, spans = np.empty((6, room)), np.empty((len(bounds) - 1, 2), np.int64)
    ages, logs, totals = work[AGE], work[LOG_WEIGHT], work[TOTAL]
    fresh, log_hazards, scratch = work[3], work[4], work[5]
    # Entries past the newest have no weight, so that loops may run on to a multiple of four.
    for j in range(room):
        ages[j], logs[j], totals[j] = law.scale, -math.inf, 0.0
    out, edges = np.empty((3, len(gaps))), np.zeros(len(gaps) + 1, np.int64)
    trail = np.empty((2, 48 * len(gaps) if keep else 0))
    # Under a falling hazard, a long gap can raise a candidate's weight by up to exp(H).
    recovery = floor / NEGLIGIBLE * 10.0 if law.code == LOGNORMAL or law.shape < 1.0 else 0.0
    rising = law.code == LOGNORMAL or law.shape > 1.0
    high = 0
    for stream in range(len(spans)):
        low = high
        for j in range(places[stream], places[stream + 1]):
            ages[high], logs[high] = known[AGE, j], known[LOG_WEIGHT, j]
            totals[high] = known[TOTAL, j]
            high += 1
        for i in range(bounds[stream], bounds[stream + 1]):
            if gaps[i] == 0 and i == bounds[stream]:
                out[LOG_IMMIGRATION, i] = out[LOG_INTENSITY, i] = hazard(law, 0.0)[1]
                out[LOG_SURVIVAL, i] = 0.0
            else:
                count = high - low
                padded = low + ((count + 3) & ~3)
                age, weight, total = ages[low:padded], logs[low:padded], totals[low:padded]
                survival = immigration = 0.0
                if law.code == WEIBULL:
                    survival, immigration = _age_weibull(
                        law, gaps[i], age, weight, total, fresh, scratch
                    )
                else:
                    grow_older(law, gaps[i], age[:count], weight, total, fresh, log_hazards)
                if survival > 1e-30 and 1e-30 < immigration * gaps[i] < 1e30:
                    immigration /= survival
                    intensity = immigration + excitation[i]
                    log_survival, log_intensity = log(survival), log(intensity)
                    log_immigration, shift = log(immigration), -log_survival
                else:
                    if law.code == WEIBULL:
                        hazards(law, age[:count], fresh, log_hazards)
                    log_survival = normalise(weight[:count], scratch)
                    for j in range(count):
                        log_hazards[j] += weight[j]
                    log_immigration = log_sum(log_hazards[:count], scratch)
                    log_intensity = np.logaddexp(log_immigration, math.log(excitation[i]))
                    shift = 0.0
                shift += math.log(excitation[i]) - log_intensity
                for j in range(len(weight)):
                    weight[j] += shift
                ages[high], logs[high], totals[high] = 0.0, log_immigration - log_intensity, 0.0
                out[LOG_IMMIGRATION, i], out[LOG_SURVIVAL, i] = log_immigration, log_survival
                out[LOG_INTENSITY, i] = log_intensity
                high += 1
                while logs[low] + min(recovery, totals[low]) < floor:
                    # Under a rising hazard, it may be the only one that can explain an immigrant.
                    if rising and logs[low] + hazard(law, ages[low])[1] - log_immigration > floor:
                        break
                    low += 1
                if 0 < cap < high - low:
                    _merge(law, ages[low:high], logs[low:high], totals[low:high], scratch)
                    low += 1
            count, used = high - low, edges[i]
            edges[i + 1] = used + count
            if keep:
                if used + count > trail.shape[1]:
                    trail = _wider(trail, used, 2 * (used + count))
                for j in range(count):
                    trail[AGE, used + j], trail[LOG_WEIGHT, used + j] = ages[low + j], logs[low + j]
        spans[stream, 0], spans[stream, 1] = low, high
    return out, work[:3], spans, edges, trail


@jit
def _wider(table: Floats, used: int, size: int) -> Floats:
    """A table of so many columns, which begins with the used ones of this."""
    wider = np.empty((len(table), size))
    for row in range(len(table)):
        for j in range(used):
            wider[row, j] = table[row, j]
    return wider


@jit
def updates_of(gaps: Floats, logs: Floats, integrals: Floats) -> Floats:
    """The rows of `Updates`, from those of `forward` and the kernel's part of the compensator."""
    out = np.empty((4, len(gaps)))
    intensity, residual, log_score, p_immigrant = out[0], out[1], out[2], out[3]
    for i, log_intensity in enumerate(logs[LOG_INTENSITY]):
        intensity[i] = math.exp(log_intensity)
        residual[i] = integrals[i] + np.maximum(-logs[LOG_SURVIVAL, i], 0.0)
        log_score[i] = log_intensity - residual[i] if gaps[i] > 0 else 0.0
        p_immigrant[i] = math.exp(logs[LOG_IMMIGRATION, i] - log_intensity) if gaps[i] > 0 else 1.0
    return out


@jit
def grow_older(
    law: Law, gap: float, ages: Floats, logs: Floats, totals: Floats, fresh: Floats, rates: Floats
) -> None:
    """Age the candidates over a gap with no immigrant in it. `rates` gets their log hazards."""
    for j in range(len(ages)):
        ages[j] += gap
    hazards(law, ages, fresh, rates)
    for j in range(len(ages)):
        logs[j] -= fresh[j] - totals[j]
        totals[j] = fresh[j]


@jit_inlined
def _age_weibull(
    law: Law, gap: float, ages: Floats, logs: Floats, totals: Floats, work: Floats, more: Floats
) -> tuple[float, float]:
    """`grow_older`, with the sums of v and of v h, which may have underflowed.

    Each loop has one log or exp: the processor overlaps short chains of operations, not long ones.
    """
    k, per_scale, count = law.shape, 1.0 / law.scale, len(ages)
    for j in range(count):
        ages[j] += gap
        work[j] = k * log(ages[j] * per_scale)
    for j in range(count):
        total = grow(min(work[j], 690.0))
        logs[j] -= total - totals[j]
        totals[j] = total
    for j in range(count):
        work[j] = decay(-logs[j])
        more[j] = totals[j] / ages[j]
    return add_up(work[:count]), k * dot(work[:count], more)


@jit
def log_sum(logs: Floats, shares: Floats) -> float:
    """log(sum(exp(logs))). `shares` is left with the terms, each over the largest."""
    top = largest(logs)
    for j in range(len(logs)):
        shares[j] = decay(top - logs[j])
    return top + math.log(add_up(shares[: len(logs)]))


@jit
def normalise(logs: Floats, scratch: Floats) -> float:
    """Make log weights sum to 1, and return the log of their old sum.

    The largest is taken off first, as after a long gap it would swallow any other term.
    """
    top = largest(logs)
    for j in range(len(logs)):
        logs[j] -= top
    rest = log_sum(logs, scratch)
    for j in range(len(logs)):
        logs[j] -= rest
    return top + rest


@jit
def _merge(law: Law, ages: Floats, logs: Floats, totals: Floats, weights: Floats) -> None:
    """Join the two neighbours whose hazards differ least for their weight. Entry 0 is freed."""
    for j in range(len(ages)):
        weights[j] = decay(-logs[j]) + 1e-150
    best, least = 0, math.inf
    # The newest has an age of 0 and stays apart.
    for j in range(len(ages) - 2):
        apart = (ages[j] - ages[j + 1]) / ages[j + 1]
        cost = min(weights[j], weights[j + 1]) * apart * apart
        if cost < least:
            best, least = j, cost
    joint = np.logaddexp(logs[best], logs[best + 1])
    if joint > -math.inf:
        ages[best + 1] += math.exp(logs[best] - joint) * (ages[best] - ages[best + 1])
    logs[best + 1], totals[best + 1] = joint, hazard(law, ages[best + 1])[0]
    for j in range(best, 0, -1):
        ages[j], logs[j], totals[j] = ages[j - 1], logs[j - 1], totals[j - 1]


@jit
def _predecessors(law: Law, gaps: Floats, steps: Floats, i: int, count: int, work: Floats) -> None:
    """Given that event i is an immigrant, the law of the immigrant before it.

    Event 0 is the start. Column m of `work` gets the lag to event i - 1 - m, and its chance.
    """
    ages, shares, totals, logs = work[_LAG], work[_CHANCE], work[2], work[3]
    age = carried = 0.0
    for m in range(count):
        age += gaps[i - 1 - m]
        ages[m] = age
    hazards(law, ages[:count], totals, logs)
    for m in range(count):
        logs[m] += steps[AS_IMMIGRANT, i - 1 - m] + carried - totals[m]
        carried += steps[ADDED, i - 1 - m]
    log_sum(logs[:count], shares)
    scale = 1.0 / add_up(shares[:count])
    for m in range(count):
        shares[m] *= scale


@jit
def backward(
    law: Law,
    gaps: Floats,
    steps: Floats,
    sizes: Ints,
    immigrant: Floats,
    origin: float,
    step: float,
    pairs: Floats,
) -> None:
    """Smooth. `immigrant` comes in as each event's probability of being the last immigrant.

    It leaves as its probability of being one at all. If `pairs` has room, the probability that two
    events are consecutive immigrants is added to it, on a log grid of their distance.
    """
    work = np.empty((4, sizes.max()))
    for i in range(len(gaps), 0, -1):
        count, chance = sizes[i - 1], immigrant[i]
        if chance > 1e-30:
            _predecessors(law, gaps, steps, i, count, work)
            for m in range(count):
                work[_CHANCE, m] *= chance
                immigrant[i - 1 - m] += work[_CHANCE, m]
            if len(pairs):
                deposit(work[_LAG, :count], work[_CHANCE], origin, step, pairs)


@jit
def trace_back(
    law: Law, gaps: Floats, steps: Floats, sizes: Ints, last: int, draws: Floats
) -> Ints:
    """The immigrants of one draw from the posterior, given the last of them."""
    work, found, count = np.empty((4, sizes.max())), np.empty(len(gaps), np.int64), 0
    while last > 0:
        found[count] = last
        _predecessors(law, gaps, steps, last, sizes[last - 1], work)
        cumulative = np.cumsum(work[_CHANCE, : sizes[last - 1]])
        last -= 1 + np.searchsorted(cumulative, draws[count] * cumulative[-1])
        count += 1
    return found[:count]
