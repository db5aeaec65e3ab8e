"""The Hawkes log-likelihood with its gradient and Hessian, in one pass over the events.

With x = b u for the lag u of each earlier event, the pass carries B, C and E: the sums of
exp(-x), x exp(-x) and x^2 exp(-x). A component adds w b B to the intensity; the first and second
derivatives of that in log b are w b (B - C) and w b (B - 3 C + E).
"""

import math
from dataclasses import dataclass
from operator import add
from typing import NamedTuple

import numpy as np

from streamhawkes._base import Floats, Ints
from streamhawkes._numeric.cores import LONG, both, inherited
from streamhawkes._numeric.jit import jit
from streamhawkes._numeric.vector import BLOCK, add_up, carry, decay_all, dot, log, sum_of_logs
from streamhawkes.fit._sample import Sample


@dataclass(frozen=True, eq=False)
class Terms:
    """A kernel's exponentials at one point, with their derivatives in the point's coordinates.

    Attributes:
        weights: the P weights.
        decays: the P decays.
        jacobian: one row a coordinate; the columns are the weights, then the log decays.
        bend: the weights' second derivatives, one weight along the last axis. The log decays are
            linear in the point.
    """

    weights: Floats
    decays: Floats
    jacobian: Floats
    bend: Floats


class Weighting(NamedTuple):
    """Factors on the events. An empty array stands for factors of 1.

    Attributes:
        shares: on each scored event's log intensity.
        parents: on the offspring of the event before each scored event; 0 where there is none.
        lasts: on the offspring of each realisation's last event.
    """

    shares: Floats
    parents: Floats
    lasts: Floats

    @classmethod
    def of(cls, sample: Sample, shares: Floats) -> "Weighting":
        """From the sample's factors on the offspring, if it has any."""
        if sample.sizes is None:
            return _PLAIN._replace(shares=shares)
        padded = [np.r_[0.0, sizes][window.history :] for window, sizes in sample.parents()]
        parents = np.concatenate([sizes[:-1] for sizes in padded])
        return cls(shares, parents, np.array([sizes[-1] for sizes in padded]))


class _Stretch(NamedTuple):
    """Events as in `Sample`. The first realisation goes on from the sums `earlier`."""

    gaps: Floats
    edges: Ints
    history: Floats
    tails: Floats
    earlier: Floats


_B, _C, _E = range(3)
"""The columns of the sums that a pass carries."""

DUE, DUE_SLOPE, DUE_CURVE = 3, 4, 5
"""The rows of the scores that come from the compensator: the children due, and its derivatives."""

_PLAIN = Weighting(np.empty(0), np.empty(0), np.empty(0))
_Sums = tuple[float, float, Floats, Floats]


def derivatives(
    sample: Sample, rate: float, rate_is_free: bool, terms: Terms, weighting: Weighting = _PLAIN
) -> tuple[float, Floats, Floats]:
    """The value, gradient and Hessian, in the log rate (if free) and the kernel's coordinates."""
    w, b, lead = terms.weights, terms.decays, int(rate_is_free)
    directions = np.zeros((lead + len(terms.jacobian), 1 + 2 * len(w)))
    directions[:lead, 0] = rate
    directions[lead:, 1:] = terms.jacobian * np.concatenate([np.ones(len(w)), w])
    value, by_rate, scores, information = sweep(sample, rate, w, b, directions, weighting)
    gradient, bend = chain(terms, *(scores[:DUE] - scores[DUE:]))
    hessian = -information
    hessian[:lead, :lead] += rate * by_rate
    hessian[lead:, lead:] += bend
    return value, np.concatenate([[rate * by_rate] * lead, gradient]), hessian


def chain(terms: Terms, slope: Floats, cross: Floats, curve: Floats) -> tuple[Floats, Floats]:
    """The gradient and Hessian, in the kernel's coordinates, of sum_j w_j f_j(log b_j).

    `slope`, `cross` and `curve` are each f_j and its first and second derivatives.
    """
    w, order = terms.weights, len(terms.weights)
    by_weight, by_decay = terms.jacobian[:, :order], terms.jacobian[:, order:]
    mixed = (by_weight * cross) @ by_decay.T
    hessian = terms.bend @ slope + mixed + mixed.T + (by_decay * (w * curve)) @ by_decay.T
    return by_weight @ slope + by_decay @ (w * cross), hessian


def sweep(
    sample: Sample,
    rate: float,
    w: Floats,
    b: Floats,
    directions: Floats,
    weighting: Weighting = _PLAIN,
    probes: int = 0,
) -> _Sums:
    """One pass over the events.

    Each row of `directions` mixes the intensity's raw derivatives: 1, then each b B, then each
    b (B - C).

    The last `probes` components have a weight of 0, and their b B are the last directions. They
    get only the scores of their weights, and no information on each other. They take no weighting.

    Returns:
        The log-likelihood; its derivative in the rate; six rows of scores; and the sum over events
        of the outer product of the mixtures over the intensity. The first three scores are the log
        intensities' derivative in each weight, and the first and second derivatives of that in
        log b with the intensity held still. The other three are the same for the compensator.
    """

    def over(edges: Ints, history: Floats, tails: Floats, past: Floats | None = None) -> _Sums:
        scores, information = np.zeros((6, len(w))), np.zeros((len(directions), len(directions)))
        earlier = np.zeros((len(w), 3)) if past is None else inherited(past, b)
        earlier[len(w) - probes :, _C:] = 0.0
        logs, inverses = _sweep(
            _Stretch(gaps=sample.gaps, edges=edges, history=history, tails=tails, earlier=earlier),
            weighting, rate, w, b, directions, probes, scores, information,
        )  # fmt: skip
        return logs, inverses, scores, information

    edges, history, tails = sample.edges, sample.history, sample.tails
    if len(sample) < LONG or len(weighting.lasts):
        logs, inverses, scores, information = over(edges, history, tails)
    else:
        # Realisation r is cut in two at the middle event.
        middle = len(sample) // 2
        r = int(np.searchsorted(edges, middle)) - 1
        past = sample.windows[r].times[: int(history[r]) + middle - edges[r]]
        early = np.r_[edges[: r + 1], middle], history[: r + 1], np.r_[tails[:r], 0.0]
        late = np.r_[middle, edges[r + 1 :]], np.r_[1.0, history[r + 1 :]], tails[r:], past
        logs, inverses, scores, information = map(
            add, *both(lambda: over(*early), lambda: over(*late))
        )
    return logs - rate * sample.duration, inverses - sample.duration, scores, information


@jit
def _sweep(
    stretch: _Stretch,
    weighting: Weighting,
    mu: float,
    w: Floats,
    b: Floats,
    directions: Floats,
    probes: int,
    scores: Floats,
    information: Floats,
) -> tuple[float, float]:
    """Add to `scores` and `information`. Returns the value, and the sum of 1 / intensity."""
    gaps, edges, history, tails, earlier = stretch
    shares, parents, lasts = weighting
    order, live = len(w), len(w) - probes
    raw, mixed = np.ones((1 + 3 * order, BLOCK)), np.empty((len(directions), BLOCK))
    kept, intensity, inverse = np.empty(BLOCK), np.empty(BLOCK), np.empty(BLOCK)
    carried = np.empty((order, 3))
    value = inverses = 0.0
    for r in range(len(tails)):
        # With no factors every gap follows an event of size 1, so a missing one is taken off here.
        missing, last, offspring = history[r] - 1.0, 1.0, edges[r + 1] - edges[r] + history[r]
        if len(lasts):
            missing, last = 0.0, lasts[r]
            offspring = last + add_up(parents[edges[r] : edges[r + 1]])
        for j in range(order):
            carried[j, _B], carried[j, _C], carried[j, _E] = missing, 0.0, 0.0
            if r == 0:
                for k in range(3):
                    carried[j, k] += earlier[j, k]
                value -= w[j] * earlier[j, _B]
                scores[DUE, j] += earlier[j, _B]
                scores[DUE_SLOPE, j] -= earlier[j, _C]
                scores[DUE_CURVE, j] -= earlier[j, _C] - earlier[j, _E]
        for first in range(edges[r], edges[r + 1], BLOCK):
            block = gaps[first : min(first + BLOCK, edges[r + 1])]
            count, sizes = len(block), parents[first:] if len(lasts) else raw[0]
            for i in range(count):
                intensity[i] = mu
            for j in range(live, order):
                plain, height = raw[1 + j], b[j]
                decay_all(height, block, kept)
                carried[j, _B] = carry(kept[:count], carried[j, _B])
                for i in range(count):
                    plain[i] = height * kept[i]
            for j in range(live):
                decay_all(b[j], block, kept)
                plain = raw[1 + j]
                once, twice = raw[1 + order + j], raw[1 + 2 * order + j]
                _recur(block, sizes, kept, b[j], carried[j], plain, once, twice)
                weight = w[j]
                for i in range(count):
                    intensity[i] += weight * plain[i]
            if len(shares):
                value += _weigh(shares[first : first + count], intensity, inverse, kept)
                root = kept[:count]
            else:
                impossible = 0
                for i in range(count):
                    inverse[i] = 1.0 / intensity[i]
                    impossible += intensity[i] < 1e-300
                if impossible:
                    return -math.inf, 0.0
                value += sum_of_logs(intensity[:count])
                root = inverse[:count]
            inverses += dot(inverse[:count], raw[0])
            for row in range(3 * order):
                if row < order or row % order < live:
                    scores[row // order, row % order] += dot(inverse[:count], raw[1 + row])
            _accumulate(directions, probes, raw, root, mixed, information)
        for j in range(order):
            x, sums = b[j] * tails[r], last + carried[j, _B]
            share = math.exp(-x)
            integral = offspring - share * sums
            lagged = share * (carried[j, _C] + x * sums)
            squared = share * (carried[j, _E] + x * (2.0 * carried[j, _C] + x * sums))
            value -= w[j] * integral
            scores[DUE, j] += integral
            scores[DUE_SLOPE, j] += lagged
            scores[DUE_CURVE, j] += lagged - squared
    return value, inverses


@jit
def _weigh(shares: Floats, intensity: Floats, inverse: Floats, root: Floats) -> float:
    """Store share / intensity and sqrt(share) / intensity, and return sum(share log intensity)."""
    for i in range(len(shares)):
        per = 1.0 / (intensity[i] + 1e-300)
        inverse[i], root[i] = shares[i] * per, math.sqrt(shares[i]) * per
        intensity[i] = log(intensity[i] + 1e-300)
    return dot(shares, intensity)


@jit
def _recur(
    gaps: Floats,
    sizes: Floats,
    kept: Floats,
    b: float,
    carried: Floats,
    plain: Floats,
    once: Floats,
    twice: Floats,
) -> None:
    """Carry B, C and E over a block, and store b B, b (B - C) and b (B - 3 C + E)."""
    before, lagged, squared = carried[_B], carried[_C], carried[_E]
    for i in range(len(gaps)):
        e, x = kept[i], b * gaps[i]
        before = e * before + e * sizes[i]
        # Each sum waits for its last value through only one fused multiply and add.
        gained = x * before
        lagged = e * lagged + gained
        squared = e * squared + x * (2.0 * lagged - gained)
        plain[i] = b * before
        once[i] = b * (before - lagged)
        twice[i] = b * (before - 3.0 * lagged + squared)
    carried[_B], carried[_C], carried[_E] = before, lagged, squared


@jit
def _accumulate(
    directions: Floats, probes: int, raw: Floats, root: Floats, mixed: Floats, information: Floats
) -> None:
    count = len(root)
    for k in range(len(directions)):
        row = mixed[k]
        for i in range(count):
            row[i] = 0.0
        for m in range(directions.shape[1]):
            share, source = directions[k, m], raw[m]
            if share != 0.0:
                for i in range(count):
                    row[i] += share * source[i] * root[i]
        for other in range(k + 1):
            if other == k or other < len(directions) - probes:
                information[k, other] += dot(row[:count], mixed[other])
                information[other, k] = information[k, other]
