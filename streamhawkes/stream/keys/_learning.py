"""Keys that each have a learner of their own."""

import copy
import math
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, TypeAlias, cast

import numpy as np

from streamhawkes._base import Arrays, Floats, Ints, nested, part_of
from streamhawkes.filters import CHUNK, Arrivals, Filter, Outlook, State, Updates
from streamhawkes.learn import Learner, Refresh, arrivals_of, decode, encode
from streamhawkes.linear import needs_predictor
from streamhawkes.model import Model
from streamhawkes.stream.keys._bank import Step, Steps, in_order, runs_of
from streamhawkes.stream.keys._linear import LinearTrack
from streamhawkes.stream.keys._objects import BySlot, ObjectsBank

if TYPE_CHECKING:
    from streamhawkes.learn.online import BlockLearner

_Linear: TypeAlias = tuple[Model, LinearTrack] | None


class LearningKey:
    """A learner, its horizon, and the linear forecast that was last refreshed from its model."""

    def __init__(
        self, new: Callable[[], Learner], horizon: float | None, linear: bool, *further: float
    ) -> None:
        self.learner, self._wanted, self._further = new(), linear, further
        self._horizon = math.nan if horizon is None else horizon
        self._linear = self._track(self.model)

    @property
    def model(self) -> Model | None:
        return self.learner.model

    @property
    def version(self) -> int:
        return self.learner.version

    def warm(self, arrivals: Arrivals) -> None:
        if self.model is not None:
            self.learner.warm(arrivals)
        else:
            deque(self.take(arrivals), 0)
            self._linear = self._track(self.model)

    def trace(self, arrivals: Arrivals) -> Floats | None:
        """Give events to the linear forecast alone, and return its counts if there is one."""
        return self._linear[1].take(arrivals) if self._linear else None

    def state(self) -> State:
        return self.learner.state()

    def close(self) -> None:
        self.learner.close()

    def take(self, arrivals: Arrivals) -> Iterator[tuple[slice, Step]]:
        for item in self.learner.take(arrivals):
            if isinstance(item, Refresh):
                if math.isnan(self._horizon):
                    self._horizon = 2 * item.model.time_scale
                self._linear = self._track(item.model)
                if self._linear:
                    self._linear[1].take(arrivals_of(item.past, item.model, anew=True))
            else:
                counts = self.trace(arrivals[item.rows])
                yield item.rows, self._step(item.updates, item.outlook, counts, item.ratio)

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
        if math.isnan(self._horizon):
            self._horizon = float(snapshot["horizon"][0])
        self.learner.restore(part_of(snapshot, "learner"))
        self._linear = self._track(decode(snapshot["basis"]) if "basis" in snapshot else self.model)
        if self._linear and (stored := part_of(snapshot, "linear")):
            self._linear[1].restore(stored)

    def _track(self, model: Model | None) -> _Linear:
        if model is None or not (self._wanted and needs_predictor(model)):
            return None
        return model, LinearTrack(model, self._horizon, *self._further)

    def _step(
        self,
        updates: Updates | None,
        outlook: Outlook,
        counts: Floats | None,
        ratio: float | None = None,
    ) -> Step:
        linear = None if counts is None else counts.copy
        if ratio is None:
            model = self.learner.model
            assert model is not None
            ratio = model.branching_ratio
        return Step(updates, outlook, self._horizon, ratio, self.learner.version, linear)


class GuardedBank(ObjectsBank):
    """Keys that learn in blocks. Those under the given model are filtered and forecast together."""

    _keys: BySlot[LearningKey]  # type: ignore[assignment]

    def __init__(
        self, blank: "BlockLearner", horizon: float, linear: bool, *further: float
    ) -> None:
        self._given, self._horizon, self._ratio = (
            blank.baseline,
            horizon,
            blank.model.branching_ratio,
        )
        super().__init__(partial(LearningKey, partial(copy.copy, blank), horizon, linear, *further))

    def take(self, slots: Ints, arrivals: Arrivals) -> Steps:
        if len(slots) == 1 or not self._given.takes_together:
            yield from super().take(slots, arrivals)
            return
        order = in_order(slots)
        for first in range(0, len(order), CHUNK):
            chunk = order[first : first + CHUNK]
            runs = {self._keys[slot]: chunk[own] for slot, own in runs_of(slots[chunk])}
            behind = {key: rows for key, rows in runs.items() if not _guarded(key).champion_serves}
            if len(behind) > 1:
                yield from self._together(behind, arrivals)
                runs = {key: rows for key, rows in runs.items() if key not in behind}
            for key, rows in runs.items():
                yield from ((rows[own], step) for own, step in key.take(arrivals[rows]))

    def _together(self, runs: dict[LearningKey, Ints], arrivals: Arrivals) -> Steps:
        """A key whose learnt model takes over on the way is put back, and leaves `runs`."""
        before = {key: copy.copy(_guarded(key)) for key in runs}
        rows, spans, taken = self._filter([_guarded(key).baseline for key in runs], runs, arrivals)
        events, versions = arrivals[rows], np.empty(len(arrivals), np.int64)
        found = np.empty(len(rows), np.int64)
        for key, span in zip(before, spans, strict=True):
            if not _guarded(key).follow(events, taken[0], span, found):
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
        traced = [key.trace(events[span]) for key, span in zip(runs, spans, strict=True)]
        counts = [own for own in traced if own is not None]
        linear = partial(np.concatenate, counts) if counts else None
        yield rows, Step(*taken, self._horizon, self._ratio, versions[rows], linear)

    def _filter(
        self, states: list[Filter], runs: dict[LearningKey, Ints], arrivals: Arrivals
    ) -> tuple[Ints, list[slice], tuple[Updates, Outlook]]:
        rows, bounds = np.concatenate([*runs.values()]), np.cumsum([0, *map(len, runs.values())])
        spans = [slice(*own) for own in pairwise(bounds.tolist())]
        return rows, spans, self._given.take_together(states, bounds, arrivals[rows])


def _guarded(key: LearningKey) -> "BlockLearner":
    return cast("BlockLearner", key.learner)
