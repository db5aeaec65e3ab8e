"""Copying the keys that have changed, a few at a time, while the feed goes on.

A pass goes over them in the order of their slots. The next copies again those that have changed
meanwhile, and so on, until one fits between two batches: then every record is of one moment. This
is the pre-copy of Clark et al., *Live migration of virtual machines* (NSDI 2005).
"""

import math
import time
from collections.abc import Iterator
from typing import Protocol

from streamhawkes._base import Ints
from streamhawkes.stream.store._saved import StoredKeys

SLICE_SECONDS = 0.01
"""How long a live feed waits for the copying at a time, and then has for itself."""

# The keys that are copied between two looks at the clock.
_LEAST_KEYS, _MOST_KEYS = 32, 4096


class ChangingKeys(Protocol):
    """Keys that each note the round in which they last changed."""

    def changed(self, since: int) -> Ints:
        """The slots of those that have changed after a round, in rising order."""

    def end_round(self) -> int:
        """Begin the next, and give the number of the one that ends."""

    def snapshot_keys(self, slots: Ints) -> Iterator[StoredKeys]: ...


class KeysCopy:
    """The records of the keys that have changed after the round `since`.

    Attributes:
        records: by key. Some may be of keys that have been forgotten since.
        round: the last that they cover, once the copy is whole.
        seconds: the time that it has taken from the feed.
    """

    def __init__(self, keys: ChangingKeys, since: int) -> None:
        self._keys, self.round = keys, since
        self.records: dict[str | None, bytes | None] = {}
        self.seconds, self._slice_seconds, self._paused_at = 0.0, SLICE_SECONDS, math.inf
        self._at_once, self._size_of_pass = _LEAST_KEYS, math.inf
        # The pass that is under way: its keys changed after a round, and are from a slot on.
        self._since = since
        self._next_slot: int | None = None

    def go_on(self, *, in_slices: bool) -> bool:
        """Copy for one slice of time, or else to the end, and say whether the copy is whole."""
        began = time.monotonic()
        # A feed of long batches would outrun short slices, so a slice may be as long as its turn.
        length = max(self._slice_seconds, began - self._paused_at) if in_slices else math.inf
        is_whole = self._copy_until(began + length)
        self._paused_at = time.monotonic()
        self.seconds += self._paused_at - began
        return is_whole

    def _copy_until(self, deadline: float) -> bool:
        if self._next_slot is not None:
            slots = self._keys.changed(self._since)
            if not self._copy(slots[slots >= self._next_slot], deadline):
                return False
        self._since, self.round = self.round, self._keys.end_round()
        slots = self._keys.changed(self._since)
        if 2 * len(slots) > self._size_of_pass:  # The feed changes keys too fast for this pace.
            self._slice_seconds *= 2
        self._size_of_pass = len(slots)
        return self._copy(slots, deadline)

    def _copy(self, slots: Ints, deadline: float) -> bool:
        """Copy some of these, and more while there is time. Says whether that was all."""
        while len(slots):
            began, some, slots = time.monotonic(), slots[: self._at_once], slots[self._at_once :]
            for piece in self._keys.snapshot_keys(some):
                self.records.update(piece.records())
            now = time.monotonic()
            if now - began > SLICE_SECONDS:
                self._at_once = max(self._at_once // 2, _LEAST_KEYS)
            elif now - began < SLICE_SECONDS / 3:
                self._at_once = min(2 * self._at_once, _MOST_KEYS)
            if len(slots) and now > deadline:
                self._next_slot = int(slots[0])
                return False
        return True
