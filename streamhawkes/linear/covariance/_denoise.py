"""Taking the noise out of an estimated covariance, and choosing the grid on which to solve."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from streamhawkes._base import Floats
from streamhawkes.linear.covariance._grid import Covariance

CELLS = 960
"""The finest grid that is chosen unasked. It has many divisors, which are the other choices."""

LEAST_STEPS = 4

_MOST_UNKNOWNS = 2000
"""Past so many steps times types, the recursion's cost and the model file's size would dominate."""

_PENALTY = 4.0
"""Mallows' 2 is unbiased for one series; the best of many needs a margin against lucky noise."""

_DEGREES = 40


def smoothed(fine: Covariance, least_step: float) -> Covariance:
    """Each pair of types' covariance as a short series, on the coarsest grid that resolves it.

    The basis and the number of terms are those with the least estimated squared error.
    """
    cells, d = fine.values.shape[:2]
    allowed = [
        n
        for n in _divisors(cells)
        if n * d <= _MOST_UNKNOWNS and fine.step * cells / n >= least_step
    ]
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
        best, least = (
            np.where(better, basis @ (terms * kept), best),
            np.minimum(least, risks.min(0)),
        )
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
