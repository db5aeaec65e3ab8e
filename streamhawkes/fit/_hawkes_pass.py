"""The Hawkes log-likelihood with its gradient and Hessian, in one pass over the events.

With x = b u for the lag u of each earlier event, the pass carries B, C and E: the sums of
exp(-x), x exp(-x) and x^2 exp(-x). A component adds w b B to the intensity; the first and second
derivatives of that in log b are w b (B - C) and w b (B - 3 C + E).
"""

import math

import numpy as np

from streamhawkes._numeric.jit import jit
from streamhawkes._numeric.vector import BLOCK, decay_all, dot, sum_of_logs
from streamhawkes._types import Floats, Ints
from streamhawkes.fit._sample import Sample
from streamhawkes.fit._shapes import Terms


def derivatives(
    sample: Sample, rate: float, rate_is_free: bool, terms: Terms
) -> tuple[float, Floats, Floats]:
    """The value, gradient and Hessian, in the log rate (if free) and the kernel's coordinates."""
    w, order, lead = terms.weights, len(terms.weights), int(rate_is_free)
    by_weight, by_decay = terms.jacobian[:, :order], terms.jacobian[:, order:]
    directions = np.zeros((lead + len(by_weight), 1 + 2 * order))
    directions[:lead, 0] = rate
    directions[lead:, 1:] = np.hstack([by_weight, by_decay * w])
    value, by_rate, (slope, cross, curve), information = sweep(
        sample, rate, w, terms.decays, directions
    )
    gradient = directions @ np.concatenate([[by_rate], slope, cross])
    hessian = -information
    hessian[:lead, :lead] += rate * by_rate
    mixed = (by_weight * cross) @ by_decay.T
    hessian[lead:, lead:] += (
        terms.bend @ slope + mixed + mixed.T + (by_decay * (w * curve)) @ by_decay.T
    )
    return value, gradient, hessian


def sweep(
    sample: Sample, rate: float, w: Floats, b: Floats, directions: Floats
) -> tuple[float, float, Floats, Floats]:
    """One pass over the events.

    Each row of `directions` mixes the intensity's raw derivatives: 1, then each b B, then each
    b (B - C).

    Returns:
        The log-likelihood; its derivative in the rate; three rows with its derivative in each
        weight and the first and second derivatives of that in log b, the intensity held still;
        and the sum over events of the outer product of the mixtures over the intensity.
    """
    scores, information = np.zeros((3, len(w))), np.zeros((len(directions), len(directions)))
    logs, inverses = _sweep(
        sample.gaps, sample.edges, sample.history, sample.tails,
        rate, w, b, directions, scores, information,
    )  # fmt: skip
    return logs - rate * sample.duration, inverses - sample.duration, scores, information


@jit
def _sweep(
    gaps: Floats,
    edges: Ints,
    history: Floats,
    tails: Floats,
    mu: float,
    w: Floats,
    b: Floats,
    directions: Floats,
    scores: Floats,
    information: Floats,
) -> tuple[float, float]:
    order = len(w)
    raw, mixed = np.ones((1 + 3 * order, BLOCK)), np.empty((len(directions), BLOCK))
    kept, intensity, inverse = np.empty(BLOCK), np.empty(BLOCK), np.empty(BLOCK)
    carried = np.empty((order, 3))
    value = inverses = 0.0
    for r in range(len(tails)):
        for j in range(order):
            carried[j, 0], carried[j, 1], carried[j, 2] = history[r] - 1.0, 0.0, 0.0
        for first in range(edges[r], edges[r + 1], BLOCK):
            block = gaps[first : min(first + BLOCK, edges[r + 1])]
            count = len(block)
            for i in range(count):
                intensity[i] = mu
            for j in range(order):
                decay_all(b[j], block, kept)
                plain = raw[1 + j]
                once, twice = raw[1 + order + j], raw[1 + 2 * order + j]
                _recur(block, kept, b[j], carried[j], plain, once, twice)
                weight = w[j]
                for i in range(count):
                    intensity[i] += weight * plain[i]
            impossible = 0
            for i in range(count):
                inverse[i] = 1.0 / intensity[i]
                impossible += intensity[i] < 1e-300
            if impossible:
                return -math.inf, 0.0
            value += sum_of_logs(intensity[:count])
            inverses += dot(inverse[:count], raw[0])
            for row in range(3 * order):
                scores[row // order, row % order] += dot(inverse[:count], raw[1 + row])
            _accumulate(directions, raw, inverse[:count], mixed, information)
        for j in range(order):
            x, sums = b[j] * tails[r], 1.0 + carried[j, 0]
            share = math.exp(-x)
            integral = edges[r + 1] - edges[r] + history[r] - share * sums
            lagged = share * (carried[j, 1] + x * sums)
            squared = share * (carried[j, 2] + x * (2.0 * carried[j, 1] + x * sums))
            value -= w[j] * integral
            scores[0, j] -= integral
            scores[1, j] -= lagged
            scores[2, j] -= lagged - squared
    return value, inverses


@jit
def _recur(
    gaps: Floats,
    kept: Floats,
    b: float,
    carried: Floats,
    plain: Floats,
    once: Floats,
    twice: Floats,
) -> None:
    """Carry B, C and E over a block, and store b B, b (B - C) and b (B - 3 C + E)."""
    before, lagged, squared = carried[0], carried[1], carried[2]
    for i in range(len(gaps)):
        e, x = kept[i], b * gaps[i]
        before = e * before + e
        aged = e * lagged
        lagged = aged + x * before
        squared = e * squared + x * (aged + lagged)
        plain[i] = b * before
        once[i] = b * (before - lagged)
        twice[i] = b * (before - 3.0 * lagged + squared)
    carried[0], carried[1], carried[2] = before, lagged, squared


@jit
def _accumulate(
    directions: Floats, raw: Floats, inverse: Floats, mixed: Floats, information: Floats
) -> None:
    count = len(inverse)
    for k in range(len(directions)):
        row = mixed[k]
        for i in range(count):
            row[i] = 0.0
        for m in range(directions.shape[1]):
            share, source = directions[k, m], raw[m]
            if share != 0.0:
                for i in range(count):
                    row[i] += share * source[i] * inverse[i]
        for other in range(k + 1):
            information[k, other] += dot(row[:count], mixed[other])
            information[other, k] = information[k, other]
