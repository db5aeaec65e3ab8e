"""A trust-region Newton method with bounds, for a few parameters on a log scale.

A pass over the events costs far more than the algebra here, so the aim is few passes. scipy's
trust-region methods either take no bounds or spend many passes on their barrier.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from streamhawkes._base import Floats

Derivatives: TypeAlias = tuple[float, Floats, Floats]
"""The log-likelihood, its gradient and its Hessian."""

TOLERANCE = 1e-9
"""A fit has converged when a further step promises less than this, in nats."""

_NOISE = 1e-6


@dataclass(frozen=True, eq=False)
class Optimum:
    """Where a search ended."""

    point: Floats
    value: float
    gradient: Floats
    hessian: Floats
    converged: bool
    iterations: int


@np.errstate(over="ignore", invalid="ignore")
def maximise(
    objective: Callable[[Floats], Derivatives],
    point: Floats,
    bounds: tuple[Floats, Floats],
    max_iterations: int,
    tolerance: float = TOLERANCE,
    known: Derivatives | None = None,
) -> Optimum:
    """Climb from `point` until no step of unit length promises more than `tolerance`.

    A trial point at which anything overflows is simply not taken. `known` is the objective at
    `point`, if the caller has it.
    """
    lower, upper = bounds
    point = np.clip(point, lower, upper)
    value, gradient, hessian = known or objective(point)
    if not _finite(value, gradient, hessian):
        return Optimum(point, -math.inf, np.zeros_like(gradient), np.zeros_like(hessian), False, 0)
    radius = 1.0
    for iteration in range(max_iterations + 1):
        free = ~(((point <= lower) & (gradient < 0)) | ((point >= upper) & (gradient > 0)))
        curvatures, axes = np.linalg.eigh(-hessian[free][:, free])
        # Where the surface is not concave, its curvature still says how far it can be trusted.
        curvatures, slopes = np.abs(curvatures) + 1e-12, gradient[free] @ axes
        if not _finite(value, slopes, curvatures):
            break
        if _step(slopes, curvatures, 1.0)[1] < tolerance:
            return Optimum(point, value, gradient, hessian, True, iteration)
        if iteration == max_iterations or radius < 1e-10:
            break
        step, promise = _step(slopes, curvatures, radius)
        trial = point.copy()
        trial[free] += axes @ step
        trial = np.clip(trial, lower, upper)
        found = objective(trial)
        gain = found[0] - value if _finite(*found) else -math.inf
        if promise < _NOISE and gain > -_NOISE:
            # Rounding hides so small a gain, but the gradient is still reliable.
            gain = promise
        if gain > 0:
            point, (value, gradient, hessian) = trial, found
        if gain < 0.25 * promise:
            radius = math.sqrt(step @ step) / 3
        elif gain > 0.7 * promise:
            radius = min(2 * radius, 3.0)
    return Optimum(point, value, gradient, hessian, False, iteration)


def inverse_curvature(hessian: Floats, least: float = 1e-12) -> Floats:
    """The inverse of minus a Hessian, with no curvature taken as less than `least`."""
    curvatures, axes = np.linalg.eigh(-hessian)
    return np.asarray((axes / np.maximum(np.abs(curvatures), least)) @ axes.T)


def _step(slopes: Floats, curvatures: Floats, radius: float) -> tuple[Floats, float]:
    """The best step of a diagonal quadratic model within about the radius, and what it promises."""
    # From this shift on no coordinate exceeds the radius, so the length cannot overflow.
    shift = float(np.max(np.abs(slopes) / radius - curvatures, initial=0.0))
    for _ in range(50):
        step = slopes / (curvatures + shift)
        length = math.sqrt(step @ step)
        if length <= 1.05 * radius:
            break
        shift += (length / radius - 1) * length**2 / float(step @ (step / (curvatures + shift)))
    return step, float(step @ (slopes - curvatures * step / 2))


def _finite(value: float, gradient: Floats, hessian: Floats) -> bool:
    return math.isfinite(value) and bool(np.isfinite(gradient).all() and np.isfinite(hessian).all())
