"""Covariates in a typed fit. Each type has its own effects, which are climbed as an impact is."""

import math
from copy import copy

import numpy as np

from streamhawkes._base import Floats
from streamhawkes.fit._optimise import join_bounds
from streamhawkes.fit._request import Request
from streamhawkes.fit._sample import Sample
from streamhawkes.fit.general import Design, factors_from, rate_template
from streamhawkes.fit.typed._group import Start
from streamhawkes.fit.typed._marks import Marks
from streamhawkes.fit.typed._problem import TypedProblem
from streamhawkes.model import Effect, Model, named_coefficients, steps_of


def outer_part(request: Request) -> Marks:
    """What a typed fit climbs around its concave problems: the impact, and any effects."""
    return MarksAndEffects(request) if request.has_covariates else Marks(request)


class MarksAndEffects(Marks):
    """A point has the impact's coordinate, if any, and then the free coefficients in spreads."""

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        self._marks, self._cut = Marks(request), len(self._bounds[0])
        self._design = design = Design(request, template := rate_template(request))
        self._pieces, self._rows = design.on(request.sample)
        self._steps, self._held = len(steps_of(template).rates), design.held()
        self._free = np.isnan(self._held)
        codes = np.concatenate(
            [w.codes[w.history :] for w in request.windows if w.codes is not None]
        )
        self._of_events = [self._pieces.of_events[codes == code] for code in range(len(self._held))]
        reach = design.reach()[self._free]
        self._bounds = join_bounds(self._bounds, (-reach, reach))
        self.names = [*self.names, *named_coefficients(self.effects(self._bounds[0]), design.types)]
        self.notes = design.notes

    def point_of(self, model: Model) -> Floats:
        known = self._design.coefficients(named_coefficients(model.effects, model.types), 0.0)
        point = np.hstack([self._marks.point_of(model), known[self._free]])
        return np.asarray(np.clip(point, *self._bounds))

    def effects(self, point: Floats) -> tuple[Effect, ...]:
        return self._design.with_coefficients(self._coefficients(point))

    def sample(self, point: Floats) -> Sample:
        sample, pieces = copy(super().sample(point)), self._pieces
        factors = factors_from(self._coefficients(point), self._rows)
        sample.outside = [
            (
                row[of_events],
                np.asarray(np.bincount(pieces.bins, row * pieces.lengths, self._steps), float),
            )
            for row, of_events in zip(factors, self._of_events, strict=True)
        ]
        return sample

    def stuck(self, point: Floats) -> list[str]:
        return self._marks.stuck(point[: self._cut])

    def _slope(self, problem: TypedProblem, point: Floats, starts: list[Start]) -> Floats:
        """In an effect, it is the covariate's sum over the immigrants, less the sum due."""
        sample, pieces, levels = self.sample(point), self._pieces, problem.levels
        factors = factors_from(self._coefficients(point), self._rows)
        slopes = np.full(self._held.shape, math.nan)
        for group, (logs, rows) in zip(problem.groups, starts, strict=True):
            targets = group.targets(sample, logs, 0)
            for code, target, row in zip(group.codes, targets, rows, strict=True):
                level = row[0] if target.owners is None else row[target.owners]
                p_immigrant = level * target.features[0, 0] / (target.intensity(row) + 1e-300)
                came = np.bincount(self._of_events[code], p_immigrant, len(pieces.lengths))
                rates = row[levels.owners] * levels.units[code]
                slopes[code] = self._rows @ (
                    came - rates[pieces.bins] * pieces.lengths * factors[code]
                )
        return np.hstack([super()._slope(problem, point, starts), slopes[self._free]])

    def _coefficients(self, point: Floats) -> Floats:
        coefficients = self._held.copy()
        coefficients[self._free] = point[self._cut :]
        return coefficients
