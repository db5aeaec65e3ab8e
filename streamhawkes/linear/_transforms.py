"""Fourier transforms, the integrals of f(u) exp(-i w u), of kernels and of renewal gaps."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from streamhawkes._base import Floats
from streamhawkes._numeric.fourier import Complexes, Panels, octaves
from streamhawkes._numeric.jit import jit
from streamhawkes._numeric.laws import Law, hazard
from streamhawkes.model import Histogram, Kernel, MultiExpSum, Omori, Renewal, Spline


@dataclass(frozen=True)
class Transform:
    """A function of frequencies w >= 0, and the rates between which it changes."""

    at: Callable[[Floats], Complexes]
    slowest: float
    fastest: float


def of_kernel(kernel: Kernel | MultiExpSum) -> Transform:
    """The kernel's transform, on two last axes (i, j) even for one type."""
    if isinstance(kernel, Histogram | Spline):
        edges = np.array(kernel.edges)
        panels = Panels(kernel, edges, 0.0, math.inf)
        fastest = 4 / np.diff(edges).min()
        return Transform(lambda w: panels.transform(w).conj()[..., None], 1 / edges[-1], fastest)
    if isinstance(kernel, Omori):
        kernel = kernel.model_copy(update={"tolerance": 1e-10, "span": 1e12}).as_exp_sum().kernel
    weights, decays = np.array(kernel.weights, ndmin=3), np.array(kernel.decays, ndmin=3)

    def at(w: Floats) -> Complexes:
        total = np.zeros((len(w), *weights.shape[:2]), complex)
        for p in range(weights.shape[2]):
            total += weights[..., p] * decays[..., p] / (decays[..., p] + 1j * w[:, None, None])
        return total

    return Transform(at, decays.min(), decays.max())


def of_gaps(renewal: Renewal) -> Transform:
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
    return Transform(lambda w: 1j * w * scale * panels.transform(w * scale)[:, 0].conj(), *rates)


def gap_density(renewal: Renewal, lags: Floats) -> Floats:
    """The density of the gaps between immigrants; at 0, its limit."""
    return _survival_and_density(Law.named(renewal.law, renewal.shape, renewal.scale), lags)[1]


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
