"""Fourier transforms, the integrals of f(u) exp(-i w u), of kernels and of immigration."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from streamhawkes._base import Floats
from streamhawkes._numeric.fourier import Complexes, Panels
from streamhawkes.model import Histogram, Kernel, MultiExpSum, Omori, Spline


@dataclass(frozen=True)
class Transform:
    """A function of frequencies w >= 0, and the rates between which it changes."""

    at: Callable[[Floats], Complexes]
    slowest: float
    fastest: float


@dataclass(frozen=True)
class Clustering:
    """What a law of one type adds to white noise: what a family's `clustering(law)` returns.

    Attributes:
        orders: at n frequencies, in the shape (n, 1, 1): the transform of `density`, and the rest
            of the spectrum.
        density: the covariance's term of first order, at lags of 0 or more.
        slowest, fastest: the rates between which they change.
        spread: how much further, as a share of `fastest`, large bursts carry the spectrum.
    """

    orders: Callable[[Floats], tuple[Complexes, Floats]]
    density: Callable[[Floats], Floats]
    slowest: float
    fastest: float
    spread: float = 0.0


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
