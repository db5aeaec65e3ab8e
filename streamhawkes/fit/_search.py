"""The best plain Hawkes process, found with no starting values. Every family starts from it.

The likelihood is concave in the rate and the weights, but has a local optimum for each way of
placing the decays among the data's time scales. So components are added one at a time, each tried
wherever a score test over all time scales says that one is missing. Then each is offered in
exchange for the best one left out. A large sample is searched on a few stretches of itself, and
only finished on the whole.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from streamhawkes._base import Floats
from streamhawkes.fit._optimise import (
    TOLERANCE,
    Derivatives,
    LogScale,
    Optimum,
    join_bounds,
    maximise,
)
from streamhawkes.fit._request import Fixed
from streamhawkes.fit._sample import Sample
from streamhawkes.fit.kernels import DUE, ExponentialForm, ExpSumForm, OmoriForm, derivatives, sweep
from streamhawkes.model import Model, Poisson

_SEARCH_EVENTS = 16_000
_ROUGH = (60, 1e-3)
"""The iterations and the tolerance of a climb whose result is only compared with others."""

_Start = tuple[float, Floats, Floats]
_Held = list[tuple[float | None, float | None]]
_Stop = tuple[int, float]
"""The iterations and the tolerance of a climb."""


class HawkesSpace:
    """The models that a fit chooses among. A point is the log rate, if free, then the kernel's."""

    def __init__(self, sample: Sample, rate: float | None, form: ExponentialForm) -> None:
        self.form = form
        self._rate = LogScale([rate], [(1e-30 * sample.rate, 1e3 * sample.rate)])
        self.bounds = join_bounds(self._rate.bounds, form.bounds)

    def split(self, point: Floats) -> tuple[float, Floats]:
        """The rate, and the kernel's point."""
        cut = len(self._rate)
        return float(self._rate.values(point[:cut])[0]), point[cut:]

    def model(self, point: Floats) -> Model:
        rate, rest = self.split(point)
        return Model(immigration=Poisson(rate=rate), kernel=self.form.kernel(rest))

    def parameters(self, point: Floats) -> dict[str, float]:
        rate, rest = self.split(point)
        return {"rate": rate, **self.form.parameters(rest)}

    def point(self, rate: float, kernel: Floats) -> Floats:
        return np.concatenate([self._rate.point([rate]), kernel])

    def climb(
        self, sample: Sample, start: Floats, stop: _Stop, known: Derivatives | None = None
    ) -> "Peak":
        """The local optimum above a point, at which the derivatives may be known."""

        def objective(point: Floats) -> tuple[float, Floats, Floats]:
            rate, rest = self.split(point)
            return derivatives(sample, rate, len(self._rate) > 0, self.form.terms(rest))

        optimum = maximise(objective, start, self.bounds, *stop, known)
        rate, rest = self.split(optimum.point)
        terms = self.form.terms(rest)
        return Peak(self, sample, optimum, rate, terms.weights, terms.decays)


@dataclass(frozen=True, eq=False)
class Peak:
    """A local optimum, and its rate and exponentials."""

    space: HawkesSpace
    sample: Sample
    optimum: Optimum
    rate: float
    weights: Floats
    decays: Floats

    @property
    def value(self) -> float:
        """The log-likelihood."""
        return self.optimum.value

    def resume(self, sample: Sample, stop: _Stop) -> "Peak":
        """Climb on from here, perhaps on other events."""
        at = self.optimum
        known = (at.value, at.gradient, at.hessian) if sample is self.sample else None
        return self.space.climb(sample, at.point, stop, known)


def best_exp_sum(
    sample: Sample,
    order: int,
    fixed: Fixed | None = None,
    kernel: str = "exp-sum",
    limit: int = _ROUGH[0],
) -> Peak:
    """The best sum of `order` exponentials that was found, with its free components by decay."""
    search = _Search(sample, order, fixed or {}, kernel == "critical")
    small = sample.thinned(_SEARCH_EVENTS * max(1, order // 2))
    rivals = [search.climb(small, (sample.rate, np.empty(0), np.empty(0)))]
    for _ in range(order):
        rivals = search.ranked(small, list(search.grown(small, rivals[0])))
    best = search.exchanged(small, rivals[0], time_scales(small))
    if small is not sample:
        # What is close on the stretches may change places on the whole.
        close = [r for r in rivals if 0.01 < best.value - r.value < 10]
        resumed = [r.resume(sample, _ROUGH) for r in [best, *close[:2]]]
        best = search.best(sample, resumed)
        decays = time_scales(sample)
        if _least_evidence(best) * len(small) / len(sample) > 25:
            # The stretches would have shown a better component, unless it is too slow for them.
            decays = decays[decays < 100 / small.duration][::2]
        best = search.exchanged(sample, best, decays)
    return search.finished(sample, best, limit)


def best_omori(sample: Sample, fixed: Fixed, limit: int) -> Peak:
    """The best power law that was found, from offsets around the fitted exponential time scales."""
    small = sample.thinned(_SEARCH_EVENTS)
    guide = best_exp_sum(small, 2)
    form = OmoriForm(sample, fixed)
    space = HawkesSpace(sample, fixed.get("rate"), form)
    weight = float(np.clip(guide.weights.sum(), 0.1, 0.9))
    rate = (1 - weight) * small.rate
    starts = [form.point(weight, 1.5, 0.3 / decay) for decay in guide.decays]
    rivals = [space.climb(small, space.point(rate, start), _ROUGH) for start in starts]
    return max(rivals, key=lambda rival: rival.value).resume(sample, (limit, TOLERANCE))


class _Search:
    """The steps of the search. Its k-th component is the user's `slots[k]`; fixed ones go first."""

    def __init__(self, sample: Sample, order: int, fixed: Fixed, critical: bool) -> None:
        self._whole, self._critical = sample, critical
        self._rate, self._total = fixed.get("rate"), fixed.get("branching_ratio")
        self._given = [
            (fixed.get(f"weights[{j}]"), fixed.get(f"decays[{j}]")) for j in range(order)
        ]
        self._slots = sorted(range(order), key=lambda j: [v is None for v in self._given[j][::-1]])
        self._pinned = sum(given != (None, None) for given in self._given)

    def climb(self, sample: Sample, start: _Start) -> Peak:
        """The rough optimum above a start, which may have one component too many."""
        given = [self._given[slot] for slot in self._slots] + [(None, None)]
        return self._climb(sample, start, given[: len(start[1])], _ROUGH)

    def ranked(self, sample: Sample, starts: list[_Start]) -> list[Peak]:
        """The distinct optima above the starts, best first."""
        found = {round(c.value, 2): c for c in (self.climb(sample, start) for start in starts)}
        return sorted(found.values(), key=lambda peak: -self._merit(sample, peak))

    def best(self, sample: Sample, peaks: list[Peak]) -> Peak:
        return max(peaks, key=lambda peak: self._merit(sample, peak))

    def grown(self, sample: Sample, base: Peak) -> Iterator[_Start]:
        """Starts with one component more."""
        order, grid = len(base.weights), time_scales(sample)
        weight, decay = self._given[self._slots[order]]
        if decay is not None:
            yield _with(sample, base, 0.3, decay)
            return
        for _, size, place in _missing(sample, base, grid)[:3]:
            yield _with(sample, base, size, place)
        if order == 0 or weight is not None or self._total is not None or self._rate is not None:
            # A score test says little so far from the data, or against a constraint.
            for place in grid[1::3]:
                yield _with(sample, base, 0.3, place)
        for j in range(order):
            weights, decays = np.r_[base.weights, base.weights[j] / 2], np.r_[base.decays, 0.0]
            weights[j] /= 2
            decays[[j, -1]] = base.decays[j] * np.array([0.5, 2.0])
            yield base.rate, weights, decays

    def exchanged(self, sample: Sample, best: Peak, grid: Floats) -> Peak:
        """Trade components for better ones on the grid, and among themselves, while that pays."""
        for _ in range(2 * len(best.weights)):
            starts = list(self._exchanges(sample, best, grid))
            better = self.best(sample, [best, *self.ranked(sample, starts)])
            if self._merit(sample, better) < self._merit(sample, best) + 0.01:
                break
            best = better
        return best

    def finished(self, sample: Sample, best: Peak, limit: int) -> Peak:
        """The exact optimum, with the components in the user's order and the free ones by decay."""
        rows = np.r_[: self._pinned, self._pinned + np.argsort(best.decays[self._pinned :])]
        rows = rows[np.argsort(self._slots)].astype(int)
        if rows.tolist() == self._slots == sorted(self._slots):
            final = best.resume(sample, (limit, TOLERANCE))
        else:
            start = best.rate, best.weights[rows], best.decays[rows]
            final = self._climb(sample, start, self._given, (limit, TOLERANCE))
        # On a log scale, a weight that the events do not want only ever nears 0.
        for j in range(len(rows) if _least_evidence(final) < 1e-6 else 0):
            start = final.rate, final.weights * (np.arange(len(rows)) != j), final.decays
            without = self._climb(sample, start, self._given, (0, TOLERANCE))
            if without.optimum.converged and without.value > final.value - TOLERANCE:
                final = without
        iterations = best.optimum.iterations + final.optimum.iterations
        return replace(final, optimum=replace(final.optimum, iterations=iterations))

    def _exchanges(self, sample: Sample, best: Peak, grid: Floats) -> Iterator[_Start]:
        order = len(best.weights)
        for j, k in combinations(range(order), 2):
            if j < self._pinned and self._given[self._slots[j]][1] is None:
                decays = best.decays.copy()
                decays[[j, k]] = decays[[k, j]]
                yield best.rate, best.weights, decays
        if order == self._pinned or len(grid) == 0:
            return
        for gain, size, place in _missing(sample, best, grid)[:1]:
            if gain > max(1.0, 0.02 * _least_evidence(best)):
                more = self.climb(sample, _with(sample, best, size, place))
                for j in range(self._pinned, order):
                    yield more.rate, np.delete(more.weights, j), np.delete(more.decays, j)

    def _climb(self, sample: Sample, start: _Start, given: _Held, stop: _Stop) -> Peak:
        weights, decays = [weight for weight, _ in given], [decay for _, decay in given]
        form = ExpSumForm(self._whole, weights, decays, total=self._total, critical=self._critical)
        space = HawkesSpace(self._whole, self._rate, form)
        return space.climb(sample, space.point(start[0], form.point(*start[1:])), stop)

    def _merit(self, sample: Sample, peak: Peak) -> float:
        if self._total is not None:
            return peak.value
        return peak.value - drift_handicap(sample, peak.weights, peak.decays)


def drift_handicap(sample: Sample, weights: Floats, decays: Floats) -> float:
    """The nats by which an optimum with these exponentials must beat the others.

    A component that is slower than 20 mean gaps can mimic a chance drift of the rate, with a large
    weight and a gain of a nat or two.
    """
    return 3.0 if ((decays * 20 < sample.rate) & (weights > 1e-3)).any() else 0.0


def time_scales(sample: Sample) -> Floats:
    """Decays about three times apart, from the whole window to the shortest gap."""
    slowest, fastest = 2 / sample.duration, 1 / sample.shortest_gap
    fastest = max(fastest, 10 * slowest)
    return np.geomspace(slowest, fastest, min(int(math.log(fastest / slowest, 3)) + 2, 40))


def _with(sample: Sample, base: Peak, weight: float, decay: float) -> _Start:
    """A start with one more component, for which the others make room."""
    rate = max(base.rate, 0.01 * sample.rate) * (1 - weight)
    return rate, np.r_[base.weights * (1 - weight), weight], np.r_[base.decays, decay]


def _missing(sample: Sample, base: Peak, grid: Floats) -> list[tuple[float, float, float]]:
    """The peaks over the grid of what one more component would gain: (nats, weight, decay).

    This is the score test of its weight at 0, with the other parameters free to adjust.
    """
    order, total = len(base.weights), len(base.weights) + len(grid)
    columns = np.r_[: 1 + order, 1 + total : 1 + total + order, 1 + order : 1 + total]
    directions = np.eye(1 + 2 * total)[columns]
    directions[0] *= sample.rate
    w, b = np.r_[base.weights, np.zeros(len(grid))], np.r_[base.decays, grid]
    value, _, scores, information = sweep(sample, base.rate, w, b, directions, probes=len(grid))
    if not (math.isfinite(value) and np.isfinite(information).all()):
        return []
    old = 1 + 2 * order
    sizes = np.sqrt(information.diagonal()[:old]) + 1e-100
    known, cross = information[:old, :old] / np.outer(sizes, sizes), information[old:, :old] / sizes
    explained = np.sum(cross * np.linalg.solve(known + 1e-9 * np.eye(old), cross.T).T, axis=1)
    left = np.maximum(information.diagonal()[old:] - explained, 1e-9)
    z = np.r_[-np.inf, (scores[0] - scores[DUE])[order:] / np.sqrt(left), -np.inf]
    peaks = np.flatnonzero((z[1:-1] >= z[:-2]) & (z[1:-1] > z[2:]))
    return [
        (max(z[k + 1], 0) ** 2 / 2, float(np.clip(z[k + 1] / left[k] ** 0.5, 0.01, 0.5)), grid[k])
        for k in sorted(peaks, key=lambda k: -z[k + 1])
    ]


def _least_evidence(peak: Peak) -> float:
    """About how many nats the worst-determined parameter is worth: 1 / (2 var) of its log."""
    curvatures = np.linalg.eigvalsh(-peak.optimum.hessian)
    return max(float(curvatures[0]), 0.0) / 2 if len(curvatures) else math.inf
