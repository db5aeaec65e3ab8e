"""Checks of the forecast's law against what came: one for each bound, and one for `p_event`.

A bound is tracked: it moves out after a miss, and creeps back in after a hit. Its place is the sum
of these steps, so while that stays finite the misses come at their stated rate, whatever the feed
does (Angelopoulos, Candes and Tibshirani, arXiv:2307.16895). What moves is the bound's normal score
in the law. Other levels lie between those that are tracked.
"""

import math
from collections.abc import Iterable
from statistics import NormalDist

import numpy as np

from streamhawkes._base import Floats
from streamhawkes._numeric.jit import jit_inlined
from streamhawkes.adaptive._law import Law
from streamhawkes.adaptive._row import Row


def scores_of(levels: Iterable[float]) -> Floats:
    """The normal scores of levels between 0 and 1."""
    return np.array([NormalDist().inv_cdf(level) for level in levels], float)


_LEVELS = np.array([0.01, 0.05, 0.1, 0.3, 0.5, 0.7, 0.9, 0.95, 0.99, 0.999])
_SCORES = scores_of(_LEVELS)
# Misses of a far bound are rare, so each must move it further.
_STRIDES = (4 * _LEVELS * (1 - _LEVELS)) ** -0.625
# This brings the 99th percentile about as far out as a lognormal law has it.
_TAIL = 0.25
# The law's own `p_event` counts as so many outcomes. What came later fades over so many.
_PRIOR_OUTCOMES, _MEMORY = 20.0, 200.0

CALIBRATION = np.dtype(
    [
        ("steps", "f8", len(_LEVELS)),  # Their sums.
        ("shifts", "f8", len(_LEVELS)),  # Of the normal scores. Shifted scores never descend.
        ("hazard_excess", "f8"),  # Minus the log chance of no event is 1 + this times the law's.
        ("hazard_information", "f8"),
    ],
    align=True,
)


@jit_inlined
def track_bounds(calibration: Row, law: Law, score: float, step: float) -> None:
    """Learn from the normal score of an outcome in its forecast's law."""
    highest, stretch = -np.inf, _tail_stretch(law)
    for k in range(len(_LEVELS)):
        is_above = score > _stretched(_SCORES[k] + calibration.shifts[k], stretch)
        steps = calibration.steps[k] + step * _STRIDES[k] * (is_above - (1 - _LEVELS[k]))
        # A bound that has had to go far goes faster, since the law's tail is then the wrong one.
        highest = max(highest, _SCORES[k] + steps * (1 + abs(steps)))
        calibration.steps[k], calibration.shifts[k] = steps, highest - _SCORES[k]


@jit_inlined
def shifted(calibration: Row, law: Law, score: float) -> float:
    """The score in the law at which to put the bound whose level has this normal score."""
    shifts, k = calibration.shifts, 1
    while k < len(_LEVELS) - 1 and _SCORES[k] < score:
        k += 1
    share = min(max((score - _SCORES[k - 1]) / (_SCORES[k] - _SCORES[k - 1]), 0.0), 1.0)
    shift = shifts[k - 1] + share * (shifts[k] - shifts[k - 1])
    return _stretched(score + shift, _tail_stretch(law))


@jit_inlined
def _tail_stretch(law: Law) -> float:
    """Bursts give a longer tail than the law's, the more so the more they make of its spread."""
    return _TAIL * math.sqrt(min(max(law.dispersion - 1, 0.0) / law.mean, 1.0))


@jit_inlined
def _stretched(score: float, stretch: float) -> float:
    return score + stretch * max(score - 1, 0.0) ** 2


@jit_inlined
def chance_of_any(calibration: Row, hazard: float) -> float:
    """The chance of an event, where the law's is ``1 - exp(-hazard)``."""
    return -math.expm1(-hazard * (1 + calibration.hazard_excess))


@jit_inlined
def track_chance(calibration: Row, hazard: float, came: bool, weight: float) -> None:
    """Learn whether any event came, by one step of Fisher scoring on the log of the hazard."""
    factor = 1 + calibration.hazard_excess
    chance = chance_of_any(calibration, hazard)
    slope = min(hazard * factor / chance, 5.0)  # One surprise must not undo everything.
    information = weight * slope**2 * chance * (1 - chance)
    calibration.hazard_information += information * (1 - calibration.hazard_information / _MEMORY)
    step = weight * slope * (came - chance) / (calibration.hazard_information + _PRIOR_OUTCOMES)
    calibration.hazard_excess = min(max(factor * (1 + step), 0.02), 50.0) - 1
