"""Forecasts under renewal immigration.

Each is a sum over the candidates of a smooth function of their ages, so those functions are
tabulated once a model, on a grid in log age.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from streamhawkes._base import Floats, Ints
from streamhawkes._numeric.clusters import add_interpolated
from streamhawkes._numeric.jit import jit, jit_inlined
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
from streamhawkes._numeric.vector import decay, decay_all, dot, largest, log
from streamhawkes.filters._counting import Clusters, Memo
from streamhawkes.filters._kernel_sums import Exponentials
from streamhawkes.filters._outlook import Outlook, closer, search_from
from streamhawkes.filters.renewal._counts import Counts, Renewals, from_weights
from streamhawkes.filters.renewal._recursions import AGE, LOG_WEIGHT, log_sum, normalise

_SHARPEST = 8.0
"""A sharper law would need large tables, and has few candidates to sum over anyway."""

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
        plain: the law as a plain tuple.
        sharp: whether it is too sharp for tables.
    """

    def __init__(self, law: Law, kernel: Exponentials, mean_gap: float) -> None:
        self.law, self.kernel, self.mean_gap = law, kernel, mean_gap
        self.plain, self.sharp, self._memo = tuple(law), law.sharpness > _SHARPEST, Memo()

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

        def make() -> tuple[Counts, Floats | None]:
            counts = Counts(self.law, self.kernel.response, horizon)
            table = counts.at(np.r_[self.grid.nodes, 0.0])
            return counts, table if np.isfinite(table).all() else None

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
    """The future from moments whose candidates are in `trail`, from one of `edges` to the next."""

    def __init__(self, tables: RenewalTables, sums: Floats, edges: Ints, trail: Floats) -> None:
        self.kernel, self.sums, self.scale = tables.kernel, sums, tables.mean_gap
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
        found, covered = _look_up(self._edges, self._trail, grid.origin, grid.step, table)
        if not covered:
            owners, entries = _beyond(self._edges, self._trail, grid.origin, grid.step, len(table))
            ages, logs = self._trail[:2, entries]
            np.add.at(found, owners, counts.at(ages) * np.exp(logs))
        return found

    def inverse_compensator(self, level: float) -> Floats:
        law, kernel = self._tables.plain, self.kernel
        return _waits(
            law, kernel.w, kernel.b, self.scale, self._edges, self._trail, self.sums, level
        )

    def generating(self, horizon: float, rung: Rung, moments: Ints) -> Generating:
        law, known = self._tables.law_of(horizon, rung), self._tables.ages
        owners, ages, chances = _candidates(self._edges, self._trail, moments)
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
        tables = self._tables
        if tables.sharp:
            return self._integrate_survival(np.arange(len(self)))
        grid = tables.grid
        waits, covered = _mean_waits(
            self._edges, self._trail, self.sums, grid.origin, grid.step, *tables.survival
        )
        if not covered:
            beyond = np.flatnonzero(np.isnan(waits))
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
    return log_sum(logs, work[2])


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
    for j in range(count):
        weights[j] = logs[j] - rise(power, ages[j], wait, base[j], weights[j])
    log_survival = normalise(weights[:count], scratch)
    for j in range(count):
        log_hazards[j] += weights[j]
    top = largest(log_hazards[:count])
    if math.isfinite(top):
        top = log_sum(log_hazards[:count], scratch)
    return math.inf if wait == math.inf else max(log_total - log_survival, 0.0), math.exp(top)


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
def _waits(
    plain: tuple[Any, ...],
    w: Floats,
    b: Floats,
    scale: float,
    edges: Ints,
    trail: Floats,
    sums: Floats,
    level: float,
) -> Floats:
    """The silence from each moment over which the compensator reaches the level."""
    law, out, work = Law(*plain), np.full(len(sums), float(level)), np.empty((5, _widest(edges)))
    for i in range(len(out) if 0.0 < level < math.inf else 0):
        low, high = edges[i], edges[i + 1]
        ages, logs = trail[AGE, low:high], trail[LOG_WEIGHT, low:high]
        log_total, search, wait, going = (
            _prepare(law, ages, logs, work),
            search_from(scale),
            scale,
            True,
        )
        while going:
            compensator, intensity = _after(law, ages, logs, log_total, wait, work)
            integral, excitation = kernel_ahead(w, b, sums[i], wait)
            search, going = closer(
                search, wait, compensator + integral, intensity + excitation, level
            )
            out[i], wait = wait, math.exp(search[0])
    return out


@jit
def _survival_table(law: Law, ages: Floats, waits: Floats) -> Floats:
    table, scratch = np.empty((len(ages), len(waits))), np.empty(len(waits))
    for g in range(len(ages)):
        hazards(law, ages[g] + waits, table[g], scratch)
        decay_all(1.0, table[g] - hazard(law, ages[g])[0], table[g])
    return table


@jit
def _locate(
    trail: Floats, low: int, high: int, origin: float, step: float, places: Floats, chances: Floats
) -> None:
    """Some candidates' places on the grid, and their chances, which are 0 if they do not matter."""
    ages, logs, per_step = trail[AGE, low:high], trail[LOG_WEIGHT, low:high], 1.0 / step
    for j in range(len(ages)):
        places[j] = (log(ages[j]) - origin) * per_step
    for j in range(len(ages)):
        chances[j] = decay(-logs[j]) if logs[j] > -25.0 else 0.0


@jit_inlined
def _is_tabled(place: float, rows: int) -> bool:
    """Whether a table has the nodes around this place. Its last row is that of age 0."""
    return 2.0 <= place < rows - STENCIL + 2


@jit
def _look_up(
    edges: Ints, trail: Floats, origin: float, step: float, table: Floats
) -> tuple[Floats, bool]:
    """The mean at each moment of a tabulated function, and whether the grid had all the ages."""
    out, work, covered = np.empty(len(edges) - 1), np.empty((2, _widest(edges))), True
    places, chances = work[0], work[1]
    for i in range(len(out)):
        _locate(trail, edges[i], edges[i + 1], origin, step, places, chances)
        total = 0.0
        for j in range(edges[i + 1] - edges[i]):
            if trail[AGE, edges[i] + j] == 0.0:
                total += chances[j] * table[-1]
            elif chances[j] > 0 and _is_tabled(places[j], len(table)):
                first, shares = stencil(places[j])
                value = 0.0
                for k in range(STENCIL):
                    value += shares[k] * table[_U(first + k)]
                total += chances[j] * value
            elif chances[j] > 0:
                covered = False
        out[i] = total
    return out, covered


@jit
def _beyond(edges: Ints, trail: Floats, origin: float, step: float, rows: int) -> tuple[Ints, Ints]:
    """The candidates that `_look_up` leaves out: their moments, and their entries in the trail."""
    out, work, count = np.empty((2, edges[-1]), np.int64), np.empty((2, _widest(edges))), 0
    for i in range(len(edges) - 1):
        _locate(trail, edges[i], edges[i + 1], origin, step, work[0], work[1])
        for j in range(edges[i + 1] - edges[i]):
            if trail[AGE, edges[i] + j] > 0 and work[1, j] > 0 and not _is_tabled(work[0, j], rows):
                out[0, count], out[1, count], count = i, edges[i] + j, count + 1
    return out[0, :count], out[1, :count]


@jit
def _mean_waits(
    edges: Ints,
    trail: Floats,
    sums: Floats,
    origin: float,
    age_step: float,
    waits: Floats,
    table: Floats,
    lost: Floats,
    step: float,
) -> tuple[Floats, bool]:
    """The mean waits, which are NaN where the tables cannot give them; and whether none is."""
    nodes, size, whole = len(table) - 1, len(waits), True
    out, masses = np.empty(len(sums)), np.zeros(nodes + 1)
    work = np.empty((4, max(size, _widest(edges))))
    outside, inside, places, chances = work[0, :size], work[1], work[2], work[3]
    rest = waits[-1] / math.expm1(step)
    for i in range(len(out)):
        low, high, covered, newest = nodes, 0, True, 0.0
        _locate(trail, edges[i], edges[i + 1], origin, age_step, places, chances)
        for j in range(edges[i + 1] - edges[i]):
            if trail[AGE, edges[i] + j] == 0.0:
                newest += chances[j]
            elif chances[j] > 0 and _is_tabled(places[j], len(table)):
                first, shares = stencil(places[j])
                low, high = min(low, first), max(high, first + STENCIL)
                for k in range(STENCIL):
                    masses[_U(first + k)] += chances[j] * shares[k]
            elif chances[j] > 0:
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
            at = _U(g)
            for k in range(_U(size)):
                near = m0 * table[at, k] + m1 * table[at + _U(1), k] + m2 * table[at + _U(2), k]
                far = m3 * table[at + _U(3), k] + m4 * table[at + _U(4), k]
                outside[k] += near + (far + m5 * table[at + _U(5), k])
            for k in range(STENCIL):
                masses[at + _U(k)] = 0.0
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
            out[i], whole = math.nan, False
    return out, whole
