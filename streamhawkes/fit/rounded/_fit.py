"""Fitting times that a clock has cut to its ticks."""

import logging
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from streamhawkes._base import Floats, InputError, generator, positive_time
from streamhawkes.events import Window
from streamhawkes.filters import Arrivals
from streamhawkes.fit._optimise import Bounds
from streamhawkes.fit._request import Request
from streamhawkes.fit._sample import Sample
from streamhawkes.fit.general import ImmigrationPart, Problem, away_from_zero, form_of, rate_part
from streamhawkes.fit.inference import FitResult, conclude, jacobian_of
from streamhawkes.fit.renewal import RenewalPart
from streamhawkes.fit.rounded._chain import Chain
from streamhawkes.fit.rounded._newton import Climb, DrawnSpace
from streamhawkes.fit.typed import TypedSpace
from streamhawkes.model import Model, Renewal, check_combination, features_of

_log = logging.getLogger(__name__)

_FASTEST = 20.0
"""The limit on a decay, times the tick. Beyond it hardly a cluster reaches into the next tick."""

_MOST_PARAMETERS = 120
_WORK = 4e6
"""The events that a final round draws, between 24 and 160 times over."""


def fit_rounded(request: Request, run: Callable[[Request], FitResult]) -> FitResult:
    """`run` fits exact times."""
    options, rng = dict(request.options), generator(0 if request.seed is None else request.seed)
    tick = _tick(request.windows, options.pop("tick", None))
    _log.log(logging.DEBUG if request.quiet else logging.INFO, "the clock's tick is %.6g", tick)
    chain = Chain(request.windows, tick, rng)
    request = replace(request, options=options, windows=list(chain.windows))
    request.progress("looking for a start")
    first = run(replace(request, quiet=True))
    if first.free_parameters > _MOST_PARAMETERS:
        raise InputError(
            f'`ties="rounded"` fits at most {_MOST_PARAMETERS} parameters, and this model has '
            f'{first.free_parameters:g}; fix some, or use `ties="spread"`'
        )
    space: DrawnSpace = (
        TypedSpace(first.request) if first.model.types else _UntypedSpace(request, first.model)
    )
    point = space.point_of(
        first.model if first.model.types else away_from_zero(first.model, request.sample)
    )
    if not len(point):
        request.log(*first.warnings)
        return first
    chain.windows = list(first.request.windows)
    space.bounds = _within_the_clock(space, point, tick)
    climb = Climb(space, chain, int(np.clip(_WORK / _work(chain.windows), 24, 160)), rng)
    optimum = climb.run(np.clip(point, *space.bounds), request.max_iterations, request.progress)
    last = replace(request, windows=chain.windows, method="rounded", quiet=True)
    result = conclude(space, optimum, last)
    fast = [n for n, v in result.parameters.items() if _speed(n, v) * tick > 0.99 * _FASTEST]
    if fast := [name for name in fast if name not in request.fixed]:
        warning = (
            f"{fast[0]} is at its limit: these offspring come within a tick of {tick:.6g}, so the "
            "clock shows how many there are, and not how fast they come"
        )
        others = (text for text in result.warnings if f"limit of {fast[0]}" not in text)
        errors = result.standard_errors | dict.fromkeys(fast, math.inf)
        result = replace(result, warnings=(*others, warning), standard_errors=errors)
    request.log(*result.warnings)
    return result


def drawn(model: Model, windows: list[Window]) -> list[Window]:
    """One draw of the true times, always the same. If the model is right, they follow it."""
    # Drawing needs less than fitting does: any kernel will do, and without types any rate.
    unlimited = {"kernel": False} if model.types else {"kernel": False, "rate": False}
    check_combination(ties="rounded", **features_of(model) | unlimited)
    windows = [replace(w, types=model.types, codes=Arrivals.of(model, w).codes) for w in windows]
    chain = Chain(windows, _tick(windows, None), generator(0))
    chain.sweep(model, list(range(int(np.clip(5 * _WORK / _work(windows), 20, 200)))))
    return chain.windows


def _work(windows: list[Window]) -> int:
    return sum(len(window.times) + 300 for window in windows)


def _tick(windows: list[Window], given: float | None) -> float:
    """The finest of the windows', as one with few events may not show the whole of its clock."""
    found = min(window.tick or math.inf for window in windows)
    if given is None and found == math.inf:
        raise InputError("no stream has two different times, so the tick is unknown; pass `tick`")
    if given is not None and positive_time("tick", given) > found * 1.001:
        raise InputError(f"tick is {given}, but the times are on a clock of {found:.6g}; give that")
    return found if given is None else min(float(given), found)


def _speed(name: str, value: float) -> float:
    """The rate of decay that a parameter stands for; 0 for any other."""
    return value if name.startswith("decays") else 1 / value if name == "offset" else 0.0


def _within_the_clock(space: DrawnSpace, point: Floats, tick: float) -> Bounds:
    lower, upper = (bound.copy() for bound in space.bounds)
    for (name, value), row in zip(
        space.parameters(point).items(), jacobian_of(space, point), strict=True
    ):
        if (speed := _speed(name, value)) and row.any():
            k, room = int(np.abs(row).argmax()), math.log(_FASTEST / tick / speed)
            lower[k], upper[k] = (
                (point[k] - room, upper[k]) if name == "offset" else (lower[k], point[k] + room)
            )
    return lower, upper


class _UntypedSpace:
    """The models of a general fit with one type. Its coordinates do not depend on the times."""

    def __init__(self, request: Request, start: Model) -> None:
        self._request, self._form, law = request, form_of(request), start.immigration
        self._law = law.law if isinstance(law, Renewal) else None
        problem = self._problem(request.sample)
        self.bounds, self.model = problem.bounds, problem.model
        self.parameters, self.point_of = problem.parameters, problem.point_of

    def slope(self, sample: Sample, point: Floats) -> Floats:
        return self._problem(sample).value_and_gradient(point)[1]

    def _problem(self, sample: Sample) -> Problem:
        request = self._request
        part: ImmigrationPart = (
            RenewalPart(self._law, sample, request.fixed)
            if self._law
            else rate_part(request, sample)
        )
        return Problem(sample, part, self._form)
