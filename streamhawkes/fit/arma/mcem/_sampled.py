"""Shot noise with any burst kernel, as the immigration's part of a Monte Carlo EM."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from streamhawkes._base import Floats, Ints
from streamhawkes._numeric.steps import Steps
from streamhawkes.events import Window
from streamhawkes.filters.arma import Pieces
from streamhawkes.fit._optimise import Derivatives, LogScale, join_bounds, maximise
from streamhawkes.fit._request import SPLINES, Request
from streamhawkes.fit.arma._exact import on_clock
from streamhawkes.fit.arma._variant import SHAPE_LIMITS, Variant, median_delay
from streamhawkes.fit.arma.mcem._chain import (
    CELL_BITS,
    Chain,
    Given,
    KernelTable,
    refresh,
    run,
    tally,
)
from streamhawkes.fit.general import Expectation, RatePart, form_of
from streamhawkes.model import Histogram, Kernel, Model, Omori, Poisson, ShotNoise, Spline

_BAND_EVENTS = 400
"""The band spans at most so many mean gaps; a tail beyond that enters by its mean."""

_NEGLIGIBLE = 1e-5
"""The band ends where a burst has fewer offspring than this to come."""

_PLAIN = {"burst_size": "branching_ratio", "burst_decay": "decays[0]"}

_NAMES = ("mark_shape", "background")

Known = tuple[Ints, Floats | None]
"""The scored events of a window that are immigrants; and their marks, after that of its history."""


class BurstKernel:
    """A `Form`, as self-excitation has one, fitted to binned delays under ``burst_`` names.

    Lags are in mean gaps between events, so that nothing depends on the time unit.
    """

    def __init__(self, request: Request, variant: Variant, start: Kernel) -> None:
        self._exact, self._unit, sample = variant.exact, request.sample.rate, request.sample
        fixed = {
            _PLAIN.get(name, name.removeprefix("burst_")): value
            for name, value in request.fixed.items()
            if name.startswith("burst_")
        }
        keys = request.options.keys() & {"burst_support", "burst_edges"}
        options = {key.removeprefix("burst_"): request.options[key] for key in keys}
        order = request.options.get("burst_order")
        if variant.kernel in SPLINES and not options:
            if isinstance(start, Histogram | Spline):
                options["edges"] = start.edges
            else:
                lags = np.geomspace(1e-8, 1e8, 400) / self._unit
                shares = start.integral(lags) / max(start.branching_ratio, 1e-300)
                # Equal shares of the start's offspring, and a last piece that takes in its tail.
                count = order or 8
                levels = np.r_[np.arange(1, count) / (count - 0.7), 0.999]
                options["edges"] = (0.0, *np.asarray(np.interp(levels, shares, lags)).tolist())
        for_bursts = replace(
            request, kernel=variant.kernel, order=order, fixed=fixed, options=options, initial=None
        )
        self._form = form_of(for_bursts, with_marks=False)
        self.bounds = self._form.bounds
        self.size_is_free = not any(key.startswith(("branching_ratio", "weight")) for key in fixed)
        self._exponent = max(fixed.get("exponent", 2.5), 1.05) if variant.kernel == "omori" else 0
        longest = max(window.duration for window in sample.windows) * self._unit
        self._longest = min(longest, max(_BAND_EVENTS, 4e5 / len(sample)))
        shortest = min(sample.shortest_gap * self._unit / 2, 1e-3)
        first, last = np.array([shortest, self._longest]).view(np.int64) >> CELL_BITS
        self._offset = int(first)
        self._edges = (np.arange(first, last + 2) << CELL_BITS).view(float).copy()
        self._edges[0] = 0.0

    def kernel(self, point: Floats) -> Kernel:
        kernel = self._form.kernel(point)
        assert kernel is not None
        return kernel

    def parameters(self, point: Floats) -> dict[str, float]:
        named = self._form.parameters(point)
        size = {"burst_size": named.pop("branching_ratio")}
        if self._exact:
            return size | {"burst_decay": named["decays[0]"]}
        return size | {f"burst_{name}": value for name, value in named.items() if name != "weight"}

    def point_of(self, kernel: Kernel) -> Floats:
        if self._exponent and not isinstance(kernel, Omori):
            offset = median_delay(kernel) / (2 ** (1 / (self._exponent - 1)) - 1)
            kernel = Omori(weight=kernel.branching_ratio, exponent=self._exponent, offset=offset)
        return self._form.point_of(Model(immigration=Poisson(rate=self._unit), kernel=kernel))

    def table(self, point: Floats) -> KernelTable:
        """The kernel within its band."""
        areas = self._areas(point, len(self._edges))
        ended = np.flatnonzero(areas >= areas[-1] - _NEGLIGIBLE * min(areas[-1], 1.0))
        cells = max(int(ended[0]) + 1, 2)
        edges, areas = self._edges[:cells], np.maximum.accumulate(areas[:cells])
        return KernelTable(self._offset, edges, areas, np.r_[np.diff(areas) / np.diff(edges), 0.0])

    def derivatives(self, point: Floats, offspring: Floats, exposure: Floats) -> Derivatives:
        """The log-likelihood of the offspring in each cell, its gradient and its curvature.

        `exposure` is the sum of the marks of the immigrants whose window takes in the cell.
        """

        def masses(at: Floats) -> Floats:
            return np.maximum(np.diff(self._areas(at, len(offspring) + 1)), 0) + 1e-30

        here, steps = masses(point), 1e-4 * np.eye(len(point))
        slopes = np.array([np.log(masses(point + h) / masses(point - h)) / 2e-4 for h in steps])
        slopes = np.clip(slopes.reshape(len(point), len(here)), -50, 50)
        expected = exposure * here
        value = float(offspring @ np.log(here) - expected.sum())
        information = (slopes * (expected + offspring) / 2) @ slopes.T
        return value, slopes @ (offspring - expected), -information

    def improve(self, point: Floats, offspring: Floats, exposure: Floats) -> Floats:
        """The M-step, by Fisher scoring."""
        objective = partial(self.derivatives, offspring=offspring, exposure=exposure)
        return maximise(objective, point, self.bounds, 2, 1e-7).point if len(point) else point

    def _areas(self, point: Floats, count: int) -> Floats:
        return self.kernel(point).integral(self._edges[:count] / self._unit)


@dataclass
class _Means:
    """Over the samples of an E-step.

    Attributes:
        counts: the immigrants in each step of the rate.
        delays: as `tally` gives them.
        marks: the immigrants' number, and the sums of their marks and log marks.
    """

    counts: Floats
    delays: Floats
    widths: Floats
    marks: Floats
    background: float = 0.0

    def cells(self) -> tuple[Floats, Floats]:
        """The offspring in each cell of the band, and the marks that were exposed to it."""
        offspring, ending, partly = self.delays
        return offspring[:-1], np.cumsum(ending[::-1])[::-1][1:] + partly[:-1] / self.widths


class SampledPart:
    """A point holds the coordinates of the rate, the burst kernel, and the free ones of `_NAMES`.

    Each window has a chain, which goes on from one E-step to the next.

    Attributes:
        samples: how many an E-step takes, each after as many proposals as there are events.
        moves: the proposals of each kind so far, and those that were accepted.
        p_immigrant: each scored event's, in the last E-step.
    """

    def __init__(
        self,
        request: Request,
        rate: RatePart,
        burst: BurstKernel,
        variant: Variant,
        known: list[Known] | None,
        rng: np.random.Generator,
    ) -> None:
        self._sample, self._rate, self._burst, self._variant = request.sample, rate, burst, variant
        self._known, self._rng, self._unit = known, rng, request.sample.rate
        held = variant.held | {n: request.fixed[n] for n in _NAMES if n in request.fixed}
        limits = [SHAPE_LIMITS, (1e-12 * self._unit, 1e3 * self._unit)]
        self._scale = LogScale(map(held.get, _NAMES), limits)
        self.bounds = join_bounds(rate.bounds, burst.bounds, self._scale.bounds)
        self._cuts = np.cumsum([len(rate.bounds[0]), len(burst.bounds[0])])
        self._draws_marks = variant.marks is not None and not (known and known[0][1] is not None)
        self.random = known is None or self._draws_marks
        self.samples, self.moves = 1, np.zeros((4, 2), np.int64)
        self.p_immigrant = np.empty(0)
        self._chains: dict[int, Chain] = {}

    def expect(self, point: Floats, excitations: list[Floats]) -> Expectation:
        shots, table = self.immigration(point), self._burst.table(np.split(point, self._cuts)[1])
        delays, samples = np.zeros((3, len(table.edges))), self.samples if self.random else 1
        counts = np.zeros(len(self._rate.exposure))
        means = _Means(counts, delays, np.diff(table.edges), np.zeros(3))
        immigrants, shares = [], []
        for number, window in enumerate(self._sample.windows):
            steps = on_clock(shots.rate, window)
            given = self._given(shots, steps, table, window, excitations[number])
            inverse, free = np.zeros((2, len(given.times)))
            for _ in range(samples):
                chain = self._advance(number, given, table)
                tally(given, table, chain, inverse, delays)
                free += chain.free
                times, marks = chain.times[: chain.size[0]], chain.marks[: chain.size[0]]
                means.marks += np.array([len(marks), marks.sum(), np.log(marks).sum()]) / samples
                if not shots.observed:
                    bins = steps.bins(window.start + times / self._unit)
                    means.counts += np.bincount(bins, minlength=len(means.counts)) / samples
            inverse /= samples * self._unit
            immigrants.append(1 - free / samples + shots.background * inverse)
            shares.append(excitations[number] * inverse)
        delays /= samples
        self.p_immigrant = np.concatenate(immigrants)
        if shots.observed:
            means.counts = self._rate.count(self.p_immigrant)
        else:
            means.background = float(self.p_immigrant.sum())
        return Expectation(0.0, np.concatenate(shares), means)

    def gradient(self, point: Floats, means: _Means) -> Floats:
        from scipy.special import digamma

        rate, burst, scalars = np.split(point, self._cuts)
        (shape, background), (count, total, logs) = self._scale.values(scalars), means.marks
        by_shape = 0.0
        if self._scale.free[0]:
            by_shape = shape * (count * (math.log(shape) + 1 - digamma(shape)) + logs - total)
        slopes = [by_shape, means.background - background * self._sample.duration]
        by_burst = self._burst.derivatives(burst, *means.cells())[1]
        by_rate = self._rate.gradient(rate, means.counts)
        return np.concatenate([by_rate, by_burst, np.compress(self._scale.free, slopes)])

    def improve(self, point: Floats, means: _Means) -> Floats:
        rate, burst, _ = np.split(point, self._cuts)
        (offspring, exposure), (count, total, logs) = means.cells(), means.marks
        # The paper fits the marks' scale. Here their mean is 1, so the kernel takes the scale.
        mean = total / count if count and self._draws_marks and self._burst.size_is_free else 1.0
        for chain in self._chains.values():
            chain.marks[: chain.size[0]] /= mean
        spread = (total / mean - logs) / count + math.log(mean) - 1 if count else 1.0
        values = _gamma_shape(spread), means.background / self._sample.duration
        burst = self._burst.improve(burst, offspring, exposure / mean)
        rate = self._rate.improve(rate, means.counts)
        return np.concatenate([rate, burst, self._scale.point(values)])

    def immigration(self, point: Floats) -> ShotNoise:
        rate, burst, scalars = np.split(point, self._cuts)
        shape, background = self._scale.values(scalars).tolist()
        kernel = self._burst.kernel(burst)
        return self._variant.shots(self._rate.rate(rate), kernel, shape, background)

    def parameters(self, point: Floats) -> dict[str, float]:
        rate, burst, scalars = np.split(point, self._cuts)
        pairs = zip(_NAMES, self._scale.values(scalars).tolist(), strict=True)
        named = {name: value for name, value in pairs if name not in self._variant.held}
        return self._rate.parameters(rate) | self._burst.parameters(burst) | named

    def point_of(self, model: Model) -> Floats:
        shots = self._variant.nearest(model, self._sample)
        last = self._scale.point([shots.mark_shape or 1.0, shots.background])
        return np.concatenate(
            [self._rate.point_of(model), self._burst.point_of(shots.kernel), last]
        )

    def _given(
        self, shots: ShotNoise, rate: Steps, table: KernelTable, window: Window, excitation: Floats
    ) -> Given:
        unit, lags = self._unit, window.scored - window.start
        # Beyond the band so many bursts overlap that their mean stands for them.
        beyond = np.maximum(shots.kernel.integral(lags) - table.areas[-1], 0)
        beyond *= float(rate.integral(window.start, window.duration)) / (window.duration or 1.0)
        # The floor lets a chain leave a start that makes an event impossible.
        base = (excitation + shots.background + beyond) / unit + 1e-30
        edges = rates = totals = np.empty(0)
        if not shots.observed:
            scale = 1 / (window.duration or 1.0)
            pieces = Pieces.of(rate, np.array([window.end]), np.array([window.duration]), scale)
            rates, lengths = pieces.rates[::-1] * scale / unit, pieces.lengths[::-1] / scale * unit
            edges, totals = np.cumsum([np.r_[0, lengths], np.r_[0, lengths * rates]], axis=1)
        return Given(
            times=lags * unit,
            length=window.duration * unit,
            base=base,
            rates=rate.before(window.scored) / unit,
            step_edges=edges,
            step_rates=rates,
            step_totals=totals,
            shape=(shots.mark_shape or 1.0) if self._draws_marks else math.inf,
            pinned=window.history * shots.observed,
            known=self._known is not None,
        )

    def _advance(self, number: int, given: Given, table: KernelTable) -> Chain:
        """The next sample of a window's chain."""
        steps = len(given.times) + 10 if self.random else 0
        if number not in self._chains:
            self._chains[number], steps = self._begin(number, given), 20 * steps
        chain = self._chains[number]
        if self._known is not None:
            steps = min(steps, 4 * int(chain.size[0]))
        refresh(given, table, chain)
        while steps := run(given, table, chain, steps, self._rng, self.moves):
            wider = {n: np.tile(getattr(chain, n), 2) for n in ("times", "marks")}
            chain = self._chains[number] = chain._replace(**wider)
        return chain

    def _begin(self, number: int, given: Given) -> Chain:
        """The known immigrants; or else the events after the longest gaps, as many as are due."""
        count, pinned, hidden = len(given.times), given.pinned, given.step_edges.size > 0
        gaps, marks = np.diff(given.times, prepend=0.0), None
        if self._known is not None:
            chosen, marks = self._known[number]
        else:
            due = given.step_totals[-1] if hidden else given.rates @ gaps
            chosen = np.argsort(-gaps)[: math.ceil(due)]
            chosen = np.union1d(chosen, np.arange(min(count, 1 - pinned)))
        times, values, free = np.zeros(count + 2), np.ones(count + 2), np.ones(count)
        total = pinned + len(chosen)
        times[pinned:total] = given.times[chosen] - hidden * np.minimum(gaps[chosen] / 2, 0.01)
        if marks is not None:
            values[:total] = marks
        free[chosen] = hidden
        places = np.r_[np.full(pinned, -1), chosen, np.setdiff1d(np.arange(count), chosen)]
        slots = pinned + np.argsort(places[pinned:])
        return Chain(
            size=np.array([total]),
            times=times,
            marks=values,
            places=places,
            slots=slots,
            free=free,
            bursts=np.zeros(count),
        )


def _gamma_shape(spread: float) -> float:
    """The shape k with log k - digamma(k) = spread, by Newton's method in 1 / k."""
    from scipy.special import digamma, polygamma

    spread = max(spread, 1e-6)
    shape = (3 - spread + math.sqrt((spread - 3) ** 2 + 24 * spread)) / (12 * spread)
    for _ in range(3):
        miss = math.log(shape) - digamma(shape) - spread
        shape = 1 / (1 / shape + miss / (shape - shape**2 * polygamma(1, shape)))
    return float(shape)
