"""Fourier integrals of functions that live on many scales, by Filon's method.

The function is a Legendre series on each panel, and each series is integrated against the wave
exactly. So the panels follow the function alone, however fast the wave is.
"""

import cmath
import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

from streamhawkes._base import Floats
from streamhawkes._numeric.jit import jit

Complexes: TypeAlias = NDArray[np.complex128]

_ORDER = 16
_NODES, _WEIGHTS = legendre.leggauss(_ORDER)
_TO_SERIES = (legendre.legvander(_NODES, _ORDER - 1) * (np.arange(_ORDER) + 0.5)).T * _WEIGHTS


def octaves(first: float, last: float) -> Floats:
    """0, then the powers of two that cover a range."""
    powers = np.arange(math.floor(math.log2(first)), math.ceil(math.log2(last)) + 1)
    return np.concatenate([[0.0], 2.0**powers])


class Panels:
    """A function on panels between given edges, which are halved until their error is small.

    Args:
        tolerance, floor: the error allowed on a panel, as a share of its values and absolutely.
        limit: the number of panels at which to give up.

    Attributes:
        nodes, weights: a Gauss rule on the panels.
        values: the function at the nodes, with its own axes flattened.
        error: the largest error that was left when the panels ran out, or 0.
    """

    def __init__(
        self,
        function: Callable[[Floats], NDArray[Any]],
        edges: Floats,
        tolerance: float,
        floor: float,
        limit: int = 3000,
    ) -> None:
        def sample(lower: Floats, half: Floats) -> Complexes:
            values = function((lower[:, None] + half[:, None] * (1 + _NODES)).ravel())
            return np.asarray(values, dtype=complex).reshape(len(lower), _ORDER, -1)

        lower, half = edges[:-1], np.diff(edges) / 2
        values = sample(lower, half)
        while True:
            errors = np.abs(_TO_SERIES[-2:] @ values).max(axis=(1, 2))
            errors[errors <= floor + tolerance * np.abs(values).max(axis=(1, 2))] = 0
            if not errors.any() or len(lower) >= limit:
                break
            split = errors >= errors.max() / 30
            starts, halves = np.r_[lower[split], (lower + half)[split]], np.tile(half[split] / 2, 2)
            values = np.concatenate([values[~split], sample(starts, halves)])
            lower, half = np.r_[lower[~split], starts], np.r_[half[~split], halves]
        self.error = float(errors.max())
        self.nodes = (lower[:, None] + half[:, None] * (1 + _NODES)).ravel()
        self.weights = np.outer(half, _WEIGHTS).ravel()
        self.values = values.reshape(len(self.nodes), -1)
        self._parts = np.ascontiguousarray(lower), half, values, _TO_SERIES @ values

    def transform(self, x: Floats) -> Complexes:
        """The integral of f(y) exp(i x y) for each x >= 0: one row, with f's axes flattened."""
        return _filon(np.array(x, dtype=float), *self._parts)


@jit
def _filon(
    points: Floats, lower: Floats, half: Floats, values: Complexes, series: Complexes
) -> Complexes:
    """On [-1, 1], P_n(y) exp(i k y) has the integral 2 i^n j_n(k), with Bessel's spherical j."""
    out = np.zeros((len(points), values.shape[2]), np.complex128)
    factors = np.empty(_ORDER, np.complex128)
    for row, x in enumerate(points):
        for p in range(len(lower)):
            k, terms, count = half[p] * x, series, _ORDER
            # The wave at the middle comes from those at the edges, so that neighbours agree on
            # their common edge's phase even where rounding has spoilt it.
            first, last = cmath.exp(1j * lower[p] * x), cmath.exp(1j * (lower[p] + 2 * half[p]) * x)
            wave = cmath.exp(1j * k) if k < 8 else cmath.sqrt(last * first.conjugate())
            if k < 1e-6:
                factors[0], factors[1], factors[2] = 2 - k * k / 3, 2j * k / 3, -2 * k * k / 15
                count = 3
            elif k < 8:
                # Here the recurrence is unstable, and the Gauss rule follows the wave.
                terms = values
                for n in range(_ORDER // 2):
                    factors[n] = _WEIGHTS[n] * cmath.exp(1j * k * _NODES[n])
                    factors[_ORDER - 1 - n] = factors[n].conjugate()
            else:
                before, bessel, turn = wave.real / k, wave.imag / k, 2 + 0j
                for n in range(_ORDER):
                    factors[n] = turn * bessel
                    before, bessel, turn = bessel, (2 * n + 1) / k * bessel - before, turn * 1j
            shift = half[p] * wave * first
            for column in range(out.shape[1]):
                total = 0j
                for n in range(count):
                    total += factors[n] * terms[p, n, column]
                out[row, column] += shift * total
    return out
