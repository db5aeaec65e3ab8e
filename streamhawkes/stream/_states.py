"""One state a key, fed from batches in which the keys are mixed."""

from collections.abc import Iterator

import numpy as np

from streamhawkes._types import Floats, Ints
from streamhawkes.filters._state import CHUNK, State
from streamhawkes.filters._track import new_state
from streamhawkes.filters._updates import Arrivals
from streamhawkes.model import Model
from streamhawkes.stream._fields import Step


class States:
    """The states of all keys, by slot. It asks nothing about their family."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._states: dict[int, State] = {}

    def __len__(self) -> int:
        return len(self._states)

    def copy_of(self, slot: int) -> State:
        """One key's state, for reading."""
        return self._states[slot].copy()

    def take(self, slots: Ints, gaps: Floats, clock: Floats) -> Iterator[tuple[Ints, Step]]:
        """Filter the events, and yield the steps with the rows that they belong to."""
        order = np.argsort(slots, kind="stable")
        for own in np.split(order, np.flatnonzero(np.diff(slots[order])) + 1):
            for first in range(0, len(own), CHUNK):
                rows = own[first : first + CHUNK]
                slot = int(slots[rows[0]])
                state = self._states.get(slot) or new_state(self._model)
                self._states[slot] = state
                yield rows, Step(*state._take(Arrivals(gaps[rows], clock[rows])), state.model)
