"""Forecasts under renewal immigration.

Each is a sum over the candidates of a smooth function of their ages, so those functions are
tabulated once a model, on a grid in log age.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from streamhawkes._base import Floats, Ints
from streamhawkes._numeric.clusters import add_interpolated
from streamhawkes._numeric.jit import jit
from streamhawkes._numeric.laws import (
    STENCIL,
    Law,
    LogGrid,
    hazard,
    hazards,
    power_of,
    residual_lives,
    rise,
    stencil,
)
from streamhawkes._numeric.quantiles import Generating, Rung
from streamhawkes._numeric.vector import decay, decay_all, dot, largest
from streamhawkes.filters._counting import Clusters, Memo
from streamhawkes.filters._kernel_sums import Exponentials
from streamhawkes.filters._outlook import Outlook
from streamhawkes.filters.renewal._counts import Counts, Renewals, from_weights
from streamhawkes.filters.renewal._recursions import AGE, LOG_WEIGHT, log_sum, normalise

_SHARPEST = 8.0
"""A sharper law would need large tables, and has few candidates to sum over anyway."""


class _CountLaw(NamedTuple):
    """What `Renewals` gives for a horizon and a rung; `table` has the factor at each tabled age."""

    clusters: Clusters
    renewals: Renewals
    exponent: Floats
    solved: Floats
    table: Floats


class RenewalTables:
    """What the states of one model share. Each table is made when it is first needed."""

    def __init__(self, law: Law, kernel: Exponentials, mean_gap: float) -> None:
        self.law, self.kernel, self.mean_gap = law, kernel, mean_gap
        self._memo = Memo()

    @cached_property
    def grid(self) -> LogGrid:
        """The ages that the tables cover, beside 0."""
        oldest = self._age_at(45.0)
        if self.law.sharpness > _SHARPEST:
            return LogGrid(oldest, oldest, 1e-9)
        return LogGrid(1e-9 * self._typical, oldest, 0.1 / self.law.sharpness)

    @cached_property
    def survival(self) -> tuple[Floats, Floats, Floats, float]:
        """The trapezoid rule in log u for the mean wait.

        Its falling waits u; the survival to each from each age of the grid, and last from age 0;
        w_j (1 - exp(-b_j u)); and its step.
        """
        w, b, step = self.kernel.w, self.kernel.b, 0.35 / self.law.sharpness
        shortest = 1e-6 / (1 / self._typical + 100 * (w @ b))
        waits = np.exp(np.arange(math.log(self._age_at(100.0)), math.log(shortest), -step))
        table = _survival_table(self.law, np.r_[self.grid.nodes, 0.0], waits)
        return waits, table, -np.expm1(-np.outer(b, waits)) * w[:, None], step

    def counts(self, horizon: float) -> tuple[Counts, Floats]:
        """The count within the horizon at any age; and at each age of the grid, and last at 0."""

        def make() -> tuple[Counts, Floats]:
            counts = Counts(self.law, self.kernel.response, horizon)
            return counts, counts.at(np.r_[self.grid.nodes, 0.0])

        return self._memo.get(horizon, make)

    def law_of(self, horizon: float, rung: Rung) -> "_CountLaw":
        def weigh() -> tuple[Renewals, Floats]:
            renewals = Renewals(self.law, self.mean_gap, horizon)
            return renewals, renewals.weights(self.ages)

        def solve() -> _CountLaw:
            renewals, weights = self._memo.get((horizon, "weights"), weigh)
            clusters = self.kernel.clusters(horizon, rung)
            solved, exponent = renewals.solve(clusters)
            return _CountLaw(clusters, renewals, exponent, solved, from_weights(weights, solved))

        return self._memo.get((horizon, rung.period), solve)

    @cached_property
    def ages(self) -> Floats:
        """Those at which the count's law is tabulated: 0, and every other one of the grid."""
        return np.asarray(np.r_[0.0, self.grid.nodes[::2]])

    @cached_property
    def _typical(self) -> float:
        return self._age_at(math.log(2))

    def _age_at(self, level: float) -> float:
        return float(residual_lives(self.law, np.zeros(1), np.array([level]))[0])


class RenewalOutlook(Outlook):
    """The future from moments that each have `sizes` candidates, end to end in `trail`."""

    def __init__(self, tables: RenewalTables, sums: Floats, sizes: Ints, trail: Floats) -> None:
        super().__init__(tables.kernel, sums, tables.mean_gap)
        self._tables, self._edges = tables, np.r_[0, np.cumsum(sizes)]
        self._ages = trail[AGE, : self._edges[-1]]
        self._logs = trail[LOG_WEIGHT, : self._edges[-1]]

    def outside(self, moments: Ints, waits: Floats) -> tuple[Floats, Floats]:
        out = _outside(self._tables.law, self._edges, self._ages, self._logs, moments, waits)
        return out[0], out[1]

    def outside_count(self, horizon: float) -> Floats:
        if horizon == 0:
            return np.zeros(len(self))
        grid, (counts, table) = self._tables.grid, self._tables.counts(horizon)
        if not np.isfinite(table).all():
            return np.full(len(self), math.inf)
        values = _look_up(self._ages, self._logs, grid.origin, grid.step, table)
        beyond = np.isnan(values)
        values[beyond] = counts.at(self._ages[beyond])
        owners = np.repeat(np.arange(len(self)), np.diff(self._edges))
        return np.asarray(np.bincount(owners, values * np.exp(self._logs), len(self)), float)

    def generating(self, horizon: float, rung: Rung, moments: Ints) -> Generating:
        law, known = self._tables.law_of(horizon, rung), self._tables.ages
        owners, ages, chances = _candidates(self._edges, self._ages, self._logs, moments)
        factor = np.zeros((len(moments), len(rung.logs)))
        tabled = (ages == 0) | ((ages >= known[2]) & (ages <= known[-2]))
        if not tabled.all():
            for part in np.array_split(np.flatnonzero(~tabled), 1 + len(ages) // 4096):
                own = from_weights(law.renewals.weights(ages[part]), law.solved)
                np.add.at(factor, owners[part], chances[part, None] * own)
            owners, ages, chances = owners[tabled], ages[tabled], chances[tabled]
        add_interpolated(known, law.table, owners, ages, chances, factor)
        return law.clusters.generating(self.sums[moments], law.exponent, factor)

    def expected_wait(self) -> Floats:
        tables, waits = self._tables, np.full(len(self), math.nan)
        if tables.law.sharpness <= _SHARPEST:
            grid = tables.grid
            _mean_waits(
                self._edges, self._ages, self._logs, self.sums,
                grid.origin, grid.step, *tables.survival, waits,
            )  # fmt: skip
        if (beyond := np.isnan(waits)).any():
            waits[beyond] = self._integrate_survival(np.flatnonzero(beyond))
        return waits


@jit
def _candidates(
    edges: Ints, ages: Floats, logs: Floats, moments: Ints
) -> tuple[Ints, Floats, Floats]:
    """The candidates that matter at some moments: whose they are, their ages and their chances."""
    room, count = (edges[moments + 1] - edges[moments]).sum(), 0
    owners, kept, chances = np.empty(room, np.int64), np.empty(room), np.empty(room)
    for i, moment in enumerate(moments):
        for j in range(edges[moment], edges[moment + 1]):
            if logs[j] > -16.0:
                owners[count], kept[count], chances[count] = i, ages[j], decay(-logs[j])
                count += 1
    return owners[:count], kept[:count], chances[:count]


@jit
def _outside(
    law: Law, edges: Ints, ages: Floats, logs: Floats, moments: Ints, waits: Floats
) -> Floats:
    out, work = np.empty((2, len(waits))), np.empty((5, np.diff(edges).max() if len(waits) else 0))
    base, later, weights, log_hazards, scratch = work[0], work[1], work[2], work[3], work[4]
    moment, log_total, power = -1, 0.0, power_of(law)
    for i in range(len(waits)):
        low, count = edges[moments[i]], edges[moments[i] + 1] - edges[moments[i]]
        if moments[i] != moment:
            moment, log_total = moments[i], log_sum(logs[low : low + count], scratch)
            for j in range(count):
                later[j] = max(ages[low + j], 1e-300 * law.scale)
            hazards(law, later[:count], base, log_hazards)
            if ages[low + count - 1] == 0.0:
                base[count - 1] = 0.0
        for j in range(count):
            later[j] = min(ages[low + j] + waits[i], 1e290 * law.scale)
        hazards(law, later[:count], weights, log_hazards)
        if later[count - 1] == 0.0:
            weights[count - 1], log_hazards[count - 1] = hazard(law, 0.0)
        for j in range(count):
            weights[j] = logs[low + j] - rise(power, ages[low + j], waits[i], base[j], weights[j])
        log_survival = normalise(weights[:count], scratch)
        for j in range(count):
            log_hazards[j] += weights[j]
        out[0, i] = math.inf if waits[i] == math.inf else max(log_total - log_survival, 0.0)
        top = largest(log_hazards[:count])
        if math.isfinite(top):
            top = log_sum(log_hazards[:count], scratch)
        out[1, i] = math.exp(top)
    return out


@jit
def _survival_table(law: Law, ages: Floats, waits: Floats) -> Floats:
    table, scratch = np.empty((len(ages), len(waits))), np.empty(len(waits))
    for g in range(len(ages)):
        hazards(law, ages[g] + waits, table[g], scratch)
        decay_all(1.0, table[g] - hazard(law, ages[g])[0], table[g])
    return table


@jit
def _look_up(ages: Floats, logs: Floats, origin: float, step: float, table: Floats) -> Floats:
    """A tabulated function at each age; NaN where the grid does not reach an age that matters."""
    out = np.zeros(len(ages))
    for j in range(len(ages)):
        if ages[j] == 0.0:
            out[j] = table[-1]
        elif logs[j] > -25.0:
            first, shares = stencil((math.log(ages[j]) - origin) / step)
            if 0 <= first < len(table) - STENCIL:
                for k in range(STENCIL):
                    out[j] += shares[k] * table[first + k]
            else:
                out[j] = math.nan
    return out


@jit
def _mean_waits(
    edges: Ints,
    ages: Floats,
    logs: Floats,
    sums: Floats,
    origin: float,
    age_step: float,
    waits: Floats,
    table: Floats,
    lost: Floats,
    step: float,
    out: Floats,
) -> None:
    """The mean waits that the tables can give; the others are left as they are."""
    nodes, size = len(table) - 1, len(waits)
    masses, outside, inside = np.zeros(nodes + 1), np.empty(size), np.empty(size)
    for i in range(len(out)):
        low, high, covered = nodes, 0, True
        for j in range(edges[i], edges[i + 1]):
            if ages[j] == 0.0:
                masses[nodes] += decay(-logs[j])
            elif logs[j] > -25.0:
                first, shares = stencil((math.log(ages[j]) - origin) / age_step)
                if not 0 <= first <= nodes - STENCIL:
                    covered = False
                    continue
                low, high, weight = min(low, first), max(high, first + STENCIL), decay(-logs[j])
                for k in range(STENCIL):
                    masses[first + k] += weight * shares[k]
        for k in range(size):
            outside[k], inside[k] = masses[nodes] * table[nodes, k], 0.0
        masses[nodes] = 0.0
        for g in range(low, high):
            mass, masses[g] = masses[g], 0.0
            if mass != 0.0:
                for k in range(size):
                    outside[k] += mass * table[g, k]
        for j in range(len(lost)):
            excited = sums[i, j]
            for k in range(size):
                inside[k] += excited * lost[j, k]
        for k in range(size):
            outside[k] *= decay(inside[k])
        # Below the last node the survival lies between its value there and 1.
        total = step * (dot(outside, waits) + waits[-1] * outside[-1] / math.expm1(step))
        if covered and waits[-1] * (1.0 - outside[-1]) < 1e-7 * total:
            out[i] = total
