"""The forms that a kernel can take in a general fit, and the choice among them."""

import math
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from streamhawkes._base import Floats, InputError, finite_number
from streamhawkes.filters import exponential_excitation, spline_features
from streamhawkes.fit._request import Request
from streamhawkes.fit._sample import Sample
from streamhawkes.fit.hawkes import Weighting, best_exp_sum, chain, derivatives, sweep
from streamhawkes.fit.kernels._part import Form, ImpactScale, KernelPart, Sizes
from streamhawkes.fit.kernels._shapes import WEIGHT_LIMITS, ExpSumShape, OmoriShape, Shape
from streamhawkes.fit.optimise import LogScale, maximise
from streamhawkes.model import Histogram, Kernel, Model, MultiExpSum, Spline, basis_of

_M_STEP = (3, 1e-12)
"""The iterations and tolerance of a numerical M-step, which need only improve."""


def kernel_parts(request: Request) -> Callable[[Sample], KernelPart]:
    """What makes the requested kernel's part, for the whole sample or for stretches of it."""
    whole, fixed = request.sample, request.fixed
    form: Callable[[Sample], Form]
    if request.kernel in ("histogram", "spline"):
        edges = spline_edges(request)
        kind = Histogram if request.kernel == "histogram" else Spline
        form = partial(SplineForm, kind(edges=edges, weights=(0.0,) * (len(edges) - 1)), fixed)
    elif request.kernel == "omori":
        form = partial(ExponentialForm, OmoriShape(whole, fixed))
    else:
        form = partial(
            ExponentialForm, ExpSumShape.of(whole, order_of(request), fixed, request.kernel)
        )
    scale = None
    if whole.windows[0].marks is not None:
        if request.order == 0:
            raise InputError("marks act through the kernel, and order 0 has none; leave them out")
        marks = (window.marks for window in whole.windows if window.marks is not None)
        default = "power" if all((values > 0).all() for values in marks) else "exponential"
        scale = ImpactScale(whole, request.options.get("impact", default), fixed.get("impact"))
    return lambda sample: KernelPart(sample, form(sample), scale)


def order_of(request: Request) -> int:
    """The number of exponentials."""
    return 1 if request.order is None else request.order


class ExponentialForm:
    """A parametric kernel, through its exponentials: linear in the number of events."""

    def __init__(self, shape: Shape, sample: Sample) -> None:
        self._shape, self._sample, self.bounds = shape, sample, shape.bounds
        self.kernel, self.parameters, self.point_of = shape.kernel, shape.parameters, shape.point_of

    def excite(self, point: Floats, sizes: Sizes) -> tuple[list[Floats], float]:
        terms, windows = self._shape.terms(point), self._sample.windows
        found = [
            exponential_excitation(terms.weights, terms.decays, window, own)
            for window, own in zip(windows, _or_ones(sizes, self._sample), strict=True)
        ]
        return [heights for heights, _ in found], math.fsum(area for _, area in found)

    def gradient(self, point: Floats, sizes: Sizes, shares: Floats) -> Floats:
        terms, weighting = self._shape.terms(point), Weighting.of(self._sample, sizes, shares)
        no_directions = np.empty((0, 1 + 2 * len(terms.weights)))
        scores = sweep(self._sample, 0.0, terms.weights, terms.decays, no_directions, weighting)[2]
        return chain(terms, *(scores[:3] - scores[3:]))[0]

    def improve(self, point: Floats, sizes: Sizes, shares: Floats, complete: bool) -> Floats:
        weighting = Weighting.of(self._sample, sizes, shares)
        if complete:
            return self._improve_completely(point, weighting)

        def objective(at: Floats) -> tuple[float, Floats, Floats]:
            return derivatives(self._sample, 0.0, False, self._shape.terms(at), weighting)

        return maximise(objective, point, self.bounds, *_M_STEP).point

    def _improve_completely(self, point: Floats, weighting: Weighting) -> Floats:
        """Fit the expected delays from parent to child, which each exponential sums up exactly.

        With N children and a total delay D, one adds N log(w b) - b D - w G(b). G counts the
        children that are due before the window's end. It is concave, so its tangent can stand in.
        """
        old = self._shape.terms(point)
        no_directions = np.empty((0, 1 + 2 * len(old.weights)))
        scores = sweep(self._sample, 0.0, old.weights, old.decays, no_directions, weighting)[2]
        children, delays = old.weights * scores[0], old.weights * (scores[0] - scores[1])
        due, due_slope = scores[3], scores[4]

        def objective(at: Floats) -> tuple[float, Floats, Floats]:
            terms = self._shape.terms(at, old.decays)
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

        reach = self._shape.REACH
        bounds = (
            np.maximum(self.bounds[0], point - reach),
            np.minimum(self.bounds[1], point + reach),
        )
        return maximise(objective, point, bounds, 10, _M_STEP[1]).point


class SplineForm:
    """A non-parametric kernel. Only pairs within its support are visited, and none is stored."""

    def __init__(
        self, empty: Histogram | Spline, fixed: Mapping[str, float], sample: Sample
    ) -> None:
        self._empty, self._sample = empty, sample
        self._names = [f"weights[{m}]" for m in range(len(empty.weights))]
        if fixed.keys() & {"branching_ratio"}:
            raise InputError("a non-parametric kernel's branching ratio cannot be fixed")
        self._scale = LogScale(map(fixed.get, self._names), [WEIGHT_LIMITS] * len(self._names))
        self.bounds = self._scale.bounds
        self._unmarked: tuple[Floats, Floats] | None = None

    def excite(self, point: Floats, sizes: Sizes) -> tuple[list[Floats], float]:
        (heights, areas), weights = self._features(sizes), self._scale.values(point)
        return np.split(heights @ weights, self._sample.edges[1:-1]), float(areas @ weights)

    def gradient(self, point: Floats, sizes: Sizes, shares: Floats) -> Floats:
        (heights, areas), weights = self._features(sizes), self._scale.values(point)
        slopes = (shares / (heights @ weights + 1e-300)) @ heights - areas
        return np.compress(self._scale.free, slopes * weights)

    def improve(self, point: Floats, sizes: Sizes, shares: Floats, complete: bool) -> Floats:
        (heights, areas), free = self._features(sizes), self._scale.free

        def objective(at: Floats) -> tuple[float, Floats, Floats]:
            weights = self._scale.values(at)
            excitation = heights @ weights + 1e-300
            parts = (heights * weights / excitation[:, None])[:, free]
            gradient = shares @ parts - (areas * weights)[free]
            value = float(shares @ np.log(excitation) - areas @ weights)
            return value, gradient, np.diag(gradient) - (parts.T * shares) @ parts

        if not complete:
            return maximise(objective, point, self.bounds, *_M_STEP).point
        weights = self._scale.values(point)
        children = weights * ((shares / (heights @ weights + 1e-300)) @ heights)
        return self._scale.point(children / np.maximum(areas, 1e-300))

    def kernel(self, point: Floats) -> Kernel:
        return self._empty.model_copy(update={"weights": tuple(self._scale.values(point).tolist())})

    def parameters(self, point: Floats) -> dict[str, float]:
        weights = self._scale.values(point).tolist()
        return {
            **dict(zip(self._names, weights, strict=True)),
            "branching_ratio": math.fsum(weights),
        }

    def point_of(self, model: Model) -> Floats:
        kernel, edges = model.kernel, self._empty.edges
        if isinstance(kernel, type(self._empty)) and kernel.edges == edges:
            return self._scale.point(kernel.weights)
        assert not isinstance(kernel, MultiExpSum)
        masses = np.diff(kernel.integral(edges)) if kernel else np.zeros(len(self._names))
        return self._scale.point(masses + 0.02 / len(masses))

    def _features(self, sizes: Sizes) -> tuple[Floats, Floats]:
        if sizes is None and self._unmarked is not None:
            return self._unmarked
        found = [
            spline_features(basis_of(self._empty), window, own)
            for window, own in zip(self._sample.windows, _or_ones(sizes, self._sample), strict=True)
        ]
        self._unmarked = np.vstack([h for h, _ in found]), np.sum([a for _, a in found], axis=0)
        return self._unmarked


def spline_edges(request: Request) -> tuple[float, ...]:
    """As given; or even up to a given support; or geometric over the fitted time scales."""
    options, sample = request.options, request.sample
    if "edges" in options:
        return tuple(finite_number("an edge", edge) for edge in np.ravel(options["edges"]))
    if isinstance(request.initial and request.initial.kernel, Histogram | Spline) and not options:
        return tuple(request.initial.kernel.edges)  # type: ignore[union-attr]
    count = request.order or (12 if request.kernel == "histogram" else 8)
    if "support" in options:
        if not finite_number("support", options["support"]) > 0:
            raise InputError(f"support is {options['support']}; give a positive length of time")
        return tuple(np.linspace(0, options["support"], count + 1).tolist())
    guide = best_exp_sum(sample.thinned(8000), 2, {}, "exp-sum", 60)
    decays = guide.decays[guide.weights > 0.02]
    longest = min(5 / decays.min() if len(decays) else 10 / sample.rate, 200 / sample.rate)
    longest = min(longest, max(window.duration for window in sample.windows) / 4)
    shortest = min(0.2 / decays.max() if len(decays) else longest, longest / count)
    return (0.0, *np.geomspace(longest, shortest, count)[::-1].tolist())


def _or_ones(sizes: Sizes, sample: Sample) -> list[Floats]:
    return sizes or [np.ones(len(window.times)) for window in sample.windows]
