"""The state under shot-noise immigration, which hides how many burst offspring are to come."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from typing import Self

import numpy as np

from streamhawkes._base import Arrays, Floats, Ints
from streamhawkes._numeric.branching import (
    Budget,
    exponential_delays,
    generations,
    poisson_arrivals,
)
from streamhawkes._numeric.steps import Steps
from streamhawkes.events import Window
from streamhawkes.filters._factors import BEFORE, MEAN, outside_of
from streamhawkes.filters._filter import OneTypeState
from streamhawkes.filters._kernel_sums import Excited, Exponentials
from streamhawkes.filters._outlook import Outlook
from streamhawkes.filters._posterior import Posterior
from streamhawkes.filters._updates import Arrivals, Streams, Updates
from streamhawkes.filters.arma import _single as single
from streamhawkes.filters.arma._bursts import Bursts
from streamhawkes.filters.arma._logarithms import as_plain
from streamhawkes.filters.arma._outlook import ArmaOutlook, Vectors
from streamhawkes.filters.arma._recursions import SHOT, updates_of
from streamhawkes.filters.arma._run import Filtered, ForwardPass, smooth
from streamhawkes.filters.arma._tables import DEPTH, ArmaTables
from streamhawkes.model import Model, ShotNoise, steps_of

_NONE = np.empty(0)


class ArmaState(OneTypeState):
    """It carries a probability for each number of burst offspring that may be pending."""

    _tables: ArmaTables
    _step_scores = True

    @staticmethod
    def _tabulate(model: Model, kernel: Exponentials) -> ArmaTables:
        shot_noise = model.immigration
        assert isinstance(shot_noise, ShotNoise)
        return ArmaTables(
            Bursts.of(shot_noise), steps_of(shot_noise.rate), kernel, model.time_scale
        )

    def _begin(self) -> Arrays:
        return {"pending": np.ones(1)}

    @property
    def _rate(self) -> Steps:
        return self._tables.steps.shifted(self._origin_ns / 1e9)

    def pending_offspring(self) -> Floats:
        return as_plain(self._hidden["pending"]).copy()

    def _filter(
        self, arrivals: Arrivals, excited: Excited, streams: Streams, ahead: bool
    ) -> tuple[Updates, Outlook]:
        tables, gaps, clock = self._tables, arrivals.gaps, arrivals.clock
        bursts, known = tables.bursts, [hidden["pending"] for hidden in streams.hidden]
        starts, low = np.zeros((len(gaps), 3), np.int64), 0
        for s, first in enumerate(streams.bounds[: len(known) if len(gaps) else 0].tolist()):
            # An observed immigrant at the start is history, but its burst is still to come.
            if (history := gaps.item(first) == 0) and bursts.observed:
                known[s] = tables.seeded
            starts[first] = low, (low := low + len(known[s])), history
        factors = arrivals.factors
        shots = None if factors is None else self._rate.before(clock) * factors[:, BEFORE, 0]
        run = ForwardPass(
            bursts, self._rate, known[0], gaps, clock, excited.excitation, DEPTH,
            keep=ahead or len(known) > 1, streams=(starts, np.concatenate(known)), shots=shots,
        )  # fmt: skip
        lasts = [*_after(run.vectors, streams.bounds[1:-1].tolist()), run.vector]
        for hidden, vector in zip(streams.hidden, lasts, strict=True):
            hidden["pending"] = vector
        exposed = run.exposed() if factors is None else run.exposed() * factors[:, MEAN, 0]
        intensity, residual, log_score, p_immigrant = updates_of(
            bursts.decay, bursts.background, gaps, run.events[SHOT], run.results, exposed,
            excited.excitation, excited.integral,
        )  # fmt: skip
        updates = Updates(intensity, residual, log_score, p_immigrant, gaps > 0)
        return updates, ArmaOutlook(tables, run.rate, excited.sums, clock, run.vectors)

    def _step(self, time: float) -> float:
        tables, hidden = self._tables, self._hidden
        if not tables.constant:
            return math.nan
        intensity, self._log_score, hidden["pending"] = single.step(
            tables.packed, tables.taps, self._row, hidden["pending"], time
        )
        return intensity

    def _mean_wait(self) -> float:
        tables, vector = self._tables, self._hidden["pending"]
        if not tables.steady:
            return super()._mean_wait()
        return single.mean_wait(tables.packed, tables.step, tables.grid, self._row, vector)

    def _mean_count(self, horizon: float) -> float:
        if not self._tables.constant:
            return super()._mean_count(horizon)
        (each, steady), breeding = self._tables.counts(horizon), self._kernel.breeding(horizon)
        return single.mean_count(each, steady, breeding, self._row, self._hidden["pending"])

    def _wait_for(self, level: float) -> float:
        tables, vector = self._tables, self._hidden["pending"]
        if not tables.steady:
            return super()._wait_for(level)
        return single.wait_for(tables.packed, tables.chances, self._row, vector, level)

    def outlook(self) -> Outlook:
        vector, now, sums = self._hidden["pending"], np.array([self._now]), np.array([self._sums])
        vectors = [(0, vector, np.array([0, len(vector)]))]
        return ArmaOutlook(self._tables, self._rate, sums, now, vectors.__iter__)

    def look_together(self, states: Sequence[Self], waits: Floats) -> Outlook:
        sums, times = self._sums_and_times(states, waits)
        known = (state.carried()[1]["pending"] for state in states)
        each = list(map(self._drained, known, times.tolist(), waits.tolist()))
        vectors = [(0, np.concatenate(each), np.cumsum([0, *map(len, each)]))]
        return ArmaOutlook(self._tables, self._rate, sums, times, vectors.__iter__)

    def _pass(self, wait: float) -> None:
        self._hidden["pending"] = self._drained(self._hidden["pending"], self._now + wait, wait)

    def _drained(self, vector: Floats, time: float, wait: float) -> Floats:
        """A vector after the silence that ends at this time."""
        if wait == 0:
            return vector
        bursts = self._tables.bursts
        run = ForwardPass(bursts, self._rate, vector, _NONE, _NONE, _NONE, DEPTH, keep=False)
        return run.then_silence(time, wait)[0].vector()

    def _immigrants(
        self, rng: np.random.Generator, horizon: float, paths: int, budget: Budget
    ) -> tuple[Floats, Ints]:
        bursts, chances = self._tables.bursts, as_plain(self._hidden["pending"])
        shots, owners = poisson_arrivals(rng, self._rate, self._now, horizon, paths, budget)
        background = Steps([0.0, 1.0], [bursts.background])
        drawn = [poisson_arrivals(rng, background, 0.0, horizon, paths, budget)]
        if bursts.observed:
            drawn.append((shots, owners))
        share = -np.expm1(-bursts.decay * horizon)
        due = rng.binomial(rng.choice(len(chances), paths, p=chances / chances.sum()), share)
        budget.spend(int(due.sum()))
        waits = -np.log1p(-share * rng.random(due.sum())) / bursts.decay
        drawn.append((waits, np.repeat(np.arange(paths), due)))
        shape, delays = bursts.shape, exponential_delays(np.ones(1), np.array([bursts.decay]))
        marks = (lambda count: rng.gamma(shape, 1 / shape, count)) if shape < np.inf else None
        for born, parents in generations(rng, shots, bursts.size, delays, horizon, budget, marks):
            drawn.append((born, owners[parents]))
            break
        return np.concatenate([w for w, _ in drawn]), np.concatenate([o for _, o in drawn])

    def value(self, window: Window, excitation: Floats) -> float:
        return self._filtered(window, excitation, keep=False).value

    def posterior(self, window: Window, excitation: Floats) -> Posterior:
        return smooth(self._filtered(window, excitation, keep=True))

    def _filtered(self, window: Window, excitation: Floats, *, keep: bool) -> Filtered:
        scaled = outside_of(self._model, window) if self._model.effects else None
        return Filtered(self._tables.bursts, self._rate, window, excitation, keep, scaled=scaled)


def _after(vectors: Vectors, counts: list[int]) -> list[Floats]:
    """The vectors after so many events, which are rising numbers."""
    found: list[Floats] = []
    for first, trail, edges in vectors() if counts else ():
        for count in counts[len(found) : bisect_right(counts, first + len(edges) - 1)]:
            found.append(trail[edges[count - first - 1] : edges[count - first]].copy())
    return found
