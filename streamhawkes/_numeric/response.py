"""How many events a sum-of-exponentials kernel breeds within a horizon, on average."""

import math

import numpy as np

from streamhawkes._types import Floats


def exp_minus_identity(matrix: Floats) -> Floats:
    """exp(matrix) - I, by scaling and squaring.

    Squaring exp(matrix) itself, as scipy does, rounds a slow decay away beside a fast one;
    carrying the difference from I keeps it.
    """
    norm = float(np.abs(matrix).sum(axis=1).max())
    halvings = max(0, math.frexp(norm)[1] + 4)
    small = np.ldexp(matrix, -halvings)
    result = np.zeros_like(small)
    for k in range(10, 0, -1):
        result = (small + small @ result) / k
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(halvings):
            result = 2 * result + result @ result
    return result


def count_response(w: Floats, b: Floats, horizon: float) -> tuple[Floats, float]:
    """The expected count within the horizon for each unit of A_j, and for each unit of rate mu.

    The mean intensity is m = mu + sum_j w_j b_j a_j, with a_j' = m - b_j a_j and N' = m. That
    linear system in (a, N, mu) is solved in units of the horizon. It holds at any branching ratio.
    """
    order = len(w)
    system = np.zeros((order + 2, order + 2))
    system[: order + 1, :order] = w * b * horizon
    system[: order + 1, order + 1] = 1.0
    system[:order, :order] -= np.diag(b * horizon)
    counts = exp_minus_identity(system)[order]
    counts[np.isnan(counts)] = np.inf
    return counts[:order], float(counts[order + 1]) * horizon
