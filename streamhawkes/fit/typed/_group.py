"""Fitting the types that share decays: all of them, or one with a decay for each source."""

from dataclasses import dataclass

import numpy as np

from streamhawkes._base import Floats, Ints
from streamhawkes.fit._sample import Sample
from streamhawkes.fit.optimise import LogScale, Optimum, accelerate, maximise
from streamhawkes.fit.typed._targets import Target, targets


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
        """The types under the decays at a point."""
        b = self.decays.values(point)[self.places]
        return targets(sample, self.codes, b, self.units, degree)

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
        """The rows' points."""
        return np.array([row.point for row in self.rows])


def by_profile(
    group: Group,
    sample: Sample,
    decays: Floats,
    rows: Floats,
    limit: int,
    tolerance: float,
    inner: int = 100,
) -> Solution:
    """Newton's method on the profile likelihood, with the rates and weights solved at each step."""
    seen: dict[bytes, tuple[list[Optimum], list[Floats]]] = {}
    links, latest = group.links, [rows]

    def profile(point: Floats) -> tuple[float, Floats, Floats]:
        gradient, hessian = np.zeros(len(point)), np.zeros((len(point), len(point)))
        found, drifts = [], []
        for k, target in enumerate(group.targets(sample, point, 2 if len(point) else 0)):
            row = target.best(latest[0][k], (group.lower[k], group.upper[k]), group.cost, inner)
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
        seen[point.tobytes()], latest[0] = (found, drifts), np.array([row.point for row in found])
        return sum(row.value for row in found), gradient, hessian

    optimum = maximise(profile, decays, group.decays.bounds, limit, tolerance)
    return Solution(optimum, *seen[optimum.point.tobytes()])


def by_em(
    group: Group, sample: Sample, decays: Floats, rows: Floats, limit: int
) -> tuple[Solution, list[float]]:
    """EM on the rates, the weights and the decays together, and the objective on its way."""
    cut, links, free = len(decays), group.links, group.lower < group.upper
    still = None if cut else group.targets(sample, decays, 0)

    def unpack(point: Floats) -> tuple[Floats, Floats]:
        values = group.lower.copy()
        values[free] = np.exp(point[cut:])
        return point[:cut], values

    def step(point: Floats) -> tuple[float, Floats]:
        logs, values = unpack(point)
        value, children, delays = 0.0, np.zeros(cut), np.zeros(cut)
        for row, movable, target in zip(
            values, free, still or group.targets(sample, logs, 2), strict=True
        ):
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
    start = np.r_[decays, np.log(np.maximum(rows[free], 1e-3))]
    point, trace = accelerate(step, start, bounds, limit, 1e-9 * max(len(sample), 1000))
    logs, values = unpack(point)
    values[free & (values < 1e-7)] = 0
    return by_profile(group, sample, logs, values, 0, 1e-3, 0), trace
