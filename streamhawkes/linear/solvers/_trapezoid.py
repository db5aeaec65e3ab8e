"""The Wiener-Hopf equation c(u) = g(u) + integral g(x) c(u - x) dx, by the trapezoid rule.

Lags are in steps and the covariance is standard (see `Covariance`). With the term at x = 0 moved
to the left, the rule is the Yule-Walker system of the counts in bins, whose coefficients are
a_k = (I - g_0 / 2)^-1 g_k. Three solvers find those; `_schemes` has the four others.
"""

from typing import Literal

import numpy as np

from streamhawkes._base import Floats
from streamhawkes.linear.solvers._whittle import Autoregression

Solver = Literal[
    "direct", "whittle", "forward-euler", "backward-euler", "rk2", "midpoint", "innovations"
]

_VARIANCE_SLACK = 1.02


def direct(blocks: Floats) -> Floats:
    """The coefficients, by solving the whole system at once."""
    n, d = len(blocks) - 1, blocks.shape[1]
    targets = blocks[1:].transpose(0, 2, 1).reshape(n * d, d)
    # The matrix runs back in time, and so do the lags.
    solution = np.linalg.solve(_toeplitz(blocks[:-1].transpose(0, 2, 1)), targets)
    return np.asarray(solution.reshape(n, d, d).transpose(0, 2, 1))


def innovations(blocks: Floats) -> Floats:
    """The coefficients, by the innovations algorithm (the paper's Theorem 2).

    Row t of `theta` writes bin t as a moving average of the innovations up to its own, which have
    the variances v. The last row of its inverse gives the innovation in terms of the bins.
    """
    n, d = blocks.shape[:2]
    covariance, theta, v = _toeplitz(blocks), np.eye(n * d), np.zeros((n, d, d))
    for t in range(n):
        now, past, later = slice(t * d, t * d + d), slice(t * d), slice(t * d + d, None)
        weighted = (v[:t] @ theta[now, past].T.reshape(t, d, d)).reshape(t * d, d)
        left = covariance[t * d :, now] - theta[t * d :, past] @ weighted
        v[t] = left[:d]
        theta[later, now] = np.linalg.solve(v[t], left[d:].T).T
    last = np.linalg.solve(theta.T, np.eye(n * d, d, d - n * d))
    return np.asarray(-last.reshape(n, d, d).transpose(0, 2, 1)[-2::-1])


def to_kernel(found: Autoregression) -> Floats:
    """The kernel g at lags 0, 1, ... from the coefficients.

    B = I - g_0 / 2 follows from g_0 = 2 g_1 - g_2, which is of second order. The errors B V B^T
    of the continuous predictor must have the variance I. Where the kernel is too fast for the
    grid they do not, and B is scaled until they do, which gives the first step its right area.
    """
    a, identity = found.coefficients, np.eye(len(found.variance))
    inverse = identity + a[0] - a[1] / 2
    usable = np.linalg.eigvalsh(inverse + inverse.T)[0] > 1e-3
    b = np.linalg.inv(inverse) if usable else identity
    sizes, axes = np.linalg.eigh(b @ found.variance @ b.T)
    allowed = np.clip(sizes, 1 / _VARIANCE_SLACK, _VARIANCE_SLACK)
    b = axes * np.sqrt(allowed / sizes) @ axes.T @ b
    return np.concatenate([[2 * (identity - b)], b @ a])


def _toeplitz(blocks: Floats) -> Floats:
    """The matrix whose block (s, t) is blocks[s - t], or the transpose of blocks[t - s]."""
    n, d = blocks.shape[:2]
    both = np.concatenate([blocks[:0:-1].transpose(0, 2, 1), blocks])
    lags = np.subtract.outer(np.arange(n), np.arange(n)) + n - 1
    return np.asarray(both[lags].transpose(0, 2, 1, 3).reshape(n * d, n * d))
