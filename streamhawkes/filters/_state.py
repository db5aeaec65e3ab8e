"""The state that every family offers: updates, the intensity, and forecasts."""

import copy
import math
from abc import ABC, abstractmethod
from dataclasses import fields
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from streamhawkes._checks import duration, finite_number, whole_number
from streamhawkes._errors import InputError
from streamhawkes._numeric.branching import MAX_EVENTS, Budget
from streamhawkes._types import Floats, Ints, Seed, Ties
from streamhawkes.filters import _paths
from streamhawkes.filters._kernel_sums import shared_exponentials
from streamhawkes.filters._outlook import Outlook, Updates
from streamhawkes.io._events import Events
from streamhawkes.io._ties import to_events
from streamhawkes.model import Model

CHUNK = 8192
"""Events filtered at a time, which bounds the memory of their outlook."""


class State(ABC):
    """A model following one stream, event by event; `track` makes one.

    Forecasts look ahead from the last event. `at(t)` gives the state after a silence up to `t`.
    An event that is refused leaves the state as it was.
    """

    # A family adds what its immigration hides. It replaces that and never changes it in place,
    # so that a copy of a state may share it.

    def __init__(self, model: Model, start: float | None, ties: Ties, origin_ns: int) -> None:
        self._model = model
        self._weights, self._decays = shared_exponentials(model)
        self._sums = [0.0] * len(self._weights)
        self._time = math.nan if start is None else start
        self._origin_ns = origin_ns
        self._ties = ties
        self._events = 0
        self._last_intensity = math.nan
        self._silent_until = math.nan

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

    def update(self, time: float) -> float:
        """Take one event, and return the intensity just before it."""
        time = finite_number("the event's time", time)
        if self._repeats(time, "the event's time"):
            return self._last_intensity
        gap = 0.0 if math.isnan(self._time) else time - self._time
        self._take(np.array([gap]), np.array([time]))
        return self._last_intensity

    def update_many(self, times: ArrayLike) -> Updates:
        """Take sorted events, all or none. The result is that of one `update` after another."""
        events = to_events(times, self._ties)
        origin_ns = self._origin_for(events)
        clock = events.times
        if origin_ns != events.origin_ns and events.unit is not None:
            clock = clock + (events.origin_ns - origin_ns) / 1e9
        gaps = np.diff(events.times, prepend=0.0)
        if len(clock):
            gaps[0] = 0.0 if math.isnan(self._time) else clock[0] - self._time
            if self._repeats(float(clock[0]), "times[0]"):
                gaps, clock = gaps[1:], clock[1:]
        successor = self.copy()
        successor._origin_ns = origin_ns
        parts = [
            successor._take(gaps[i : i + CHUNK], clock[i : i + CHUNK])[0]
            for i in range(0, max(len(gaps), 1), CHUNK)
        ]
        vars(self).update(vars(successor))
        return Updates(
            *(np.concatenate([getattr(part, f.name) for part in parts]) for f in fields(Updates))
        )

    def at(self, time: float) -> Self:
        """A copy that has seen no event up to `time`, and forecasts from there."""
        later = self.copy()
        wait = float(self._waits(finite_number("time", time)))
        if wait > 0:
            later._pass(wait)
            later._sums = (np.exp(-self._decays * wait) * self._sums).tolist()
        if wait > 0 or math.isnan(self._time):
            later._time = later._silent_until = float(time)
        return later

    def intensity(self, time: ArrayLike | None = None) -> Any:
        """The intensity at a later time (or times), if no event comes before it.

        At the time of the last event, the default, this is the value just after it.
        """
        return self._ahead(0.0 if time is None else self._waits(time))[1]

    def compensator(self, time: ArrayLike) -> Any:
        """The integral of the intensity from the state's time to a later time (or times)."""
        return self._ahead(self._waits(time))[0]

    def inverse_compensator(self, level: float) -> float:
        """The time at which the compensator reaches the level; inf if it never does."""
        if not level >= 0:
            raise InputError(f"level is {level}; a compensator is never below 0")
        return self._now + float(self._outlook().inverse_compensator(float(level))[0])

    def survival(self, wait: ArrayLike) -> Any:
        """The probability that the next event is more than `wait` away."""
        waits = np.asarray(wait, dtype=float)
        if not (waits >= 0).all():
            raise InputError(f"wait is {waits.min()}; give a length of time, zero or more")
        return _unwrap(np.exp(-self._ahead(waits)[0]))

    def p_no_event(self) -> float:
        """The probability that there is no next event: 0 unless immigration has stopped."""
        return float(self.survival(math.inf))

    def expected_wait(self, *, given_event: bool = False) -> float:
        """The mean time to the next event, which is the integral of `survival`.

        It is infinite if there may be no next event; `given_event` asks for the mean given that
        there is one.
        """
        if given_event and self.p_no_event() > 0:
            return _paths.mean_wait_given_event(self._outlook())
        return float(self._outlook().expected_wait()[0])

    def wait_quantile(self, probability: float) -> float:
        """The wait within which the next event comes with this probability."""
        if not 0 <= probability <= 1:
            raise InputError(f"probability is {probability}; give a number from 0 to 1")
        level = math.inf if probability == 1 else -math.log1p(-probability)
        return float(self._outlook().inverse_compensator(level)[0])

    def expected_count(self, horizon: float) -> float:
        """The mean number of events within the horizon, offspring of future events included."""
        return float(self._outlook().expected_count(duration("horizon", horizon))[0])

    def deterministic_path(self, count: int) -> Floats:
        """The times of the next events if each came where the compensator reaches 1.

        This is a typical path and not a mean. Events that would never come are at inf.
        """
        path = np.full(whole_number("count", count, 0), math.inf)
        future = self.copy()
        for i in range(len(path)):
            wait = float(future._outlook().inverse_compensator(1.0)[0])
            if wait == math.inf:
                break
            path[i] = future._now + wait
            future._take(np.array([wait]), path[i : i + 1])
        return path

    def sample_paths(
        self, horizon: float, paths: int = 1000, *, seed: Seed = None, max_events: int = MAX_EVENTS
    ) -> list[Floats]:
        """Independent, exact draws of the event times within the horizon."""
        waits, owners = self._sample(horizon, paths, seed, max_events)
        return _paths.split(waits, owners, paths, self._now)

    def count_interval(
        self,
        horizon: float,
        level: float = 0.9,
        *,
        paths: int = 10_000,
        seed: Seed = None,
        max_events: int = MAX_EVENTS,
    ) -> tuple[int, int]:
        """The central interval, ends included, for the count within the horizon, from samples."""
        if not 0 < level < 1:
            raise InputError(f"level is {level}; give a probability between 0 and 1, such as 0.9")
        counts = np.bincount(self._sample(horizon, paths, seed, max_events)[1], minlength=paths)
        low, high = np.quantile(counts, [(1 - level) / 2, (1 + level) / 2], method="inverted_cdf")
        return int(low), int(high)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} after {self._events} events, at time {self.time}>"

    @abstractmethod
    def _filter(self, gaps: Floats, clock: Floats, sums: Floats) -> tuple[Updates, Outlook]:
        """Filter at most a chunk of checked events, carrying `sums` over them in place.

        `gaps` are exact, and only the first event of all may have a gap of 0: it is history.
        `clock` has their times, which may be rounded.
        """

    @abstractmethod
    def _outlook(self) -> Outlook:
        """The future as seen from the state's time."""

    @abstractmethod
    def _pass(self, wait: float) -> None:
        """Condition what the immigration hides on a silence of this length."""

    @abstractmethod
    def _immigrants(
        self, rng: np.random.Generator, horizon: float, paths: int, budget: Budget
    ) -> tuple[Floats, Ints]:
        """Draw the waits to the immigrants within the horizon, and the path that each is in."""

    def _take(self, gaps: Floats, clock: Floats) -> tuple[Updates, Outlook]:
        """`_filter`, with the bookkeeping that all families share. Processors call this."""
        sums = np.array(self._sums)
        updates, outlook = self._filter(gaps, clock, sums)
        if len(gaps):
            self._sums = sums.tolist()
            self._time = float(clock[-1])
            self._events += len(gaps)
            self._last_intensity = float(updates.intensity[-1])
        return updates, outlook

    @property
    def _now(self) -> float:
        return 0.0 if math.isnan(self._time) else self._time

    def _origin_for(self, events: Events) -> int:
        """A state with no origin of its own takes that of the first dated events that it sees."""
        return self._origin_ns or (events.origin_ns if self._events == 0 else 0)

    def _repeats(self, time: float, name: str) -> bool:
        """Whether the event is a tie to merge. One that cannot be the next event is refused."""
        if time < self._time:
            before = "the last event" if self._events else "the start"
            raise InputError(
                f"{name} = {time} is earlier than {before}, at {self._time}; "
                "events must come in order, so sort them or drop the late ones"
            )
        if time != self._time or self._events == 0:
            return False
        if time == self._silent_until:
            raise InputError(
                f"{name} = {time} is inside the silence of at({time}); give a later one"
            )
        if self._ties != "merge":
            raise InputError(
                f"{name} = {time} ties with the last event, and ties make the likelihood "
                'unbounded; pass ties="merge" to track() to count them as one event'
            )
        return True

    def _waits(self, time: ArrayLike) -> Floats:
        times = np.asarray(time, dtype=float)
        if np.isnan(times).any() or (times < self._time).any():
            raise InputError(
                f"time {times.min()} is not at or after the state's time, {self.time}; "
                "a state keeps no history, so ask about a later time"
            )
        return np.zeros_like(times) if math.isnan(self._time) else times - self._time

    def _ahead(self, waits: ArrayLike) -> tuple[Any, Any]:
        shape = np.shape(waits)
        compensator, intensity = self._outlook().ahead(np.array(waits, dtype=float).ravel())
        return _unwrap(compensator.reshape(shape)), _unwrap(intensity.reshape(shape))

    def _sample(
        self, horizon: float, paths: int, seed: Seed, max_events: int
    ) -> tuple[Floats, Ints]:
        horizon, paths = duration("horizon", horizon), whole_number("paths", paths, 1)
        rng = np.random.default_rng(seed)
        budget = Budget(whole_number("max_events", max_events, 1), self._model.branching_ratio)
        immigrants = self._immigrants(rng, horizon, paths, budget)
        kernel = self._weights, self._decays, np.array(self._sums)
        return _paths.breed(rng, immigrants, kernel, horizon, paths, budget)


def _unwrap(values: Floats) -> Any:
    return float(values) if np.ndim(values) == 0 else values
