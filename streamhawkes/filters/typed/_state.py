"""The state of a Hawkes process with several types of event."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from streamhawkes._base import Arrays, Floats, Ints
from streamhawkes._numeric.branching import Budget, Channels
from streamhawkes._numeric.jit import jit
from streamhawkes._numeric.steps import Steps
from streamhawkes._numeric.vector import kept_and_lost
from streamhawkes.events import Window
from streamhawkes.filters._filter import Filter
from streamhawkes.filters._kernel_sums import Exponentials
from streamhawkes.filters._outlook import Outlook
from streamhawkes.filters._updates import (
    Arrivals,
    Drawn,
    IndependentPosterior,
    Posterior,
    Updates,
    children_due,
)
from streamhawkes.filters.hawkes import (
    ConstantOutlook,
    Parameters,
    PoissonTables,
    RowOutlook,
    Structure,
)
from streamhawkes.filters.typed._waits import TypeWaits
from streamhawkes.model import Model, MultiPoisson, exponentials

_Kernel = tuple[Ints, Floats, Floats]
"""Each channel's source, its decay, and its weight on each type."""

_BEFORE, _COMPENSATOR, _SEEN = range(3)
"""The rows of what is kept for each type: its intensity just before the state's time, its
compensator since its last event, and whether it has had an event at the state's time."""


class TypedTables(PoissonTables):
    def __init__(self, mu: Floats, links: Channels, total: Exponentials, scale: float) -> None:
        super().__init__(Steps([0.0, 1.0], [mu.sum()]), total, scale)
        self.mu, self.channels, self.by_channel = mu, links, np.ascontiguousarray(links.weights.T)
        structure = Structure(links.sources)
        self.sets = Parameters(mu[None], links.weights[None], links.decays[None], structure)

    @cached_property
    def waits(self) -> TypeWaits:
        return TypeWaits(self.mu, self.channels)


class TypedOutlook(RowOutlook):
    """Until the next event all types act as one, whose tables give the mean wait faster."""

    def __init__(self, tables: TypedTables, sums: Floats, befores: Floats | None) -> None:
        super().__init__(tables.sets, np.zeros(len(sums), np.int64), sums, befores)
        self._pooled, self._typed = ConstantOutlook(tables, sums), tables

    def expected_wait(self) -> Floats:
        return self._pooled.expected_wait()

    def by_type(self, quantity: str, horizon: float) -> Floats:
        """Also ``"expected_wait"``, and ``"wait_quantile"`` with a probability for a horizon."""
        if quantity == "expected_wait":
            return np.array([self._typed.waits.means(own) for own in self.sums])
        if quantity == "wait_quantile":
            return np.array([self._typed.waits.quantiles(own, horizon) for own in self.sums])
        return super().by_type(quantity, horizon)


class TypedState(Filter):
    """It carries one sum for each type and each decay at which that type acts.

    Events of different types at one time all see the intensities from just before it.
    """

    _tables: TypedTables

    @staticmethod
    def _tabulate(model: Model, kernel: Exponentials) -> TypedTables:
        assert isinstance(model.immigration, MultiPoisson)
        rates, channels = np.array(model.immigration.rates), Channels(*exponentials(model))
        return TypedTables(rates, channels, kernel, model.time_scale)

    def _begin(self) -> Arrays:
        per_type = np.zeros((3, len(self._tables.mu)))
        per_type[_BEFORE] = self._tables.mu
        return {"per_type": per_type, "moved": np.zeros(1, np.bool_)}

    def take(self, arrivals: Arrivals) -> tuple[Updates, Outlook]:
        assert arrivals.codes is not None
        tables, gaps, moved = self._tables, arrivals.gaps, self._hidden["moved"]
        sums, per_type = np.array(self._sums), self._hidden["per_type"].copy()
        links = tables.channels
        kernel = links.sources, links.decays, tables.by_channel
        out, history, befores = _filter(gaps, arrivals.codes, tables.mu, kernel, sums, per_type)
        scored = np.logical_or.accumulate(gaps > 0) | moved
        out[2, ~scored] = 0
        updates = Updates(out[0], out[1], out[2], np.where(scored, out[3], 1.0), scored)
        self._hidden = {"per_type": per_type, "moved": moved | scored.any()}
        self._sums = sums.tolist()
        self._advance(arrivals, updates)
        return updates, TypedOutlook(tables, history, befores)

    def take_typical(self, arrivals: Arrivals) -> None:
        intensities = self.at(float(arrivals.clock[0])).outlook().by_type("intensity", 0.0)
        self.take(replace(arrivals, codes=intensities.argmax(axis=1)))

    def ties_with_last(self, arrivals: Arrivals) -> Ints:
        seen = self._hidden["per_type"][_SEEN, arrivals.codes] > 0
        return np.flatnonzero(seen & (np.cumsum(arrivals.gaps) == 0))

    def causes(self, window: Window) -> tuple[Posterior, Floats]:
        arrivals = Arrivals.of(self._model, window)
        each = np.vstack([self.take(c)[1].by_type("intensity", 0.0) for c in arrivals.chunks()])
        rates = self._tables.mu[arrivals.codes][window.history :]
        excitation = each[np.arange(len(each)), arrivals.codes][window.history :] - rates
        return IndependentPosterior.of(rates, 0.0, excitation), excitation

    def outlook(self) -> Outlook:
        return TypedOutlook(self._tables, np.array([self._sums]), None)

    def _pass(self, wait: float) -> None:
        links, per_type = self._tables.channels, self._hidden["per_type"].copy()
        lost = -np.expm1(-links.decays * wait) * self._sums
        per_type[_COMPENSATOR] += self._tables.mu * wait + links.weights @ lost
        self._hidden = {"per_type": per_type, "moved": np.ones(1, np.bool_)}

    def sample(self, rng: np.random.Generator, horizon: float, paths: int, budget: Budget) -> Drawn:
        mu, links = self._tables.mu, self._tables.channels
        counts = [budget.draw_count(rng, mean) for mean in mu * horizon * paths]
        due, decays = (links.weights * self._sums).ravel(), np.tile(links.decays, len(mu))
        born, lines, entries = children_due(rng, due, decays, horizon, paths, budget)
        waits = [np.r_[horizon * rng.random(sum(counts)), born]]
        owners = [np.r_[rng.integers(paths, size=sum(counts)), lines]]
        codes = [np.r_[np.repeat(np.arange(len(mu)), counts), entries // max(len(links.decays), 1)]]
        for born, kinds, parents in links.generations(rng, waits[0], codes[0], horizon, budget):
            waits.append(born)
            codes.append(kinds)
            owners.append(owners[-1][parents])
        return Drawn(np.concatenate(waits), np.concatenate(owners), np.concatenate(codes))


@jit
def _filter(
    gaps: Floats, codes: Ints, mu: Floats, kernel: _Kernel, sums: Floats, per_type: Floats
) -> tuple[Floats, Floats, Floats]:
    """The rows of `Updates`; and for each event the sums after it, and the intensities before."""
    (sources, b, by_channel), out = kernel, np.empty((4, len(gaps)))
    history, befores = np.empty((len(gaps), len(sums))), np.empty((len(gaps), len(mu)))
    before, since, seen = per_type[_BEFORE], per_type[_COMPENSATOR], per_type[_SEEN]
    for n in range(len(gaps)):
        gap, code, compensator = gaps[n], codes[n], 0.0
        if gap > 0:
            for i in range(len(mu)):
                before[i], seen[i] = mu[i], 0.0
                since[i] += mu[i] * gap
                compensator += mu[i] * gap
            for c in range(len(b)):
                kept, lost = kept_and_lost(b[c] * gap)
                spent, sums[c] = sums[c] * lost, sums[c] * kept
                height = b[c] * sums[c]
                for i in range(len(mu)):
                    before[i] += by_channel[c, i] * height
                    since[i] += by_channel[c, i] * spent
                    compensator += by_channel[c, i] * spent
        for c in range(len(b)):
            sums[c] += sources[c] == code
            history[n, c] = sums[c]
        for i in range(len(mu)):
            befores[n, i] = before[i]
        own = before[code]
        out[0, n], out[1, n], out[2, n] = before.sum(), since[code], math.log(own) - compensator
        out[3, n] = mu[code] / own if own > 0 else 1.0
        since[code], seen[code] = 0.0, 1.0
    return out, history, befores
