"""B-splines of unit area, from which non-parametric kernels are mixed."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from streamhawkes._base import Floats


class Basis:
    """One B-spline for each interval between the edges: the one that ends with it.

    They are free at lag 0, and reach 0 smoothly at the last edge.

    Attributes:
        pieces: `pieces[k, p, m]` is the coefficient of x^p in spline m on interval k, where x runs
            from 0 to 1 over the interval.
        integral_pieces: the same for the splines' integrals from 0.
    """

    def __init__(self, edges: Sequence[float], degree: int) -> None:
        self.edges, count = np.array(edges), len(edges) - 1
        widths, knots = np.diff(self.edges), np.r_[np.zeros(degree), self.edges]
        # The Cox-de Boor recursion, on the coefficients.
        pieces = np.zeros((count, degree + 1, count + degree))
        pieces[np.arange(count), 0, degree + np.arange(count)] = 1 / widths
        for level in range(1, degree + 1):
            left, right = knots[: -level - 1], knots[level + 1 :]
            lower, upper = pieces[..., :-1], pieces[..., 1:]
            origin = self.edges[:-1, None, None]
            grown = (origin - left) * lower + (right - origin) * upper
            grown[:, 1:] += widths[:, None, None] * (lower - upper)[:, :-1]
            pieces = grown * (level + 1) / level / np.where(right > left, right - left, 1.0)
        self.pieces = pieces
        raised = pieces * (widths[:, None] / np.arange(1, degree + 2))[..., None]
        before = np.cumsum(raised.sum(axis=1), axis=0) - raised.sum(axis=1)
        self.integral_pieces = np.concatenate([before[:, None], raised], axis=1)

    def values(self, lags: ArrayLike) -> Floats:
        """Each spline at each lag, along a new last axis."""
        u = np.asarray(lags, dtype=float)
        inside = (u >= 0) & (u < self.edges[-1])
        return np.asarray(np.maximum(self._evaluate(self.pieces, u), 0) * inside[..., None])

    def integrals(self, lags: ArrayLike) -> Floats:
        """Each spline's area up to each lag, along a new last axis."""
        return self._evaluate(self.integral_pieces, np.asarray(lags, dtype=float))

    def draw(self, rng: np.random.Generator, weights: Floats, count: int) -> Floats:
        """Draws from the mixture. A B-spline is the law of a uniformly random mean of its knots."""
        span = self.pieces.shape[1] + 1
        knots = np.r_[np.zeros(span - 2), self.edges]
        first = rng.choice(len(weights), count, p=weights / weights.sum())
        shares = rng.dirichlet(np.ones(span), count)
        return np.asarray((shares * knots[first[:, None] + np.arange(span)]).sum(axis=1))

    def _evaluate(self, pieces: Floats, u: Floats) -> Floats:
        k = np.searchsorted(self.edges[1:-1], u, "right")
        x = np.clip((u - self.edges[k]) / np.diff(self.edges)[k], 0, 1)[..., None]
        return np.asarray(sum(pieces[k, p] * x**p for p in range(pieces.shape[1])))


basis = lru_cache(maxsize=32)(Basis)


@lru_cache(maxsize=32)
def nearest_exponentials(
    splines: Basis, weights: tuple[float, ...]
) -> tuple[Floats, Floats, float]:
    """Weights with the same total, their decays, and the area between the two over that total.

    They are fitted on a geometric grid of decays by non-negative least squares, with each lag
    weighted so that what is minimised is nearly the area.
    """
    from scipy.optimize import nnls

    edges, total = splines.edges, sum(weights)
    if total == 0:
        return np.zeros(1), 1 / edges[-1:], 0.0
    decades = np.log10(edges[-1] / edges[1]) + 2
    decays = np.geomspace(0.3 / edges[-1], 30 / edges[1], int(8 * decades))
    cuts = np.geomspace(edges[1] / 300, 100 * edges[-1], int(50 * (decades + 2.5)))
    cuts = np.unique(np.r_[edges, cuts, np.inf])
    target = np.diff(splines.integrals(cuts) @ weights) / total
    masses = -np.diff(np.exp(-np.outer(cuts, decays)), axis=0)
    importance, floor = np.ones(len(target)), 1e-4 / len(target)
    for _ in range(12):
        # The last row holds the total.
        rows = np.vstack(
            [masses * importance[:, None], np.full(len(decays), 100 * importance.max())]
        )
        shares = nnls(rows, np.r_[target * importance, rows[-1, 0]], maxiter=100 * len(decays))[0]
        shares /= shares.sum()
        misses = np.abs(masses @ shares - target)
        importance = 1 / np.sqrt(misses + floor)
    return total * shares[shares > 0], decays[shares > 0], float(misses.sum())
