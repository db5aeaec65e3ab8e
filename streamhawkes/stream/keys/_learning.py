"""The banks in which each key has a `Learner` object, which serves any family and any method."""

import copy
import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, TypeAlias, cast

import numpy as np

from streamhawkes._base import Arrays, Floats, InputError, Ints, nested, part_of
from streamhawkes.filters import CHUNK, Arrivals, Filter, Outlook, State, Updates
from streamhawkes.learn import NO_MODEL_YET, Learner, Refresh, arrivals_of, decode, encode
from streamhawkes.linear import needs_predictor
from streamhawkes.model import Model
from streamhawkes.stream.keys._bank import Bank, Step, Steps, View
from streamhawkes.stream.keys._by_slot import BySlot
from streamhawkes.stream.keys._linear import LinearTrack
from streamhawkes.stream.layers import in_order, runs_of

if TYPE_CHECKING:
    from streamhawkes.learn.online import BlockLearner

_Linear: TypeAlias = tuple[Model, LinearTrack] | None


class LearningKey:
    """A learner, its horizon, and the linear forecast that was last refreshed from its model.

    With no `horizons` it takes twice the time scale of the first model that it learns.
    """

    def __init__(self, new: Callable[[], Learner], horizons: Sequence[float], linear: bool) -> None:
        self.learner, self._wants_linear, self._further = new(), linear, horizons[1:]
        self._horizon = horizons[0] if horizons else math.nan
        self._linear = self._track(self.learner.base)

    @property
    def model(self) -> Model | None:
        return self.learner.model

    def warm(self, arrivals: Arrivals) -> None:
        if self.learner.base is not None:
            self.learner.warm(arrivals)
        else:
            deque(self.take(arrivals), 0)
            self._linear = self._track(self.learner.base)

    def take_linear(self, arrivals: Arrivals) -> Floats | None:
        """Give events to the linear forecast alone, and return its counts if there is one."""
        return self._linear[1].take(arrivals) if self._linear else None

    def take(self, arrivals: Arrivals) -> Iterator[tuple[slice, Step]]:
        for item in self.learner.take(arrivals):
            if isinstance(item, Refresh):
                if math.isnan(self._horizon):
                    self._horizon = 2 * item.model.time_scale
                self._linear = self._track(item.model)
                if self._linear:
                    self._linear[1].take(arrivals_of(item.past, item.model, anew=True))
            else:
                counts = self.take_linear(arrivals[item.rows])
                ratios = self.learner.branching_ratios(item)
                versions = self.learner.version if item.versions is None else item.versions
                step = Step(item.updates, item.outlook, self._horizon, ratios, versions, counts)
                yield item.rows, step

    def look(self, wait: float) -> Step:
        state, counts = self.learner.state(), self._linear[1].look(wait) if self._linear else None
        ratio, version = state.model.branching_ratio, self.learner.version
        return Step(None, state.after(wait).outlook(), self._horizon, ratio, version, counts)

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
        if math.isnan(self._horizon):
            self._horizon = float(snapshot["horizon"][0])
        self.learner.restore(part_of(snapshot, "learner"))
        basis = decode(snapshot["basis"]) if "basis" in snapshot else self.learner.base
        self._linear = self._track(basis)
        if self._linear and (stored := part_of(snapshot, "linear")):
            self._linear[1].restore(stored)

    def _track(self, model: Model | None) -> _Linear:
        if model is None or not (self._wants_linear and needs_predictor(model)):
            return None
        return model, LinearTrack(model, [self._horizon, *self._further])


class LearningBank(Bank):
    """Takes the keys of a batch one after another."""

    def __init__(self, new: Callable[[], Learner], horizons: Sequence[float], linear: bool) -> None:
        self._keys = BySlot(partial(LearningKey, new, horizons, linear))

    def take(self, slots: Ints, arrivals: Arrivals) -> Steps:
        for key, rows in self._runs(slots):
            yield from ((rows[part], step) for part, step in key.take(arrivals[rows]))

    def look(self, slots: Ints, waits: Floats) -> Steps:
        for row, (slot, wait) in enumerate(zip(slots.tolist(), waits.tolist(), strict=True)):
            if self._keys[slot].learner.base is not None:
                yield slice(row, row + 1), self._keys[slot].look(wait)

    def state(self, slot: int) -> State:
        return self._keys[slot].learner.state()

    def model(self, slot: int) -> Model | None:
        return self._keys[slot].model

    def view(self, slots: Ints) -> View:
        return _Copies([self._keys[slot].learner for slot in slots.tolist()])

    def versions(self, slots: Ints) -> Ints:
        return np.array([self._keys[slot].learner.version for slot in slots.tolist()], np.int64)

    def warm(self, slots: Ints, arrivals: Arrivals) -> None:
        for slot, rows in runs_of(slots):
            self._keys[slot].warm(arrivals[rows])

    def warm_linear(self, slots: Ints, arrivals: Arrivals) -> None:
        for key, rows in self._runs(slots):
            key.take_linear(arrivals[rows])

    def snapshot(self, slots: Ints) -> Arrays:
        return self._keys.snapshot(slots)

    def restore(self, slots: Ints, snapshot: Arrays) -> None:
        self._keys.restore(slots, snapshot)

    def drop(self, slots: Ints) -> None:
        for key in self._keys.remove(slots):
            key.learner.close()

    def _runs(self, slots: Ints) -> Iterator[tuple[LearningKey, Ints]]:
        """Each key with its rows of a batch in order, at most a chunk at a time."""
        for slot, rows in runs_of(slots):
            for first in range(0, len(rows), CHUNK):
                yield self._keys[slot], rows[first : first + CHUNK]


class _Copies(View):
    def __init__(self, learners: list[Learner]) -> None:
        self._states = [each.state_later() if each.version else None for each in learners]

    def state(self, slot: int) -> State:
        if (state := self._states[slot]) is None:
            raise InputError(NO_MODEL_YET)
        return state()

    def model(self, slot: int) -> Model | None:
        return None if (state := self._states[slot]) is None else state().model


class BlockBank(LearningBank):
    """Keys that learn in blocks. Those under the given model are filtered and forecast together."""

    def __init__(self, blank: "BlockLearner", horizons: Sequence[float], linear: bool) -> None:
        super().__init__(partial(copy.copy, blank), horizons, linear)
        self._baseline, self._ratio = blank.baseline, blank.model.branching_ratio
        self._horizon = horizons[0]

    def take(self, slots: Ints, arrivals: Arrivals) -> Steps:
        if len(slots) == 1 or not self._baseline.takes_together:
            yield from super().take(slots, arrivals)
            return
        order = in_order(slots)
        for first in range(0, len(order), CHUNK):
            chunk = order[first : first + CHUNK]
            runs = {self._keys[slot]: chunk[run] for slot, run in runs_of(slots[chunk])}
            together = [key for key in runs if not _learner(key).champion_serves]
            # A block at a time, so that no key is put back after it has learnt.
            while len(together) > 1:
                heads = {key: runs[key][: _learner(key).left_of_block] for key in together}
                yield from self._together(heads, arrivals)
                runs |= {key: runs[key][len(rows) :] for key, rows in heads.items()}
                together = [key for key in heads if len(runs[key])]
            for key, rows in runs.items():
                yield from ((rows[part], step) for part, step in key.take(arrivals[rows]))

    def _together(self, runs: dict[LearningKey, Ints], arrivals: Arrivals) -> Steps:
        """A key whose learnt model takes over on the way is put back, and leaves `runs`."""
        before = {key: copy.copy(_learner(key)) for key in runs}
        rows, spans, taken = self._filter([_learner(key).baseline for key in runs], runs, arrivals)
        events, versions = arrivals[rows], np.empty(len(arrivals), np.int64)
        found = np.empty(len(rows), np.int64)
        for key, span in zip(before, spans, strict=True):
            if not _learner(key).follow(events, taken[0], span, found):
                key.learner = before[key]
                del runs[key]
        if not runs:
            return
        versions[rows] = found
        if len(runs) < len(before):
            rows, spans, taken = self._filter(
                [before[key].baseline for key in runs], runs, arrivals
            )
            events = arrivals[rows]
        each = [key.take_linear(events[span]) for key, span in zip(runs, spans, strict=True)]
        counts = [of_key for of_key in each if of_key is not None]
        linear = np.concatenate(counts) if counts else None
        yield rows, Step(*taken, self._horizon, self._ratio, versions[rows], linear)

    def _filter(
        self, states: list[Filter], runs: dict[LearningKey, Ints], arrivals: Arrivals
    ) -> tuple[Ints, list[slice], tuple[Updates, Outlook]]:
        rows, bounds = np.concatenate([*runs.values()]), np.cumsum([0, *map(len, runs.values())])
        spans = [slice(*ends) for ends in pairwise(bounds.tolist())]
        return rows, spans, self._baseline.take_together(states, bounds, arrivals[rows])


def _learner(key: LearningKey) -> "BlockLearner":
    return cast("BlockLearner", key.learner)
