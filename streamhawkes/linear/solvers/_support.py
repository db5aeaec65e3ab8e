"""Choosing the support from the partial autocorrelation."""

import math
from collections.abc import Callable

import numpy as np

from streamhawkes._base import Floats
from streamhawkes.linear._covariance import Covariance
from streamhawkes.linear.solvers._trapezoid import positive_definite

_SCAN_STEPS = 16
_THRESHOLD = 4.0
"""In standard deviations. It is high, because every octave of lags is a chance to be wrong."""


def longest_support(duration: float, size: int) -> float:
    """The longest that can be tested: it leaves 16 bins for each coefficient of a type."""
    return duration / (16 * size)


def choose_support(
    covariance_on: Callable[[float, int], Covariance], longest: float, shortest: float
) -> float | None:
    """An octave past the last one in which the partial autocorrelation stands out, if any."""
    reach = longest
    while reach >= shortest:
        covariance = covariance_on(reach, _SCAN_STEPS)
        if _stands_out(covariance):
            return min(2 * reach, longest)
        reach /= 2
    return None


def _stands_out(covariance: Covariance) -> bool:
    """Whether the later half of the lags has a common sign, or is too large in any pattern."""
    found, half = positive_definite(covariance)[1], _SCAN_STEPS // 2
    root, back_root = map(np.linalg.cholesky, (found.variance, found.backward_variance))
    partial = np.linalg.solve(root, found.partial[half - 1 :]) @ back_root
    bins, d = covariance.duration / covariance.step, len(root)
    # Each coefficient that is fitted on the way uses up a bin.
    noise = np.maximum(covariance.noise[half:], 1 / bins) / (1 - _SCAN_STEPS * d / bins)
    clusters = covariance.scales**2 * covariance.step / np.diag(found.variance)
    scores = _tempered(partial / np.sqrt(noise), np.outer(clusters, clusters) * bins)
    pooled = scores.sum(axis=0) / math.sqrt(half)
    return max(_normal_score(scores), _normal_score(pooled)) > _THRESHOLD


def _tempered(scores: Floats, pairs: Floats) -> Floats:
    """Scores less the worth of half a pair, since one chance pair is large where few are due."""
    return np.asarray(np.sign(scores) * np.maximum(np.abs(scores) - 0.5 / np.sqrt(pairs), 0))


def _normal_score(scores: Floats) -> float:
    """The sum of squares on a normal scale, by Wilson and Hilferty's cube root."""
    variance = 2 / (9 * scores.size)
    return float((np.mean(scores**2) ** (1 / 3) - 1 + variance) / math.sqrt(variance))
