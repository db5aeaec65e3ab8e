"""Forecasts under renewal immigration.

Each is a sum over the candidates of a smooth function of their ages, so those functions are
tabulated once a model, on a grid in log age.
"""

import math
from functools import cached_property

import numpy as np

from streamhawkes._base import Floats, Ints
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
from streamhawkes._numeric.response import Response
from streamhawkes._numeric.vector import decay, decay_all, dot, largest
from streamhawkes.filters._kernel_sums import Exponentials
from streamhawkes.filters._outlook import Outlook
from streamhawkes.filters.renewal._recursions import AGE, LOG_WEIGHT, log_sum, normalise

_SHARPEST = 8.0
"""A sharper law would need large tables, and has few candidates to sum over anyway."""

_GAUSS = 0.5 - math.sqrt(3) / 6


class Counts:
    """The mean count within a horizon, from any age of the last immigrant.

    Let R(x) be an event and its descendants within x, and F the law of the gaps. All that follows
    from an immigrant within x, itself included, is V(x) = R(x) + integral_0^x V(x - s) dF(s). From
    an age, the count within H is that integral at x = H, with F replaced by the law of the wait
    that is left. V is taken as piecewise linear on a mesh that is finer towards 0, and Richardson's
    extrapolation from two meshes cancels the leading error.
    """

    def __init__(self, law: Law, response: Response, horizon: float) -> None:
        self._law = law
        fastest = max(float(response.rates.max(initial=0)), 1 / law.scale, 1 / horizon)
        # Each coarse step is at most a third of its position, and a share of the horizon that
        # resolves the ripple in V which a regular law leaves.
        even = horizon / (48 * min(math.sqrt(law.sharpness), 4))
        growth = 0.3 / min(math.sqrt(law.sharpness), 4)
        mesh = [horizon]
        while mesh[-1] > 1e-6 / fastest:
            mesh.append(mesh[-1] - min(even, mesh[-1] * growth / (1 + growth)))
        coarse = np.r_[0.0, mesh[::-1]]
        self._mesh = np.interp(np.arange(2 * len(coarse) - 1) / 2, np.arange(len(coarse)), coarse)
        # A sharp law has all its mass between two points of the mesh, so its quantiles cut too.
        levels = np.r_[np.geomspace(1e-7, 0.1, 10), np.geomspace(0.2, 20, 14)]
        self._bulk = residual_lives(law, np.zeros(24), levels) if law.sharpness > 4 else np.empty(0)
        cuts = np.union1d(self._mesh, self._bulk)
        with np.errstate(over="ignore", invalid="ignore"):
            self._values = [
                _solve(law, x, cuts, response.of_event(x)) for x in (coarse, self._mesh)
            ]

    def at(self, ages: Floats) -> Floats:
        return _from_ages(self._law, self._mesh, self._bulk, self._values[0], self._values[1], ages)


@jit
def _cell_means(law: Law, age: float, mesh: Floats, cuts: Floats, out: Floats) -> float:
    """The mean over each cell of the mesh of F(x - y), where x is the mesh's last point.

    F is the law of the wait from the age. The cells are cut at x - `cuts` too, which follows F's
    own steep start, and each piece takes Gauss's two-point rule. Returns F(x).
    """
    cells, x = len(mesh) - 1, mesh[-1]
    room = 2 * (cells + len(cuts))
    points, widths, owners = np.empty(room), np.empty(room), np.empty(room, np.int64)
    count, cut, low = 0, 1, 0.0
    for cell in range(cells - 1, -1, -1):
        out[cell], end = 0.0, x - mesh[cell]
        while low < end:
            high = end
            if cut < len(cuts) and cuts[cut] <= end:
                high, cut = cuts[cut], cut + 1
            for share in (_GAUSS, 1 - _GAUSS):
                points[count] = low + share * (high - low)
                widths[count], owners[count] = (high - low) / 2, cell
                count += 1
            low = high
    totals, spans = np.empty(count), np.zeros(cells)
    hazards(law, age + points[:count], totals, np.empty(count))
    base, power = hazard(law, age)[0], power_of(law)
    for k in range(count):
        totals[k] = 1.0 - decay(rise(power, age, points[k], base, totals[k]))
    for k in range(count):
        out[owners[k]] += widths[k] * totals[k]
        spans[owners[k]] += widths[k]
    whole = -math.expm1(-rise(power, age, x, base, hazard(law, age + x)[0]))
    for cell in range(cells):
        # A cell that is too small to tell from x has no pieces.
        out[cell] = out[cell] / spans[cell] if spans[cell] > 0 else whole
    return whole


@jit
def _solve(law: Law, mesh: Floats, cuts: Floats, families: Floats) -> Floats:
    """By parts, the integral is V(0) F(x) plus each cell's rise in V times its mean of F(x - y)."""
    values, means = np.ones(len(mesh)), np.empty(len(mesh))
    for n in range(1, len(mesh)):
        total = families[n] + _cell_means(law, 0.0, mesh[: n + 1], cuts, means)
        for cell in range(n - 1):
            total += (values[cell + 1] - values[cell]) * means[cell]
        values[n] = values[n - 1] + (total - values[n - 1]) / (1.0 - means[n - 1])
    return values


@jit
def _from_ages(
    law: Law, mesh: Floats, bulk: Floats, coarse: Floats, fine: Floats, ages: Floats
) -> Floats:
    out, means = np.empty(len(ages)), np.empty(len(mesh))
    for i in range(len(ages)):
        ahead = bulk[bulk > ages[i]] - ages[i]
        cuts = np.sort(np.concatenate((mesh, ahead))) if len(ahead) else mesh
        out[i] = _cell_means(law, ages[i], mesh, cuts, means)
        for cell in range(len(mesh) - 1):
            rough = (coarse[cell // 2 + 1] - coarse[cell // 2]) / 2
            out[i] += (4 * (fine[cell + 1] - fine[cell]) - rough) / 3 * means[cell]
    return out


class RenewalTables:
    """What the states of one model share. Each table is made when it is first needed."""

    def __init__(self, law: Law, kernel: Exponentials, mean_gap: float) -> None:
        self.law, self.kernel, self.mean_gap = law, kernel, mean_gap
        self._counts: tuple[float, Counts, Floats] | None = None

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
        known = self._counts
        if known is None or known[0] != horizon:
            counts = Counts(self.law, self.kernel.response, horizon)
            known = self._counts = horizon, counts, counts.at(np.r_[self.grid.nodes, 0.0])
        return known[1:]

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
