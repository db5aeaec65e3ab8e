"""Fitting any problem of two parts, directly or by EM, from several starts."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np

from streamhawkes._base import Floats, InputError, finite_number, positive_time, whole_number
from streamhawkes.fit._optimise import Differenced, Secant, accelerate, inverse_curvature, maximise
from streamhawkes.fit._request import EM_METHODS, EXP_SUMS, SPLINES, Request
from streamhawkes.fit._sample import Sample
from streamhawkes.fit._search import best_exp_sum, drift_handicap, time_scales
from streamhawkes.fit._timing import span_of
from streamhawkes.fit.general._effects import Design, ScaledProblem, ScaledRate
from streamhawkes.fit.general._problem import (
    ImmigrationPart,
    Problem,
    RatePart,
    names_of,
    smooth_rate,
)
from streamhawkes.fit.inference import FitResult, conclude, result_of
from streamhawkes.fit.kernels import (
    ExpSumForm,
    Form,
    MarkedForm,
    OmoriForm,
    SplineForm,
    TaperedForm,
)
from streamhawkes.model import (
    Critical,
    ExpSum,
    Histogram,
    Model,
    MultiExpSum,
    Omori,
    PeriodicRate,
    PiecewiseRate,
    Poisson,
    Rate,
    Spline,
    TaperedOmori,
    traits_of,
)

MakePart: TypeAlias = Callable[[Sample, RatePart], ImmigrationPart]
"""Makes a family's part for a sample, around the requested rate if it has a use for one."""

_SEARCH_EVENTS = 4000
_SCREENING_EVENTS = 1000

_LEAST = 1e-3

_PERIODS = {"day": 86_400.0, "week": 604_800.0}


def solve(
    request: Request, make: MakePart, starts: Callable[[Sample], Iterable[Model]] | None = None
) -> FitResult:
    """The best optimum above the starts, which are asked for on the sample that is searched.

    They are Poisson models by default. With `request.initial`, that is the only start.
    """
    whole, form = request.sample, form_of(request)
    design = Design(request, rate_template(request)) if request.has_covariates else None

    def problem_of(sample: Sample, rate: RatePart | None = None) -> Problem:
        rate = rate or rate_part(request, sample)
        if design is None:
            return Problem(sample, make(sample, rate), form)
        scaled = ScaledRate(sample, rate, design)
        return ScaledProblem(sample, make(sample, scaled), form, scaled)

    problem = problem_of(whole)
    request.check_parameters(problem.parameters(problem.bounds[0]), len(problem.bounds[0]))
    size = _SEARCH_EVENTS // 2 if request.rough else _SEARCH_EVENTS
    small = whole.thinned(size) if request.rate in ("constant", "smooth") else whole
    starts = starts or partial(poisson_starts, request)
    models = [request.initial] if request.initial else list(starts(small))
    extra = 0.0
    if request.rate == "smooth":
        rate, model = smooth_rate(request, partial(problem_of, whole), models)
        problem, extra = problem_of(whole, rate), rate.freedom
    else:
        if len(models) > 1:
            searched = problem if small is whole else problem_of(small)
            tiny = whole.thinned(_SCREENING_EVENTS) if request.rate == "constant" else whole
            screened = searched if tiny is small else problem_of(tiny)
            promising = _ranked(request, screened, models, 6)[: 2 if request.rough else 4]
            ranked = _ranked(request, searched, [model for _, model in promising], 100)
            # What is close on the stretches may change places on the whole.
            close = [model for merit, model in ranked if merit >= ranked[0][0] - 10]
            models = close[:1] if small is whole else close[:2]
        model = models[0] if len(models) == 1 else _ranked(request, problem, models, 30)[0][1]
    request.progress("finishing the best start")
    point = problem.point_of(_by_decay(model, request))
    if request.rough:
        point, trace = _ascend(request, problem, point, 25, 0.05)
        model, parameters = problem.model(point), problem.parameters(point)
        errors, free = dict.fromkeys(parameters, math.nan), len(point) + extra
        return result_of(
            request, model, parameters, errors, free=free, converged=True, iterations=len(trace)
        )
    point, trace = _ascend(request, problem, point, request.max_iterations, 1e-9)
    # Newton's steps finish a climb. EM gets none; it nears an optimum ever more slowly, so it is
    # held to a looser standard.
    limit = 0 if request.method in EM_METHODS else request.max_iterations
    objective = Differenced(problem.value_and_gradient, problem.bounds, problem.separate)
    optimum = maximise(objective, point, problem.bounds, limit, 1e-7 if limit else 1e-3)
    optimum = replace(optimum, iterations=len(trace) - 1 + optimum.iterations)
    if request.rate == "smooth":
        optimum = replace(
            optimum, hessian=_profiled(problem_of(whole, rate.loosened()), optimum.point)
        )
    trace = trace if request.method in EM_METHODS else []
    result = conclude(problem, optimum, request, extra, trace)
    return result if design is None else design.noted(result)


def _profiled(problem: Problem, point: Floats) -> Floats:
    """The Hessian at a point, where the coordinates that lead the problem's adjust to it."""
    cut = len(problem.bounds[0]) - len(point)
    objective = Differenced(problem.value_and_gradient, problem.bounds, problem.separate)
    hessian = objective(np.r_[np.zeros(cut), point])[2]
    cross = hessian[cut:, :cut]
    return np.asarray(
        hessian[cut:, cut:] + cross @ inverse_curvature(hessian[:cut, :cut], 1e-3) @ cross.T
    )


def _ascend(
    request: Request, problem: Problem, point: Floats, limit: int, tolerance: float
) -> tuple[Floats, list[float]]:
    """Climb by the requested method; return where it ends, and the log-likelihoods on the way."""
    if request.method in EM_METHODS:
        step = partial(problem.em_step, complete=request.method == "complete-em")
        return accelerate(step, point, problem.bounds, limit, tolerance)
    if limit == 0:
        return point, [problem.value_and_gradient(point)[0]]
    objective = Secant(problem.value_and_gradient, problem.bounds, problem.separate)
    found = maximise(objective, point, problem.bounds, limit, tolerance)
    return found.point, [found.value] * (found.iterations + 1)


def _ranked(
    request: Request, problem: Problem, models: list[Model], limit: int
) -> list[tuple[float, Model]]:
    """Where a short climb from each model ends, with its merit: distinct ones, best first."""
    found: dict[float, Model] = {}
    for number, model in enumerate(models, 1):
        request.progress(f"start {number} of {len(models)}")
        point, trace = _ascend(request, problem, problem.point_of(model), limit, 1e-3)
        reached = problem.model(point)
        merit = trace[-1]
        if isinstance(kernel := reached.kernel, ExpSum) and "branching_ratio" not in request.fixed:
            merit -= drift_handicap(problem.sample, *map(np.array, (kernel.weights, kernel.decays)))
        if not any(abs(merit - other) < 0.02 for other in found):
            found[merit] = reached
    return sorted(found.items(), key=lambda entry: -entry[0])


def _by_decay(model: Model, request: Request) -> Model:
    """The model with its exponentials from slow to fast, unless the user has numbered them."""
    numbered = any(name.startswith(("weights[", "decays[")) for name in request.fixed)
    if numbered or not isinstance(kernel := model.kernel, ExpSum | Critical):
        return model
    decays, weights = zip(*sorted(zip(kernel.decays, kernel.weights, strict=True)), strict=True)
    return model.model_copy(update={"kernel": type(kernel)(weights=weights, decays=decays)})


def kernel_starts(request: Request, sample: Sample) -> Iterator[ExpSum | None]:
    """The plain Hawkes optimum, then kernels that leave a time scale to the immigration."""
    order = request.exponentials
    if order == 0:
        yield None
        return
    names = ("weights[", "decays[") if request.kernel in EXP_SUMS else ()
    fixed = {name: value for name, value in request.fixed.items() if name.startswith(names)}
    plain = best_exp_sum(sample, order, fixed)
    yield _stationary(plain.weights, plain.decays)
    richer = best_exp_sum(sample, order + 1)
    for j in range(order + 1):
        yield _stationary(np.delete(richer.weights, j), np.delete(richer.decays, j))
    if order == 1 and request.kernel not in SPLINES:
        for decay in time_scales(sample)[1::2]:
            yield ExpSum(weights=(0.3,), decays=(decay,))


def poisson_starts(request: Request, sample: Sample) -> Iterator[Model]:
    """Each of those kernels, with the Poisson immigration that gives the sample's rate."""
    for kernel in kernel_starts(request, sample):
        rate = sample.rate * (1 - (kernel.branching_ratio if kernel else 0))
        yield Model(immigration=Poisson(rate=rate), kernel=kernel)


def _stationary(weights: np.ndarray, decays: np.ndarray) -> ExpSum:
    weights = np.clip(weights, 0.02, 0.9)
    return ExpSum(weights=tuple(weights * min(1, 0.9 / weights.sum())), decays=tuple(decays))


def away_from_zero(model: Model, sample: Sample) -> Model:
    """The model with no weight or rate near 0, from where a climb on a log scale cannot set out."""
    kernel, law = model.kernel, model.immigration
    if isinstance(kernel, Omori | TaperedOmori):
        kernel = kernel.model_copy(update={"weight": max(kernel.weight, _LEAST)})
    elif kernel is not None and not isinstance(kernel, MultiExpSum):
        weights = tuple(max(weight, _LEAST) for weight in kernel.weights)
        kernel = kernel.model_copy(update={"weights": weights})
    if isinstance(rate := traits_of(law).rate, float):
        law = law.model_copy(update={"rate": max(rate, _LEAST * sample.rate / 100)})
    return model.model_copy(update={"kernel": kernel, "immigration": law})


def form_of(request: Request, with_marks: bool = True) -> Form:
    """The form that holds what the user has fixed, with an impact if the events have marks."""
    sample, fixed = request.sample, request.fixed
    form: Form
    if request.kernel in SPLINES:
        edges, kind = _edges(request), Histogram if request.kernel == "histogram" else Spline
        form = SplineForm(kind(edges=edges, weights=(0.0,) * (len(edges) - 1)), fixed)
    elif request.kernel == "omori":
        form = OmoriForm(sample, fixed)
    elif request.kernel == "tapered-omori":
        form = TaperedForm(sample, fixed)
    else:
        form = ExpSumForm.of(sample, request.exponentials, fixed, request.kernel)
    if sample.windows[0].marks is None or not with_marks:
        return form
    return MarkedForm(form, sample, request.options.get("impact"), fixed.get("impact"))


def _edges(request: Request) -> tuple[float, ...]:
    """As given; or even up to a given support; or geometric over the fitted time scales."""
    options, sample = request.options, request.sample
    if "edges" in options:
        return tuple(finite_number("an edge", edge) for edge in np.ravel(options["edges"]))
    if request.initial and isinstance(request.initial.kernel, Histogram | Spline) and not options:
        return request.initial.kernel.edges
    count = request.order or (12 if request.kernel == "histogram" else 8)
    if "support" in options:
        support = positive_time("support", options["support"])
        return tuple(np.linspace(0, support, count + 1).tolist())
    guide = best_exp_sum(sample.thinned(8000), 2)
    decays = guide.decays[guide.weights > 0.02]
    longest = min(5 / decays.min() if len(decays) else 10 / sample.rate, 200 / sample.rate)
    longest = min(longest, max(window.duration for window in sample.windows) / 4)
    shortest = min(0.2 / decays.max() if len(decays) else longest, longest / count)
    return (0.0, *np.geomspace(longest, shortest, count)[::-1].tolist())


def rate_part(request: Request, sample: Sample) -> RatePart:
    """The requested constant, piecewise or periodic rate."""
    template = rate_template(request)
    return RatePart(sample, template, [request.fixed.get(name) for name in names_of(template)])


def rate_template(request: Request) -> Rate:
    """A rate with the requested steps."""
    options, first = request.options, request.windows[0]
    if request.rate == "piecewise":
        bins = options.get("bins", 10)
        if np.ndim(bins) == 0:
            edges = np.linspace(*span_of(request.windows), whole_number("bins", bins, 1) + 1)
        else:
            edges = np.array(bins, float)
        if len(edges) < 2 or (np.diff(edges) <= 0).any():
            raise InputError("`bins` must be a count, or at least two increasing edges")
        return PiecewiseRate(edges=tuple(edges), rates=(1.0,) * (len(edges) - 1))
    if request.rate == "periodic":
        period = options.get("period", "day" if first.origin_ns else None)
        period = _PERIODS.get(period, period) if isinstance(period, str) else period
        if not (isinstance(period, int | float | np.integer) and 0 < period < math.inf):
            raise InputError(f'period is {period!r}; give a length of time, "day" or "week"')
        count = whole_number("bins", options.get("bins", 24), 1)
        phase = finite_number("phase", options.get("phase", 0.0))
        return PeriodicRate(period=float(period), phase=phase, rates=(1.0,) * count)
    return 1.0
