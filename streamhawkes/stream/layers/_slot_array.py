"""Arrays with a row for each key. A key's slot is the number of its row."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from streamhawkes._base import Arrays, Ints

_LARGE = 1 << 26
"""The bytes from which an array grows in small steps, as its spare rows take memory too."""


class SlotArray:
    """It grows as slots come into use. A row is `blank` until it is changed, and once cleared."""

    def __init__(self, blank: ArrayLike, rows: NDArray[Any] | None = None) -> None:
        self._blank = np.asarray(blank)
        self.rows = self._blank[None][:0] if rows is None else rows

    def holding(self, slots: Ints) -> NDArray[Any]:
        """All the rows, once these slots are among them."""
        last = slots.item(slots.argmax()) if slots.size else -1  # `max` is slow to call.
        if last >= (count := len(self.rows)):
            spare = count // (2 if self.rows.nbytes < _LARGE else 8)
            grown = np.empty((max(last + 1, count + spare), *self._blank.shape), self._blank.dtype)
            grown[:count], grown[count:] = self.rows, self._blank
            self.rows = grown
        return self.rows

    def __getitem__(self, slots: Ints) -> NDArray[Any]:
        return self.holding(slots).take(slots, axis=0)

    def __setitem__(self, slots: Ints, rows: ArrayLike) -> None:
        self.holding(slots)[slots] = rows

    def peek(self, slot: int) -> NDArray[Any]:
        """A copy of one row. The array does not grow, so another thread may call this."""
        rows = self.rows
        return np.array(rows[slot] if slot < len(rows) else self._blank)

    def part(self, slots: Ints) -> "SlotArray":
        """A copy of these rows, numbered from 0."""
        return SlotArray(self._blank, self[slots])

    def alone(self, slot: int) -> "SlotArray":
        """The same for one row, and this array does not grow."""
        row = self.rows[slot : slot + 1] if slot < len(self.rows) else self._blank[None]
        return SlotArray(self._blank, row.copy())

    def clear(self, slots: Ints) -> None:
        self[slots] = self._blank

    def columns(self, name: str, slots: Ints) -> Arrays:
        """Plain views of all the rows: one under this name, or one for each field of a record."""
        return dict(_plain_views(name, self.holding(slots)))


def _plain_views(name: str, rows: NDArray[Any]) -> Iterator[tuple[str, NDArray[Any]]]:
    if rows.dtype.names is None:
        yield name, rows
    for field in rows.dtype.names or ():
        yield from _plain_views(f"{name}.{field}", rows[field])


def in_order(numbers: Ints) -> Ints:
    """The rows sorted by their numbers. Rows with equal numbers keep their order."""
    # NumPy sorts short integers by their digits, which is several times quicker.
    short = len(numbers) > 64 and numbers.min() >= 0 and numbers.max() < 1 << 16
    return np.argsort(numbers.astype(np.uint16) if short else numbers, kind="stable")


def runs_of(numbers: Ints) -> Iterator[tuple[int, Ints]]:
    """Each distinct number, with its rows in order."""
    order = in_order(numbers)
    for rows in np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1)[: len(order)]:
        yield int(numbers[rows[0]]), rows
