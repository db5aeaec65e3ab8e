"""One type's share of the log-likelihood when there are several types, and its derivatives.

Type i's intensity is linear in its rate and weights, and no other type's share depends on those.
"""

import math

import numpy as np

from streamhawkes._numeric.jit import jit
from streamhawkes._numeric.vector import decay
from streamhawkes._types import Floats, Ints
from streamhawkes.fit._newton import Optimum, maximise
from streamhawkes.fit._sample import Sample


class Target:
    """The events of one type, under given decays `b[source, component]`.

    A point is the type's rate, as a share of its mean rate, and then its weights in the order of
    `b`. `features[k]` has one column an event and one row a coordinate: the intensity's derivative
    in that coordinate (k = 0), and that derivative's first and second in the log decay. `areas[k]`
    has the same for the compensator.
    """

    def __init__(self, sample: Sample, code: int, b: Floats, unit: float, degree: int) -> None:
        counts = [
            np.count_nonzero(w.codes[w.history :] == code)
            for w in sample.windows
            if w.codes is not None
        ]
        self.features = np.zeros((degree + 1, 1 + b.size, sum(counts)))
        self.areas = np.zeros((3, 1 + b.size))
        self.features[0, 0], self.areas[0, 0] = unit, unit * sample.duration
        for window, first in zip(sample.windows, np.cumsum(counts) - counts, strict=True):
            assert window.codes is not None
            bounds = window.start, window.end
            _features(
                window.times, window.codes, code, b, *bounds, first, self.features, self.areas
            )

    def best(
        self, start: Floats, bounds: tuple[Floats, Floats], cost: Floats, limit: int
    ) -> Optimum:
        """The maximum of the log-likelihood less `cost @ point`, which is concave."""
        heights, price = self.features[0], self.areas[0] + cost

        def objective(point: Floats) -> tuple[float, Floats, Floats]:
            intensity = point @ heights
            if intensity.min(initial=1) <= 0:
                return -math.inf, point, np.zeros((len(point), len(point)))
            scaled = heights * (1 / intensity)
            value = np.log(intensity).sum() - price @ point
            return value, scaled.sum(axis=1) - price, -scaled @ scaled.T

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


@jit
def _features(
    times: Floats,
    codes: Ints,
    target: int,
    b: Floats,
    start: float,
    end: float,
    column: int,
    features: Floats,
    areas: Floats,
) -> None:
    """Each source's sums B, C and E are brought up to date only when they are fed or read."""
    order, degree = b.shape[1], len(features) - 1
    sums, clocks, fed = np.zeros((b.size, 3)), np.full(len(b), start), 0
    for n in range(len(times) + 1):
        last = n == len(times)
        if not last and (codes[n] != target or times[n] == start):
            continue
        now = end if last else times[n]
        while fed < len(times) and (last or times[fed] < now):
            source = codes[fed]
            for p in range(order):
                c = source * order + p
                aged = _aged(
                    sums[c, 0], sums[c, 1], sums[c, 2], b[source, p] * (times[fed] - clocks[source])
                )
                sums[c, 0], sums[c, 1], sums[c, 2] = aged[0] + 1.0, aged[1], aged[2]
                areas[0, 1 + c] += 1.0
            clocks[source] = times[fed]
            fed += 1
        for source in range(len(b)):
            for p in range(order):
                c, rate = source * order + p, b[source, p]
                plain, lagged, squared = _aged(
                    sums[c, 0], sums[c, 1], sums[c, 2], rate * (now - clocks[source])
                )
                if last:
                    areas[0, 1 + c] -= plain
                    areas[1, 1 + c] += lagged
                    areas[2, 1 + c] += lagged - squared
                    continue
                features[0, 1 + c, column] = rate * plain
                if degree:
                    features[1, 1 + c, column] = rate * (plain - lagged)
                    features[2, 1 + c, column] = rate * (plain - 3.0 * lagged + squared)
        column += 1


@jit
def _aged(plain: float, lagged: float, squared: float, x: float) -> tuple[float, float, float]:
    e = decay(x)
    return e * plain, e * (lagged + x * plain), e * (squared + x * (2.0 * lagged + x * plain))
