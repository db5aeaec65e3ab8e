"""Whole passes of the ARMA filter: forwards over many events, and backwards to smooth a window.

They call the compiled loops of `_recursions`, and take the rare steps that would underflow there in
`_logarithms`. A vector has the probability of each number of burst offspring still to come.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from streamhawkes._base import Floats, Ints
from streamhawkes._numeric.steps import Steps
from streamhawkes.events import Window
from streamhawkes.filters._posterior import BURST, IMMIGRANT, OFFSPRING, Posterior
from streamhawkes.filters.arma._bursts import (
    MAX_PENDING,
    NO_PIECES,
    Bursts,
    Pieces,
    TooManyPendingError,
)
from streamhawkes.filters.arma._logarithms import Silence, compact, ln
from streamhawkes.filters.arma._recursions import (
    FULL,
    GAP,
    HIGH,
    HISTORY,
    LOG_RATE,
    LOG_STAY,
    LOST,
    LOW,
    NEEDS_LOGS,
    P_PLAIN,
    P_SHOT,
    PLAIN,
    SHOT,
    WAITING,
    WORST,
    backward,
    forward,
    is_plain,
)

_MOST_KEPT = 2**23
"""The entries of past vectors held at once. Earlier stretches are filtered again when needed."""

DEPTHS = (35.0, 100.0, 300.0, 1500.0)
"""How far below 1 the top of the vector is trimmed, in logarithms, on each attempt."""

_LEAK = 1e-7


class ForwardPass:
    """The forward pass over some gaps. If `keep`, `stretches` gives the vectors on the way.

    The gaps may be those of one stream after another: `streams` then has the table of their starts
    and their vectors, as `forward` takes them, and `vector` is the first stream's.
    Under covariates, `shots` has the rate of observed immigrants just before each event.

    Attributes:
        events, pieces, results: the tables of `_recursions`.
        in_logs: which steps needed logarithms.
        vector: the vector after the last event.
        leak: an estimate of the largest share of the probability that trimming has lost.
        trail, edges: the vectors of the current stretch, as `forward` lays them out.
    """

    _streams: tuple[Ints, Floats] = np.empty((0, 3), np.int64), np.empty(0)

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
        streams: tuple[Ints, Floats] | None = None,
        shots: Floats | None = None,
    ) -> None:
        if streams is not None:
            self._streams = streams
        self.bursts, self.rate, self.depth, self.sizes = bursts, rate, depth, bursts.sizes(depth)
        self._gaps, self._ends, count, a = gaps, ends, len(gaps), bursts.decay
        self.events, self.results = np.zeros((3, count)), np.empty((3, count))
        self.events[GAP], self.events[PLAIN] = gaps * a, (excitation + bursts.background) / a
        self.pieces = self.cut(ends, gaps)
        if shots is not None:
            self.events[SHOT] = shots / a
        elif bursts.observed:
            self.events[SHOT] = (rate.rates[0] if len(rate.rates) == 1 else rate.before(ends)) / a
        self.in_logs = np.zeros(count, bool)
        self.edges = np.zeros(count + 2 if keep else 0, np.int64)
        self.trail = np.empty(min(128 * (count + 2), _MOST_KEPT) if keep else 0)
        self._starts, self._leak, done = [(0, vector)], np.zeros(2), 0
        while True:
            done, self.vector = self._advance(*self._starts[-1], count)
            if done == count:
                break
            self._starts.append((done, self.vector))
        self._current, self.leak = len(self._starts) - 1, float(self._leak[WORST])

    def __len__(self) -> int:
        return len(self._gaps)

    def cut(self, ends: Floats, waits: Floats) -> Pieces:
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

    def exposed(self) -> Floats:
        """The mean number of background events and visible immigrants in each gap."""
        return exposure(self.bursts, self.rate, self._ends - self._gaps, self._gaps)

    def stretches(self, backwards: bool = False) -> Iterator[tuple[int, int]]:
        """Make each stretch current in turn; it has the vectors after `first` to `last` events."""
        lasts = [first for first, _ in self._starts[1:]] + [len(self)]
        for index in range(len(lasts))[:: -1 if backwards else 1]:
            if index != self._current:
                self._advance(*self._starts[index], lasts[index])
                self._current = index
            yield self._starts[index][0], lasts[index]

    def vectors(self) -> Iterator[tuple[int, Floats, Ints]]:
        """For each stretch: its first event, and the trail and edges of the vectors after each."""
        for first, last in self.stretches():
            yield first, self.trail, self.edges[first + 1 : last + 2]

    def after(self, count: int) -> Floats:
        """The vector after so many events, which must be in the current stretch."""
        return self.trail[self.edges[count] : self.edges[count + 1]]

    def _advance(self, first: int, vector: Floats, last: int) -> tuple[int, Floats]:
        """Filter up to event `last`, or until the trail is full."""
        i, keep, cut = first, len(self.edges) > 0, self.bursts.cut
        starts, known = self._streams
        if keep:
            self.edges[first] = 0
            self._store(first, vector)
        while i < last:
            status = NEEDS_LOGS
            if len(starts) and starts[i, HIGH]:
                vector = known[starts[i, LOW] : starts[i, HIGH]]
            if is_plain(vector):
                i, vector, status = forward(
                    self.events, self.pieces, self.sizes, self.depth, cut, vector, starts, known,
                    first=i, last=last, out=self.results, trail=self.trail, edges=self.edges,
                    leak=self._leak,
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
        if len(starts := self._streams[0]) and starts[i, HISTORY]:
            self.results[:, i] = 0.0
            return vector
        x, shot, plain = self.events[:, i].tolist()
        silence, size = self.silence(vector, i), len(vector)
        vector, pending, log_rate = silence.event(shot, plain)
        self.results[:, i], self.in_logs[i] = (silence.log_stay, pending, log_rate), True
        if len(self.sizes.logs) > 1:
            growth = math.log(shot + plain + size) - size * x - silence.log_stay - log_rate
            lost = min(self._leak[LOST], 1.0) * math.exp(min(growth, 700.0)) + math.exp(-self.depth)
            self._leak[:] = lost, max(lost, self._leak[WORST])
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


class Filtered:
    """The forward pass over a window.

    Events that the model finds very surprising can make a trimmed entry matter. The pass watches
    for that, and is then repeated with a longer vector. Under covariates, `scaled` has the rate of
    observed immigrants at each scored event, and its integral.
    """

    def __init__(
        self,
        bursts: Bursts,
        rate: Steps,
        window: Window,
        excitation: Floats,
        keep: bool,
        depths: Sequence[float] = DEPTHS,
        scaled: tuple[Floats, float] | None = None,
    ) -> None:
        self.window, self.seeded = window, bool(window.history and bursts.observed)
        gaps = window.gaps[window.history :]
        start, length = np.array([window.start]), np.array([window.duration])
        shots, outside = scaled or (None, exposure(bursts, rate, start, length).item())
        for depth in depths:
            vector = compact(bursts.sizes(depth).logs) if self.seeded else np.ones(1)
            run = ForwardPass(
                bursts, rate, vector, gaps, window.scored, excitation, depth, keep, shots=shots
            )
            if run.leak < _LEAK:
                break
        self.run = run
        self.tail, self.tail_pieces = run.then_silence(window.end, window.tail)
        logs = float(run.results[LOG_STAY].sum() + run.results[LOG_RATE].sum())
        logs += len(run) * math.log(bursts.decay) + self.tail.log_stay
        self.value = logs - outside


@dataclass(frozen=True, eq=False)
class ArmaPosterior(Posterior):
    """The causes, and what a fit of the bursts needs. Each is a mean, given all the events.

    With hidden immigrants, `p_immigrant` is the probability of being a background event.

    Attributes:
        bursts: the number of bursts. One at the start counts; empty hidden ones do not.
        offspring: the sum of their sizes, with the offspring that come after the window.
        arrived: the burst offspring within the window.
        waiting: the integral over the window of the number that are pending.
        tally: the number of bursts of each size, if it was asked for.
        hidden: times, and the number of hidden bursts in the step of the rate at each.
    """

    bursts: float
    offspring: float
    arrived: float
    waiting: float
    tally: Floats
    hidden: tuple[Floats, Floats]
    _filtered: Filtered

    def sample(self, rng: np.random.Generator) -> Ints:
        run, tail = self._filtered.run, self._filtered.tail
        causes, c = np.empty(len(run), np.int64), run.sizes.logs
        pending = _before(rng, tail, _pick(rng, tail.w))
        for first, last in run.stretches(backwards=True):
            for i in range(last - 1, first - 1, -1):
                silence, (_, shot, plain) = run.silence(run.after(i), i), run.events[:, i]
                w = np.r_[silence.w, np.full(max(pending + 2 - len(silence.w), 0), -math.inf)]
                sizes = min(pending + 1, len(c))
                shots = ln(shot) + c[:sizes] + w[pending::-1][:sizes]
                others = [ln(plain) + w[pending], math.log(pending + 1) + w[pending + 1]]
                choice = _pick(rng, np.r_[shots, others]) - sizes
                causes[i] = IMMIGRANT if choice < 0 else (OFFSPRING, BURST)[choice]
                if choice == 0 and rng.random() * plain * run.bursts.decay < run.bursts.background:
                    causes[i] = IMMIGRANT
                pending += choice if choice >= 0 else -(choice + sizes)
                pending = _before(rng, silence, min(pending, len(silence.w) - 1))
        return causes


def smooth(filtered: Filtered, tallied: bool = False) -> ArmaPosterior:
    """The backward pass over a forward one that kept its vectors."""
    run, tail, window = filtered.run, filtered.tail, filtered.window
    tally, out = np.zeros(len(run.sizes.logs) if tallied else 0), np.empty((3, len(run)))
    shots, last_shots = np.zeros(len(run.pieces.rates)), np.zeros(len(filtered.tail_pieces.rates))
    law = np.exp(tail.w - tail.log_stay)
    left = float(law @ np.arange(len(law)))
    law, waiting, _, _ = tail.smooth(law, None, tally, last_shots)
    for first, last in run.stretches(backwards=True):
        for i in [*(first + np.flatnonzero(run.in_logs[first:last]))[::-1].tolist(), first - 1]:
            if i + 1 < last:
                law = backward(
                    run.events, run.pieces, run.sizes, run.depth, run.trail, run.edges,
                    first=i + 1, last=last, smoothed=law, out=out, tally=tally, shots=shots,
                )  # fmt: skip
            if i >= first:
                rates = run.events[SHOT, i], run.events[PLAIN, i]
                law, *out[:, i] = run.silence(run.after(i), i).smooth(law, rates, tally, shots)
                last = i
    if tallied and filtered.seeded:
        tally[: len(law)] += law
    a, plain = run.bursts.decay, run.events[PLAIN]
    background = out[P_PLAIN] * (run.bursts.background / a / np.maximum(plain, 1e-300))
    arrived = float(np.maximum(1 - out[P_SHOT] - out[P_PLAIN], 0).sum())
    times = _middles(run.pieces, window.scored, a), _middles(filtered.tail_pieces, [window.end], a)
    hidden = np.concatenate(times), np.r_[shots, last_shots]
    return ArmaPosterior(
        value=filtered.value,
        p_immigrant=np.minimum(out[P_SHOT] + background, 1),
        p_offspring=np.clip(out[P_PLAIN] - background, 0, 1),
        bursts=float(out[P_SHOT].sum() + hidden[1].sum()) + filtered.seeded,
        offspring=arrived + left,
        arrived=arrived,
        waiting=(waiting + float(out[WAITING].sum())) / a,
        tally=tally,
        hidden=hidden,
        _filtered=filtered,
    )


def _middles(pieces: Pieces, ends: Floats | list[float], decay: float) -> Floats:
    if not len(pieces.edges):
        return np.empty(0)
    behind = (pieces.behind + pieces.lengths / 2) / decay
    return np.asarray(np.repeat(ends, np.diff(pieces.edges)) - behind)


def _pick(rng: np.random.Generator, logs: Floats) -> int:
    """An index, with these log weights."""
    return int(np.argmax(logs + rng.gumbel(size=len(logs))))


def _before(rng: np.random.Generator, silence: Silence, pending: int) -> int:
    """A draw of K at the beginning of a silence, given K at its end."""
    if len(silence.e) == 1:
        return pending
    earlier = np.arange(max(pending + 1 - len(silence.e), 0), min(pending + 1, len(silence.v)))
    return int(earlier[_pick(rng, silence.v[earlier] + silence.e[pending - earlier])])
