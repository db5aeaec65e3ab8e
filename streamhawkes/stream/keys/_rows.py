"""The banks in which all keys are rows of one array, as those of a Hawkes model can be.

A batch then takes one compiled call, however its keys are mixed.
"""

from collections import deque
from typing import TYPE_CHECKING, Self, cast

import numpy as np

from streamhawkes._base import Arrays, Floats, InputError, Ints
from streamhawkes.filters import CHUNK, Arrivals, FilterRows, State, Updates, new_state
from streamhawkes.learn import NO_MODEL_YET
from streamhawkes.model import Model
from streamhawkes.stream.keys._bank import Bank, Step, Steps
from streamhawkes.stream.layers import SlotArray

if TYPE_CHECKING:
    from streamhawkes.learn.online.hawkes import HawkesRows, MovingOutlook


class _RowsBank(Bank):
    _filters: SlotArray

    def view(self, slots: Ints) -> Self:
        view = object.__new__(type(self))
        vars(view).update(vars(self), _filters=self._filters.part(slots))
        return view

    def snapshot(self, slots: Ints) -> Arrays:
        return {"rows": self._filters[slots]}

    def restore(self, slots: Ints, snapshot: Arrays) -> None:
        self._filters[slots] = snapshot["rows"]

    def drop(self, slots: Ints) -> None:
        self._filters.clear(slots)


class FrozenRowsBank(_RowsBank):
    """Every key follows one model that does not change."""

    def __init__(self, model: Model, shared: FilterRows, horizon: float) -> None:
        self._model, self._shared, self._filters = model, shared, SlotArray(shared.blank)
        self._horizon, self._ratio = horizon, model.branching_ratio

    def take(self, slots: Ints, arrivals: Arrivals) -> Steps:
        filters = self._filters.holding(slots)
        for first in range(0, len(slots), 4 * CHUNK):
            rows = slice(first, first + 4 * CHUNK)
            taken = self._shared.take(filters, slots[rows], arrivals[rows])
            yield rows, Step(*taken, self._horizon, self._ratio)

    def look(self, slots: Ints, waits: Floats) -> Steps:
        outlook = self._shared.look(self._filters[slots], waits)
        yield slice(None), Step(None, outlook, self._horizon, self._ratio)

    def state(self, slot: int) -> State:
        return self._shared.state(self._filters.peek(slot))

    def model(self, slot: int) -> Model:
        return self._model

    def warm(self, slots: Ints, arrivals: Arrivals) -> None:
        deque(self.take(slots, arrivals), 0)


class OnlineRowsBank(_RowsBank):
    """Each row learns by online EM. Its expected count is its best linear prediction."""

    def __init__(self, shared: "HawkesRows", horizon: float | None, *, ratios: bool) -> None:
        self._shared, self._filters = shared, SlotArray(shared.blank)
        self._horizon, self._ratios = horizon, ratios
        # A call may note a row of parameters for each of its events.
        self._chunk = max(min(4 * CHUNK, 2**22 // len(shared.blank)), 64)

    def take(self, slots: Ints, arrivals: Arrivals) -> Steps:
        filters = self._filters.holding(slots)
        for first in range(0, len(slots), self._chunk):
            rows = slice(first, first + self._chunk)
            known, updates, outlook = self._shared.take(filters, slots[rows], arrivals[rows])
            yield rows if isinstance(known, slice) else first + known, self._step(updates, outlook)

    def look(self, slots: Ints, waits: Floats) -> Steps:
        known, outlook = self._shared.look(self._filters[slots], waits)
        yield known, self._step(None, outlook)

    def state(self, slot: int) -> State:
        if (model := self.model(slot)) is None:
            raise InputError(NO_MODEL_YET)
        return self._shared.state(self._filters.peek(slot), new_state(model))

    def model(self, slot: int) -> Model | None:
        return self._shared.model(self._filters.peek(slot))

    def versions(self, slots: Ints) -> Ints:
        return self._shared.versions(self._filters[slots])

    def warm(self, slots: Ints, arrivals: Arrivals) -> None:
        self._shared.warm(self._filters.holding(slots), slots, arrivals)

    def restore(self, slots: Ints, snapshot: Arrays) -> None:
        self._filters[slots] = self._shared.restored(snapshot["rows"])

    def _step(self, updates: Updates | None, outlook: "MovingOutlook") -> Step:
        # This outlook, unlike others, takes a horizon for each moment.
        horizon = cast(float, outlook.horizons) if self._horizon is None else self._horizon
        ratios = outlook.branching_ratios() if self._ratios else np.nan
        return Step(updates, outlook, horizon, ratios, outlook.versions)
