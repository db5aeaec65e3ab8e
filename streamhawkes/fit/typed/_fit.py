"""Fitting a Hawkes process with several types of event."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamhawkes._base import Floats, InputError, finite_number, require_choice
from streamhawkes.events import Window, recode
from streamhawkes.fit._optimise import LogScale, inverse_curvature, join_bounds
from streamhawkes.fit._request import EM_METHODS, Request
from streamhawkes.fit._sample import Sample
from streamhawkes.fit._search import best_exp_sum, drift_handicap, time_scales
from streamhawkes.fit.inference import FitResult, result_of
from streamhawkes.fit.kernels import WEIGHT_LIMITS, decay_limits
from streamhawkes.fit.typed._group import Group, Solution, by_em, by_profile
from streamhawkes.model import Model, MultiExpSum, MultiPoisson, exponentials

_SEARCH_EVENTS = 8000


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
    model = _model(
        names, groups, *zip(*((s.decays.point, s.points) for s in solutions), strict=True)
    )
    units, kernel = np.concatenate([group.units for group in groups]), model.kernel
    weights = np.vstack([s.points for s in solutions])[:, 1:].reshape(count, count, names.order)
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
    return model, parameters, errors, free


def _model(
    names: Names, groups: Sequence[Group], logs: Sequence[Floats], rows: Sequence[Floats]
) -> Model:
    """From each group's free log decays and its rows."""
    table, count, kernel = np.vstack(rows), len(names.types), None
    if names.order:
        pairs = zip(groups, logs, strict=True)
        decays = np.concatenate(
            [[g.decays.values(own)[g.places]] * len(g.codes) for g, own in pairs]
        )
        weights = table[:, 1:].reshape(count, count, names.order)
        kernel = MultiExpSum.model_validate({"weights": weights, "decays": decays})
    rates = table[:, 0] * np.concatenate([group.units for group in groups])
    return Model(immigration=MultiPoisson(types=names.types, rates=tuple(rates)), kernel=kernel)


def _errors(variances: Floats | float) -> Floats:
    return np.where(variances < 900, np.sqrt(np.abs(variances)), math.inf)


def _radius_slopes(matrix: Floats) -> Floats:
    """The spectral radius's derivative in each entry, from the Perron vectors."""
    # A little of every link makes the Perron root simple.
    matrix = matrix + 1e-9
    left, right = (np.linalg.eig(m) for m in (matrix.T, matrix))
    u, v = (np.abs(vectors[:, values.real.argmax()]) for values, vectors in (left, right))
    return np.asarray(np.outer(u, v) / (u @ v))


def fit_family(request: Request) -> FitResult:
    """Fit the Hawkes family to events that have types."""
    asked = request.family, request.kernel, request.rate, request.windows[0].marks is None
    if asked != ("hawkes", "exp-sum", "constant", True):
        raise InputError(
            "events with types take the family hawkes, an exp-sum kernel, a constant rate and no "
            "marks; leave out `types` to fit anything else"
        )
    request.allow(["mle", *EM_METHODS], ["decays", "penalty", "mask"])
    sharing = request.options.get("decays", "shared")
    require_choice("decays", sharing, ["shared", "pair"])
    request = _in_the_initial_order(request)
    sample, names = request.sample, Names(request.windows[0].types, request.exponentials)
    shared = _shared_group(request, names)
    groups = _groups(request, names, shared)
    request.check_parameters(names.all(sharing == "shared"), 1 + len(names.types) * names.order)

    b, rows = _start(request, names, shared)
    solutions, traces = [], []
    for group in groups:
        values = np.empty(len(group.decays.free))
        values[group.places] = b[group.codes[0]]
        start = group.decays.point(values), rows[group.codes]
        if request.method in EM_METHODS:
            solution, trace = by_em(group, sample, start, request.max_iterations)
            traces.append(trace)
        else:
            solution = by_profile(group, sample, start, request.max_iterations, 1e-8)
        solutions.append(solution)
    longest = max(map(len, traces), default=0)
    total = [math.fsum(trace[min(k, len(trace) - 1)] for trace in traces) for k in range(longest)]
    model, parameters, errors, free = estimates(names, groups, solutions, sharing == "shared")
    return result_of(
        request,
        model,
        parameters,
        errors,
        free=free,
        converged=all(map(_converged, solutions)),
        iterations=max(longest - 1, *(solution.decays.iterations for solution in solutions)),
        trace=total,
        value=math.fsum(row.value + shared.cost @ row.point for s in solutions for row in s.rows),
    )


def keywords_like(model: Model) -> dict[str, Any]:
    """The keywords of `fit` that keep a model's order, and the sharing of its decays."""
    if model.kernel is None:
        return {"family": "hawkes"}
    decays = exponentials(model)[1]
    sharing = "shared" if (decays == decays[0, 0]).all() else "pair"
    return {"family": "hawkes", "order": decays.shape[2], "decays": sharing}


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
    windows = [
        replace(w, types=known, codes=recode(w.codes, w.types, known))
        for w in request.windows
        if w.codes is not None
    ]
    return replace(request, windows=windows)


class TypedSpace:
    """The same models for a fit that needs only gradients, on whatever times.

    A point holds, for one group after another, its free log decays and the logs of its free rows.
    """

    def __init__(self, request: Request) -> None:
        self._names = names = Names(request.windows[0].types, request.exponentials)
        self._groups = _groups(request, names, _shared_group(request, names))
        self._shared, bounds = request.options.get("decays") != "pair", []
        for group in self._groups:
            upper = np.log(group.upper[group.lower < group.upper])
            bounds += [group.decays.bounds, (np.full(len(upper), math.log(1e-9)), upper)]
        self.bounds = join_bounds(*bounds)
        self._cuts = np.cumsum([len(lower) for lower, _ in bounds])[:-1]

    def point_of(self, model: Model) -> Floats:
        assert isinstance(model.immigration, MultiPoisson)
        (w, b), rates, parts = exponentials(model), np.array(model.immigration.rates), []
        for group in self._groups:
            decays, codes = np.empty(len(group.decays.free)), group.codes
            decays[group.places] = b[codes[0]]
            rows = np.c_[rates[codes] / group.units, w[codes].reshape(len(codes), -1)]
            parts += [group.decays.point(decays), np.log(rows[group.lower < group.upper] + 1e-3)]
        return np.concatenate(parts)

    def model(self, point: Floats) -> Model:
        return _model(self._names, *zip(*self._unpacked(point), strict=True))

    def parameters(self, point: Floats) -> dict[str, float]:
        named: dict[str, float] = {}
        for group, logs, rows in self._unpacked(point):
            for code, unit, row in zip(group.codes, group.units, rows, strict=True):
                named.update(
                    zip(self._names.row(code), np.r_[unit * row[0], row[1:]].tolist(), strict=True)
                )
            names = self._names.decays(None if self._shared else group.codes[0])
            named.update(zip(names, group.decays.values(logs).tolist(), strict=True))
        ratio = {"branching_ratio": self.model(point).branching_ratio} if self._names.order else {}
        return named | ratio

    def slope(self, sample: Sample, point: Floats) -> Floats:
        parts = []
        for group, logs, rows in self._unpacked(point):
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

    def _unpacked(self, point: Floats) -> Iterator[tuple[Group, Floats, Floats]]:
        parts = iter(np.split(point, self._cuts))
        for group in self._groups:
            logs, rows = next(parts), group.lower.copy()
            rows[group.lower < group.upper] = np.exp(next(parts))
            yield group, logs, rows


def _groups(request: Request, names: Names, shared: Group) -> list[Group]:
    if request.options.get("decays") == "pair":
        return [_own_group(request, names, shared, code) for code in shared.codes]
    return [shared]


def _shared_group(request: Request, names: Names) -> Group:
    sample, fixed, count = request.sample, request.fixed, len(names.types)
    units = np.maximum(sample.counts, 1) / sample.duration
    held = np.array([[fixed.get(name, math.nan) for name in names.row(i)] for i in range(count)])
    held[:, 0] /= units
    allowed = _mask(request.options.get("mask"), names.types)
    held[:, 1:][~np.repeat(allowed, names.order, axis=1)] = 0
    penalty = finite_number("penalty", request.options.get("penalty", 0.0))
    if penalty < 0:
        raise InputError(f"penalty is {penalty}; give nats for each unit of weight, zero or more")
    limits = [decay_limits(sample, False)] * names.order
    return Group(
        codes=list(range(count)),
        places=np.tile(np.arange(names.order), (count, 1)),
        decays=LogScale(map(fixed.get, names.decays(None)), limits),
        lower=np.nan_to_num(held, nan=0.0),
        upper=np.nan_to_num(held, nan=WEIGHT_LIMITS[1]),
        units=units,
        cost=np.r_[0.0, np.full(count * names.order, penalty)],
    )


def _own_group(request: Request, names: Names, shared: Group, code: int) -> Group:
    own, limits = names.decays(code), decay_limits(request.sample, False)
    return replace(
        shared,
        codes=[code],
        places=np.arange(len(own)).reshape(shared.places.shape),
        decays=LogScale(map(request.fixed.get, own), [limits] * len(own)),
        lower=shared.lower[[code]],
        upper=shared.upper[[code]],
        units=shared.units[[code]],
    )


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


def _start(request: Request, names: Names, shared: Group) -> tuple[Floats, Floats]:
    """The decays, of shape (d, d, P), and the rows from which to climb."""
    count, initial = len(names.types), request.initial
    shape = count, count, names.order
    if initial is not None and (found := exponentials(initial))[0].shape == shape:
        assert isinstance(initial.immigration, MultiPoisson)
        rates = initial.immigration.rates / shared.units
        return found[1], np.c_[rates, found[0].reshape(count, -1)]
    # Half of each type's events are immigrants, and the other half come evenly from all events.
    shares = shared.units / shared.units.sum() / max(2 * names.order, 1)
    rows = np.c_[np.full(count, 0.5), np.tile(shares[:, None], count * names.order)]
    point = np.empty(0)
    if len(shared.decays):
        small = request.sample.thinned(max(_SEARCH_EVENTS, 40 * rows.size))
        starts = [shared.decays.point(decays) for decays in _decay_starts(small, names.order)]
        tried = [by_profile(shared, small, (start, rows), 0, 1e-2) for start in starts]
        tried.sort(key=lambda solution: -solution.decays.value)
        peaks = [by_profile(shared, small, (s.decays.point, s.points), 30, 1e-2) for s in tried[:3]]

        def merit(solution: Solution) -> float:
            weights = solution.points[:, 1:].reshape(-1, names.order).sum(axis=0) / count
            decays = shared.decays.values(solution.decays.point)
            return solution.decays.value - drift_handicap(small, weights, decays)

        best = max(peaks, key=merit)
        point, rows = best.decays.point, best.points
        if shared.decays.free.all():
            by_decay = np.argsort(point)
            point = point[by_decay]
            rows[:, 1:] = rows[:, 1:].reshape(shape)[..., by_decay].reshape(count, -1)
    return np.broadcast_to(shared.decays.values(point), shape), rows


def _decay_starts(sample: Sample, order: int) -> Iterator[Floats]:
    """The decays of all types taken as one, then those with one moved over the time scales."""
    pooled = Sample([Window(np.unique(w.times), w.start, w.end) for w in sample.windows])
    guide = best_exp_sum(pooled, order)
    yield guide.decays
    for decay in time_scales(pooled)[1::2]:
        yield np.where(np.arange(order) == guide.weights.argmin(), decay, guide.decays)
