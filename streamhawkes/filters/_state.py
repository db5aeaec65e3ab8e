"""The public state. It checks events and questions, and puts them to a filter."""

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from datetime import datetime
from typing import Any, Protocol, Self

import numpy as np
from numpy.typing import ArrayLike

from streamhawkes._base import (
    EventLimitError,
    Floats,
    InputError,
    Ints,
    Seed,
    Ties,
    duration,
    finite_number,
    generator,
    one_thread_at_a_time,
    whole_number,
)
from streamhawkes._numeric.branching import MAX_EVENTS, Budget
from streamhawkes.events import (
    UNITS,
    Events,
    as_floats,
    as_nanoseconds,
    doubt_unit,
    in_unit,
    to_events,
)
from streamhawkes.filters._observed import from_tables
from streamhawkes.filters._outlook import Outlook
from streamhawkes.filters._paths import Drawn, split
from streamhawkes.filters._updates import (
    Arrivals,
    Updates,
    checked_codes,
    checked_marks,
    join_updates,
)
from streamhawkes.model import Model


class Forecaster(Protocol):
    """What a state asks of the filter that holds its present model and its past."""

    def copy(self) -> Self: ...
    def outlook(self) -> Outlook: ...
    def sample(
        self, rng: np.random.Generator, horizon: float, paths: int, budget: Budget
    ) -> Drawn: ...
    def take_typical(self, arrivals: Arrivals) -> None: ...
    def ties_with_last(self, arrivals: Arrivals) -> Ints: ...


class State(ABC):
    """A model following one stream, event by event; `track` makes one.

    Forecasts look ahead from the last event. `at(t)` gives the state after a silence up to `t`.
    An event that is refused raises `InputError`, and leaves the state as it was. Waits and horizons
    are in the unit of the times, which is seconds for dates. The methods by type need a model with
    types, and return a dictionary by the types' names. For the papers, see `track`.

    >>> from streamhawkes import ExpSum, Poisson, track
    >>> model = Model(immigration=Poisson(rate=0.5), kernel=ExpSum(weights=[0.5], decays=[2.0]))
    >>> state = track(model, start=0)
    >>> state.update_many([1.0, 1.5]).intensity.round(3).tolist()
    [0.5, 0.868]
    >>> round(state.expected_wait(), 2), round(state.at(4.0).expected_wait(), 2)
    (1.18, 1.99)
    >>> round(state.expected_count(10.0), 1), state.count_interval(10.0, level=0.9)
    (10.9, (3, 23))
    """

    _model: Model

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

        Args:
            time: a number or a date, later than the last event's.
            type: the name of the event's type, if the model has types.
            mark: its mark, if the model has an impact.
        """
        types, marks = None if type is None else [str(type)], None if mark is None else [mark]
        dated = isinstance(time, datetime | np.datetime64)
        times = [time if dated else finite_number("the event's time", time)]
        self._update(to_events(times, types=types, marks=marks), "the event's time")
        return self._last_intensity

    def update_many(
        self, times: ArrayLike, types: ArrayLike | None = None, marks: ArrayLike | None = None
    ) -> Updates:
        """Take sorted events, all or none, with a type and a mark each if the model needs them.

        Returns each event's intensity, residual and score. The state is as after each `update`.
        """
        times, types, marks = from_tables(times, types, marks, ties=self._ties)
        return self._update(to_events(times, self._ties, types=types, marks=marks), "times[0]")

    def at(self, time: float) -> Self:
        """A copy that has seen no event up to `time`, and forecasts from there."""
        time = finite_number("time", self._on_axis(time)[()])
        return self._later(float(self._waits(time)), time)

    def intensity(self, time: ArrayLike | None = None) -> Any:
        """The intensity at a later time (or times), if no event comes before it.

        At the time of the last event, the default, this is the value just after it.
        """
        return self._ahead(0.0 if time is None else self._waits(time))[1]

    def intensity_parts(self) -> dict[str, float]:
        """The intensity now, split into its ``immigrant``, ``burst`` and ``self_excited`` parts."""
        return {name: float(values[0]) for name, values in self._fixed().outlook().parts().items()}

    def compensator(self, time: ArrayLike) -> Any:
        """The integral of the intensity from the state's time to a later time (or times)."""
        return self._ahead(self._waits(time))[0]

    def inverse_compensator(self, level: float) -> float:
        """The time at which the compensator reaches the level; inf if it never does."""
        if not level >= 0:
            raise InputError(f"level is {level}; a compensator is never below 0")
        return self._now + self._wait_for(float(level))

    def survival(self, wait: ArrayLike) -> Any:
        """The probability that the next event is more than `wait` away."""
        waits = _numbers("wait", wait)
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
            return self._mean_wait_given_event()
        return self._mean_wait()

    def wait_quantile(self, probability: float) -> float:
        """The wait within which the next event comes with this probability."""
        if not 0 <= (chance := finite_number("probability", probability)) <= 1:
            raise InputError(f"probability is {probability}; give a number from 0 to 1")
        return self._wait_for(math.inf if chance == 1 else -math.log1p(-chance))

    def expected_count(self, horizon: float) -> float:
        """The mean number of events within the horizon, offspring of future events included.

        Under a correction, this and the other forecasts of counts are those of the base model.
        """
        return self._mean_count(duration("horizon", horizon))

    def intensity_by_type(self) -> dict[str, float]:
        """The intensity of each type now."""
        return self._by_type("intensity", 0.0)

    def expected_count_by_type(self, horizon: float) -> dict[str, float]:
        """The mean number of events of each type within the horizon."""
        return self._by_type("expected_count", duration("horizon", horizon))

    def expected_wait_by_type(self) -> dict[str, float]:
        """The mean wait for the next event of each type, whatever other types come first."""
        return self._by_type("expected_wait", 0.0)

    def wait_quantile_by_type(self, probability: float) -> dict[str, float]:
        """The wait within which an event of each type comes with this probability."""
        if not 0 <= finite_number("probability", probability) <= 1:
            raise InputError(f"probability is {probability}; give a number from 0 to 1")
        return self._by_type("wait_quantile", probability)

    def next_type_probabilities(self) -> dict[str, float]:
        """The probability of each type being that of the next event."""
        return self._by_type("p_next", 0.0)

    def sample_paths(
        self, horizon: float, paths: int = 1000, *, seed: Seed = None, max_events: int = MAX_EVENTS
    ) -> list[Any]:
        """So many independent, exact draws of the events within the horizon.

        Each is an array of times, or `Events` if the model has types or marks. The same `seed`
        gives the same paths. Past `max_events` in all, it raises `EventLimitError`.
        """
        horizon, paths = duration("horizon", horizon), whole_number("paths", paths, 1)
        budget = Budget(whole_number("max_events", max_events, 1), self._model.branching_ratio)
        drawn = self._fixed().sample(generator(seed), horizon, paths, budget)
        return split(drawn, paths, self._now, self._model.types)

    def count_interval(
        self,
        horizon: float,
        level: float = 0.9,
        *,
        paths: int = 10_000,
        seed: Seed = None,
        max_events: int = MAX_EVENTS,
    ) -> tuple[int, int]:
        """The central interval, ends included, for the count within the horizon.

        It has the probability `level` or more. It comes from the count's law, and not from
        draws, so `paths`, `seed` and `max_events` have no effect.
        """
        if not 0 < level < 1:
            raise InputError(f"level is {level}; give a probability between 0 and 1, such as 0.9")
        low, high = (self.count_quantile(horizon, (1 + side * level) / 2) for side in (-1, 1))
        return low, high

    def count_quantile(self, horizon: float, probability: float) -> int:
        """The least n with P(count within the horizon <= n) >= `probability`."""
        if not 0 < finite_number("probability", probability) < 1:
            raise InputError(f"probability is {probability}; give a number between 0 and 1")
        horizon = duration("horizon", horizon)
        count = self._fixed().outlook().count_quantile(horizon, float(probability))[0]
        if count == math.inf:
            raise EventLimitError(
                f"the count within {horizon:g} may pass 1e11, as the branching ratio is "
                f"{self._model.branching_ratio:.4g}; give a shorter `horizon`"
            )
        return int(count)

    def p_event(self, horizon: float) -> float:
        """The probability of at least one event within the horizon."""
        return float(self._fixed().outlook().p_event(duration("horizon", horizon))[0])

    def last_immigrant(self) -> tuple[Floats, Floats]:
        """The times of the events that may be the last immigrant, and their probabilities."""
        raise InputError("only renewal immigration keeps track of its last immigrant")

    def pending_offspring(self) -> Floats:
        """The probability that 0, 1, 2, ... burst offspring are still to come."""
        return np.ones(1)

    def deterministic_path(self, count: int) -> Floats:
        """The times of the next `count` events if each came where the compensator reaches 1.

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
    def _fixed(self) -> Forecaster:
        """The filter of the present model, which is the state itself unless it learns."""

    @abstractmethod
    def _score(self, arrivals: Arrivals) -> Updates:
        """Take at most a chunk of checked events."""

    @abstractmethod
    def _elapse(self, wait: float) -> None:
        """Condition on a silence of this length. The caller then moves the time."""

    @abstractmethod
    def _unshare(self) -> None:
        """In a new copy, replace all that changes in place."""

    def _mean_wait(self) -> float:
        return self._fixed().outlook().expected_wait().item(0)

    def _mean_count(self, horizon: float) -> float:
        return self._fixed().outlook().expected_count(horizon).item(0)

    def _wait_for(self, level: float) -> float:
        return self._fixed().outlook().inverse_compensator(level).item(0)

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
        with one_thread_at_a_time(self):
            return self._take_all_or_none(events, name)

    def _take_all_or_none(self, events: Events, name: str) -> Updates:
        if events.unit is None and self._events == 0 and self._model.clock:
            doubt_unit(events.times, self._model.clock.unit)
        if events.unit is not None and self._unit != "s":
            times = in_unit(events.times, events.origin_ns - self._origin_ns, self._unit)
            events = replace(events, times=times, origin_ns=0, unit=None)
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

    @property
    def _now(self) -> float:
        return 0.0 if math.isnan(self._time) else self._time

    @property
    def _unit(self) -> str:
        """The unit in which dates are counted."""
        return (self._model.clock and self._model.clock.unit) or "s"

    def _on_axis(self, time: ArrayLike) -> Floats:
        """Times as numbers; dates count in the model's unit from the state's origin."""
        if (stamps := as_nanoseconds(time, "time")) is None:
            return _numbers("time", time)
        return np.asarray((stamps - self._origin_ns) / UNITS[self._unit])

    def _waits(self, time: ArrayLike) -> Floats:
        times = self._on_axis(time)
        if np.isnan(times).any() or (times < self._time).any():
            raise InputError(
                f"time {times.min()} is not at or after the state's time, {self._time}; "
                "a state keeps no history, so ask about a later time"
            )
        return np.zeros_like(times) if math.isnan(self._time) else times - self._time

    def _ahead(self, waits: ArrayLike) -> tuple[Any, Any]:
        shape = np.shape(waits)
        flat = np.array(waits, dtype=float).ravel()
        compensator, intensity = self._fixed().outlook().ahead(np.zeros(len(flat), np.int64), flat)
        return _unwrap(compensator.reshape(shape)), _unwrap(intensity.reshape(shape))

    def _by_type(self, quantity: str, horizon: float) -> dict[str, float]:
        values = self._fixed().outlook().by_type(quantity, horizon)[0].tolist()
        return dict(zip(self._model.types, values, strict=True))

    def _mean_wait_given_event(self) -> float:
        """The integral of S(u) - S(inf) in log u, over the probability of a next event."""
        total = self._ahead(math.inf)[0]
        if total == 0:
            raise InputError("no further event is possible, so there is no wait given one")
        first = self._wait_for(1e-9 * min(total, 1.0))
        # 50 decades reach past the slowest decay that a kernel can usefully have.
        step = 0.002
        waits = first * np.exp(np.arange(0, 50 * math.log(10), step))
        left = total - self._ahead(waits)[0]
        excess = np.exp(left - total) * -np.expm1(-left) * (left > 1e-15 * total)
        return float(step * np.sum(excess * waits) / -math.expm1(-total)) + first


def _numbers(name: str, values: Any) -> Floats:
    return as_floats(np.ravel(values), name).reshape(np.shape(values))


def _unwrap(values: Floats) -> Any:
    return float(values) if np.ndim(values) == 0 else values
