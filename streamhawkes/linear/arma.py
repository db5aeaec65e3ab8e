"""The second moments of shot-noise immigration."""

import math

import numpy as np

from streamhawkes._base import Floats
from streamhawkes._numeric.fourier import Complexes
from streamhawkes.linear._moments import Clustering, of_kernel
from streamhawkes.model import ShotNoise, mean_of


def clustering(law: ShotNoise) -> Clustering:
    """The first order pairs an observed shot with its burst, and the rest is within a burst."""
    burst, rate = of_kernel(law.kernel), mean_of(law.rate)
    mark_square = 1.0 if law.marks is None else 1 + 1 / (law.mark_shape or 1.0)

    def orders(w: Floats) -> tuple[Complexes, Floats]:
        values = burst.at(w)
        return rate * law.observed * values, rate * mark_square * np.abs(values) ** 2

    def density(lags: Floats) -> Floats:
        return rate * law.observed * law.kernel(lags)

    spread = math.sqrt(mark_square * law.kernel.branching_ratio)
    return Clustering(orders, density, burst.slowest, burst.fastest, spread)
