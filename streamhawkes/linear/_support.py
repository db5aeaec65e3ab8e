"""Choosing the support from the partial autocorrelation."""

import math
from collections.abc import Callable

import numpy as np

from streamhawkes._types import Floats
from streamhawkes.linear._covariance import Covariance
from streamhawkes.linear._repair import positive_definite

_SCAN_STEPS = 16
_THRESHOLD = 4.0
"""In standard deviations. It is high, because every octave of lags is a chance to be wrong."""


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
    spread = np.sqrt(np.diag(found.variance))
    partial = found.partial[half - 1 :] * spread / spread[:, None]
    # A bin's variance grows with bursts inside it, and so does the noise that pairs have.
    rates = covariance.scales**2 * covariance.step
    expected = np.outer(rates, rates) * covariance.duration / covariance.step
    noise = np.maximum(covariance.noise[half:], covariance.step / covariance.duration)
    scores = _tempered(partial / np.sqrt(noise), expected / np.outer(spread, spread) ** 2)
    pooled = scores.sum(axis=0) / math.sqrt(half)
    return max(_normal_score(scores), _normal_score(pooled)) > _THRESHOLD


def _tempered(scores: Floats, pairs: Floats) -> Floats:
    """Scores less the worth of half a pair, since one chance pair is large where few are due."""
    return np.asarray(np.sign(scores) * np.maximum(np.abs(scores) - 0.5 / np.sqrt(pairs), 0))


def _normal_score(scores: Floats) -> float:
    """The sum of squares on a normal scale, by Wilson and Hilferty's cube root."""
    variance = 2 / (9 * scores.size)
    return float((np.mean(scores**2) ** (1 / 3) - 1 + variance) / math.sqrt(variance))
