"""`Filter`: the base class of each family's state, and the interface that other packages use.

A filter takes events one batch after another, and carries all that the model needs of the past:
the kernel's sums, and the probabilities of whatever the immigration hides from the observer.
"""

import math
from abc import abstractmethod
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, Protocol, Self

import numpy as np
from numpy.typing import ArrayLike

from streamhawkes._base import (
    Arrays,
    ByPublicName,
    Floats,
    InputError,
    Ints,
    ModelError,
    Ties,
    family_module,
    finite_number,
)
from streamhawkes._numeric.branching import Budget, MarkDraws, exponential_delays, generations
from streamhawkes.events import Window
from streamhawkes.filters._kernel_sums import (
    EVENTS,
    INTENSITY,
    SUMS,
    TIME,
    Excited,
    Exponentials,
    excitation_of,
    kernel_of,
    note,
)
from streamhawkes.filters._outlook import Outlook
from streamhawkes.filters._paths import Drawn, children_due
from streamhawkes.filters._posterior import Posterior
from streamhawkes.filters._state import State
from streamhawkes.filters._updates import Arrivals, Streams, Updates, checked_marks, owners_of
from streamhawkes.model import Model, family_of

MAX_CANDIDATES = 256

PLAIN_NUMBERS = frozenset({float, int, np.int64, np.float64})
"""The classes of times that need no reading."""


class Filter(State):
    """The state of a model that does not change. What it adds to `State` is not public.

    Its clock and its sums are one row, which compiled code changes in place.

    Attributes:
        takes_together: whether it has `take_together`.
    """

    takes_together = False
    # Whether `_step` leaves its event's log score here.
    _step_scores, _log_score = False, math.nan

    def __init__(
        self, model: Model, start: float | None, ties: Ties, origin_ns: int, cap: int
    ) -> None:
        self._model, self._cap = model, cap
        self._kernel, self._tables = self._shared(model)
        self._row = np.zeros(SUMS + len(self._kernel.w))
        self._unlabelled = model.impact is None and not model.types
        super().__init__(start, ties, origin_ns)
        self._hidden = self._begin()

    @property
    def _time(self) -> float:
        return self._row.item(TIME)

    @_time.setter
    def _time(self, time: float) -> None:
        self._row[TIME] = time

    @property
    def _events(self) -> int:
        return int(self._row.item(EVENTS))

    @_events.setter
    def _events(self, count: int) -> None:
        self._row[EVENTS] = count

    @property
    def _last_intensity(self) -> float:
        return self._row.item(INTENSITY)

    @_last_intensity.setter
    def _last_intensity(self, intensity: float) -> None:
        self._row[INTENSITY] = intensity

    @property
    def _sums(self) -> Floats:
        return self._row[SUMS:]

    @_sums.setter
    def _sums(self, sums: ArrayLike) -> None:
        self._row[SUMS:] = sums

    def update(self, time: float, type: object = None, mark: float | None = None) -> float:
        # Only an event that is plainly in order takes a short way. The long one names any fault.
        if time.__class__ in PLAIN_NUMBERS:
            time = finite_number("the event's time", time)
            if 0.0 < (gap := time - self._row.item(TIME)) < math.inf:
                bare = type is None and mark is None and self._unlabelled
                if bare and (intensity := self._step(time)) >= 0.0:
                    return intensity
                if (arrivals := self._lone(time, gap, type, mark)) is not None:
                    return float(self.score(arrivals).intensity[0])
        return super().update(time, type, mark)

    @abstractmethod
    def take(self, arrivals: Arrivals) -> tuple[Updates, Outlook]:
        """Filter at most a chunk of checked events. The outlook is from just after each."""

    def take_together(
        self, states: Sequence[Self], bounds: Ints, arrivals: Arrivals
    ) -> tuple[Updates, Outlook]:
        """`take` for copies of this state, each with the events from one bound to the next."""
        raise TypeError(f"{type(self).__name__} takes one stream a call; check `takes_together`")

    def look_together(self, states: Sequence[Self], waits: Floats) -> Outlook | None:
        """The future of copies of this state, each after its silence; None if it takes only one."""
        return None

    def score(self, arrivals: Arrivals) -> Updates:
        """`take`, for a caller that wants no forecasts."""
        return self.take(arrivals)[0]

    def score_one(self, gap: float, time: float) -> tuple[float, float]:
        """Take a later event with no type or mark, and return its intensity and its log score."""
        quick = self._step_scores and time - self._row.item(TIME) == gap
        if quick and (intensity := self._step(time)) >= 0.0:
            return intensity, self._log_score
        updates = self.score(Arrivals(np.array([gap]), np.array([time])))
        return updates.intensity.item(0), updates.log_score.item(0)

    def run_over(self, arrivals: Arrivals) -> float:
        """Take any number of events, and return the sum of their log scores."""
        return math.fsum(self.score(chunk).log_score.sum() for chunk in arrivals.chunks())

    def take_typical(self, arrivals: Arrivals) -> None:
        """Take an event that has no type or mark, as the most typical kind."""
        self.take(arrivals)

    def ties_with_last(self, arrivals: Arrivals) -> Ints:
        """Which of some events, the first of which is at the state's time, repeat one it has."""
        return np.arange(min(self._events, 1))

    @abstractmethod
    def outlook(self) -> Outlook:
        """The future as seen from the state's time."""

    @abstractmethod
    def sample(self, rng: np.random.Generator, horizon: float, paths: int, budget: Budget) -> Drawn:
        """Draw the events within the horizon on each path."""

    @abstractmethod
    def causes(self, window: Window) -> tuple[Posterior, Floats]:
        """Smooth a window, from a new state. Also gives the excitation at each scored event."""

    def after(self, wait: float) -> Self:
        """A copy that has been silent for so long."""
        return self._later(wait, self._time + max(wait, 0.0))

    def rows(self) -> "FilterRows | None":
        """The filter for many streams at once, if the model has one."""
        return None

    def carried(self) -> tuple[Floats, Arrays]:
        """Its own row and what is hidden, for the filter that takes several states together."""
        return self._row, self._hidden

    def snapshot(self) -> Arrays:
        """All that the state has learnt from its events, for `restore` on a new state."""
        return {"clock": self._row.copy(), **self._hidden}

    def restore(self, snapshot: Arrays) -> None:
        self._row[:] = snapshot["clock"]
        self._hidden = {name: np.array(snapshot[name], order="C") for name in self._hidden}

    def amend(
        self,
        events: int,
        *,
        time: float | None = None,
        intensity: float | None = None,
        sums: Floats | None = None,
        origin_ns: int | None = None,
    ) -> None:
        """Stand in for a stream of so many events, of which this filter has seen only the last."""
        self._events = events
        self._origin_ns = self._origin_ns if origin_ns is None else origin_ns
        if time is not None:
            self._time = time
        if intensity is not None:
            self._last_intensity = intensity
        if sums is not None:
            self._sums = sums

    def __reduce__(self) -> tuple[Any, ...]:
        saved = {
            "format": 1,
            "arguments": (self._model, self._ties, self._origin_ns, self._cap),
            "snapshot": self.snapshot(),
            "silent_until": self._silent_until,
            "added": {name: value for name, value in vars(self).items() if name[0] != "_"},
        }
        return ByPublicName("streamhawkes:track"), (self._model,), saved

    def __setstate__(self, saved: dict[str, Any]) -> None:
        saved = of_format_1(saved if "format" in saved else _from_attributes(saved))
        model, ties, origin_ns, cap = saved["arguments"]
        Filter.__init__(self, model, None, ties, origin_ns, cap)
        self.restore(saved["snapshot"])
        self._silent_until = saved["silent_until"]
        vars(self).update(saved["added"])

    @staticmethod
    @abstractmethod
    def _tabulate(model: Model, kernel: Exponentials) -> Any:
        """What the family derives from a model. All its states share this, as `_tables`."""

    def _begin(self) -> Arrays:
        """What the immigration hides, at the start, under the names that snapshots store.

        A family replaces these arrays in `_hidden`, and never changes them, as copies share them.
        """
        return {}

    def _pass(self, wait: float) -> None:
        """Condition what the immigration hides on a silence of this length."""

    def _step(self, time: float) -> float:
        """Take a later event with no type or mark in one compiled call, and return its intensity.

        NaN says that it cannot, and that nothing has changed.
        """
        return math.nan

    def _lone(self, time: float, gap: float, type: object, mark: Any) -> Arrivals | None:
        """One later event, unless there is anything to say about its type or its mark."""
        names, impact, codes, marks = self._model.types, self._model.impact, None, None
        if type is not None or names:
            if type is None or str(type) not in names:
                return None
            codes = np.array([names.index(str(type))])
        if mark is not None or impact is not None:
            if not (isinstance(mark, float) and math.isfinite(mark)):
                return None
            marks = checked_marks(self._model, np.array([mark]), 1)
        return Arrivals(np.array([gap]), np.array([time]), codes, marks)

    @classmethod
    @lru_cache(maxsize=64)
    def _shared(cls, model: Model) -> tuple[Exponentials, Any]:
        kernel = kernel_of(model)
        return kernel, cls._tabulate(model, kernel)

    def _fixed(self) -> Self:
        return self

    def _score(self, arrivals: Arrivals) -> Updates:
        return self.score(arrivals)

    def _sums_and_times(self, states: Sequence[Self], waits: Floats) -> tuple[Floats, Floats]:
        """Those of these states after their silences."""
        rows = np.array([state.carried()[0] for state in states])
        return rows[:, SUMS:] * np.exp(-np.outer(waits, self._kernel.b)), rows[:, TIME] + waits

    def _elapse(self, wait: float) -> None:
        self._pass(wait)
        self._sums = np.exp(-self._kernel.b * wait) * self._sums

    def _unshare(self) -> None:
        self._row, self._hidden = self._row.copy(), dict(self._hidden)


class FilterRows(Protocol):
    """A filter whose states are the rows of one array, so that mixed streams take one call.

    Attributes:
        blank: the row of a stream that has seen nothing.
    """

    blank: Floats

    def take(self, rows: Floats, slots: Ints, arrivals: Arrivals) -> tuple[Updates, Outlook]:
        """Carry the rows over events, each of which is in the stream of its slot, in place."""

    def look(self, rows: Floats, waits: Floats) -> Outlook:
        """The future of each of these rows after its silence."""

    def state(self, row: Floats) -> Filter:
        """An independent state with a row's past."""


def family_filter(
    model: Model, start: float | None, ties: Ties, origin_ns: int, cap: int
) -> Filter:
    """A new filter for a model with no correction, from the folder that has its family's name."""
    name = family_of(model.immigration)
    if (family := family_module(__package__, name)) is None:
        raise ModelError(f"there is no filter for {name} immigration, so it cannot follow events")
    state: Filter = family.new_filter(model, start, ties, origin_ns, cap)
    return state


def of_format_1(saved: dict[str, Any]) -> dict[str, Any]:
    """What a state's pickle holds, unless a later release made it."""
    if saved["format"] != 1:
        raise InputError(f"this state was pickled in format {saved['format']}; upgrade to open it")
    return saved


def _from_attributes(old: dict[str, Any]) -> dict[str, Any]:
    """Format 1, from a pickle that is older and holds a state's attributes."""
    clock = np.array([old["_time"], old["_events"], old["_last_intensity"], *old["_sums"]])
    hidden = {n: old.get(f"_{n}") for n in ("per_type", "moved", "candidates", "pending")}
    return {
        "format": 1,
        "arguments": (old["_model"], old["_ties"], old["_origin_ns"], old["_cap"]),
        "snapshot": {"clock": clock, **hidden},
        "silent_until": old["_silent_until"],
        "added": {name: value for name, value in old.items() if name[0] != "_"},
    }


class OneTypeState(Filter):
    """A family gives its immigration's part, and sees the kernel only through its excitation."""

    takes_together = True

    @abstractmethod
    def _filter(
        self, arrivals: Arrivals, excited: Excited, streams: Streams, ahead: bool
    ) -> tuple[Updates, Outlook]:
        """Carry what the immigration hides over events. The outlook is used only if `ahead`."""

    @abstractmethod
    def _immigrants(
        self, rng: np.random.Generator, horizon: float, paths: int, budget: Budget
    ) -> tuple[Floats, Ints]:
        """Draw the waits to the events within the horizon that the kernel does not cause.

        Returns them with the path that each is in.
        """

    @abstractmethod
    def posterior(self, window: Window, excitation: Floats) -> Posterior:
        """Smooth a whole window, given the excitation at its scored events. The state is new."""

    def value(self, window: Window, excitation: Floats) -> float:
        return self.posterior(window, excitation).value

    def causes(self, window: Window) -> tuple[Posterior, Floats]:
        excitation = excitation_of(self._model, window)[0]
        return self.posterior(window, excitation), excitation

    def take(self, arrivals: Arrivals) -> tuple[Updates, Outlook]:
        return self._carry([self], np.array([0, len(arrivals)]), arrivals, None, ahead=True)

    def take_together(
        self, states: Sequence[Self], bounds: Ints, arrivals: Arrivals
    ) -> tuple[Updates, Outlook]:
        return self._carry(states, bounds, arrivals, None, ahead=True)

    def score(self, arrivals: Arrivals, exact: Floats | None = None) -> Updates:
        """`exact` has the excitation and its integrals, for a kernel that the sums only mimic."""
        return self._carry([self], np.array([0, len(arrivals)]), arrivals, exact, ahead=False)[0]

    def _carry(
        self,
        states: Sequence[Self],
        bounds: Ints,
        arrivals: Arrivals,
        exact: Floats | None,
        ahead: bool,
    ) -> tuple[Updates, Outlook]:
        carried = [state.carried() for state in states]
        rows, slots = np.array([row for row, _ in carried]), owners_of(bounds)
        excited = self._kernel.excite(arrivals.gaps, arrivals.sizes(self._model), slots, rows)
        if exact is not None:
            excited = Excited(exact[0], exact[1], excited.sums)
        streams = Streams(bounds, [hidden for _, hidden in carried])
        updates, outlook = self._filter(arrivals, excited, streams, ahead)
        note(slots, arrivals.clock, updates.intensity, rows)
        for k, (row, _) in enumerate(carried):
            row[:] = rows[k]
        return updates, outlook

    def sample(self, rng: np.random.Generator, horizon: float, paths: int, budget: Budget) -> Drawn:
        """The immigrants, the children that past events have still to bear, and all descendants."""
        w, b, impact = self._kernel.w, self._kernel.b, self._model.impact
        immigrants = self._immigrants(rng, horizon, paths, budget)
        due = children_due(rng, w * self._sums, b, horizon, paths, budget)
        waits, owners = [np.r_[immigrants[0], due[0]]], [np.r_[immigrants[1], due[1]]]
        marks = MarkDraws(rng, impact.marks, impact.probabilities, impact) if impact else None
        law = float(w.sum()), exponential_delays(w, b)
        for born, parents in generations(rng, waits[0], *law, horizon, budget, marks):
            waits.append(born)
            owners.append(owners[-1][parents])
        drawn = None if marks is None else marks.drawn()
        return Drawn(np.concatenate(waits), np.concatenate(owners), None, drawn)
