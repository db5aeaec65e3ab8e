"""Under a constant rate a state is its sums, so many streams are the rows of one array."""

import numpy as np

from streamhawkes._base import Floats, Ints
from streamhawkes._numeric.jit import jit
from streamhawkes.filters._filter import Filter
from streamhawkes.filters._outlook import Outlook
from streamhawkes.filters._updates import Arrivals, Updates, poisson_updates
from streamhawkes.filters.hawkes._outlook import ConstantOutlook, PoissonTables


class SumRows:
    """A row is a snapshot's clock: the time, the events and the last intensity, then the sums."""

    def __init__(self, state: Filter, tables: PoissonTables) -> None:
        self._state, self._tables = state, tables
        self.blank = np.zeros(3 + len(tables.kernel.w))

    def take(self, rows: Floats, slots: Ints, arrivals: Arrivals) -> tuple[Updates, Outlook]:
        gaps, rate = arrivals.gaps, float(self._tables.rates[0])
        excited = self._tables.kernel.excite(
            gaps, arrivals.sizes(self._state.model), slots, rows, 3
        )
        updates = poisson_updates(gaps, np.full(len(gaps), rate), rate * gaps, *excited[:2])
        _note(slots, arrivals.clock, updates.intensity, rows)
        return updates, ConstantOutlook(self._tables, excited.sums)

    def look(self, rows: Floats, waits: Floats) -> Outlook:
        kept = np.exp(-np.outer(waits, self._tables.kernel.b))
        return ConstantOutlook(self._tables, rows[:, 3:] * kept)

    def state(self, row: Floats) -> Filter:
        state = self._state.copy()
        state.restore({"clock": row})
        return state


@jit
def _note(slots: Ints, clock: Floats, intensity: Floats, rows: Floats) -> None:
    for i in range(len(slots)):
        rows[slots[i], 0], rows[slots[i], 2] = clock[i], intensity[i]
        rows[slots[i], 1] += 1.0
