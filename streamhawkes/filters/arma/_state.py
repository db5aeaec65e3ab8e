"""The state under shot-noise immigration, which hides how many burst offspring are to come."""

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
from streamhawkes.filters._filter import OneTypeState
from streamhawkes.filters._kernel_sums import Excited, Exponentials
from streamhawkes.filters._outlook import Outlook
from streamhawkes.filters._updates import Arrivals, Posterior, Updates
from streamhawkes.filters.arma._bursts import Bursts
from streamhawkes.filters.arma._logarithms import as_plain, compact
from streamhawkes.filters.arma._outlook import DEPTH, ArmaOutlook, ArmaTables
from streamhawkes.filters.arma._recursions import LOG_RATE, PENDING, SHOT
from streamhawkes.filters.arma._run import Filtered, Run, smooth
from streamhawkes.model import Model, ShotNoise, steps_of

_NONE = np.empty(0)


class ArmaState(OneTypeState):
    """It carries a probability for each number of burst offspring that may be pending."""

    _tables: ArmaTables

    @staticmethod
    def _tabulate(model: Model, kernel: Exponentials) -> ArmaTables:
        own = model.immigration
        assert isinstance(own, ShotNoise)
        return ArmaTables(Bursts.of(own), steps_of(own.rate), kernel, model.time_scale)

    def _begin(self) -> Arrays:
        return {"pending": np.ones(1)}

    @property
    def _rate(self) -> Steps:
        return self._tables.steps.shifted(self._origin_ns / 1e9)

    def pending_offspring(self) -> Floats:
        return as_plain(self._hidden["pending"]).copy()

    def _filter(self, arrivals: Arrivals, excited: Excited, ahead: bool) -> tuple[Updates, Outlook]:
        bursts, gaps, clock = self._tables.bursts, arrivals.gaps, arrivals.clock
        skip, vector = int(len(gaps) > 0 and gaps[0] == 0), self._hidden["pending"]
        if skip and bursts.observed:
            vector = compact(bursts.sizes(DEPTH).logs)
        run = self._run(vector, gaps[skip:], clock[skip:], excited.excitation[skip:])
        outside = np.full(len(gaps), bursts.background)
        burst, residual, logs = np.zeros((3, len(gaps)))
        outside[skip:] += bursts.decay * run.events[SHOT]
        if skip and bursts.observed:
            outside[0] = run.rate.before(clock[0])
        burst[skip:] = bursts.decay * run.results[PENDING]
        logs[skip:] = run.results[LOG_RATE] + np.log(bursts.decay)
        residual[skip:] = run.residuals() + excited.integral[skip:]
        intensity, scored = outside + burst + excited.excitation, gaps > 0
        share = np.where(scored & (logs > -np.inf), outside / np.maximum(intensity, 1e-300), 1)
        self._hidden["pending"] = run.vector
        updates = Updates(intensity, residual, logs - residual, share, scored)
        return updates, ArmaOutlook(self._tables, excited.sums, clock, run)

    def outlook(self) -> Outlook:
        now, sums = np.array([self._now]), np.array([self._sums])
        return ArmaOutlook(self._tables, sums, now, self._run(self._hidden["pending"]))

    def _pass(self, wait: float) -> None:
        silence, _ = self._run(self._hidden["pending"]).then_silence(self._now + wait, wait)
        self._hidden["pending"] = silence.vector()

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
        return Filtered(self._tables.bursts, self._rate, window, excitation, keep=False).value

    def posterior(self, window: Window, excitation: Floats) -> Posterior:
        return smooth(Filtered(self._tables.bursts, self._rate, window, excitation, keep=True))

    def _run(
        self, vector: Floats, gaps: Floats = _NONE, ends: Floats = _NONE, excitation: Floats = _NONE
    ) -> Run:
        return Run(
            self._tables.bursts, self._rate, vector, gaps, ends, excitation, DEPTH, keep=True
        )
