"""A key that has a learner of its own."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np

from streamhawkes._base import Arrays, Floats, nested, part_of
from streamhawkes.filters import Arrivals, Outlook, State, Updates
from streamhawkes.learn import Learner, Refresh, arrivals_of, decode, encode
from streamhawkes.linear import needs_predictor
from streamhawkes.model import Model
from streamhawkes.stream.keys._bank import Step
from streamhawkes.stream.keys._linear import LinearTrack

_Linear: TypeAlias = tuple[Model, LinearTrack] | None


class LearningKey:
    """A learner, its horizon, and the linear forecast that was last refreshed from its model."""

    def __init__(
        self, new: Callable[[], Learner], horizon: float | None, linear: bool, *further: float
    ) -> None:
        self._learner, self._wanted, self._further = new(), linear, further
        self._horizon = math.nan if horizon is None else horizon
        self._linear = self._track(self.model)

    @property
    def model(self) -> Model | None:
        return self._learner.model

    @property
    def version(self) -> int:
        return self._learner.version

    def warm(self, arrivals: Arrivals) -> None:
        if self.model is not None:
            self._learner.warm(arrivals)
        else:
            deque(self.take(arrivals), 0)
            self._linear = self._track(self.model)

    def trace(self, arrivals: Arrivals) -> None:
        if self._linear:
            self._linear[1].take(arrivals)

    def state(self) -> State:
        return self._learner.state()

    def close(self) -> None:
        self._learner.close()

    def take(self, arrivals: Arrivals) -> Iterator[tuple[slice, Step]]:
        for item in self._learner.take(arrivals):
            if isinstance(item, Refresh):
                if math.isnan(self._horizon):
                    self._horizon = 2 * item.model.time_scale
                self._linear = self._track(item.model)
                if self._linear:
                    self._linear[1].take(arrivals_of(item.past, item.model, anew=True))
            else:
                counts = self._linear[1].take(arrivals[item.rows]) if self._linear else None
                yield item.rows, self._step(item.updates, item.outlook, counts, item.ratio)

    def look(self, wait: float) -> Step:
        outlook = self._learner.state().after(wait).outlook()
        return self._step(None, outlook, self._linear[1].look(wait) if self._linear else None)

    def snapshot(self) -> Arrays:
        arrays = {
            "horizon": np.array([self._horizon]),
            **nested({"learner": self._learner.snapshot()}),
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
        self._learner.restore(part_of(snapshot, "learner"))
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
            model = self._learner.model
            assert model is not None
            ratio = model.branching_ratio
        return Step(updates, outlook, self._horizon, ratio, self._learner.version, linear)
