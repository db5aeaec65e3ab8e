"""Many streams under Poisson immigration, each of which is a row of one array.

A row has the time, the events and the last intensity, and then the kernel's sums.
"""

from collections.abc import Callable, Hashable, Sequence

import numpy as np

from streamhawkes._base import Floats, Ints
from streamhawkes._numeric.jit import jit
from streamhawkes._numeric.varying import Grid, integral, step_before
from streamhawkes.filters._filter import Filter
from streamhawkes.filters._kernel_sums import SUMS, TIME, excite_one, note
from streamhawkes.filters._outlook import Outlook
from streamhawkes.filters._updates import Arrivals, Updates, poisson_updates
from streamhawkes.filters.hawkes._by_row import RowOutlook
from streamhawkes.filters.hawkes._outlook import ConstantOutlook, PoissonTables
from streamhawkes.filters.hawkes._parameters import Parameters, Structure
from streamhawkes.filters.hawkes._varying import VaryingOutlook, VaryingParameters
from streamhawkes.model import Model, Poisson, exponentials, steps_of, traits_of


class SumRows:
    """The streams follow one model with a constant rate, whose tables make forecasts quickest."""

    def __init__(self, state: Filter, tables: PoissonTables) -> None:
        self._state, self._tables = state, tables
        self.blank = np.zeros(SUMS + len(tables.kernel.w))

    def take(self, rows: Floats, slots: Ints, arrivals: Arrivals) -> tuple[Updates, Outlook]:
        gaps, rate = arrivals.gaps, float(self._tables.rates[0])
        excited = self._tables.kernel.excite(gaps, arrivals.sizes(self._state.model), slots, rows)
        updates = poisson_updates(
            gaps, np.full(len(gaps), rate), rate * gaps, *excited[:2], factors=arrivals.factors
        )
        note(slots, arrivals.clock, updates.intensity, rows)
        return updates, ConstantOutlook(self._tables, excited.sums)

    def look(self, rows: Floats, waits: Floats) -> Outlook:
        kept = np.exp(waits[:, None] * -self._tables.kernel.b)
        return ConstantOutlook(self._tables, rows[:, SUMS:] * kept)

    def state(self, row: Floats) -> Filter:
        state = self._state.copy()
        state.restore({"clock": row})
        return state


def form_of(model: Model) -> Hashable | None:
    """What models must have in common to be in one `PoissonRows`; None if this one cannot be.

    That is the steps of their rates, the number and order of their decays, their impact, and
    whether they have effects.
    """
    law = model.immigration
    if not isinstance(law, Poisson) or law.rate == 0 or model.correction or model.linear:
        return None
    rate, decays = law.rate, exponentials(model)[1].tolist()
    grid = () if isinstance(rate, float) else {**vars(rate), "rates": len(rate.rates)}.items()
    return (
        *grid,
        *sorted(range(len(decays)), key=decays.__getitem__),
        model.impact,
        bool(model.effects),
    )


class PoissonRows:
    """Each stream follows one of several models of one form, whose rate may move in steps.

    `which` has the number of each event's or row's model; by default it is the first.

    Args:
        horizons: each model's own, for a caller that passes an array as the horizon.
    """

    def __init__(
        self,
        models: Sequence[Model],
        new_state: Callable[[Model], Filter],
        horizons: Floats | None = None,
    ) -> None:
        self._models, self._new_state, impact = models, new_state, models[0].impact
        rates = [traits_of(model.immigration).rate or 0.0 for model in models]
        w, b = np.array([exponentials(model) for model in models]).swapaxes(0, 1).copy()
        table = np.array([[rate] if isinstance(rate, float) else rate.rates for rate in rates])
        steps = steps_of(rates[0])
        self._sets = VaryingParameters(Grid.of(steps), table, w, b, impact)
        self._first_edge, self.blank = steps.edges[0], np.zeros(SUMS + w.shape[1])
        self._steady: Parameters | None = None
        if isinstance(rates[0], float):
            structure = Structure(np.zeros(w.shape[1], np.int64), impact)
            self._steady = Parameters(table, w[:, None].copy(), b, structure)
            if horizons is not None:
                self._steady.horizons = horizons

    def take(
        self, rows: Floats, slots: Ints, arrivals: Arrivals, which: Ints | None = None
    ) -> tuple[Updates, Outlook]:
        sets, which = self._sets, np.zeros(len(slots), np.int64) if which is None else which
        positions, sizes = arrivals.clock - self._first_edge, arrivals.sizes(self._models[0])
        events = slots, which, arrivals.gaps, positions, sizes
        parts, sums = _carry(sets.grid, sets.rates, sets.w, sets.b, events, rows)
        updates = poisson_updates(arrivals.gaps, *parts, factors=arrivals.factors)
        note(slots, arrivals.clock, updates.intensity, rows)
        return updates, self._outlook(which, sums, positions)

    def look(self, rows: Floats, waits: Floats, which: Ints | None = None) -> Outlook:
        which = np.zeros(len(rows), np.int64) if which is None else which
        sums = rows[:, SUMS:] * np.exp(-self._sets.b[which] * waits[:, None])
        return self._outlook(which, sums, rows[:, TIME] + waits - self._first_edge)

    def state(self, row: Floats, which: int = 0) -> Filter:
        state = self._new_state(self._models[which])
        state.restore({"clock": row})
        return state

    def _outlook(self, which: Ints, sums: Floats, positions: Floats) -> Outlook:
        if self._steady is None:
            return VaryingOutlook(self._sets, which, sums, positions)
        return RowOutlook(self._steady, which, sums, None)


@jit
def _carry(
    grid: Grid,
    rates: Floats,
    w: Floats,
    b: Floats,
    events: tuple[Ints, Ints, Floats, Floats, Floats],
    rows: Floats,
) -> tuple[Floats, Floats]:
    """Move the rows' sums on. Gives the arguments of `poisson_updates`, and the sums after each."""
    slots, which, gaps, positions, sizes = events
    parts, sums = np.empty((4, len(slots))), np.empty((len(slots), w.shape[1]))
    for n, e in enumerate(which):
        row, size = rows[slots[n]], sizes[n] if len(sizes) else 1.0
        parts[0, n] = rates[e, step_before(grid, positions[n])]
        parts[1, n] = integral(grid, rates[e], positions[n] - gaps[n], gaps[n])
        parts[2, n], parts[3, n] = excite_one(gaps[n], size, w[e], b[e], row, SUMS)
        for j in range(w.shape[1]):
            sums[n, j] = row[SUMS + j]
    return parts, sums
