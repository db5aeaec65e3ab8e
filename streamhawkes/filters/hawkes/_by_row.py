"""Forecasts, in all and by type, from moments that may each have Hawkes parameters of their own."""

import math
from functools import cached_property

import numpy as np

from streamhawkes._base import Floats, Ints
from streamhawkes._numeric.jit import jit
from streamhawkes._numeric.response import hawkes_waits, kernels_ahead
from streamhawkes._numeric.vector import decay, decay_all, dot
from streamhawkes.filters._kernel_sums import products
from streamhawkes.filters._outlook import Outlook
from streamhawkes.filters.hawkes._outlook import FLAT, REACH, STEP

_FALLING = np.exp(-STEP * np.arange(400))


class Parameters:
    """Sets of rates mu[e, type], weights w[e, type, channel] and decays b[e, channel].

    `sources` has each channel's type. An array for a horizon stands for each set's in `horizons`.
    """

    horizons: Floats

    def __init__(self, mu: Floats, w: Floats, b: Floats, sources: Ints) -> None:
        self.mu, self.w, self.b, self.sources = mu, w, b, sources
        self._counts: tuple[float | None, Floats] | None = None

    @cached_property
    def pooled(self) -> tuple[Floats, Floats, Floats]:
        """Until the next event, all types act as one with this rate, weights and decays."""
        return self.mu.sum(axis=1), self.w.sum(axis=1), self.b

    def counts(self, horizon: float) -> Floats:
        """Each type's mean count within the horizon: from the rates, then a unit of each sum."""
        known, key = self._counts, None if np.ndim(horizon) else horizon
        if known is None or known[0] != key:
            horizons = self.horizons if key is None else np.full(len(self.b), float(key))
            known = self._counts = key, _responses(self.mu, self.w, self.b, self.sources, horizons)
        return known[1]


class RowOutlook(Outlook):
    """Moment n has the set `which[n]`; `befores` has each type's intensity before its event."""

    def __init__(self, sets: Parameters, which: Ints, sums: Floats, befores: Floats | None) -> None:
        self._sets, self._which, self.sums, self._befores = sets, which, sums, befores

    def outside(self, moments: Ints, waits: Floats) -> tuple[Floats, Floats]:
        rates = self._sets.pooled[0][self._which[moments]]
        return rates * np.where(rates > 0, waits, 0.0), rates

    def outside_count(self, horizon: float) -> Floats:
        return np.asarray(self._count(horizon, np.zeros_like(self.sums)).sum(axis=1))

    def inside(self, moments: Ints, waits: Floats) -> tuple[Floats, Floats]:
        return kernels_ahead(*self._sets.pooled[1:], self._which, self.sums, moments, waits)

    def expected_count(self, horizon: float) -> Floats:
        return np.asarray(self._count(horizon, self.sums).sum(axis=1))

    def inverse_compensator(self, level: float) -> Floats:
        return hawkes_waits(*self._sets.pooled, self._which, self.sums, level)

    def expected_wait(self) -> Floats:
        return _integrals(*self._sets.pooled, self._which, self.sums, False)[:, 0]

    def by_type(self, quantity: str, horizon: float) -> Floats:
        if quantity == "expected_count":
            return self._count(horizon, self.sums)
        if quantity == "intensity" and self._befores is not None:
            return self._befores
        # A type's chance to be next is the integral of its intensity times the survival.
        sets, factors = self._sets, np.ones((len(self), 1 + self.sums.shape[1]))
        if quantity == "p_next":
            factors = _integrals(*self._sets.pooled, self._which, self.sums, True)
        factors[:, 1:] *= self.sums
        heights = np.concatenate([sets.mu[..., None], sets.w * sets.b[:, None]], axis=2)
        return products(heights, self._which, factors)

    def _count(self, horizon: float, sums: Floats) -> Floats:
        return products(self._sets.counts(horizon), self._which, np.c_[np.ones(len(self)), sums])


@jit
def _integrals(mu: Floats, w: Floats, b: Floats, which: Ints, sums: Floats, each: bool) -> Floats:
    """The integral of the survival S and, if asked, of exp(-b_c u) S for each channel.

    The rule is that of a fixed model, trapezoids in log u, on nodes that fall from 25 / mu.
    Moments that follow one another with the same parameters share the kernel's values there.
    """
    channels, size = b.shape[1], len(_FALLING)
    out = np.empty((len(which), 1 + channels * each))
    kept, exponent, survival = np.empty((channels, size)), np.empty(size), np.empty(size)
    first_order, second_order = STEP / math.expm1(STEP), STEP / math.expm1(2 * STEP)
    entry, ready = -1, 0
    for n, e in enumerate(which):
        intensity, bend, quickest = mu[e], 0.0, 0.0
        for c in range(channels):
            intensity += w[e, c] * b[e, c] * sums[n, c]
            bend += w[e, c] * b[e, c] * sums[n, c] * b[e, c]
            quickest = max(quickest, b[e, c] * each)
        fastest = max(intensity, math.sqrt(bend), quickest)
        # With no immigrants the wait is infinite, but the channels' integrals are not.
        rate = mu[e] if mu[e] > 0 or channels == 0 else b[e].min()
        if not (rate > 0 and fastest > 0):
            out[n] = 0.0 if each else math.inf
            continue
        longest = REACH / rate
        needed = int(min(max(math.log(longest * fastest / FLAT) / STEP, 0.0), size))
        count = min((needed + 5) & ~3, size)
        if e != entry or count > ready:
            entry, ready = e, count
            for c in range(channels):
                reach = b[e, c] * longest
                for k in range(count):
                    kept[c, k] = decay(reach * _FALLING[k])
        reach = mu[e] * longest
        for k in range(count):
            exponent[k] = reach * _FALLING[k]
        for c in range(channels):
            due = w[e, c] * sums[n, c]
            for k in range(count):
                exponent[k] += due * (1.0 - kept[c, k])
        decay_all(1.0, exponent[:count], survival)
        last = longest * _FALLING[count - 1]
        below = last * (first_order - second_order * intensity * last)
        out[n, 0] = STEP * longest * dot(survival[:count], _FALLING) + below
        if mu[e] == 0 and not each:
            out[n, 0] = math.inf
        for c in range(channels * each):
            for k in range(count):
                exponent[k] = survival[k] * kept[c, k]
            area = STEP * longest * dot(exponent[:count], _FALLING)
            out[n, 1 + c] = area + below - second_order * b[e, c] * last * last
    return out


@jit
def _responses(mu: Floats, w: Floats, b: Floats, sources: Ints, horizons: Floats) -> Floats:
    d, channels = w.shape[1:]
    out, size = np.empty((len(mu), d, 1 + channels)), 1 + channels + d
    system, result, scratch = np.empty((size, size)), np.empty((size, size)), np.empty((size, size))
    for e, horizon in enumerate(horizons):
        if d == 1 and 0 < channels <= 2:
            last = channels - 1
            pairs = w[e, 0, 0], b[e, 0], w[e, 0, last] * last, b[e, last] * last
            per_rate, first, second = _of_two(*pairs, horizon)
            out[e, 0, 0] = mu[e, 0] * per_rate if mu[e, 0] > 0 else 0.0
            out[e, 0, channels], out[e, 0, 1] = second, first
            continue
        # The variables are 1, the sums a and the counts N, with a' = m - b a and N' = m.
        system[:] = 0.0
        for i in range(d):
            system[1 + channels + i, 0] = mu[e, i] * horizon
            for c in range(channels):
                system[1 + channels + i, 1 + c] = w[e, i, c] * b[e, c] * horizon
        for c in range(channels):
            for k in range(1 + channels):
                system[1 + c, k] = system[1 + channels + sources[c], k]
            system[1 + c, 1 + c] -= b[e, c] * horizon
        _exp_minus_identity(system, 1 + channels, result, scratch)
        for i in range(d):
            for k in range(1 + channels):
                count = result[1 + channels + i, k]
                out[e, i, k] = math.inf if math.isnan(count) else count
    return out


@jit
def _of_two(
    w1: float, b1: float, w2: float, b2: float, horizon: float
) -> tuple[float, float, float]:
    """For two exponentials, diag(b) - v v' with v = sqrt(w b) has its modes in closed form."""
    v1, v2 = math.sqrt(w1 * b1), math.sqrt(w2 * b2)
    left, right, across = b1 - v1 * v1, b2 - v2 * v2, -v1 * v2
    tangent = 0.0
    if across != 0:
        half = (right - left) / (2 * across)
        tangent = math.copysign(1.0, half) / (abs(half) + math.sqrt(1 + half * half))
    cosine = 1 / math.sqrt(1 + tangent * tangent)
    sine, per_rate, first, second = tangent * cosine, horizon, 0.0, 0.0
    modes = (left - tangent * across, cosine, -sine), (right + tangent * across, sine, cosine)
    for rate, x, y in modes:
        z, height = max(rate * horizon, -700.0), (v1 * x + v2 * y) * horizon
        if height != 0:
            once = -math.expm1(-z) / z if z != 0 else 1.0
            twice = (1 - once) / z if abs(z) > 1e-3 else 1 / 2 - z * (1 / 6 - z / 24)
            per_rate += height * height * twice
            first, second = first + v1 * x * height * once, second + v2 * y * height * once
    return per_rate, first, second


@jit
def _exp_minus_identity(matrix: Floats, width: int, result: Floats, scratch: Floats) -> None:
    """exp(matrix) - I by scaling and squaring, where only the first columns are not 0.

    Squaring exp(matrix) itself, as scipy does, rounds a slow decay away beside a fast one.
    """
    halvings = max(0, math.frexp(np.abs(matrix).max() * width)[1] + 4)
    matrix *= 0.5**halvings
    result[:] = 0.0
    for step in range(-8, halvings):
        # Horner's rule for the series, R = (M + M R) / k, and then R = 2 R + R R.
        left = matrix if step < 0 else result
        lead, factor = (1.0, -1.0 / step) if step < 0 else (2.0, 1.0)
        for i in range(len(matrix)):
            for j in range(width):
                scratch[i, j] = lead * left[i, j]
            for k in range(width):
                entry = left[i, k]
                for j in range(width):
                    scratch[i, j] += entry * result[k, j]
        for i in range(len(matrix)):
            for j in range(width):
                result[i, j] = scratch[i, j] * factor
