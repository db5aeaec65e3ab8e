"""Python objects by slot, for keys whose filters do not fit in one row of an array."""

from collections.abc import Callable
from typing import Generic, Protocol, TypeVar

import numpy as np

from streamhawkes._base import Arrays, Ints, check_memory


class Storable(Protocol):
    def snapshot(self) -> Arrays: ...
    def restore(self, snapshot: Arrays, /) -> None: ...


_Object = TypeVar("_Object", bound=Storable)


class BySlot(dict[int, _Object], Generic[_Object]):
    """An object for each slot, made when it is first asked for."""

    def __init__(self, new: Callable[[], _Object]) -> None:
        self._new = new

    def __missing__(self, slot: int) -> _Object:
        check_memory()  # One batch may bring more of these than there is room for.
        return self.setdefault(slot, self._new())

    def snapshot(self, slots: Ints) -> Arrays:
        """Their snapshots as one, with two arrays a name however many slots there are.

        ``name:values`` has the keys' arrays end to end, and ``name:shapes`` a row for each of them:
        the index of its key in `slots`, then its shape. All must have as many axes.
        """
        each, packed = [self[slot].snapshot() for slot in slots.tolist()], {}
        for name in dict.fromkeys(name for snapshot in each for name in snapshot):
            parts = {k: np.asarray(arrays[name]) for k, arrays in enumerate(each) if name in arrays}
            packed[f"{name}:values"] = np.concatenate([part.ravel() for part in parts.values()])
            packed[f"{name}:shapes"] = np.array(
                [(k, *part.shape) for k, part in parts.items()], int
            )
        return packed

    def restore(self, slots: Ints, packed: Arrays) -> None:
        for slot, snapshot in zip(slots.tolist(), unpacked(packed, len(slots)), strict=True):
            self[slot].restore(snapshot)

    def remove(self, slots: Ints) -> list[_Object]:
        return [self.pop(slot) for slot in slots.tolist() if slot in self]


def unpacked(packed: Arrays, count: int) -> list[Arrays]:
    """Each key's snapshot, from `BySlot.snapshot`."""
    each: list[Arrays] = [{} for _ in range(count)]
    for name in (name.removesuffix(":shapes") for name in packed if name.endswith(":shapes")):
        shapes = packed[f"{name}:shapes"]
        parts = np.split(packed[f"{name}:values"], np.cumsum(shapes[:, 1:].prod(axis=1))[:-1])
        for (k, *shape), values in zip(shapes.tolist(), parts, strict=True):
            each[k][name] = values.reshape(shape)
    return each
