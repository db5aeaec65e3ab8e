"""What looks like self-excitation and is not: cycles, closed hours, drift, and keys that differ.

Each is found from the times alone, at a cost that is bounded however many events there are. Times
are on the model's clock, which for dated events is seconds since 1970.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from streamhawkes._base import Floats
from streamhawkes._numeric.periodogram import LEAST_BINS, LEVEL, Periodogram, f_tail
from streamhawkes.fit._sample import Sample
from streamhawkes.fit.inference._words import length

DAY, WEEK = 86_400.0, 604_800.0
_CALENDAR = (DAY, WEEK, 3600, 60, 31_557_600, DAY / 2, 1800, 900, 600, 300, 24, 168, 1440, 365.25)
_MOST_WINDOWS = 2000
_LEAST_EVENTS = 50
_FOLDED = 2048


class Cycle(NamedTuple):
    """A period, and by how much it may be off."""

    period: float
    slack: float


class Closure(NamedTuple):
    """In each period, events come only from the phase `opens`, and for a time `length`.

    The true ends may be further out by `slack`.
    """

    period: float
    opens: float
    length: float
    slack: float

    @property
    def hours(self) -> str:
        """The open part of a day, as ``"14:30-21:00"``, in times as round as the events allow."""
        minutes = []
        for sign, time in ((-1, self.opens / 60), (1, (self.opens + self.length) / 60)):
            ends = [sign * size * math.ceil(sign * time / size) for size in (30, 15, 5, 1)]
            minutes.append(
                next((end for end in ends if abs(end - time) * 60 < self.slack), ends[-1])
            )
        return "-".join(f"{minute // 60 % 24:02}:{minute % 60:02}" for minute in minutes)

    def describe(self, dated: bool) -> str:
        if self.period == DAY:
            return f"events come only in the hours {self.hours} UTC, and the nights are closed"
        closed, whole = (length(span, dated) for span in (self.period - self.length, self.period))
        return f"no event comes in {closed} of each {whole}, as in a market's closed nights"


class Patterns:
    """The events of all realisations, in at most about so many bins.

    Realisations begin with no past, and their pooled rate rises meanwhile. So the first `settling`
    of time is left out of their periodogram. `day` is the length of a day in open time, if the
    events are in that.

    Attributes:
        dated: whether the times are known to be seconds.
        sessions: whether there are several realisations, one after another.
    """

    def __init__(
        self, sample: Sample, bins: int, settling: float = 0.0, day: float | None = None
    ) -> None:
        self._sample, self._bins = sample, bins
        self._windows = windows = [w for w in sample.windows[:_MOST_WINDOWS] if w.duration > 0]
        origin = sample.windows[0].origin_ns
        self.dated, self._origin, self._day = sample.in_seconds, origin / 1e9, day
        shifts = np.array([(window.origin_ns - origin) / 1e9 for window in windows])
        self._starts = shifts + [window.start for window in windows]
        self._ends = shifts + [window.end for window in windows]
        # An event that has been made its window's end says nothing about the rate there.
        self._inner = [w.scored[: len(w.scored) - (w.tail == 0)] for w in windows]
        if len(sample.windows) == len(windows) == 1:
            self._times = self._inner[0]
        else:
            self._times = np.sort(np.concatenate([[], *map(np.add, self._inner, shifts)]))
        apart = np.sort(self._starts)[1:] >= np.sort(self._ends)[:-1]
        self.sessions = len(windows) > 1 and bool(apart.all())
        self._settling = settling * (len(windows) > 1 and not self.sessions)

    @cached_property
    def _binned(self) -> tuple[Periodogram, float] | None:
        """The periodogram of the counts, and the time that they span."""
        if len(self._times) < _LEAST_EVENTS:
            return None
        start, end, tick = self._starts.min(), self._ends.max(), self._sample.shortest_gap
        start += min(self._settling, (end - start) / 4)
        count = min(max(len(self._times), 4 * (end - start) / DAY * self.dated), self._bins)
        # Bins that hold unequal numbers of a coarse clock's ticks would make a cycle of their own.
        width = max(math.ceil((end - start) / count / tick - 1e-6), 1) * tick
        edges = start + tick / 2 + width * np.arange(int((end - start - tick / 2) / width) + 1)
        counts = np.diff(np.searchsorted(self._times, edges))
        if len(counts) < LEAST_BINS or counts.sum() < _LEAST_EVENTS:
            return None
        rates = [
            len(times) / w.duration for times, w in zip(self._inner, self._windows, strict=True)
        ]
        rates = [1.0] * len(rates) if self.sessions else rates
        knots = np.r_[self._starts, self._ends]
        order = np.argsort(knots)
        slopes = np.cumsum(np.r_[rates, np.negative(rates)][order])[:-1]
        steady = np.interp(edges, knots[order], np.r_[0, np.cumsum(slopes * np.diff(knots[order]))])
        excess = counts - np.diff(steady) * counts.sum() / max(steady[-1] - steady[0], 1e-300)
        return Periodogram(excess, float(counts.sum())), float(edges[-1] - edges[0])

    @cached_property
    def cycle(self) -> Cycle | None:
        """The period of the rate, if it has one: a round one, where the events allow it."""
        if self._binned is None:
            return None
        periodogram, span = self._binned
        # Faster than this, a peak is the rhythm of regular gaps, unless it is the day.
        most = max(span * self._sample.rate / 2.5, 1.1 * span / DAY * self.dated)
        if (peak := periodogram.cycle(most)) is None:
            return None
        period = span / peak.cycles * periodogram.multiple(peak.cycles)
        slack = 3.5 * period * peak.error / peak.cycles
        known = (self._day, 5 * self._day, 7 * self._day) if self._day else ()
        rounded = (
            *known,
            *_CALENDAR,
            *(float(f"{period:.{digits}e}") for digits in range(12)),
            period,
        )
        return Cycle(next(float(value) for value in rounded if abs(value - period) <= slack), slack)

    @cached_property
    def drift(self) -> float | None:
        """The busiest stretch's rate over the quietest's, if the rate changes slowly."""
        if self._binned is None:
            return None
        periodogram, span = self._binned
        return periodogram.drift(span / self.cycle.period if self.cycle else math.inf)

    @cached_property
    def closure(self) -> Closure | None:
        """The part of each day or cycle in which no event ever comes, if it has been observed."""
        if self._day:
            return None
        periods = [DAY] * (self.dated or (self.cycle is not None and self.cycle.period == WEEK))
        for period in periods + ([self.cycle.period] if self.cycle else []):
            if len(self._times) < _LEAST_EVENTS or np.ptp(self._times[[0, -1]]) < period:
                continue
            some = self.phases(period, _FOLDED)
            arcs = np.sort(np.diff(some, append=some[0] + period))
            # A break at noon may be the second longest; the fourth is only the gap of two clusters.
            if arcs[-1] < max(8 * arcs[-4], period / 50):
                continue
            phases = self.phases(period)
            arcs = np.diff(phases, append=phases[0] + period)
            last = int(arcs.argmax())
            middle = phases[last] + arcs[last] / 2 - self._origin % period
            nights = np.sum((self._ends - middle) // period - (self._starts - middle) // period)
            if nights >= 2 and arcs[last] > period / 50:
                opens = float(phases[(last + 1) % len(phases)])
                slack = float(min(2 * np.sort(arcs)[-4], arcs[last] / 4))
                return Closure(period, opens, float(period - arcs[last]), slack)
        return None

    def phases(self, period: float, most: int | None = None) -> Floats:
        """The sorted times within the period: of all events, or of about so many."""
        times = self._times[:: 1 + len(self._times) // most if most else 1]
        return np.sort((times + self._origin % period) % period)

    def spread(self, memory: float) -> float | None:
        """The relative spread of the realisations' rates, if they differ more than their parts do.

        This is an analysis of variance. Clusters that last for `memory` make it larger by chance.
        """
        count = len(self._windows)
        if count < 2 or len(self._times) < _LEAST_EVENTS:
            return None
        parts, lengths = min(max(64 // count, 2), 16), self._ends - self._starts
        shares = np.linspace(0, 1, parts + 1)
        pairs = zip(self._windows, self._inner, strict=True)
        cells = np.diff([np.searchsorted(t, w.start + w.duration * shares) for w, t in pairs])
        totals = cells.sum(axis=1)
        due = lengths * totals.sum() / lengths.sum()
        between = float(np.sum((totals - due) ** 2)) / (1 - lengths @ lengths / lengths.sum() ** 2)
        within = parts * float(cells.var(axis=1, ddof=1).sum())
        lasting = min(memory / np.average(lengths, weights=lengths), 0.15)
        chance = max((1 - lasting) / max(1 - (parts + 1) * lasting, 0.5), 1.1) * within
        equals = lengths.sum() ** 2 / (lengths @ lengths)
        ratio = between / (chance + 1e-300)
        if f_tail(ratio, max(equals - 1, 1), equals * (parts - 1)) > LEVEL:
            return None
        spread = math.sqrt((between - within) / (due @ due))
        return spread if spread > 0.03 else None
