"""A smoothed rate for each type, all with one bandwidth."""

import numpy as np
from numpy.typing import NDArray

from streamhawkes._base import Floats, Ints
from streamhawkes.fit._optimise import accelerate
from streamhawkes.fit._request import Request
from streamhawkes.fit._sample import Sample
from streamhawkes.fit._timing import span_of
from streamhawkes.fit.general import BandwidthFit, SmoothPart, best_bandwidth
from streamhawkes.fit.typed._group import Levels, Start, Target
from streamhawkes.fit.typed._marks import Marks, climb, starts_of, value_of
from streamhawkes.fit.typed._problem import TypedProblem
from streamhawkes.model import (
    Model,
    MultiPoisson,
    PiecewiseRate,
    Rate,
    SmoothRate,
    rate_table,
    steps_of,
)

_PILOT_STEPS, MOST_LEVELS = 16, 24


def pilot_rate(request: Request) -> PiecewiseRate:
    """Steps that take up the drift while the first decays are found."""
    sample = request.sample
    count = int(np.clip(len(sample) // (100 * len(sample.counts)), 1, _PILOT_STEPS))
    edges = np.linspace(*span_of(sample.windows), count + 1)
    return PiecewiseRate(edges=tuple(edges), rates=(1.0,) * count)


class Smoother:
    """It smooths the events' chances of being immigrants, and refits the kernel, by turns.

    Attributes:
        freedom: the parameters of each rate, at the chosen bandwidth.
    """

    NAMELESS = SmoothRate(start=0, end=1, bandwidth=1, rates=(1.0,))

    def __init__(self, request: Request, marks: Marks) -> None:
        self._request, self._marks, self.freedom = request, marks, 0.0

    def choose(self, pilot: TypedProblem, first: Model) -> tuple[TypedProblem, Model]:
        """The problem that holds the smoothed rates, and the model that goes with them."""
        marks, limit = self._marks, min(self._request.max_iterations, 30)
        best, found = marks.climb(pilot, marks.point_of(first), pilot.starts(first), limit, 1e-3)
        first = pilot.model(starts_of(found))
        first = first.model_copy(update={"impact": marks.impact(best.point)})
        _, self.freedom, _, model = best_bandwidth(self._request, self._settle, [first])
        assert isinstance(model.immigration, MultiPoisson)
        return self._holding(*rate_table(model.immigration)), model

    def loosened(self, held: TypedProblem) -> TypedProblem:
        """The held rates, with about as many free levels as the smoother has parameters.

        It serves standard errors.
        """
        count, size = min(max(round(self.freedom), 1), MOST_LEVELS), len(held.levels.owners)
        owners = np.arange(size) * count // size
        return TypedProblem(self._request, Levels(held.levels.template, held.levels.units, owners))

    def _holding(self, template: Rate, table: Floats) -> TypedProblem:
        levels = Levels(template, table, np.zeros(table.shape[1], np.int64))
        return TypedProblem(self._request, levels, hold_levels=True)

    def _settle(self, bandwidth: float, model: Model, tolerance: float) -> BandwidthFit:
        assert isinstance(model.immigration, MultiPoisson)
        request, marks, final = self._request, self._marks, tolerance < 1e-3
        part, point = SmoothPart(request.sample, bandwidth), marks.point_of(model)
        edges = steps_of(part.template).edges
        middles, value = (edges[:-1] + edges[1:]) / 2, -np.inf
        table = np.array([steps_of(rate).before(middles) for rate in model.immigration.rates])
        problem = self._holding(part.template, table)
        starts = problem.starts(model)
        for _ in range(min(request.max_iterations, 30 if final else 2) or 1):
            sample, before = marks.sample(point), value
            table, starts = _smoothed(part, problem, sample, starts, max(tolerance, 1e-4))
            problem = self._holding(part.template, table)
            if final:
                optimum, found = marks.climb(problem, point, starts, 10, 1e-5)
                point = optimum.point
            else:
                found = climb(problem, sample, starts, 1, 1e-2)
            starts, value = starts_of(found), value_of(found)
            if abs(value - before) < 1e-2:
                break
        model = problem.model(starts).model_copy(update={"impact": marks.impact(point)})
        return BandwidthFit(value, part.freedom, bandwidth, model)


def _smoothed(
    part: SmoothPart, problem: TypedProblem, sample: Sample, starts: list[Start], tolerance: float
) -> tuple[Floats, list[Start]]:
    """EM on each type's rate and weights, under given decays. The rate's M-step smooths."""
    levels, moved = problem.levels, []
    table = levels.units.copy()
    for group, (logs, rows) in zip(problem.groups, starts, strict=True):
        rows = np.clip(rows, group.lower, group.upper)
        for k, target in enumerate(group.targets(sample, logs, 0)):
            code, free = group.codes[k], (group.lower[k] < group.upper[k])[1:]
            price = (target.areas[0] + group.cost)[1:]
            given = part, target, levels.steps(sample, code), price, free
            table[code], rows[k, 1:] = _of_type(*given, table[code], rows[k, 1:], tolerance)
        moved.append((logs, rows))
    return table, moved


def _of_type(
    part: SmoothPart,
    target: Target,
    steps: Ints,
    price: Floats,
    free: NDArray[np.bool_],
    rates: Floats,
    weights: Floats,
    tolerance: float,
) -> tuple[Floats, Floats]:
    """A point is the roots of the rates, as shares of their mean, and of the weights."""
    heights, cut = target.features[0, 1:], len(rates)
    unit = max(len(steps), 1) / part.exposure.sum()

    def step(point: Floats) -> tuple[float, Floats]:
        outside, w = unit * point[:cut][steps] ** 2, point[cut:] ** 2
        inverse = 1 / np.maximum(outside + w @ heights, 1e-300)
        logs = part.improve(point, np.asarray(np.bincount(steps, outside * inverse, cut), float))
        w = np.where(free, w * (heights @ inverse) / np.maximum(price, 1e-300), weights)
        return 0.0, np.sqrt(np.r_[part.rates(logs) / unit, w])

    point = np.sqrt(np.r_[np.maximum(rates / unit, 1e-3), np.where(free, weights + 1e-6, weights)])
    bounds = np.full(len(point), 1e-9), np.full(len(point), np.inf)
    cycles = 100 if tolerance < 1e-3 else 15
    point = step(accelerate(step, point, bounds, cycles, tolerance / 10, monotone=False)[0])[1]
    return unit * point[:cut] ** 2, point[cut:] ** 2
