"""How many rows a key has for each event, when rows that tie are merged into one event."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from streamhawkes._base import Arrays, Floats, Ints, record
from streamhawkes._numeric.jit import jit
from streamhawkes.stream.layers._layer import Columns, Field, Layer, Moments, RunSettings
from streamhawkes.stream.layers._slot_array import SlotArray

_BLANK = record(ties=0.0, events=0.0)
# The counts halve over so many events.
_HALF_LIFE = 2000
_FADING = 0.5 ** (1 / _HALF_LIFE)
# A model's own figure counts as so many events at first, and as none after a half-life.
_MODEL_WEIGHT = 500


class TieCounts(Layer):
    """Fading counts of merged rows and of events. Their ratio turns a count into one of rows.

    Attributes:
        of_models: that ratio in each key's model; 0 until it is looked up. It is not stored.
    """

    name = "ties"
    fields: ClassVar = {"expected_rows": Field(by_horizon=True)}

    def __init__(self, run: RunSettings, key_of: Callable[[int], str | None]) -> None:
        super().__init__(run, key_of)
        self.of_models = SlotArray(0.0)

    @classmethod
    def is_wanted(cls, run: RunSettings) -> bool:
        """Always, since a model that is saved from a run carries the ratio."""
        return True

    @classmethod
    def needs(cls, run: RunSettings, *, recorded: bool) -> tuple[str, ...]:
        return ("expected_count",) if recorded and "expected_rows" in run.fields else ()

    def blank_rows(self) -> Arrays:
        return {"counts": _BLANK}

    def step(self, moments: Moments, columns: Columns) -> None:
        slots, counts = moments.slots, self.arrays["counts"].holding(moments.slots)
        before = None if moments.arrivals is None else _count(slots, moments.merged, counts)
        if moments.are_recorded and "expected_rows" in columns.places:
            given = self.of_models.holding(slots)
            for slot in np.unique(slots[given[slots] == 0]).tolist():
                given[slot] = self._given_for(slot)
            ratios = self._ratio(given[slots], counts[slots] if before is None else before)
            columns.of("expected_rows")[:] = columns.of("expected_count") * ratios

    def copy_for(self, slot: int) -> Self:
        alone = super().copy_for(slot)
        alone.of_models = self.of_models.alone(slot)
        return alone

    def drop(self, slots: Ints) -> None:
        super().drop(slots)
        self.of_models.clear(slots)

    def on_new_run(self) -> None:
        self.of_models = SlotArray(0.0)

    def on_new_clock(self, slots: Ints) -> None:
        """The counts do not depend on the clock."""

    def rows_per_event(self, slot: int) -> float:
        """One key's ratio now. Any thread may ask."""
        counts = self.arrays["counts"].peek(slot)[None]
        return float(self._ratio(np.array([self._given_for(slot)]), counts)[0])

    def _given_for(self, slot: int) -> float:
        model = None if self.run.fleet is None else self.run.fleet.model_for(self.key_of(slot))
        return (model and model.rows_per_event) or np.nan

    def _ratio(self, given: Floats, counts: NDArray[Any]) -> Floats:
        """A frozen model's own figure. Without one, or in learning, it follows the counts."""
        ties, events = counts["ties"], counts["events"]
        weight = np.where(given > 0, _MODEL_WEIGHT * np.maximum(1 - events / _HALF_LIFE, 0), 1.0)
        followed = 1 + (ties + weight * (np.nan_to_num(given, nan=1) - 1)) / (events + weight)
        return np.asarray(
            followed if self.run.is_learning else np.where(given > 0, given, followed)
        )


@jit
def _count(slots: Ints, merged: NDArray[np.bool_], counts: NDArray[Any]) -> NDArray[Any]:
    """Count the rows, and give the counts of each row's key as they were just before it."""
    before = np.empty(len(slots), counts.dtype)
    for row, slot in enumerate(slots):
        before[row] = key = counts[slot]
        if merged[row]:
            key.ties += 1
        else:
            key.ties, key.events = _FADING * key.ties, _FADING * key.events + 1
    return before
