"""A whole window under shot-noise immigration: its likelihood, and the causes of its events."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streamhawkes._base import Floats, Ints
from streamhawkes._numeric.steps import Steps
from streamhawkes.events import Window
from streamhawkes.filters._posterior import BURST, IMMIGRANT, OFFSPRING, Posterior
from streamhawkes.filters.arma._bursts import Bursts, Pieces
from streamhawkes.filters.arma._logarithms import Silence, compact, ln
from streamhawkes.filters.arma._recursions import GAP, LOG_RATE, LOG_STAY, PLAIN, SHOT, backward
from streamhawkes.filters.arma._run import Run, exposure

DEPTHS = (35.0, 100.0, 300.0, 1500.0)
"""How far below 1 the top of the vector is trimmed, in logarithms, on each attempt."""

_LEAK = 1e-7


class Filtered:
    """The forward pass over a window.

    Events that the model finds very surprising can make a trimmed entry matter. The pass watches
    for that, and is then repeated with a longer vector.
    """

    def __init__(
        self,
        bursts: Bursts,
        rate: Steps,
        window: Window,
        excitation: Floats,
        keep: bool,
        depths: Sequence[float] = DEPTHS,
    ) -> None:
        self.window, self.seeded = window, bool(window.history and bursts.observed)
        gaps = window.gaps[window.history :]
        for depth in depths:
            vector = compact(bursts.sizes(depth).logs) if self.seeded else np.ones(1)
            self.run = run = Run(bursts, rate, vector, gaps, window.scored, excitation, depth, keep)
            if run.leak < _LEAK:
                break
        self.tail, self.tail_pieces = run.then_silence(window.end, window.tail)
        outside = exposure(bursts, rate, np.array([window.start]), np.array([window.duration]))
        logs = float(run.results[LOG_STAY].sum() + run.results[LOG_RATE].sum())
        logs += len(run) * math.log(bursts.decay) + self.tail.log_stay
        self.value = logs - float(outside[0])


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
                    i + 1, last, law, out, tally, shots,
                )  # fmt: skip
            if i >= first:
                rates = run.events[SHOT, i], run.events[PLAIN, i]
                law, *out[:, i] = run.silence(run.after(i), i).smooth(law, rates, tally, shots)
                last = i
    if tallied and filtered.seeded:
        tally[: len(law)] += law
    a, plain = run.bursts.decay, run.events[PLAIN]
    background = out[PLAIN] * (run.bursts.background / a / np.maximum(plain, 1e-300))
    arrived = float(np.maximum(1 - out[SHOT] - out[PLAIN], 0).sum())
    times = _middles(run.pieces, window.scored, a), _middles(filtered.tail_pieces, [window.end], a)
    hidden = np.concatenate(times), np.r_[shots, last_shots]
    return ArmaPosterior(
        filtered.value,
        np.minimum(out[SHOT] + background, 1),
        np.clip(out[PLAIN] - background, 0, 1),
        float(out[SHOT].sum() + hidden[1].sum()) + filtered.seeded,
        arrived + left,
        arrived,
        (waiting + float(out[GAP].sum())) / a,
        tally,
        hidden,
        filtered,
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
