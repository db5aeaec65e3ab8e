"""The second moments of renewal immigration."""

import math

import numpy as np

from streamhawkes._base import Floats
from streamhawkes._numeric.fourier import Complexes, Panels, octaves
from streamhawkes._numeric.jit import jit
from streamhawkes._numeric.laws import Law, hazard
from streamhawkes.linear._moments import Clustering, Transform
from streamhawkes.model import Renewal

# A Weibull law up to this shape has a series for high frequencies, cut at so many terms.
_MOST_SHAPE, _TERMS = 1.5, 24


def clustering(law: Renewal) -> Clustering:
    """The first order is the gaps' density, and the rest is the later renewals."""
    gaps, rate = _of_gaps(law), law.mean_rate

    def orders(w: Floats) -> tuple[Complexes, Floats]:
        lost = gaps.at(w)[:, None, None]
        return rate * (1 - lost), 2 * rate * ((1 - lost) ** 2 / lost).real

    def density(lags: Floats) -> Floats:
        return rate * _survival_and_density(Law.named(law.law, law.shape, law.scale), lags)[1]

    return Clustering(orders, density, gaps.slowest, gaps.fastest)


def _of_gaps(renewal: Renewal) -> Transform:
    """One minus the transform of the gaps' density, which keeps its digits at low frequencies."""
    k, scale = renewal.shape, renewal.scale
    first, early, last = _range(renewal)
    rates = 1 / (scale * last), max(1 / (scale * early), 2 * math.pi * renewal.mean_rate)
    if renewal.law == "gamma":

        def gamma(w: Floats) -> Complexes:
            x = np.minimum(w * scale, 1e150)
            return np.asarray(-np.expm1(-k * (np.log1p(x * x) / 2 + 1j * np.arctan(x))))

        return Transform(gamma, *rates)

    law = Law.named(renewal.law, k, 1.0)
    panels = Panels(lambda x: _survival_and_density(law, x)[0], octaves(first, last), 1e-11, 1e-13)
    has_series = renewal.law == "weibull" and k <= _MOST_SHAPE
    terms, least = _weibull_series(k) if has_series else (np.zeros(1), math.inf)

    def lost(w: Floats) -> Complexes:
        x, out = w * scale, np.empty(len(w), complex)
        high = x > least
        out[high] = np.polynomial.polynomial.polyval((1j * x[high]) ** -k, terms)
        out[~high] = 1j * x[~high] * panels.transform(x[~high])[:, 0].conj()
        return out

    return Transform(lost, *rates)


def _weibull_series(k: float) -> tuple[Floats, float]:
    """The coefficients of s^(-n k), from exp(-x^k) term by term; and the least |s| that they serve.

    Most of a spectrum's frequencies are above that, and each costs the panels a hundred times more.
    """
    terms = [(-1) ** n * math.gamma(n * k + 1) / math.factorial(n) for n in range(_TERMS + 1)]
    power = max((abs(terms[-1]) / 1e-15) ** (1 / _TERMS), 2.0)
    return np.array(terms), math.exp(min(math.log(power) / k, 700.0))


@jit
def _survival_and_density(law: Law, ages: Floats) -> tuple[Floats, Floats]:
    survival, density = np.empty(len(ages)), np.empty(len(ages))
    for i, age in enumerate(ages):
        total, log_hazard = hazard(law, age)
        survival[i], density[i] = math.exp(-total), math.exp(log_hazard - total)
    return survival, density


def _range(renewal: Renewal) -> tuple[float, float, float]:
    """In scales: a gap that hardly any is below, a short one, and one that ends the variance."""
    k = renewal.shape
    if renewal.law == "lognormal":
        return math.exp(-8 * k), math.exp(-3 * k), math.exp(k * (2 * k + 8))
    first, early = max(1e-14 ** (1 / k), 1e-60), max(1e-3 ** (1 / k), 1e-15)
    if renewal.law == "weibull":
        return first, early, (40 + 6 / k) ** (1 / k)
    return first, early * max(k, 1), 40 + 2 * k
