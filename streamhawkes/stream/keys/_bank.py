"""What the processor needs of whatever holds the keys' states: a bank."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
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
        horizon: the time within which events are counted.
        branching_ratio, model_version: one value for all the moments, or one for each.
        linear: gives the linear predictor's counts, one column a type; None where the model's own
            expected count is the best linear prediction.
        extras: further fields by name, one entry a moment.
    """

    updates: Updates | None
    outlook: Outlook
    horizon: float
    branching_ratio: Floats | float
    model_version: Ints | int = 1
    linear: Callable[[], Floats] | None = None
    extras: Mapping[str, Floats] = field(default_factory=dict)


Steps: TypeAlias = Iterator[tuple[Rows, Step]]


class Bank(ABC):
    """The states of all keys, by slot. A slot's first event starts its state, and is history.

    Whatever it yields must not depend on how the events were cut into calls.
    """

    @abstractmethod
    def take(self, slots: Ints, arrivals: Arrivals) -> Steps:
        """Filter events of mixed keys, and yield steps with the rows that they stand for.

        A row that is in no step has nothing known about it yet.
        """

    @abstractmethod
    def look(self, slots: Ints, waits: Floats) -> Steps:
        """The same for the moments at which each slot has been silent so long. Nothing changes."""

    @abstractmethod
    def state(self, slot: int) -> State:
        """A copy of one key's state."""

    @abstractmethod
    def model(self, slot: int) -> Model | None:
        """One key's model now; None while it has none."""

    @abstractmethod
    def snapshot(self, slots: Ints) -> Arrays:
        """All that these slots hold."""

    @abstractmethod
    def restore(self, slots: Ints, snapshot: Arrays) -> None:
        """Put a snapshot into as many unused slots, which need not be those it was taken of."""

    @abstractmethod
    def drop(self, slots: Ints) -> None:
        """Forget these slots, so that they can be used again."""


class Wrapper(Bank):
    """A bank that adds a field to the steps of another."""

    def __init__(self, inner: Bank) -> None:
        self._inner = inner

    def state(self, slot: int) -> State:
        return self._inner.state(slot)

    def model(self, slot: int) -> Model | None:
        return self._inner.model(slot)


class Table:
    """A row of floats for each slot, which is `blank` until the slot is used."""

    def __init__(self, blank: Floats) -> None:
        self._blank, self._rows = blank, np.zeros((0, len(blank)))

    def holding(self, slots: Ints | int) -> Floats:
        """All the rows, once these slots are among them."""
        if (short := int(np.max(slots, initial=-1)) + 1 - len(self._rows)) > 0:
            more = np.broadcast_to(
                self._blank, (max(short, len(self._rows) // 2), len(self._blank))
            )
            self._rows = np.concatenate([self._rows, more])
        return self._rows

    def __getitem__(self, slots: Ints | int) -> Floats:
        return np.asarray(self.holding(slots)[slots])

    def __setitem__(self, slots: Ints, rows: Floats) -> None:
        self.holding(slots)[slots] = rows

    def clear(self, slots: Ints) -> None:
        self[slots] = self._blank
