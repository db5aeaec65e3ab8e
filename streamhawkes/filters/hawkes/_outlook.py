"""Forecasts under Poisson immigration, at a constant rate, for moments that share one model."""

import math
from functools import cached_property

import numpy as np

from streamhawkes._base import Floats, Ints
from streamhawkes._numeric.jit import jit
from streamhawkes._numeric.quantiles import Generating, Rung
from streamhawkes._numeric.response import hawkes_waits
from streamhawkes._numeric.steps import Steps
from streamhawkes._numeric.varying import Grid
from streamhawkes._numeric.vector import decay, largest, log
from streamhawkes.filters._counting import Memo
from streamhawkes.filters._kernel_sums import Exponentials
from streamhawkes.filters._outlook import Outlook
from streamhawkes.filters.hawkes._parameters import Parameters, Structure
from streamhawkes.filters.hawkes._varying import VaryingParameters

STEP = 0.4
"""The step in log u of the trapezoid rule, whose relative error is about exp(-pi^2 / step)."""

FLAT = 2e-3
"""Below this share of the survival's fastest time scale, two terms of its series are enough."""

REACH = 25.0
"""The mean gaps between immigrants after which the survival is negligible."""

_MOMENTS = 128
_BELOW = STEP / math.expm1(STEP), STEP / math.expm1(2 * STEP)


class PoissonTables:
    """A model's rates and kernel, and the grid on which its mean wait is integrated."""

    def __init__(self, steps: Steps, kernel: Exponentials, scale: float) -> None:
        self.steps, self.rates, self.kernel, self.scale = steps, steps.rates, kernel, scale
        self.memo = Memo()

    @cached_property
    def steady(self) -> Parameters:
        """The model as one set, if its rate is constant."""
        w, b, sources = self.kernel.w, self.kernel.b, np.zeros(len(self.kernel.b), np.int64)
        structure = Structure(sources, self.kernel.impact)
        return Parameters(self.rates[None], w[None, None], b[None], structure)

    @cached_property
    def varying(self) -> VaryingParameters:
        """The model as one set, if its rate moves."""
        w, b, grid = self.kernel.w, self.kernel.b, Grid.of(self.steps)
        return VaryingParameters(grid, self.rates[None], w[None], b[None], self.kernel.impact)

    @cached_property
    def packed(self) -> Floats:
        """The weights, the decays and the rate, if that is constant."""
        return self.kernel.pack(self.rates[0])

    def counts(self, horizon: float) -> Floats:
        """The mean count within the horizon from a constant rate, then from a unit of each sum."""
        return self.memo.of(horizon, self._counts)

    def _counts(self, horizon: float) -> Floats:
        rate = float(self.rates[0])
        outside = rate * self.kernel.response.of_rate(horizon) if rate else 0.0
        return np.concatenate([[outside], self.kernel.breeding(horizon)])

    @cached_property
    def grid(self) -> Floats:
        """A row of falling waits u, and one of each w_j (1 - exp(-b_j u))."""
        w, b = self.kernel.w, self.kernel.b
        longest = REACH / self.rates[self.rates > 0].min()
        # No stream can pile up more than 2^53 events in a sum.
        shortest = FLAT / (self.rates.max() + 2.0**53 * (np.abs(w) @ b) + b.sum())
        steps = math.ceil((math.log(longest) - math.log(shortest)) / STEP) + 4
        waits = np.exp(math.log(longest) - STEP * np.arange(steps))
        return np.vstack([waits, -np.expm1(-np.outer(b, waits)) * w[:, None]])

    def mean_waits(self, rates: Floats, sums: Floats) -> Floats:
        """The mean wait for each row of sums, if its positive rate were to hold for ever."""
        out = np.empty(len(sums))
        if len(out):
            mean_waits(rates, self.kernel.w, self.kernel.b, self.grid, sums, out)
        return out


class ConstantOutlook(Outlook):
    """The future under a constant rate, from moments that differ only in their sums."""

    def __init__(self, tables: PoissonTables, sums: Floats) -> None:
        super().__init__(tables.kernel, sums, tables.scale)
        self._tables, self._rate = tables, float(tables.rates[0])

    def outside(self, moments: Ints, waits: Floats) -> tuple[Floats, Floats]:
        rates = np.full(len(waits), self._rate)
        return rates * waits if self._rate else rates, rates

    def outside_count(self, horizon: float) -> Floats:
        return np.full(len(self), self._tables.counts(horizon)[0])

    def generating(self, horizon: float, rung: Rung, moments: Ints) -> Generating:
        which = np.zeros(len(moments), np.int64)
        return self._tables.steady.generating(horizon, rung, which, self.sums[moments])

    def inverse_compensator(self, level: float) -> Floats:
        which = np.zeros(len(self), np.int64)
        return hawkes_waits(*self._tables.steady.pooled, which, self.sums, level)

    def scaled(self, factors: Floats) -> Outlook:
        from streamhawkes.filters.hawkes._scaled import ScaledRowOutlook

        which = np.zeros(len(self), np.int64)
        return ScaledRowOutlook(self._tables.steady, which, self.sums, None, factors)

    def expected_wait(self) -> Floats:
        if self._rate == 0:
            return np.full(len(self), math.inf)
        return self._tables.mean_waits(np.full(len(self), self._rate), self.sums)


@jit
def mean_waits(
    rates: Floats, w: Floats, b: Floats, grid: Floats, sums: Floats, out: Floats
) -> None:
    """The integral of S(u) = exp(-mu u - sum_j w_j A_j (1 - exp(-b_j u))), by trapezoids in log u.

    The rule's nodes below the last that is used see S(u) = 1 - lambda u, and sum in closed form.
    (Crowley's equations 23 to 25 take the inverse compensator at 1 for this mean; it is not.)
    """
    (first_order, second_order), waits, lost = _BELOW, grid[0], grid[1:]
    # The inner loops run over a block of moments, each of which stops at its own last node.
    work = np.empty((5 + len(w), min(len(out), _MOMENTS)))
    intensity, bend, nodes, exponent, total = work[0], work[1], work[2], work[3], work[4]
    sizes = work[5:]
    for first in range(0, len(out), _MOMENTS):
        mu = rates[first : first + _MOMENTS]
        count = len(mu)
        for i in range(count):
            intensity[i], bend[i], total[i] = mu[i], 0.0, 0.0
        for j in range(len(w)):
            for i in range(count):
                sizes[j, i] = size = sums[first + i, j]
                intensity[i] += w[j] * b[j] * size
                bend[i] += abs(w[j]) * b[j] * size * b[j]
        reach, most = waits[0] / FLAT, float(len(waits))
        for i in range(count):
            needed = log(reach * max(intensity[i], math.sqrt(bend[i]))) / STEP
            nodes[i] = np.floor(needed) + 3.0 if needed < most - 3.0 else most
        if count == 1:
            total[0] = _lone_total(mu[0], grid, sums[first], int(nodes[0]))
        for k in range(int(largest(nodes[:count])) if count > 1 else 0):
            wait, node = waits[k], float(k)
            for i in range(count):
                exponent[i] = mu[i] * wait
            for j in range(len(w)):
                share = lost[j, k]
                for i in range(count):
                    exponent[i] += sizes[j, i] * share
            for i in range(count):
                total[i] += decay(exponent[i]) * (wait if node < nodes[i] else 0.0)
        for i in range(count):
            last = waits[int(nodes[i]) - 1]
            below = last * (first_order - second_order * intensity[i] * last)
            out[first + i] = STEP * total[i] + below


@jit
def _lone_total(mu: float, grid: Floats, sums: Floats, nodes: int) -> float:
    """The sum of `mean_waits` for a block of one moment, with the inner loops over the nodes."""
    waits, lost, survival, total = grid[0], grid[1:], np.empty(nodes), 0.0
    for k in range(nodes):
        survival[k] = mu * waits[k]
    for j in range(len(sums)):
        size = sums[j]
        for k in range(nodes):
            survival[k] += size * lost[j, k]
    for k in range(nodes):
        survival[k] = decay(survival[k])
    for k in range(nodes):
        total += survival[k] * waits[k]
    return total
