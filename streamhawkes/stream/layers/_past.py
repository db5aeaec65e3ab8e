"""Each key's recent past, in bounded room, from which another model starts warm.

The last events are kept as they were. Older ones are merged into groups that widen with their age,
and each group keeps its count and the mean and variance of its times. A kernel that is slow enough
to reach a group changes little across it, so those three give its excitation almost exactly.
"""

import math
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamhawkes._base import Arrays, Floats, Ints, record
from streamhawkes._numeric.jit import jit, jit_inlined
from streamhawkes._numeric.vector import prefetch
from streamhawkes.filters import Arrivals, any_int
from streamhawkes.model import Model, exponentials, traits_of
from streamhawkes.stream.layers._layer import Columns, Layer, Moments, RunSettings
from streamhawkes.stream.layers._slot_array import runs_of

EXACT = 32
"""The events that are never merged."""

MOST_EVENTS = 1 << 17
"""No older events are remembered."""

# The columns of a group: the mean time since its key began, its count, the variance of its times,
# its type and its mean mark. The last two are left out until some event has a type or a mark.
_TIME, _COUNT, _VARIANCE, _CODE, _MARK = range(5)
_NARROW, _WIDE = 3, 5
# Where a key's groups are in the pool, how many it has and has room for, and its last event's time.
_BLANK = record(start=0, length=0, room=0, clock=0.0)
# Merging leaves so many older groups, and so many more for each further type or bin of marks. It is
# done again when the slack is used up.
_GROUPS, _GROUPS_A_KIND, _SLACK = 32, 12, 32
_MARK_BINS = 12
_PREFETCH_AHEAD = 12
# A model sees at least so many events, and all those within so many of its slowest time constant.
_LEAST_EVENTS, _TIME_CONSTANTS = 256, 8.0
_U = np.uint64  # With an unsigned index, compiled code does not check for a negative one.


class Past(Layer):
    """The groups of all keys are in one pool, as keys have very different numbers of them.

    One thread changes it, and any other may call `events`.
    """

    name = "past"

    def __init__(self, run: RunSettings, key_of: Callable[[int], str | None]) -> None:
        super().__init__(run, key_of)
        self._types, self._index = max(len(run.types), 1), self.arrays["index"]
        self._pool, self._used, self._lock = np.zeros((0, _NARROW)), 0, threading.Lock()

    @classmethod
    def is_wanted(cls, run: RunSettings) -> bool:
        return True

    def blank_rows(self) -> Arrays:
        return {"index": _BLANK}

    def step(self, moments: Moments, columns: Columns) -> None:
        events = moments.unmerged
        if (arrivals := events.arrivals) is None or events.counts is not None:
            return
        slots, marks = events.slots, arrivals.marks
        codes = np.zeros(0, np.int64) if arrivals.codes is None else arrivals.codes
        marks = np.zeros(0) if marks is None else np.require(marks, float, ["C", "W"])
        with self._lock:
            self._widen(_WIDE if len(codes) or len(marks) else _NARROW)
            index, row = self._index.holding(slots), 0
            while True:
                row, self._used = _add(
                    slots, arrivals.gaps, arrivals.clock, codes, marks, self._types,
                    row, index, self._pool, self._used,
                )  # fmt: skip
                if row == len(slots):
                    return
                self._regrow(2 * index["room"][slots[row]])

    def recent_events(self, slots: Ints) -> Iterator[tuple[Ints, Arrivals]]:
        """The `events` that every model sees."""
        return self.events(slots, (), _LEAST_EVENTS)

    def events(
        self, slots: Ints, models: Sequence[Model], without_model: int = EXACT
    ) -> Iterator[tuple[Ints, Arrivals]]:
        """The events that a model should see, in pieces, and the index into `slots` of each.

        `models` has one for all the slots, or one for each, with the same types and impact.
        A group that the model can feel stands as so many evenly spaced events. With no model, there
        are only the last `without_model`: by default, those that were never merged.
        """
        with self._lock:
            index, groups = self._groups_of(slots)
        if not len(groups):  # As with bins, which leave no events here.
            return
        lengths, ends = index["length"], np.cumsum(index["length"])
        owners = np.repeat(np.arange(len(slots)), lengths)
        ages = groups[ends - 1, _TIME][owners] - groups[:, _TIME]
        totals = np.cumsum(groups[:, _COUNT])
        later, half_widths = totals[ends - 1][owners] - totals, np.sqrt(3 * groups[:, _VARIANCE])
        wanted, model = later < without_model, models[0] if models else None
        if models:
            distinct = {id(given): given for given in models}
            reaches = {number: _reach(given) for number, given in distinct.items()}
            reach = np.broadcast_to([reaches[id(given)] for given in models], len(slots))[owners]
            wanted = (later < _LEAST_EVENTS) | (ages - half_widths < reach)
        counts = np.where(wanted, groups[:, _COUNT], 0).astype(np.int64)
        spacings = 2 * half_widths / np.sqrt(np.maximum(counts**2 - 1, 1))
        # No event of a group may be younger than those that were never merged.
        floors = np.where(counts > 1, ages[np.maximum(ends - EXACT, ends - lengths)][owners], 0)
        for _, rows in runs_of((np.cumsum(counts)[ends - 1] // MOST_EVENTS)[owners]):
            group = np.repeat(rows, counts[rows])
            middles = np.cumsum(counts[rows]) - (counts[rows] + 1) / 2
            from_middle = np.arange(len(group)) - np.repeat(middles, counts[rows])
            age = np.maximum(ages[group] - from_middle * spacings[group], floors[group])
            order = np.lexsort((-age, owners[group]))
            age, group = age[order], group[order]
            gaps = -np.diff(age, prepend=0.0)
            if self._types == 1:  # Only events of different types may tie.
                gaps = np.maximum(gaps, 1e-15 * (groups[group, _TIME] + age))
            gaps[np.diff(owners[group], prepend=-1) > 0] = 0.0
            clock = index["clock"][owners[group]] - age
            yield owners[group], Arrivals(gaps, clock, *_labels(groups[group], model))

    def on_new_types(self, codes: Ints, count: int) -> None:
        """The events of a type that is gone are left out."""
        self._types, index = max(count, 1), self._index.rows
        self._widen(_WIDE)
        codes = codes[self._pool[:, _CODE].astype(np.int64)]
        self._pool[:, _CODE], self._pool[codes < 0, _COUNT] = np.maximum(codes, 0), 0
        # The next gap counts from a key's last event, so that one has to stay.
        self._pool[(index["start"] + index["length"] - 1)[index["length"] > 0], _COUNT] = 1

    def snapshot(self, slots: Ints) -> Arrays:
        index, groups = self._groups_of(slots)
        shapes = np.c_[np.arange(len(slots)), index["length"], np.full(len(slots), groups.shape[1])]
        return {"clock": index["clock"], "groups:values": groups.ravel(), "groups:shapes": shapes}

    def restore(self, slots: Ints, snapshot: Arrays) -> None:
        _, lengths, widths = snapshot["groups:shapes"].T
        groups = np.tile([0, 0, 0, 0, math.nan], (lengths.sum(), 1))
        groups[np.arange(_WIDE) < np.repeat(widths, lengths)[:, None]] = snapshot["groups:values"]
        with self._lock:
            self._widen(int(widths.max(initial=_NARROW)))
            if self._used + len(groups) > len(self._pool):
                self._regrow(len(groups))
            self._pool[self._used : self._used + len(groups)] = groups[:, : self._pool.shape[1]]
            index = self._index.holding(slots)
            index["start"][slots] = self._used + np.cumsum(lengths) - lengths
            index["length"][slots] = index["room"][slots] = lengths
            index["clock"][slots] = snapshot["clock"]
            self._used += len(groups)

    def _groups_of(self, slots: Ints) -> tuple[NDArray[Any], Floats]:
        """Copies of these keys' rows of the index, and of their groups, key after key."""
        index = self._index[slots]
        lengths = index["length"]
        shifts = np.repeat(index["start"] - (np.cumsum(lengths) - lengths), lengths)
        return index, self._pool[shifts + np.arange(len(shifts))]

    def _widen(self, width: int) -> None:
        if width > self._pool.shape[1]:
            self._pool = np.c_[self._pool, np.tile([0, math.nan], (len(self._pool), 1))]

    def _regrow(self, more: int) -> None:
        """Leave behind the room that no key has, and make more."""
        index = self._index.rows
        needed = index["room"].sum() + more
        pool = np.zeros((needed + needed // 2 + 1024, self._pool.shape[1]))
        self._used, self._pool = _move(index, self._pool, pool), pool


def _reach(model: Model) -> float:
    """The age beyond which an event makes no difference to a model, nor to its linear forecast."""
    burst = traits_of(model.immigration).burst
    decays = [*exponentials(model)[1].ravel(), *(burst.as_exp_sum().kernel.decays if burst else ())]
    return float(_TIME_CONSTANTS / min(decays, default=math.inf)) / max(
        1 - model.branching_ratio, 0.25
    )


def _labels(groups: Floats, model: Model | None) -> tuple[Ints | None, Floats | None]:
    """The groups' types and marks, as far as the model takes them."""
    groups = np.pad(groups, ((0, 0), (0, _WIDE - groups.shape[1])), constant_values=math.nan)
    codes = np.nan_to_num(groups[:, _CODE]).astype(np.int64) if model and model.types else None
    if model is None or (impact := model.impact) is None:
        return codes, None
    typical = impact.marks[np.argmin(np.abs(impact(impact.marks) - 1))]
    return codes, np.where(np.isfinite(impact(groups[:, _MARK])), groups[:, _MARK], typical)


@jit
def _move(index: NDArray[Any], old: Floats, new: Floats) -> int:
    used = any_int(0)
    for key in index:
        _copy(old, key.start, new, used, key.length)
        key.start = used
        used += key.room
    return used


@jit_inlined
def _copy(source: Floats, start: int, target: Floats, to: int, count: int) -> None:
    """Each column by name, as a loop over so few costs more than what it copies."""
    for k in range(count):
        old, new = _U(start + k), _U(to + k)
        target[new, _TIME], target[new, _COUNT] = source[old, _TIME], source[old, _COUNT]
        target[new, _VARIANCE] = source[old, _VARIANCE]
        if source.shape[1] > _CODE:
            target[new, _CODE], target[new, _MARK] = source[old, _CODE], source[old, _MARK]


@jit
def _add(
    slots: Ints,
    gaps: Floats,
    clock: Floats,
    codes: Ints,
    marks: Floats,
    types: int,
    first: int,
    index: NDArray[Any],
    pool: Floats,
    used: int,
) -> tuple[int, int]:
    """Take events from the first on, until one finds no room. Gives its row, and the room used."""
    kinds = types * (_MARK_BINS if len(marks) else 1)
    most = _GROUPS + _GROUPS_A_KIND * (kinds - 1)
    row, full, open_ = first, most + EXACT + _SLACK, np.empty(kinds, np.int64)
    while True:
        row = _append(slots, gaps, clock, codes, marks, full, row, index, pool)
        if row == len(slots):
            break
        key = index[slots[row]]
        if key.length >= full:
            key.length = _merge(pool[key.start : key.start + key.length], types, open_, most)
            continue
        room = min(max(2 * key.length, 2), full)
        if used + room > len(pool):
            break
        _copy(pool, key.start, pool, used, key.length)
        key.start, key.room, used = used, room, used + room
    return row, used


@jit
def _append(
    slots: Ints,
    gaps: Floats,
    clock: Floats,
    codes: Ints,
    marks: Floats,
    full: int,
    row: int,
    index: NDArray[Any],
    pool: Floats,
) -> int:
    """Take events from a row on, and give the first whose key is full or out of room."""
    width = pool.shape[1]
    while row < len(slots):
        # With many keys, each event's place is far from the last, and not in the processor's cache.
        soon = index[_U(slots[min(row + _PREFETCH_AHEAD, len(slots) - 1)])]
        end = (soon.start + soon.length) * width
        prefetch(pool, end - width)
        prefetch(pool, end + width - 1)
        key = index[_U(slots[row])]
        if key.length >= min(key.room, full):
            break
        at = _U(key.start + key.length)
        pool[at, _TIME] = pool[at - _U(1), _TIME] + gaps[row] if key.length else 0.0
        pool[at, _COUNT], pool[at, _VARIANCE] = 1.0, 0.0
        if width > _CODE:
            pool[at, _CODE] = codes[row] if len(codes) else 0
            pool[at, _MARK] = marks[row] if len(marks) else math.nan
        key.length, key.clock, row = key.length + 1, clock[row], row + 1
    return row


@jit
def _merge(groups: Floats, types: int, open_: Ints, most: int) -> int:
    """Merge older groups of one kind until at most so many are left, and give the new size.

    `open_` has room for the group of each kind that is taking others in.
    """
    older, now, first, count = len(groups) - EXACT, groups[-1, _TIME], 0, 0.0
    for first in range(len(groups) - 1, -1, -1):
        count += groups[_U(first), _COUNT]
        if count > MOST_EVENTS:
            break
    marked = len(open_) > types
    centre, spread = _mark_scale(groups) if marked else (0.0, 1.0)
    size, width = older, 0.15
    while size > most:
        open_[:] = -1
        size, rows = any_int(0), range(first, size)
        for row in rows:
            kind = int(groups[row, _CODE]) if types > 1 else 0
            if marked:
                # Bins are half a deviation wide, and most lie above the mean, where impacts grow.
                place = 2 * (groups[row, _MARK] - centre) / spread + 3
                kind += types * (int(min(place, _MARK_BINS - 1)) if place > 0 else 0)
            if open_[kind] < 0 or not _join(groups, _U(open_[kind]), _U(row), now, width):
                _copy(groups, row, groups, size, any_int(1))
                open_[kind], size = size, size + 1
        first, width = 0, width * 1.4 if width < 1e9 else math.inf
    _copy(groups, older, groups, size, any_int(EXACT))
    return size + EXACT


@jit_inlined
def _join(groups: Floats, into: np.uint64, row: np.uint64, now: float, width: float) -> bool:
    """Merge two groups, unless their times would spread over more than a share of their age."""
    count = groups[into, _COUNT] + groups[row, _COUNT]
    share, apart = groups[row, _COUNT] / max(count, 1), groups[row, _TIME] - groups[into, _TIME]
    mean = groups[into, _TIME] + share * apart
    variance = groups[into, _VARIANCE] + share * (
        groups[row, _VARIANCE] - groups[into, _VARIANCE] + (1 - share) * apart**2
    )
    if 12 * variance > (width * (now - mean)) ** 2:
        return False
    groups[into, _TIME], groups[into, _COUNT], groups[into, _VARIANCE] = mean, count, variance
    if groups.shape[1] > _CODE:
        groups[into, _MARK] += share * (groups[row, _MARK] - groups[into, _MARK])
    return True


@jit
def _mark_scale(groups: Floats) -> tuple[float, float]:
    """The mean and the deviation of the marks."""
    count = total = squares = 0.0
    for row in range(len(groups)):
        mark = groups[row, _MARK]
        if not math.isnan(mark):
            count += groups[row, _COUNT]
            total += groups[row, _COUNT] * mark
            squares += groups[row, _COUNT] * mark**2
    return total / count, math.sqrt(max(squares / count - (total / count) ** 2, 0.0))
