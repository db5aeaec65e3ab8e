"""A covariance density on an even grid of lags, and the smoothing of an estimated one."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from streamhawkes._base import Floats
from streamhawkes.linear._moments import Spectrum

CELLS = 960
"""The finest grid that is chosen unasked. It has many divisors, which are the other choices."""

LEAST_STEPS = 4

_MOST_UNKNOWNS = 2000
"""Past so many steps times types, the recursion's cost and the model file's size would dominate."""

_PENALTY = 4.0
"""Mallows' 2 is unbiased for one series; the best of many needs a margin against lucky noise."""

_DEGREES = 40


@dataclass(frozen=True, eq=False)
class Covariance:
    """Means of C(u) under triangles that peak at lags 0, h, 2h, ... and end at their neighbours.

    They are C(kh) to second order, but the first, whose triangle is cut in half, is C(h / 3).
    They are also the covariances of counts in bins of width h, so no mass is lost however fast
    C falls.

    Attributes:
        rates: the mean rates L.
        step: h.
        values: the means, in the shape (steps, d, d).
        duration: the length of time that was observed.
    """

    rates: Floats
    step: float
    values: Floats
    duration: float

    @property
    def scales(self) -> Floats:
        """The roots of the rates; for a type with no events, any number serves."""
        return np.sqrt(np.where(self.rates > 0, self.rates, 1.0))

    @property
    def standard(self) -> Floats:
        """h L^-1/2 C L^-1/2, which has no unit, and beside which the atom is the identity."""
        return self.step * self.values / np.outer(self.scales, self.scales)

    @property
    def noise(self) -> Floats:
        """Roughly the variance of a standard value from pairs in a plain bin of width h."""
        chance = np.outer(self.scales, self.scales) ** 2
        return np.asarray(self.step / self.duration * np.maximum(1 + self.values / chance, 0))

    @staticmethod
    def at_nodes(values: Floats) -> Floats:
        """The values, with the first carried back from a third of a step to lag 0."""
        return np.concatenate([[(3 * values[0] - values[1]) / 2], values[1:]])

    def coarsened(self, factor: int) -> "Covariance":
        """The same on every `factor`-th lag. A wide triangle is a sum of narrow ones."""
        masses = self.values / factor
        masses[0] /= 2
        blocks = masses.reshape(-1, factor, *masses.shape[1:])
        passed = np.tensordot(np.arange(factor) / factor, blocks, axes=(0, 1))
        values = blocks.sum(axis=1) - passed
        values[1:] += passed[:-1]
        values[0] *= 2
        return replace(self, step=self.step * factor, values=values)


def of_spectrum(spectrum: Spectrum, support: float, steps: int, duration: float) -> Covariance:
    """A model's covariance, by Gauss rules on pieces that shrink towards lag 0."""
    step = support / steps
    edges = np.unique(np.r_[4.0 ** -np.arange(40), np.arange(steps + 1), 1.25, 1.5])
    nodes, weights = np.polynomial.legendre.leggauss(4)
    half = np.diff(edges)[:, None] / 2
    places = (edges[:-1, None] + half * (1 + nodes)).ravel()
    masses = spectrum.covariance(places * step) * (half * weights).reshape(-1, 1, 1)
    cells, values = places.astype(int), np.zeros((steps + 1, *masses.shape[1:]))
    passed = masses * (places - cells)[:, None, None]
    np.add.at(values, cells, masses - passed)
    np.add.at(values, cells + 1, passed)
    values[0] *= 2
    return Covariance(spectrum.rates, step, values[:-1], duration)


def smoothed(fine: Covariance, least_step: float) -> Covariance:
    """Each pair of types' covariance as a short series, on the coarsest grid that resolves it.

    The basis and the number of terms are those with the least estimated squared error.
    """
    cells, d = fine.values.shape[:2]
    small = (n for n in _divisors(cells) if n * d <= _MOST_UNKNOWNS)
    allowed = [n for n in small if fine.step * cells / n >= least_step]
    raw = fine.coarsened(cells // max(allowed, default=LEAST_STEPS))
    steps, standard = len(raw.values), raw.standard
    root = _root_widths(steps)[:, None]
    data, noise = root * standard.reshape(steps, -1), raw.noise.reshape(steps, -1)
    best, least = np.zeros_like(data), np.zeros(d * d)
    for basis, squares in _bases(steps):
        terms = basis.T @ data
        risks = np.cumsum(_PENALTY * squares.T @ noise - terms**2, axis=0)
        kept = np.arange(len(terms))[:, None] <= risks.argmin(axis=0)
        better = risks.min(axis=0) < least
        best = np.where(better, basis @ (terms * kept), best)
        least = np.minimum(least, risks.min(axis=0))
    units = np.outer(raw.scales, raw.scales) / raw.step
    smooth = replace(raw, values=(best / root).reshape(standard.shape) * units)
    grids = (smooth.coarsened(steps // n) for n in _divisors(steps))
    return next((grid for grid in grids if _resolves(grid, smooth)), smooth)


def _resolves(grid: Covariance, fine: Covariance) -> bool:
    """Whether the steps are short beside the covariance's time scale and its curves."""
    values = Covariance.at_nodes(grid.standard)
    size = np.abs(fine.standard).max() * grid.step / fine.step
    return bool(size <= 0.02 and np.abs(np.diff(values, 2, axis=0)).max() <= 0.005 * size)


def _divisors(cells: int) -> list[int]:
    return [n for n in range(LEAST_STEPS, cells + 1) if cells % n == 0]


def _root_widths(steps: int) -> Floats:
    return np.sqrt(np.where(np.arange(steps) == 0, 0.5, 1.0))


@lru_cache(maxsize=4)
def _bases(steps: int) -> list[tuple[Floats, Floats]]:
    """Orthonormal columns, smoothest first, and their squares.

    Cosines can be any covariance. Polynomials in log(lag + offset) need far fewer terms for one
    that falls from lag 0, on one time scale (a large offset) or on many (a small one).
    """
    lags, root = np.arange(steps), _root_widths(steps)[:, None]
    cosines = root * np.cos(np.pi * np.outer(lags, lags) / (steps - 0.5))
    bases = [cosines / np.linalg.norm(cosines, axis=0)]
    for offset in steps * np.array([10.0, 0.3, 0.03, 1e-3]):
        x = np.log1p(np.maximum(lags, 1 / 3) / offset)
        # Stieltjes' procedure: unlike powers of x, it stays well conditioned.
        columns = root / np.linalg.norm(root)
        while columns.shape[1] < min(_DEGREES, steps):
            new = x * columns[:, -1]
            for _ in range(2):
                new -= columns @ (new @ columns)
            columns = np.c_[columns, new / np.linalg.norm(new)]
        bases.append(columns)
    return [(basis, basis**2) for basis in bases]
