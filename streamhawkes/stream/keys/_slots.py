"""From keys to slots, for a whole batch at once."""

from contextlib import suppress

import numpy as np
import polars as pl

from streamhawkes._base import Ints
from streamhawkes.io.formats import FEW_ROWS

_LOOKED_UP = 1024
"""Up to so many keys, a dict is quicker than a call of polars."""


class Slots:
    """Gives each key a slot, and uses the slots of forgotten keys again.

    polars numbers the keys of a large batch; Python then sees a key only when it is new.

    Attributes:
        slots: each key's slot.
        names: each slot's key.
    """

    def __init__(self) -> None:
        self.slots: dict[str | None, int] = {}
        self.names: list[str | None] = []
        self._free: list[int] = []
        self._by_number: Ints
        self._renumber()

    def find(self, keys: pl.Series | None, count: int) -> Ints:
        """The slots of these keys, or so many times that of the stream without a key."""
        if count <= FEW_ROWS:
            names = [None] * count if keys is None else keys.to_list()
            return np.array([self.slot(name) for name in names], np.int64)
        if keys is not None and count <= _LOOKED_UP:
            with suppress(KeyError):  # A key is new.
                return np.fromiter(map(self.slots.__getitem__, keys.to_list()), np.int64, count)
        if keys is None:
            return np.full(count, self.slot(None))
        if len(self._by_number) > 4 * len(self.slots) + 1024:
            self._renumber()  # polars never forgets a key, so it has to start anew.
        numbers = keys.cast(self._keeper.dtype).to_physical().to_numpy()
        if (needed := int(numbers.max()) + 1) > len(self._by_number):
            self._by_number = np.pad(self._by_number, (0, needed), constant_values=-1)
        slots = self._by_number[numbers]
        if slots.min() < 0:
            rows = np.flatnonzero(slots < 0)
            rows = rows[np.sort(np.unique(numbers[rows], return_index=True)[1])]
            self._by_number[numbers[rows]] = [self.slot(key) for key in keys.gather(rows).to_list()]
            slots = self._by_number[numbers]
        return np.asarray(slots)

    def slot(self, key: str | None) -> int:
        """One key's slot, which is new if the key is."""
        if key not in self.slots:
            if not self._free:
                self._free.append(len(self.names))
                self.names.append(None)
            slot = self.slots[key] = self._free.pop()
            self.names[slot] = key
        return self.slots[key]

    def forget(self, slots: Ints) -> None:
        """Free these slots."""
        for slot in slots.tolist():
            del self.slots[self.names[slot]]
            self.names[slot] = None
            self._free.append(slot)
        self._by_number[np.isin(self._by_number, slots)] = -1

    def _renumber(self) -> None:
        # The numbers last only as long as some column has this type.
        self._keeper = pl.Series(dtype=pl.Categorical(pl.Categories.random()))
        self._by_number = np.zeros(0, np.int64)
