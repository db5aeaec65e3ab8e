"""Fitting any problem of two parts, directly or by EM, from several starts."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np

from streamhawkes._base import Floats
from streamhawkes.fit._request import EM_METHODS, Request
from streamhawkes.fit._sample import Sample
from streamhawkes.fit.general._kernel import form_of
from streamhawkes.fit.general._problem import ImmigrationPart, Problem
from streamhawkes.fit.general._rate import RatePart, rate_part
from streamhawkes.fit.general._smooth_rate import smooth_rate
from streamhawkes.fit.general._starts import poisson_starts
from streamhawkes.fit.inference import FitResult, conclude, result_of
from streamhawkes.fit.optimise import Differenced, Optimum, Secant, accelerate, maximise
from streamhawkes.fit.search import drift_handicap
from streamhawkes.model import Critical, ExpSum, Model

MakePart: TypeAlias = Callable[[Sample, RatePart], ImmigrationPart]
"""Makes a family's part for a sample, around the requested rate if it has a use for one."""

_SEARCH_EVENTS = 4000
_GLANCE_EVENTS = 1000


def solve(
    request: Request, make: MakePart, starts: Callable[[Sample], Iterable[Model]] | None = None
) -> FitResult:
    """The best optimum above the starts, which are asked for on the sample that is searched.

    They are Poisson models by default. With `request.initial`, that is the only start.
    """
    whole, form = request.sample, form_of(request)

    def problem_of(sample: Sample, rate: RatePart | None = None) -> Problem:
        return Problem(sample, make(sample, rate or rate_part(request, sample)), form)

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
            tiny = whole.thinned(_GLANCE_EVENTS) if request.rate == "constant" else whole
            glanced = searched if tiny is small else problem_of(tiny)
            hopeful = _ranked(request, glanced, models, 6)[: 2 if request.rough else 4]
            ranked = _ranked(request, searched, [model for _, model in hopeful], 100)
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
    optimum = _finish(problem, point, 0 if request.method in EM_METHODS else request.max_iterations)
    optimum = replace(optimum, iterations=len(trace) - 1 + optimum.iterations)
    return conclude(problem, optimum, request, extra, trace if request.method in EM_METHODS else [])


def _ascend(
    request: Request, problem: Problem, point: Floats, limit: int, tolerance: float
) -> tuple[Floats, list[float]]:
    """Climb by the requested method; return where it ends, and the log-likelihoods on the way."""
    if request.method in EM_METHODS:
        step = partial(problem.em_step, complete=request.method == "complete-em")
        return accelerate(step, point, problem.bounds, limit, tolerance)
    if limit == 0:
        return point, [problem.value_and_gradient(point)[0]]
    objective = Secant(problem.value_and_gradient, problem.bounds)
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


def _finish(problem: Problem, point: Floats, limit: int) -> Optimum:
    """Newton's steps with the Hessian from differences of the exact gradient; none after EM."""
    objective = Differenced(problem.value_and_gradient, problem.bounds)
    # EM nears an optimum ever more slowly, so it is held to a looser standard.
    return maximise(objective, point, problem.bounds, limit, 1e-7 if limit else 1e-3)
