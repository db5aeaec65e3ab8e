"""Parametric kernels as the optimiser sees them: a point, and the exponentials that it gives."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, Protocol, Self

import numpy as np

from streamhawkes._base import Floats, InputError
from streamhawkes._numeric.power_law import decay_grid
from streamhawkes.fit._sample import Sample
from streamhawkes.fit.optimise import LogScale, join_bounds
from streamhawkes.model import Critical, ExpSum, Model, Omori, exponentials

WEIGHT_LIMITS = (1e-30, 1e3)


@dataclass(frozen=True, eq=False)
class Terms:
    """A kernel's exponentials at one point, with their derivatives in the point's coordinates.

    Attributes:
        weights: the P weights.
        decays: the P decays.
        jacobian: one row a coordinate; the columns are the weights, then the log decays.
        bend: the weights' second derivatives, one weight along the last axis. The log decays are
            linear in the point.
    """

    weights: Floats
    decays: Floats
    jacobian: Floats
    bend: Floats


class Shape(Protocol):
    """A family of kernels."""

    bounds: tuple[Floats, Floats]
    REACH: ClassVar[float]
    """How far a point may move and still be served by the exponentials of where it was."""

    def terms(self, point: Floats, like: Floats | None = None) -> Terms:
        """The kernel at a point, as exponentials that match a neighbour's decays, if given."""
        ...

    def point_of(self, model: Model) -> Floats:
        """The point that is nearest to a model's kernel, which may be of another kind."""
        ...

    def kernel(self, point: Floats) -> ExpSum | Critical | Omori | None:
        """The kernel at a point, as a model holds it."""
        ...

    def parameters(self, point: Floats) -> dict[str, float]:
        """The kernel's parameters by name, fixed ones included, and its branching ratio."""
        ...


def exp_sum_names(order: int) -> list[str]:
    """The names of the parameters of a sum of exponentials."""
    return [f"{name}[{j}]" for name in ("weights", "decays") for j in range(order)]


class ExpSumShape:
    """A sum of exponentials.

    With a fixed branching ratio, the free weights share what the fixed ones leave, and a point
    holds the log of each share's ratio to the first.
    """

    REACH: ClassVar[float] = math.inf

    def __init__(
        self,
        sample: Sample,
        weights: Sequence[float | None],
        decays: Sequence[float | None],
        total: float | None = None,
        critical: bool = False,
    ) -> None:
        self.order, self._critical = len(weights), critical
        self._weights = LogScale(weights, [WEIGHT_LIMITS] * self.order)
        self._decays = LogScale(
            decays, [decay_limits(sample, w is not None or total is not None) for w in weights]
        )
        self._shared = None
        lower, upper = self._weights.bounds
        if total is not None and len(self._weights):
            self._shared = total - sum(weight or 0.0 for weight in weights)
            lower, upper = lower[1:], -lower[1:]
        self._cut = len(lower)
        self.bounds = join_bounds((lower, upper), self._decays.bounds)

    @classmethod
    def of(cls, sample: Sample, order: int, fixed: Mapping[str, float], kernel: str) -> Self:
        """The shape that holds what the user has fixed."""
        values = [fixed.get(name) for name in exp_sum_names(order)]
        weights, total = values[:order], fixed.get("branching_ratio")
        if total is not None and order:
            left = total - math.fsum(weight or 0.0 for weight in weights)
            if left < 0 if None in weights else abs(left) > 1e-12:
                raise InputError(f"the fixed weights cannot make a branching ratio of {total}")
        return cls(sample, weights, values[order:], total, kernel == "critical")

    def point_of(self, model: Model) -> Floats:
        return self.point(*_components(model, self.order))

    def point(self, weights: Floats, decays: Floats) -> Floats:
        """The point that is nearest to these weights and decays."""
        logs = self._weights.point(weights)
        if self._shared is not None:
            logs = logs[1:] - logs[0]
        return np.concatenate([logs, self._decays.point(decays)])

    def values(self, point: Floats) -> tuple[Floats, Floats]:
        """The weights and the decays."""
        logs = point[: self._cut]
        if self._shared is not None:
            logs = np.r_[0.0, logs]
            logs -= np.logaddexp.reduce(logs)
        weights = self._weights.values(logs)
        if self._shared is not None:
            weights[self._weights.free] *= self._shared
        return weights, self._decays.values(point[self._cut :])

    def terms(self, point: Floats, like: Floats | None = None) -> Terms:
        weights, decays = self.values(point)
        cut, identity, free = self._cut, np.eye(self.order), self._weights.free
        # The derivatives of the log weights.
        slopes, curve = identity[free], np.zeros((cut, cut, 1))
        if self._shared:
            shares = weights[free][1:] / self._shared
            slopes = slopes[1:] - np.outer(shares, free)
            curve = np.multiply.outer(np.outer(shares, shares) - np.diag(shares), free)
        elif self._shared == 0:
            slopes = slopes[1:]
        jacobian = np.zeros((len(point), 2 * self.order))
        jacobian[:cut, : self.order] = slopes * weights
        jacobian[cut:, self.order :] = identity[self._decays.free]
        bend = np.zeros((len(point), len(point), self.order))
        bend[:cut, :cut] = (slopes[:, None] * slopes + curve) * weights
        return Terms(weights, decays, jacobian, bend)

    def kernel(self, point: Floats) -> ExpSum | Critical | None:
        weights, decays = self.values(point)
        family = Critical if self._critical else ExpSum
        return family(weights=tuple(weights), decays=tuple(decays)) if self.order else None

    def parameters(self, point: Floats) -> dict[str, float]:
        weights, decays = self.values(point)
        named = dict(zip(exp_sum_names(self.order), np.r_[weights, decays].tolist(), strict=True))
        return {**named, "branching_ratio": math.fsum(weights)} if self.order else {}


class OmoriShape:
    """The power law; a point holds the logs of its weight, its exponent less 1, and its offset."""

    REACH: ClassVar[float] = 0.2
    _TOLERANCE = 1e-10

    def __init__(self, sample: Sample, fixed: Mapping[str, float]) -> None:
        exponent = fixed.get("exponent")
        if exponent is not None and not 1 < exponent <= 20:
            raise InputError(f"the fixed exponent is {exponent}; give one above 1, at most 20")
        weight = fixed.get("weight", fixed.get("branching_ratio"))
        if fixed.get("branching_ratio", weight) != weight:
            raise InputError("an Omori kernel's weight is its branching ratio; fix only one")
        self._duration = sample.duration
        self._scale = LogScale(
            [weight, None if exponent is None else exponent - 1, fixed.get("offset")],
            [WEIGHT_LIMITS, (1e-3, 18.0), (sample.shortest_gap / 1e3, sample.duration * 10)],
        )
        self.bounds = self._scale.bounds

    def point(self, weight: float, exponent: float, offset: float) -> Floats:
        """The point that is nearest to these parameters."""
        return self._scale.point([weight, exponent - 1, offset])

    def terms(self, point: Floats, like: Floats | None = None) -> Terms:
        """The weights are weight * step * x^a exp(-x) / Gamma(a), with x = offset * decay.

        Any grid gives the same kernel, so the derivatives hold the decays still.
        """
        from scipy.special import digamma, polygamma

        weight, a, offset = self._scale.values(point)
        if like is None:
            x, step = decay_grid(1 + a, self._duration / offset, self._TOLERANCE)
        else:
            x, step = like * offset, math.log(like[1] / like[0])
        weights = weight * step * np.exp(a * np.log(x) - x - math.lgamma(a))
        by_a, by_a_twice = np.log(x) - digamma(a), np.full(len(x), -polygamma(1, a))
        # The slowest term takes on the height of all those below it, a geometric series.
        rest = 1 / math.expm1((1 + a) * step)
        weights[0] *= 1 + rest
        by_a[0] -= step * rest
        by_a_twice[0] += step**2 * rest * (1 + rest)
        slopes = np.array([np.ones(len(x)), a * by_a, a - x])
        curve = np.zeros((3, 3, len(x)))
        curve[1, 1], curve[2, 2] = a * by_a + a * a * by_a_twice, -x
        curve[1, 2] = curve[2, 1] = a
        free = self._scale.free
        bend = ((slopes[:, None] * slopes + curve) * weights)[free][:, free]
        jacobian = np.hstack([slopes * weights, np.zeros_like(slopes)])[free]
        return Terms(weights, x / offset, jacobian, bend)

    def point_of(self, model: Model) -> Floats:
        if isinstance(kernel := model.kernel, Omori):
            return self.point(kernel.weight, kernel.exponent, kernel.offset)
        weights, decays = _components(model, 1)
        return self.point(weights[0], 1.5, 0.3 / decays[0])

    def kernel(self, point: Floats) -> Omori:
        weight, a, offset = self._scale.values(point)
        span = min(max(Omori.model_fields["span"].default, 100 * self._duration / offset), 1e30)
        return Omori(weight=weight, exponent=1 + a, offset=offset, span=span)

    def parameters(self, point: Floats) -> dict[str, float]:
        weight, a, offset = self._scale.values(point).tolist()
        return {"weight": weight, "exponent": 1 + a, "offset": offset, "branching_ratio": weight}


def _components(model: Model, order: int) -> tuple[Floats, Floats]:
    """A model's weights and decays; if it has not so many, an even spread around its own."""
    weights, decays = exponentials(model)
    if len(weights) == order:
        return weights, decays
    middle = 1 / min(model.time_scale, 1e300)
    if weights.any():
        middle = math.exp(np.average(np.log(decays), weights=weights))
    shares = np.full(order, max(weights.sum(), 0.1) / max(order, 1))
    return shares, middle * 10.0 ** (np.arange(order) - (order - 1) / 2)


def decay_limits(sample: Sample, weight_is_held: bool) -> tuple[float, float]:
    """Beyond these, the events cannot tell one decay from another.

    A component that is not needed should lose its weight. If it may not, all that it can do is to
    become so slow that it has no effect.
    """
    return (1e-14 if weight_is_held else 1e-2) / sample.duration, 50 / sample.shortest_gap
