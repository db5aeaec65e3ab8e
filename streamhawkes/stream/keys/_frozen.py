"""The banks in which every key follows one model that does not change."""

from collections.abc import Callable, Iterator

import numpy as np

from streamhawkes._base import Arrays, Floats, Ints
from streamhawkes.filters import CHUNK, Arrivals, Filter, FilterRows, State, new_state
from streamhawkes.linear import needs_predictor
from streamhawkes.model import Model
from streamhawkes.stream.keys._bank import Bank, Rows, Step, by_slot, pack, unpack
from streamhawkes.stream.keys._linear import LinearBank


class _Frozen:
    def __init__(self, model: Model, horizon: float) -> None:
        self._model, self.horizon, self._ratio = model, horizon, model.branching_ratio

    def model(self, slot: int) -> Model:
        return self._model

    def counters(self) -> dict[str, int]:
        return {}

    def refits_owed(self) -> list[Callable[[], None]]:
        return []

    def close(self) -> None:
        """There are no workers."""


class StateBank(_Frozen):
    """One state a key. It asks nothing about their family."""

    def __init__(self, model: Model, horizon: float) -> None:
        super().__init__(model, horizon)
        self._states: dict[int, Filter] = {}

    def take(self, slots: Ints, arrivals: Arrivals) -> Iterator[tuple[Rows, Step]]:
        for slot, rows in by_slot(slots):
            state = self._states[slot] = self._states.get(slot) or new_state(self._model)
            yield rows, Step(*state.take(arrivals[rows]), self.horizon, self._ratio)

    def look(self, slots: Ints, waits: Floats) -> Iterator[tuple[Rows, Step]]:
        for row, (slot, wait) in enumerate(zip(slots.tolist(), waits.tolist(), strict=True)):
            outlook = self._states[slot].after(wait).outlook()
            yield slice(row, row + 1), Step(None, outlook, self.horizon, self._ratio)

    def state(self, slot: int) -> State:
        return self._states[slot].copy()

    def snapshot(self, slots: Ints) -> Arrays:
        return pack([self._states[slot].snapshot() for slot in slots.tolist()])

    def restore(self, slots: Ints, snapshot: Arrays) -> None:
        for slot, own in zip(slots.tolist(), unpack(snapshot, len(slots)), strict=True):
            self._states[slot] = new_state(self._model)
            self._states[slot].restore(own)

    def drop(self, slots: Ints) -> None:
        for slot in slots.tolist():
            self._states.pop(slot, None)


class SumsBank(_Frozen):
    """Under a constant rate a key's state is its sums, so all keys are rows of one array.

    A batch then takes one compiled call, however its keys are mixed.
    """

    def __init__(self, shared: FilterRows, model: Model, horizon: float) -> None:
        super().__init__(model, horizon)
        self._shared, self._rows = shared, np.zeros((0, len(shared.blank)))

    def take(self, slots: Ints, arrivals: Arrivals) -> Iterator[tuple[Rows, Step]]:
        self._make_room(slots)
        for first in range(0, len(slots), 4 * CHUNK):
            rows = slice(first, first + 4 * CHUNK)
            updates, outlook = self._shared.take(self._rows, slots[rows], arrivals[rows])
            yield rows, Step(updates, outlook, self.horizon, self._ratio)

    def look(self, slots: Ints, waits: Floats) -> Iterator[tuple[Rows, Step]]:
        outlook = self._shared.look(self._rows[slots], waits)
        yield slice(None), Step(None, outlook, self.horizon, self._ratio)

    def state(self, slot: int) -> State:
        return self._shared.state(self._rows[slot])

    def snapshot(self, slots: Ints) -> Arrays:
        return {"rows": self._rows[slots]}

    def restore(self, slots: Ints, snapshot: Arrays) -> None:
        self._make_room(slots)
        self._rows[slots] = snapshot["rows"]

    def drop(self, slots: Ints) -> None:
        self._rows[slots[slots < len(self._rows)]] = 0

    def _make_room(self, slots: Ints) -> None:
        if (needed := slots.max(initial=-1) + 1) > len(self._rows):
            self._rows = np.pad(self._rows, ((0, needed), (0, 0)))


def frozen_bank(model: Model, horizon: float, linear: bool = True) -> Bank:
    """The quickest bank for the model. `linear` says whether `linear_count` will be asked for."""
    if linear and needs_predictor(model):
        return LinearBank(frozen_bank(model, horizon, linear=False), model, horizon)
    if (shared := new_state(model).rows()) is not None:
        return SumsBank(shared, model, horizon)
    return StateBank(model, horizon)
