"""One type's share of the log-likelihood when there are several types, and its derivatives.

Type i's intensity is linear in its rate and weights, and no other type's share depends on those.
"""

import math
from dataclasses import dataclass

import numpy as np

from streamhawkes._base import Floats, Ints
from streamhawkes._numeric.jit import jit
from streamhawkes._numeric.vector import BLOCK, add_up, decay_all, dot, sum_of_logs
from streamhawkes.fit._sample import Sample
from streamhawkes.fit.optimise import Optimum, maximise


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

    def best(
        self, start: Floats, bounds: tuple[Floats, Floats], cost: Floats, limit: int
    ) -> Optimum:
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
        across = (
            np.eye(len(point), len(slopes), -1) * slopes - (self.features[0] * inverse) @ moved.T
        )
        return point[1:] * slopes, np.diag(point[1:] * curves) - moved @ moved.T, across


def targets(
    sample: Sample, codes: list[int], b: Floats, units: Floats, degree: int
) -> list[Target]:
    """Some types under the same decays, from one pass over the events. `units` are their rates."""
    counts, (decays, places) = sample.counts[codes], np.unique(b.ravel(), return_inverse=True)
    ends, columns = np.cumsum(counts), np.full(len(b), -1)
    columns[codes] = ends - counts
    features, areas = np.empty((degree + 1, 1 + b.size, ends[-1])), np.zeros((3, 1 + b.size))
    features[:, 0] = 0.0
    for w in sample.windows:
        assert w.codes is not None
        _features(w.gaps, w.codes, w.history, w.tail, decays, places, columns, features, areas)
    found = []
    for first, end, unit in zip(ends - counts, ends, units, strict=True):
        features[0, 0, first:end], areas[0, 0] = unit, unit * sample.duration
        found.append(Target(features[:, :, first:end].copy(), areas.copy()))
    return found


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
    plain, lagged, squared, fresh = (
        np.zeros(links),
        np.zeros(links),
        np.zeros(links),
        np.zeros(links),
    )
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
        areas[1, 1 + c] += e * (lagged[c] + x * sums)
        areas[2, 1 + c] += e * (
            lagged[c] + x * sums - squared[c] - x * (2.0 * lagged[c] + x * sums)
        )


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
