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
from streamhawkes._numeric.response import kernel_ahead
from streamhawkes._numeric.vector import add_up, decay, decay_all, dot, largest, log
from streamhawkes.filters._counting import Clusters, Memo
from streamhawkes.filters._kernel_sums import Exponentials
from streamhawkes.filters._outlook import Outlook, closer, search_from
from streamhawkes.filters.renewal._counts import Counts, Renewals, from_weights
from streamhawkes.filters.renewal._recursions import AGE, LOG_WEIGHT, log_sum, normalise

_SHARPEST = 8.0
"""A sharper law would need large tables, and has few candidates to sum over anyway."""

_AT_ONCE = 280
"""Candidates placed on the grid at a time: enough for long loops, and few enough for the cache."""

_NODE, _CHANCE = STENCIL, STENCIL + 1
_NEW, _BEYOND = -1.0, -2.0
_U = np.uint64


class _CountLaw(NamedTuple):
    """What `Renewals` gives for a horizon and a rung; `table` has the factor at each tabled age."""

    clusters: Clusters
    renewals: Renewals
    exponent: Floats
    solved: Floats
    table: Floats


class RenewalTables:
    """What the states of one model share. Each table is made when it is first needed.

    Attributes:
        packed: the kernel, the law but for its table, and the mean gap.
        sharp: whether it is too sharp for tables.
    """

    def __init__(self, law: Law, kernel: Exponentials, mean_gap: float) -> None:
        self.law, self.kernel, self.mean_gap = law, kernel, mean_gap
        self.sharp, self._memo = law.sharpness > _SHARPEST, Memo()
        self.packed = kernel.pack(*law[:5], mean_gap)

    @cached_property
    def grid(self) -> LogGrid:
        """The ages that the tables cover, beside 0."""
        oldest = self._age_at(45.0)
        if self.sharp:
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
        longest = math.log(self._age_at(100.0))
        # Whole vectors of waits leave the loops no remainder.
        count = 8 * math.ceil((longest - math.log(shortest)) / step / 8)
        waits = np.exp(longest - step * np.arange(count))
        table = _survival_table(self.law, np.r_[self.grid.nodes, 0.0], waits)
        return waits, table, -np.expm1(-np.outer(b, waits)) * w[:, None], step

    def counts(self, horizon: float) -> tuple[Counts, Floats | None]:
        """The count within the horizon at any age; and at each age of the grid, and last at 0.

        There is no table if the count overflows.
        """
        return self._memo.of(horizon, self._counts)

    def _counts(self, horizon: float) -> tuple[Counts, Floats | None]:
        counts = Counts(self.law, self.kernel.response, horizon)
        table = counts.at(np.r_[self.grid.nodes, 0.0])
        return counts, table if np.isfinite(table).all() else None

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
            (ages, logs), owners = (
                self._trail[:2, beyond],
                self._edges.searchsorted(beyond, "right"),
            )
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
def _widest(edges: Ints) -> int:
    widest = 0
    for i in range(len(edges) - 1):
        widest = max(widest, edges[i + 1] - edges[i])
    return widest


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
    out, work = np.empty((2, len(waits))), np.empty((5, _widest(edges)))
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
    out, work = np.full(len(sums), float(level)), np.empty((5, _widest(edges)))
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


@jit
def _survival_table(law: Law, ages: Floats, waits: Floats) -> Floats:
    table, scratch = np.empty((len(ages), len(waits))), np.empty(len(waits))
    for g in range(len(ages)):
        hazards(law, ages[g] + waits, table[g], scratch)
        decay_all(1.0, table[g] - hazard(law, ages[g])[0], table[g])
    return table


@jit
def _new_places(edges: Ints) -> Floats:
    """Room for `_locate`."""
    return np.empty((STENCIL + 2, max(_widest(edges), min(edges[-1], _AT_ONCE))))


@jit
def _locate(
    trail: Floats, low: int, end: int, origin: float, step: float, rows: int, out: Floats
) -> int:
    """Place candidates on the grid, from entry `low` on as far as `out` has room; say how far.

    Each gets a column of `out`: the shares of its chance that fall on six nodes, the first of those
    nodes, and its chance. That node is _NEW for an age of 0, and _BEYOND if a table of so many rows
    does not reach it. A candidate that does not matter has no chance.
    """
    high = min(end, low + out.shape[1])
    ages, logs, per_step = trail[AGE, low:high], trail[LOG_WEIGHT, low:high], 1.0 / step
    nodes, chances = out[_NODE], out[_CHANCE]
    for j in range(len(ages)):
        nodes[j] = (log(ages[j]) - origin) * per_step
    for j in range(len(ages)):
        chances[j] = decay(-logs[j]) if logs[j] > -25.0 else 0.0
    for j in range(len(ages)):
        place, chance = nodes[j], chances[j]
        first, shares = stencil(place)
        out[0, j], out[1, j], out[2, j] = chance * shares[0], chance * shares[1], chance * shares[2]
        out[3, j], out[4, j], out[5, j] = chance * shares[3], chance * shares[4], chance * shares[5]
        node = float(first) if (place >= 2.0) & (place < rows - STENCIL + 2) else _BEYOND
        nodes[j] = _NEW if ages[j] == 0.0 else node
    return high


@jit
def look_up(
    edges: Ints, trail: Floats, origin: float, step: float, table: Floats
) -> tuple[Floats, Ints]:
    """The mean at each moment of a function that is tabulated on the grid, and last at age 0.

    It leaves out the candidates beyond the grid, and gives their entries in the trail.
    """
    out, at, beyond = np.empty(len(edges) - 1), _new_places(edges), np.empty(edges[-1], np.int64)
    begun = ready = left = 0
    for i in range(len(out)):
        if edges[i + 1] > ready:
            begun, ready = (
                edges[i],
                _locate(trail, edges[i], edges[-1], origin, step, len(table), at),
            )
        total = 0.0
        for j in range(_U(edges[i] - begun), _U(edges[i + 1] - begun)):
            if at[_CHANCE, j] == 0.0:
                continue
            if at[_NODE, j] >= 0:
                g = _U(at[_NODE, j])
                near = at[0, j] * table[g] + at[1, j] * table[g + _U(1)]
                middle = at[2, j] * table[g + _U(2)] + at[3, j] * table[g + _U(3)]
                total += near + middle + (at[4, j] * table[g + _U(4)] + at[5, j] * table[g + _U(5)])
            elif at[_NODE, j] == _NEW:
                total += at[_CHANCE, j] * table[-1]
            else:
                beyond[left], left = begun + int(j), left + 1
        out[i] = total
    return out, beyond[:left]


@jit
def mean_waits(
    edges: Ints,
    trail: Floats,
    sums: Floats,
    origin: float,
    age_step: float,
    waits: Floats,
    table: Floats,
    lost: Floats,
    step: float,
) -> Floats:
    """The mean waits, which are NaN where the tables cannot give them."""
    nodes, size = len(table) - 1, len(waits)
    out, at, work = np.empty(len(sums)), _new_places(edges), np.zeros(2 * size + nodes)
    outside, inside, masses = work[:size], work[size : 2 * size], work[2 * size :]
    rest, begun, ready = waits[-1] / math.expm1(step), 0, 0
    for i in range(len(out)):
        if edges[i + 1] > ready:
            begun, ready = (
                edges[i],
                _locate(trail, edges[i], edges[-1], origin, age_step, len(table), at),
            )
        low, high, covered, newest = nodes, 0, True, 0.0
        for j in range(_U(edges[i] - begun), _U(edges[i + 1] - begun)):
            if at[_CHANCE, j] == 0.0:
                continue
            if at[_NODE, j] >= 0:
                first = int(at[_NODE, j])
                low, high = min(low, first), max(high, first + STENCIL)
                for k in range(STENCIL):
                    masses[_U(first + k)] += at[k, j]
            elif at[_NODE, j] == _NEW:
                newest += at[_CHANCE, j]
            else:
                covered = False
        for k in range(size):
            outside[k], inside[k] = newest * table[nodes, k], 0.0
        # A stencil's worth of rows at a time, from each that has a mass.
        g = low
        while g < high:
            if masses[g] == 0.0:
                g += 1
                continue
            g = min(g, high - STENCIL)
            m0, m1, m2 = masses[g], masses[g + 1], masses[g + 2]
            m3, m4, m5 = masses[g + 3], masses[g + 4], masses[g + 5]
            r = _U(g)
            for k in range(_U(size)):
                near = m0 * table[r, k] + m1 * table[r + _U(1), k] + m2 * table[r + _U(2), k]
                far = m3 * table[r + _U(3), k] + m4 * table[r + _U(4), k]
                outside[k] += near + (far + m5 * table[r + _U(5), k])
            for k in range(STENCIL):
                masses[r + _U(k)] = 0.0
            g += STENCIL
        for j in range(len(lost)):
            excited = sums[i, j]
            for k in range(size):
                inside[k] += excited * lost[j, k]
        for k in range(size):
            outside[k] *= decay(inside[k])
        # Below the last node the survival lies between its value there and 1.
        out[i] = step * (dot(outside, waits) + rest * outside[-1])
        if not (covered and waits[-1] * (1.0 - outside[-1]) < 1e-7 * out[i]):
            out[i] = math.nan
    return out
