"""Counting pairs of events by their lag, in one pass.

Events are put on a clock whose tick is the grid's step, so a pair is k ticks apart with the
triangular weight that `Covariance` asks for. Events of one tick and type are kept as one entry,
which bounds the work for each event however high the rate is.
"""

import numpy as np

from streamhawkes._base import Floats, InputError, Ints
from streamhawkes._numeric.jit import jit
from streamhawkes.linear._covariance import Covariance

_BLOCK = 1 << 14
_LEAST_GAPS = 500

_START, _LATEST, REACHED = range(3)
"""The entries of `clock`."""

_TICK, _TYPE, _EVENTS = range(3)
"""The columns of `recent`."""


class PairCounts:
    """The pairs of realisations that are fed one after another, each in batches.

    The covariance is the mean product of centred counts. Centring a pair's two members needs the
    events near the window's ends; a plain subtraction of L^2 would add noise that grows with the
    number of events in a tick.

    Attributes:
        pairs: by the later type, the ticks between, and the earlier type.
        events, exposure, later, earlier: the totals of `_margins` over closed realisations.
        duration: their length of time.
        clock: the open realisation's start, its latest event's time, and the time reached.
        opening: its events by tick and type, with all those past the support in a last row.
        phases: by type, the sum of the shares of a tick that had passed at its events.
        recent: rows of (tick, type, events) within the support of the latest event.
        waiting: the types of the events at the latest time, which are not yet in `recent`.
        least_gaps: the shortest gaps, sorted, with the rounding error of a time before them.
    """

    recent: Ints
    waiting: Ints

    ARRAYS = (
        *("pairs", "events", "exposure", "later", "earlier", "duration", "clock"),
        *("opening", "phases", "recent", "waiting", "least_gaps"),
    )

    def __init__(self, support: float, cells: int, size: int) -> None:
        self.step = support / cells
        self.pairs = np.zeros((size, cells, size), np.int64)
        self.events, self.exposure = np.zeros(size), np.zeros(cells)
        self.later, self.earlier = np.zeros((cells, size)), np.zeros((cells, size))
        self.least_gaps = np.r_[0.0, np.full(_LEAST_GAPS, np.inf)]
        self.duration = np.zeros(1)
        self._open(0.0)

    def begin(self, start: float) -> None:
        """Close the realisation so far, and open another."""
        self.events, self.exposure, self.later, self.earlier = self._margins()
        self.duration += self.clock[REACHED] - self.clock[_START]
        self._open(start)

    def add(self, times: Floats, codes: Ints, end: float) -> None:
        """Take the events up to `end`. Those at the very start are not in the window."""
        start = self.clock[_START]
        if (end - start) / self.step > 2.0**52:
            raise InputError("the support is too short for the times to resolve; lengthen it")
        for first in range(np.searchsorted(times, start, "right"), len(times), _BLOCK):
            held, rows = len(self.waiting), len(self.recent)
            block = np.concatenate(
                [np.full(held, self.clock[_LATEST]), times[first : first + _BLOCK]]
            )
            kinds = np.concatenate([self.waiting, codes[first : first + _BLOCK]])
            ticks = _place((block - start) / self.step, kinds, held, self.opening, self.phases)
            recent = np.concatenate([self.recent, np.empty((len(block), 3), np.int64)])
            oldest, rows, entered = _count(block, ticks, kinds, held, recent, rows, self.pairs)
            self.recent, self.waiting = recent[oldest:rows].copy(), kinds[entered:].copy()
            self.clock[_LATEST] = block[-1]
            self._note_gaps(block)
        self.clock[REACHED] = end

    def covariance(self) -> Covariance:
        """Centred pairs for each unit of the time in which a pair of that lag could be seen."""
        events, exposure, later, earlier = self._margins()
        if events.sum() < 2:
            raise InputError("a covariance needs two events or more after the start; give more")
        if exposure[-1] < 1:
            raise InputError(
                f"the support, {self.step * len(exposure):g}, is longer than every window; "
                "give a shorter one, or more data"
            )
        ticks = float(self.duration[0] + self.clock[REACHED] - self.clock[_START]) / self.step
        means = events / ticks
        products = self.pairs.transpose(1, 0, 2) - later[:, :, None] * means
        products -= means[:, None] * earlier[:, None, :]
        values = (products / exposure[:, None, None] + np.outer(means, means)) / self.step**2
        return Covariance(means / self.step, self.step, values.copy(), ticks * self.step)

    def resolution(self) -> float:
        """The tick of the clock that stamped the events, if gaps recur; otherwise 0."""
        rounding, gaps = self.least_gaps[0], self.least_gaps[1:]
        rises = np.diff(gaps[np.isfinite(gaps)], prepend=0.0)
        distinct = rises[rises > rounding]
        return float(distinct.min()) if 0 < len(distinct) < 0.8 * len(rises) else 0.0

    def _open(self, start: float) -> None:
        cells, size = self.later.shape
        self.clock = np.full(3, start)
        self.opening, self.phases = np.zeros((cells + 1, size), np.int64), np.zeros(size)
        self.recent, self.waiting = np.zeros((0, 3), np.int64), np.zeros(0, np.int64)

    def _note_gaps(self, times: Floats) -> None:
        least, gaps = self.least_gaps, np.diff(times)
        least[0] = max(least[0], 4 * np.spacing(np.abs(times[[0, -1]]).max()))
        gaps = gaps[gaps < least[-1]]
        least[1:] = np.sort(np.concatenate([least[1:], gaps[gaps > 0]]))[:_LEAST_GAPS]

    def _margins(self) -> tuple[Floats, Floats, Floats, Floats]:
        """Events by type; and by lag, the pairs that a steady stream of one event a tick makes.

        It makes them with itself, with the events as later members, and as earlier ones.
        """
        cells, (start, latest, time) = len(self.exposure), self.clock
        last, part = divmod((time - start) / self.step, 1.0)
        events, closing = self.opening.sum(axis=0), np.zeros(self.opening.shape)
        ages = np.minimum(int(last) - self.recent[:, _TICK], cells)
        np.add.at(closing, (ages, self.recent[:, _TYPE]), self.recent[:, _EVENTS])
        age = min(int(last) - int((latest - start) / self.step), cells)
        np.add.at(closing[age], self.waiting, 1)
        exposure = np.maximum(last + part - np.arange(cells), 0)
        later = (events - self.opening.cumsum(axis=0) + self.opening)[:-1].astype(float)
        earlier = (events - closing.cumsum(axis=0) + part * closing)[:-1]
        exposure[0], later[0] = (last + part**2) / 2, self.phases
        earlier[0] -= self.phases
        events, exposure = self.events + events, self.exposure + exposure
        return events, exposure, self.later + later, self.earlier + earlier


@jit
def _place(places: Floats, codes: Ints, first: int, opening: Ints, phases: Floats) -> Ints:
    """Each event's tick. Those from `first` on are added to `opening` and `phases`."""
    ticks = places.astype(np.int64)
    for k in range(first, len(ticks)):
        opening[min(ticks[k], len(opening) - 1), codes[k]] += 1
        phases[codes[k]] += places[k] - ticks[k]
    return ticks


@jit
def _count(
    times: Floats, ticks: Ints, codes: Ints, first: int, recent: Ints, count: int, pairs: Ints
) -> tuple[int, int, int]:
    """Add the pairs that end at the events from `first` on to pairs[later type, ticks, type].

    Returns the range of the rows of `recent` that are still needed, and how many events they have
    taken in: all but those at the last time.
    """
    oldest = entered = 0
    for event in range(first, len(times)):
        while times[entered] < times[event]:
            row = count - 1
            while row >= 0 and recent[row, _TICK] == ticks[entered]:
                if recent[row, _TYPE] == codes[entered]:
                    break
                row -= 1
            if row < 0 or recent[row, _TICK] != ticks[entered]:
                row, count = count, count + 1
                recent[row, _TICK], recent[row, _TYPE] = ticks[entered], codes[entered]
                recent[row, _EVENTS] = 0
            recent[row, _EVENTS] += 1
            entered += 1
        tick, code = ticks[event], codes[event]
        while oldest < count and tick - recent[oldest, _TICK] >= pairs.shape[1]:
            oldest += 1
        # Unsigned indices spare numba its test for negative ones.
        for k in range(np.uint64(oldest), np.uint64(count)):
            lag, source = np.uint64(tick - recent[k, _TICK]), np.uint64(recent[k, _TYPE])
            pairs[np.uint64(code), lag, source] += recent[k, _EVENTS]
    return oldest, count, entered
