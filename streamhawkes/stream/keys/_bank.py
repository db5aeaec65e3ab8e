"""The contract of a bank, which holds the filters of the keys of one plan."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from streamhawkes._base import Arrays, Floats, Ints
from streamhawkes.filters import Arrivals, Outlook, State, Updates
from streamhawkes.model import Model

Rows: TypeAlias = Ints | slice


@dataclass(frozen=True, eq=False)
class Step:
    """Some moments, each just after an event or on the clock, from which records are made.

    Attributes:
        updates: what the filter made of the events; None for moments on the clock.
        outlook: the future from each moment.
        horizon: the time within which events are counted; the first, if the run has several.
        branching_ratio, model_version: one value for all the moments, or one for each.
        linear: the linear predictor's counts, one column a type for each horizon of the run; None
            where the model's own expected count is the best linear prediction.
    """

    updates: Updates | None
    outlook: Outlook
    horizon: float
    branching_ratio: Floats | float
    model_version: Ints | int = 1
    linear: Floats | None = None


Steps: TypeAlias = Iterator[tuple[Rows, Step]]


class View(ABC):
    """Where keys' states can be read, by slot."""

    @abstractmethod
    def state(self, slot: int) -> State:
        """A copy of one key's state."""

    @abstractmethod
    def model(self, slot: int) -> Model | None:
        """One key's model now; None while it has none."""


class Bank(View):
    """The states of the keys that start from one model, or from several of one form, by slot.

    A slot's first event starts its state, and is history. Whatever a bank yields must not depend on
    how the events were cut into calls.
    """

    def assign(self, slots: Ints, models: Ints) -> None:
        """Say which of its models, by number, these unused slots start from."""

    @abstractmethod
    def take(self, slots: Ints, arrivals: Arrivals) -> Steps:
        """Filter events of mixed keys, and yield steps with the rows that they stand for.

        A row that is in no step has nothing known about it yet.
        """

    @abstractmethod
    def look(self, slots: Ints, waits: Floats) -> Steps:
        """The same for the moments at which each slot has been silent so long. Nothing changes."""

    @abstractmethod
    def warm(self, slots: Ints, arrivals: Arrivals) -> None:
        """Start unused slots from their past. A model that is there learns nothing from it."""

    def warm_linear(self, slots: Ints, arrivals: Arrivals) -> None:
        """Start the linear forecasts of these slots, if there are any, from their past."""

    @abstractmethod
    def view(self, slots: Ints) -> View:
        """These keys as they are now, numbered from 0, whatever the bank goes on to take."""

    def versions(self, slots: Ints) -> Ints:
        """The versions of these keys' models, which rise as they learn."""
        return np.ones(len(slots), np.int64)

    @abstractmethod
    def snapshot(self, slots: Ints) -> Arrays:
        """All that these slots hold."""

    @abstractmethod
    def restore(self, slots: Ints, snapshot: Arrays) -> None:
        """Put a snapshot into as many unused slots, which need not be those it was taken of."""

    @abstractmethod
    def drop(self, slots: Ints) -> None:
        """Forget these slots, so that they can be used again."""
