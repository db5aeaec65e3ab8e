"""Hawkes forecasts, in all and by type, where each moment may have different parameters.

That is so when keys learn: each event's forecast uses the parameters that its key then had.
"""

import math

import numpy as np

from streamhawkes._base import Floats, Ints
from streamhawkes._numeric.jit import jit
from streamhawkes._numeric.quantiles import Generating, Rung
from streamhawkes._numeric.response import hawkes_waits, kernels_ahead
from streamhawkes._numeric.vector import decay, decay_all, dot
from streamhawkes.filters._kernel_sums import products
from streamhawkes.filters._outlook import Outlook
from streamhawkes.filters.hawkes._outlook import FLAT, REACH, STEP
from streamhawkes.filters.hawkes._parameters import Parameters

_FALLING = np.exp(-STEP * np.arange(400))
"""The nodes of the quadrature, as shares of the longest wait."""


class RowOutlook(Outlook):
    """Moment n has the kernel's ``sums[n]``, and the parameters numbered ``which[n]``.

    `befores` has each type's intensity just before each moment's event. It is None for moments
    that follow no event, and then the intensity is that at the moment itself.
    """

    def __init__(self, sets: Parameters, which: Ints, sums: Floats, befores: Floats | None) -> None:
        self._sets, self._which, self.sums, self._befores = sets, which, sums, befores

    def outside(self, moments: Ints, waits: Floats) -> tuple[Floats, Floats]:
        mu, _, _ = self._sets.pooled
        rates = mu[self._which[moments]]
        return rates * np.where(rates > 0, waits, 0.0), rates

    def inside(self, moments: Ints, waits: Floats) -> tuple[Floats, Floats]:
        _, w, b = self._sets.pooled
        return kernels_ahead(w, b, self._which, self.sums, moments, waits)

    def expected_count(self, horizon: float) -> Floats:
        counts = self._count(horizon)
        return counts[:, 0] if counts.shape[1] == 1 else np.asarray(counts.sum(axis=1))

    def generating(self, horizon: float, rung: Rung, moments: Ints) -> Generating:
        return self._sets.generating(horizon, rung, self._which[moments], self.sums[moments])

    def inverse_compensator(self, level: float) -> Floats:
        return hawkes_waits(*self._sets.pooled, self._which, self.sums, level)

    def expected_wait(self) -> Floats:
        return _integrals(*self._sets.pooled, self._which, self.sums, False)[:, 0]

    def by_type(self, quantity: str, horizon: float) -> Floats:
        if quantity == "expected_count":
            return self._count(horizon)
        if quantity == "intensity" and self._befores is not None:
            return self._befores
        # A type's intensity is linear in 1 and the sums. Its chance to be next is the integral of
        # that times the survival, which puts a factor on each of those terms.
        sets, factors = self._sets, np.ones((len(self), 1 + self.sums.shape[1]))
        if quantity == "p_next":
            factors = _integrals(*self._sets.pooled, self._which, self.sums, True)
        factors[:, 1:] *= self.sums
        heights = np.concatenate([sets.mu[..., None], sets.w * sets.b[:, None]], axis=2)
        return products(heights, self._which, factors)

    def type_intensities(self, moments: Ints, waits: Floats) -> Floats:
        sets, which = self._sets, self._which[moments]
        kept = sets.b[which] * np.exp(-sets.b[which] * waits[:, None]) * self.sums[moments]
        return np.asarray(sets.mu[which] + products(np.ascontiguousarray(sets.w), which, kept))

    def scaled(self, factors: Floats) -> Outlook:
        from streamhawkes.filters.hawkes._scaled import ScaledRowOutlook

        return ScaledRowOutlook(self._sets, self._which, self.sums, self._befores, factors)

    def _count(self, horizon: float) -> Floats:
        """Each type's mean count within the horizon."""
        factors = np.empty((len(self), 1 + self.sums.shape[1]))
        factors[:, 0], factors[:, 1:] = 1.0, self.sums
        return products(self._sets.counts(horizon), self._which, factors)


@jit
def _integrals(
    mu: Floats, w: Floats, b: Floats, which: Ints, sums: Floats, by_channel: bool
) -> Floats:
    """The integral of the survival S and, if asked, of exp(-b_c u) S for each channel.

    S(u) = exp(-mu u - sum_c w_c A_c (1 - exp(-b_c u))), where A are the sums, and its integral is
    the mean wait. The rule is trapezoids in log u, on nodes that fall from `REACH` / mu until S is
    nearly straight. Below those, S = 1 - intensity u, and the rest of the nodes sum in closed form.
    Moments that follow one another with the same parameters share exp(-b_c u) at the nodes.
    """
    channels, size = b.shape[1], len(_FALLING)
    out = np.empty((len(which), 1 + channels * by_channel))
    kept = np.empty((channels, size))
    exponent, survival, integrand = np.empty(size), np.empty(size), np.empty(size)
    first_order, second_order = STEP / math.expm1(STEP), STEP / math.expm1(2 * STEP)
    kept_set, kept_nodes = -1, 0
    for n, e in enumerate(which):
        # The intensity now, and how steeply it falls, tell how soon S stops being straight.
        intensity, fall, top_decay, slowest = mu[e], 0.0, 0.0, math.inf
        for c in range(channels):
            intensity += w[e, c] * b[e, c] * sums[n, c]
            fall += abs(w[e, c]) * b[e, c] * sums[n, c] * b[e, c]
            top_decay, slowest = max(top_decay, b[e, c] * by_channel), min(slowest, b[e, c])
        fastest = max(intensity, math.sqrt(fall), top_decay)
        # With no immigrants the wait is infinite, but the channels' integrals are not.
        rate = mu[e] if mu[e] > 0 or channels == 0 else slowest
        if not (rate > 0 and fastest > 0):
            out[n] = 0.0 if by_channel else math.inf
            continue
        longest = REACH / rate
        needed = int(min(max(math.log(longest * fastest / FLAT) / STEP, 0.0), size))
        count = min((needed + 2 + 3) // 4 * 4, size)  # Two spare nodes, in whole vectors of four.
        if e != kept_set or count > kept_nodes:
            kept_set, kept_nodes = e, count
            for c in range(channels):
                reach = b[e, c] * longest
                for k in range(count):
                    kept[c, k] = decay(reach * _FALLING[k])  # That is exp(-x).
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
        if mu[e] == 0 and not by_channel:
            out[n, 0] = math.inf
        for c in range(channels * by_channel):
            for k in range(count):
                integrand[k] = survival[k] * kept[c, k]
            area = STEP * longest * dot(integrand[:count], _FALLING)
            out[n, 1 + c] = area + below - second_order * b[e, c] * last * last
    return out
