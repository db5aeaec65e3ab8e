"""Each key's slot in the processor's arrays, its clock, and the gaps between its events."""

import math
from collections.abc import Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from streamhawkes._base import Arrays, Floats, Ints, record
from streamhawkes._numeric.jit import jit, jit_inlined
from streamhawkes.io import DeadLetter, EventBatch
from streamhawkes.stream.keys._slots import Slots
from streamhawkes.stream.layers import SlotArray
from streamhawkes.stream.order import Rules, Timeline, clocks
from streamhawkes.stream.store import from_plain, plain


class Fate(IntEnum):
    """What becomes of an event. Those after `MERGED` are refused."""

    KEPT = 0
    RETURNED = 1  # Its key had expired, and starts afresh.
    NEW_CLOCK = 2  # Its key's clock had been wrong, and starts anew from it.
    MERGED = 3
    LATE = 4
    TIED = 5
    TOO_MANY_KEYS = 6


# All times in these two are open time, in the model's unit.
_NEW_STREAM = record(
    newest=-math.inf,  # The stream's clock: the latest time of any key.
    oldest=math.inf,  # No key was last touched before this.
    keys=0,
    recent_slots=np.full(3, -1),  # The last three keys that had events, the latest first,
    recent_times=np.full(3, math.nan),  # and their times.
)
_NEW_KEY = record(
    count=0,  # Its events; 0 in a slot that is free.
    offset=0.0,  # How far its last event was moved to spread a tie.
    touched=0.0,  # The stream's clock at its last event.
    **clocks.LEAPS,
    strays=0,  # How many of its events in a row say that its clock had leapt,
    last_stray=0.0,  # and the time of the last of those.
)
# A clock is wrong by at least so many time scales, and one that was not set by far more.
_WRONG_SCALES, _UNSET_SCALES = 3.0, 1e4
_NO_SLOTS = np.zeros(0, np.int64)


class Admitted(NamedTuple):
    """What became of the first events of a batch; each array has one entry for each of them.

    Attributes:
        fates: each a `Fate`.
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

    A key's clock goes back as the watermark does: after three events in a row at a time that it
    leapt over, or at which the other keys are. Events that are sent again are neither, so none is
    counted twice.

    Attributes:
        forgotten: the keys that have expired since its owner emptied it; None if it wants none.
    """

    def __init__(
        self, types: int, rules: Rules, timeline: Timeline, *, merge: bool, tolerant: bool
    ) -> None:
        self._timeline, self.time_scale = timeline, 0.0
        self._slots, self._merge, self._tolerant = Slots(), merge, tolerant
        self._idle, self._max_keys = rules.idle or math.inf, rules.max_keys
        self._keys, self._stream = SlotArray(_NEW_KEY), _NEW_STREAM[None].copy()
        # Each key's last time in the feed's own numbers, the same in open time, and its types then.
        self._times, self._opened = SlotArray(0.0), SlotArray(0.0)
        self._seen = SlotArray(np.zeros(max(types, 1), np.bool_))
        self._recent_keys: list[str | None] = []
        self._listed: tuple[Ints, pl.Series] | None = None
        self.forgotten: list[str | None] | None = None

    def __len__(self) -> int:
        return int(self._stream["keys"].item())

    @property
    def slots(self) -> dict[str | None, int]:
        return self._slots.slots

    @property
    def newest(self) -> float:
        """The stream's clock."""
        return float(self._stream["newest"].item())

    @property
    def types(self) -> int:
        """How many the keys' columns have room for."""
        return int(self._seen.rows.shape[1])

    @property
    def names(self) -> list[str | None]:
        """Each slot's key; None for one that is free."""
        return self._slots.names

    def clocks(self, slots: Ints) -> tuple[Ints, NDArray[Any]]:
        """These slots' counts of events, and the times of their last. Any thread may ask."""
        keys, times = self._keys.rows, self._times.rows
        if not (size := min(len(keys), len(times))):
            return np.zeros_like(slots), np.zeros(len(slots))
        rows = np.minimum(slots, size - 1)
        return keys["count"][rows] * (slots < size), times[rows]

    def silences(self, slots: Ints, times: NDArray[Any]) -> Floats:
        """How long each of these keys has been silent at its time, as `at` gives it."""
        opened, units = self._timeline.opened(times)
        waits = (opened - self._opened.rows[slots]) / units - self._keys.rows["offset"][slots]
        return np.asarray(np.maximum(waits, 0))

    def name_of(self, slot: int) -> str | None:
        return self._slots.names[slot]

    def admit(self, batch: EventBatch, offsets: Floats, codes: Ints) -> Admitted:
        """Move each key's clock on. `offsets` are how far each event was moved to spread a tie.

        It stops after a refused event unless it is tolerant, and before one that needs `expire`.
        """
        times, size, before = batch.times, len(batch.times), len(self)
        if not times.flags.carray:  # Held events that come from a checkpoint are read-only.
            times = times.copy()
        slots = self._slots.find(batch.keys, size)
        if len(self._slots.names) > len(self._keys.rows):
            self._make_room(times)
        fates, seq, gaps = np.empty(size, np.int8), np.empty(size, np.int64), np.empty(size)
        opened, units = self._timeline.opened(times)
        is_dated, scale = times.dtype.kind == "i", self.time_scale
        unset = max(clocks.UNSET_SECONDS, _UNSET_SCALES * scale) if is_dated else math.inf
        done = _admit(
            (slots, times, opened, offsets, codes),
            (self._keys.rows, self._times.rows, self._opened.rows, self._seen.rows, self._stream),
            (units, self._idle, self._max_keys, _WRONG_SCALES * scale, unset),
            (fates, seq, gaps),
            self._merge,
            self._tolerant,
        )
        if len(self._slots.slots) > (after := len(self)):
            self._slots.forget(np.unique(slots[self._keys.rows["count"][slots] == 0]))
        if after != before:
            self._listed = None
        if done < size:
            slots, fates, seq, gaps = slots[:done], fates[:done], seq[:done], gaps[:done]
        return Admitted(fates, slots, seq, gaps)

    def refusal(self, batch: EventBatch, admitted: Admitted, row: int) -> DeadLetter:
        """Why one event was refused."""
        time, fate = f"the time {batch.written[row]}", admitted.fates[row]
        last = "the last event" + ("" if batch.keys is None else f" of key {batch.keys[row]!r}")
        if fate == Fate.LATE:
            problem = (
                f"{time} is {-admitted.gaps[row]:.6g} earlier than {last}; sort the feed, "
                "allow for it with `lateness`, or pass `key` if it mixes several streams"
            )
            return batch.dead_letter(row, "late", problem)
        if fate == Fate.TIED:
            problem = f'{time} ties with {last}; pass `ties="merge"` or `ties="spread"`'
            return batch.dead_letter(row, "tie", problem)
        problem = (
            f"its key is one more than the limit of {self._max_keys:,}; "
            "raise `max_keys`, or let silent keys expire with `idle`"
        )
        return batch.dead_letter(row, "key-limit", problem)

    def expire(self) -> Ints:
        """Forget the keys that have been silent too long, and give their slots."""
        if self._idle == math.inf or not self.newest - self._stream["oldest"].item() > self._idle:
            return _NO_SLOTS
        counts, touched = self._keys.rows["count"], self._keys.rows["touched"]
        slots = np.flatnonzero((counts > 0) & (self.newest - touched > self._idle))
        self._forget(slots)
        self._stream["oldest"] = touched[counts > 0].min(initial=math.inf)
        return slots

    def at(self, times: NDArray[Any]) -> tuple[Ints, Ints, Floats, pl.Series, Ints]:
        """Each key that lives at each of these later times, in order of time and then of key.

        For each: the time's index, the slot, how long it has been silent, the key and its count.
        """
        if self._listed is None:
            names = pl.Series(list(self.slots), dtype=pl.String)
            order = names.arg_sort().to_numpy()
            self._listed = self.in_use()[order], names[order]
        (slots, names), (times, units) = self._listed, self._timeline.opened(times)
        state = self._keys.rows, self._opened.rows
        which, rows, waits, seq = _living(slots, times, *state, units, self._idle)
        is_each_once = len(times) == 1 and len(rows) == len(slots)
        return which, slots[rows], waits, names if is_each_once else names[rows], seq

    def among(
        self, times: NDArray[Any], which: Ints, names: pl.Series
    ) -> tuple[Ints, Ints, Floats, pl.Series, Ints]:
        """As `at`, for each of these keys at its own time, which is ``times[which]``."""
        slots = np.array([self.slots.get(name, -1) for name in names], np.int64)
        rows, (opened, units) = np.flatnonzero(slots >= 0), self._timeline.opened(times[which])
        rows = rows[opened[rows] / units - self._keys.rows["touched"][slots[rows]] <= self._idle]
        which, slots = which[rows], slots[rows]
        waits = self.silences(slots, times[which])
        return which, slots, waits, names[rows], self._keys.rows["count"][slots]

    def follow(self, timeline: Timeline) -> None:
        """Go on under other opening hours."""
        self._timeline, keys, count = timeline, self._keys.rows, len(self)
        opened = timeline.opened(self._times.rows)[0]
        self._opened = SlotArray(opened.dtype.type(0), opened.copy())
        keys["touched"] = timeline.elapsed(self._times.rows)
        for name in (*clocks.LEAPS, "strays", "last_stray"):
            keys[name] = _NEW_KEY[name]
        touched, stream = keys["touched"][self.in_use()], self._stream
        stream[:] = _NEW_STREAM
        stream["newest"], stream["keys"] = touched.max(initial=-math.inf), count
        stream["oldest"] = touched.min(initial=math.inf)

    def rewind(self, time: float) -> None:
        """Set the stream's clock back."""
        for times in (self._keys.rows["touched"], self._stream["newest"], self._stream["oldest"]):
            np.minimum(times, time, out=times)

    def in_use(self) -> Ints:
        """The slots of all the keys."""
        return np.fromiter(self.slots.values(), np.int64)

    def clear(self) -> None:
        """Forget every key, and the stream's clock."""
        self._forget(self.in_use())
        self._stream[:] = _NEW_STREAM

    def retype(self, codes: Ints, count: int) -> None:
        """The type k is now number ``codes[k]`` of `count`, or is gone if that is -1."""
        before, blank = self._seen.rows, np.zeros(max(count, 1), np.bool_)
        self._seen = SlotArray(blank, np.tile(blank, (len(before), 1)))
        if len(before):
            self._seen.rows[:, codes[codes >= 0]] = before[:, codes >= 0]

    def snapshot(self) -> Arrays:
        """The stream's clock. Slots do not last, so the recent keys are stored by their names."""
        stream = {name: self._stream[name] for name in _NEW_STREAM.dtype.names or ()}
        slots = stream.pop("recent_slots").ravel().tolist()
        return {**stream, "recent_keys": plain([self.name_of(s) for s in slots if s >= 0])}

    def restore(self, snapshot: Arrays) -> None:
        for name in snapshot.keys() - {"recent_keys"}:
            self._stream[name] = snapshot[name]
        self._recent_keys = from_plain(snapshot["recent_keys"])

    def snapshot_keys(self, slots: Ints) -> Arrays:
        columns = self._keys.columns("key", slots) | {
            "time": self._times.rows,
            "seen": self._seen.rows,
        }
        return {name: column[slots] for name, column in columns.items()}

    def restore_keys(self, names: Sequence[str | None], snapshot: Arrays) -> Ints:
        """Take up stored keys, and give their slots."""
        if not self.slots:  # They were stored with the types of their own model.
            self._seen = SlotArray(np.zeros_like(snapshot["seen"][0]))
        slots, times = np.array([self._slots.slot(name) for name in names]), snapshot["time"]
        self._make_room(times)
        for name, column in self._keys.columns("key", slots).items():
            column[slots] = snapshot[name]
        self._times[slots], self._seen[slots] = times, snapshot["seen"]
        self._opened[slots] = self._timeline.opened(times)[0]
        for place, key in enumerate(self._recent_keys):
            self._stream["recent_slots"][0, place] = self.slots.get(key, -1)
        return slots

    def _make_room(self, times: NDArray[Any]) -> None:
        """The first times that come show whether the feed's are whole numbers."""
        if not len(self._times.rows):
            opened = self._timeline.opened(times[:1])[0]
            self._times, self._opened = (SlotArray(kind.dtype.type(0)) for kind in (times, opened))
        last = np.array([len(self._slots.names) - 1])
        for array in (self._keys, self._times, self._opened, self._seen):
            array.holding(last)

    def _forget(self, slots: Ints) -> None:
        if self.forgotten is not None:
            self.forgotten += map(self.name_of, slots.tolist())
        self._keys.rows["count"][slots], self._listed = 0, None
        self._slots.forget(slots)
        self._stream["keys"] -= len(slots)


@jit
def _living(
    slots: Ints,
    times: NDArray[Any],
    keys: NDArray[Any],
    opened: NDArray[Any],
    units: float,
    idle: float,
) -> tuple[Ints, Ints, Floats, Ints]:
    """For each key that lives at each time: their two indices, its silence and its count."""
    found, waits = (
        np.empty((3, len(times) * len(slots)), np.int64),
        np.empty(len(times) * len(slots)),
    )
    count = 0
    for tick, time in enumerate(times):
        for row, slot in enumerate(slots):
            key = keys[slot]
            # After the watermark has gone back, a key that is still ahead has nothing to say.
            if time / units - key.touched <= idle and time >= opened[slot]:
                found[0, count], found[1, count], found[2, count] = tick, row, key.count
                waits[count] = max((time - opened[slot]) / units - key.offset, 0.0)
                count += 1
    return found[0, :count], found[1, :count], waits[:count], found[2, :count]


@jit
def _admit(
    events: tuple[Ints, NDArray[Any], NDArray[Any], Floats, Ints],
    state: tuple[NDArray[Any], ...],
    limits: tuple[float, float, int, float, float],
    results: tuple[NDArray[np.int8], Ints, Floats],
    merge: bool,
    tolerant: bool,
) -> int:
    """Decide the events' fates in turn, and give how many were decided.

    A late event can show a wrong clock only if it is behind by more than `wrong`, and a gap longer
    than `unset` shows that the clock had not been set before it.
    """
    (slots, times, opened, offsets, codes), (fates, seq, gaps) = events, results
    keys, last_times, last_opened, seen, streams = state
    units, idle, max_keys, wrong, unset = limits
    stream = streams[0]
    for row, slot in enumerate(slots):
        key, gap, fate, now = keys[slot], 0.0, Fate.KEPT, opened[row] / units
        newest = max(stream.newest, now)
        if key.count == 0:
            if stream.keys < max_keys:
                stream.keys, stream.oldest = stream.keys + 1, min(stream.oldest, newest)
                clocks.start_at(key, now)
            elif newest - stream.oldest > idle:
                stream.newest = newest
                return row
            else:
                fate = Fate.TOO_MANY_KEYS
        elif newest - key.touched > idle:
            fate, key.count, key.first_time = Fate.RETURNED, 0, -math.inf
            key.leap_start, key.leap_end = last_opened[slot] / units, now
        elif times[row] < last_times[slot]:
            fate, gap = Fate.LATE, _between(opened[row], last_opened[slot]) / -units
            if tolerant and -gap > wrong and _had_leapt(key, slot, stream, now, -gap):
                fate, gap = Fate.NEW_CLOCK, 0.0
        else:
            gap = _between(last_opened[slot], opened[row]) / units
            gap = max(gap + (offsets[row] - key.offset), 0.0)
            if gap == 0 and seen[slot, codes[row]]:
                fate = Fate.MERGED if merge or times[row] > last_times[slot] else Fate.TIED
            elif tolerant:
                clocks.note_leap(key, last_opened[slot] / units, now)
            if tolerant and gap > unset:
                fate, gap = Fate.NEW_CLOCK, 0.0
        fates[row], gaps[row] = fate, gap
        if fate > Fate.MERGED and not tolerant:
            return row + 1
        stream.newest = newest
        if fate < Fate.MERGED:
            if gap > 0 or key.count == 0 or fate == Fate.NEW_CLOCK:
                for code in range(seen.shape[1]):
                    seen[slot, code] = False
            key.count, key.touched, key.offset, key.strays = key.count + 1, newest, offsets[row], 0
            seq[row], seen[slot, codes[row]] = key.count, True
            last_times[slot], last_opened[slot] = times[row], opened[row]
            _note_recent(stream.recent_slots, stream.recent_times, slot, now)
    return len(slots)


@jit_inlined
def _note_recent(slots: Ints, times: Floats, slot: int, now: float) -> None:
    if slots[0] != slot:
        if slots[1] != slot:
            slots[2], times[2] = slots[1], times[1]
        slots[1], times[1] = slots[0], times[0]
    slots[0], times[0] = slot, now


@jit
def _had_leapt(key: Any, slot: int, stream: Any, now: float, behind: float) -> bool:
    """Count a late event as a sign that the key's clock had leapt ahead, if it is one."""
    alone, with_event, with_clock = True, False, False
    for other, time in zip(stream.recent_slots, stream.recent_times):  # noqa: B905
        if other != slot and not math.isnan(time):
            alone = False
            with_event |= abs(time - now) < behind / 4
            with_clock |= abs(time - now - behind) < behind / 4
    skipped = clocks.is_in_leap(key, now, 0.0) or (alone and now < key.first_time)
    # Another key's backlog is no sign while a third key is where this one's clock is.
    if skipped or (with_event and not with_clock):
        follows = key.strays > 0 and now >= key.last_stray
        key.strays, key.last_stray = key.strays + (now > key.last_stray) if follows else 1, now
    if key.strays < clocks.EVENTS_TO_GO_BACK:
        return False
    clocks.go_back(key, now)
    return True


@jit
def _between(earlier: Any, later: Any) -> float:
    step = float(later - earlier)
    return step + 2.0**64 if step < 0 else step  # More than 292 years of nanoseconds wrap around.
