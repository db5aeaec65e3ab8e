"""The parametric forms: a sum of exponentials, and the power law, which is fitted as one."""

import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import ClassVar, Self

import numpy as np

from streamhawkes._base import Floats, InputError
from streamhawkes._numeric.power_law import decay_grid, tapered_sum
from streamhawkes.filters import exponential_excitation
from streamhawkes.fit._optimise import LogScale, join_bounds, maximise, near
from streamhawkes.fit._sample import Sample
from streamhawkes.fit.kernels._derivatives import DUE, Terms, Weighting, chain, derivatives, sweep
from streamhawkes.fit.kernels._form import M_STEP, WEIGHT_LIMITS, Form, decay_limits
from streamhawkes.model import Critical, ExpSum, Model, Omori, TaperedOmori, exponentials


class ExponentialForm(Form):
    """A parametric kernel, through its exponentials: linear in the number of events."""

    REACH: ClassVar[float] = math.inf
    """How far a point may move and still be served by the exponentials of where it was."""

    @abstractmethod
    def terms(self, point: Floats, like: Floats | None = None) -> Terms:
        """The kernel at a point, as exponentials that match a neighbour's decays, if given."""

    def excite(self, sample: Sample, point: Floats) -> tuple[list[Floats], float]:
        terms = self.terms(point)
        found = [exponential_excitation(terms.weights, terms.decays, *p) for p in sample.parents()]
        return [heights for heights, _ in found], math.fsum(area for _, area in found)

    def gradient(self, sample: Sample, point: Floats, shares: Floats) -> Floats:
        terms, scores = self._scores(sample, point, shares)
        return chain(terms, *(scores[:DUE] - scores[DUE:]))[0]

    def improve(self, sample: Sample, point: Floats, shares: Floats, complete: bool) -> Floats:
        if complete:
            return self._improve_completely(point, *self._scores(sample, point, shares))
        weighting = Weighting.of(sample, shares)

        def objective(at: Floats) -> tuple[float, Floats, Floats]:
            return derivatives(sample, 0.0, False, self.terms(at), weighting)

        return maximise(objective, point, self.bounds, *M_STEP).point

    def _scores(self, sample: Sample, point: Floats, shares: Floats) -> tuple[Terms, Floats]:
        terms, weighting = self.terms(point), Weighting.of(sample, shares)
        no_directions = np.empty((0, 1 + 2 * len(terms.weights)))
        return terms, sweep(sample, 0.0, terms.weights, terms.decays, no_directions, weighting)[2]

    def _improve_completely(self, point: Floats, old: Terms, scores: Floats) -> Floats:
        """Fit the expected delays from parent to child, which each exponential sums up exactly.

        With N children and a total delay D, one adds N log(w b) - b D - w G(b). G counts the
        children that are due before the window's end. It is concave, so its tangent can stand in.
        """
        children, delays = old.weights * scores[0], old.weights * (scores[0] - scores[1])
        due, due_slope, _ = scores[DUE:]

        def objective(at: Floats) -> tuple[float, Floats, Floats]:
            terms = self.terms(at, old.decays)
            w, faster = np.maximum(terms.weights, 1e-300), terms.decays / old.decays
            count = due + due_slope * (faster - 1)
            value = children @ np.log(w * faster) - delays @ faster - w @ count
            cross = (children - delays * faster) / w - due_slope * faster
            gradient, hessian = chain(terms, children / w - count, cross, cross - children / w)
            by_weight, by_decay = np.split(terms.jacobian, 2, axis=1)
            # `chain` has taken the first two terms to be proportional to w; they are not.
            mixed = (by_weight * ((children - delays * faster) / w)) @ by_decay.T
            relative = by_weight / w
            return value, gradient, hessian - mixed - mixed.T - (relative * children) @ relative.T

        return maximise(objective, point, near(point, self.bounds, self.REACH), 10, M_STEP[1]).point


def _names(order: int) -> list[str]:
    return [f"{name}[{j}]" for name in ("weights", "decays") for j in range(order)]


class ExpSumForm(ExponentialForm):
    """A sum of exponentials.

    With a fixed branching ratio, the free weights share what the fixed ones leave, and a point
    holds the log of each share's ratio to the first.
    """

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
        limits = [decay_limits(sample, w is not None or total is not None) for w in weights]
        self._decays = LogScale(decays, limits)
        self._shared = None
        lower, upper = self._weights.bounds
        if total is not None and len(self._weights):
            self._shared = total - sum(weight or 0.0 for weight in weights)
            lower, upper = lower[1:], -lower[1:]
        self._cut = len(lower)
        self.bounds = join_bounds((lower, upper), self._decays.bounds)

    @classmethod
    def of(cls, sample: Sample, order: int, fixed: Mapping[str, float], kernel: str) -> Self:
        """The form that holds what the user has fixed."""
        values = [fixed.get(name) for name in _names(order)]
        weights, total = values[:order], fixed.get("branching_ratio")
        if total is not None and order:
            left = total - math.fsum(weight or 0.0 for weight in weights)
            if left < 0 if None in weights else abs(left) > 1e-12:
                raise InputError(f"the fixed weights cannot make a branching ratio of {total}")
        return cls(sample, weights, values[order:], total, kernel == "critical")

    def point_of(self, model: Model) -> Floats:
        return self.point(*_components(model, self.order))

    def point(self, weights: Floats, decays: Floats) -> Floats:
        logs = self._weights.point(weights)
        if self._shared is not None:
            logs = logs[1:] - logs[0]
        return np.concatenate([logs, self._decays.point(decays)])

    def values(self, point: Floats) -> tuple[Floats, Floats]:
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
        named = dict(zip(_names(self.order), np.r_[weights, decays].tolist(), strict=True))
        return {**named, "branching_ratio": math.fsum(weights)} if self.order else {}


class OmoriForm(ExponentialForm):
    """The power law; a point holds the logs of its weight, its exponent less 1, and its offset."""

    REACH: ClassVar[float] = 0.2
    _TOLERANCE = 1e-10

    def __init__(self, sample: Sample, fixed: Mapping[str, float]) -> None:
        exponent = fixed.get("exponent")
        if exponent is not None and not 1 < exponent <= 20:
            raise InputError(f"the fixed exponent is {exponent}; give one above 1, at most 20")
        self._duration = sample.duration
        self._scale = LogScale(
            [_weight_in(fixed), None if exponent is None else exponent - 1, fixed.get("offset")],
            [WEIGHT_LIMITS, (1e-3, 18.0), (sample.shortest_gap / 1e3, sample.duration * 10)],
        )
        self.bounds = self._scale.bounds

    def point(self, weight: float, exponent: float, offset: float) -> Floats:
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


class TaperedForm(ExponentialForm):
    """A point holds the logs of the weight, the exponent, the offset and the taper.

    The taper ends at the longest window: beyond it, the events could not place it.
    """

    REACH: ClassVar[float] = 0.2
    _NAMES = ("weight", "exponent", "offset", "taper")

    def __init__(self, sample: Sample, fixed: Mapping[str, float]) -> None:
        if not 0.05 <= fixed.get("exponent", 1.0) <= 4:
            raise InputError(f"the fixed exponent is {fixed['exponent']}; give 0.05 to 4")
        self._longest = max(window.duration for window in sample.windows)
        lags = (sample.shortest_gap / 1e3, self._longest)
        self._scale = LogScale(
            [_weight_in(fixed), *map(fixed.get, self._NAMES[1:])],
            [WEIGHT_LIMITS, (0.0501, 3.999), lags, lags],
        )
        self.bounds = self._scale.bounds

    def terms(self, point: Floats, like: Floats | None = None) -> Terms:
        """The derivatives are differences. The second ones only steer a step, and are rough."""

        def logs(at: Floats, count: int | None) -> Floats:
            weight, exponent, offset, taper = self._scale.values(at)
            weights, decays = tapered_sum(exponent, offset / taper, count)
            return np.asarray(np.r_[weight * weights, np.log(decays / offset)])

        weights, decays = np.split(logs(point, None if like is None else len(like)), 2)
        count, steps = len(weights), 1e-5 * np.eye(len(point))
        rows = [(logs(point + h, count) - logs(point - h, count)) / 2e-5 for h in steps]
        jacobian = np.reshape(rows, (len(point), 2 * count))
        slopes = jacobian[:, :count] / np.maximum(weights, 1e-300)
        return Terms(weights, np.exp(decays), jacobian, slopes[:, None] * slopes * weights)

    def point_of(self, model: Model) -> Floats:
        if isinstance(kernel := model.kernel, TaperedOmori):
            return self._scale.point(getattr(kernel, name) for name in self._NAMES)
        weights, decays = _components(model, 1)
        return self._scale.point(
            [weights[0], 1.1, 0.1 / decays[0], min(100 / decays[0], self._longest / 10)]
        )

    def kernel(self, point: Floats) -> TaperedOmori:
        values = zip(self._NAMES, self._scale.values(point).tolist(), strict=True)
        return TaperedOmori.model_validate(dict(values))

    def parameters(self, point: Floats) -> dict[str, float]:
        named = dict(zip(self._NAMES, self._scale.values(point).tolist(), strict=True))
        return named | {"branching_ratio": named["weight"]}


def _weight_in(fixed: Mapping[str, float]) -> float | None:
    weight = fixed.get("weight", fixed.get("branching_ratio"))
    if fixed.get("branching_ratio", weight) != weight:
        raise InputError("an Omori kernel's weight is its branching ratio; fix only one")
    return weight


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
