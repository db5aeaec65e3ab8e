"""Forecasts from moments that each have Hawkes parameters of their own."""

import math
from functools import cached_property

import numpy as np

from streamhawkes._base import Floats, Ints
from streamhawkes._numeric.inverse import hawkes_wait, kernel_ahead
from streamhawkes._numeric.jit import jit
from streamhawkes._numeric.vector import decay, decay_all, dot
from streamhawkes.filters import Outlook
from streamhawkes.filters.hawkes import FLAT, REACH, STEP
from streamhawkes.learn.online.hawkes._counts import responses

_FALLING = np.exp(-STEP * np.arange(400))


class MovingOutlook(Outlook):
    """Moment n has the parameters `table[which[n]]`, as in the learner's `Batch`.

    `horizons` may be passed for a horizon. `befores` has each type's intensity just
    before each moment's event, where there is one.
    """

    def __init__(
        self,
        sources: Ints,
        table: Floats,
        which: Ints,
        sums: Floats,
        befores: Floats | None = None,
    ) -> None:
        channels = len(sources)
        d = (table.shape[1] - 2 - channels) // (channels + 1)
        self.sums, self._which, self._sources, self._befores = sums, which, sources, befores
        self._table, self._mu = table, table[:, 2 : 2 + d].copy()
        self._w = table[:, 2 + d : 2 + d + d * channels].copy().reshape(len(table), d, channels)
        self._b = table[:, 2 + d + d * channels :].copy()
        self._counts: tuple[float, Floats] | None = None

    @property
    def versions(self) -> Ints:
        """The version of each moment's parameters."""
        return self._table[:, 0].astype(np.int64)[self._which]

    @property
    def horizons(self) -> Floats:
        """The horizon that each moment's stream found for itself."""
        return self._table[:, 1][self._which]

    def branching_ratios(self) -> Floats:
        """Each moment's branching ratio."""
        d = self._mu.shape[1]
        matrices = self._w @ (self._sources[:, None] == np.arange(d))
        ratios = matrices[:, 0, 0] if d == 1 else np.abs(np.linalg.eigvals(matrices)).max(axis=1)
        return np.asarray(ratios[self._which])

    def outside(self, moments: Ints, waits: Floats) -> tuple[Floats, Floats]:
        rates = self._pooled[0][self._which[moments]]
        return rates * np.where(rates > 0, waits, 0.0), rates

    def outside_count(self, horizon: float) -> Floats:
        return np.asarray(self._count(horizon, np.zeros_like(self.sums)).sum(axis=1))

    def inside(self, moments: Ints, waits: Floats) -> tuple[Floats, Floats]:
        own = _ahead(self._pooled[1], self._b, self._which[moments], self.sums[moments], waits)
        return own[0], own[1]

    def expected_count(self, horizon: float) -> Floats:
        return np.asarray(self._count(horizon, self.sums).sum(axis=1))

    def inverse_compensator(self, level: float) -> Floats:
        return _inverse(*self._pooled, self._b, self._which, self.sums, level)

    def expected_wait(self) -> Floats:
        return _integrals(*self._pooled, self._b, self._which, self.sums, False)[:, 0]

    def by_type(self, quantity: str, horizon: float) -> Floats:
        if quantity == "expected_count":
            return self._count(horizon, self.sums)
        if quantity == "intensity" and self._befores is not None:
            return self._befores
        # A type's chance to be next is the integral of its intensity times the survival.
        factors = np.ones((len(self), 1 + len(self._sources)))
        if quantity == "p_next":
            factors = _integrals(*self._pooled, self._b, self._which, self.sums, True)
        factors[:, 1:] *= self.sums
        heights = np.concatenate([self._mu[..., None], self._w * self._b[:, None]], axis=2)
        return _apply(heights, self._which, factors)

    @cached_property
    def _pooled(self) -> tuple[Floats, Floats]:
        """Until the next event, all types act as one with this rate and these weights."""
        return self._mu.sum(axis=1), self._w.sum(axis=1)

    def _count(self, horizon: float, sums: Floats) -> Floats:
        if self._counts is None or self._counts[0] is not horizon:
            own = np.ndim(horizon) > 0
            horizons = self._table[:, 1].copy() if own else np.full(len(self._table), horizon)
            self._counts = horizon, responses(self._mu, self._w, self._b, self._sources, horizons)
        return _apply(self._counts[1], self._which, np.c_[np.ones(len(self)), sums])


@jit
def _ahead(w: Floats, b: Floats, which: Ints, sums: Floats, waits: Floats) -> Floats:
    out = np.empty((2, len(waits)))
    for n in range(len(waits)):
        out[0, n], out[1, n] = kernel_ahead(w[which[n]], b[which[n]], sums[n], waits[n])
    return out


@jit
def _inverse(mu: Floats, w: Floats, b: Floats, which: Ints, sums: Floats, level: float) -> Floats:
    out = np.empty(len(which))
    for n, e in enumerate(which):
        out[n] = hawkes_wait(mu[e], w[e], b[e], sums[n], level)
    return out


@jit
def _apply(matrices: Floats, which: Ints, vectors: Floats) -> Floats:
    """Each moment's matrix times its vector, with 0 x inf = 0."""
    out = np.zeros((len(which), matrices.shape[1]))
    for n, e in enumerate(which):
        for i in range(matrices.shape[1]):
            for c in range(matrices.shape[2]):
                if vectors[n, c] != 0.0:
                    out[n, i] += matrices[e, i, c] * vectors[n, c]
    return out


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
