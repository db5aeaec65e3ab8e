"""How many events a sum-of-exponentials kernel breeds within a horizon, on average."""

import numpy as np
from numpy.typing import ArrayLike

from streamhawkes._base import Floats


class Response:
    """The mean effect of events and immigrants on later counts, at any branching ratio.

    The mean intensity is m = mu + sum_j w_j b_j a_j, with a_j' = m - b_j a_j. In the variables
    sqrt(w_j b_j) a_j that system is symmetric, so one eigendecomposition serves every horizon.

    Attributes:
        rates, heights: all generations of an event's descendants together have the intensity
            sum_i heights[i] exp(-rates[i] u) at a lag u after it.
    """

    def __init__(self, w: Floats, b: Floats) -> None:
        # With the fastest decay first, LAPACK finds the slow modes to full relative precision.
        order = np.argsort(-b)
        v = np.sqrt(w * b)[order]
        self.rates, axes = np.linalg.eigh(np.diag(b[order]) - np.outer(v, v))
        self.heights = (v @ axes) ** 2
        self._by_sum = (v[:, None] * axes * (v @ axes))[np.argsort(order)]

    def of_sums(self, horizon: float) -> Floats:
        """The count within the horizon for each unit of the sums A_j."""
        return _total(self._by_sum, horizon * mean_decay(self.rates * horizon))

    def of_event(self, horizons: ArrayLike) -> Floats:
        """An event and its descendants within each horizon after it."""
        x = np.asarray(horizons, dtype=float)[..., None]
        return 1 + _total(self.heights, x * mean_decay(x * self.rates))

    def of_rate(self, horizons: ArrayLike) -> Floats:
        """The count within each horizon from a unit rate of immigrants: `of_event`'s integral."""
        x = np.asarray(horizons, dtype=float)[..., None]
        z = x * self.rates
        small = np.abs(z) < 1e-3
        series = 1 / 2 - z * (1 / 6 - z * (1 / 24 - z / 120))
        share = np.where(small, series, (1 - mean_decay(z)) / np.where(small, 1, z))
        return np.asarray(x[..., 0] * (1 + _total(self.heights, x * share)))


def mean_decay(z: Floats) -> Floats:
    """(1 - exp(-z)) / z."""
    with np.errstate(over="ignore"):
        return np.where(z == 0, 1.0, -np.expm1(-z) / np.where(z == 0, 1.0, z))


def _total(heights: Floats, integrals: Floats) -> Floats:
    """The sum over modes, in which one that is absent adds nothing even if it would overflow."""
    with np.errstate(over="ignore"):
        return np.asarray((heights * np.where(heights == 0, 0.0, integrals)).sum(axis=-1))
