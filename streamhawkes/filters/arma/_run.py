"""The filter over a run of events: plain steps where they are safe, and logarithms elsewhere."""

import math
from collections.abc import Iterator

import numpy as np

from streamhawkes._base import Floats
from streamhawkes._numeric.steps import Steps
from streamhawkes.filters.arma._bursts import (
    MAX_PENDING,
    NO_PIECES,
    Bursts,
    Pieces,
    TooManyPendingError,
)
from streamhawkes.filters.arma._logarithms import Silence
from streamhawkes.filters.arma._recursions import (
    FULL,
    GAP,
    LOG_RATE,
    LOG_STAY,
    NEEDS_LOGS,
    PLAIN,
    SHOT,
    forward,
)

_MOST_KEPT = 2**23
"""The entries of past vectors held at once. Earlier stretches are filtered again when needed."""


class Run:
    """The forward pass over some gaps. If `keep`, `stretch` gives the vectors on the way.

    Attributes:
        events, pieces, results: the tables of `_recursions`.
        in_logs: which steps needed logarithms.
        vector: the vector after the last event.
        leak: an estimate of the largest share of the probability that trimming has lost.
        trail, edges: the vectors of the current stretch, as `forward` lays them out.
    """

    def __init__(
        self,
        bursts: Bursts,
        rate: Steps,
        vector: Floats,
        gaps: Floats,
        ends: Floats,
        excitation: Floats,
        depth: float,
        keep: bool,
    ) -> None:
        self.bursts, self.rate, self.depth, self.sizes = bursts, rate, depth, bursts.sizes(depth)
        self._gaps, self._ends, count, a = gaps, ends, len(gaps), bursts.decay
        self.events, self.results = np.zeros((3, count)), np.empty((3, count))
        self.events[GAP], self.events[PLAIN] = gaps * a, (excitation + bursts.background) / a
        self.pieces = self.cut(ends, gaps)
        if bursts.observed:
            self.events[SHOT] = (rate.rates[0] if len(rate.rates) == 1 else rate.before(ends)) / a
        self.in_logs = np.zeros(count, bool)
        self.edges = np.zeros(count + 2 if keep else 0, np.int64)
        self.trail = np.empty(min(64 * (count + 1), _MOST_KEPT) if keep else 0)
        self._starts, self._leak, done = [(0, vector)], np.zeros(2), 0
        while True:
            done, self.vector = self._advance(*self._starts[-1], count)
            if done == count:
                break
            self._starts.append((done, self.vector))
        self._current, self.leak = len(self._starts) - 1, float(self._leak[1])

    def __len__(self) -> int:
        return len(self._gaps)

    def cut(self, ends: Floats, waits: Floats) -> Pieces:
        """Some silences' pieces."""
        bursts = self.bursts
        return NO_PIECES if bursts.observed else Pieces.of(self.rate, ends, waits, bursts.decay)

    def silence(self, vector: Floats, i: int) -> Silence:
        """The gap before event i, in logarithms."""
        return Silence(vector, self.events[GAP, i], self.pieces, i, self.sizes, self.depth)

    def then_silence(self, end: float, wait: float) -> tuple[Silence, Pieces]:
        """A silence after the last event, and its pieces."""
        pieces = self.cut(np.array([end]), np.array([wait]))
        x = wait * self.bursts.decay
        return Silence(self.vector, x, pieces, 0, self.sizes, self.depth), pieces

    def residuals(self) -> Floats:
        """The immigration's part of the compensator over each gap."""
        gaps = self._gaps
        outside = exposure(self.bursts, self.rate, self._ends - gaps, gaps)
        return np.asarray(np.maximum(outside - self.results[LOG_STAY], 0))

    def log_intensities(self) -> Floats:
        """Just before each event."""
        return np.asarray(self.results[LOG_RATE] + math.log(self.bursts.decay))

    def stretches(self, backwards: bool = False) -> Iterator[tuple[int, int]]:
        """Make each stretch current in turn; it has the vectors after `first` to `last` events."""
        lasts = [first for first, _ in self._starts[1:]] + [len(self)]
        for index in range(len(lasts))[:: -1 if backwards else 1]:
            if index != self._current:
                self._advance(*self._starts[index], lasts[index])
                self._current = index
            yield self._starts[index][0], lasts[index]

    def after(self, count: int) -> Floats:
        """The vector after so many events, which must be in the current stretch."""
        return self.trail[self.edges[count] : self.edges[count + 1]]

    def _advance(self, first: int, vector: Floats, last: int) -> tuple[int, Floats]:
        """Filter up to event `last`, or until the trail is full."""
        i, keep, cut = first, len(self.edges) > 0, self.bursts.cut
        if keep:
            self.edges[first] = 0
            self._store(first, vector)
        while i < last:
            status = NEEDS_LOGS
            if vector[0] > 0:
                i, vector, status = forward(
                    self.events, self.pieces, self.sizes, self.depth, cut, vector, i, last,
                    self.results, self.trail, self.edges, self._leak,
                )  # fmt: skip
            if len(vector) > MAX_PENDING:
                raise TooManyPendingError
            if keep and i > first and status == FULL and len(self.trail) >= _MOST_KEPT:
                break
            if status == FULL:
                self._widen(2 * len(self.trail))
            elif status == NEEDS_LOGS:
                if keep and i > first and self.edges[i + 1] >= _MOST_KEPT:
                    break
                vector, i = self._step_in_logs(vector, i)[:cut], i + 1
                if keep:
                    self._store(i, vector)
        return i, vector

    def _step_in_logs(self, vector: Floats, i: int) -> Floats:
        x, shot, plain = self.events[:, i].tolist()
        silence, size = self.silence(vector, i), len(vector)
        vector, pending, log_rate = silence.event(shot, plain)
        self.results[:, i], self.in_logs[i] = (silence.log_stay, pending, log_rate), True
        if len(self.sizes.logs) > 1:
            growth = math.log(shot + plain + size) - size * x - silence.log_stay - log_rate
            lost = min(self._leak[0], 1.0) * math.exp(min(growth, 700.0)) + math.exp(-self.depth)
            self._leak[:] = lost, max(lost, self._leak[1])
        return vector

    def _store(self, count: int, vector: Floats) -> None:
        self.edges[count + 1] = end = self.edges[count] + len(vector)
        if end > len(self.trail):
            self._widen(2 * end)
        self.after(count)[:] = vector

    def _widen(self, size: int) -> None:
        wider = np.empty(size)
        wider[: len(self.trail)] = self.trail
        self.trail = wider


def visible_share(bursts: Bursts) -> float:
    """The share of immigrants that lead to an event: all, or those whose burst is not empty."""
    if bursts.observed:
        return 1.0
    size, shape = bursts.size, bursts.shape
    return -math.expm1(-size if shape == math.inf else -shape * math.log1p(size / shape))


def exposure(bursts: Bursts, rate: Steps, times: Floats, waits: Floats) -> Floats:
    """The mean number of background events and visible immigrants in each wait from each time."""
    share, total = visible_share(bursts), np.zeros(len(waits))
    if bursts.background:
        total += bursts.background * waits
    if share and len(rate.rates) > 1:
        total += share * rate.integral(times, waits)
    elif share and rate.rates[0]:
        total += share * rate.rates[0] * waits
    return total
