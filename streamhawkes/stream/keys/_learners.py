"""The bank in which each key has a learner of its own."""

import math
from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np

from streamhawkes._base import Arrays, Floats, Ints, nested, part_of
from streamhawkes.filters import Arrivals, Outlook, State, Updates
from streamhawkes.learn import Learner, Refresh, arrivals_of, decode, encode
from streamhawkes.learn.window import Refitting
from streamhawkes.linear import needs_predictor
from streamhawkes.model import Model
from streamhawkes.stream.keys._bank import Rows, Step, by_slot, pack, unpack
from streamhawkes.stream.keys._linear import LinearTrack

_Linear: TypeAlias = tuple[Model, LinearTrack] | None


class _Key:
    """A learner, its horizon, and the linear forecast that was last refreshed from its model."""

    def __init__(self, learner: Learner, horizon: float | None, linear: bool) -> None:
        self.learner, self._wanted = learner, linear
        self._horizon = math.nan if horizon is None else horizon
        self._linear = self._track(learner.model)

    def take(self, arrivals: Arrivals) -> Iterator[tuple[slice, Step]]:
        for item in self.learner.take(arrivals):
            if isinstance(item, Refresh):
                if math.isnan(self._horizon):
                    self._horizon = 2 * item.model.time_scale
                self._linear = self._track(item.model)
                if self._linear:
                    self._linear[1].take(arrivals_of(item.past, item.model, anew=True))
            else:
                counts = self._linear[1].take(arrivals[item.rows]) if self._linear else None
                yield item.rows, self._step(item.updates, item.outlook, counts)

    def look(self, wait: float) -> Step:
        outlook = self.learner.state().after(wait).outlook()
        return self._step(None, outlook, self._linear[1].look(wait) if self._linear else None)

    def snapshot(self) -> Arrays:
        arrays = {
            "horizon": np.array([self._horizon]),
            **nested({"learner": self.learner.snapshot()}),
        }
        if self._linear:
            arrays |= {
                "basis": encode(self._linear[0]),
                **nested({"linear": self._linear[1].snapshot()}),
            }
        return arrays

    def restore(self, snapshot: Arrays) -> None:
        self._horizon = float(snapshot["horizon"][0])
        self.learner.restore(part_of(snapshot, "learner"))
        self._linear = self._track(decode(snapshot["basis"]) if "basis" in snapshot else None)
        if self._linear:
            self._linear[1].restore(part_of(snapshot, "linear"))

    def _track(self, model: Model | None) -> _Linear:
        if model is None or not (self._wanted and needs_predictor(model)):
            return None
        return model, LinearTrack(model, self._horizon)

    def _step(self, updates: Updates | None, outlook: Outlook, counts: Floats | None) -> Step:
        model, linear = self.learner.model, None if counts is None else counts.copy
        assert model is not None
        return Step(
            updates, outlook, self._horizon, model.branching_ratio, self.learner.version, linear
        )


class LearnerBank:
    """It asks nothing about the learners' kind. `refitting` is what those that refit share."""

    def __init__(
        self,
        new_learner: Callable[[], Learner],
        horizon: float | None,
        linear: bool,
        refitting: Refitting | None = None,
    ) -> None:
        self._new_learner, self._linear = new_learner, linear
        self.horizon, self._refitting = horizon, refitting
        self._keys: dict[int, _Key] = {}

    def take(self, slots: Ints, arrivals: Arrivals) -> Iterator[tuple[Rows, Step]]:
        for slot, rows in by_slot(slots):
            for own, step in self._key(slot).take(arrivals[rows]):
                yield rows[own], step

    def look(self, slots: Ints, waits: Floats) -> Iterator[tuple[Rows, Step]]:
        for row, (slot, wait) in enumerate(zip(slots.tolist(), waits.tolist(), strict=True)):
            if self.model(slot) is not None:
                yield slice(row, row + 1), self._key(slot).look(wait)

    def state(self, slot: int) -> State:
        return self._key(slot).learner.state()

    def model(self, slot: int) -> Model | None:
        return self._key(slot).learner.model

    def snapshot(self, slots: Ints) -> Arrays:
        return pack([self._key(slot).snapshot() for slot in slots.tolist()])

    def restore(self, slots: Ints, snapshot: Arrays) -> None:
        for slot, own in zip(slots.tolist(), unpack(snapshot, len(slots)), strict=True):
            self._key(slot).restore(own)

    def drop(self, slots: Ints) -> None:
        for slot in slots.tolist():
            if key := self._keys.pop(slot, None):
                key.learner.close()

    def counters(self) -> dict[str, int]:
        return dict(self._refitting.counters) if self._refitting else {}

    def refits_owed(self) -> list[Callable[[], None]]:
        return [own.refit_now for own in self._refitting.behind] if self._refitting else []

    def close(self) -> None:
        if self._refitting and self._refitting.workers:
            self._refitting.workers.close()

    def _key(self, slot: int) -> _Key:
        if slot not in self._keys:
            self._keys[slot] = _Key(self._new_learner(), self.horizon, self._linear)
        return self._keys[slot]
