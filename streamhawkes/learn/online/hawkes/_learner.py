"""The contract of streams that learn as rows of one array, and a lone stream that is such a row."""

import copy
from collections.abc import Callable, Iterator
from typing import Protocol, Self, cast

import numpy as np

from streamhawkes._base import Arrays, Floats, Ints
from streamhawkes.filters import Arrivals, Filter, Updates, new_state
from streamhawkes.learn._learner import Learner, Stretch
from streamhawkes.learn.online.hawkes._columns import VERSION
from streamhawkes.learn.online.hawkes._outlook import Moving
from streamhawkes.learn.online.hawkes._periodic import PeriodicRows
from streamhawkes.learn.online.hawkes._rows import HawkesRows
from streamhawkes.model import Model, traits_of


class LearningRows(Protocol):
    """What the streams of one form share. A row has the columns from `TIME` to `HORIZON`.

    Attributes:
        blank: the first row of a stream that starts from the model that this was made with.
    """

    blank: Floats

    def blank_for(self, model: Model) -> Floats:
        """The same for any model of that form."""

    def take(
        self, rows: Floats, slots: Ints, arrivals: Arrivals
    ) -> tuple[Ints | slice, Updates, Moving]:
        """Carry the rows over events of mixed streams, in place.

        Returns the events whose streams had a model, and their updates and outlook.
        """

    def warm(self, rows: Floats, slots: Ints, arrivals: Arrivals) -> None:
        """Carry new rows over past events. If they have a model, it learns nothing from them."""

    def look(self, rows: Floats, slots: Ints, waits: Floats) -> tuple[Ints | slice, Moving]:
        """Which of these streams have a model, and their outlook after silences."""

    def model(self, row: Floats, given: Model | None) -> Model | None:
        """The model that serves a row which started from `given`; None while it has none."""

    def state(self, row: Floats, blank: Filter) -> Filter:
        """A row's state, which learns no more, from a new state of its model."""

    def restored(self, stored: Floats, blanks: Floats) -> Floats:
        """Stored rows of any format in the present one, given the rows that they started from."""


def learning_rows(model: Model | None, half_life: float | None, order: int = 0) -> LearningRows:
    """With no model, each stream learns one type and `order` exponentials from nothing."""
    if model is not None and traits_of(model.immigration).varies:
        return PeriodicRows(model, half_life)
    return HawkesRows(model, half_life, order)


class HawkesLearner(Learner):
    """A lone stream, which is one row."""

    def __init__(self, model: Model, half_life: float | None) -> None:
        self.shared = learning_rows(model, half_life)
        self.row = self.shared.blank.copy()
        self._given, self._model, self._model_version = model, model, 1
        self._blank: Filter | None = None

    @property
    def model(self) -> Model:
        if self._model_version != self.version:
            self._model = self.shared.model(self.row, self._given) or self._model
            self._model_version = self.version
        return self._model

    def take(self, arrivals: Arrivals) -> Iterator[Stretch]:
        slots = np.zeros(len(arrivals), np.int64)
        _, updates, outlook = self.shared.take(self.row[None], slots, arrivals)
        yield Stretch(slice(None), updates, outlook)

    def branching_ratios(self, stretch: Stretch) -> Floats:
        return cast(Moving, stretch.outlook).branching_ratios()

    @property
    def version(self) -> int:
        return int(self.row[VERSION])

    def warm(self, arrivals: Arrivals) -> None:
        self.shared.warm(self.row[None], np.zeros(len(arrivals), np.int64), arrivals)

    def state(self) -> Filter:
        if self._blank is None or self._blank.model is not self.model:
            self._blank = new_state(self.model)
        return self.shared.state(self.row, self._blank)

    def state_later(self) -> Callable[[], Filter]:
        return copy.copy(self).state

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), row=self.row.copy())
        return twin

    def snapshot(self) -> Arrays:
        return {"row": self.row.copy()}

    def restore(self, snapshot: Arrays) -> None:
        if "row" in snapshot:
            self.row = self.shared.restored(snapshot["row"][None], self.shared.blank[None])[0]
        else:
            assert isinstance(self.shared, PeriodicRows)
            self.row = self.shared.of_format_2(snapshot, self._given)
        self._model_version = 0
