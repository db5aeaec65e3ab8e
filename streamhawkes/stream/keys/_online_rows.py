"""The bank in which each key is a row of one array, and learns by online EM."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from streamhawkes._base import Arrays, Floats, InputError, Ints, part_of
from streamhawkes.filters import CHUNK, Arrivals, State, Updates, new_state
from streamhawkes.learn import NO_MODEL_YET
from streamhawkes.learn.online.hawkes import HORIZON, VERSION, LearningRows, Moving, PeriodicRows
from streamhawkes.model import Model
from streamhawkes.stream.keys._bank import Step, Steps
from streamhawkes.stream.keys._by_slot import unpacked
from streamhawkes.stream.keys._rows import RowsBank
from streamhawkes.stream.layers import runs_of


class OnlineRowsBank(RowsBank):
    """Each row learns by online EM. Its expected count is its best linear prediction.

    With no `horizon` a key has that of its model in `horizons`, and with no models it finds one.
    """

    def __init__(
        self,
        models: Sequence[Model],
        shared: LearningRows,
        horizon: float | None,
        horizons: Floats,
        *,
        ratios: bool,
    ) -> None:
        super().__init__(models, shared.blank)
        self._shared, self._horizon, self._horizons = shared, horizon, horizons
        self._ratios = ratios
        # A call may note a row of parameters for each of its events.
        self._chunk = max(min(4 * CHUNK, 2**22 // len(shared.blank)), 64)

    def assign(self, slots: Ints, models: Ints) -> None:
        super().assign(slots, models)
        if len(self._models) > 1:
            filters = self._filters.holding(slots)
            for number, rows in runs_of(models):
                filters[slots[rows]] = self._shared.blank_for(self._models[number])
        self._set_horizons(slots)

    def take(self, slots: Ints, arrivals: Arrivals) -> Steps:
        filters = self._filters.holding(slots)
        for first in range(0, len(slots), self._chunk):
            rows = slice(first, first + self._chunk)
            known, updates, outlook = self._shared.take(filters, slots[rows], arrivals[rows])
            yield rows if isinstance(known, slice) else first + known, self._step(updates, outlook)

    def look(self, slots: Ints, waits: Floats) -> Steps:
        known, outlook = self._shared.look(self._filters.holding(slots), slots, waits)
        yield known, self._step(None, outlook)

    def state(self, slot: int) -> State:
        if (model := self.model(slot)) is None:
            raise InputError(NO_MODEL_YET)
        return self._shared.state(self._filters.peek(slot), new_state(model))

    def model(self, slot: int) -> Model | None:
        given = self._given(slot) if self._models else None
        return self._shared.model(self._filters.peek(slot), given)

    def versions(self, slots: Ints) -> Ints:
        return np.asarray(self._filters.holding(slots)[slots, VERSION], np.int64)

    def warm(self, slots: Ints, arrivals: Arrivals) -> None:
        self._shared.warm(self._filters.holding(slots), slots, arrivals)

    def restore(self, slots: Ints, snapshot: Arrays) -> None:
        if "rows" in snapshot:
            self._filters[slots] = self._shared.restored(snapshot["rows"], self._filters[slots])
        else:
            assert isinstance(self._shared, PeriodicRows)
            for slot, key in zip(slots.tolist(), unpacked(snapshot, len(slots)), strict=True):
                row = self._shared.of_format_2(part_of(key, "learner"), self._given(slot))
                self._filters.holding(slots)[slot] = row
        self._set_horizons(slots)

    def _set_horizons(self, slots: Ints) -> None:
        if self._models:
            self._filters.holding(slots)[slots, HORIZON] = self._horizons[self._numbers[slots]]

    def _step(self, updates: Updates | None, outlook: Moving) -> Step:
        horizon = cast(float, outlook.horizons) if self._horizon is None else self._horizon
        ratios = outlook.branching_ratios() if self._ratios else np.nan
        return Step(updates, outlook, horizon, ratios, outlook.versions)
