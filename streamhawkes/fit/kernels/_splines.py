"""The non-parametric forms: a histogram or a spline on given edges."""

import math
from collections.abc import Mapping

import numpy as np

from streamhawkes._base import Floats, InputError
from streamhawkes.filters import spline_features
from streamhawkes.fit._optimise import LogScale, maximise
from streamhawkes.fit._sample import Sample
from streamhawkes.fit.kernels._form import M_STEP, WEIGHT_LIMITS, Form
from streamhawkes.model import Histogram, Kernel, Model, MultiExpSum, Spline, basis_of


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
