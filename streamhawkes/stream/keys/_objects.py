"""The bank in which each key is an object of its own, which serves any family and any learner."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Generic, Protocol, TypeVar

import numpy as np

from streamhawkes._base import Arrays, Floats, InputError, Ints
from streamhawkes.filters import CHUNK, Arrivals, Filter, State
from streamhawkes.learn import NO_MODEL_YET
from streamhawkes.model import Model
from streamhawkes.stream.keys._bank import Bank, Step, Steps, View, in_order, runs_of


class Stored(Protocol):
    def snapshot(self) -> Arrays: ...
    def restore(self, snapshot: Arrays, /) -> None: ...


class Key(Stored, Protocol):
    """One key's part of a bank."""

    @property
    def model(self) -> Model | None: ...
    @property
    def version(self) -> int: ...
    def take(self, arrivals: Arrivals) -> Iterator[tuple[slice, Step]]: ...
    def warm(self, arrivals: Arrivals) -> None: ...
    def trace(self, arrivals: Arrivals) -> object: ...
    def look(self, wait: float) -> Step: ...
    def state(self) -> State: ...
    def close(self) -> None: ...


_Object = TypeVar("_Object", bound=Stored)


class BySlot(dict[int, _Object], Generic[_Object]):
    """An object for each slot, made when it is first asked for."""

    def __init__(self, new: Callable[[], _Object]) -> None:
        self._new = new

    def __missing__(self, slot: int) -> _Object:
        return self.setdefault(slot, self._new())

    def among(self, slots: Ints) -> Iterator[tuple[_Object, Ints]]:
        """Each object with its rows of a batch in order, at most a chunk at a time."""
        for slot, own in runs_of(slots):
            for first in range(0, len(own), CHUNK):
                yield self[slot], own[first : first + CHUNK]

    def snapshot(self, slots: Ints) -> Arrays:
        """Their snapshots as one, with two arrays a name however many slots there are.

        A name that is in several of them must have as many axes in each.
        """
        each, packed = [self[slot].snapshot() for slot in slots.tolist()], {}
        for name in dict.fromkeys(name for snapshot in each for name in snapshot):
            owned = [(k, np.asarray(own[name])) for k, own in enumerate(each) if name in own]
            packed[f"{name}:values"] = np.concatenate([array.ravel() for _, array in owned])
            packed[f"{name}:shapes"] = np.array([(k, *own.shape) for k, own in owned], np.int64)
        return packed

    def restore(self, slots: Ints, packed: Arrays) -> None:
        each: list[Arrays] = [{} for _ in slots]
        for name in (name.removesuffix(":shapes") for name in packed if name.endswith(":shapes")):
            shapes = packed[f"{name}:shapes"]
            parts = np.split(packed[f"{name}:values"], np.cumsum(shapes[:, 1:].prod(axis=1))[:-1])
            for (k, *shape), values in zip(shapes.tolist(), parts, strict=True):
                each[k][name] = values.reshape(shape)
        for slot, snapshot in zip(slots.tolist(), each, strict=True):
            self[slot].restore(snapshot)

    def remove(self, slots: Ints) -> list[_Object]:
        return [self.pop(slot) for slot in slots.tolist() if slot in self]


class _Copies(View):
    def __init__(self, keys: list[Key]) -> None:
        self._states = [None if key.model is None else key.state() for key in keys]

    def state(self, slot: int) -> State:
        if (state := self._states[slot]) is None:
            raise InputError(NO_MODEL_YET)
        return state.copy()

    def model(self, slot: int) -> Model | None:
        return None if (state := self._states[slot]) is None else state.model


class ObjectsBank(Bank):
    """It asks nothing about its keys' kind."""

    def __init__(self, new_key: Callable[[], Key]) -> None:
        self._keys = BySlot(new_key)

    def take(self, slots: Ints, arrivals: Arrivals) -> Steps:
        for key, rows in self._keys.among(slots):
            for own, step in key.take(arrivals[rows]):
                yield rows[own], step

    def look(self, slots: Ints, waits: Floats) -> Steps:
        for row, (slot, wait) in enumerate(zip(slots.tolist(), waits.tolist(), strict=True)):
            if self.model(slot) is not None:
                yield slice(row, row + 1), self._keys[slot].look(wait)

    def state(self, slot: int) -> State:
        return self._keys[slot].state()

    def model(self, slot: int) -> Model | None:
        return self._keys[slot].model

    def view(self, slots: Ints) -> View:
        return _Copies([self._keys[slot] for slot in slots.tolist()])

    def versions(self, slots: Ints) -> Ints:
        return np.array([self._keys[slot].version for slot in slots.tolist()], np.int64)

    def warm(self, slots: Ints, arrivals: Arrivals) -> None:
        for slot, rows in runs_of(slots):
            self._keys[slot].warm(arrivals[rows])

    def trace(self, slots: Ints, arrivals: Arrivals) -> None:
        for key, rows in self._keys.among(slots):
            key.trace(arrivals[rows])

    def snapshot(self, slots: Ints) -> Arrays:
        return self._keys.snapshot(slots)

    def restore(self, slots: Ints, snapshot: Arrays) -> None:
        self._keys.restore(slots, snapshot)

    def drop(self, slots: Ints) -> None:
        for key in self._keys.remove(slots):
            key.close()


class FrozenBank(ObjectsBank):
    """Every key follows one model that does not change, from a copy of one new state."""

    _keys: BySlot["FrozenKey"]  # type: ignore[assignment]

    def __init__(self, blank: Filter, horizon: float) -> None:
        self._blank, self._horizon, self._ratio = blank, horizon, blank.model.branching_ratio
        super().__init__(partial(FrozenKey, blank, horizon, self._ratio))

    def take(self, slots: Ints, arrivals: Arrivals) -> Steps:
        """Many keys in one call, if the filter can."""
        if not self._blank.takes_together:
            yield from super().take(slots, arrivals)
            return
        order = in_order(slots)
        for first in range(0, len(order), CHUNK):
            rows = order[first : first + CHUNK]
            own = slots[rows]
            bounds = np.concatenate([[0], np.flatnonzero(own[1:] != own[:-1]) + 1, [len(own)]])
            states = [self._keys[slot].filter for slot in own[bounds[:-1]].tolist()]
            taken = self._blank.take_together(states, bounds, arrivals[rows])
            yield rows, Step(*taken, self._horizon, self._ratio)

    def view(self, slots: Ints) -> View:
        return _Snapshots(self._blank, [self._keys[s].filter.snapshot() for s in slots.tolist()])


class _Snapshots(View):
    """A snapshot costs less than a copy, and few are ever read."""

    def __init__(self, blank: Filter, snapshots: list[Arrays]) -> None:
        self._blank, self._snapshots = blank, snapshots

    def state(self, slot: int) -> State:
        state = self._blank.copy()
        state.restore(self._snapshots[slot])
        return state

    def model(self, slot: int) -> Model:
        return self._blank.model


class FrozenKey:
    """A key of such a bank."""

    __slots__ = ("_horizon", "_ratio", "filter", "model")
    version = 1

    def __init__(self, blank: Filter, horizon: float, ratio: float) -> None:
        self.model, self._horizon, self._ratio = blank.model, horizon, ratio
        self.filter = blank.copy()

    def take(self, arrivals: Arrivals) -> Iterator[tuple[slice, Step]]:
        yield slice(None), Step(*self.filter.take(arrivals), self._horizon, self._ratio)

    def warm(self, arrivals: Arrivals) -> None:
        self.filter.run_over(arrivals)

    def trace(self, arrivals: Arrivals) -> None:
        """Its linear forecast is kept by a `LinearBank`."""

    def look(self, wait: float) -> Step:
        return Step(None, self.filter.after(wait).outlook(), self._horizon, self._ratio)

    def state(self) -> State:
        return self.filter.copy()

    def snapshot(self) -> Arrays:
        return self.filter.snapshot()

    def restore(self, snapshot: Arrays) -> None:
        self.filter.restore(snapshot)

    def close(self) -> None:
        """It has no refit to cancel."""
