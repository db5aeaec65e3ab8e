"""Hessians for Newton's method, where only the gradient is known in closed form."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from streamhawkes._base import Floats

Slope: TypeAlias = Callable[[Floats], tuple[float, Floats]]
"""The log-likelihood and its gradient."""


class Differenced:
    """The Hessian from differences of the gradient, taken again when the point has moved."""

    def __init__(self, slope: Slope, bounds: tuple[Floats, Floats]) -> None:
        self._slope, self._upper = slope, bounds[1]
        self._point: Floats | None = None
        self._hessian = np.empty((0, 0))

    def __call__(self, point: Floats) -> tuple[float, Floats, Floats]:
        value, gradient = self._slope(point)
        if self._point is None or np.abs(point - self._point).max() > 1e-3:
            self._point, self._hessian = point, self._differences(point, gradient)
        return value, gradient, self._hessian

    def _differences(self, point: Floats, gradient: Floats) -> Floats:
        steps = np.where(point + 1e-5 > self._upper, -1e-5, 1e-5)
        rows = [self._slope(point + step)[1] - gradient for step in np.diag(steps)]
        hessian = np.reshape(rows, (len(point), len(point))) / steps[:, None]
        return np.asarray((hessian + hessian.T) / 2)


class Secant(Differenced):
    """Differences at the first point, then damped BFGS updates: one evaluation a step."""

    _value: float
    _gradient: Floats

    def __call__(self, point: Floats) -> tuple[float, Floats, Floats]:
        value, gradient = self._slope(point)
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            return -np.inf, gradient, np.zeros((len(point), len(point)))
        if self._point is None:
            curvatures, axes = np.linalg.eigh(np.nan_to_num(self._differences(point, gradient)))
            self._hessian = -(axes * (np.abs(curvatures) + 1e-12)) @ axes.T
        elif value > self._value - 10 * abs(self._gradient @ (point - self._point)):
            self._update(point - self._point, gradient - self._gradient)
        # A step that went down is dropped by the search, so the next one starts where this one did.
        if self._point is None or value > self._value:
            self._point, self._value, self._gradient = point, value, gradient
        return value, gradient, self._hessian

    def _update(self, step: Floats, change: Floats) -> None:
        expected = self._hessian @ step
        if (bend := step @ expected) >= 0:
            return
        if step @ change > 0.2 * bend:
            # Powell's damping keeps the model concave where the surface is not.
            share = 0.8 * bend / (bend - step @ change)
            change = share * change + (1 - share) * expected
        gained = np.outer(change, change) / (step @ change)
        self._hessian = self._hessian - np.outer(expected, expected) / bend + gained
