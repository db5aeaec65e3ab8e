"""Forecasts with several types, in all and by type, at rates that are constant or move in steps."""

import math
from copy import copy
from functools import cached_property

import numpy as np

from streamhawkes._base import Floats, Ints, ModelError
from streamhawkes._numeric import clusters
from streamhawkes._numeric.branching import Channels
from streamhawkes._numeric.quantiles import Generating, Rung
from streamhawkes._numeric.steps import Steps
from streamhawkes.filters._counting import convolved, impact_law
from streamhawkes.filters._kernel_sums import Exponentials, products
from streamhawkes.filters._outlook import Outlook
from streamhawkes.filters.hawkes import (
    REACH,
    ConstantOutlook,
    Parameters,
    PoissonTables,
    RowOutlook,
    Structure,
    VaryingOutlook,
)
from streamhawkes.filters.typed._waits import TypeWaits
from streamhawkes.model import (
    Model,
    MultiPoisson,
    components,
    exponentials,
    rate_table,
    stages_of,
    steps_of,
)

_GROWTH = 0.03
_STEPS_AT_ONCE, _MOST_STEPS = 64, 10**6


class TypedTables(PoissonTables):
    """Those of all types as one, and what tells them apart.

    Attributes:
        table: each type's rate in each step.
        mu: its first column, which is all of it unless the rates vary.
        each: its rows, as step functions.
        channels: the exponentials that the filter carries.
        broods: the same with each delay in one piece, to draw children from.
    """

    def __init__(self, model: Model, total: Exponentials) -> None:
        assert isinstance(model.immigration, MultiPoisson)
        rate, self.table = rate_table(model.immigration)
        super().__init__(steps := steps_of(rate), total, model.time_scale)
        self.varies, self.mu = len(steps.rates) > 1, self.table[:, 0].copy()
        self.each = [Steps(steps.edges, row, steps.periodic) for row in self.table]
        self.channels = links = Channels(*exponentials(model))
        self.broods = Channels(*components(model), stages_of(model.kernel))
        self.has_delays = bool((links.weights < 0).any())
        self.by_channel = np.ascontiguousarray(links.weights.T)
        self._structure = Structure(links.sources, model.impact)
        self.sets = self.with_rates(self.mu[None])

    def with_rates(self, mu: Floats) -> Parameters:
        """The kernel, with each of these rows of rates."""
        w, b = self.channels.weights[None], self.channels.decays[None]
        return Parameters(mu.copy(), w.repeat(len(mu), 0), b.repeat(len(mu), 0), self._structure)

    @cached_property
    def waits(self) -> TypeWaits:
        return TypeWaits(self.mu, self.channels, impact_law(self._structure.impact))

    @cached_property
    def unit_rates(self) -> Parameters:
        """Set j has immigrants of type j alone, at a rate of 1."""
        return self.with_rates(np.eye(len(self.mu)))

    def responses(self, horizon: float) -> tuple[Floats, list[Floats]]:
        """A mesh, and for each of those sets the mean count of each type within its spans."""
        links, types = self.channels, np.arange(len(self.mu))
        fastest = clusters.speed(links.weights, links.decays, clusters.Sizes())
        mesh = clusters.mesh_for(horizon, fastest, _GROWTH)
        sets = self.with_rates(np.zeros((len(mesh), len(types))))
        sets.horizons = mesh
        of_sums = sets.counts(mesh)[:, :, 1:]  # type: ignore[arg-type]
        families = (of_sums[:, :, links.sources == j].sum(axis=2) + (types == j) for j in types)
        return mesh, [clusters.integrate(mesh, family, 0.0) for family in families]

    def clusters(self, horizon: float, rung: Rung) -> tuple[Floats, list[Floats], Floats]:
        """A mesh, the exponent that each of those sets gives on it, and the table of the sums."""
        links, sizes = self.channels, impact_law(self._structure.impact)
        kernel = clusters.Kernel(0 * self.mu, links.weights, links.decays, links.sources, sizes)
        growth = min(rung.growth, 0.1)
        mesh = clusters.mesh_for(horizon, clusters.speed(kernel.w, kernel.b, sizes), growth)
        table = np.empty((1, 1 + len(kernel.b), len(rung.logs)))
        solved = clusters.solve(kernel, rung.logs, mesh, 0.1 * growth**4, table[0])
        each = [clusters.integrate(mesh, of_type.copy(), 0.0) for of_type in solved.swapaxes(0, 1)]
        return mesh, each, table


class TypedOutlook(RowOutlook):
    """Until the next event all types act as one, whose tables give the mean wait faster."""

    def __init__(self, tables: TypedTables, sums: Floats, befores: Floats | None) -> None:
        super().__init__(tables.sets, np.zeros(len(sums), np.int64), sums, befores)
        self._pooled, self._typed = ConstantOutlook(tables, sums), tables

    def expected_wait(self) -> Floats:
        return self._pooled.expected_wait()

    def inverse_compensator(self, level: float) -> Floats:
        if self._typed.has_delays:  # The faster way needs an intensity that only falls.
            return Outlook.inverse_compensator(self._pooled, level)
        return super().inverse_compensator(level)

    def by_type(self, quantity: str, horizon: float) -> Floats:
        """Also ``"expected_wait"``, and ``"wait_quantile"`` with a probability for a horizon."""
        if quantity == "expected_wait":
            return np.array([self._typed.waits.means(sums) for sums in self.sums])
        if quantity == "wait_quantile":
            return np.array([self._typed.waits.quantiles(sums, horizon) for sums in self.sums])
        return np.maximum(super().by_type(quantity, horizon), 0)


class VaryingTypedOutlook(VaryingOutlook):
    """Each change of a type's rate acts as a new constant rate from there on.

    Time 0 is at `origin` on the model's clock.
    """

    def __init__(
        self,
        tables: TypedTables,
        origin: float,
        sums: Floats,
        times: Floats,
        befores: Floats | None,
    ) -> None:
        self._tables, self._rate, self._times = tables, tables.steps.shifted(origin), times
        positions = times - self._rate.edges[0]
        super().__init__(tables.varying, np.zeros(len(sums), np.int64), sums, positions)
        self._origin, self._befores = origin, befores
        self._factors = np.ones((len(sums), len(tables.mu)))

    def scaled(self, factors: Floats) -> Outlook:
        twin, tables = copy(self), self._tables
        rates = (factors[:, :, None] * tables.table).sum(axis=1)
        twin._sets, twin._which = self._sets.with_rates(self._which, rates), np.arange(len(self))  # noqa: SLF001
        twin._factors = factors  # noqa: SLF001
        return twin

    @cached_property
    def _each(self) -> list[Steps]:
        return [rate.shifted(self._origin) for rate in self._tables.each]

    def expected_count(self, horizon: float) -> Floats:
        return np.asarray(self._count(horizon).sum(axis=1))

    def generating(self, horizon: float, rung: Rung, moments: Ints) -> Generating:
        tables, key = self._tables, (horizon, rung.period)
        mesh, units, table = tables.memo.get(key, lambda: tables.clusters(horizon, rung))
        exponent = self._convolved(mesh, units, moments)
        return Generating(table, np.zeros(len(moments), np.int64), self.sums[moments], exponent)

    def by_type(self, quantity: str, horizon: float) -> Floats:
        if quantity == "expected_count":
            return self._count(horizon)
        if quantity == "p_next":
            return self._p_next()
        if quantity != "intensity":
            raise ModelError(
                f"{quantity} by type has no closed form under rates that vary; draw it with "
                "sample_paths"
            )
        if self._befores is not None:
            return self._befores
        return self.type_intensities(np.arange(len(self)), np.zeros(len(self)))

    def type_intensities(self, moments: Ints, waits: Floats) -> Floats:
        links, steps = self._tables.channels, self._rate.bins(self._times[moments] + waits)
        kept = links.decays * np.exp(-links.decays * waits[:, None]) * self.sums[moments]
        excitation = products(links.weights[None], np.zeros(len(kept), np.int64), kept)
        return np.asarray(self._tables.table.T[steps] * self._factors[moments] + excitation)

    @cached_property
    def _steps(self) -> Ints:
        """The step that follows each moment."""
        return self._rate.locate(self._rate.fold(self._times, "right")[1], "right")

    def _convolved(self, mesh: Floats, units: list[Floats], moments: Ints) -> Floats:
        by_type = zip(units, self._each, self._factors[moments].T[..., None], strict=True)
        times = self._times[moments]
        return np.asarray(sum(f * convolved(mesh, unit, rate, times) for unit, rate, f in by_type))

    def _count(self, horizon: float) -> Floats:
        """Each type's mean count within the horizon."""
        tables, first = self._tables, np.zeros(len(self), np.int64)
        whole = tables.unit_rates.counts(horizon)
        counts = products(
            whole[:, :, 0].T[None].copy(), first, tables.table.T[self._steps] * self._factors
        )
        if len(changing := np.flatnonzero(self._rate.until_change(self._times) < horizon)):
            with np.errstate(all="ignore"):
                mesh, units = tables.memo.get(horizon, lambda: tables.responses(horizon))
                found = self._convolved(mesh, units, changing)
            counts[changing] = np.where(np.isnan(found), math.inf, np.maximum(found, 0))
        return counts + products(whole[:1, :, 1:].copy(), first, self.sums)

    def _p_next(self) -> Floats:
        """That under the present rates. Each change that the silence may reach then amends it."""
        rate, count = self._rate, len(self._rate.rates)
        shares = self._steady_shares(self._steps, self.sums, self._factors)
        open_, ends = np.arange(len(self)), rate.edges[1:] - rate.edges[0]
        offsets, ahead = rate.fold(self._times, "right")[1], np.arange(1)
        while len(open_) and rate.rates.any():
            if ahead[0] > _MOST_STEPS:
                raise ModelError(
                    f"the rates change more than {_MOST_STEPS:,} times before the next event, "
                    "which is the limit for its type's probabilities; give them longer steps"
                )
            owners = np.repeat(open_, len(ahead))
            laps, steps = np.divmod((self._steps[open_, None] + ahead).ravel(), count)
            waits = laps * ends[-1] + ends[steps] - offsets[owners]
            levels = self.ahead(owners, waits)[0]
            reached = (levels < REACH) & (rate.periodic | ((laps == 0) & (steps < count - 1)))
            owners, steps = owners[reached], steps[reached]
            sums = self.sums[owners] * np.exp(-np.outer(waits[reached], self._tables.kernel.b))
            old = self._steady_shares(steps, sums, self._factors[owners])
            new = self._steady_shares((steps + 1) % count, sums, self._factors[owners])
            np.add.at(shares, owners, np.exp(-levels[reached])[:, None] * (new - old))
            open_ = open_[reached[len(ahead) - 1 :: len(ahead)]]
            ahead = ahead[-1] + 1 + np.arange(min(2 * len(ahead), _STEPS_AT_ONCE))
        return np.maximum(shares, 0)

    def _steady_shares(self, steps: Ints, sums: Floats, factors: Floats) -> Floats:
        """Each type's chance to be next, if the rates of these steps were to hold for ever."""
        used, which = np.unique(steps, return_inverse=True)
        sets = self._tables.with_rates(self._tables.table.T[used])
        outlook = RowOutlook(sets, which, sums, None)
        return (outlook if (factors == 1).all() else outlook.scaled(factors)).by_type("p_next", 0.0)
