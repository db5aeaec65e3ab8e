"""Fourier integrals of functions that live on many scales, by Filon's method.

The function is a Legendre series on each panel, and each series is integrated against the wave
exactly. So the panels follow the function alone, however fast the wave is.
"""

import cmath
import math
from collections.abc import Callable
from functools import cached_property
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
# While the wave has turned by less than this angle, so many terms of its Taylor series are exact.
_SLIGHT_TURN, _TERMS = 0.5, 14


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
        return _filon(np.array(x, dtype=float), *self._parts, self._moments)

    @cached_property
    def _moments(self) -> Complexes:
        """On each panel, the integrals of f(y) (i y / end)^n / n!, where it has that end."""
        lower, half, values, _ = self._parts
        shares = self.nodes.reshape(-1, 1, _ORDER) / (lower + 2 * half)[:, None, None]
        steps = 1j * shares / np.arange(1, _TERMS)[:, None]
        weights = self.weights.reshape(-1, 1, _ORDER)
        return np.asarray(np.cumprod(np.hstack([weights, steps]), axis=1) @ values)


@jit
def _filon(
    points: Floats,
    lower: Floats,
    half: Floats,
    values: Complexes,
    series: Complexes,
    moments: Complexes,
) -> Complexes:
    """On [-1, 1], P_n(y) exp(i k y) has the integral 2 i^n j_n(k), with Bessel's spherical j."""
    out = np.zeros((len(points), values.shape[2]), np.complex128)
    factors = np.empty(_ORDER, np.complex128)
    for row, x in enumerate(points):
        edge, last = 0.0, 1.0 + 0j
        for p in range(len(lower)):
            k, end = half[p] * x, lower[p] + 2 * half[p]
            angle = end * x
            if angle < _SLIGHT_TURN:
                for column in range(out.shape[1]):
                    total = 0j
                    for n in range(3 if angle < 1e-5 else _TERMS - 1, -1, -1):
                        total = total * angle + moments[p, n, column]
                    out[row, column] += total
                continue
            # The wave at the middle comes from those at the edges, so that neighbours agree on
            # their common edge's phase even where rounding has spoilt it.
            first = last if lower[p] == edge else _wave(lower[p] * x)
            edge, last = end, _wave(angle)
            wave = _wave(k) if k < 8 else cmath.sqrt(last * first.conjugate())
            if k < 8:
                # Here the recurrence is unstable, and the Gauss rule follows the wave.
                for n in range(_ORDER // 2):
                    factors[n] = _WEIGHTS[n] * _wave(k * _NODES[n])
                    factors[_ORDER - 1 - n] = factors[n].conjugate()
            else:
                before, bessel, turn = wave.real / k, wave.imag / k, 2 + 0j
                for n in range(_ORDER):
                    factors[n] = complex(turn.real * bessel, turn.imag * bessel)
                    before, bessel = bessel, (2 * n + 1) * (1 / k) * bessel - before
                    turn = complex(-turn.imag, turn.real)
            shift = half[p] * wave * first
            for column in range(out.shape[1]):
                total = 0j
                for n in range(_ORDER):
                    total += factors[n] * (values[p, n, column] if k < 8 else series[p, n, column])
                out[row, column] += shift * total
    return out


@jit
def _wave(angle: float) -> complex:
    return complex(math.cos(angle), math.sin(angle))
