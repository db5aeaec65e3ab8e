"""The bank for online EM of Hawkes models, in which all keys are rows of one array."""

from collections.abc import Callable, Iterator
from typing import cast

import numpy as np

from streamhawkes._base import Arrays, Floats, InputError, Ints
from streamhawkes.filters import CHUNK, Arrivals, State, Updates
from streamhawkes.learn import NO_MODEL_YET
from streamhawkes.learn.online.hawkes import HawkesRows, MovingOutlook
from streamhawkes.model import Model
from streamhawkes.stream.keys._bank import Rows, Step


class OnlineRowsBank:
    """A batch takes one compiled call, however its keys are mixed.

    A Hawkes model's expected count is its best linear prediction, so there is no other.
    """

    def __init__(self, shared: HawkesRows, horizon: float | None, ratios: bool) -> None:
        self._shared, self.horizon, self._ratios = shared, horizon, ratios
        self._rows = np.zeros((0, len(shared.blank)))
        # A call may note a row of parameters for each of its events.
        self._chunk = max(min(4 * CHUNK, 2**22 // len(shared.blank)), 64)

    def take(self, slots: Ints, arrivals: Arrivals) -> Iterator[tuple[Rows, Step]]:
        self._make_room(slots)
        for first in range(0, len(slots), self._chunk):
            rows = slice(first, first + self._chunk)
            known, updates, outlook = self._shared.take(self._rows, slots[rows], arrivals[rows])
            yield rows if isinstance(known, slice) else first + known, self._step(updates, outlook)

    def look(self, slots: Ints, waits: Floats) -> Iterator[tuple[Rows, Step]]:
        known, outlook = self._shared.look(self._rows[slots], waits)
        yield known, self._step(None, outlook)

    def state(self, slot: int) -> State:
        if (model := self.model(slot)) is None:
            raise InputError(NO_MODEL_YET)
        return self._shared.state(self._rows[slot], model)

    def model(self, slot: int) -> Model | None:
        return self._shared.model(
            self._rows[slot] if slot < len(self._rows) else self._shared.blank
        )

    def snapshot(self, slots: Ints) -> Arrays:
        self._make_room(slots)
        return {"rows": self._rows[slots]}

    def restore(self, slots: Ints, snapshot: Arrays) -> None:
        self._make_room(slots)
        self._rows[slots] = snapshot["rows"]

    def drop(self, slots: Ints) -> None:
        self._rows[slots[slots < len(self._rows)]] = self._shared.blank

    def counters(self) -> dict[str, int]:
        return {}

    def refits_owed(self) -> list[Callable[[], None]]:
        return []

    def close(self) -> None:
        """There are no workers."""

    def _step(self, updates: Updates | None, outlook: MovingOutlook) -> Step:
        # This outlook, unlike others, takes a horizon for each moment.
        horizon = cast(float, outlook.horizons) if self.horizon is None else self.horizon
        ratios = outlook.branching_ratios() if self._ratios else np.nan
        return Step(updates, outlook, horizon, ratios, outlook.versions)

    def _make_room(self, slots: Ints) -> None:
        if (needed := slots.max(initial=-1) + 1) > len(self._rows):
            more = max(needed - len(self._rows), len(self._rows) // 2)
            self._rows = np.concatenate([self._rows, np.tile(self._shared.blank, (more, 1))])
