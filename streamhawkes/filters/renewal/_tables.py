"""Functions of the last immigrant's age, tabulated once a model, and their means over candidates.

Each forecast is a sum over the candidates of a smooth function of their ages. Those functions are
costly, so they are worked out on a grid in log age, and interpolated from six nodes.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from streamhawkes._base import Floats, Ints
from streamhawkes._numeric.jit import jit
from streamhawkes._numeric.laws import (
    STENCIL,
    Law,
    LogGrid,
    hazard,
    hazards,
    residual_lives,
    stencil,
)
from streamhawkes._numeric.quantiles import Rung
from streamhawkes._numeric.vector import decay, decay_all, dot, log
from streamhawkes.filters._counting import Clusters, Memo
from streamhawkes.filters._kernel_sums import Exponentials
from streamhawkes.filters.renewal._counts import Counts, Renewals, from_weights
from streamhawkes.filters.renewal._recursions import AGE, LOG_WEIGHT

_SHARPEST = 8.0
"""A sharper law would need large tables, and has few candidates to sum over anyway."""

_AT_ONCE = 280
"""Candidates placed on the grid at a time: enough for long loops, and few enough for the cache."""

_NODE, _CHANCE, _PLACE = range(STENCIL, STENCIL + 3)
"""The rows that `_locate` fills after the six shares."""

_ON_GRID, _NEW, _BEYOND = 0.0, 1.0, 2.0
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

    def law_of(self, horizon: float, rung: Rung) -> _CountLaw:
        """What the generating function of the count within the horizon needs, at a rung."""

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


@jit
def _survival_table(law: Law, ages: Floats, waits: Floats) -> Floats:
    table, scratch = np.empty((len(ages), len(waits))), np.empty(len(waits))
    for g in range(len(ages)):
        hazards(law, ages[g] + waits, table[g], scratch)
        decay_all(1.0, table[g] - hazard(law, ages[g])[0], table[g])
    return table


@jit
def widest(edges: Ints) -> int:
    """The most candidates that any moment has."""
    most = 0
    for i in range(len(edges) - 1):
        most = max(most, edges[i + 1] - edges[i])
    return most


@jit
def _new_places(edges: Ints) -> Floats:
    """Room for `_locate`."""
    return np.empty((STENCIL + 3, max(widest(edges), min(edges[-1], _AT_ONCE))))


@jit
def _locate(
    trail: Floats, low: int, end: int, origin: float, step: float, rows: int, out: Floats
) -> int:
    """Place candidates on the grid, from entry `low` on as far as `out` has room; say how far.

    Each gets a column of `out`: the shares of its chance that fall on six nodes, the first of those
    nodes, its chance, and its place: _NEW for an age of 0, and _BEYOND if a table of so many rows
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
        reached = _ON_GRID if (place >= 2.0) & (place < rows - STENCIL + 2) else _BEYOND
        nodes[j], out[_PLACE, j] = float(first), _NEW if ages[j] == 0.0 else reached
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
            begun = edges[i]
            ready = _locate(trail, begun, edges[-1], origin, step, len(table), at)
        total = 0.0
        for j in range(_U(edges[i] - begun), _U(edges[i + 1] - begun)):
            if at[_CHANCE, j] == 0.0:
                continue
            if at[_PLACE, j] == _ON_GRID:
                g = _U(at[_NODE, j])
                near = at[0, j] * table[g] + at[1, j] * table[g + _U(1)]
                middle = at[2, j] * table[g + _U(2)] + at[3, j] * table[g + _U(3)]
                total += near + middle + (at[4, j] * table[g + _U(4)] + at[5, j] * table[g + _U(5)])
            elif at[_PLACE, j] == _NEW:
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
            begun = edges[i]
            ready = _locate(trail, begun, edges[-1], origin, age_step, len(table), at)
        low, high, covered, newest = nodes, 0, True, 0.0
        for j in range(_U(edges[i] - begun), _U(edges[i + 1] - begun)):
            if at[_CHANCE, j] == 0.0:
                continue
            if at[_PLACE, j] == _ON_GRID:
                first = int(at[_NODE, j])
                low, high = min(low, first), max(high, first + STENCIL)
                for k in range(STENCIL):
                    masses[_U(first + k)] += at[k, j]
            elif at[_PLACE, j] == _NEW:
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
