"""The public state: how it checks the events that it is given, and keeps time."""

import math
from abc import abstractmethod
from datetime import datetime
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from streamhawkes._base import Floats, InputError, Ints, Ties, finite_number, whole_number
from streamhawkes.events import Events, to_events
from streamhawkes.filters._forecasts import Forecasts
from streamhawkes.filters._updates import (
    Arrivals,
    Updates,
    checked_codes,
    checked_marks,
    join_updates,
)
from streamhawkes.model import Model


class State(Forecasts):
    """A model following one stream, event by event; `track` makes one.

    Forecasts look ahead from the last event. `at(t)` gives the state after a silence up to `t`.
    An event that is refused leaves the state as it was.
    """

    def __init__(self, start: float | None, ties: Ties, origin_ns: int) -> None:
        self._time = math.nan if start is None else start
        self._origin_ns, self._ties, self._events = origin_ns, ties, 0
        self._last_intensity = self._silent_until = math.nan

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
        return self._later(0.0, self._time)

    __copy__ = copy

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
        return self._later(float(self._waits(time)), time)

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
        future, now = self._fixed().copy(), self._now
        for i in range(len(path)):
            wait = float(future.outlook().inverse_compensator(1.0)[0])
            if wait == math.inf:
                break
            path[i] = now = now + wait
            future.take_typical(Arrivals(np.array([wait]), path[i : i + 1]))
        return path

    def __repr__(self) -> str:
        return f"<{type(self).__name__} after {self._events} events, at time {self.time}>"

    @abstractmethod
    def _score(self, arrivals: Arrivals) -> Updates:
        """Take at most a chunk of checked events."""

    @abstractmethod
    def _elapse(self, wait: float) -> None:
        """Condition on a silence of this length. The caller then moves the time."""

    @abstractmethod
    def _unshare(self) -> None:
        """In a new copy, replace all that changes in place."""

    def _later(self, wait: float, time: float) -> Self:
        """A copy that has been silent for so long, up to this time."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        twin._unshare()
        if wait > 0:
            twin._elapse(wait)
            twin._silent_until = time
        twin._time = time
        return twin

    def _advance(self, arrivals: Arrivals, updates: Updates) -> None:
        if len(arrivals):
            self._time = float(arrivals.clock[-1])
            self._events += len(arrivals)
            self._last_intensity = float(updates.intensity[-1])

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
        before = self.copy()
        try:
            self._origin_ns = origin_ns
            return join_updates([self._score(chunk) for chunk in arrivals.chunks()])
        except BaseException:
            vars(self).update(vars(before))
            raise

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
        tied = self._fixed().ties_with_last(arrivals)
        if len(tied) and self._ties != "merge":
            raise InputError(
                f"{name} = {time} ties with the last event, and ties make the likelihood "
                'unbounded; pass `ties="merge"` to track() to count them as one event'
            )
        return tied
