"""The banks in which all keys are rows of one array, as those of Hawkes models can be.

A batch then takes one compiled call, however its keys and their models are mixed.
"""

from collections import deque
from collections.abc import Sequence
from typing import Self, cast

import numpy as np

from streamhawkes._base import Arrays, Floats, Ints
from streamhawkes.filters import CHUNK, Arrivals, FilterRows, Outlook, State, Updates, new_state
from streamhawkes.filters.hawkes import PoissonRows
from streamhawkes.model import Model
from streamhawkes.stream.keys._bank import Bank, Step, Steps
from streamhawkes.stream.layers import SlotArray


class RowsBank(Bank):
    """Each slot has a row, and the number of the model that it starts from."""

    def __init__(self, models: Sequence[Model], blank: Floats) -> None:
        self._models, self._filters, self._numbers = models, SlotArray(blank), SlotArray(0)

    def assign(self, slots: Ints, models: Ints) -> None:
        self._numbers[slots] = models

    def view(self, slots: Ints) -> Self:
        view = object.__new__(type(self))
        filters, numbers = self._filters.part(slots), self._numbers.part(slots)
        vars(view).update(vars(self), _filters=filters, _numbers=numbers)
        return view

    def snapshot(self, slots: Ints) -> Arrays:
        return {"rows": self._filters[slots]}

    def drop(self, slots: Ints) -> None:
        self._filters.clear(slots)

    def _given(self, slot: int) -> Model:
        return self._models[int(self._numbers.peek(slot))]


class FrozenRowsBank(RowsBank):
    """Every key follows one model that does not change."""

    def __init__(self, models: Sequence[Model], shared: FilterRows, horizon: float) -> None:
        super().__init__(models, shared.blank)
        self._shared, self._horizon, self._ratio = shared, horizon, models[0].branching_ratio

    def take(self, slots: Ints, arrivals: Arrivals) -> Steps:
        filters = self._filters.holding(slots)
        for first in range(0, len(slots), 4 * CHUNK):
            rows = slice(first, first + 4 * CHUNK)
            yield rows, self._take(filters, slots[rows], arrivals[rows])

    def look(self, slots: Ints, waits: Floats) -> Steps:
        outlook = self._shared.look(self._filters[slots], waits)
        yield slice(None), Step(None, outlook, self._horizon, self._ratio)

    def state(self, slot: int) -> State:
        return self._shared.state(self._filters.peek(slot))

    def model(self, slot: int) -> Model:
        return self._given(slot)

    def warm(self, slots: Ints, arrivals: Arrivals) -> None:
        deque(self.take(slots, arrivals), 0)

    def restore(self, slots: Ints, snapshot: Arrays) -> None:
        if "rows" in snapshot:
            self._filters[slots] = snapshot["rows"]
        else:  # In formats 1 and 2, a key whose rate varies had a filter of its own.
            parts = (snapshot.get(f"{name}:values", ()) for name in ("clock", "correction"))
            self._filters[slots] = np.hstack([np.reshape(part, (len(slots), -1)) for part in parts])

    def _take(self, filters: Floats, slots: Ints, arrivals: Arrivals) -> Step:
        return Step(*self._shared.take(filters, slots, arrivals), self._horizon, self._ratio)


class FrozenFleetBank(FrozenRowsBank):
    """Each key follows one of several models of one form. `horizons` has each model's."""

    _shared: PoissonRows

    def __init__(self, models: Sequence[Model], horizon: float | None, horizons: Floats) -> None:
        super().__init__(models, PoissonRows(models, new_state, horizons), horizon or np.nan)
        self._horizons = horizons if horizon is None else None
        self._ratios = np.array([model.branching_ratio for model in models])

    def look(self, slots: Ints, waits: Floats) -> Steps:
        numbers = self._numbers[slots]
        outlook = self._shared.look(self._filters[slots], waits, numbers)
        yield slice(None), self._step(None, outlook, numbers)

    def state(self, slot: int) -> State:
        return self._shared.state(self._filters.peek(slot), int(self._numbers.peek(slot)))

    def _take(self, filters: Floats, slots: Ints, arrivals: Arrivals) -> Step:
        numbers = self._numbers[slots]
        return self._step(*self._shared.take(filters, slots, arrivals, numbers), numbers)

    def _step(self, updates: Updates | None, outlook: Outlook, numbers: Ints) -> Step:
        # These outlooks, unlike others, take a horizon for each moment.
        horizon = self._horizon if self._horizons is None else cast(float, self._horizons[numbers])
        return Step(updates, outlook, horizon, self._ratios[numbers])
