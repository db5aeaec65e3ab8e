"""How long after an event its offspring come."""

import numpy as np

from streamhawkes._base import Floats
from streamhawkes.model import ExpSum, Histogram, Kernel, Model, MultiExpSum, Omori, Spline


def delay_quantiles(kernel: Kernel, shares: list[float]) -> Floats:
    """The lags within which these shares of the offspring come. The kernel must have some."""
    if isinstance(kernel, Omori):
        logs = -np.log1p(-np.array(shares)) / (kernel.exponent - 1)
        return np.asarray(kernel.offset * np.expm1(np.minimum(logs, 200)))
    if isinstance(kernel, Histogram | Spline):
        lags = np.geomspace(1e-5 * kernel.edges[1], kernel.edges[-1], 4000)
    else:
        lags = np.geomspace(1e-5 / max(kernel.decays), 30 / min(kernel.decays), 4000)
    return np.asarray(np.interp(shares, kernel.integral(lags) / kernel.branching_ratio, lags))


def links(model: Model, most: int) -> list[tuple[int, int, Kernel]]:
    """The source, target and kernel of the strongest links. With no types, there is one at most."""
    kernel = model.kernel
    if not isinstance(kernel, MultiExpSum):
        return [(0, 0, kernel)] if kernel is not None and kernel.branching_ratio > 0 else []
    matrix = kernel.branching_matrix
    order = np.argsort(-matrix, axis=None, kind="stable")[:most].tolist()
    return [
        (j, i, ExpSum(weights=kernel.weights[i][j], decays=kernel.decays[i][j]))
        for i, j in (divmod(flat, len(matrix)) for flat in order)
        if matrix[i, j] > 0
    ]
