"""Whittle's (1963) recursion for a block Toeplitz system, in O(n^2) products of blocks."""

from typing import NamedTuple

import numpy as np

from streamhawkes._base import Floats
from streamhawkes._numeric.jit import jit
from streamhawkes._numeric.vector import dot

_LEAST_PIVOT = 1e-7


class Autoregression(NamedTuple):
    """The coefficients at lags 1, 2, ..., each order's last one, and the errors' variances."""

    coefficients: Floats
    partial: Floats
    variance: Floats
    backward_variance: Floats


def bin_covariances(standard: Floats) -> Floats:
    """The covariances of scaled counts in bins: the standard values, and the atom at lag 0."""
    blocks = standard.copy()
    blocks[0] = np.eye(standard.shape[1]) + (standard[0] + standard[0].T) / 2
    return blocks


def whittle(blocks: Floats) -> Autoregression | None:
    """Solve blocks[k] = sum_m a_m blocks[k - m]; None if they are not positive definite."""
    n, d = blocks.shape[:2]
    forward, partial = np.zeros((d, d, n)), np.zeros((n, d, d))
    variances = blocks[0].copy(), blocks[0].copy()
    reverse = np.ascontiguousarray(blocks[::-1].transpose(1, 2, 0))
    if not _recur(reverse, forward, partial, *variances):
        return None
    return Autoregression(np.moveaxis(forward, -1, 0)[1:], partial[1:], *variances)


@jit
def _recur(reverse: Floats, a: Floats, partial: Floats, v: Floats, u: Floats) -> bool:
    """Raise the order one at a time. Lags are the last axis, so that the loops on them vectorise.

    `b` holds the coefficients of the backward predictor, reversed and ending at n, and `u` is to
    it as `v` is to the forward one: the variance of its error.
    """
    d, n = len(v), reverse.shape[2]
    b, old_a, old_b = np.zeros((d, d, n)), np.zeros((d, d, n)), np.zeros((d, d, n))
    miss, gain, back_gain = np.zeros((d, d)), np.zeros((d, d)), np.zeros((d, d))
    for p in range(1, n):
        for i in range(d):
            for j in range(d):
                miss[i, j] = reverse[i, j, n - 1 - p]
                for m in range(d):
                    miss[i, j] -= dot(a[i, m, 1:p], reverse[m, j, n - p : n - 1])
                gain[i, j] = back_gain[j, i] = miss[i, j]
                for k in range(1, p):
                    old_a[i, j, k], old_b[i, j, k] = a[i, j, k], b[i, j, n - p + k]
        if not (_divide(gain, u) and _divide(back_gain, v)):
            return False
        for i in range(d):
            for j in range(d):
                a[i, j, p] = partial[p, i, j] = gain[i, j]
                b[i, j, n - p] = back_gain[i, j]
                for m in range(d):
                    _subtract(a[i, j, 1:p], gain[i, m], old_b[m, j, 1:p])
                    _subtract(b[i, j, n - p + 1 :], back_gain[i, m], old_a[m, j, 1:p])
                    v[i, j] -= gain[i, m] * miss[j, m]
                    u[i, j] -= back_gain[i, m] * miss[m, j]
    return _divide(gain, v)


@jit
def _subtract(x: Floats, factor: float, y: Floats) -> None:
    for k in range(len(x)):
        x[k] -= factor * y[k]


@jit
def _divide(x: Floats, variance: Floats) -> bool:
    """x = x variance^-1, by operations on columns; False if a pivot is not clearly positive."""
    d, v = len(x), variance.copy()
    for p in range(d):
        pivot = v[p, p]
        if not pivot > _LEAST_PIVOT:
            return False
        for i in range(d):
            v[i, p] /= pivot
            x[i, p] /= pivot
        for j in range(d):
            if j != p:
                factor = v[p, j]
                for i in range(d):
                    v[i, j] -= factor * v[i, p]
                    x[i, j] -= factor * x[i, p]
    return True
