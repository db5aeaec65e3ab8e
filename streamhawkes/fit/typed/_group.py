"""Fitting the types that share decays: all of them, or one with a decay for each source.

Type i's intensity is linear in its levels of immigration and its weights, and no other type's
share of the log-likelihood depends on those.
"""

import math
from dataclasses import dataclass, field
from itertools import repeat
from weakref import WeakKeyDictionary

import numpy as np

from streamhawkes._base import Floats, Ints
from streamhawkes._numeric.jit import jit
from streamhawkes._numeric.vector import BLOCK, add_up, decay_all, dot, sum_of_logs
from streamhawkes.events import Window
from streamhawkes.fit._optimise import Bounds, Derivatives, LogScale, Optimum, accelerate, maximise
from streamhawkes.fit._sample import Sample
from streamhawkes.model import Rate, expansion, steps_of

Start = tuple[Floats, Floats]
"""The free log decays, and each type's row."""


@dataclass(frozen=True, eq=False)
class Levels:
    """Type i's rate in step k of the template is `units[i, k]` times its level `owners[k]`."""

    template: Rate
    units: Floats
    owners: Ints
    _known: WeakKeyDictionary[Window, tuple[list[Ints], Floats]] = field(
        default_factory=WeakKeyDictionary, init=False
    )

    def __len__(self) -> int:
        return int(self.owners[-1]) + 1

    def steps(self, sample: Sample, code: int) -> Ints:
        """The step of each of a type's scored events."""
        return np.concatenate([self._of(window)[0][code] for window in sample.windows])

    def exposure(self, sample: Sample) -> Floats:
        """How long each step was observed."""
        if len(self.owners) == 1:
            return np.array([sample.duration])
        return np.asarray(np.sum([self._of(window)[1] for window in sample.windows], axis=0))

    def _of(self, window: Window) -> tuple[list[Ints], Floats]:
        if window not in self._known:
            assert window.codes is not None
            steps = steps_of(self.template).shifted(window.origin_ns / 1e9)
            bins, codes = steps.bins(window.scored), window.codes[window.history :]
            each = [bins[codes == code] for code in range(len(self.units))]
            self._known[window] = each, steps.exposure(window.start, window.end)
        return self._known[window]


@dataclass(frozen=True, eq=False)
class Target:
    """The events of one type, under given decays `b[source, component]`.

    A point is the type's levels, and then its weights in the order of `b`. `features[k]` has one
    column an event. Its first row is for the event's own level, and the others for the weights:
    the intensity's derivative in that coordinate (k = 0), and that derivative's first and second
    in the log decay. `areas[k]` has the same for the compensator, in every coordinate.

    Attributes:
        owners: each event's level, if there are several.
    """

    features: Floats
    areas: Floats
    owners: Ints | None = None

    @property
    def cut(self) -> int:
        """The number of levels."""
        return int(self.areas.shape[1] - self.features.shape[1] + 1)

    def intensity(self, point: Floats) -> Floats:
        if self.owners is None:
            return np.asarray(point @ self.features[0])
        heights = self.features[0]
        return np.asarray(point[self.owners] * heights[0] + point[self.cut :] @ heights[1:])

    def sums(self, values: Floats, k: int = 0) -> Floats:
        """For each coordinate, the sum over the events of its feature times each row of values."""
        if self.owners is None:
            return np.asarray(self.features[k] @ values.T)
        weighted = np.atleast_2d(values * self.features[k, 0])
        levels = np.transpose([np.bincount(self.owners, row, self.cut) for row in weighted])
        links = self.features[k, 1:] @ values.T
        return np.concatenate([levels.reshape(self.cut, *links.shape[1:]), links])

    def log_intensities(self, point: Floats) -> Derivatives:
        """The sum of their logs, with its gradient and Hessian."""
        if self.owners is None:
            return _log_intensities(self.features[0], point)
        return _by_level(self.features[0], self.owners, point)

    def best(self, start: Floats, bounds: Bounds, cost: Floats, limit: int) -> Optimum:
        """The maximum of the log-likelihood less `cost @ point`, which is concave."""
        price = self.areas[0] + cost

        def objective(point: Floats) -> Derivatives:
            value, gradient, hessian = self.log_intensities(point)
            return value - float(price @ point), gradient - price, hessian

        point = np.clip(start, *bounds)
        if not (self.intensity(point) > 0).all():
            point = np.clip(start + 1e-3, *bounds)
        if self.owners is None or limit == 0:
            return maximise(objective, point, bounds, limit)
        # Among many levels some are at their bound or far from it, where Newton's steps are short.
        found = maximise(objective, point, bounds, min(limit, 3))
        for _ in range(limit // 5):
            if found.converged or found.value == -math.inf:
                break
            point = found.point
            for _ in range(5):
                pulls = self.sums(1 / self.intensity(point))
                point = np.clip(
                    np.where(price > 0, point * pulls / (price + 1e-300), point), *bounds
                )
            found = maximise(objective, point, bounds, 8)
        return found

    def by_decays(self, point: Floats) -> tuple[Floats, Floats, Floats]:
        """The gradient and Hessian in the log decays, and their cross terms with the point."""
        inverse, weights = 1 / self.intensity(point), point[self.cut :]
        slopes, curves = self.features[1:, 1:] @ inverse - self.areas[1:, self.cut :]
        moved = self.features[1, 1:] * inverse * weights[:, None]
        across = np.eye(len(point), len(slopes), -self.cut) * slopes - self.sums(moved * inverse)
        return weights * slopes, np.diag(weights * curves) - moved @ moved.T, across


@dataclass(frozen=True, eq=False)
class Group:
    """Some types and their decays.

    Attributes:
        codes: the types.
        places: `places[source, component]` is that link's decay, as an index into `decays`.
        decays: the decays' scale.
        lower, upper: one row a type, for its levels and weights; equal for one that is held.
        levels: those of all the types.
        cost: the penalty on each coordinate of a row.
        stages: those of the last component's delay.
    """

    codes: list[int]
    places: Ints
    decays: LogScale
    lower: Floats
    upper: Floats
    levels: Levels
    cost: Floats
    stages: Floats

    def targets(self, sample: Sample, point: Floats, degree: int) -> list[Target]:
        """The types under the decays at a point, from one pass over the events."""
        b, counts = self.decays.values(point)[self.places], sample.counts[self.codes]
        parts, shares, speeds = expansion(b.shape[1], self.stages)
        decays, places = np.unique((b[:, parts] * speeds).ravel(), return_inverse=True)
        rows = 1 + np.add.outer(b.shape[1] * np.arange(len(b)), parts).ravel()
        terms = places, rows, np.tile(shares, len(b))
        ends, columns = np.cumsum(counts), np.full(len(b), -1)
        columns[self.codes] = ends - counts
        features, areas = np.zeros((degree + 1, 1 + b.size, ends[-1])), np.zeros((3, 1 + b.size))
        for w, sizes in zip(sample.windows, sample.sizes or repeat(np.empty(0)), strict=False):
            assert w.codes is not None
            events = w.gaps, w.codes, sizes
            _features(events, w.history, w.tail, decays, terms, columns, features, areas)
        if len(self.stages) > 1:  # The terms of a delay cancel at first, up to rounding.
            np.maximum(features[0], 0, out=features[0])
        found, levels, exposure = [], self.levels, self.levels.exposure(sample)
        for first, end, code in zip(ends - counts, ends, self.codes, strict=True):
            units = levels.units[code]
            steps = levels.steps(sample, code) if len(units) > 1 else np.zeros(1, np.int64)
            of_type, outside = features[:, :, first:end].copy(), np.zeros((3, len(levels)))
            factors, spent = (1.0, exposure) if sample.outside is None else sample.outside[code]
            of_type[0, 0] = units[steps] * factors
            outside[0] = np.bincount(levels.owners, units * spent)
            owners = levels.owners[steps] if len(levels) > 1 else None
            found.append(Target(of_type, np.c_[outside, areas[:, 1:]], owners))
        return found

    @property
    def links(self) -> Floats:
        """Entry (link, k) is 1 if the link has the k-th free decay."""
        return np.eye(len(self.decays.free))[self.places.ravel()][:, self.decays.free]


@dataclass(frozen=True, eq=False)
class Solution:
    """A group's optimum.

    Attributes:
        decays: the optimum of the profile likelihood over the free log decays.
        rows: each type's optimum at those decays.
        drifts: for each type, how its row moves with the free log decays.
    """

    decays: Optimum
    rows: list[Optimum]
    drifts: list[Floats]

    @property
    def points(self) -> Floats:
        return np.array([row.point for row in self.rows])

    @property
    def start(self) -> Start:
        return self.decays.point, self.points


def by_profile(
    group: Group, sample: Sample, start: Start, limit: int, tolerance: float, inner: int = 100
) -> Solution:
    """Newton's method on the profile likelihood, with the rates and weights solved at each step."""
    seen: dict[bytes, tuple[list[Optimum], list[Floats]]] = {}
    links, (decays, rows) = group.links, start

    def profile(point: Floats) -> tuple[float, Floats, Floats]:
        nonlocal rows
        gradient, hessian = np.zeros(len(point)), np.zeros((len(point), len(point)))
        found, drifts = [], []
        for k, target in enumerate(group.targets(sample, point, 2 if len(point) else 0)):
            row = target.best(rows[k], (group.lower[k], group.upper[k]), group.cost, inner)
            drift = np.zeros((len(row.point), len(point)))
            if len(point) and np.isfinite(row.value):
                slopes, curves, across = target.by_decays(row.point)
                inside = (row.point > group.lower[k]) & (row.point < group.upper[k])
                across = across[inside] @ links
                drift[inside] = np.linalg.lstsq(-row.hessian[inside][:, inside], across)[0]
                gradient += slopes @ links
                hessian += links.T @ curves @ links + across.T @ drift[inside]
            found.append(row)
            drifts.append(drift)
        seen[point.tobytes()], rows = (found, drifts), np.array([row.point for row in found])
        return sum(row.value for row in found), gradient, hessian

    optimum = maximise(profile, decays, group.decays.bounds, limit, tolerance)
    return Solution(optimum, *seen[optimum.point.tobytes()])


def by_em(group: Group, sample: Sample, start: Start, limit: int) -> tuple[Solution, list[float]]:
    """EM on the rates, the weights and the decays together, and the objective on its way."""
    decays, rows = start
    cut, links, free = len(decays), group.links, group.lower < group.upper
    still = None if cut else group.targets(sample, decays, 0)

    def unpack(point: Floats) -> tuple[Floats, Floats]:
        values = group.lower.copy()
        values[free] = np.exp(point[cut:])
        return point[:cut], values

    def step(point: Floats) -> tuple[float, Floats]:
        logs, values = unpack(point)
        value, children, delays = 0.0, np.zeros(cut), np.zeros(cut)
        targets = still or group.targets(sample, logs, 2)
        for row, movable, target in zip(values, free, targets, strict=True):
            intensity = np.maximum(target.intensity(row), 1e-300)
            price = target.areas[0] + group.cost
            value += np.log(intensity).sum() - price @ row
            expected = [row * target.sums(1 / intensity, k) for k in range(1 + bool(cut))]
            row[movable] = (expected[0] / np.maximum(price, 1e-300))[movable]
            if cut:
                # The children due before the end are concave in b, so a tangent stands in.
                children += expected[0][target.cut :] @ links
                delays += (expected[0] - expected[1] + row * target.areas[1])[target.cut :] @ links
        logs = logs + np.log((children + 1e-300) / (np.maximum(delays, 0) + 1e-300))
        return value, np.clip(np.r_[logs, np.log(values[free] + 1e-300)], *bounds)

    floor, ceiling = np.full(free.sum(), np.log(1e-14)), np.log(group.upper[free])
    bounds = np.r_[group.decays.bounds[0], floor], np.r_[group.decays.bounds[1], ceiling]
    point = np.r_[decays, np.log(np.maximum(rows[free], 1e-3))]
    point, trace = accelerate(step, point, bounds, limit, 1e-9 * max(len(sample), 1000))
    logs, values = unpack(point)
    values[free & (values < 1e-7)] = 0
    return by_profile(group, sample, (logs, values), limit=0, tolerance=1e-3, inner=0), trace


@jit
def _features(
    events: tuple[Floats, Ints, Floats],
    history: int,
    tail: float,
    decays: Floats,
    terms: tuple[Ints, Ints, Floats],
    columns: Ints,
    features: Floats,
    areas: Floats,
) -> None:
    """Carry each term's sums B, C and E. A type with a column gets them there, and moves it on.

    An event joins the sums only when time passes, so it does not excite others at its own time.
    The events are their gaps, their types and their sizes, which are empty if all are 1.
    Each term is an exponential: its place in `decays`, the row that it adds to, and its factor.
    """
    (gaps, codes, sizes), (places, rows, shares) = events, terms
    links, order, derive = len(places), len(places) // len(columns), len(features) > 1
    plain, lagged = np.zeros(links), np.zeros(links)
    squared, fresh = np.zeros(links), np.zeros(links)
    kept, b = np.empty((len(decays), BLOCK)), decays[places]
    for n in range(len(gaps)):
        if n % BLOCK == 0:
            for u in range(len(decays)):
                decay_all(decays[u], gaps[n : n + BLOCK], kept[u])
        gap, code = gaps[n], codes[n]
        if gap > 0:
            for c in range(links):
                e = kept[places[c], n % BLOCK]
                plain[c], fresh[c] = e * (plain[c] + fresh[c]), 0.0
                if derive:
                    x, aged = b[c] * gap, e * lagged[c]
                    lagged[c] = aged + x * plain[c]
                    squared[c] = e * squared[c] + x * (aged + lagged[c])
        column = columns[code]
        if column >= 0 and n >= history:
            columns[code] += 1
            for c in range(links):
                row, height = rows[c], shares[c] * b[c]
                features[0, row, column] += height * plain[c]
                if derive:
                    features[1, row, column] += height * (plain[c] - lagged[c])
                    features[2, row, column] += height * (plain[c] - 3.0 * lagged[c] + squared[c])
        for c in range(code * order, (code + 1) * order):
            size = sizes[n] if len(sizes) else 1.0
            fresh[c] += size
            areas[0, rows[c]] += shares[c] * size
    for c in range(links):
        x, sums = b[c] * tail, plain[c] + fresh[c]
        e, row = shares[c] * math.exp(-x), rows[c]
        areas[0, row] -= e * sums
        first = lagged[c] + x * sums
        areas[1, row] += e * first
        areas[2, row] += e * (first - squared[c] - x * (2.0 * lagged[c] + x * sums))


@jit
def _log_intensities(heights: Floats, point: Floats) -> tuple[float, Floats, Floats]:
    """The sum of log(point @ heights), with its gradient and Hessian."""
    size, value = len(point), 0.0
    gradient, hessian = np.zeros(size), np.zeros((size, size))
    intensity, scaled = np.empty(BLOCK), np.empty((size, BLOCK))
    for first in range(0, heights.shape[1], BLOCK):
        count = min(BLOCK, heights.shape[1] - first)
        intensity[:] = 0.0
        for k in range(size):
            row, weight = heights[k, first:], point[k]
            for i in range(count):
                intensity[i] += weight * row[i]
        if intensity[:count].min() < 1e-300:
            return -math.inf, gradient, hessian
        value += sum_of_logs(intensity[:count])
        for i in range(count):
            intensity[i] = 1.0 / intensity[i]
        for k in range(size):
            row, relative = heights[k, first:], scaled[k, :count]
            for i in range(count):
                relative[i] = row[i] * intensity[i]
            gradient[k] += add_up(relative)
            for other in range(k + 1):
                hessian[k, other] -= dot(relative, scaled[other])
                hessian[other, k] = hessian[k, other]
    return value, gradient, hessian


def _by_level(heights: Floats, owners: Ints, point: Floats) -> Derivatives:
    """The same, where the first row of heights multiplies each event's own level."""
    cut, hessian = len(point) - len(heights) + 1, np.zeros((len(point), len(point)))
    intensity = point[owners] * heights[0] + point[cut:] @ heights[1:]
    if intensity.min(initial=1.0) < 1e-300:
        return -math.inf, np.zeros(len(point)), hessian
    scaled = heights / intensity
    mixed = np.array([np.bincount(owners, row * scaled[0], cut) for row in scaled])
    hessian[:cut, :cut], hessian[cut:, cut:] = np.diag(mixed[0]), scaled[1:] @ scaled[1:].T
    hessian[cut:, :cut], hessian[:cut, cut:] = mixed[1:], mixed[1:].T
    gradient = np.r_[np.bincount(owners, scaled[0], cut), scaled[1:].sum(axis=1)]
    return float(np.log(intensity).sum()), gradient, -hessian
