"""The models that a typed fit chooses among: their parameters' names, bounds and errors."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamhawkes._base import Floats, InputError, finite_number
from streamhawkes.fit._optimise import LogScale, join_bounds
from streamhawkes.fit._request import Request
from streamhawkes.fit._sample import Sample
from streamhawkes.fit.inference import ErrorSource, unit_errors
from streamhawkes.fit.kernels import WEIGHT_LIMITS, decay_limits
from streamhawkes.fit.typed._group import Group, Levels, Solution, Start
from streamhawkes.model import (
    DELAY_STAGES,
    NO_STAGES,
    DelayedExpSum,
    Model,
    MultiExpSum,
    MultiPoisson,
    Rate,
    SmoothRate,
    components,
    from_rate_table,
    mean_of,
    rate_table,
    steps_of,
)

_LEAST_LEVEL = 1e-12


@dataclass(frozen=True)
class Names:
    """The parameters' names. ``weights[buy<-sell][0]`` is part 0 of a sell's effect on buys.

    `rate` has the steps of the rates. Those of a smoothed one have no names.
    """

    types: tuple[str, ...]
    order: int
    rate: Rate = 1.0

    def levels(self, code: int) -> list[str]:
        """One type's rate, or its rates in each step."""
        if isinstance(self.rate, float):
            return [f"rate[{self.types[code]}]"]
        count = 0 if isinstance(self.rate, SmoothRate) else len(self.rate.rates)
        return [f"rates[{self.types[code]}][{k}]" for k in range(count)]

    def weights(self, code: int) -> list[str]:
        """Those of the links into one type."""
        return [f"weights{link}" for link in self._links(code)]

    def row(self, code: int) -> list[str]:
        return self.levels(code) + self.weights(code)

    def decays(self, code: int | None) -> list[str]:
        """The decays of the links into one type; with None, those that all share."""
        links = [f"[{p}]" for p in range(self.order)] if code is None else self._links(code)
        return [f"decays{link}" for link in links]

    def all(self, shared: bool) -> list[str]:
        """All that can be fixed."""
        codes = range(len(self.types))
        decays = self.decays(None) if shared else [n for i in codes for n in self.decays(i)]
        return [*(name for i in codes for name in self.row(i)), *decays]

    def link(self, target: int, source: int) -> list[str]:
        """What follows ``weights`` or ``decays`` in the names of one link's parts."""
        return [f"[{self.types[target]}<-{self.types[source]}][{p}]" for p in range(self.order)]

    def _links(self, code: int) -> list[str]:
        return [part for source in range(len(self.types)) for part in self.link(code, source)]


class Estimates(NamedTuple):
    """A model, its parameters, their errors, how many were estimated, and the errors' sources."""

    model: Model
    parameters: dict[str, float]
    errors: dict[str, float]
    free: float
    sources: list[ErrorSource]


class TypedProblem:
    """A request's groups of types, on given levels of immigration.

    Attributes:
        shared: all the types as one group.
        groups: that one, or one for each type if each pair has decays of its own.
    """

    def __init__(self, request: Request, levels: Levels, hold_levels: bool = False) -> None:
        self.is_delayed = request.kernel == "delayed"
        order = (1 if request.order is None else request.order) + self.is_delayed
        self.names = names = Names(request.windows[0].types, order, levels.template)
        self.levels, self._request = levels, request
        self.pairs = request.options.get("decays") == "pair"
        fixed, count, cut = request.fixed, len(names.types), len(levels)
        held = np.full((count, cut + count * names.order), math.nan)
        for code, row in enumerate(held):
            row[cut:] = [fixed.get(name, math.nan) for name in names.weights(code)]
            if named := names.levels(code):
                row[:cut] = [fixed.get(name, math.nan) for name in named] / levels.units[code]
        if hold_levels:
            held[:, :cut] = 1.0
        seen = np.bincount(levels.owners, levels.exposure(request.sample))
        self._unseen = np.isnan(held[:, :cut]) & (seen <= 1e-12 * request.sample.duration)
        self._floors = np.isnan(held[:, :cut]) * _LEAST_LEVEL * (cut > 1)
        held[:, :cut][self._unseen] = 0.0
        allowed = _mask(request.options.get("mask"), names.types)
        held[:, cut:][~np.repeat(allowed, names.order, axis=1)] = 0
        penalty = finite_number("penalty", request.options.get("penalty", 0.0))
        if penalty < 0:
            raise InputError(
                f"penalty is {penalty}; give nats for each unit of weight, zero or more"
            )
        limits = [decay_limits(request.sample, weight_is_held=False)] * names.order
        self.shared = Group(
            codes=list(range(count)),
            places=np.tile(np.arange(names.order), (count, 1)),
            decays=LogScale(map(fixed.get, names.decays(None)), limits),
            lower=np.nan_to_num(held, nan=0.0),
            upper=np.nan_to_num(held, nan=WEIGHT_LIMITS[1]),
            levels=levels,
            cost=np.r_[np.zeros(cut), np.full(count * names.order, penalty)],
            stages=DELAY_STAGES if self.is_delayed else NO_STAGES,
        )
        self.groups = list(map(self._group_of_type, range(count))) if self.pairs else [self.shared]

    @classmethod
    def of(cls, request: Request, template: Rate = 1.0) -> "TypedProblem":
        """With a level for each step of a rate, as a share of the type's mean rate."""
        sample, steps = request.sample, np.arange(len(steps_of(template).rates))
        units = np.maximum(sample.counts, 1) / sample.duration
        return cls(request, Levels(template, np.outer(units, np.ones(len(steps))), steps))

    def starts(self, model: Model) -> list[Start]:
        """Each group's place at a model of this order, whose rates may have other steps."""
        assert isinstance(model.immigration, MultiPoisson)
        (w, b), levels, starts = components(model), self.levels, []
        edges = steps_of(levels.template).edges
        table = np.array([_on(rate, edges) for rate in model.immigration.rates])
        shares = table / np.maximum(levels.units, 1e-300)
        means = [np.bincount(levels.owners, row) / np.bincount(levels.owners) for row in shares]
        rows = np.c_[means, w.reshape(len(w), -1)]
        for group in self.groups:
            decays = np.empty(len(group.decays.free))
            decays[group.places] = b[group.codes[0]]
            starts.append((group.decays.point(decays), rows[group.codes]))
        return starts

    def model(self, points: Sequence[Start]) -> Model:
        """From each group's place. A step that no window reaches takes the mean of the others."""
        names, levels, count = self.names, self.levels, len(self.names.types)
        table, kernel = np.vstack([rows for _, rows in points]), None
        if names.order:
            pairs = zip(self.groups, points, strict=True)
            decays = np.concatenate(
                [[g.decays.values(logs)[g.places]] * len(g.codes) for g, (logs, _) in pairs]
            )
            weights = table[:, len(levels) :].reshape(count, count, names.order)
            kind = DelayedExpSum if self.is_delayed else MultiExpSum
            kernel = kind.model_validate({"weights": weights, "decays": decays})
        rates = np.maximum(table[:, : len(levels)], self._floors)[:, levels.owners] * levels.units
        if self._unseen.any():
            means = np.average(rates, axis=1, weights=levels.exposure(self._request.sample))
            rates = np.where(self._unseen[:, levels.owners], means[:, None], rates)
        return Model(
            immigration=from_rate_table(names.types, levels.template, rates), kernel=kernel
        )

    def parameters(self, points: Sequence[Start]) -> dict[str, float]:
        model, named = self.model(points), dict[str, float]()
        assert isinstance(model.immigration, MultiPoisson)
        rates, weights = rate_table(model.immigration)[1], components(model)[0]
        for group, (logs, _) in zip(self.groups, points, strict=True):
            for code in group.codes:
                named |= dict(zip(self.names.levels(code), rates[code].tolist(), strict=False))
                named |= dict(
                    zip(self.names.weights(code), weights[code].ravel().tolist(), strict=True)
                )
            named |= dict(zip(self._decays(group), group.decays.values(logs).tolist(), strict=True))
        return named | ({"branching_ratio": model.branching_ratio} if self.names.order else {})

    def estimates(self, solutions: list[Solution]) -> Estimates:
        """Under a penalty, a weight that it has set to 0 does not count as estimated."""
        names, cut, count = self.names, len(self.levels), len(self.names.types)
        points = [solution.start for solution in solutions]
        weights = np.vstack([s.points for s in solutions])[:, cut:].reshape(
            count, count, names.order
        )
        slopes = np.repeat(_radius_slopes(weights.sum(axis=2)), names.order, 1)
        slopes = np.c_[np.zeros((count, cut)), slopes]
        errors: dict[str, float] = {}
        sources, free = list[ErrorSource](), 0
        for group, solution in zip(self.groups, solutions, strict=True):
            # An error in the decays moves every row with it.
            of_decays, moved = unit_errors(solution.decays.hessian), dict[str, Floats]()
            pull = np.zeros(len(group.decays))
            for k, (code, row) in enumerate(zip(group.codes, solution.rows, strict=True)):
                movable, drift = group.lower[k] < group.upper[k], solution.drifts[k] @ of_decays
                free += int((movable & ((row.point > 0) | (group.cost == 0))).sum())
                # A step in which the type has no event has no curvature, and tells of nothing else.
                empty = movable & (row.hessian.diagonal() == 0) & (np.arange(len(movable)) < cut)
                movable = movable & ~empty
                of_row = _unit_errors_among(row.hessian, movable)
                sizes = _errors(np.sum(of_row**2, axis=1) + np.sum(drift**2, axis=1))
                sizes[empty] = math.inf
                named, units = names.row(code), self._units(code)
                errors.update(zip(named, _named(units, sizes[:, None])[:, 0], strict=True))
                if np.isinf(sizes[movable]).any():
                    # A rare type's events leave directions flat. A slope still pins a weight at 0.
                    pinned = row.hessian - np.diag((row.gradient * (row.point == 0)) ** 2)
                    of_row = _unit_errors_among(pinned, movable)
                effects = np.vstack([_named(units, of_row), slopes[code] @ of_row])
                sources.append(ErrorSource([*named, "branching_ratio"], effects))
                moved.update(zip(named, _named(units, drift), strict=True))
                pull += slopes[code] @ drift
            values = group.decays.values(solution.decays.point)
            of_logs = np.eye(len(values))[:, group.decays.free] @ of_decays
            sizes = values * _errors(np.sum(of_logs**2, axis=1))
            errors.update(zip(self._decays(group), sizes, strict=True))
            moved.update(zip(self._decays(group), values[:, None] * of_logs, strict=True))
            sources.append(
                ErrorSource([*moved, "branching_ratio"], np.array([*moved.values(), pull]))
            )
            free += len(group.decays)
        variance = math.fsum(effects[-1] @ effects[-1] for _, effects in sources)
        errors["branching_ratio"], parameters = float(_errors(variance)), self.parameters(points)
        if not names.order:
            sources = [ErrorSource(named[:-1], effects[:-1]) for named, effects in sources]
        errors = {name: float(errors[name]) for name in parameters}
        return Estimates(self.model(points), parameters, errors, free, sources)

    def _units(self, code: int) -> Floats:
        """Those of the entries of a type's row that have names, which are its last."""
        weights = np.ones(len(self.names.weights(code)))
        return np.r_[self.levels.units[code], weights] if self.names.levels(code) else weights

    def _decays(self, group: Group) -> list[str]:
        return self.names.decays(group.codes[0] if self.pairs else None)

    def _group_of_type(self, code: int) -> Group:
        names, limits = (
            self.names.decays(code),
            decay_limits(self._request.sample, weight_is_held=False),
        )
        return replace(
            self.shared,
            codes=[code],
            places=np.arange(len(names)).reshape(self.shared.places.shape),
            decays=LogScale(map(self._request.fixed.get, names), [limits] * len(names)),
            lower=self.shared.lower[[code]],
            upper=self.shared.upper[[code]],
        )


def _on(rate: Rate, edges: Floats) -> Floats:
    """A rate in each of the steps between these edges; in a single step, its mean."""
    if len(edges) == 2:
        return np.array([mean_of(rate)])
    return steps_of(rate).before((edges[:-1] + edges[1:]) / 2)


def _named(units: Floats, effects: Floats) -> Floats:
    """The effects on a type's row, as those on its named parameters."""
    return units[:, None] * effects[len(effects) - len(units) :]


def _unit_errors_among(hessian: Floats, movable: NDArray[np.bool_]) -> Floats:
    """The effects on all of a row, of which only some entries can move."""
    effects = np.zeros((len(hessian), movable.sum()))
    effects[movable] = unit_errors(hessian[movable][:, movable])
    return effects


def _errors(variances: Floats | float) -> Floats:
    return np.where(variances < 900, np.sqrt(np.abs(variances)), math.inf)


def _radius_slopes(matrix: Floats) -> Floats:
    """The spectral radius's derivative in each entry, from the Perron vectors."""
    # A little of every link makes the Perron root simple.
    matrix = matrix + 1e-9
    left, right = (np.linalg.eig(m) for m in (matrix.T, matrix))
    u, v = (np.abs(vectors[:, values.real.argmax()]) for values, vectors in (left, right))
    return np.asarray(np.outer(u, v) / (u @ v))


def _mask(given: Any, types: tuple[str, ...]) -> np.ndarray:
    """The allowed links, from a (d, d) array or from (source, target) pairs of names."""
    if given is None:
        return np.ones((len(types), len(types)), bool)
    mask = np.asarray(given)
    if mask.dtype.kind in "biuf" and mask.shape == (len(types), len(types)):
        return mask.astype(bool)
    pairs = mask.ndim == 2 and mask.shape[1] == 2 and {*map(str, mask.flat)} <= {*types}
    if mask.size and not pairs:
        raise InputError(
            f"`mask` must be a {len(types)} by {len(types)} array, or (source, target) pairs from "
            f"{', '.join(map(repr, types))}"
        )
    allowed = np.zeros((len(types), len(types)), bool)
    for source, target in mask:
        allowed[types.index(str(target)), types.index(str(source))] = True
    return allowed


class TypedSpace:
    """The models with constant rates, for a fit that needs only gradients, on whatever times.

    A point holds, for one group after another, its free log decays and the logs of its free rows.
    """

    def __init__(self, request: Request) -> None:
        self._problem, bounds = TypedProblem.of(request), []
        self._groups = self._problem.groups
        for group in self._groups:
            upper = np.log(group.upper[group.lower < group.upper])
            bounds += [group.decays.bounds, (np.full(len(upper), math.log(1e-9)), upper)]
        self.bounds = join_bounds(*bounds)
        self._cuts = np.cumsum([len(lower) for lower, _ in bounds])[:-1]

    def point_of(self, model: Model) -> Floats:
        pairs = zip(self._groups, self._problem.starts(model), strict=True)
        return np.concatenate(
            [np.r_[logs, np.log(rows[g.lower < g.upper] + 1e-3)] for g, (logs, rows) in pairs]
        )

    def model(self, point: Floats) -> Model:
        return self._problem.model(list(self._unpacked(point)))

    def parameters(self, point: Floats) -> dict[str, float]:
        return self._problem.parameters(list(self._unpacked(point)))

    def slope(self, sample: Sample, point: Floats) -> Floats:
        parts = []
        for group, (logs, rows) in zip(self._groups, self._unpacked(point), strict=True):
            pairs = list(zip(group.targets(sample, logs, 2), rows, strict=True))
            slopes = np.array(
                [t.features[:2] @ (1 / (row @ t.features[0])) - t.areas[:2] for t, row in pairs]
            )
            slopes *= rows[:, None]
            parts += [
                slopes[:, 1, 1:].sum(axis=0) @ group.links,
                slopes[:, 0][group.lower < group.upper],
            ]
        return np.concatenate(parts)

    def _unpacked(self, point: Floats) -> Iterator[Start]:
        parts = iter(np.split(point, self._cuts))
        for group in self._groups:
            logs, rows = next(parts), group.lower.copy()
            rows[group.lower < group.upper] = np.exp(next(parts))
            yield logs, rows
