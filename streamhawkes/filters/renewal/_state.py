"""The state under renewal immigration, which hides which event was the last immigrant."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate
from typing import Self

import numpy as np

from streamhawkes._base import Arrays, Floats, Ints
from streamhawkes._numeric.branching import Budget, renewal_arrivals
from streamhawkes._numeric.laws import Law, LogGrid, residual_lives
from streamhawkes.events import Window
from streamhawkes.filters._filter import OneTypeState
from streamhawkes.filters._kernel_sums import Excited, Exponentials
from streamhawkes.filters._outlook import Outlook
from streamhawkes.filters._posterior import IMMIGRANT, OFFSPRING, Posterior
from streamhawkes.filters._updates import Arrivals, Streams, Updates
from streamhawkes.filters.renewal import _single as single
from streamhawkes.filters.renewal._outlook import RenewalOutlook
from streamhawkes.filters.renewal._recursions import (
    AGE,
    AS_IMMIGRANT,
    LOG_INTENSITY,
    LOG_SURVIVAL,
    LOG_WEIGHT,
    NEGLIGIBLE,
    TOTAL,
    backward,
    forward,
    grow_older,
    normalise,
    trace_back,
    updates_of,
)
from streamhawkes.filters.renewal._tables import RenewalTables
from streamhawkes.model import Model, Renewal


class RenewalState(OneTypeState):
    """It carries a probability for each recent event that it was the last immigrant."""

    _tables: RenewalTables
    _step_scores = True

    @staticmethod
    def _tabulate(model: Model, kernel: Exponentials) -> RenewalTables:
        renewal = model.immigration
        assert isinstance(renewal, Renewal)
        law = Law.named(renewal.law, renewal.shape, renewal.scale)
        return RenewalTables(law, kernel, 1 / renewal.mean_rate)

    def _begin(self) -> Arrays:
        return {"candidates": np.zeros((3, 1))}

    def last_immigrant(self) -> tuple[Floats, Floats]:
        weights = np.exp(self._hidden["candidates"][LOG_WEIGHT])
        return self._now - self._hidden["candidates"][AGE], weights / weights.sum()

    def _filter(
        self, arrivals: Arrivals, excited: Excited, streams: Streams, ahead: bool
    ) -> tuple[Updates, Outlook]:
        known = [hidden["candidates"] for hidden in streams.hidden]
        places = np.array([0, *accumulate(candidates.shape[1] for candidates in known)])
        # Only forecasts need the candidates after each event, and copying them costs the most.
        logs, last, spans, edges, trail = forward(
            self._tables.law, arrivals.gaps, excited.excitation, streams.bounds,
            np.concatenate(known, axis=1), places, self._cap, NEGLIGIBLE, ahead,
        )  # fmt: skip
        for hidden, (low, high) in zip(streams.hidden, spans.tolist(), strict=True):
            hidden["candidates"] = last[:, low:high].copy()
        intensity, residual, score, p_immigrant = updates_of(arrivals.gaps, logs, excited.integral)
        updates = Updates(intensity, residual, score, p_immigrant, arrivals.gaps > 0)
        return updates, RenewalOutlook(self._tables, excited.sums, edges, trail)

    def _step(self, time: float) -> float:
        tables, hidden = self._tables, self._hidden
        intensity, self._log_score, hidden["candidates"] = single.step(
            tables.packed, tables.law.table, self._cap, self._row, hidden["candidates"], time
        )
        return intensity

    def _mean_wait(self) -> float:
        tables, known, wait = self._tables, self._hidden["candidates"], math.nan
        if not tables.sharp:
            grid = tables.grid
            wait = single.mean_wait(self._row, known, grid.origin, grid.step, *tables.survival)
        return wait if wait >= 0 else super()._mean_wait()

    def _mean_count(self, horizon: float) -> float:
        tables, known, count = self._tables, self._hidden["candidates"], math.nan
        if horizon > 0 and (table := tables.counts(horizon)[1]) is not None:
            grid, breeding = tables.grid, self._kernel.breeding(horizon)
            count = single.mean_count(self._row, known, grid.origin, grid.step, table, breeding)
        return count if count >= 0 else super()._mean_count(horizon)

    def _wait_for(self, level: float) -> float:
        tables, known = self._tables, self._hidden["candidates"]
        return single.wait_for(tables.packed, tables.law.table, self._row, known, level)

    def outlook(self) -> Outlook:
        known, sums = self._hidden["candidates"], np.array([self._sums])
        return RenewalOutlook(self._tables, sums, np.array([0, known.shape[1]]), known)

    def look_together(self, states: Sequence[Self], waits: Floats) -> Outlook:
        known = [state.carried()[1]["candidates"] for state in states]
        aged = list(map(partial(_aged, self._tables.law), known, waits.tolist()))
        edges = np.array([0, *accumulate(candidates.shape[1] for candidates in known)])
        trail = np.concatenate([candidates for candidates, _ in aged], axis=1)
        return RenewalOutlook(self._tables, self._sums_and_times(states, waits)[0], edges, trail)

    def _pass(self, wait: float) -> None:
        self._hidden["candidates"] = _aged(self._tables.law, self._hidden["candidates"], wait)[0]

    def _immigrants(
        self, rng: np.random.Generator, horizon: float, paths: int, budget: Budget
    ) -> tuple[Floats, Ints]:
        ages = rng.choice(self._hidden["candidates"][AGE], paths, p=self.last_immigrant()[1])
        firsts = residual_lives(self._tables.law, ages, rng.standard_exponential(paths))
        return renewal_arrivals(rng, self._tables.law, firsts, horizon, budget)

    def value(self, window: Window, excitation: Floats) -> float:
        return _Forward(self._tables.law, window, excitation).value

    def posterior(self, window: Window, excitation: Floats) -> Posterior:
        return smooth(self._tables.law, window, excitation)


class _Forward:
    """The forward pass over a whole window, with no cap."""

    def __init__(
        self, law: Law, window: Window, excitation: Floats, floor: float = NEGLIGIBLE
    ) -> None:
        self.law, self.gaps, self.excitation = law, window.gaps[window.history :], excitation
        self.logs, last, ((low, high),), edges, _ = forward(
            law, self.gaps, excitation, bounds=np.array([0, len(self.gaps)]),
            known=np.zeros((3, 1)), places=np.arange(2), cap=0, floor=floor, keep=False,
        )  # fmt: skip
        self.sizes = np.diff(edges, prepend=-1)
        self.last, log_survival = _aged(law, last[:, low:high].copy(), window.tail)
        self.value = float(self.logs[[LOG_SURVIVAL, LOG_INTENSITY]].sum()) + log_survival

    def steps(self) -> Floats:
        """What the backward pass needs of each event, with the start as event 0."""
        immigration, survival, intensity = self.logs
        steps = np.zeros((2, len(self.gaps) + 1))
        with np.errstate(divide="ignore"):
            steps[:, 1:] = immigration - intensity, np.log(self.excitation) - intensity - survival
        return steps


@dataclass(frozen=True, eq=False)
class RenewalPosterior(Posterior):
    """The causes, and what a fit of the law needs.

    Attributes:
        censored: the lags from the window's end back to what may be its last immigrant, and their
            probabilities.
    """

    censored: tuple[Floats, Floats]
    _forward: _Forward

    def sample(self, rng: np.random.Generator) -> Ints:
        run, chances = self._forward, self.censored[1]
        count = len(run.gaps)
        last = count + 1 - len(chances) + int(rng.choice(len(chances), p=chances))
        causes = np.full(count, OFFSPRING)
        found = trace_back(run.law, run.gaps, run.steps(), run.sizes, last, rng.random(count))
        causes[found - 1] = IMMIGRANT
        return causes


def smooth(
    law: Law,
    window: Window,
    excitation: Floats,
    grid: LogGrid | None = None,
    pairs: Floats | None = None,
    floor: float = NEGLIGIBLE,
) -> RenewalPosterior:
    """The posterior of a window.

    The expected gaps between its immigrants are added to `pairs`, on the nodes of `grid`, which
    must cover every distance between two of its events.
    """
    run = _Forward(law, window, excitation, floor)
    chances = np.exp(run.last[LOG_WEIGHT])
    chances /= chances.sum()
    immigrant = np.zeros(len(run.gaps) + 1)
    immigrant[-len(chances) :] = chances
    pairs, steps = np.empty(0) if pairs is None else pairs, run.steps()
    origin, step = (0.0, 1.0) if grid is None else (grid.origin, grid.step)
    backward(law, run.gaps, steps, run.sizes, immigrant, origin, step, pairs)
    share = np.minimum(immigrant[1:], 1)
    # Where the kernel is all but absent, 1 - share is only rounding.
    offspring = np.where(steps[AS_IMMIGRANT, 1:] == 0, 0.0, 1 - share)
    return RenewalPosterior(run.value, share, offspring, (run.last[AGE], chances), run)


def _aged(law: Law, candidates: Floats, wait: float) -> tuple[Floats, float]:
    """The candidates after a silence, and the log probability of no immigrant in it."""
    if wait == 0:
        return candidates, 0.0
    aged, (fresh, scratch) = candidates.copy(), np.empty((2, candidates.shape[1]))
    grow_older(law, wait, aged[AGE], aged[LOG_WEIGHT], aged[TOTAL], fresh, scratch)
    return aged, normalise(aged[LOG_WEIGHT], scratch)
