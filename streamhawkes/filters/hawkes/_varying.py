"""Forecasts under a Poisson rate that moves in steps, where each moment may have its own model."""

import math
from functools import cached_property, partial

import numpy as np

from streamhawkes._base import Floats, Ints
from streamhawkes._numeric import varying
from streamhawkes._numeric.jit import jit
from streamhawkes._numeric.quantiles import Generating, Rung, pairs
from streamhawkes._numeric.response import Modes, kernel_ahead, kernels_ahead, modes_of
from streamhawkes._numeric.varying import Grid, integral, step_before
from streamhawkes.filters._counting import Clusters, Memo, impact_law
from streamhawkes.filters._outlook import Outlook, closer, search_from
from streamhawkes.model import Impact

_MOST_SOLVED = 2048
"""The sets whose clusters are kept, at some 20 KB for each horizon and rung."""


class VaryingParameters:
    """Sets of rates[e, step] on one grid, weights w[e, channel] and decays b[e, channel]."""

    def __init__(
        self, grid: Grid, rates: Floats, w: Floats, b: Floats, impact: Impact | None
    ) -> None:
        self.grid, self.rates, self.w, self.b = grid, rates, w, b
        self._impact, self._solved = impact, Memo(_MOST_SOLVED)

    @cached_property
    def modes(self) -> Modes:
        return modes_of(self.w, self.b)

    def with_rates(self, which: Ints, rates: Floats) -> "VaryingParameters":
        """The kernels of these sets, each with another row of rates."""
        return VaryingParameters(self.grid, rates, self.w[which], self.b[which], self._impact)

    def clusters(self, e: int, horizon: float, rung: Rung) -> tuple[Floats, Floats, Floats]:
        """For one set: a mesh, the exponent that a unit rate gives on it, and the sums' table."""
        return self._solved.get((e, horizon, rung.period), partial(self._solve, e, horizon, rung))

    def _solve(self, e: int, horizon: float, rung: Rung) -> tuple[Floats, Floats, Floats]:
        clusters = Clusters(self.w[e], self.b[e], impact_law(self._impact), horizon, rung)
        return clusters.mesh, pairs(clusters.integral(clusters.values)), clusters.tables[0]


class VaryingOutlook(Outlook):
    """Moment n has the kernel's ``sums[n]``, the parameters ``which[n]`` and a place on their grid.

    A horizon is one number, or an array with one for each moment.
    """

    def __init__(
        self, sets: VaryingParameters, which: Ints, sums: Floats, positions: Floats
    ) -> None:
        self._sets, self._which, self.sums, self._positions = sets, which, sums, positions

    def outside(self, moments: Ints, waits: Floats) -> tuple[Floats, Floats]:
        sets, which, positions = self._sets, self._which[moments], self._positions[moments]
        return varying.rates_ahead(sets.grid, sets.rates, which, positions, waits)

    def inside(self, moments: Ints, waits: Floats) -> tuple[Floats, Floats]:
        return kernels_ahead(self._sets.w, self._sets.b, self._which, self.sums, moments, waits)

    def expected_count(self, horizon: float) -> Floats:
        sets, horizons = self._sets, np.full(len(self), horizon, float)
        return varying.mean_counts(
            sets.grid, sets.rates, sets.modes, self._which, self.sums, self._positions, horizons
        )

    def expected_wait(self) -> Floats:
        sets = self._sets
        waits = varying.mean_waits(
            sets.grid, sets.rates, sets.w, sets.b, self._which, self.sums, self._positions
        )
        if len(too_fine := np.flatnonzero(np.isnan(waits))):
            waits[too_fine] = self._integrate_survival(too_fine)
        return waits

    def generating(self, horizon: float, rung: Rung, moments: Ints) -> Generating:
        sets, horizons = self._sets, np.full(len(self), horizon, float)[moments]
        used, places, sizes = np.unique(
            self._which[moments], return_inverse=True, return_counts=True
        )
        by_set = np.split(np.argsort(places), np.cumsum(sizes)[:-1])
        exponent, tables = np.empty((len(moments), len(rung.logs))), []
        for e, rows in zip(used.tolist(), by_set, strict=True):
            mesh, of_rate, table = sets.clusters(e, horizons.item(rows[0]), rung)
            positions = self._positions[moments[rows]]
            exponent[rows] = varying.convolved(sets.grid, sets.rates[e], positions, mesh, of_rate)
            tables.append(table)
        return Generating(np.array(tables), places, self.sums[moments], exponent)

    def scaled(self, factors: Floats) -> Outlook:
        from streamhawkes.filters.hawkes._scaled import ScaledVaryingOutlook

        moments = self._which, self.sums, self._positions
        return ScaledVaryingOutlook(self._sets, *moments, factors[:, 0])

    def _invert(self, moments: Ints, level: float) -> Floats:
        sets, states = self._sets, (self._which[moments], self.sums[moments])
        parameters = sets.grid, sets.rates, sets.w, sets.b
        return _waits_for(*parameters, *states, self._positions[moments], float(level))


@jit
def _waits_for(
    grid: Grid,
    rates: Floats,
    w: Floats,
    b: Floats,
    which: Ints,
    sums: Floats,
    positions: Floats,
    level: float,
) -> Floats:
    """The silence from each moment over which the compensator reaches the level."""
    out = np.zeros(len(which))
    for n in range(len(which) if level > 0 else 0):
        e, wait = which[n], math.inf
        children, excitation = kernel_ahead(w[e], b[e], sums[n], wait)
        going = integral(grid, rates[e], positions[n], wait) + children > level
        if going:
            wait = 1 / (rates[e].max() + kernel_ahead(np.abs(w[e]), b[e], sums[n], 0.0)[1])
        search = search_from(wait)
        while going:
            children, excitation = kernel_ahead(w[e], b[e], sums[n], wait)
            compensator = integral(grid, rates[e], positions[n], wait) + children
            intensity = rates[e, step_before(grid, positions[n] + wait)] + excitation
            search, wait, going = closer(search, wait, compensator, intensity, level)
        out[n] = wait
    return out
