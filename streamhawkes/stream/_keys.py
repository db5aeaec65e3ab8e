"""Each key's place in the processor's arrays, its clock, and the gaps between its events."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from streamhawkes._numeric.jit import jit
from streamhawkes._types import Floats, Ints
from streamhawkes.io import EventBatch
from streamhawkes.io._events import NANOSECONDS


@dataclass(frozen=True, eq=False)
class Admitted:
    """The events of a batch that are to be filtered, in their order of arrival.

    Attributes:
        rows: their rows in the batch; ties are left out.
        slots: their keys' slots.
        seq: their numbers within their keys, from 1.
        gaps: the time since the key's last event; 0 for its first.
        stopped_at: the row of the first event that was refused, or the batch's length.
    """

    rows: Ints
    slots: Ints
    seq: Ints
    gaps: Floats
    stopped_at: int


class Keys:
    """The keys seen so far, each with a slot that is numbered in order of appearance."""

    def __init__(self, types: int) -> None:
        self._seen = np.zeros((0, max(types, 1)), np.bool_)
        self.slots: dict[str | None, int] = {}
        self._counts = np.zeros(0, np.int64)
        self._offsets = np.zeros(0)
        self._times: NDArray[Any] = np.zeros(0)

    def admit(self, batch: EventBatch, offsets: Floats, codes: Ints, merge: bool) -> Admitted:
        """Move each key's clock on, up to the first event that is late or is a tie not to merge.

        `offsets` are how far each event was moved to spread a tie.
        """
        slots, size = self._slots_of(batch), len(batch)
        if len(self.slots) > len(self._counts):
            room = (0, len(self.slots))
            self._counts, self._offsets = np.pad(self._counts, room), np.pad(self._offsets, room)
            self._seen = np.pad(self._seen, (room, (0, 0)))
            self._times = np.pad(self._times.astype(batch.times.dtype), room)
        rows, seq, gaps = np.empty(size, np.int64), np.empty(size, np.int64), np.empty(size)
        times = np.require(batch.times, requirements=["C", "W"])
        kept, stopped_at = _admit(
            slots, times, offsets, codes, units_per_time(batch), merge, self._seen,
            self._times, self._offsets, self._counts, rows, seq, gaps,
        )  # fmt: skip
        return Admitted(rows[:kept], slots[rows[:kept]], seq[:kept], gaps[:kept], stopped_at)

    def lateness(self, batch: EventBatch, row: int) -> float:
        """How long before its key's last event this one is."""
        slot = self.slots[None if batch.keys is None else batch.keys[row]]
        return float(self._times[slot].item() - batch.times[row].item()) / units_per_time(batch)

    def _slots_of(self, batch: EventBatch) -> Ints:
        if len(batch) == 0:
            return np.zeros(0, np.int64)
        if batch.keys is None:
            return np.full(len(batch), self.slots.setdefault(None, len(self.slots)))
        names = batch.keys.unique(maintain_order=True)
        slots = [self.slots.setdefault(name, len(self.slots)) for name in names.to_list()]
        return batch.keys.replace_strict(names, slots, return_dtype=pl.Int64).to_numpy(
            writable=True
        )


def units_per_time(batch: EventBatch) -> float:
    """How many of the batch's numbers make one unit of the model's time."""
    return float(NANOSECONDS) if batch.times.dtype.kind == "i" else 1.0


@jit
def _admit(
    slots: Ints,
    times: NDArray[Any],
    offsets: Floats,
    codes: Ints,
    units: float,
    merge: bool,
    seen: NDArray[np.bool_],
    last_times: NDArray[Any],
    last_offsets: Floats,
    counts: Ints,
    rows: Ints,
    seq: Ints,
    gaps: Floats,
) -> tuple[int, int]:
    kept = 0
    for row in range(len(slots)):
        slot, gap = slots[row], 0.0
        if counts[slot]:
            if times[row] < last_times[slot]:
                return kept, row
            step = float(times[row] - last_times[slot])
            if step < 0:
                step += 2.0**64  # More than 292 years of nanoseconds wrap around.
            gap = step / units + (offsets[row] - last_offsets[slot])
            if gap > 0:
                seen[slot] = False
            elif seen[slot, codes[row]]:
                if merge:
                    continue
                return kept, row
        counts[slot] += 1
        seen[slot, codes[row]] = True
        last_times[slot], last_offsets[slot] = times[row], offsets[row]
        rows[kept], seq[kept], gaps[kept] = row, counts[slot], gap
        kept += 1
    return kept, len(slots)
