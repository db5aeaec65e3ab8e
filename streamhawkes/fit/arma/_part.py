"""Shot noise with exponential bursts, as the immigration's part of an exact fit."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamhawkes._base import Floats
from streamhawkes._numeric.steps import Steps
from streamhawkes.events import Window
from streamhawkes.filters import excitation_of
from streamhawkes.filters.arma import (
    DEPTHS,
    Bursts,
    Filtered,
    TooManyPendingError,
    smooth,
    visible_share,
)
from streamhawkes.fit._sample import Sample
from streamhawkes.fit.arma._variant import SHAPE_LIMITS, Variant, median_delay
from streamhawkes.fit.general import Expectation, RatePart
from streamhawkes.fit.kernels import decay_limits
from streamhawkes.fit.optimise import LogScale, join_bounds, maximise
from streamhawkes.model import ExpSum, Model, Rate, ShotNoise, single_decay, steps_of

_NAMES = ("burst_size", "burst_decay", "mark_shape", "background")
_DEPTHS = DEPTHS[:3]


@dataclass
class _Totals:
    """Means given the events: as in `ShotNoisePosterior`, and the immigrants in each step."""

    counts: Floats
    tally: Floats
    bursts: float = 0.0
    offspring: float = 0.0
    arrived: float = 0.0
    waiting: float = 0.0
    background: float = 0.0


class ShotNoisePart:
    """A point holds the rate's coordinates, then the logs of the free ones among `_NAMES`."""

    def __init__(
        self, sample: Sample, rate: RatePart, variant: Variant, fixed: Mapping[str, float]
    ) -> None:
        self._sample, self._rate, self._variant = sample, rate, variant
        held = variant.held | {name: fixed[name] for name in _NAMES if name in fixed}
        rates = 1e-12 * sample.rate, 1e3 * sample.rate
        slowest, fastest = decay_limits(sample, False)
        decays = max(slowest, variant.slowest_decay(sample)), fastest
        limits = [(1e-12, variant.max_pending / 2), decays, SHAPE_LIMITS, rates]
        self._scale = LogScale(map(held.get, _NAMES), limits)
        self.cut, self.bounds = len(rate.bounds[0]), join_bounds(rate.bounds, self._scale.bounds)

    def expect(self, point: Floats, excitations: list[Floats]) -> Expectation:
        bursts, rate = self._bursts(point), self._rate.rate(point[: self.cut])
        totals = _Totals(np.zeros(len(self._rate.exposure)), np.zeros(0))
        value, immigrants, shares = 0.0, [], []
        for window, excitation in zip(self._sample.windows, excitations, strict=True):
            steps = on_clock(rate, window)
            try:
                filtered = Filtered(bursts, steps, window, excitation, True, _DEPTHS)
            except TooManyPendingError:
                return Expectation(-math.inf, np.empty(0), None)
            if not math.isfinite(value := value + filtered.value):
                return Expectation(-math.inf, np.empty(0), None)
            found = smooth(filtered, tallied=bool(self._scale.free[2]))
            immigrants.append(found.p_immigrant)
            shares.append(found.p_offspring)
            totals.bursts += found.bursts
            totals.offspring += found.offspring
            totals.arrived += found.arrived
            totals.waiting += found.waiting
            totals.tally = np.polynomial.polynomial.polyadd([*totals.tally, 0], [*found.tally, 0])
            totals.counts += np.bincount(
                steps.bins(found.hidden[0]), found.hidden[1], len(totals.counts)
            )
        if bursts.observed:
            totals.counts = self._rate.count(np.concatenate(immigrants))
        else:
            # The events say nothing of immigrants whose bursts are empty.
            empty = self._rate.rates(point[: self.cut]) * self._rate.exposure
            empty *= 1 - visible_share(bursts)
            totals.counts += empty
            totals.bursts += float(empty.sum())
            totals.background = float(np.concatenate(immigrants).sum())
        return Expectation(value, np.concatenate(shares), totals)

    def gradient(self, point: Floats, statistics: Any) -> Floats:
        bursts, totals = self._bursts(point), statistics
        slopes = [
            (totals.offspring - totals.bursts * bursts.size) / (1 + bursts.size / bursts.shape),
            totals.arrived - bursts.decay * totals.waiting,
            _by_shape(totals, bursts.size, bursts.shape)[1] if self._scale.free[2] else 0.0,
            totals.background - bursts.background * self._sample.duration,
        ]
        own = np.compress(self._scale.free, slopes)
        return np.concatenate([self._rate.gradient(point[: self.cut], totals.counts), own])

    def improve(self, point: Floats, statistics: Any) -> Floats:
        bursts, totals, free = self._bursts(point), statistics, self._scale.free
        size = totals.offspring / totals.bursts if free[0] and totals.bursts else bursts.size
        decay = totals.arrived / totals.waiting if totals.waiting > 0 else bursts.decay
        shape = bursts.shape
        if free[2] and size > 0:

            def objective(at: Floats) -> tuple[float, Floats, Floats]:
                value, slope, curve = _by_shape(totals, size, math.exp(at[0]))
                return value, np.array([slope]), np.array([[curve]])

            bounds = np.log(SHAPE_LIMITS[:1]), np.log(SHAPE_LIMITS[1:])
            shape = math.exp(maximise(objective, np.log([shape]), bounds, 10).point[0])
        own = self._scale.point([size, decay, shape, totals.background / self._sample.duration])
        return np.concatenate([self._rate.improve(point[: self.cut], totals.counts), own])

    def immigration(self, point: Floats) -> ShotNoise:
        size, decay, shape, background = self._scale.values(point[self.cut :]).tolist()
        kernel = ExpSum(weights=(size,), decays=(decay,))
        return self._variant.shots(self._rate.rate(point[: self.cut]), kernel, shape, background)

    def parameters(self, point: Floats) -> dict[str, float]:
        own = zip(_NAMES, self._scale.values(point[self.cut :]).tolist(), strict=True)
        named = {name: value for name, value in own if name not in self._variant.held}
        return self._rate.parameters(point[: self.cut]) | named

    def point_of(self, model: Model) -> Floats:
        own = self._variant.nearest(model, self._sample)
        decay = single_decay(own.kernel) or math.log(2) / median_delay(own.kernel)
        values = own.kernel.branching_ratio, decay, own.mark_shape or 1.0, own.background
        return np.concatenate([self._rate.point_of(model), self._scale.point(values)])

    def _bursts(self, point: Floats) -> Bursts:
        size, decay, shape, background = self._scale.values(point[self.cut :]).tolist()
        return Bursts(size, decay, shape, self._variant.observed, background, self._variant.cut)


def cut_likelihood(model: Model, variant: Variant, window: Window) -> float:
    """The log-likelihood as the search sees it, with the vector cut off."""
    shots, (excitation, integral) = model.immigration, excitation_of(model, window)
    assert isinstance(shots, ShotNoise)
    bursts, rate = replace(Bursts.of(shots), cut=variant.cut), on_clock(shots.rate, window)
    return Filtered(bursts, rate, window, excitation, False, _DEPTHS).value - integral


def on_clock(rate: Rate, window: Window) -> Steps:
    """A rate on a window's own clock."""
    steps = steps_of(rate)
    return steps.shifted(window.origin_ns / 1e9) if window.origin_ns else steps


def _by_shape(totals: _Totals, size: float, shape: float) -> tuple[float, float, float]:
    """The negative binomial log-likelihood of the sizes, and its derivatives in the log shape."""
    larger = np.cumsum(totals.tally[::-1])[::-1][1:]
    m, share = np.arange(len(larger)), size / (size + shape)
    ranks, spread = m / (m + shape), math.log1p(size / shape)
    bursts, offspring = totals.bursts * shape, totals.offspring
    value = larger @ np.log1p(m / shape) - (bursts + offspring) * spread
    slope = (bursts + offspring) * share - bursts * spread - larger @ ranks
    curve = larger @ (ranks * (1 - ranks)) + bursts * (share * (1 + share) - spread)
    return float(value), float(slope), float(curve - offspring * share * (1 - share))
