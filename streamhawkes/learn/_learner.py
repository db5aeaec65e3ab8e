"""What the learners share: what they yield, the events that they keep, and their snapshots."""

import json
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from streamhawkes._base import Arrays, Floats, Ints
from streamhawkes.events import Window
from streamhawkes.filters import Arrivals, Filter, Outlook, Updates, new_state
from streamhawkes.model import Model

FIRST_GAPS = 8
"""The gaps from which a stream with no model takes its time scale."""

NO_MODEL_YET = f"this key has no model yet; it gets one with its event number {FIRST_GAPS + 1}"

GAP, CLOCK, CODE, MARK, RESIDUAL, SCORE, FACTORS = range(7)
"""The columns of a table of kept events, which has a row for each.

Only under covariates does it go on from `FACTORS`, with those of `Arrivals`.
"""


class Stretch(NamedTuple):
    """Some of the events that a learner was given, and the future after each.

    A learner whose model changes among them gives the branching ratio and the version after each.
    """

    rows: slice
    updates: Updates
    outlook: Outlook
    ratios: Floats | None = None
    versions: Ints | None = None


class Refresh(NamedTuple):
    """From here on, linear forecasts are this model's, which begin with these kept events."""

    model: Model
    past: Floats


class Learner(Protocol):
    """One stream that learns. Nothing that it yields depends on how its events were cut up.

    While `take` is suspended, `model` and `version` are those of the outlook just yielded.
    The version is 0 while there is no model.
    `warm` starts a new learner's filter from past events, from which it learns nothing.
    """

    @property
    def model(self) -> Model | None: ...
    @property
    def version(self) -> int: ...
    def take(self, arrivals: Arrivals) -> Iterator[Stretch | Refresh]: ...
    def warm(self, arrivals: Arrivals) -> None: ...
    def state(self) -> Filter: ...
    def snapshot(self) -> Arrays: ...
    def restore(self, snapshot: Arrays) -> None: ...

    @property
    def base(self) -> Model | None:
        """Its model without any correction, which may be much quicker to get."""
        return self.model

    def branching_ratios(self, stretch: Stretch) -> Floats | float:
        """After each event of the stretch that `take` has just yielded."""
        assert self.base is not None
        return self.base.branching_ratio if stretch.ratios is None else stretch.ratios

    def state_later(self) -> Callable[[], Filter]:
        """What gives the present state whenever it is called. Few of these ever are."""
        return self.state().copy

    def close(self) -> None:
        """Give up any work in the background."""
        return


class History:
    """A stream's last `size` events, with the residual and the log score that each was given.

    Its table has only the first so many `columns`, if that is given.
    """

    def __init__(self, size: int, table: Floats | None = None, columns: int | None = None) -> None:
        self._size = size
        self._table = (np.empty((0, FACTORS)) if table is None else table)[:, :columns].copy()
        self._end = len(self._table)

    def __len__(self) -> int:
        return min(self._end, self._size)

    def add(self, arrivals: Arrivals, updates: Updates | None) -> None:
        """Append events, at a cost that does not grow with the size."""
        count, factors = len(arrivals), arrivals.factors
        if factors is not None and self._table.shape[1] == FACTORS:
            self._table = np.c_[self._table, np.ones((len(self._table), 3 * factors.shape[2]))]
        if self._end + count > len(self._table):
            self._make_room(count)
        new = self._table[self._end : self._end + count]
        new[:, GAP], new[:, CLOCK] = arrivals.gaps, arrivals.clock
        if arrivals.codes is not None:
            new[:, CODE] = arrivals.codes
        if arrivals.marks is not None:
            new[:, MARK] = arrivals.marks
        if updates is not None:
            new[:, RESIDUAL], new[:, SCORE] = updates.residual, updates.log_score
        if self._table.shape[1] > FACTORS:
            new[:, FACTORS:] = 1.0 if factors is None else factors[:, :3].reshape(count, -1)
        self._end += count

    def add_one(self, gap: float, time: float) -> None:
        """Append an event with no type, mark or scores."""
        if self._end == len(self._table):
            self._make_room(1)
        self._table[self._end, GAP], self._table[self._end, CLOCK] = gap, time
        self._end += 1

    def last(self, count: int | None = None) -> Floats:
        """The last events, by default all, one row each. Later events do not change them."""
        count = len(self) if count is None else min(count, len(self))
        return self._table[self._end - count : self._end]

    def copy(self) -> Self:
        return type(self)(self._size, self.last(), self._table.shape[1])

    def _make_room(self, count: int) -> None:
        kept = self.last()
        rows = len(kept) + count + len(kept) // 8
        self._table, self._end = np.zeros((rows, self._table.shape[1])), len(kept)
        self._table[: self._end] = kept


def arrivals_of(table: Floats, model: Model, *, anew: bool = False) -> Arrivals:
    """Kept events as the model's filter takes them; `anew`, as if the stream began with them."""
    gaps = table[:, GAP].copy()
    gaps[: int(anew)] = 0.0
    codes = table[:, CODE].astype(np.int64) if model.types else None
    marks, factors = table[:, MARK].copy() if model.impact else None, None
    if table.shape[1] > FACTORS:
        factors = table[:, FACTORS:].reshape(len(table), 3, max(len(model.types), 1)).copy()
    return Arrivals(gaps, table[:, CLOCK].copy(), codes, marks, factors)


def rebuilt(model: Model, table: Floats) -> Filter:
    """A new state of the model that has taken these kept events."""
    state = new_state(model)
    state.run_over(arrivals_of(table, model, anew=True))
    return state


def window_of(gaps: Floats, *, cap_longest: bool) -> Window:
    """The events with these gaps from time 0, where the first is history.

    With `cap_longest`, the longest gap is cut to ten times the next longest, so that a closed
    market or a dead link is not taken for a change of rate.
    """
    gaps = np.r_[0.0, gaps[1:]]
    if cap_longest and len(gaps) > 32 and (second := np.partition(gaps, -2)[-2]) > 0:
        gaps = np.minimum(gaps, 10 * second)
    # No gap may be lost in the rounding of their sum.
    times = np.cumsum(np.where(gaps > 0, np.maximum(gaps, 1e-15 * gaps.sum()), 0.0))
    return Window(times, 0.0, float(times[-1]))


def encode(model: Model) -> NDArray[np.uint8]:
    """A model as the bytes of its file, exactly."""
    return np.frombuffer(json.dumps(model.to_dict()).encode(), np.uint8)


def decode(data: NDArray[np.uint8]) -> Model:
    """The model that `encode` wrote."""
    return Model.from_dict(json.loads(data.tobytes()))
