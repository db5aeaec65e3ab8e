"""Forecasts for several types. Until the next event, all types together act as a single one."""

import math

import numpy as np

from streamhawkes._base import Floats
from streamhawkes._numeric.channels import Channels
from streamhawkes._numeric.jit import jit
from streamhawkes._numeric.steps import Steps
from streamhawkes._numeric.vector import decay, dot
from streamhawkes.filters._kernel_sums import Exponentials, weighted_rows
from streamhawkes.filters.hawkes import ConstantOutlook, PoissonTables


class TypedTables(PoissonTables):
    """What the states of one typed model share."""

    def __init__(self, mu: Floats, channels: Channels, total: Exponentials, scale: float) -> None:
        super().__init__(Steps([0.0, 1.0], [mu.sum()]), total, scale)
        self.mu, self.channels = mu, channels
        self.by_channel = np.ascontiguousarray(channels.weights.T)
        self._counts: tuple[float, Floats] | None = None

    def counts(self, horizon: float) -> Floats:
        """Each type's mean count within the horizon: for a unit of each sum, then from the rates.

        The mean intensities are m = mu + W (b a), with a_c' = m[source c] - b_c a_c and N' = m.
        """
        known = self._counts
        if known is None or known[0] != horizon:
            links, kinds = self.channels, len(self.mu)
            size = len(links.decays)
            means = np.c_[links.weights * links.decays, self.mu] * horizon
            system = np.zeros((size + 1 + kinds, size + 1 + kinds))
            system[:size, : size + 1], system[size + 1 :, : size + 1] = means[links.sources], means
            system[:size, :size] -= np.diag(links.decays * horizon)
            counts = _exp_minus_identity(system)[size + 1 :, : size + 1]
            known = self._counts = horizon, np.where(np.isnan(counts), np.inf, counts)
        return known[1]


class TypedOutlook(ConstantOutlook):
    """`befores` has each type's intensity just before each moment's event, where there is one."""

    def __init__(self, tables: TypedTables, sums: Floats, befores: Floats | None) -> None:
        super().__init__(tables, sums)
        self._typed, self._befores = tables, befores

    def expected_count(self, horizon: float) -> Floats:
        counts = self._typed.counts(horizon).sum(axis=0)
        return np.asarray(weighted_rows(self.sums, counts[:-1]) + counts[-1])

    def by_type(self, quantity: str, horizon: float) -> Floats:
        tables, links = self._typed, self._typed.channels
        if quantity == "p_next":
            return self._next_types()
        if quantity == "intensity" and self._befores is not None:
            return self._befores
        rows = np.c_[links.weights * links.decays, tables.mu]
        if quantity == "expected_count":
            rows = tables.counts(horizon)
        return np.column_stack([weighted_rows(self.sums, row[:-1]) + row[-1] for row in rows])

    def _next_types(self) -> Floats:
        """The integral of each type's intensity times the survival, by trapezoids in log u."""
        mu, links, total = self._typed.mu, self._typed.channels, self._typed.kernel
        scales = np.r_[links.decays, [mu.sum()] * int(mu.any())]
        if len(scales) == 0:
            return np.zeros((len(self), len(mu)))
        fastest = scales.max() + 2.0**53 * (total.w @ total.b)
        waits = np.exp(np.arange(math.log(40 / scales.min()), math.log(1e-10 / fastest), -_STEP))
        kept = np.exp(-np.outer(links.decays, waits))
        lost = -np.expm1(-np.outer(links.decays, waits)) * total.w[:, None]
        jumps = links.weights * links.decays
        return _next_types(mu, jumps, links.decays, waits, kept, lost, self.sums)


_STEP = 0.35


@jit
def _next_types(
    mu: Floats, jumps: Floats, b: Floats, waits: Floats, kept: Floats, lost: Floats, sums: Floats
) -> Floats:
    out, mass = np.zeros((len(sums), len(mu))), np.empty(len(waits))
    heights, rate = jumps.sum(axis=0), mu.sum()
    for n in range(len(sums)):
        fastest = rate + dot(heights, sums[n]) + (b.max() if len(b) else 0.0)
        count = min(int(math.log(waits[0] * fastest * 1e9) / _STEP), len(waits))
        for k in range(count):
            mass[k] = rate * waits[k]
        for c in range(len(b)):
            for k in range(count):
                mass[k] += sums[n, c] * lost[c, k]
        for k in range(count):
            mass[k] = _STEP * waits[k] * decay(mass[k])
        mass[count - 1] /= -math.expm1(-_STEP)
        out[n] = mu * mass[:count].sum()
        for c in range(len(b)):
            share = sums[n, c] * dot(mass[:count], kept[c])
            for i in range(len(mu)):
                out[n, i] += jumps[i, c] * share
    return out


def _exp_minus_identity(matrix: Floats) -> Floats:
    """exp(matrix) - I, by scaling and squaring.

    Squaring exp(matrix) itself, as scipy does, rounds a slow decay away beside a fast one;
    carrying the difference from I keeps it.
    """
    halvings = max(0, math.frexp(float(np.abs(matrix).sum(axis=1).max()))[1] + 4)
    small = np.ldexp(matrix, -halvings)
    result = np.zeros_like(small)
    for k in range(10, 0, -1):
        result = (small + small @ result) / k
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(halvings):
            result = 2 * result + result @ result
    return result
