"""The linear predictor's counts, where they are not the model's own expected counts."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from streamhawkes._base import Arrays, Floats, Ints, nested, part_of
from streamhawkes.filters import Arrivals
from streamhawkes.linear import LinearStream, implied_predictor
from streamhawkes.model import Model
from streamhawkes.stream.keys._bank import Bank, Rows, Step, by_slot, pack, unpack


class LinearTrack:
    """One key's linear forecast: by the model's fitted predictor, or else the one it implies."""

    __slots__ = ("_stream",)

    def __init__(self, model: Model, horizon: float) -> None:
        self._stream = LinearStream(model.linear or implied_predictor(model), horizon)

    def take(self, arrivals: Arrivals) -> Floats:
        """The count of each type after each event."""
        return self._stream.take(arrivals.gaps, arrivals.codes)

    def look(self, wait: float) -> Floats:
        """The same, in one row, after a silence."""
        return self._stream.after(np.array([wait]))

    def snapshot(self) -> Arrays:
        return self._stream.snapshot()

    def restore(self, snapshot: Arrays) -> None:
        self._stream.restore(snapshot)


class LinearBank:
    """A bank of one frozen model, with a linear forecast beside each key's state."""

    def __init__(self, inner: Bank, model: Model, horizon: float) -> None:
        self._inner, self._width, self.horizon = inner, max(len(model.types), 1), horizon
        self._new_track = partial(LinearTrack, model, horizon)
        self._tracks: dict[int, LinearTrack] = {}
        self.state, self.model = inner.state, inner.model
        self.counters, self.refits_owed, self.close = inner.counters, inner.refits_owed, inner.close

    def take(self, slots: Ints, arrivals: Arrivals) -> Iterator[tuple[Rows, Step]]:
        counts = np.empty((len(slots), self._width))
        for slot, rows in by_slot(slots):
            track = self._tracks[slot] = self._tracks.get(slot) or self._new_track()
            counts[rows] = track.take(arrivals[rows])
        return _with(counts, self._inner.take(slots, arrivals))

    def look(self, slots: Ints, waits: Floats) -> Iterator[tuple[Rows, Step]]:
        counts = np.empty((len(slots), self._width))
        for row, (slot, wait) in enumerate(zip(slots.tolist(), waits.tolist(), strict=True)):
            counts[row] = self._tracks[slot].look(wait)[0]
        return _with(counts, self._inner.look(slots, waits))

    def snapshot(self, slots: Ints) -> Arrays:
        own = pack([self._tracks[slot].snapshot() for slot in slots.tolist()])
        return nested({"model": self._inner.snapshot(slots), "linear": own})

    def restore(self, slots: Ints, snapshot: Arrays) -> None:
        own = part_of(snapshot, "linear")
        self._inner.restore(slots, part_of(snapshot, "model"))
        for slot, arrays in zip(slots.tolist(), unpack(own, len(slots)), strict=True):
            self._tracks[slot] = self._new_track()
            self._tracks[slot].restore(arrays)

    def drop(self, slots: Ints) -> None:
        self._inner.drop(slots)
        for slot in slots.tolist():
            self._tracks.pop(slot, None)


def _with(counts: Floats, steps: Iterator[tuple[Rows, Step]]) -> Iterator[tuple[Rows, Step]]:
    for rows, step in steps:
        yield rows, replace(step, linear=counts[rows].copy)
