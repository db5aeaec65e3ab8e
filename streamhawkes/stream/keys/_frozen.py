"""The bank of a frozen model of any family, in which each key has a `Filter` object."""

import numpy as np

from streamhawkes._base import Arrays, Floats, Ints
from streamhawkes.filters import CHUNK, Arrivals, Filter, State
from streamhawkes.model import Model
from streamhawkes.stream.keys._bank import Bank, Step, Steps, View
from streamhawkes.stream.keys._by_slot import BySlot
from streamhawkes.stream.layers import in_order, runs_of


class FrozenBank(Bank):
    """Every key starts from a copy of the `blank` filter, which has had no event."""

    def __init__(self, blank: Filter, horizon: float) -> None:
        self._blank, self._horizon, self._ratio = blank, horizon, blank.model.branching_ratio
        self._filters = BySlot(blank.copy)

    def take(self, slots: Ints, arrivals: Arrivals) -> Steps:
        """Many keys in one call, if the family can."""
        order = in_order(slots)
        for first in range(0, len(order), CHUNK):
            rows = order[first : first + CHUNK]
            if self._blank.takes_together:
                owners = slots[rows]
                changes = np.flatnonzero(owners[1:] != owners[:-1]) + 1
                bounds = np.concatenate([[0], changes, [len(rows)]])
                filters = [self._filters[slot] for slot in owners[bounds[:-1]].tolist()]
                taken = self._blank.take_together(filters, bounds, arrivals[rows])
                yield rows, Step(*taken, self._horizon, self._ratio)
                continue
            for slot, run in runs_of(slots[rows]):
                taken = self._filters[slot].take(arrivals[rows[run]])
                yield rows[run], Step(*taken, self._horizon, self._ratio)

    def look(self, slots: Ints, waits: Floats) -> Steps:
        for first in range(0, len(slots), CHUNK):
            rows = slice(first, first + CHUNK)
            filters = [self._filters[slot] for slot in slots[rows].tolist()]
            if (outlook := self._blank.look_together(filters, waits[rows])) is not None:
                yield rows, Step(None, outlook, self._horizon, self._ratio)
                continue
            for row, state in enumerate(filters, first):
                outlook = state.after(waits.item(row)).outlook()
                yield slice(row, row + 1), Step(None, outlook, self._horizon, self._ratio)

    def warm(self, slots: Ints, arrivals: Arrivals) -> None:
        for slot, rows in runs_of(slots):
            self._filters[slot].run_over(arrivals[rows])

    def state(self, slot: int) -> State:
        return self._filters[slot].copy()

    def model(self, slot: int) -> Model:
        return self._blank.model

    def view(self, slots: Ints) -> View:
        return _Snapshots(self._blank, [self._filters[slot].snapshot() for slot in slots.tolist()])

    def snapshot(self, slots: Ints) -> Arrays:
        return self._filters.snapshot(slots)

    def restore(self, slots: Ints, snapshot: Arrays) -> None:
        self._filters.restore(slots, snapshot)

    def drop(self, slots: Ints) -> None:
        self._filters.remove(slots)


class _Snapshots(View):
    """A snapshot costs less than a copy, and few are ever read."""

    def __init__(self, blank: Filter, snapshots: list[Arrays]) -> None:
        self._blank, self._snapshots = blank, snapshots

    def state(self, slot: int) -> State:
        state = self._blank.copy()
        state.restore(self._snapshots[slot])
        return state

    def model(self, slot: int) -> Model:
        return self._blank.model
