"""What the processor needs of whatever holds the keys' states: a bank."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Protocol, TypeAlias

import numpy as np

from streamhawkes._base import Arrays, Floats, Ints
from streamhawkes.filters import CHUNK, Arrivals, Outlook, State, Updates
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


class Bank(Protocol):
    """The states of all keys, by slot. A slot's first event starts its state, and is history.

    Whatever it yields must not depend on how the events were cut into calls.
    """

    @property
    def horizon(self) -> float | None:
        """The time within which events are counted; None if each key finds its own."""
        ...

    def take(self, slots: Ints, arrivals: Arrivals) -> Iterator[tuple[Rows, Step]]:
        """Filter events of mixed keys, and yield steps with the rows that they stand for.

        A row that is in no step has nothing known about it yet.
        """
        ...

    def look(self, slots: Ints, waits: Floats) -> Iterator[tuple[Rows, Step]]:
        """The same for the moments at which each slot has been silent so long. Nothing changes."""
        ...

    def state(self, slot: int) -> State:
        """A copy of one key's state."""
        ...

    def model(self, slot: int) -> Model | None:
        """One key's model now; None while it has none."""
        ...

    def snapshot(self, slots: Ints) -> Arrays:
        """All that these slots hold."""
        ...

    def restore(self, slots: Ints, snapshot: Arrays) -> None:
        """Put a snapshot into as many unused slots, which need not be those it was taken of."""
        ...

    def drop(self, slots: Ints) -> None:
        """Forget these slots, so that they can be used again."""
        ...

    def counters(self) -> dict[str, int]:
        """Running totals for monitoring, such as of refits."""
        ...

    def refits_owed(self) -> list[Callable[[], None]]:
        """For each key whose refit on a live source is still due, a call that does it at once."""
        ...

    def close(self) -> None:
        """Release any workers."""
        ...


def by_slot(slots: Ints) -> Iterator[tuple[int, Ints]]:
    """Each slot with its rows in order, at most a chunk at a time."""
    order = np.argsort(slots, kind="stable")
    for own in np.split(order, np.flatnonzero(np.diff(slots[order])) + 1):
        for first in range(0, len(own), CHUNK):
            yield int(slots[own[0]]), own[first : first + CHUNK]


def pack(snapshots: list[Arrays]) -> Arrays:
    """Many keys' snapshots as one, with two arrays a name however many keys there are.

    A name that is in several of them must have as many axes in each.
    """
    packed: Arrays = {}
    for name in dict.fromkeys(name for snapshot in snapshots for name in snapshot):
        owned = [(k, np.asarray(own[name])) for k, own in enumerate(snapshots) if name in own]
        packed[f"{name}:values"] = np.concatenate([array.ravel() for _, array in owned])
        packed[f"{name}:shapes"] = np.array([(k, *array.shape) for k, array in owned], np.int64)
    return packed


def unpack(packed: Arrays, count: int) -> list[Arrays]:
    """The snapshots that `pack` joined."""
    snapshots: list[Arrays] = [{} for _ in range(count)]
    for name in (name.removesuffix(":shapes") for name in packed if name.endswith(":shapes")):
        shapes = packed[f"{name}:shapes"]
        parts = np.split(packed[f"{name}:values"], np.cumsum(shapes[:, 1:].prod(axis=1))[:-1])
        for (k, *shape), values in zip(shapes.tolist(), parts, strict=True):
            snapshots[k][name] = values.reshape(shape)
    return snapshots
