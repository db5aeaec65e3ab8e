"""What the processor needs of whatever holds the keys' states: a bank."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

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
        linear: gives the linear predictor's counts, one column a type for each horizon of the
            run; None where the model's own expected count is the best linear prediction.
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


class View(ABC):
    """Where keys' states can be read, by slot."""

    @abstractmethod
    def state(self, slot: int) -> State:
        """A copy of one key's state."""

    @abstractmethod
    def model(self, slot: int) -> Model | None:
        """One key's model now; None while it has none."""


class Bank(View):
    """The states of the keys that start from one model, by slot.

    A slot's first event starts its state, and is history. Whatever a bank yields must not depend on
    how the events were cut into calls.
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
    def warm(self, slots: Ints, arrivals: Arrivals) -> None:
        """Start unused slots from their past. A model that is there learns nothing from it."""

    def trace(self, slots: Ints, arrivals: Arrivals) -> None:
        """Start the linear forecasts of these slots, if there are any, from their past."""

    @abstractmethod
    def view(self, slots: Ints) -> View:
        """These keys as they are now, numbered from 0, whatever the bank goes on to take."""

    @abstractmethod
    def versions(self, slots: Ints) -> Ints:
        """The versions of these keys' models."""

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

    def warm(self, slots: Ints, arrivals: Arrivals) -> None:
        self._inner.warm(slots, arrivals)

    def trace(self, slots: Ints, arrivals: Arrivals) -> None:
        self._inner.trace(slots, arrivals)

    def view(self, slots: Ints) -> View:
        return self._inner.view(slots)

    def versions(self, slots: Ints) -> Ints:
        return self._inner.versions(slots)


class Table:
    """A row of numbers for each slot, which is `blank` until the slot is used."""

    def __init__(self, blank: NDArray[Any], rows: NDArray[Any] | None = None) -> None:
        self._blank, self._rows = blank, blank[None][:0] if rows is None else rows

    @property
    def rows(self) -> NDArray[Any]:
        return self._rows

    def holding(self, slots: Ints | int) -> NDArray[Any]:
        """All the rows, once these slots are among them."""
        is_lone = isinstance(slots, np.ndarray) and slots.size == 1
        last = slots.item() if is_lone else np.max(slots, initial=-1)  # type: ignore[union-attr]
        if (short := int(last) + 1 - len(self._rows)) > 0:
            more = np.broadcast_to(
                self._blank, (max(short, len(self._rows) // 2), len(self._blank))
            )
            # In column order, compiled code would be built a second time and round differently.
            self._rows = np.ascontiguousarray(np.concatenate([self._rows, more]))
        return self._rows

    def __getitem__(self, slots: Ints | int) -> NDArray[Any]:
        return np.asarray(self.holding(slots)[slots])

    def __setitem__(self, slots: Ints, rows: NDArray[Any]) -> None:
        self.holding(slots)[slots] = rows

    def peek(self, slot: int) -> NDArray[Any]:
        """One row, with no change to the table, as another thread needs it."""
        rows = self._rows
        return np.array(rows[slot] if slot < len(rows) else self._blank)

    def part(self, slots: Ints) -> "Table":
        return Table(self._blank, self[slots])

    def clear(self, slots: Ints) -> None:
        self[slots] = self._blank


def in_order(numbers: Ints) -> Ints:
    """The rows by their numbers, and in their own order where those are equal."""
    # NumPy sorts short integers by their digits, which is several times quicker.
    short = len(numbers) > 64 and numbers.min() >= 0 and numbers.max() < 1 << 16
    return np.argsort(numbers.astype(np.uint16) if short else numbers, kind="stable")


def runs_of(numbers: Ints) -> Iterator[tuple[int, Ints]]:
    """Each distinct number, with its rows in order."""
    order = in_order(numbers)
    for rows in np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1)[: len(order)]:
        yield int(numbers[rows[0]]), rows
