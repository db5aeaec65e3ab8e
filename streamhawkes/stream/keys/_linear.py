"""The linear predictor's counts, where they are not the model's own expected counts."""

from dataclasses import replace
from functools import partial

import numpy as np

from streamhawkes._base import Arrays, Floats, Ints, nested, part_of
from streamhawkes.filters import Arrivals
from streamhawkes.linear import LinearStream, implied_predictor
from streamhawkes.model import Model
from streamhawkes.stream.keys._bank import Bank, Steps, Wrapper
from streamhawkes.stream.keys._objects import BySlot


class LinearTrack:
    """One key's linear forecast: by the model's fitted predictor, or else the one it implies."""

    __slots__ = ("_streams",)

    def __init__(self, model: Model, *horizons: float) -> None:
        predictor = model.linear or implied_predictor(model)
        self._streams = [LinearStream(predictor, horizon) for horizon in horizons]

    def take(self, arrivals: Arrivals) -> Floats:
        """The count of each type after each event, for one horizon after another."""
        counts = [stream.take(arrivals.gaps, arrivals.codes) for stream in self._streams]
        return counts[0] if len(counts) == 1 else np.hstack(counts)

    def look(self, wait: float) -> Floats:
        """The same, in one row, after a silence."""
        return np.hstack([stream.after(np.array([wait])) for stream in self._streams])

    def snapshot(self) -> Arrays:
        return {"state": np.concatenate([stream.snapshot()["state"] for stream in self._streams])}

    def restore(self, snapshot: Arrays) -> None:
        parts = np.array_split(snapshot["state"], len(self._streams))
        for stream, state in zip(self._streams, parts, strict=True):
            stream.restore({"state": state})


class LinearBank(Wrapper):
    """Adds a linear forecast beside each key's state, in a bank of one frozen model."""

    def __init__(self, inner: Bank, model: Model, *horizons: float) -> None:
        super().__init__(inner)
        self._width = max(len(model.types), 1) * len(horizons)
        self._tracks = BySlot(partial(LinearTrack, model, *horizons))

    def take(self, slots: Ints, arrivals: Arrivals) -> Steps:
        counts = np.empty((len(slots), self._width))
        for track, rows in self._tracks.among(slots):
            counts[rows] = track.take(arrivals[rows])
        return _with(counts, self._inner.take(slots, arrivals))

    def look(self, slots: Ints, waits: Floats) -> Steps:
        counts = np.empty((len(slots), self._width))
        for row, (slot, wait) in enumerate(zip(slots.tolist(), waits.tolist(), strict=True)):
            counts[row] = self._tracks[slot].look(wait)[0]
        return _with(counts, self._inner.look(slots, waits))

    def trace(self, slots: Ints, arrivals: Arrivals) -> None:
        for track, rows in self._tracks.among(slots):
            track.take(arrivals[rows])

    def snapshot(self, slots: Ints) -> Arrays:
        return self._inner.snapshot(slots) | nested({"linear": self._tracks.snapshot(slots)})

    def restore(self, slots: Ints, snapshot: Arrays) -> None:
        self._inner.restore(slots, snapshot)
        if stored := part_of(snapshot, "linear"):
            self._tracks.restore(slots, stored)

    def drop(self, slots: Ints) -> None:
        self._inner.drop(slots)
        self._tracks.remove(slots)


def _with(counts: Floats, steps: Steps) -> Steps:
    for rows, step in steps:
        yield rows, replace(step, linear=counts[rows].copy)
