"""The state that every family offers, and how it takes events."""

import copy
import math
from abc import abstractmethod
from collections.abc import Mapping
from datetime import datetime
from functools import lru_cache
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from streamhawkes._base import Floats, InputError, Ints, Ties, finite_number, whole_number
from streamhawkes._numeric.channels import Channels
from streamhawkes.events import Events, to_events
from streamhawkes.filters._forecasts import Forecasts
from streamhawkes.filters._kernel_sums import Exponentials
from streamhawkes.filters._outlook import Outlook
from streamhawkes.filters._updates import (
    Arrivals,
    Updates,
    checked_codes,
    checked_marks,
    join_updates,
)
from streamhawkes.model import Model, exponentials

CHUNK = 4096
"""Events filtered at a time, which bounds the memory of their outlook."""


class State(Forecasts):
    """A model following one stream, event by event; `track` makes one.

    Forecasts look ahead from the last event. `at(t)` gives the state after a silence up to `t`.
    An event that is refused leaves the state as it was.
    """

    _HIDDEN: ClassVar[tuple[str, ...]] = ()
    """The arrays in which a family keeps what its immigration hides. It replaces them and never
    changes them in place, so that a copy of a state may share them."""

    def __init__(
        self, model: Model, start: float | None, ties: Ties, origin_ns: int, cap: int
    ) -> None:
        self._model, self._kernel = model, kernel_of(model)
        self._sums = [0.0] * len(self._kernel.w)
        self._time = math.nan if start is None else start
        self._origin_ns, self._ties, self._cap = origin_ns, ties, cap
        self._events = 0
        self._last_intensity = self._silent_until = math.nan
        self._prepare()
        self._begin()

    @property
    def model(self) -> Model:
        """The parameters."""
        return self._model

    @property
    def time(self) -> float | None:
        """The time of the last event, or else the start; None while neither is known."""
        return None if math.isnan(self._time) else self._time

    @property
    def events(self) -> int:
        """How many events the state has taken."""
        return self._events

    def copy(self) -> Self:
        """An independent state with the same past."""
        return copy.copy(self)

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), _sums=list(self._sums))
        return twin

    def update(self, time: float, type: object = None, mark: float | None = None) -> float:
        """Take one event, and return the intensity just before it.

        A model with types needs the event's type, and one with an impact its mark.
        """
        types, marks = None if type is None else [str(type)], None if mark is None else [mark]
        dated = isinstance(time, datetime | np.datetime64)
        times = [time if dated else finite_number("the event's time", time)]
        self._update(to_events(times, types=types, marks=marks), "the event's time")
        return self._last_intensity

    def update_many(
        self, times: ArrayLike, types: ArrayLike | None = None, marks: ArrayLike | None = None
    ) -> Updates:
        """Take sorted events, all or none. The result is that of one `update` after another."""
        return self._update(to_events(times, self._ties, types=types, marks=marks), "times[0]")

    def at(self, time: float) -> Self:
        """A copy that has seen no event up to `time`, and forecasts from there."""
        time = finite_number("time", self._on_axis(time)[()])
        wait = float(self._waits(time))
        later = self.after(wait)
        later._time = time
        if wait > 0:
            later._silent_until = later._time
        return later

    def last_immigrant(self) -> tuple[Floats, Floats]:
        """The times of the events that may be the last immigrant, and their probabilities."""
        raise InputError("only renewal immigration keeps track of its last immigrant")

    def pending_offspring(self) -> Floats:
        """The probability that 0, 1, 2, ... burst offspring are still to come."""
        return np.ones(1)

    def deterministic_path(self, count: int) -> Floats:
        """The times of the next events if each came where the compensator reaches 1.

        This is a typical path and not a mean. Events that would never come are at inf. Each has
        the mean impact, and the type that is then most intense.
        """
        path = np.full(whole_number("count", count, 0), math.inf)
        future = self.copy()
        for i in range(len(path)):
            wait = float(future.outlook().inverse_compensator(1.0)[0])
            if wait == math.inf:
                break
            path[i] = future._now + wait
            future._take_typical(Arrivals(np.array([wait]), path[i : i + 1]))
        return path

    def __repr__(self) -> str:
        return f"<{type(self).__name__} after {self._events} events, at time {self.time}>"

    @abstractmethod
    def _prepare(self) -> None:
        """Look up what the family derives from the model."""

    def _begin(self) -> None:
        """Set what the immigration hides to its value at the start."""

    @abstractmethod
    def take(self, arrivals: Arrivals) -> tuple[Updates, Outlook]:
        """Filter at most a chunk of checked events. Processors call this."""

    def score(self, arrivals: Arrivals) -> Updates:
        """`take`, for a caller that wants no forecasts."""
        return self.take(arrivals)[0]

    @abstractmethod
    def _pass(self, wait: float) -> None:
        """Condition what the immigration hides on a silence of this length."""

    def after(self, wait: float) -> Self:
        """A copy that has been silent for so long."""
        later = self.copy()
        if wait > 0:
            later._pass(wait)
            later._sums = (np.exp(-self._kernel.b * wait) * self._sums).tolist()
            later._time += wait
        return later

    def _advance(self, arrivals: Arrivals, updates: Updates, sums: Floats) -> None:
        if len(arrivals):
            self._sums = sums.tolist()
            self._time = float(arrivals.clock[-1])
            self._events += len(arrivals)
            self._last_intensity = float(updates.intensity[-1])

    def _take_typical(self, arrivals: Arrivals) -> None:
        self.take(arrivals)

    def _update(self, events: Events, name: str) -> Updates:
        # A new state takes on the origin of dated events, unless its start is an epoch time.
        new = self._events == 0 and not self._time > events.origin_ns / 2e9 > 1e7
        origin_ns = self._origin_ns or (events.origin_ns if new else 0)
        clock = events.times
        if origin_ns != events.origin_ns and events.unit is not None:
            clock = clock + (events.origin_ns - origin_ns) / 1e9
        arrivals = Arrivals(
            np.diff(events.times, prepend=0.0),
            clock,
            checked_codes(self._model, events.codes, events.type_names, len(events)),
            checked_marks(self._model, events.marks, len(events)),
        )
        if len(clock):
            arrivals.gaps[0] = 0.0 if math.isnan(self._time) else clock[0] - self._time
            if len(tied := self._repeats(arrivals, name)):
                arrivals = arrivals[np.delete(np.arange(len(clock)), tied)]
        successor = self.copy()
        successor._origin_ns = origin_ns
        chunks = range(0, max(len(arrivals), 1), CHUNK)
        updates = join_updates([successor.score(arrivals[i : i + CHUNK]) for i in chunks])
        vars(self).update(vars(successor))
        return updates

    def _repeats(self, arrivals: Arrivals, name: str) -> Ints:
        """The events that tie with the state's last, to be merged. Late ones are refused."""
        time = float(arrivals.clock[0])
        if time < self._time:
            before = "the last event" if self._events else "the start"
            raise InputError(
                f"{name} = {time} is earlier than {before}, at {self._time}; "
                "events must come in order, so sort them or drop the late ones"
            )
        if time != self._time:
            return np.empty(0, np.int64)
        if time == self._silent_until:
            raise InputError(f"{name} = {time} is inside the silence of at(); give a later time")
        tied = self._ties_with_last(arrivals)
        if len(tied) and self._ties != "merge":
            raise InputError(
                f"{name} = {time} ties with the last event, and ties make the likelihood "
                'unbounded; pass ties="merge" to track() to count them as one event'
            )
        return tied

    def _ties_with_last(self, arrivals: Arrivals) -> Ints:
        """Which of some events, the first of which is at the state's time, repeat one it has."""
        return np.arange(min(self._events, 1))

    def snapshot(self) -> dict[str, NDArray[Any]]:
        """All that the state has learnt from its events, for `restore` on a new state."""
        scalars = [self._time, self._events, self._last_intensity, *self._sums]
        return {"clock": np.array(scalars), **{n[1:]: getattr(self, n) for n in self._HIDDEN}}

    def restore(self, snapshot: Mapping[str, NDArray[Any]]) -> None:
        self._time, events, self._last_intensity, *self._sums = snapshot["clock"].tolist()
        self._events = int(events)
        for name in self._HIDDEN:
            setattr(self, name, np.array(snapshot[name[1:]]))


Filter = State


@lru_cache(maxsize=64)
def kernel_of(model: Model) -> Exponentials:
    """The exponentials of a model's kernel. With types, they are those of all types together."""
    w, b = exponentials(model)
    if model.types:
        channels = Channels(w, b)
        return Exponentials(channels.weights.sum(axis=0), channels.decays)
    return Exponentials(w, b)
