"""Fitting Poisson immigration to events of one type."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from streamhawkes.fit._optimise import TOLERANCE
from streamhawkes.fit._request import EM_METHODS, SPLINES, Request
from streamhawkes.fit._sample import Sample
from streamhawkes.fit._search import HawkesSpace, best_exp_sum, best_omori
from streamhawkes.fit.general import form_of, poisson_starts, solve
from streamhawkes.fit.inference import FitResult, conclude
from streamhawkes.fit.kernels import ExponentialForm
from streamhawkes.model import Model


def fit_family(request: Request) -> FitResult:
    """Fit the Hawkes family: by the fused Newton pass where it applies, else in two parts."""
    request.allow(["mle", *EM_METHODS], [])
    parametric = request.kernel not in (*SPLINES, "tapered-omori")
    plain = parametric and request.rate == "constant" and request.windows[0].marks is None
    plain = plain and not request.has_covariates
    if plain and request.method == "mle":
        return _by_newton(request)

    def starts(sample: Sample) -> Iterator[Model]:
        # Under a constant rate, the first kernel comes from a search of this very likelihood.
        return islice(poisson_starts(request, sample), 3 if plain else None)

    return solve(request, lambda _, rate: rate, starts)


def _by_newton(request: Request) -> FitResult:
    sample, fixed, limit = request.sample, request.fixed, request.max_iterations
    form = form_of(request)
    assert isinstance(form, ExponentialForm)
    space = HawkesSpace(sample, fixed.get("rate"), form)
    request.check_parameters(space.parameters(space.bounds[0]), len(space.bounds[0]))
    if request.initial is not None:
        start = np.clip(form.point_of(request.initial), *form.bounds)
        rate = request.initial.immigration.mean_rate
        best = space.climb(sample, space.point(rate, start), (limit, TOLERANCE))
    elif request.kernel == "omori":
        best = best_omori(sample, fixed, limit)
    else:
        best = best_exp_sum(sample, request.exponentials, fixed, request.kernel, limit)
    return conclude(best.space, best.optimum, request, exact=request.kernel == "exp-sum")
