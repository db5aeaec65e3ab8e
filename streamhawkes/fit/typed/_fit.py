"""Fitting a Hawkes process with several types of event.

Given the decays and the impact, each type's problem is concave. The decays climb the profile of
that, and the impact the profile of theirs.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from streamhawkes._base import Floats, InputError, require_choice
from streamhawkes.events import Window
from streamhawkes.fit._optimise import inverse_curvature
from streamhawkes.fit._request import EM_METHODS, Request
from streamhawkes.fit._sample import Sample, with_types
from streamhawkes.fit._search import best_exp_sum, drift_handicap, time_scales
from streamhawkes.fit.general import rate_template
from streamhawkes.fit.inference import FitResult, result_of
from streamhawkes.fit.typed._effects import outer_part
from streamhawkes.fit.typed._group import Solution, by_em, by_profile
from streamhawkes.fit.typed._marks import climb, value_of
from streamhawkes.fit.typed._problem import TypedProblem
from streamhawkes.fit.typed._smooth import Smoother, pilot_rate
from streamhawkes.model import DelayedExpSum, Model, components, steps_of

_SEARCH_EVENTS = 8000
_MOST_STEPS = 700
_DELAY_RATIO = 2.5
"""Between the delays that are tried. A delayed part is about so wide, so none is missed."""


def fit_family(request: Request) -> FitResult:
    """Fit the Hawkes family to events that have types."""
    request.allow(["mle", *EM_METHODS], ["decays", "penalty", "mask"])
    require_choice("decays", request.options.get("decays", "shared"), ["shared", "pair"])
    request = _in_the_initial_order(request)
    smooth, marks = request.rate == "smooth", outer_part(request)
    template = pilot_rate(request) if smooth else rate_template(request)
    if (steps := len(steps_of(template).rates)) > _MOST_STEPS:
        raise InputError(f"there are {steps:,} `bins`, and the limit with types is {_MOST_STEPS}")
    problem = TypedProblem.of(request, template)
    names = replace(problem.names, rate=Smoother.NAMELESS) if smooth else problem.names
    request.check_parameters(
        [*names.all(not problem.pairs), *marks.names], len(problem.shared.cost) + len(marks.names)
    )
    first, smoother = _start(request, problem), Smoother(request, marks)
    if smooth:
        problem, first = smoother.choose(problem, first)
    request.progress("finishing the best start")
    starts, limit = problem.starts(first), request.max_iterations
    point, total = marks.point_of(first), []
    if request.method in EM_METHODS:
        point = marks.climb(problem, point, starts, limit)[0].point if len(point) else point
        pairs = zip(problem.groups, starts, strict=True)
        found = [by_em(group, marks.sample(point), start, limit) for group, start in pairs]
        solutions, traces = [solution for solution, _ in found], [trace for _, trace in found]
        longest, converged = max(map(len, traces)), True
        total = [math.fsum(run[min(k, len(run) - 1)] for run in traces) for k in range(longest)]
    else:
        optimum, solutions = marks.climb(problem, point, starts, limit)
        point, converged = optimum.point, optimum.converged
    estimates = problem.estimates(solutions)
    loose, at = problem, solutions
    if smooth:
        loose = smoother.loosened(problem)
        at = climb(loose, marks.sample(point), loose.starts(estimates.model), 0, inner=0)
        free = estimates.free + smoother.freedom * len(names.types)
        widened = loose.estimates(at)
        estimates = estimates._replace(errors=widened.errors, free=free, sources=widened.sources)
    model, parameters, errors, free, sources = marks.added(estimates, point, loose, at)
    penalties = math.fsum((solution.points @ problem.shared.cost).sum() for solution in solutions)
    request.log(*marks.notes)
    result = result_of(
        request,
        model,
        parameters,
        errors,
        free=free,
        converged=converged and all(map(_converged, solutions)),
        iterations=max(len(total) - 1, *(solution.decays.iterations for solution in solutions)),
        stuck=marks.stuck(point),
        trace=total,
        value=value_of(solutions) + penalties,
        sources=sources,
    )
    return replace(result, warnings=(*marks.notes, *result.warnings))


def keywords_like(model: Model) -> dict[str, Any]:
    """The keywords of `fit` that keep a model's order, and the sharing of its decays."""
    if model.kernel is None:
        return {"family": "hawkes"}
    decays = components(model)[1]
    sharing = "shared" if (decays == decays[0, 0]).all() else "pair"
    keywords = {"family": "hawkes", "order": decays.shape[2], "decays": sharing}
    if isinstance(model.kernel, DelayedExpSum):
        keywords |= {"kernel": "delayed", "order": decays.shape[2] - 1}
    return keywords


def _converged(solution: Solution) -> bool:
    """Whether no step promises much; EM leaves its rows near their optima, and not at them."""
    slack = 0.0
    for row in solution.rows:
        free = (row.point > 0) | (row.gradient > 0)
        if not row.converged:
            step = np.linalg.lstsq(-row.hessian[free][:, free], row.gradient[free])[0]
            slack += row.gradient[free] @ np.maximum(step, -row.point[free]) / 2
    return solution.decays.converged and abs(slack) < 1e-3


def _in_the_initial_order(request: Request) -> Request:
    """The request with the types of its initial model, so that a refit keeps them all."""
    if request.initial is None:
        return request
    known = request.initial.types
    if unknown := set(request.windows[0].types) - set(known):
        raise InputError(f"the initial model does not have the type {min(unknown)!r}; leave it out")
    return replace(request, windows=with_types(request.windows, known))


def _start(request: Request, problem: TypedProblem) -> Model:
    """The model from which to climb."""
    names, shared, cut = problem.names, problem.shared, len(problem.levels)
    count, initial = len(names.types), request.initial
    shape = count, count, names.order
    if (
        initial is not None
        and components(initial)[0].shape == shape
        and isinstance(initial.kernel, DelayedExpSum) == problem.is_delayed
    ):
        return initial
    # Half of each type's events are immigrants, and the other half come evenly from all events.
    units = problem.levels.units[:, 0]
    shares = units / units.sum() / max(2 * names.order, 1)
    rows = np.c_[np.full((count, cut), 0.5), np.tile(shares[:, None], count * names.order)]
    point, tried = np.empty(0), []
    if len(shared.decays):
        small = request.sample.thinned(max(_SEARCH_EVENTS, 40 * rows.size))
        guesses = (_delay_starts if problem.is_delayed else _decay_starts)(small, names.order)
        starts = [shared.decays.point(decays) for decays in guesses]
        tried = [
            by_profile(shared, small, (start, rows), limit=0, tolerance=1e-2) for start in starts
        ]
        tried.sort(key=lambda solution: -solution.decays.value)
        request.progress("climbing from the best starts")
        peaks = [by_profile(shared, small, s.start, limit=30, tolerance=1e-2) for s in tried[:3]]

        def merit(solution: Solution) -> float:
            weights = solution.points[:, cut:].reshape(-1, names.order).sum(axis=0) / count
            decays = shared.decays.values(solution.decays.point)
            return solution.decays.value - drift_handicap(small, weights, decays)

        point, rows = max(peaks, key=merit).start
        if shared.decays.free.all():
            by_decay, plain = np.arange(len(point)), len(point) - problem.is_delayed
            by_decay[:plain] = np.argsort(point[:plain])
            point = point[by_decay]
            rows[:, cut:] = rows[:, cut:].reshape(shape)[..., by_decay].reshape(count, -1)
    decays = np.tile(shared.decays.values(point), (count, count if problem.pairs else 1, 1))
    if problem.pairs and problem.is_delayed and tried:
        decays[..., -1] = _clearest_delays(problem, tried)
    return problem.model(
        [(g.decays.point(decays[g.codes[0]].ravel()), rows[g.codes]) for g in problem.groups]
    )


def _clearest_delays(problem: TypedProblem, tried: list[Solution]) -> Floats:
    """For each pair, the decay among those tried at which its delayed part stands out most.

    Far from its own delay such a part has no weight, and so no slope to climb by.
    """
    order, scores = problem.names.order, []
    delayed = slice(len(problem.levels) + order - 1, None, order)
    for solution in tried:
        variances = [inverse_curvature(row.hessian).diagonal() for row in solution.rows]
        scores.append((solution.points**2 / variances)[:, delayed])
    decays = [problem.shared.decays.values(solution.decays.point)[-1] for solution in tried]
    return np.asarray(np.take(decays, np.argmax(scores, axis=0)))


def _pooled(sample: Sample) -> Sample:
    return Sample([Window(np.unique(w.times), w.start, w.end) for w in sample.windows])


def _delay_starts(sample: Sample, order: int) -> Iterator[Floats]:
    """The decays of all types taken as one, with each of many delays as the last."""
    pooled = _pooled(sample)
    guide = best_exp_sum(pooled, order - 1).decays if order > 1 else np.empty(0)
    for decay in delay_grid(pooled):
        yield np.r_[guide, decay]


def delay_grid(sample: Sample) -> Floats:
    """Decays whose delayed parts cover all the time scales that the events can show."""
    slowest, *_, fastest = time_scales(sample)
    return np.geomspace(slowest, fastest, math.ceil(math.log(fastest / slowest, _DELAY_RATIO)) + 1)


def _decay_starts(sample: Sample, order: int) -> Iterator[Floats]:
    """The decays of all types taken as one, then those with one moved over the time scales."""
    pooled = _pooled(sample)
    guide = best_exp_sum(pooled, order)
    yield guide.decays
    for decay in time_scales(pooled)[1::2]:
        yield np.where(np.arange(order) == guide.weights.argmin(), decay, guide.decays)
