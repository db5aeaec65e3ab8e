"""The model, the named parameters and the standard errors of a fit with several types."""

import math
from dataclasses import dataclass

import numpy as np

from streamhawkes._base import Floats
from streamhawkes.fit._optimise import inverse_curvature
from streamhawkes.fit.typed._group import Group, Solution
from streamhawkes.model import Model, MultiExpSum, MultiPoisson


@dataclass(frozen=True)
class Names:
    """The parameters' names. ``weights[buy<-sell][0]`` is part 0 of a sell's effect on buys."""

    types: tuple[str, ...]
    order: int

    def row(self, code: int) -> list[str]:
        """One type's rate and weights."""
        return [f"rate[{self.types[code]}]", *(f"weights{link}" for link in self._links(code))]

    def decays(self, code: int | None) -> list[str]:
        """The decays of the links into one type; with None, those that all share."""
        links = [f"[{p}]" for p in range(self.order)] if code is None else self._links(code)
        return [f"decays{link}" for link in links]

    def all(self, shared: bool) -> list[str]:
        """All that can be fixed."""
        codes = range(len(self.types))
        decays = self.decays(None) if shared else [n for i in codes for n in self.decays(i)]
        return [*(name for i in codes for name in self.row(i)), *decays]

    def _links(self, code: int) -> list[str]:
        target = self.types[code]
        return [f"[{target}<-{source}][{p}]" for source in self.types for p in range(self.order)]


def estimates(
    names: Names, groups: list[Group], solutions: list[Solution], shared: bool
) -> tuple[Model, dict[str, float], dict[str, float], int]:
    """The model, its parameters, their errors, and how many were estimated.

    Under a penalty, a weight that it has set to 0 does not count as estimated.
    """
    pairs, count = list(zip(groups, solutions, strict=True)), len(names.types)
    rows = np.vstack([solution.points for solution in solutions])
    units = np.concatenate([group.units for group in groups])
    decays = [[g.decays.values(s.decays.point)[g.places]] * len(g.codes) for g, s in pairs]
    weights, kernel = rows[:, 1:].reshape(count, count, names.order), None
    if names.order:
        kernel = MultiExpSum.model_validate({"weights": weights, "decays": np.concatenate(decays)})
    immigration = MultiPoisson(types=names.types, rates=tuple(rows[:, 0] * units))
    slopes = np.c_[np.zeros(count), np.repeat(_radius_slopes(weights.sum(axis=2)), names.order, 1)]
    entries: list[tuple[str, float, float]] = []
    variance, free = 0.0, 0
    for group, solution in pairs:
        spread, pull = inverse_curvature(solution.decays.hessian), np.zeros(len(group.decays))
        for k, (code, row) in enumerate(zip(group.codes, solution.rows, strict=True)):
            movable, drift = group.lower[k] < group.upper[k], solution.drifts[k]
            own = np.zeros_like(row.hessian)
            own[np.ix_(movable, movable)] = inverse_curvature(row.hessian[movable][:, movable])
            scales = np.r_[units[code], np.ones(len(own) - 1)]
            sizes = _errors(own.diagonal() + np.sum(drift @ spread * drift, axis=1))
            entries += zip(names.row(code), row.point * scales, sizes * scales, strict=True)
            variance += float(slopes[code] @ own @ slopes[code])
            pull += slopes[code] @ drift
            free += int((movable & ((row.point > 0) | (group.cost == 0))).sum())
        values, sizes = group.decays.values(solution.decays.point), np.zeros(len(group.decays.free))
        sizes[group.decays.free] = _errors(spread.diagonal())
        own_names = names.decays(None if shared else group.codes[0])
        entries += zip(own_names, values, values * sizes, strict=True)
        variance += float(pull @ spread @ pull)
        free += len(group.decays)
    if kernel is not None:
        entries.append(("branching_ratio", kernel.branching_ratio, float(_errors(variance))))
    parameters = {name: float(value) for name, value, _ in entries}
    errors = {name: float(error) for name, _, error in entries}
    return Model(immigration=immigration, kernel=kernel), parameters, errors, free


def _errors(variances: Floats | float) -> Floats:
    return np.where(variances < 900, np.sqrt(np.abs(variances)), math.inf)


def _radius_slopes(matrix: Floats) -> Floats:
    """The spectral radius's derivative in each entry, from the Perron vectors."""
    # A little of every link makes the Perron root simple.
    matrix = matrix + 1e-9
    left, right = (np.linalg.eig(m) for m in (matrix.T, matrix))
    u, v = (np.abs(vectors[:, values.real.argmax()]) for values, vectors in (left, right))
    return np.asarray(np.outer(u, v) / (u @ v))
