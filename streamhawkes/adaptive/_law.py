"""The law of a total, given its mean and its dispersion, which is its variance over its mean.

A small count is negative binomial, or binomial if it is steadier than Poisson's. A large one is
gamma, by the cube root of Wilson and Hilferty (1931), so that billions cost no more than tens.
A total that is not whole is measured in its mean amount, and is spread evenly around each count.

Places in a law are given as normal scores: the median is 0, and the 90th percentile is 1.28.
"""

import math
from typing import NamedTuple

from streamhawkes._base import Floats
from streamhawkes._numeric.jit import jit, jit_inlined

# No small count has a score beyond this, in either direction.
_FARTHEST = 7.0
_LEAST_CHANCE = math.erfc(_FARTHEST / math.sqrt(2)) / 2
# Chances are added up one count at a time for means up to this, and dispersions down to that.
_SMALL, _STEADY = 30.0, 0.6


class Law(NamedTuple):
    mean: float
    dispersion: float
    is_whole: bool


@jit_inlined
def possible_dispersion(mean: float, dispersion: float) -> float:
    """The nearest that a count can have, and that keeps its tail short enough to add up."""
    return min(max(dispersion, 1 - mean, 1e-4), 30 + 4 * mean)


@jit
def score_of(law: Law, total: float, jitter: float) -> float:
    """The normal score of an outcome. `jitter`, from 0 to 1, places it among its equals."""
    if not _is_small(law):
        if total > 0:
            return _gamma_score(law, max(total + (jitter - 0.5) * law.is_whole, 0.0))
        return _normal_score(jitter * _normal_level(_gamma_score(law, 0.5 * law.is_whole)))
    count, within = total, jitter
    if total > 0 and not law.is_whole:
        count = max(math.ceil(min(total, 1e15) - 0.5), 1)
        within = total / 1.5 if count == 1 else total - (count - 0.5)
    below, chance, k = 0.0, math.exp(-hazard_of(law)), 0
    while k < count and below + chance < 1 - _LEAST_CHANCE and chance > 0:
        below, chance, k = below + chance, chance * _ratio(law, k), k + 1
    return _normal_score(below + within * chance) if k >= count else _FARTHEST


@jit_inlined
def hazard_of(law: Law) -> float:
    """Minus the log of the chance that the total is 0."""
    excess = law.dispersion - 1
    return law.mean * (math.log(law.dispersion) / excess if abs(excess) > 1e-9 else 1.0)


@jit
def totals_at(law: Law, scores: Floats) -> None:
    """Replace normal scores, which must ascend, by the totals that have them."""
    if not _is_small(law):
        ninth = law.dispersion / (9 * law.mean)
        for i, score in enumerate(scores):
            total = law.mean * max(1 - ninth + score * math.sqrt(ninth), 0.0) ** 3
            scores[i] = abs(math.ceil(min(total, 1e18) - 0.5)) if law.is_whole else total
        return
    below, chance, k = 0.0, math.exp(-hazard_of(law)), 0
    for i, score in enumerate(scores):
        level = _normal_level(min(score, _FARTHEST))
        while below + chance < level and chance * _ratio(law, k) > 0:
            below, chance, k = below + chance, chance * _ratio(law, k), k + 1
        within = min((level - below) / chance, 1.0)
        scores[i] = k if law.is_whole or k == 0 else 1.5 * within if k == 1 else k - 0.5 + within


@jit_inlined
def _normal_level(score: float) -> float:
    return math.erfc(-score / math.sqrt(2)) / 2


@jit_inlined
def _normal_score(level: float) -> float:
    """The inverse of `_normal_level` to within 0.0005: Abramowitz and Stegun, 26.2.23."""
    t = math.sqrt(-2 * math.log(max(min(level, 1 - level), _LEAST_CHANCE)))
    over = 2.515517 + t * (0.802853 + t * 0.010328)
    under = 1 + t * (1.432788 + t * (0.189269 + t * 0.001308))
    return math.copysign(t - over / under, level - 0.5)


@jit_inlined
def _is_small(law: Law) -> bool:
    return law.mean <= _SMALL and law.dispersion >= _STEADY


@jit_inlined
def _ratio(law: Law, k: int) -> float:
    """The chance of k + 1 over that of k."""
    return max(law.mean + (law.dispersion - 1) * k, 0.0) / (law.dispersion * (k + 1))


@jit_inlined
def _gamma_score(law: Law, total: float) -> float:
    ninth = law.dispersion / (9 * law.mean)
    return float(((total / law.mean) ** (1 / 3) - 1 + ninth) / math.sqrt(ninth))
