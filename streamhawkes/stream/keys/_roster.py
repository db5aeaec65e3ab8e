"""Each key's place in the processor's arrays, its clock, and the gaps between its events."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from streamhawkes._base import Arrays, Floats, Ints
from streamhawkes._numeric.jit import jit
from streamhawkes.io import DeadLetter, EventBatch
from streamhawkes.stream.keys._slots import Slots
from streamhawkes.stream.order import Rules, Timeline
from streamhawkes.stream.store import from_plain, plain

KEPT, RETURNED, MERGED, _LATE, _TIED, _TOO_MANY = range(6)
"""What becomes of an event. One that has returned starts its key's state afresh: the key had
expired, or its clock has been put right."""

# The stream's clock, the least of the keys' `touched`, and their number. Then the last event's slot
# and time, and the time of the last event of another key.
_NEWEST, _OLDEST, _ACTIVE, _LAST_SLOT, _LAST_TIME, _OTHER_TIME = range(6)
_NO_STREAM = (-math.inf, math.inf, 0.0, -1.0, math.nan, math.nan)
# A key's first time, and the ends of a gap that may have been a false leap of its clock. How many
# of its events in a row say so, and the last of those. Its fading counts of ties and of events.
_FIRST, _FROM, _TO, _STRAYS, _STRAY, _TIES, _EVENTS = range(7)
_STRAYS_BELIEVED = 3
# A clock is wrong by at least so many time scales. One that was not set is decades off.
_WRONG_SCALES, _UNSET_SCALES, _UNSET_SECONDS = 3.0, 1e4, 3e8
_NO_SLOTS = np.zeros(0, np.int64)
_FADING = 0.5 ** (1 / 2000)


class Admitted(NamedTuple):
    """What became of the first events of a batch; each array has one entry for each of them.

    Attributes:
        fates: one of the constants above.
        slots: their keys' slots.
        seq: their numbers within their keys, from 1.
        gaps: the time since the key's last event; 0 for its first.
        tallies: two columns, the key's recent ties and events.
    """

    fates: NDArray[np.int8]
    slots: Ints
    seq: Ints
    gaps: Floats
    tallies: Floats


class Roster:
    """The keys that have had events and have not expired.

    A key expires by the stream's clock, which is the latest time of any key. That is decided event
    by event; `expire` only frees the room.

    A key's time goes back only when three of its events in a row show that its clock had leapt:
    they are at the other keys' time, or inside a gap of its own. Events that are sent again are
    neither, so none is counted twice.

    Attributes:
        forgotten: the keys that have expired since its owner emptied it; None if it wants none.
    """

    def __init__(
        self, types: int, rules: Rules, timeline: Timeline, *, merge: bool, tolerant: bool
    ) -> None:
        self._timeline, self.time_scale = timeline, 0.0
        self._slots, self._merge, self._tolerant = Slots(), merge, tolerant
        self._idle, self._max_keys = rules.idle or math.inf, rules.max_keys
        self._columns: Arrays = {
            "counts": np.zeros(0, np.int64),
            "times": np.zeros(0),
            "offsets": np.zeros(0),
            "touched": np.zeros(0),  # The stream's clock at each key's last event.
            "seen": np.zeros((0, max(types, 1)), np.bool_),  # The types at each key's last time.
            "notes": np.zeros((0, 7)),
            "opened": np.zeros(0),  # `times` in open time, which is not stored.
        }
        self._stream = np.array(_NO_STREAM)
        self._last: str | None = None
        self._listed: tuple[Ints, pl.Series] | None = None
        self.forgotten: list[str | None] | None = None

    def __len__(self) -> int:
        return int(self._stream.item(_ACTIVE))

    @property
    def slots(self) -> dict[str | None, int]:
        return self._slots.slots

    @property
    def newest(self) -> float:
        """The stream's clock."""
        return float(self._stream.item(_NEWEST))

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
        size, before = len(batch.times), len(self)
        slots = self._slots.find(batch.keys, size)
        columns = self._with_room(batch.times.dtype)
        fates, seq, gaps = np.empty(size, np.int8), np.empty(size, np.int64), np.empty(size)
        times, tallies = batch.times, np.empty((size, 2))
        if not times.flags.carray:  # Held events that come from a checkpoint are read-only.
            times = times.copy()
        opened, units = self._timeline.opened(times)
        unset = (
            max(_UNSET_SECONDS, _UNSET_SCALES * self.time_scale)
            if times.dtype.kind == "i"
            else math.inf
        )
        counts, last, last_offsets, touched, seen, notes, last_opened = columns.values()
        done = _admit(
            slots, times, opened, offsets, codes, units, self._idle, self._max_keys, self._merge,
            self._tolerant, _WRONG_SCALES * self.time_scale, unset, counts, last, last_offsets,
            touched, seen, notes, last_opened, self._stream, fates, seq, gaps, tallies,
        )  # fmt: skip
        if len(self._slots.slots) > (after := len(self)):
            self._slots.forget(np.unique(slots[columns["counts"][slots] == 0]))
        if after != before:
            self._listed = None
        whole = Admitted(fates, slots, seq, gaps, tallies)
        return whole if done == size else Admitted._make(own[:done] for own in whole)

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
        if (
            self._idle == math.inf
            or not (newest := self.newest) - self._stream[_OLDEST] > self._idle
        ):
            return _NO_SLOTS
        counts, touched = self._columns["counts"], self._columns["touched"]
        slots = np.flatnonzero((counts > 0) & (newest - touched > self._idle))
        self._forget(slots)
        self._stream[_OLDEST] = touched[counts > 0].min(initial=math.inf)
        return slots

    def at(self, times: NDArray[Any]) -> tuple[Ints, Ints, Floats, pl.Series, Ints]:
        """Each key that lives at each of these later times, in order of time and then of key.

        For each: the time's index, the slot, how long it has been silent, the key and its count.
        """
        if self._listed is None:
            keys = pl.Series(list(self.slots), dtype=pl.String)
            order = keys.arg_sort().to_numpy()
            self._listed = np.fromiter(self.slots.values(), np.int64)[order], keys[order]
        (slots, keys), (times, units) = self._listed, self._timeline.opened(times)
        counts, _, offsets, touched, *_, last = self._columns.values()
        moments, rows = np.nonzero(times[:, None] / units - touched[slots] <= self._idle)
        own = slots[rows]
        waits = np.maximum((times[moments] - last[own]) / units - offsets[own], 0)
        return moments, own, waits, keys[rows], counts[own]

    def tallies(self, slots: Ints) -> Floats:
        """As in `Admitted`."""
        return np.asarray(self._columns["notes"][slots, _TIES:])

    def follow(self, timeline: Timeline) -> None:
        """Go on under other opening hours."""
        self._timeline, columns = timeline, self._columns
        columns["opened"], columns["touched"] = (
            timeline.opened(columns["times"])[0].copy(),
            timeline.elapsed(columns["times"]).copy(),
        )
        columns["notes"][:, :_TIES], touched = 0, columns["touched"][self.in_use()]
        columns["notes"][:, _FIRST] = -math.inf
        self._stream[:] = (
            touched.max(initial=-math.inf),
            touched.min(initial=math.inf),
            len(self),
            *_NO_STREAM[3:],
        )

    def rewind(self, time: float) -> None:
        """Set the stream's clock back."""
        np.minimum(self._columns["touched"], time, out=self._columns["touched"])
        self._stream[:2] = np.minimum(self._stream[:2], time)

    def in_use(self) -> Ints:
        """The slots of all the keys."""
        return np.fromiter(self.slots.values(), np.int64)

    def clear(self) -> None:
        """Forget every key, and the stream's clock."""
        self._forget(self.in_use())
        self._stream[:] = _NO_STREAM

    def retype(self, codes: Ints, types: int) -> None:
        """Give each type its new number among so many, or -1 if it has none."""
        seen = np.zeros((len(self._columns["seen"]), max(types, 1)), np.bool_)
        if len(seen):
            seen[:, codes[codes >= 0]] = self._columns["seen"][:, codes >= 0]
        self._columns["seen"] = seen

    def snapshot(self) -> Arrays:
        """The stream's clock."""
        return {
            "stream": self._stream,
            "last": plain(
                self._slots.names[int(slot)] if (slot := self._stream[_LAST_SLOT]) >= 0 else None
            ),
        }

    def restore(self, arrays: Arrays) -> None:
        self._stream = np.r_[arrays["stream"], _NO_STREAM[len(arrays["stream"]) :]]
        self._last = from_plain(arrays["last"]) if "last" in arrays else None

    def columns(self, slots: Ints) -> Arrays:
        """What is kept for these keys."""
        return {name: own[slots] for name, own in self._columns.items() if name != "opened"}

    def add(self, names: Sequence[str | None], columns: Arrays) -> Ints:
        """Take up stored keys, and give their slots."""
        if not self.slots:
            self._columns["seen"] = columns["seen"][:0]
        slots = np.array([self._slots.slot(name) for name in names], np.int64)
        blank = np.array([-math.inf, 0, 0, 0, 0, 0, 0])
        columns = {"notes": blank, **columns, "opened": self._timeline.opened(columns["times"])[0]}
        for name, own in self._with_room(columns["times"].dtype).items():
            own[slots] = columns[name]
        self._stream[_LAST_SLOT] = self.slots.get(self._last, -1)
        return slots

    def _with_room(self, time_type: np.dtype[Any]) -> Arrays:
        columns = self._columns
        if (needed := len(self._slots.names)) > len(columns["counts"]):
            columns["times"] = columns["times"].astype(time_type)
            columns["opened"] = self._timeline.opened(columns["times"])[0].copy()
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
    opened: NDArray[Any],
    offsets: Floats,
    codes: Ints,
    units: float,
    idle: float,
    max_keys: int,
    merge: bool,
    tolerant: bool,
    wrong: float,
    unset: float,
    counts: Ints,
    last_times: NDArray[Any],
    last_offsets: Floats,
    touched: Floats,
    seen: NDArray[np.bool_],
    notes: Floats,
    last_opened: NDArray[Any],
    stream: Floats,
    fates: NDArray[np.int8],
    seq: Ints,
    gaps: Floats,
    tallies: Floats,
) -> int:
    for row in range(len(slots)):
        slot, gap, fate, now = slots[row], 0.0, KEPT, opened[row] / units
        newest = max(stream[_NEWEST], now)
        if counts[slot] == 0:
            if stream[_ACTIVE] < max_keys:
                stream[_ACTIVE] += 1
                stream[_OLDEST] = min(stream[_OLDEST], newest)
                notes[slot, _FIRST], notes[slot, _FROM], notes[slot, _TO] = now, now, now
                notes[slot, _TIES] = notes[slot, _EVENTS] = 0.0
            elif newest - stream[_OLDEST] > idle:
                stream[_NEWEST] = newest
                return row
            else:
                fate = _TOO_MANY
        elif newest - touched[slot] > idle:
            fate, counts[slot], notes[slot, _FIRST] = RETURNED, 0, -math.inf
            notes[slot, _FROM], notes[slot, _TO] = last_opened[slot] / units, now
            notes[slot, _TIES] = notes[slot, _EVENTS] = 0.0
        elif times[row] < last_times[slot]:
            fate, gap = _LATE, _between(opened[row], last_opened[slot]) / -units
            witness = stream[_OTHER_TIME if stream[_LAST_SLOT] == slot else _LAST_TIME]
            if tolerant and -gap > wrong and _had_leapt(notes[slot], now, -gap, witness):
                fate, gap = RETURNED, 0.0
        else:
            gap = _between(last_opened[slot], opened[row]) / units
            gap = max(gap + (offsets[row] - last_offsets[slot]), 0.0)
            if gap == 0 and seen[slot, codes[row]]:
                fate = MERGED if merge or times[row] > last_times[slot] else _TIED
                notes[slot, _TIES] += fate == MERGED
            elif tolerant and gap > notes[slot, _TO] - notes[slot, _FROM] - (
                now - gap - notes[slot, _TO]
            ):
                # The earlier gap is out of reach once the clock has run on for as long again.
                notes[slot, _FROM], notes[slot, _TO] = last_opened[slot] / units, now
            if tolerant and gap > unset:
                fate, gap = RETURNED, 0.0
        fates[row], gaps[row] = fate, gap
        if fate > MERGED and not tolerant:
            return row + 1
        stream[_NEWEST] = newest
        if fate < MERGED:
            if gap > 0 or counts[slot] == 0 or fate == RETURNED:
                for code in range(seen.shape[1]):
                    seen[slot, code] = False
            counts[slot] += 1
            seq[row], seen[slot, codes[row]], touched[slot] = counts[slot], True, newest
            last_times[slot], last_opened[slot] = times[row], opened[row]
            last_offsets[slot], notes[slot, _STRAYS] = offsets[row], 0
            tallies[row, 0], tallies[row, 1] = notes[slot, _TIES], notes[slot, _EVENTS]
            notes[slot, _TIES] *= _FADING
            notes[slot, _EVENTS] = _FADING * notes[slot, _EVENTS] + 1
            if stream[_LAST_SLOT] != slot:
                stream[_LAST_SLOT], stream[_OTHER_TIME] = slot, stream[_LAST_TIME]
            stream[_LAST_TIME] = now
    return len(slots)


@jit
def _had_leapt(notes: Floats, now: float, behind: float, witness: float) -> bool:
    """Count a late event as a sign of that, if it is one. `witness` is another key's last time."""
    in_a_gap = notes[_FROM] < now < notes[_TO] or (now < notes[_FIRST] and math.isnan(witness))
    if in_a_gap or abs(now - witness) < behind / 4:
        follows = notes[_STRAYS] > 0 and now >= notes[_STRAY]
        notes[_STRAYS], notes[_STRAY] = (
            notes[_STRAYS] + (now > notes[_STRAY]) if follows else 1,
            now,
        )
    if notes[_STRAYS] < _STRAYS_BELIEVED:
        return False
    notes[_FIRST], notes[_FROM], notes[_TO] = min(notes[_FIRST], now), now, now
    return True


@jit
def _between(earlier: Any, later: Any) -> float:
    step = float(later - earlier)
    return step + 2.0**64 if step < 0 else step  # More than 292 years of nanoseconds wrap around.
