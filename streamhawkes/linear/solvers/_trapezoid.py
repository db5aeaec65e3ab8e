"""The Wiener-Hopf equation c(u) = g(u) + integral g(x) c(u - x) dx, by the trapezoid rule.

Lags are in steps and the covariance is standard (see `Covariance`). With the term at x = 0 moved
to the left, the rule is the Yule-Walker system of the counts in bins, whose coefficients are
a_k = (I - g_0 / 2)^-1 g_k. Three solvers find those; `_schemes` has the four others.
The partial autocorrelation that they give also chooses the support.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from streamhawkes._base import Floats, InputError
from streamhawkes._numeric.jit import jit
from streamhawkes._numeric.vector import dot
from streamhawkes.linear._covariance import Covariance

Solver = Literal[
    "direct", "whittle", "forward-euler", "backward-euler", "rk2", "midpoint", "innovations"
]

_MOST_DENSE = 8192
_VARIANCE_SLACK = 1.02
_LEAST_PIVOT = 1e-7

_MARGIN = 0.95

_SCAN_STEPS = 16
_THRESHOLD = 4.0
"""In standard deviations. It is high, because every octave of lags is a chance to be wrong."""


class Autoregression(NamedTuple):
    """The coefficients at lags 1, 2, ..., each order's last one, and the errors' variances."""

    coefficients: Floats
    partial: Floats
    variance: Floats
    backward_variance: Floats


def _bin_covariances(standard: Floats) -> Floats:
    """The covariances of scaled counts in bins: the standard values, and the atom at lag 0."""
    blocks = standard.copy()
    blocks[0] = np.eye(standard.shape[1]) + (standard[0] + standard[0].T) / 2
    return blocks


def positive_definite(covariance: Covariance) -> tuple[Covariance, Autoregression, float]:
    """The covariance, its autoregression, and the share of it that had to be given up.

    One that is not positive definite is shrunk towards that of a Poisson process, until the least
    eigenvalue is 5% of the atom's.
    """
    standard = covariance.standard
    kept, found = 1.0, _whittle(_bin_covariances(standard))
    if found is None:
        low, high = 0.0, 1.0
        while high - low > 1e-3 * high:
            middle = (low + high) / 2
            works = _whittle(_bin_covariances(middle * standard)) is not None
            low, high = (middle, high) if works else (low, middle)
        kept = _MARGIN * low
        found = _whittle(_bin_covariances(kept * standard))
    assert found is not None
    return replace(covariance, values=kept * covariance.values), found, 1 - kept


def by_trapezoid(covariance: Covariance, found: Autoregression, solver: Solver) -> Floats:
    """The kernel at lags 0, 1, ... by one of the three solvers. `found` is Whittle's solution."""
    if solver == "whittle":
        return _to_kernel(found)
    if (rows := len(covariance.values) * len(covariance.rates)) > _MOST_DENSE:
        raise InputError(
            f"solver {solver!r} holds a square matrix of steps x types = {rows} rows; "
            f'keep that to {_MOST_DENSE}, or use `solver="whittle"`'
        )
    method = _direct if solver == "direct" else _innovations
    return _to_kernel(found._replace(coefficients=method(_bin_covariances(covariance.standard))))


def _direct(blocks: Floats) -> Floats:
    """The coefficients, by solving the whole system at once."""
    n, d = len(blocks) - 1, blocks.shape[1]
    targets = blocks[1:].transpose(0, 2, 1).reshape(n * d, d)
    # The matrix runs back in time, and so do the lags.
    solution = np.linalg.solve(_toeplitz(blocks[:-1].transpose(0, 2, 1)), targets)
    return np.asarray(solution.reshape(n, d, d).transpose(0, 2, 1))


def _innovations(blocks: Floats) -> Floats:
    """The coefficients, by the innovations algorithm (Aigner and Chavez-Demoulin, Theorem 2).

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


def _to_kernel(found: Autoregression) -> Floats:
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


def _whittle(blocks: Floats) -> Autoregression | None:
    """Solve blocks[k] = sum_m a_m blocks[k - m]; None if they are not positive definite.

    This is Whittle's (1963) recursion, in O(n^2) products of blocks.
    """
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


def longest_support(duration: float, size: int) -> float:
    """The longest that can be tested: it leaves 16 bins for each coefficient of a type."""
    return duration / (16 * size)


def choose_support(
    covariance_on: Callable[[float, int], Covariance], longest: float, shortest: float
) -> float | None:
    """An octave past the last one in which the partial autocorrelation stands out, if any."""
    reach = longest
    while reach >= shortest:
        covariance = covariance_on(reach, _SCAN_STEPS)
        if _stands_out(covariance):
            return min(2 * reach, longest)
        reach /= 2
    return None


def _stands_out(covariance: Covariance) -> bool:
    """Whether the later half of the lags has a common sign, or is too large in any pattern."""
    found, half = positive_definite(covariance)[1], _SCAN_STEPS // 2
    root, back_root = map(np.linalg.cholesky, (found.variance, found.backward_variance))
    partial = np.linalg.solve(root, found.partial[half - 1 :]) @ back_root
    bins, d = covariance.duration / covariance.step, len(root)
    # Each coefficient that is fitted on the way uses up a bin.
    noise = np.maximum(covariance.noise[half:], 1 / bins) / (1 - _SCAN_STEPS * d / bins)
    clusters = covariance.scales**2 * covariance.step / np.diag(found.variance)
    scores = _tempered(partial / np.sqrt(noise), np.outer(clusters, clusters) * bins)
    pooled = scores.sum(axis=0) / math.sqrt(half)
    return max(_normal_score(scores), _normal_score(pooled)) > _THRESHOLD


def _tempered(scores: Floats, pairs: Floats) -> Floats:
    """Scores less the worth of half a pair, since one chance pair is large where few are due."""
    return np.asarray(np.sign(scores) * np.maximum(np.abs(scores) - 0.5 / np.sqrt(pairs), 0))


def _normal_score(scores: Floats) -> float:
    """The sum of squares on a normal scale, by Wilson and Hilferty's cube root."""
    variance = 2 / (9 * scores.size)
    return float((np.mean(scores**2) ** (1 / 3) - 1 + variance) / math.sqrt(variance))
