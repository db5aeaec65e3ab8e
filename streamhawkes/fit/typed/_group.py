"""Fitting the types that share decays: all of them, or one with a decay for each source.

Type i's intensity is linear in its rate and weights, and no other type's share of the
log-likelihood depends on those.
"""

import math
from dataclasses import dataclass

import numpy as np

from streamhawkes._base import Floats, Ints
from streamhawkes._numeric.jit import jit
from streamhawkes._numeric.vector import BLOCK, add_up, decay_all, dot, sum_of_logs
from streamhawkes.fit._optimise import Bounds, LogScale, Optimum, accelerate, maximise
from streamhawkes.fit._sample import Sample

_Start = tuple[Floats, Floats]
"""The free log decays, and each type's row."""


@dataclass(frozen=True, eq=False)
class Target:
    """The events of one type, under given decays `b[source, component]`.

    A point is the type's rate, as a share of its mean rate, and then its weights in the order of
    `b`. `features[k]` has one column an event and one row a coordinate: the intensity's derivative
    in that coordinate (k = 0), and that derivative's first and second in the log decay. `areas[k]`
    has the same for the compensator.
    """

    features: Floats
    areas: Floats

    def best(self, start: Floats, bounds: Bounds, cost: Floats, limit: int) -> Optimum:
        """The maximum of the log-likelihood less `cost @ point`, which is concave."""
        heights, price = self.features[0], self.areas[0] + cost

        def objective(point: Floats) -> tuple[float, Floats, Floats]:
            value, gradient, hessian = _log_intensities(heights, point)
            return value - float(price @ point), gradient - price, hessian

        point = np.clip(start, *bounds)
        if not (point @ heights > 0).all():
            point = np.clip(start + 1e-3, *bounds)
        return maximise(objective, point, bounds, limit)

    def by_decays(self, point: Floats) -> tuple[Floats, Floats, Floats]:
        """The gradient and Hessian in the log decays, and their cross terms with the point."""
        inverse = 1 / (point @ self.features[0])
        slopes, curves = self.features[1:, 1:] @ inverse - self.areas[1:, 1:]
        moved = self.features[1, 1:] * inverse * point[1:, None]
        direct = np.eye(len(point), len(slopes), -1) * slopes
        across = direct - (self.features[0] * inverse) @ moved.T
        return point[1:] * slopes, np.diag(point[1:] * curves) - moved @ moved.T, across


@dataclass(frozen=True, eq=False)
class Group:
    """Some types and their decays.

    Attributes:
        codes: the types.
        places: `places[source, component]` is that link's decay, as an index into `decays`.
        decays: the decays' scale.
        lower, upper: one row a type, for its rate and weights; they are equal for one that is held.
        units: each type's mean rate.
        cost: the penalty on each coordinate of a row.
    """

    codes: list[int]
    places: Ints
    decays: LogScale
    lower: Floats
    upper: Floats
    units: Floats
    cost: Floats

    def targets(self, sample: Sample, point: Floats, degree: int) -> list[Target]:
        """The types under the decays at a point, from one pass over the events."""
        b, counts = self.decays.values(point)[self.places], sample.counts[self.codes]
        decays, places = np.unique(b.ravel(), return_inverse=True)
        ends, columns = np.cumsum(counts), np.full(len(b), -1)
        columns[self.codes] = ends - counts
        features, areas = np.empty((degree + 1, 1 + b.size, ends[-1])), np.zeros((3, 1 + b.size))
        features[:, 0] = 0.0
        for w in sample.windows:
            assert w.codes is not None
            _features(w.gaps, w.codes, w.history, w.tail, decays, places, columns, features, areas)
        found = []
        for first, end, unit in zip(ends - counts, ends, self.units, strict=True):
            features[0, 0, first:end], areas[0, 0] = unit, unit * sample.duration
            found.append(Target(features[:, :, first:end].copy(), areas.copy()))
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


def by_profile(
    group: Group, sample: Sample, start: _Start, limit: int, tolerance: float, inner: int = 100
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


def by_em(group: Group, sample: Sample, start: _Start, limit: int) -> tuple[Solution, list[float]]:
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
            intensity = np.maximum(row @ target.features[0], 1e-300)
            price = target.areas[0] + group.cost
            value += np.log(intensity).sum() - price @ row
            expected = row * (target.features[:2] @ (1 / intensity))
            row[movable] = (expected[0] / np.maximum(price, 1e-300))[movable]
            if cut:
                # The children due before the end are concave in b, so a tangent stands in.
                children += expected[0, 1:] @ links
                delays += (expected[0] - expected[1] + row * target.areas[1])[1:] @ links
        logs = logs + np.log((children + 1e-300) / (np.maximum(delays, 0) + 1e-300))
        return value, np.clip(np.r_[logs, np.log(values[free] + 1e-300)], *bounds)

    floor, ceiling = np.full(free.sum(), np.log(1e-14)), np.log(group.upper[free])
    bounds = np.r_[group.decays.bounds[0], floor], np.r_[group.decays.bounds[1], ceiling]
    point = np.r_[decays, np.log(np.maximum(rows[free], 1e-3))]
    point, trace = accelerate(step, point, bounds, limit, 1e-9 * max(len(sample), 1000))
    logs, values = unpack(point)
    values[free & (values < 1e-7)] = 0
    return by_profile(group, sample, (logs, values), 0, 1e-3, 0), trace


@jit
def _features(
    gaps: Floats,
    codes: Ints,
    history: int,
    tail: float,
    decays: Floats,
    places: Ints,
    columns: Ints,
    features: Floats,
    areas: Floats,
) -> None:
    """Carry each link's sums B, C and E. A type with a column gets them there, and moves it on.

    An event joins the sums only when time passes, so it does not excite others at its own time.
    """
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
                features[0, 1 + c, column] = b[c] * plain[c]
                if derive:
                    features[1, 1 + c, column] = b[c] * (plain[c] - lagged[c])
                    features[2, 1 + c, column] = b[c] * (plain[c] - 3.0 * lagged[c] + squared[c])
        for c in range(code * order, (code + 1) * order):
            fresh[c] += 1.0
            areas[0, 1 + c] += 1.0
    for c in range(links):
        x, sums = b[c] * tail, plain[c] + fresh[c]
        e = math.exp(-x)
        areas[0, 1 + c] -= e * sums
        first = lagged[c] + x * sums
        areas[1, 1 + c] += e * first
        areas[2, 1 + c] += e * (first - squared[c] - x * (2.0 * lagged[c] + x * sums))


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
            row, own = heights[k, first:], scaled[k, :count]
            for i in range(count):
                own[i] = row[i] * intensity[i]
            gradient[k] += add_up(own)
            for other in range(k + 1):
                hessian[k, other] -= dot(own, scaled[other])
                hessian[other, k] = hessian[k, other]
    return value, gradient, hessian
