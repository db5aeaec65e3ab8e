"""What every fit asks of a kernel; the non-parametric forms; and any form under marks."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import partial

import numpy as np

from streamhawkes._base import Floats, InputError, require_choice
from streamhawkes.filters import spline_features
from streamhawkes.fit._optimise import LogScale, join_bounds, maximise
from streamhawkes.fit._sample import Sample
from streamhawkes.model import Histogram, Impact, Kernel, Model, MultiExpSum, Spline, basis_of

WEIGHT_LIMITS = (1e-30, 1e3)
M_STEP = (3, 1e-12)
"""The iterations and tolerance of a numerical M-step, which need only improve."""


class Form(ABC):
    """The kernels that a fit chooses among, each a point within `bounds`.

    A form is made for all of a fit's events, and serves any stretches of them as well. `shares`
    are the scored events' chances of being offspring.
    """

    bounds: tuple[Floats, Floats]

    @abstractmethod
    def kernel(self, point: Floats) -> Kernel | None:
        """The kernel at a point, as a model holds it."""

    def impact(self, point: Floats) -> Impact | None:
        return None

    @abstractmethod
    def parameters(self, point: Floats) -> dict[str, float]:
        """The parameters by name, fixed ones included, and the branching ratio."""

    @abstractmethod
    def point_of(self, model: Model) -> Floats:
        """The point that is nearest to a model's kernel, which may be of another form."""

    @abstractmethod
    def excite(self, sample: Sample, point: Floats) -> tuple[list[Floats], float]:
        """The excitation at each window's scored events, and its integral over all windows."""

    @abstractmethod
    def gradient(self, sample: Sample, point: Floats, shares: Floats) -> Floats:
        """The gradient of sum(shares log excitation) less the integral."""

    @abstractmethod
    def improve(self, sample: Sample, point: Floats, shares: Floats, complete: bool) -> Floats:
        """A point where that is higher: directly, or by way of each event's expected parents."""


def decay_limits(sample: Sample, weight_is_held: bool) -> tuple[float, float]:
    """Beyond these, the events cannot tell one decay from another.

    A component that is not needed should lose its weight. If it may not, all that it can do is to
    become so slow that it has no effect.
    """
    return (1e-14 if weight_is_held else 1e-2) / sample.duration, 50 / sample.shortest_gap


class SplineForm(Form):
    """A non-parametric kernel. Only pairs within its support are visited, and none is stored."""

    def __init__(self, empty: Histogram | Spline, fixed: Mapping[str, float]) -> None:
        self._empty = empty
        self._names = [f"weights[{m}]" for m in range(len(empty.weights))]
        if "branching_ratio" in fixed:
            raise InputError("a non-parametric kernel's branching ratio cannot be fixed")
        self._scale = LogScale(map(fixed.get, self._names), [WEIGHT_LIMITS] * len(self._names))
        self.bounds = self._scale.bounds
        self._unmarked: dict[Sample, tuple[Floats, Floats]] = {}

    def excite(self, sample: Sample, point: Floats) -> tuple[list[Floats], float]:
        (heights, areas), weights = self._features(sample), self._scale.values(point)
        return np.split(heights @ weights, sample.edges[1:-1]), float(areas @ weights)

    def gradient(self, sample: Sample, point: Floats, shares: Floats) -> Floats:
        (heights, areas), weights = self._features(sample), self._scale.values(point)
        slopes = (shares / (heights @ weights + 1e-300)) @ heights - areas
        return np.compress(self._scale.free, slopes * weights)

    def improve(self, sample: Sample, point: Floats, shares: Floats, complete: bool) -> Floats:
        (heights, areas), free = self._features(sample), self._scale.free

        def objective(at: Floats) -> tuple[float, Floats, Floats]:
            weights = self._scale.values(at)
            excitation = heights @ weights + 1e-300
            parts = (heights * weights / excitation[:, None])[:, free]
            gradient = shares @ parts - (areas * weights)[free]
            value = float(shares @ np.log(excitation) - areas @ weights)
            return value, gradient, np.diag(gradient) - (parts.T * shares) @ parts

        if not complete:
            return maximise(objective, point, self.bounds, *M_STEP).point
        weights = self._scale.values(point)
        children = weights * ((shares / (heights @ weights + 1e-300)) @ heights)
        return self._scale.point(children / np.maximum(areas, 1e-300))

    def kernel(self, point: Floats) -> Kernel:
        return self._empty.model_copy(update={"weights": tuple(self._scale.values(point).tolist())})

    def parameters(self, point: Floats) -> dict[str, float]:
        weights = self._scale.values(point).tolist()
        return dict(zip(self._names, weights, strict=True), branching_ratio=math.fsum(weights))

    def point_of(self, model: Model) -> Floats:
        kernel, edges = model.kernel, self._empty.edges
        if isinstance(kernel, type(self._empty)) and kernel.edges == edges:
            return self._scale.point(kernel.weights)
        assert not isinstance(kernel, MultiExpSum)
        masses = np.diff(kernel.integral(edges)) if kernel else np.zeros(len(self._names))
        return self._scale.point(masses + 0.02 / len(masses))

    def _features(self, sample: Sample) -> tuple[Floats, Floats]:
        if sample in self._unmarked:
            return self._unmarked[sample]
        found = [spline_features(basis_of(self._empty), *each) for each in sample.parents()]
        features = np.vstack([h for h, _ in found]), np.sum([a for _, a in found], axis=0)
        if sample.sizes is None:
            self._unmarked[sample] = features
        return features


class MarkedForm(Form):
    """A point is the inner form's, then the impact's coefficient with no unit, if that is free."""

    def __init__(self, inner: Form, sample: Sample, law: str | None, fixed: float | None) -> None:
        marks = np.sort(np.concatenate([w.marks for w in sample.windows if w.marks is not None]))
        if law is None:
            law = "power" if marks[0] > 0 else "exponential"
        require_choice("impact", law, ["linear", "power", "exponential"])
        if (law == "linear" and marks[0] < 0) or (law == "power" and marks[0] <= 0):
            raise InputError(
                f"a mark is {marks[0]}, which a {law} impact cannot take; "
                'use `impact="exponential"`'
            )
        if marks[0] == marks[-1]:
            raise InputError(f"every mark is {marks[0]}, so they say nothing; leave them out")
        values, counts = _summarise(marks)
        fields = {"form": law, "marks": values.tolist(), "frequencies": counts.tolist()}
        self._template = Impact.model_validate({**fields, "coefficient": fixed or 0})
        # A coordinate of 1 spreads the log impact over 3, from the least mark to the greatest.
        spread = np.ptp(np.log(marks) if law == "power" else marks) / 3
        self._unit = float(marks.mean() if law == "linear" else spread)
        self._inner, self._cut, self._free = inner, len(inner.bounds[0]), fixed is None
        limit = np.full(int(self._free), 25.0)
        self.bounds = join_bounds(inner.bounds, (-limit, limit))

    def kernel(self, point: Floats) -> Kernel | None:
        return self._inner.kernel(point[: self._cut])

    def impact(self, point: Floats) -> Impact:
        if not self._free:
            return self._template
        scaled = math.exp(point[-1]) if self._template.form == "linear" else float(point[-1])
        return self._template.model_copy(update={"coefficient": scaled / self._unit})

    def parameters(self, point: Floats) -> dict[str, float]:
        named = self._inner.parameters(point[: self._cut])
        return {**named, "impact": self.impact(point).coefficient}

    def point_of(self, model: Model) -> Floats:
        """With a mild impact, if the model has none of this form."""
        point, impact, last = self._inner.point_of(model), model.impact, 0.0
        if self._free and impact is not None and impact.form == self._template.form:
            scaled = impact.coefficient * self._unit
            last = math.log(scaled + 1e-300) if impact.form == "linear" else scaled
        return np.append(point, last) if self._free else point

    def excite(self, sample: Sample, point: Floats) -> tuple[list[Floats], float]:
        return self._inner.excite(*self._within(sample, point))

    def gradient(self, sample: Sample, point: Floats, shares: Floats) -> Floats:
        gradient = self._inner.gradient(*self._within(sample, point), shares)
        if not self._free:
            return gradient
        below, above = (self._expected(sample, point, shares, step) for step in (-1e-4, 1e-4))
        return np.append(gradient, (above - below) / 2e-4)

    def improve(self, sample: Sample, point: Floats, shares: Floats, complete: bool) -> Floats:
        point = point.copy()
        if self._free:
            expected = partial(self._expected, sample, point, shares)
            below, here, above = map(expected, (-1e-3, 0.0, 1e-3))
            step = np.clip(5e-4 * (above - below) / (abs(2 * here - above - below) + 1e-12), -1, 1)
            step = np.clip(step, self.bounds[0][-1] - point[-1], self.bounds[1][-1] - point[-1])
            point[-1] += next((s for s in step / 4.0 ** np.arange(4) if expected(s) > here), 0.0)
        point[: self._cut] = self._inner.improve(*self._within(sample, point), shares, complete)
        return point

    def _within(self, sample: Sample, point: Floats) -> tuple[Sample, Floats]:
        """What the inner form sees: events whose offspring the marks scale, and its own point."""
        impact = self.impact(point)
        sizes = [impact(window.marks) for window in sample.windows if window.marks is not None]
        return sample.sized(sizes), point[: self._cut]

    def _expected(self, sample: Sample, point: Floats, shares: Floats, step: float) -> float:
        """The M-step's objective, with the impact's coordinate moved by a step."""
        excitations, integral = self.excite(sample, np.append(point[:-1], point[-1] + step))
        return float(shares @ np.log(np.concatenate(excitations) + 1e-300)) - integral


def _summarise(marks: Floats) -> tuple[Floats, Floats]:
    """At most 256 values with their counts: means of sorted groups, single at the extremes."""
    values, counts = np.unique(marks, return_counts=True)
    if len(values) > 256:
        half = np.geomspace(1, len(marks) / 2, 128).astype(int)
        firsts = np.unique(np.r_[0, half, len(marks) - half])
        counts = np.diff(np.r_[firsts, len(marks)])
        values = np.add.reduceat(marks, firsts) / counts
    return values, counts.astype(float)
