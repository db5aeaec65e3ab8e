"""A Gibbs sampler of the true times, each of which is known only to lie within its tick.

A sweep draws each event's parent, and the exponential through which it was born. Given those, the
log density of a time is a straight line between its parent and its first child, so it is drawn
exactly. Then each family within one tick moves as a whole, which a fast kernel needs. Children
that fall after the window are drawn too, in place of the compensator's end.

The order of the rows within a tick is not trusted, except that an event at the start stays first.
A varying rate counts as constant over a tick.
"""

import math
from copy import copy
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from streamhawkes._base import Floats, Ints
from streamhawkes._numeric.branching import Channels
from streamhawkes._numeric.jit import jit
from streamhawkes._numeric.laws import Law, hazard
from streamhawkes._numeric.vector import decay, log
from streamhawkes.events import Window, separate
from streamhawkes.filters import IMMIGRANT, sizes_of, state_for
from streamhawkes.model import Model, exponentials, steps_of, traits_of

_NO_LAW = Law(-1, 1.0, 1.0)


class _Given(NamedTuple):
    """One window's events in order, and the model.

    Attributes:
        cells: where each event's tick begins.
        outside: the immigrants' rate at each event; or, under renewal, inf for one and else 0.
        rate: that of all immigrants at the start, or 0 under renewal.
        history: 1 if the first event is the window's start, which then moves with it.
    """

    cells: Floats
    codes: Ints
    sizes: Floats
    outside: Floats
    weights: Floats
    decays: Floats
    sources: Ints
    law: Law
    rate: float
    tick: float
    start: float
    end: float
    history: int


class Chain:
    """The present draw of all windows' times. Its windows have no tick, as they are exact."""

    def __init__(self, windows: list[Window], tick: float, rng: np.random.Generator) -> None:
        self._tick, self._cells, self.windows = tick, [], []
        for window in windows:
            slack = 4 * float(np.spacing(np.abs(window.times).max(initial=0)))
            cells = _cells(window.times, (window.tick or tick) * (1 - 1e-7) - slack)
            moved = replace(window, end=float(max([window.end, *(cells[-1:] + tick)])), tick=None)
            times = cells + tick * rng.random(len(cells))
            if window.history:
                first = int(times.argmin())
                times[[0, first]] = times[[first, 0]]
            self._cells.append(cells)
            self.windows.append(_with_times(moved, times, window.history > 0))

    def copy(self) -> Self:
        twin = copy(self)
        twin.windows = list(self.windows)
        return twin

    def sweep(self, model: Model, seeds: list[int]) -> None:
        """One for each seed. Chains with the same seeds stay close if their models are."""
        w, b = exponentials(model)
        links = Channels(np.array(w, ndmin=3), np.array(b, ndmin=3))
        traits = traits_of(model.immigration)
        law = _NO_LAW if traits.gaps is None else Law.named(*traits.gaps, tabulated=False)
        for seed in seeds:
            even, uneven = np.random.default_rng([seed, 0]), np.random.default_rng([seed, 1])
            for k, window in enumerate(self.windows):
                if not (count := len(window.times)):
                    continue
                codes = np.zeros(count, np.int64) if window.codes is None else window.codes
                outside, rate = _outside(model, window, codes, even)
                given = _Given(
                    cells=self._cells[k],
                    codes=codes,
                    sizes=sizes_of(model, window),
                    outside=outside,
                    weights=links.weights,
                    decays=links.decays,
                    sources=links.sources,
                    law=law,
                    rate=rate,
                    tick=self._tick,
                    start=window.start,
                    end=window.end,
                    history=window.history,
                )
                times = _sweep(given, window.times, even, uneven)
                self.windows[k] = _with_times(window, times, window.history > 0)


def _outside(
    model: Model, window: Window, codes: Ints, rng: np.random.Generator
) -> tuple[Floats, float]:
    traits = traits_of(model.immigration)
    if traits.steady_rates is not None:
        return np.array(traits.steady_rates)[codes], sum(traits.steady_rates)
    if traits.rate is not None:
        rates = steps_of(traits.rate).shifted(window.origin_ns / 1e9).before(window.times)
        return rates, float(rates[0])
    causes = state_for(model, window).causes(window)[0].sample(rng)
    return np.r_[np.zeros(window.history), np.where(causes == IMMIGRANT, np.inf, 0.0)], 0.0


def _with_times(window: Window, times: Floats, history: bool) -> Window:
    order = np.argsort(times, kind="stable")
    times = separate(times[order])
    return replace(
        window,
        times=times,
        start=float(times[0]) if history else window.start,
        codes=None if window.codes is None else window.codes[order],
        marks=None if window.marks is None else window.marks[order],
    )


@jit
def _cells(times: Floats, width: float) -> Floats:
    """The time that each had before the ties were spread: that of the first within its tick."""
    out = times.copy()
    for i in range(1, len(times)):
        if times[i] - out[i - 1] < width:
            out[i] = out[i - 1]
    return out


@jit
def _sweep(
    given: _Given, times: Floats, even: np.random.Generator, uneven: np.random.Generator
) -> Floats:
    """`even` gives as many numbers whatever the model is, and `uneven` need not."""
    count, cells, history = len(times), given.cells, given.history
    parents, slopes = _parents(given, times, even, uneven)
    # Each immigrant's neighbours among the immigrants; -1 is the start, and `count` the end.
    before, after, last = np.full(count, -1), np.full(count, count), -1
    for i in range(count if given.law.code >= 0 else 0):
        if parents[i] < 0:
            if last >= 0:
                after[last] = i
            before[i], last = last, i
    new, latest, first = times.copy(), cells + given.tick, given.end
    for i in range(count - 1, -1, -1):
        low, high = cells[i] if parents[i] < 0 else max(cells[i], new[parents[i]]), latest[i]
        if history and i:
            low = max(low, new[0])
        elif history:
            high, slopes[0] = min(high, first), slopes[0] + given.rate
        shift = _between(low - new[i], high - new[i], slopes[i], even.random())
        chance = even.random()
        if parents[i] >= 0 or _allowed(given, new, i, before[i], after[i], shift, chance):
            new[i] += shift
        first = min(first, new[i])
        if parents[i] >= 0:
            latest[parents[i]] = min(latest[parents[i]], new[i])
    roots, shifts = np.arange(count), np.zeros(count)
    latest[:] = new
    for i in range(count):
        if parents[i] >= 0 and cells[parents[i]] == cells[i]:
            roots[i] = root = roots[parents[i]]
            slopes[root], latest[root] = slopes[root] + slopes[i], max(latest[root], new[i])
    for i in range(count):
        share, chance = even.random(), even.random()
        if roots[i] == i and latest[i] > new[i] and not (history and cells[i] == cells[0]):
            shift = _between(cells[i] - new[i], cells[i] + given.tick - latest[i], slopes[i], share)
            if parents[i] >= 0 or _allowed(given, new, i, before[i], after[i], shift, chance):
                shifts[i] = shift
        new[i] += shifts[roots[i]]
    return new


@jit
def _parents(
    given: _Given, times: Floats, even: np.random.Generator, uneven: np.random.Generator
) -> tuple[Ints, Floats]:
    """Each event's parent, or -1; and the slope in its time of the log density of all the lags."""
    count, b, w = len(times), given.decays, given.weights
    parents, slopes = np.full(count, -1), np.zeros(count)
    # A channel's sum just after each event.
    sums, parts = np.zeros((len(b), count)), np.empty(len(b))
    for i in range(count):
        code, total, gap = given.codes[i], given.outside[i], times[i] - times[max(i - 1, 0)]
        for c in range(len(b)):
            kept = sums[c, i - 1] * decay(b[c] * gap) if i else 0.0
            sums[c, i] = kept + given.sizes[i] * (given.sources[c] == code)
            parts[c] = w[code, c] * b[c] * kept
            total += parts[c]
        level, share = even.random() * total, even.random()
        for c in range(len(b) if total < math.inf else 0):
            level -= parts[c]
            if level < 0:
                parents[i] = parent = _earlier(times, sums[c], b[c], i - 1, share)
                slopes[i] -= b[c]
                slopes[parent] += b[c]
                break
    for c in range(len(b)):
        due = w[:, c].sum() * sums[c, -1] * decay(b[c] * (given.end - times[-1]))
        for _ in range(uneven.poisson(due)):
            slopes[_earlier(times, sums[c], b[c], count - 1, uneven.random())] += b[c]
    return parents, slopes


@jit
def _earlier(times: Floats, sums: Floats, b: float, last: int, share: float) -> int:
    """An event up to the last, by its part in a sum: the first by which this share was there."""
    # The margin keeps rounding from choosing an event that added nothing.
    level, high, step = (1e-9 + share * (1 - 2e-9)) * sums[last], last, 1
    low = high - 1
    while low >= 0 and sums[low] * decay(b * (times[last] - times[low])) > level:
        high, low, step = low, max(low - 2 * step, -1), 2 * step
    while high - low > 1:
        middle = (low + high) // 2
        if sums[middle] * decay(b * (times[last] - times[middle])) > level:
            high = middle
        else:
            low = middle
    return high


@jit
def _between(low: float, high: float, slope: float, share: float) -> float:
    """That quantile of the density that is proportional to exp(slope x) between the two."""
    span = abs(slope) * (high - low)
    if span < 1e-6:
        return low + share * max(high - low, 0.0)
    if slope < 0:
        return low + log(1.0 - share * (1.0 - decay(span))) / slope
    return high + log(share + (1.0 - share) * decay(span) + 1e-300) / slope


@jit
def _allowed(
    given: _Given, times: Floats, i: int, before: int, after: int, shift: float, chance: float
) -> bool:
    """Metropolis's test for moving an immigrant, whose gaps matter under renewal."""
    if given.law.code < 0:
        return True
    ended, gain = after < len(times), 0.0
    earlier = times[i] - (times[before] if before >= 0 else given.start)
    later = (times[after] if ended else given.end) - times[i]
    gaps = (later, -shift, ended), (earlier, shift, True)
    # The event at the start has no gap before it.
    for k in range(1 if i < given.history else 2):
        gap, change, closed = gaps[k]
        if not gap + change > 0:
            return False
        old, new = hazard(given.law, gap), hazard(given.law, gap + change)
        gain += old[0] - new[0] + (new[1] - old[1] if closed else 0.0)
    return math.log(chance) < gain
