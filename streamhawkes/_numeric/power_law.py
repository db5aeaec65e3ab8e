"""A power-law density as a sum of exponentials.

With p = 1 + a, the density a (1 + u)^-p is the mixture of x exp(-x u) over x ~ Gamma(a). The
trapezoid rule in log x turns the mixture into a sum whose relative error is the same at every lag.
"""

import cmath
import math

import numpy as np

from streamhawkes._base import Floats


def decay_grid(exponent: float, span: float, tolerance: float) -> tuple[Floats, float]:
    """Decays x that reach the tolerance for lags up to `span`, and their even step in log x."""
    step = 1.5
    while _ripple(exponent, step) > tolerance / 2:
        step *= 0.98
    rarity = math.log(4 / tolerance)
    fastest = exponent + rarity + math.sqrt(2 * exponent * rarity)
    slowest = (tolerance * math.gamma(exponent + 1)) ** (1 / (exponent + 1)) / (2 + 2 * span)
    # The weights that are left below the grid are summed as if exp(-x) were 1 there.
    slowest = min(slowest, tolerance ** (1 / exponent) / 4)
    count = math.ceil(math.log(fastest / slowest) / step) + 1
    return fastest * np.exp(-step * np.arange(count)[::-1]), step


def exponential_sum(exponent: float, span: float, tolerance: float) -> tuple[Floats, Floats]:
    """Weights that sum to 1, and decays. The first term stands for all that is below the grid."""
    x, step = decay_grid(exponent, span, tolerance)
    a = exponent - 1
    weights = step * np.exp(a * np.log(x) - x - math.lgamma(a))
    rest = weights[0] / math.expm1(a * step)
    rest_decay = x[0] * math.expm1(a * step) / math.expm1(exponent * step)
    weights = np.r_[rest, weights]
    return weights / weights.sum(), np.r_[rest_decay, x]


def tapered_sum(exponent: float, damping: float, count: int | None = None) -> tuple[Floats, Floats]:
    """Weights and decays for a density in proportion to (1 + u)^-exponent exp(-damping u).

    The taper adds to each decay. Whatever is far slower than it makes one term, the first.
    """
    step, fastest = 0.5, 40.0
    count = count or 2 + math.ceil(math.log(fastest / min(1e-3 * damping, 1e-4)) / step)
    x = fastest * np.exp(-step * np.arange(count)[::-1])
    heights = x**exponent * np.exp(-x)
    heights[0] /= -math.expm1(-exponent * step)
    x[0] *= math.expm1(-exponent * step) / math.expm1(-(exponent + 1) * step)
    weights = heights / (x + damping)
    return weights / weights.sum(), x + damping


def _ripple(exponent: float, step: float) -> float:
    """The rule's relative error, 2 |Gamma(p + 2 pi i / step)| / Gamma(p), by Stirling's formula."""
    z = complex(exponent, 2 * math.pi / step)
    log_gamma = ((z - 0.5) * cmath.log(z) - z + 1 / (12 * z)).real + math.log(2 * math.pi) / 2
    return 2 * math.exp(log_gamma - math.lgamma(exponent))
