"""Fitting Poisson immigration to events of one type."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from streamhawkes.fit._request import EM_METHODS, Request
from streamhawkes.fit._result import FitResult
from streamhawkes.fit._sample import Sample
from streamhawkes.fit.general import PoissonPart, kernel_starts, rate_keywords, solve
from streamhawkes.fit.hawkes._climb import HawkesSpace
from streamhawkes.fit.hawkes._search import best_exp_sum, best_omori
from streamhawkes.fit.inference import conclude
from streamhawkes.fit.kernels import ExpSumShape, OmoriShape, Shape, order_of
from streamhawkes.fit.optimise import TOLERANCE
from streamhawkes.model import Model, Poisson


def fit_family(request: Request) -> FitResult:
    """Fit the Hawkes family: by the fused Newton pass where it applies, else in two parts."""
    request.allow(["mle", *EM_METHODS], [])
    parametric = request.kernel not in ("histogram", "spline")
    plain = parametric and request.rate == "constant" and request.windows[0].marks is None
    if plain and request.method == "mle":
        return _by_newton(request)

    def starts(sample: Sample) -> Iterator[Model]:
        # Under a constant rate, the first kernel comes from a search of this very likelihood.
        for kernel in islice(kernel_starts(request, sample), 3 if plain else None):
            rate = sample.rate * (1 - (kernel.branching_ratio if kernel else 0))
            yield Model(immigration=Poisson(rate=rate), kernel=kernel)

    return solve(request, PoissonPart, starts)


def keywords_like(model: Model) -> dict[str, Any]:
    """The keywords of `fit` that keep the form of a model's rate."""
    assert isinstance(model.immigration, Poisson)
    return rate_keywords(model.immigration.rate)


def _by_newton(request: Request) -> FitResult:
    sample, fixed, limit = request.sample, request.fixed, request.max_iterations
    order, omori = order_of(request), request.kernel == "omori"
    shape: Shape = (
        OmoriShape(sample, fixed) if omori else ExpSumShape.of(sample, order, fixed, request.kernel)
    )
    space = HawkesSpace(sample, fixed.get("rate"), shape)
    request.check_parameters(space.parameters(space.bounds[0]), len(space.bounds[0]))
    if request.initial is not None:
        start = np.clip(shape.point_of(request.initial), *shape.bounds)
        best = space.climb(sample, request.initial.immigration.mean_rate, start, limit, TOLERANCE)
    elif omori:
        best = best_omori(sample, fixed, limit)
    else:
        best = best_exp_sum(sample, order, fixed, request.kernel, limit)
    return conclude(best.space, best.optimum, request)
