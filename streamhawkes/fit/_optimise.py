"""Maximisers of a function of a few parameters on a log scale. They know nothing of events.

`maximise` is a trust-region Newton method with bounds. A pass over the events costs far more than
the algebra here, so the aim is few passes. scipy's trust-region methods either take no bounds or
spend many passes on their barrier. `accelerate` is SQUAREM for EM (Varadhan and Roland, 2008).
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from streamhawkes._base import Floats

Bounds: TypeAlias = tuple[Floats, Floats]

Derivatives: TypeAlias = tuple[float, Floats, Floats]
"""The log-likelihood, its gradient and its Hessian."""

TOLERANCE = 1e-9
"""A fit has converged when a further step promises less than this, in nats."""

_NOISE = 1e-6

Slope: TypeAlias = Callable[[Floats], tuple[float, Floats]]
"""The log-likelihood and its gradient."""

Step: TypeAlias = Callable[[Floats], tuple[float, Floats]]
"""The objective at a point, and the point that one EM step leads to."""


class LogScale:
    """Positive parameters, some of them fixed. A point holds the logarithms of the others."""

    def __init__(
        self, fixed: Iterable[float | None], limits: Iterable[tuple[float, float]]
    ) -> None:
        self._values = np.array([np.nan if value is None else value for value in fixed], float)
        self.free = np.isnan(self._values)
        lower, upper = np.log(np.array(list(limits), float).reshape(-1, 2)[self.free]).T
        self.bounds = lower, upper

    def __len__(self) -> int:
        return len(self.bounds[0])

    def values(self, point: Floats) -> Floats:
        values = self._values.copy()
        values[self.free] = np.exp(point)
        return values

    def point(self, values: Iterable[float]) -> Floats:
        free = np.array(list(values), float)[self.free]
        return np.asarray(np.clip(np.log(np.maximum(free, 1e-300)), *self.bounds))


def join_bounds(*bounds: Bounds) -> Bounds:
    """The bounds of a point that is made of several parts."""
    lower, upper = zip(*bounds, strict=True)
    return np.concatenate(lower), np.concatenate(upper)


def near(point: Floats, bounds: Bounds, reach: float) -> Bounds:
    """The bounds, drawn in to within a reach of a point."""
    return np.maximum(bounds[0], point - reach), np.minimum(bounds[1], point + reach)


@dataclass(frozen=True, eq=False)
class Optimum:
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
    bounds: Bounds,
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
        step, promise = _step(slopes, curvatures, 1.0)
        if promise < tolerance:
            return Optimum(point, value, gradient, hessian, True, iteration)
        if iteration == max_iterations or radius < 1e-10:
            break
        if radius < 1 or step @ step > 0.9:  # Otherwise no radius holds that step back.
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


class Differenced:
    """The Hessian from differences of the gradient, taken again when the point has moved.

    The first so many coordinates are `separate`: none changes another's slope, so that one
    difference serves them all.
    """

    def __init__(self, slope: Slope, bounds: Bounds, separate: int = 0) -> None:
        self._slope, self._upper = slope, bounds[1]
        self._separate = separate if separate > 1 else 0
        self._point: Floats | None = None
        self._hessian = np.empty((0, 0))

    def __call__(self, point: Floats) -> tuple[float, Floats, Floats]:
        value, gradient = self._slope(point)
        if self._point is None or np.abs(point - self._point).max() > 1e-3:
            self._point, self._hessian = point, self._differences(point, gradient)
        return value, gradient, self._hessian

    def _differences(self, point: Floats, gradient: Floats) -> Floats:
        steps = np.where(point + 1e-5 > self._upper, -1e-5, 1e-5)
        cut, hessian = self._separate, np.zeros((len(point), len(point)))
        for k, step in enumerate(np.diag(steps)[cut:], cut):
            hessian[k] = (self._slope(point + step)[1] - gradient) / steps[k]
        if cut:
            together = self._slope(point + steps * (np.arange(len(point)) < cut))[1] - gradient
            hessian[:cut] = np.c_[np.diag((together / steps)[:cut]), hessian[cut:, :cut].T]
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


def accelerate(
    step: Step, point: Floats, bounds: Bounds, cycles: int, tolerance: float, monotone: bool = True
) -> tuple[Floats, list[float]]:
    """The point at which a cycle gains less than the tolerance, and the objective on the way there.

    A cycle takes two steps, leaps along the curve through them and steps once more. The leap is
    dropped if it does worse than the plain steps, so the objective never falls. For steps that
    climb no objective, `monotone` is false: then a leap must shorten the step, and the tolerance is
    on the step's length.
    """
    value, first = step(point)
    trace, longest, quiet = [value], 2.0, 0
    for _ in range(cycles if math.isfinite(value) else 0):
        first_value, second = step(first)
        slope, curve = first - point, second - 2 * first + point
        length = min(math.sqrt((slope @ slope) / (curve @ curve + 1e-300)), longest)
        reached, reached_value, following = first, first_value, second
        if length > 1:
            leap = np.clip(point + length * (2 * slope + length * curve), *bounds)
            leap_value, landed = step(leap)
            landed_value, onward = step(landed) if math.isfinite(leap_value) else (-np.inf, landed)
            better = landed_value >= first_value
            if not monotone and math.isfinite(landed_value):
                better = bool(np.linalg.norm(onward - landed) <= 3 * np.linalg.norm(second - first))
            if better:
                reached, reached_value, following = landed, landed_value, onward
                longest *= 4 if length == longest else 1
            else:
                longest = max(2.0, length / 4)
        if monotone and not reached_value >= value:
            break
        change = reached_value - value if monotone else np.abs(reached - point).max(initial=0)
        point, value, first = reached, reached_value, following
        trace.append(value)
        # One small gain may only be a leap that was dropped.
        quiet = quiet + 1 if change < tolerance else 0
        if quiet == 3:
            break
    return point, trace
