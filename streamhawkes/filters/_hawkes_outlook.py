"""Forecasts under Poisson immigration at a constant rate."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from streamhawkes._numeric.inverse import hawkes_wait
from streamhawkes._numeric.jit import jit
from streamhawkes._numeric.vector import decay_all, dot
from streamhawkes._types import Floats
from streamhawkes.filters._kernel_sums import counts_due, kernel_ahead_all

_STEP = 0.4
"""The step in log u of the trapezoid rule, whose relative error is about exp(-pi^2 / step)."""

_FLAT = 2e-3
"""Below this share of the survival's fastest time scale, two terms of its series are enough."""


class HawkesTables:
    """A model's arrays, and the grid on which its mean wait is integrated."""

    def __init__(self, rate: float, w: Floats, b: Floats) -> None:
        self.rate, self.w, self.b = rate, w, b

    @cached_property
    def grid(self) -> tuple[Floats, Floats, Floats]:
        """Falling waits u, the rule's weights times exp(-mu u), and w_j (1 - exp(-b_j u))."""
        longest = 25 / self.rate
        # No stream can pile up more than 2^53 events in a sum.
        shortest = _FLAT / (self.rate + 2.0**53 * (self.w @ self.b) + self.b.sum())
        steps = math.ceil((math.log(longest) - math.log(shortest)) / _STEP) + 4
        waits = np.exp(math.log(longest) - _STEP * np.arange(steps))
        lost = -np.expm1(-np.outer(self.b, waits)) * self.w[:, None]
        return waits, _STEP * waits * np.exp(-self.rate * waits), lost


@dataclass(frozen=True, eq=False)
class HawkesOutlook:
    """The future from moments that each have a row of the sums A_j."""

    tables: HawkesTables
    sums: Floats

    def ahead(self, waits: Floats) -> tuple[Floats, Floats]:
        model = self.tables
        integral, excitation = kernel_ahead_all(model.w, model.b, self.sums[0], waits)
        return integral + (model.rate * waits if model.rate else 0), model.rate + excitation

    def inverse_compensator(self, level: float) -> Floats:
        model, out = self.tables, np.empty(len(self.sums))
        _inverse(model.rate, model.w, model.b, self.sums, level, out)
        return out

    def expected_wait(self) -> Floats:
        model, out = self.tables, np.full(len(self.sums), math.inf)
        if model.rate > 0:
            _mean_waits(model.rate, model.w, model.b, *model.grid, self.sums, out)
        return out

    def expected_count(self, horizon: float) -> Floats:
        model = self.tables
        offspring, per_rate = counts_due(model.w, model.b, self.sums, horizon)
        return offspring + (model.rate * per_rate if model.rate else 0)

    def linear_count(self, horizon: float) -> Floats:
        # The conditional mean is itself linear in the past events, so no linear rule does better.
        return self.expected_count(horizon)


@jit
def _inverse(mu: float, w: Floats, b: Floats, sums: Floats, level: float, out: Floats) -> None:
    for i in range(len(out)):
        out[i] = hawkes_wait(mu, w, b, sums[i], level)


@jit
def _mean_waits(
    mu: float,
    w: Floats,
    b: Floats,
    waits: Floats,
    weights: Floats,
    lost: Floats,
    sums: Floats,
    out: Floats,
) -> None:
    """The integral of S(u) = exp(-mu u - sum_j w_j A_j (1 - exp(-b_j u))), by trapezoids in log u.

    The rule's nodes below the last that is used see S(u) = 1 - lambda u, and sum in closed form.
    (Crowley's equations 23 to 25 take the inverse compensator at 1 for this mean; it is not.)
    """
    exponent, survival = np.empty(len(waits)), np.empty(len(waits))
    first_order, second_order = _STEP / math.expm1(_STEP), _STEP / math.expm1(2 * _STEP)
    for i in range(len(out)):
        intensity, bend = mu, 0.0
        for j in range(len(w)):
            intensity += w[j] * b[j] * sums[i, j]
            bend += w[j] * b[j] * sums[i, j] * b[j]
        fastest = max(intensity, math.sqrt(bend))
        needed = int(math.log(waits[0] * fastest / _FLAT) / _STEP)
        # A multiple of four nodes leaves the vector loops no scalar remainder.
        count = min((needed + 5) & ~3, len(waits))
        for k in range(count):
            exponent[k] = 0.0
        for j in range(len(w)):
            size = sums[i, j]
            for k in range(count):
                exponent[k] += size * lost[j, k]
        decay_all(1.0, exponent[:count], survival)
        last = waits[count - 1]
        out[i] = dot(survival[:count], weights) + last * (
            first_order - second_order * intensity * last
        )
