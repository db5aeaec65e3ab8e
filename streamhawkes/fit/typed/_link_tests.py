"""The test of each link: how much log-likelihood is lost without it.

Twice that loss is not chi-squared, because a weight cannot be below 0 (Self and Liang, 1987), and
because a link without weight has no decay, so that a search over decays finds more by chance
(Davies, 1987).

A type that echoes another can also stand in for a time scale that the other's kernel lacks, and so
seem to cause it. So a link that shows at all is tested again beside its rivals, which may then have
kernels of any shape: the target's own past, and its other clear sources.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import special

from streamhawkes._base import Floats
from streamhawkes.fit._optimise import LogScale
from streamhawkes.fit._sample import Sample
from streamhawkes.fit.inference import FitResult
from streamhawkes.fit.kernels import WEIGHT_LIMITS
from streamhawkes.fit.typed._effects import outer_part
from streamhawkes.fit.typed._fit import delay_grid
from streamhawkes.fit.typed._group import Group, Levels, Target
from streamhawkes.fit.typed._problem import TypedProblem
from streamhawkes.fit.typed._smooth import MOST_LEVELS
from streamhawkes.model import DELAY_STAGES, MultiPoisson, rate_table

_SHOWS, _CLEAR = 2.0, 15.0
"""The statistics above which a link is tested beside its rivals, and is a rival of others."""

_MOST_RIVALS, _SHAPES_AT_ONCE = 4, 4

_Shape = tuple[Floats, float]
"""What a unit of one more weight adds: to the intensity at each event, and to the compensator."""


@dataclass(frozen=True)
class _Row:
    """One type's concave problem, with a point from which to climb."""

    target: Target
    point: Floats
    lower: Floats
    upper: Floats

    def loss_without(self, link: slice, shapes: Sequence[_Shape] = ()) -> float:
        """Twice the log-likelihood that is lost if these weights are 0."""
        held = self.upper.copy()
        held[link] = 0.0
        return 2 * (self.best(shapes) - replace(self, upper=held).best(shapes))

    def best(self, shapes: Sequence[_Shape]) -> float:
        """The maximum. Few shapes get any weight, so they join only as their slopes call for it."""
        row, waiting = self, list(shapes)
        while True:
            best = row.target.best(row.point, (row.lower, row.upper), 0 * row.point, 100)
            if not waiting or best.value == -math.inf:
                return best.value
            inverse = 1 / row.target.intensity(best.point)
            gains = np.array([_promise(heights * inverse, area) for heights, area in waiting])
            if not (chosen := [k for k in np.argsort(-gains)[:_SHAPES_AT_ONCE] if gains[k] > 1e-4]):
                return best.value
            row = replace(row, point=best.point).beside([waiting[k] for k in chosen])
            waiting = [shape for k, shape in enumerate(waiting) if k not in chosen]

    def beside(self, shapes: Sequence[_Shape]) -> "_Row":
        heights = np.vstack([self.target.features[0], *(heights for heights, _ in shapes)])
        areas, zeros = np.r_[self.target.areas[0], [a for _, a in shapes]], np.zeros(len(shapes))
        target = Target(heights[None], areas[None], self.target.owners)
        upper = np.r_[self.upper, zeros + WEIGHT_LIMITS[1]]
        return _Row(target, np.r_[self.point, zeros], np.r_[self.lower, zeros], upper)


def _promise(shares: Floats, area: float) -> float:
    """What Newton's step in a new weight would gain, from its heights over the intensity."""
    return float(max(shares.sum() - area, 0) ** 2 / (2 * shares @ shares + 1e-300))


class LinkTests:
    """A fit's links, without its penalty. Arrays have a row for each target.

    Attributes:
        is_tested: false for a link that was masked, or has a fixed weight above 0.
    """

    def __init__(self, result: FitResult) -> None:
        self._problem, self._sample = problem, sample = _without_penalty(result)
        self._rows = [
            _Row(target, rows[k], group.lower[k], group.upper[k])
            for group, (logs, rows) in zip(
                problem.groups, problem.starts(result.model), strict=True
            )
            for k, target in enumerate(group.targets(sample, logs, 0))
        ]
        count, cut, order = len(self._rows), len(problem.levels), problem.names.order
        self._links = [slice(cut + j * order, cut + (j + 1) * order) for j in range(count)]
        lower, upper = (
            bound[:, cut:].reshape(count, count, order)
            for bound in (problem.shared.lower, problem.shared.upper)
        )
        self._is_free: NDArray[np.bool_] = lower < upper
        self.is_tested = self._is_free.any(axis=2) & ~lower.any(axis=2)

    def statistics(self) -> Floats:
        """Twice the loss without each link."""
        found = np.zeros(self.is_tested.shape)
        for i, j in np.argwhere(self.is_tested):
            if self._rows[i].point[self._links[j]].any():
                found[i, j] = self._rows[i].loss_without(self._links[j])
        rivals = [self._rivals(i, row) for i, row in enumerate(found)]
        shapes: dict[tuple[int, int], list[_Shape]] = {}
        for targets in self._at_each_delay():
            for i, target in enumerate(targets):
                for j in rivals[i]:
                    shape = target.features[0, 1 + j].copy(), target.areas[0, target.cut + j]
                    shapes.setdefault((i, j), []).append(shape)
        for i, j in np.argwhere(found > _SHOWS).tolist():
            others = [shape for rival in rivals[i] if rival != j for shape in shapes[i, rival]]
            found[i, j] = self._rows[i].loss_without(self._links[j], others)
        return found

    def p_values(self, statistics: Floats) -> Floats:
        """Those of the statistics; nan where there is no test."""
        found, problem = np.full(statistics.shape, math.nan), self._problem
        for i, j in np.argwhere(self.is_tested):
            searches = np.zeros(problem.names.order)
            if problem.pairs:
                searches = _searches(problem.groups[i], j)
            found[i, j] = _p_value(statistics[i, j], searches[self._is_free[i, j]])
        return found

    def _rivals(self, target: int, statistics: Floats) -> list[int]:
        clear = [j for j in np.argsort(-statistics).tolist() if statistics[j] > _CLEAR]
        return list(dict.fromkeys([target, *clear]))[:_MOST_RIVALS]

    def _at_each_delay(self) -> Iterator[list[Target]]:
        """The types under one delayed part from each source. Sums of those take any shape."""
        shared = self._problem.shared
        group = replace(shared, places=shared.places[:, :1] * 0, stages=DELAY_STAGES)
        for decay in delay_grid(self._sample):
            fixed = replace(group, decays=LogScale([decay], [(decay, decay)]))
            yield fixed.targets(self._sample, np.empty(0), 0)


def _without_penalty(result: FitResult) -> tuple[TypedProblem, Sample]:
    """The fit's problem, and its events with the factors that marks and covariates give."""
    request, model = result.request, result.model
    request = replace(request, options={**request.options, "penalty": 0.0})
    assert isinstance(model.immigration, MultiPoisson)
    template, table = rate_table(model.immigration)
    if request.rate == "smooth":
        steps = table.shape[1]
        owners = np.arange(steps) * min(steps, MOST_LEVELS) // steps
        problem = TypedProblem(request, Levels(template, table, owners))
    else:
        problem = TypedProblem.of(request, template)
    marks = outer_part(request)
    return problem, marks.sample(marks.point_of(model))


def _searches(group: Group, source: int) -> Floats:
    """For each part of a link, Davies's factor on exp(-x / 2) for the search of its own decay.

    The score of a part with s stages turns by sqrt(2 s - 1) / 2 for each unit of its log decay.
    """
    is_searched = group.decays.free[group.places[source]]
    stages = np.r_[np.ones(len(is_searched) - 1), len(group.stages)]
    span = np.max(group.decays.bounds[1] - group.decays.bounds[0], initial=0.0)
    return np.asarray(is_searched * (0.5 + span * np.sqrt(2 * stages - 1) / (4 * math.pi)))


def _p_value(statistic: float, searches: Floats) -> float:
    """An upper bound on the chance of so large a statistic, with each part of a link on its own.

    A part with a given decay adds 0 or, as often, a chi-squared of one degree. A part whose search
    has the factor c adds at most 2 log c and a chi-squared of two.
    """
    searched, given = np.maximum(searches[searches > 0], 1), int(np.sum(searches == 0))
    if (excess := statistic - 2 * np.log(searched).sum()) <= 1e-6:
        return 1.0
    inside = np.arange(given + 1)
    tails = special.chdtrc(2 * len(searched) + inside, excess)
    return float(special.binom(given, inside) @ tails / 2**given)
