"""Each key's recent past, in bounded room, from which another model starts warm.

The last events are kept as they were. Older ones are merged into groups that widen with their age,
and each group keeps its count and the mean and variance of its times. A kernel that is slow enough
to reach a group changes little across it, so those three give its excitation almost exactly.
"""

import math
from collections.abc import Iterator

import numpy as np

from streamhawkes._base import Arrays, Floats, Ints
from streamhawkes._numeric.jit import jit, jit_inlined
from streamhawkes._numeric.vector import prefetch
from streamhawkes.filters import Arrivals
from streamhawkes.model import Model, exponentials, traits_of
from streamhawkes.stream.keys._bank import Table, runs_of

EXACT = 32
"""The events that are never merged."""

MOST_EVENTS = 1 << 17
"""No older events are remembered."""

# A group's mean time since its key began, its count, the variance of its times, and its labels.
_TIME, _COUNT, _VARIANCE, _CODE, _MARK = range(5)
# Where a key's groups are in the pool, how many there are and may be, and its last event's clock.
_START, _SIZE, _ROOM, _CLOCK = range(4)
_GROUPS, _GROUPS_A_KIND, _SLACK = 32, 12, 32
_MARK_BINS = 12
_AHEAD = 12
_U = np.uint64
_LEAST_EVENTS, _TIME_CONSTANTS = 256, 8.0


class Past:
    """The groups of all keys, by slot, in one pool."""

    def __init__(self, types: int) -> None:
        self._types, self._index = max(types, 1), Table(np.zeros(4))
        self._pool, self._used = np.zeros((0, 3)), 0

    def add(self, slots: Ints, arrivals: Arrivals) -> None:
        """Note events of mixed keys."""
        codes = np.zeros(0, np.int64) if arrivals.codes is None else arrivals.codes
        marks = (
            np.zeros(0) if arrivals.marks is None else np.require(arrivals.marks, float, ["C", "W"])
        )
        self._widen(5 if len(codes) or len(marks) else 3)
        index, row = self._index.holding(slots), 0
        while True:
            row, self._used = _add(
                slots, arrivals.gaps, arrivals.clock, codes, marks, self._types,
                row, index, self._pool, self._used,
            )  # fmt: skip
            if row == len(slots):
                return
            self._regrow(2 * int(index[slots[row], _ROOM]))

    def events(self, slots: Ints, model: Model | None) -> Iterator[tuple[Ints, Arrivals]]:
        """The events that a model should see, in pieces, and the index into `slots` of each.

        A group that the model can feel stands as so many evenly spaced events. With no model, there
        are only those that were never merged.
        """
        index = self._index[slots]
        sizes = index[:, _SIZE].astype(np.int64)
        groups, ends = self._pool[_places(index[:, _START], sizes)], np.cumsum(sizes)
        owners = np.repeat(np.arange(len(slots)), sizes)
        ages = groups[ends - 1, _TIME][owners] - groups[:, _TIME]
        totals = np.cumsum(groups[:, _COUNT])
        later, halves = totals[ends - 1][owners] - totals, np.sqrt(3 * groups[:, _VARIANCE])
        wanted = later < EXACT
        if model is not None:
            wanted = (later < _LEAST_EVENTS) | (ages - halves < _reach(model))
        counts = np.where(wanted, groups[:, _COUNT], 0).astype(np.int64)
        steps = 2 * halves / np.sqrt(np.maximum(counts**2 - 1, 1))
        # No stand-in may pass the events that were never merged.
        floors = np.where(counts > 1, ages[np.maximum(ends - EXACT, ends - sizes)][owners], 0)
        for _, rows in runs_of((np.cumsum(counts)[ends - 1] // MOST_EVENTS)[owners]):
            homes, middles = np.repeat(rows, counts[rows]), np.cumsum(counts[rows])
            places = np.arange(len(homes)) - np.repeat(
                middles - (counts[rows] + 1) / 2, counts[rows]
            )
            own = np.maximum(ages[homes] - places * steps[homes], floors[homes])
            order = np.lexsort((-own, owners[homes]))
            own, homes = own[order], homes[order]
            gaps = -np.diff(own, prepend=0.0)
            if self._types == 1:  # Only events of different types may tie.
                gaps = np.maximum(gaps, 1e-15 * (groups[homes, _TIME] + own))
            gaps[np.diff(owners[homes], prepend=-1) > 0] = 0.0
            labels = _labels(groups[homes], model)
            yield owners[homes], Arrivals(gaps, index[owners[homes], _CLOCK] - own, *labels)

    def retype(self, codes: Ints, types: int) -> None:
        """Give each type its new number among so many; the events of one with -1 are left out."""
        self._types, index = max(types, 1), self._index.holding(0)
        self._widen(5)
        codes = codes[self._pool[:, _CODE].astype(np.int64)]
        self._pool[:, _CODE], self._pool[codes < 0, _COUNT] = np.maximum(codes, 0), 0
        # The next gap counts from a key's last event, so that one has to stay.
        lasts = (index[:, _START] + index[:, _SIZE] - 1)[index[:, _SIZE] > 0]
        self._pool[lasts.astype(np.int64), _COUNT] = 1

    def snapshot(self, slots: Ints) -> Arrays:
        index = self._index[slots]
        sizes = index[:, _SIZE].astype(np.int64)
        shapes = np.c_[np.arange(len(slots)), sizes, np.full(len(slots), self._pool.shape[1])]
        groups = self._pool[_places(index[:, _START], sizes)].ravel()
        return {"clock": index[:, _CLOCK], "groups:values": groups, "groups:shapes": shapes}

    def restore(self, slots: Ints, snapshot: Arrays) -> None:
        _, sizes, widths = snapshot["groups:shapes"].T
        groups = np.tile([0, 0, 0, 0, math.nan], (sizes.sum(), 1))
        groups[np.arange(5) < np.repeat(widths, sizes)[:, None]] = snapshot["groups:values"]
        self._widen(int(widths.max(initial=3)))
        if self._used + len(groups) > len(self._pool):
            self._regrow(len(groups))
        starts = self._used + np.cumsum(sizes) - sizes
        self._pool[self._used : self._used + len(groups)] = groups[:, : self._pool.shape[1]]
        self._index[slots] = np.c_[starts, sizes, sizes, snapshot["clock"]]
        self._used += len(groups)

    def drop(self, slots: Ints) -> None:
        self._index.clear(slots)

    def _widen(self, width: int) -> None:
        if width > self._pool.shape[1]:
            self._pool = np.c_[self._pool, np.tile([0, math.nan], (len(self._pool), 1))]

    def _regrow(self, more: int) -> None:
        """Leave behind the room that no key has, and make more."""
        index = self._index.holding(0)
        needed = int(index[:, _ROOM].sum()) + more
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
    groups = np.pad(groups, ((0, 0), (0, 5 - groups.shape[1])), constant_values=math.nan)
    codes = np.nan_to_num(groups[:, _CODE]).astype(np.int64) if model and model.types else None
    if model is None or (impact := model.impact) is None:
        return codes, None
    typical = impact.marks[np.argmin(np.abs(impact(impact.marks) - 1))]
    return codes, np.where(np.isfinite(impact(groups[:, _MARK])), groups[:, _MARK], typical)


def _places(starts: Floats, sizes: Ints) -> Ints:
    firsts = starts.astype(np.int64) - (np.cumsum(sizes) - sizes)
    return np.asarray(np.repeat(firsts, sizes) + np.arange(sizes.sum()))


@jit
def _move(index: Floats, old: Floats, new: Floats) -> int:
    used = 0
    for slot in range(len(index)):
        _copy(old, int(index[slot, _START]), new, used, int(index[slot, _SIZE]))
        index[slot, _START] = used
        used += int(index[slot, _ROOM])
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
    index: Floats,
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
        slot = slots[row]
        start, size = int(index[slot, _START]), int(index[slot, _SIZE])
        if size >= full:
            index[slot, _SIZE] = _merge(pool[start : start + size], types, open_, most)
            continue
        room = min(max(2 * size, 2), full)
        if used + room > len(pool):
            break
        _copy(pool, start, pool, used, size)
        index[slot, _START], index[slot, _ROOM], used = used, room, used + room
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
    index: Floats,
    pool: Floats,
) -> int:
    """Take events from a row on, and give the first whose key is full or out of room."""
    width = pool.shape[1]
    while row < len(slots):
        # With many keys, each event's place is far from the last, and not in the processor's cache.
        soon, slot = _U(slots[min(row + _AHEAD, len(slots) - 1)]), _U(slots[row])
        end = int(index[soon, _START] + index[soon, _SIZE]) * width
        prefetch(pool, end - width)
        prefetch(pool, end + width - 1)
        size = index[slot, _SIZE]
        if size >= min(index[slot, _ROOM], full):
            break
        at = _U(index[slot, _START] + size)
        pool[at, _TIME] = pool[at - _U(1), _TIME] + gaps[row] if size else 0.0
        pool[at, _COUNT], pool[at, _VARIANCE] = 1.0, 0.0
        if width > _CODE:
            pool[at, _CODE] = codes[row] if len(codes) else 0
            pool[at, _MARK] = marks[row] if len(marks) else math.nan
        index[slot, _SIZE], index[slot, _CLOCK], row = size + 1, clock[row], row + 1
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
        size, rows = 0, range(first, size)
        for row in rows:
            kind = int(groups[row, _CODE]) if types > 1 else 0
            if marked:
                # Bins are half a deviation wide, and most lie above the mean, where impacts grow.
                place = 2 * (groups[row, _MARK] - centre) / spread + 3
                kind += types * (int(min(place, _MARK_BINS - 1)) if place > 0 else 0)
            if open_[kind] < 0 or not _join(groups, _U(open_[kind]), _U(row), now, width):
                _copy(groups, row, groups, size, 1)
                open_[kind], size = size, size + 1
        first, width = 0, width * 1.4 if width < 1e9 else math.inf
    _copy(groups, older, groups, size, EXACT)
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
