"""Fitting shot noise whose bursts are one exponential, by its exact likelihood."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from streamhawkes._base import Floats
from streamhawkes._numeric.steps import Steps
from streamhawkes.events import Window
from streamhawkes.filters import arma, excitation_of, outside_of
from streamhawkes.fit._optimise import LogScale, join_bounds, maximise
from streamhawkes.fit._request import Fixed, Request
from streamhawkes.fit._sample import Sample
from streamhawkes.fit._search import best_exp_sum, time_scales
from streamhawkes.fit.arma._variant import SHAPE_LIMITS, Variant, median_delay, shot_noise_of
from streamhawkes.fit.general import Expectation, RatePart, ScaledRate, kernel_starts, solve
from streamhawkes.fit.inference import FitResult
from streamhawkes.fit.kernels import decay_limits
from streamhawkes.model import ExpSum, Model, Rate, ShotNoise, single_decay, steps_of

_NAMES = ("burst_size", "burst_decay", "mark_shape", "background")
_DEPTHS = arma.DEPTHS[:3]


def fit_exactly(request: Request, variant: Variant) -> FitResult:
    """The fit, with a warning if the limit on pending offspring has shaped it."""
    result = solve(
        request,
        lambda sample, rate: ShotNoisePart(sample, rate, variant, request.fixed),
        lambda sample: _starts(request, variant, sample),
    )
    searched = math.fsum(_cut_likelihood(result.model, variant, w) for w in request.windows)
    size, decay = result.parameters["burst_size"], result.parameters["burst_decay"]
    at_limit = size > 0.4999 * variant.max_pending
    at_limit |= decay < 1.0001 * variant.slowest_decay(request.sample)
    if result.log_likelihood - searched < 0.01 and (result.converged or not at_limit):
        return result
    warning = (
        "the fit has not converged: it had to leave out histories with very many burst offspring "
        "pending; raise `max_pending`, or leave the large clusters to a kernel or a varying rate"
    )
    request.log(warning)
    return replace(result, converged=False, warnings=(*result.warnings, warning))


def _starts(request: Request, variant: Variant, sample: Sample) -> Iterator[Model]:
    """Bursts and self-excitation can swap their time scales, so each scale has its turn."""

    def start(kernel: ExpSum | None, size: float, decay: float) -> Model:
        outside = sample.rate * (1 - (kernel.branching_ratio if kernel else 0))
        size = request.fixed.get("burst_size", size + (not variant.observed))
        background = outside / 4 if variant.background else 0.0
        rate = (outside - background) / (size + variant.observed)
        burst = ExpSum(weights=(size,), decays=(decay,))
        return Model(immigration=variant.shots(rate, burst, 2.0, background), kernel=kernel)

    slowest = 2 * variant.slowest_decay(sample)
    plain, *others = islice(kernel_starts(request, sample), 1 + request.exponentials + 1)
    if plain is None:
        decay = best_exp_sum(sample, 1).decays[0]
        for factor in (1.0, 0.3, 0.05):
            yield start(None, 2.0, decay * factor)
    else:
        # Each of the other kernels is a richer Hawkes fit without one of its exponentials.
        richer = best_exp_sum(sample, len(others))
        for kernel, weight, decay in zip(others, richer.weights, richer.decays, strict=True):
            size = min(weight / max(1 - richer.weights.sum(), 0.05), 8.0)
            yield start(kernel, max(size, 0.3), max(decay, slowest))
        halved = ExpSum(weights=tuple(0.6 * w for w in plain.weights), decays=plain.decays)
        for factor in (0.3, 3.0):
            yield start(halved, 2.0, max(plain.decays) * factor)
    for decay in time_scales(sample)[1::2]:
        if decay > slowest:
            yield start(plain, 0.5 if plain else 3.0, decay)


@dataclass
class _Totals:
    """Means given the events: as in `ArmaPosterior`, and the immigrants in each step."""

    counts: Floats
    tally: Floats
    bursts: float = 0.0
    offspring: float = 0.0
    arrived: float = 0.0
    waiting: float = 0.0
    background: float = 0.0


class ShotNoisePart:
    """A point holds the rate's coordinates, then the logs of the free ones among `_NAMES`."""

    def __init__(self, sample: Sample, rate: RatePart, variant: Variant, fixed: Fixed) -> None:
        self._sample, self._rate, self._variant = sample, rate, variant
        held = variant.held | {name: fixed[name] for name in _NAMES if name in fixed}
        rates = 1e-12 * sample.rate, 1e3 * sample.rate
        slowest, fastest = decay_limits(sample, weight_is_held=False)
        decays = max(slowest, variant.slowest_decay(sample)), fastest
        limits = [(1e-12, variant.max_pending / 2), decays, SHAPE_LIMITS, rates]
        self._scale = LogScale(map(held.get, _NAMES), limits)
        self.cut, self.bounds = len(rate.bounds[0]), join_bounds(rate.bounds, self._scale.bounds)

    def expect(self, point: Floats, excitations: list[Floats]) -> Expectation:
        bursts, rate = self._bursts(point), self._rate.rate(point[: self.cut])
        totals = _Totals(np.zeros(len(self._rate.exposure)), np.zeros(0))
        value, immigrants, shares = 0.0, [], []
        scaled: list[tuple[Floats, float] | None] = [None] * len(excitations)
        if isinstance(self._rate, ScaledRate):
            shots, due = self._rate.outside(point[: self.cut])
            value, scaled = (
                -due,
                [(part, 0.0) for part in np.split(shots, self._sample.edges[1:-1])],
            )
        for window, excitation, known in zip(
            self._sample.windows, excitations, scaled, strict=True
        ):
            steps = on_clock(rate, window)
            try:
                filtered = arma.Filtered(bursts, steps, window, excitation, True, _DEPTHS, known)
            except arma.TooManyPendingError:
                return Expectation(-math.inf, np.empty(0), None)
            if not math.isfinite(value := value + filtered.value):
                return Expectation(-math.inf, np.empty(0), None)
            found = arma.smooth(filtered, tallied=bool(self._scale.free[2]))
            immigrants.append(found.p_immigrant)
            shares.append(found.p_offspring)
            totals.bursts += found.bursts
            totals.offspring += found.offspring
            totals.arrived += found.arrived
            totals.waiting += found.waiting
            totals.tally = np.polynomial.polynomial.polyadd([*totals.tally, 0], [*found.tally, 0])
            times, hidden = found.hidden
            totals.counts += np.bincount(steps.bins(times), hidden, len(totals.counts))
        if bursts.observed:
            totals.counts = self._rate.count(np.concatenate(immigrants))
        else:
            # The events say nothing of immigrants whose bursts are empty.
            empty = self._rate.rates(point[: self.cut]) * self._rate.exposure
            empty *= 1 - arma.visible_share(bursts)
            totals.counts += empty
            totals.bursts += float(empty.sum())
            totals.background = float(np.concatenate(immigrants).sum())
        return Expectation(value, np.concatenate(shares), totals)

    def gradient(self, point: Floats, totals: _Totals) -> Floats:
        bursts = self._bursts(point)
        slopes = [
            (totals.offspring - totals.bursts * bursts.size) / (1 + bursts.size / bursts.shape),
            totals.arrived - bursts.decay * totals.waiting,
            _by_shape(totals, bursts.size, bursts.shape)[1] if self._scale.free[2] else 0.0,
            totals.background - bursts.background * self._sample.duration,
        ]
        by_bursts = np.compress(self._scale.free, slopes)
        return np.concatenate([self._rate.gradient(point[: self.cut], totals.counts), by_bursts])

    def improve(self, point: Floats, totals: _Totals) -> Floats:
        bursts, free = self._bursts(point), self._scale.free
        size = totals.offspring / totals.bursts if free[0] and totals.bursts else bursts.size
        decay = totals.arrived / totals.waiting if totals.waiting > 0 else bursts.decay
        shape = bursts.shape
        if free[2] and size > 0:

            def objective(at: Floats) -> tuple[float, Floats, Floats]:
                value, slope, curve = _by_shape(totals, size, math.exp(at[0]))
                return value, np.array([slope]), np.array([[curve]])

            bounds = np.log(SHAPE_LIMITS[:1]), np.log(SHAPE_LIMITS[1:])
            shape = math.exp(maximise(objective, np.log([shape]), bounds, 10).point[0])
        of_bursts = self._scale.point(
            [size, decay, shape, totals.background / self._sample.duration]
        )
        return np.concatenate([self._rate.improve(point[: self.cut], totals.counts), of_bursts])

    def immigration(self, point: Floats) -> ShotNoise:
        size, decay, shape, background = self._scale.values(point[self.cut :]).tolist()
        kernel = ExpSum(weights=(size,), decays=(decay,))
        return self._variant.shots(self._rate.rate(point[: self.cut]), kernel, shape, background)

    def parameters(self, point: Floats) -> dict[str, float]:
        pairs = zip(_NAMES, self._scale.values(point[self.cut :]).tolist(), strict=True)
        named = {name: value for name, value in pairs if name not in self._variant.held}
        return self._rate.parameters(point[: self.cut]) | named

    def point_of(self, model: Model) -> Floats:
        shots = self._variant.nearest(model, self._sample)
        decay = single_decay(shots.kernel) or math.log(2) / median_delay(shots.kernel)
        values = shots.kernel.branching_ratio, decay, shots.mark_shape or 1.0, shots.background
        return np.concatenate([self._rate.point_of(model), self._scale.point(values)])

    def _bursts(self, point: Floats) -> arma.Bursts:
        size, decay, shape, background = self._scale.values(point[self.cut :]).tolist()
        variant = self._variant
        return arma.Bursts(size, decay, shape, variant.observed, background, variant.cut)


def _cut_likelihood(model: Model, variant: Variant, window: Window) -> float:
    """The log-likelihood as the search sees it, with the vector cut off."""
    shots, (excitation, integral) = shot_noise_of(model), excitation_of(model, window)
    bursts, rate = replace(arma.Bursts.of(shots), cut=variant.cut), on_clock(shots.rate, window)
    scaled = outside_of(model, window) if model.effects else None
    return arma.Filtered(bursts, rate, window, excitation, False, _DEPTHS, scaled).value - integral


def on_clock(rate: Rate, window: Window) -> Steps:
    return steps_of(rate).shifted(window.origin_ns / 1e9)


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
