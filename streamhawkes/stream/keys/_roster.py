"""Each key's place in the processor's arrays, its clock, and the gaps between its events."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from streamhawkes._base import Arrays, Floats, Ints
from streamhawkes._numeric.jit import jit
from streamhawkes.io import DeadLetter, EventBatch
from streamhawkes.stream.keys._slots import Slots
from streamhawkes.stream.order import Rules, units_per_time

KEPT, RETURNED, MERGED, _LATE, _TIED, _TOO_MANY = range(6)
"""What becomes of an event. One that has returned is the first after its key expired."""

_NEWEST, _OLDEST, _ACTIVE = range(3)


@dataclass(frozen=True, eq=False)
class Admitted:
    """What became of the first events of a batch; each array has one entry for each of them.

    Attributes:
        fates: one of the constants above.
        slots: their keys' slots.
        seq: their numbers within their keys, from 1.
        gaps: the time since the key's last event; 0 for its first.
    """

    fates: NDArray[np.int8]
    slots: Ints
    seq: Ints
    gaps: Floats


class Roster:
    """The keys that have had events and have not expired.

    A key expires by the stream's clock, which is the latest time of any key. That is decided event
    by event; `expire` only frees the room.

    Attributes:
        forgotten: the keys that have expired since its owner emptied it; None if it wants none.
    """

    def __init__(self, types: int, rules: Rules, *, merge: bool, tolerant: bool) -> None:
        self._slots, self._merge, self._tolerant = Slots(), merge, tolerant
        self._idle, self._max_keys = rules.idle or math.inf, rules.max_keys
        self._columns: Arrays = {
            "counts": np.zeros(0, np.int64),
            "times": np.zeros(0),
            "offsets": np.zeros(0),
            "touched": np.zeros(0),  # The stream's clock at each key's last event.
            "seen": np.zeros((0, max(types, 1)), np.bool_),  # The types at each key's last time.
        }
        self._stream = np.array([-math.inf, math.inf, 0.0])
        self._listed: tuple[Ints, pl.Series] | None = None
        self.forgotten: list[str | None] | None = None

    def __len__(self) -> int:
        return int(self._stream[_ACTIVE])

    @property
    def slots(self) -> dict[str | None, int]:
        return self._slots.slots

    @property
    def types(self) -> int:
        """How many the keys' columns have room for."""
        return int(self._columns["seen"].shape[1])

    def name_of(self, slot: int) -> str | None:
        return self._slots.names[slot]

    def admit(self, batch: EventBatch, offsets: Floats, codes: Ints) -> Admitted:
        """Move each key's clock on. `offsets` are how far each event was moved to spread a tie.

        It stops after a refused event unless it is tolerant, and before one that needs `expire`.
        """
        slots, size, before = self._slots.find(batch.keys, len(batch)), len(batch), len(self)
        columns = self._with_room(batch.times.dtype)
        fates, seq, gaps = np.empty(size, np.int8), np.empty(size, np.int64), np.empty(size)
        done = _admit(
            slots, np.require(batch.times, requirements=["C", "W"]), offsets, codes,
            units_per_time(batch), self._idle, self._max_keys, self._merge, self._tolerant,
            columns["counts"], columns["times"], columns["offsets"], columns["touched"],
            columns["seen"], self._stream, fates, seq, gaps,
        )  # fmt: skip
        if len(self.slots) > len(self):
            self._slots.forget(np.unique(slots[columns["counts"][slots] == 0]))
        if len(self) != before:
            self._listed = None
        return Admitted(fates[:done], slots[:done], seq[:done], gaps[:done])

    def refusal(self, batch: EventBatch, admitted: Admitted, row: int) -> DeadLetter:
        """Why one event was refused."""
        time, fate = f"the time {batch.written[row]}", admitted.fates[row]
        last = "the last event" + ("" if batch.keys is None else f" of key {batch.keys[row]!r}")
        if fate == _LATE:
            problem = (
                f"{time} is {-admitted.gaps[row]:.6g} earlier than {last}; sort the feed, "
                "allow for it with `lateness`, or pass `key` if it mixes several streams"
            )
            return batch.dead_letter(row, "late", problem)
        if fate == _TIED:
            problem = f'{time} ties with {last}; pass `ties="merge"` or `ties="spread"`'
            return batch.dead_letter(row, "tie", problem)
        problem = (
            f"its key is one more than the limit of {self._max_keys:,}; "
            "raise `max_keys`, or let silent keys expire with `idle`"
        )
        return batch.dead_letter(row, "key-limit", problem)

    def expire(self) -> Ints:
        """Forget the keys that have been silent too long, and give their slots."""
        newest, oldest, _ = self._stream
        if not newest - oldest > self._idle:
            return np.zeros(0, np.int64)
        counts, touched = self._columns["counts"], self._columns["touched"]
        slots = np.flatnonzero((counts > 0) & (newest - touched > self._idle))
        self._forget(slots)
        self._stream[_OLDEST] = touched[counts > 0].min(initial=math.inf)
        return slots

    def at(self, times: NDArray[Any], units: float) -> tuple[Ints, Ints, Floats, pl.Series, Ints]:
        """Each key that lives at each of these later times, in order of time and then of key.

        For each: the time's index, the slot, how long it has been silent, the key and its count.
        """
        if self._listed is None:
            keys = pl.Series(list(self.slots), dtype=pl.String)
            order = keys.arg_sort().to_numpy()
            self._listed = np.fromiter(self.slots.values(), np.int64)[order], keys[order]
        (slots, keys), (counts, last, offsets, touched, _) = self._listed, self._columns.values()
        moments, rows = np.nonzero(times[:, None] / units - touched[slots] <= self._idle)
        own = slots[rows]
        waits = np.maximum((times[moments] - last[own]) / units - offsets[own], 0)
        return moments, own, waits, keys[rows], counts[own]

    def in_use(self) -> Ints:
        """The slots of all the keys."""
        return np.fromiter(self.slots.values(), np.int64)

    def clear(self) -> None:
        """Forget every key, and the stream's clock."""
        self._forget(self.in_use())
        self._stream[:] = -math.inf, math.inf, 0.0

    def retype(self, codes: Ints, types: int) -> None:
        """Give each type its new number among so many, or -1 if it has none."""
        seen = np.zeros((len(self._columns["seen"]), max(types, 1)), np.bool_)
        if len(seen):
            seen[:, codes[codes >= 0]] = self._columns["seen"][:, codes >= 0]
        self._columns["seen"] = seen

    def snapshot(self) -> Arrays:
        """The stream's clock."""
        return {"stream": self._stream}

    def restore(self, arrays: Arrays) -> None:
        self._stream = arrays["stream"].copy()

    def columns(self, slots: Ints) -> Arrays:
        """What is kept for these keys."""
        return {name: own[slots] for name, own in self._columns.items()}

    def add(self, names: Sequence[str | None], columns: Arrays) -> Ints:
        """Take up stored keys, and give their slots."""
        if not self.slots:
            self._columns["seen"] = columns["seen"][:0]
        slots = np.array([self._slots.slot(name) for name in names], np.int64)
        for name, own in self._with_room(columns["times"].dtype).items():
            own[slots] = columns[name]
        return slots

    def _with_room(self, time_type: np.dtype[Any]) -> Arrays:
        columns = self._columns
        if (needed := len(self._slots.names)) > len(columns["counts"]):
            columns["times"] = columns["times"].astype(time_type)
            for name, own in columns.items():
                columns[name] = np.pad(own, [(0, needed), (0, 0)][: own.ndim])
        return columns

    def _forget(self, slots: Ints) -> None:
        if self.forgotten is not None:
            self.forgotten += map(self.name_of, slots.tolist())
        self._columns["counts"][slots], self._listed = 0, None
        self._slots.forget(slots)
        self._stream[_ACTIVE] -= len(slots)


@jit
def _admit(
    slots: Ints,
    times: NDArray[Any],
    offsets: Floats,
    codes: Ints,
    units: float,
    idle: float,
    max_keys: int,
    merge: bool,
    tolerant: bool,
    counts: Ints,
    last_times: NDArray[Any],
    last_offsets: Floats,
    touched: Floats,
    seen: NDArray[np.bool_],
    stream: Floats,
    fates: NDArray[np.int8],
    seq: Ints,
    gaps: Floats,
) -> int:
    for row in range(len(slots)):
        slot, gap, fate = slots[row], 0.0, KEPT
        newest = max(stream[_NEWEST], times[row] / units)
        if counts[slot] == 0:
            if stream[_ACTIVE] < max_keys:
                stream[_ACTIVE] += 1
                stream[_OLDEST] = min(stream[_OLDEST], newest)
            elif newest - stream[_OLDEST] > idle:
                stream[_NEWEST] = newest
                return row
            else:
                fate = _TOO_MANY
        elif newest - touched[slot] > idle:
            fate, counts[slot] = RETURNED, 0
        elif times[row] < last_times[slot]:
            fate, gap = _LATE, _between(times[row], last_times[slot]) / -units
        else:
            gap = _between(last_times[slot], times[row]) / units
            gap = max(gap + (offsets[row] - last_offsets[slot]), 0.0)
            if gap == 0 and seen[slot, codes[row]]:
                fate = MERGED if merge else _TIED
        fates[row], gaps[row] = fate, gap
        if fate > MERGED and not tolerant:
            return row + 1
        stream[_NEWEST] = newest
        if fate < MERGED:
            if gap > 0 or counts[slot] == 0:
                for code in range(seen.shape[1]):
                    seen[slot, code] = False
            counts[slot] += 1
            seq[row], seen[slot, codes[row]], touched[slot] = counts[slot], True, newest
            last_times[slot], last_offsets[slot] = times[row], offsets[row]
    return len(slots)


@jit
def _between(earlier: Any, later: Any) -> float:
    step = float(later - earlier)
    return step + 2.0**64 if step < 0 else step  # More than 292 years of nanoseconds wrap around.
