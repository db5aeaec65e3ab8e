"""Products of polynomials with positive coefficients, each to full relative precision.

A Fourier transform would lose the small coefficients, and after a long gap those are all that
count. The loops take eight taps at a time and unsigned indices, which LLVM turns into vector code.
"""

import math

import numpy as np

from streamhawkes._base import Floats, Ints
from streamhawkes._numeric.jit import jit
from streamhawkes._numeric.vector import decay, largest

PAD = 8
"""The zeros before a padded vector; three times as many follow it."""

_BLOCK = 32
"""Entries that share a scale."""

_RANGE = 300.0
"""An entry whose logarithm is further than this below its block's is a stray, and goes alone."""

_U = np.uint64


def padded(values: Floats) -> Floats:
    return np.concatenate([np.zeros(PAD), values, np.zeros(3 * PAD)])


@jit
def clear(values: Floats, begin: int, count: int) -> None:
    for k in range(_U(begin), _U(begin + count)):
        values[k] = 0.0


@jit
def convolve(x: Floats, n: int, taps: Floats, m: int, out: Floats, size: int) -> None:
    """out_k += sum_j x_j c_(k-j) for k < size, where `taps` is c padded and zeros follow x_n."""
    for j in range(0, n, 8):
        x0, x1, x2, x3 = x[_U(j)], x[_U(j + 1)], x[_U(j + 2)], x[_U(j + 3)]
        x4, x5, x6, x7 = x[_U(j + 4)], x[_U(j + 5)], x[_U(j + 6)], x[_U(j + 7)]
        for k in range(_U(max(min(m + 7, size - j) + 7, 0) & ~7)):
            out[_U(j) + k] += (
                x0 * taps[k + _U(8)] + x1 * taps[k + _U(7)]
                + x2 * taps[k + _U(6)] + x3 * taps[k + _U(5)]
            ) + (
                x4 * taps[k + _U(4)] + x5 * taps[k + _U(3)]
                + x6 * taps[k + _U(2)] + x7 * taps[k + _U(1)]
            )  # fmt: skip


@jit
def correlate(x: Floats, n: int, y: Floats, m: int, out: Floats, size: int) -> None:
    """out_k = sum_j x_j y_(j+k) for k < size, where zeros follow both x_n and y_m."""
    clear(out, 0, size + 8)
    for j in range(0, min(n, m), 8):
        x0, x1, x2, x3 = x[_U(j)], x[_U(j + 1)], x[_U(j + 2)], x[_U(j + 3)]
        x4, x5, x6, x7 = x[_U(j + 4)], x[_U(j + 5)], x[_U(j + 6)], x[_U(j + 7)]
        for k in range(_U((min(size, m - j) + 7) & ~7)):
            at = _U(j) + k
            out[k] += (
                x0 * y[at] + x1 * y[at + _U(1)] + x2 * y[at + _U(2)] + x3 * y[at + _U(3)]
            ) + (
                x4 * y[at + _U(4)] + x5 * y[at + _U(5)] + x6 * y[at + _U(6)] + x7 * y[at + _U(7)]
            )  # fmt: skip


@jit
def log_convolve(x: Floats, y: Floats) -> Floats:
    """The logarithms of the convolution of exp(x) and exp(y), over any range of sizes.

    Each block of entries has its own scale, and pairs of blocks that cannot matter are skipped.
    """
    left, left_top, left_low, left_strays = _blocks(x)
    right, right_top, right_low, right_strays = _blocks(y)
    out = np.full((len(left) + len(right)) * _BLOCK, -math.inf)
    scaled, total = np.empty(_BLOCK), np.empty(2 * _BLOCK + PAD)
    for diagonal in range(len(left) + len(right) - 1):
        pairs = range(max(0, diagonal - len(right) + 1), min(len(left), diagonal + 1))
        top = low = -math.inf
        for i in pairs:
            top = max(top, left_top[i] + right_top[diagonal - i])
            low = max(low, left_low[i] + right_low[diagonal - i])
        # Pairs are added up in layers, each as deep as leaves every product within a float's range.
        while top > low - 40:
            clear(total, 0, len(total))
            below = -math.inf
            for i in pairs:
                scale = left_top[i] + right_top[diagonal - i]
                if scale < top - 90:
                    below = max(below, scale)
                elif low - 40 < scale <= top:
                    weight = math.exp(scale - top)
                    for k in range(_BLOCK):
                        scaled[k] = weight * left[i, PAD + k]
                    convolve(scaled, _BLOCK, right[diagonal - i], _BLOCK, total, 2 * _BLOCK)
            for k in range(2 * _BLOCK - 1):
                if total[k] > 0:
                    at = diagonal * _BLOCK + k
                    out[at] = np.logaddexp(out[at], top + math.log(total[k]))
            top = below
    rest = x.copy()
    for j in left_strays:
        _add_shifted(x[j], y, out[j:])
        rest[j] = -math.inf
    for j in right_strays:
        _add_shifted(y[j], rest, out[j:])
    return out[: len(x) + len(y) - 1]


@jit
def _add_shifted(shift: float, logs: Floats, out: Floats) -> None:
    for k in range(len(logs)):
        if shift + logs[k] > out[k] - 40:
            out[k] = np.logaddexp(out[k], shift + logs[k])


@jit
def _blocks(logs: Floats) -> tuple[Floats, Floats, Floats, Ints]:
    """Padded blocks, each over its largest entry; the logs of the largest and least; the strays."""
    strays, found = np.empty(len(logs), np.int64), 0
    count = (len(logs) + _BLOCK - 1) // _BLOCK
    blocks, tops, lows = np.zeros((count, _BLOCK + 4 * PAD)), np.empty(count), np.empty(count)
    for i in range(count):
        part = logs[i * _BLOCK : (i + 1) * _BLOCK]
        tops[i] = largest(part)
        lows[i] = part.min() if len(part) == _BLOCK else -math.inf
        for k in range(len(part) if tops[i] > -math.inf else 0):
            if tops[i] - part[k] < _RANGE:
                blocks[i, PAD + k] = decay(tops[i] - part[k])
            elif part[k] > -math.inf:
                strays[found], found = i * _BLOCK + k, found + 1
    return blocks, tops, lows, strays[:found]
