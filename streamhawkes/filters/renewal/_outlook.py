"""Forecasts under renewal immigration.

A candidate is a past event that may have been the last immigrant. Mean waits and counts come from
`_tables`. The compensator and its inverse are summed here, over the candidates themselves.
"""

import math

import numpy as np

from streamhawkes._base import Floats, Ints
from streamhawkes._numeric.clusters import add_interpolated
from streamhawkes._numeric.jit import jit
from streamhawkes._numeric.laws import (
    Law,
    hazard,
    hazards,
    power_of,
    rise,
)
from streamhawkes._numeric.quantiles import Generating, Rung
from streamhawkes._numeric.response import kernel_ahead
from streamhawkes._numeric.vector import add_up, decay, largest
from streamhawkes.filters._outlook import Outlook, closer, search_from
from streamhawkes.filters.renewal._counts import from_weights
from streamhawkes.filters.renewal._recursions import AGE, LOG_WEIGHT, log_sum, normalise
from streamhawkes.filters.renewal._tables import RenewalTables, look_up, mean_waits, widest


class RenewalOutlook(Outlook):
    """The future from moments whose candidates are in `trail`, from one of `edges` to the next."""

    def __init__(self, tables: RenewalTables, sums: Floats, edges: Ints, trail: Floats) -> None:
        super().__init__(tables.kernel, sums, tables.mean_gap)
        self._tables, self._edges, self._trail = tables, edges, trail

    def outside(self, moments: Ints, waits: Floats) -> tuple[Floats, Floats]:
        out = _outside(self._tables.law, self._edges, self._trail, moments, waits)
        return out[0], out[1]

    def outside_count(self, horizon: float) -> Floats:
        if horizon == 0:
            return np.zeros(len(self))
        grid, (counts, table) = self._tables.grid, self._tables.counts(horizon)
        if table is None:
            return np.full(len(self), math.inf)
        found, beyond = look_up(self._edges, self._trail, grid.origin, grid.step, table)
        if len(beyond):
            ages, logs = self._trail[AGE, beyond], self._trail[LOG_WEIGHT, beyond]
            owners = self._edges.searchsorted(beyond, "right")
            np.add.at(found, owners - 1, counts.at(ages) * np.exp(logs))
        return found

    def inverse_compensator(self, level: float) -> Floats:
        law, kernel = self._tables.law, self.kernel
        return waits_for(
            law, kernel.w, kernel.b, self.scale, self._edges, self._trail, self.sums, level
        )

    def generating(self, horizon: float, rung: Rung, moments: Ints) -> Generating:
        law, known = self._tables.law_of(horizon, rung), self._tables.ages
        owners, ages, chances = _candidates(self._edges, self._trail, moments)
        factor = np.zeros((len(moments), len(rung.logs)))
        tabled = (ages == 0) | ((ages >= known[2]) & (ages <= known[-2]))
        if not tabled.all():
            for part in np.array_split(np.flatnonzero(~tabled), 1 + len(ages) // 4096):
                exact = from_weights(law.renewals.weights(ages[part]), law.solved)
                np.add.at(factor, owners[part], chances[part, None] * exact)
            owners, ages, chances = owners[tabled], ages[tabled], chances[tabled]
        add_interpolated(known, law.table, owners, ages, chances, factor)
        return law.clusters.generating(self.sums[moments], law.exponent, factor)

    def expected_wait(self) -> Floats:
        tables = self._tables
        if tables.sharp:
            return self._integrate_survival(np.arange(len(self)))
        grid = tables.grid
        waits = mean_waits(
            self._edges, self._trail, self.sums, grid.origin, grid.step, *tables.survival
        )
        if len(beyond := np.flatnonzero(np.isnan(waits))):
            waits[beyond] = self._integrate_survival(beyond)
        return waits


@jit
def _candidates(edges: Ints, trail: Floats, moments: Ints) -> tuple[Ints, Floats, Floats]:
    """The candidates that matter at some moments: whose they are, their ages and their chances."""
    ages, logs = trail[AGE], trail[LOG_WEIGHT]
    room, count = (edges[moments + 1] - edges[moments]).sum(), 0
    owners, kept, chances = np.empty(room, np.int64), np.empty(room), np.empty(room)
    for i, moment in enumerate(moments):
        for j in range(edges[moment], edges[moment + 1]):
            if logs[j] > -16.0:
                owners[count], kept[count], chances[count] = i, ages[j], decay(-logs[j])
                count += 1
    return owners[:count], kept[:count], chances[:count]


@jit
def _prepare(law: Law, ages: Floats, logs: Floats, work: Floats) -> float:
    """The log of the candidates' total weight. Row 0 of `work` gets their cumulative hazards."""
    count, base, later = len(ages), work[0], work[1]
    for j in range(count):
        later[j] = max(ages[j], 1e-300 * law.scale)
    hazards(law, later[:count], base, work[2])
    if ages[count - 1] == 0.0:
        base[count - 1] = 0.0
    for j in range(count):
        later[j] = decay(-logs[j])
    return math.log(add_up(later[:count]))


@jit
def _after(
    law: Law, ages: Floats, logs: Floats, log_total: float, wait: float, work: Floats
) -> tuple[float, float]:
    """The immigration's compensator and intensity after a silence, from prepared candidates."""
    base, later, weights, log_hazards, scratch = work[0], work[1], work[2], work[3], work[4]
    count, power = len(ages), power_of(law)
    for j in range(count):
        later[j] = min(ages[j] + wait, 1e290 * law.scale)
    hazards(law, later[:count], weights, log_hazards)
    if later[count - 1] == 0.0:
        weights[count - 1], log_hazards[count - 1] = hazard(law, 0.0)
    # The oldest candidate has the highest cumulative hazard, and so the most need of `rise`.
    if base[0] > 1e4:
        for j in range(count):
            weights[j] = logs[j] - rise(power, ages[j], wait, base[j], weights[j])
    else:
        for j in range(count):
            weights[j] = logs[j] - (weights[j] - base[j])
    for j in range(count):
        scratch[j] = decay(-weights[j])
    for j in range(count):
        later[j] = decay(-min(weights[j] + log_hazards[j], 690.0))
    survival, density = add_up(scratch[:count]), add_up(later[:count])
    if survival > 1e-30 and 1e-100 < density < 1e100 and 0 < wait < math.inf:
        return max(log_total - math.log(survival), 0.0), density / survival
    log_survival = normalise(weights[:count], scratch)
    for j in range(count):
        log_hazards[j] += weights[j]
    top = largest(log_hazards[:count])
    if math.isfinite(top):
        top = log_sum(log_hazards[:count], scratch)
    return max(log_total - log_survival, 0.0) if 0 < wait < math.inf else wait, math.exp(top)


@jit
def _outside(law: Law, edges: Ints, trail: Floats, moments: Ints, waits: Floats) -> Floats:
    out, work = np.empty((2, len(waits))), np.empty((5, widest(edges)))
    log_total = 0.0
    for i, moment in enumerate(moments):
        low, high = edges[moment], edges[moment + 1]
        ages, logs = trail[AGE, low:high], trail[LOG_WEIGHT, low:high]
        if i == 0 or moment != moments[i - 1]:
            log_total = _prepare(law, ages, logs, work)
        out[0, i], out[1, i] = _after(law, ages, logs, log_total, waits[i], work)
    return out


@jit
def waits_for(
    law: Law,
    w: Floats,
    b: Floats,
    scale: float,
    edges: Ints,
    trail: Floats,
    sums: Floats,
    level: float,
) -> Floats:
    """The silence from each moment over which the compensator reaches the level."""
    out, work = np.full(len(sums), float(level)), np.empty((5, widest(edges)))
    for i in range(len(out) if 0.0 < level < math.inf else 0):
        low, high = edges[i], edges[i + 1]
        ages, logs = trail[AGE, low:high], trail[LOG_WEIGHT, low:high]
        log_total, search = _prepare(law, ages, logs, work), search_from(scale)
        wait, going = scale, True
        while going:
            outside, rate = _after(law, ages, logs, log_total, wait, work)
            inside, excitation = kernel_ahead(w, b, sums[i], wait)
            search, wait, going = closer(search, wait, outside + inside, rate + excitation, level)
        out[i] = wait
    return out
