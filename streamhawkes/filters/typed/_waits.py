"""The wait for the next event of each type, whatever other types come first.

No event of type m comes within u with probability exp(alpha + sum_c beta_c A_c). Let g_i be the
chance that a new event of type i has no descendant of type m in the time left, less 1; g_m is -1.

    g_i = E exp(impact x the sum of beta_c over the channels that i feeds) - 1
    alpha' = sum_i mu_i g_i                beta_c' = b_c (sum_i w_ic g_i - beta_c)

Crowley (2018) inverts the type's own compensator, which holds only if no other type comes first.
"""

import math

import numpy as np

from streamhawkes._base import Floats
from streamhawkes._numeric.branching import Channels
from streamhawkes._numeric.clusters import Sizes

_STEP = 0.05


class TypeWaits:
    """The coefficients for each type, on a grid that is even in the log of the wait."""

    def __init__(self, mu: Floats, links: Channels, sizes: Sizes) -> None:
        from scipy.integrate import solve_ivp

        scales = np.r_[links.decays, mu[mu > 0]]
        fastest, slowest = (scales.max(), scales.min()) if len(scales) else (1.0, 1.0)
        self._logs = np.arange(math.log(1e-12 / fastest), math.log(1e12 / slowest), _STEP)
        # The solver's time has no unit, so that its tolerances have none.
        times, b = np.exp(self._logs) * fastest, links.decays / fastest

        def slopes(_: float, y: Floats, kind: int) -> Floats:
            g = np.bincount(links.sources, y[1:], len(mu))
            g = np.expm1(np.outer(g, sizes.values)) @ sizes.chances
            g[kind] = -1.0
            return np.asarray(np.r_[mu @ g / fastest, b * (g @ links.weights - y[1:])])

        span, start = (0.0, times[-1]), np.zeros(1 + len(b))
        self._coefficients = [
            solve_ivp(slopes, span, start, "LSODA", times, args=(kind,), rtol=1e-9, atol=1e-15).y
            for kind in range(len(mu))
        ]

    def _hazards(self, sums: Floats) -> Floats:
        """Minus the log of the survival, one row a type."""
        return np.maximum([-terms[0] - sums @ terms[1:] for terms in self._coefficients], 1e-300)

    def means(self, sums: Floats) -> Floats:
        """Infinite for a type that may never come."""
        survival = np.exp(-self._hazards(sums))
        return np.where(survival[:, -1] > 1e-12, np.inf, _STEP * survival @ np.exp(self._logs))

    def quantiles(self, sums: Floats, probability: float) -> Floats:
        if probability in (0, 1):
            return np.full(len(self._coefficients), math.inf if probability else 0.0)
        level = math.log(-math.log1p(-probability))
        curves = np.log(np.maximum.accumulate(self._hazards(sums), axis=1))
        return np.exp([np.interp(level, curve, self._logs, right=math.inf) for curve in curves])
