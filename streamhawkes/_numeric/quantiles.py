"""Quantiles of counts, from their generating functions G.

At the K points z = r exp(2 pi i k / K), the mean of G(z) z^-n / (1 - z) is the distribution
function F(n), plus r^(jK) F(n + jK) for all other j. So one period K serves the counts below K, or
those around the middle of a law that is much narrower than K. Each moment climbs a ladder of
periods until one serves its quantile. Up to 127 all the points are used. Beyond that the first 64
are, with a taper, which smooths F over about a hundredth of the period.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from streamhawkes._base import Floats, Ints
from streamhawkes._numeric.jit import jit
from streamhawkes._numeric.vector import decay, dot, turn

_DAMPING = 1e-4
"""r^K. The counts past the period put so much of their probability into F."""

_POINTS, _PLACES = 64, 512
_RUNGS = 37
"""The last has a period of 2^40, past which a quantile is taken as infinite."""

_STARTS = np.array([7.0, 16.0, 38.0, 90.0])
"""Each of these that the mean count passes starts its climb one rung higher."""

_EXTREME = 1e-5
_ONE, _TWO = np.uint64(1), np.uint64(2)


class Rung(NamedTuple):
    """A period, and what is needed to invert with it. Complex numbers are pairs of floats.

    Attributes:
        logs: log z.
        growth: that of a mesh on which G is solved finely enough for counts of this size.
        weights: each point's factor in the mean.
        waves: row j has z^-n for n = j K / len(waves), but for r, and conjugated.
    """

    period: float
    logs: Floats
    growth: float
    weights: Floats
    waves: Floats


class Generating(NamedTuple):
    """G = factor exp(exponent + alpha + sum_c beta_c A_c) at a rung's points, for some moments.

    Attributes:
        tables: for each set of parameters, alpha and then the betas.
        which: each moment's set.
        sums: each moment's A.
        exponent, factor: one row for each moment, one for all, or none.
    """

    tables: Floats
    which: Ints
    sums: Floats
    exponent: Floats = np.empty((0, 0))
    factor: Floats = np.empty((0, 0))


def pairs(values: ArrayLike) -> Floats:
    """Complex numbers as pairs of floats along the last axis."""
    return np.ascontiguousarray(values, complex).view(float)


@cache
def rung_at(number: int) -> Rung:
    period = 2.0 ** (number + 4)
    k = np.arange(min(period // 2, _POINTS))
    taper = np.array([math.erfc((point - 40) / 7) / 2 for point in k])
    if period <= 2 * _POINTS:
        # An odd period needs as many points as a power of two, which suits vector code.
        period, taper = period - 1, np.ones(len(k))
    logs = (math.log(_DAMPING) + 2j * math.pi * k) / period
    weights = np.where(k, 2.0, 1.0) * taper / (period * -np.expm1(logs))
    growth = max(0.25 * (16 / period) ** 0.25, 0.01)
    return Rung(period, pairs(logs), growth, pairs(weights), _waves(int(min(period, _PLACES))))


@cache
def _waves(places: int) -> Floats:
    k = np.arange(min((places + 1) // 2, _POINTS))
    return pairs(np.exp(2j * math.pi / places * np.outer(np.arange(places), k)))


def quantiles(
    means: Floats, generating: Callable[[Rung, Ints], Generating], level: float
) -> Floats:
    """For the moments with these mean counts, the least count at which F reaches the level."""
    level, out = min(max(level, _EXTREME), 1 - _EXTREME), np.full(len(means), math.inf)
    rungs = np.searchsorted(_STARTS, means)
    bold = (rungs == len(_STARTS)).nonzero()[0]

    def climb() -> None:
        centres = means.copy()
        while (number := int(rungs.min(initial=_RUNGS))) < _RUNGS:
            moments, rung = (rungs == number).nonzero()[0], rung_at(number)
            law, inversion = generating(rung, moments), (rung.period, rung.weights, rung.waves)
            _search(*law, *inversion, level, moments, rungs, centres, out)

    climb()
    if len(low := bold[out[bold] < _STARTS[-1] / 2]):
        # The taper was too coarse for so small a count.
        rungs[low], out[low] = len(_STARTS) - 1, math.inf
        climb()
    return out


@jit
def _search(
    tables: Floats,
    which: Ints,
    sums: Floats,
    exponent: Floats,
    factor: Floats,
    period: float,
    weights: Floats,
    waves: Floats,
    level: float,
    moments: Ints,
    rungs: Ints,
    centres: Floats,
    out: Floats,
) -> None:
    """Give each moment its quantile and move it off the ladder; or else its next rung."""
    width, spacing = np.uint64(len(weights)), period / len(waves)
    logs, terms, one = np.empty(len(weights)), np.empty(len(weights)), np.zeros(len(weights))
    one[::2] = 1.0
    fall, exact = -math.log(_DAMPING) / period, period < 2 * _POINTS
    target, bend = level + _DAMPING / (1 - _DAMPING), 1 - math.cos(2 * math.pi / period)
    for i, moment in enumerate(moments):
        e = which[i]
        for k in range(width):
            logs[k] = tables[e, 0, k]
        for c in range(sums.shape[1]):
            size = sums[i, c]
            for k in range(width):
                logs[k] += size * tables[e, 1 + c, k]
        if len(exponent):
            row = exponent[min(i, len(exponent) - 1)]
            for k in range(width):
                logs[k] += row[k]
        front = factor[min(i, len(factor) - 1)] if len(factor) else one
        first, second = logs[0], logs[2]
        if len(factor):
            first, second = (
                first + math.log(front[0]),
                second + math.log(math.hypot(front[2], front[3])),
            )
        # The centre is a little below the mean, and the variance is that of the law times r^n.
        centre, variance = -first / fall, (first - second) / bend
        top = period - 1.0 if exact else 0.7 * period
        # That law is narrow too if it is all in a rare, low count. But then the centre is far from
        # the last one known, which is the mean at first and later the centre at the rung before.
        if 144.0 * variance <= period * period and abs(centre - centres[moment]) < 0.08 * period:
            top = max(top, centre + period / 2)
        centres[moment] = centre
        rungs[moment] += 1
        if not centre + math.log(level) / fall <= top:
            # F(n) is at most r^(centre - n), so this period cannot serve.
            needed = min(centre, 12.0 * math.sqrt(abs(variance)))
            if needed > 2.0 * period and rungs[moment] < _RUNGS:
                enough = int(math.log2(min(needed, 1e18))) - 3
                rungs[moment] = min(enough, rungs[moment] + 3, _RUNGS - 1)
            continue
        shift, scale = logs[0], 1.0 / front[0]
        for k in range(width // _TWO):
            re, im = _TWO * k, _TWO * k + _ONE
            size = scale * decay(max(shift - logs[re], -300.0))
            cosine, sine = turn(logs[im])
            x, y = front[re] * cosine - front[im] * sine, front[re] * sine + front[im] * cosine
            terms[re] = size * (x * weights[re] - y * weights[im])
            terms[im] = size * (x * weights[im] + y * weights[re])
        high = int(top / spacing)
        low, below = max(high - int(0.9 * len(waves)) if top > period else -1, -1), 0.0
        above = dot(terms, waves[high % len(waves)]) * decay(fall * (centre - high * spacing))
        if not above >= target:
            continue
        while high - low > 1:
            place = (low + high) // 2
            value = dot(terms, waves[place % len(waves)]) * decay(fall * (centre - place * spacing))
            if value >= target:
                high, above = place, value
            else:
                low, below = place, value
        found = math.ceil(spacing * (high - (above - target) / (above - below)))
        out[moment], rungs[moment] = max(found, low * spacing + 1.0, 0.0), _RUNGS
