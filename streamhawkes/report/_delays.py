"""How long after an event its offspring come."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from streamhawkes._base import Floats
from streamhawkes.model import Histogram, Kernel, MultiExpSum, Omori, Spline, terms_of
from streamhawkes.report._subject import Anatomy


@dataclass(frozen=True, eq=False)
class Link:
    """The kernel from one type to another, as exponentials whose weights may be negative."""

    weights: Floats
    decays: Floats

    @property
    def branching_ratio(self) -> float:
        return float(self.weights.sum())

    def __call__(self, lags: ArrayLike) -> Floats:
        kept = np.exp(-np.multiply.outer(lags, self.decays))
        return np.maximum(kept @ (self.weights * self.decays), 0)

    def integral(self, lags: ArrayLike) -> Floats:
        return np.asarray(-np.expm1(-np.multiply.outer(lags, self.decays)) @ self.weights)


def delay_quantiles(kernel: Kernel | Link, shares: list[float]) -> Floats:
    """The lags within which these shares of the offspring come. The kernel must have some."""
    if isinstance(kernel, Omori):
        logs = -np.log1p(-np.array(shares)) / (kernel.exponent - 1)
        return np.asarray(kernel.offset * np.expm1(np.minimum(logs, 200)))
    if isinstance(kernel, Histogram | Spline):
        lags = np.geomspace(1e-5 * kernel.edges[1], kernel.edges[-1], 4000)
    else:
        lags = np.geomspace(1e-5 / max(kernel.decays), 30 / min(kernel.decays), 4000)
    return np.asarray(np.interp(shares, kernel.integral(lags) / kernel.branching_ratio, lags))


def links(subject: Anatomy, most: int) -> list[tuple[int, int, Kernel | Link]]:
    """The source, target and kernel of the strongest links, the real ones first.

    With no types, there is one at most.
    """
    kernel = subject.model.kernel
    if not isinstance(kernel, MultiExpSum):
        return [(0, 0, kernel)] if kernel is not None and kernel.branching_ratio > 0 else []
    matrix, (weights, decays) = kernel.branching_matrix, terms_of(kernel)
    order = np.lexsort((-matrix.ravel(), (subject.doubted | (matrix == 0)).ravel()))[:most].tolist()
    return [
        (j, i, Link(weights[i, j], decays[i, j]))
        for i, j in (divmod(flat, len(matrix)) for flat in order)
        if matrix[i, j] > 0
    ]
