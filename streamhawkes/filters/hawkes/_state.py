"""The states under Poisson immigration, where nothing is hidden and the kernel's sums are all."""

import math

import numpy as np

from streamhawkes._base import Arrays, Floats, Ints, Ties
from streamhawkes._numeric.branching import Budget, poisson_arrivals
from streamhawkes._numeric.steps import Steps
from streamhawkes.events import Window
from streamhawkes.filters._factors import outside_of
from streamhawkes.filters._filter import Filter, FilterRows, OneTypeState
from streamhawkes.filters._kernel_sums import Excited, Exponentials
from streamhawkes.filters._outlook import Outlook
from streamhawkes.filters._posterior import IndependentPosterior, Posterior
from streamhawkes.filters._updates import Arrivals, Streams, Updates, poisson_updates
from streamhawkes.filters.hawkes import _single as single
from streamhawkes.filters.hawkes._outlook import ConstantOutlook, PoissonTables
from streamhawkes.filters.hawkes._rows import PoissonRows, SumRows
from streamhawkes.filters.hawkes._varying import VaryingOutlook
from streamhawkes.model import Model, Poisson, steps_of

_NOTHING = np.empty(0)


class PoissonState(OneTypeState):
    """The rate is any step function."""

    _tables: PoissonTables

    @staticmethod
    def _tabulate(model: Model, kernel: Exponentials) -> PoissonTables:
        assert isinstance(model.immigration, Poisson)
        return PoissonTables(steps_of(model.immigration.rate), kernel, model.time_scale)

    @property
    def _rate(self) -> Steps:
        return self._tables.steps.shifted(self._origin_ns / 1e9)

    def _filter(
        self, arrivals: Arrivals, excited: Excited, streams: Streams, ahead: bool
    ) -> tuple[Updates, Outlook]:
        rate, gaps, clock = self._rate, arrivals.gaps, arrivals.clock
        integrals = rate.integral(clock - gaps, gaps)
        updates = poisson_updates(
            gaps, rate.before(clock), integrals, *excited[:2], factors=arrivals.factors
        )
        return updates, self._outlook(excited.sums, clock - rate.edges[0])

    def outlook(self) -> Outlook:
        return self._outlook(np.array([self._sums]), self._now - self._rate.edges[:1])

    def rows(self) -> FilterRows | None:
        return PoissonRows([self._model], lambda _: self.copy())

    def _outlook(self, sums: Floats, positions: Floats) -> Outlook:
        return VaryingOutlook(self._tables.varying, np.zeros(len(sums), np.int64), sums, positions)

    def _immigrants(
        self, rng: np.random.Generator, horizon: float, paths: int, budget: Budget
    ) -> tuple[Floats, Ints]:
        return poisson_arrivals(rng, self._rate, self._now, horizon, paths, budget)

    def posterior(self, window: Window, excitation: Floats) -> Posterior:
        if self._model.effects:
            return IndependentPosterior.of(*outside_of(self._model, window), excitation)
        total = float(self._rate.integral(window.start, window.duration))
        return IndependentPosterior.of(self._rate.before(window.scored), total, excitation)


class HawkesState(PoissonState):
    """The rate is constant. Its quickest calls take the row, and the parameters as one array."""

    takes_together = False

    def _begin(self) -> Arrays:
        # `_law` is empty for a model with marks, whose events `single.step` then declines.
        self._mu = float(self._tables.rates[0])
        self._law = self._tables.packed if self._unlabelled else _NOTHING
        return {}

    def update(self, time: float, type: object = None, mark: float | None = None) -> float:
        # The compiled step checks the order itself. The general checks would double its cost.
        bare = time.__class__ is float and type is None and mark is None
        if bare and (intensity := single.step(self._law, self._row, time)) >= 0.0:
            return intensity
        return super().update(time, type, mark)

    def rows(self) -> FilterRows | None:
        # With no immigration, only a state's own filter keeps the log score of a long gap finite.
        return SumRows(self.copy(), self._tables) if self._mu > 0 else None

    def _step(self, time: float) -> float:
        return single.step(self._law, self._row, time)

    def _mean_wait(self) -> float:
        tables = self._tables
        return single.mean_wait(tables.packed, tables.grid, self._row) if self._mu else math.inf

    def _mean_count(self, horizon: float) -> float:
        return single.mean_count(self._tables.counts(horizon), self._row)

    def _wait_for(self, level: float) -> float:
        return single.wait_for(self._tables.packed, self._row, level)

    def _filter(
        self, arrivals: Arrivals, excited: Excited, streams: Streams, ahead: bool
    ) -> tuple[Updates, Outlook]:
        gaps = arrivals.gaps
        updates = poisson_updates(
            gaps,
            np.full(len(gaps), self._mu),
            self._mu * gaps,
            *excited[:2],
            factors=arrivals.factors,
        )
        if self._mu == 0:
            self._rescue(updates, gaps, np.vstack([self._sums, excited.sums]))
        return updates, ConstantOutlook(self._tables, excited.sums)

    def _rescue(self, updates: Updates, gaps: Floats, sums: Floats) -> None:
        """With no immigration a long gap underflows the intensity, but its log is still finite."""
        w, b = self._kernel.w, self._kernel.b
        for i in np.flatnonzero((updates.intensity < 1e-290) & updates.scored):
            with np.errstate(divide="ignore"):
                terms = np.log(w * b * sums[i]) - b * gaps[i]
            updates.log_score[i] = np.logaddexp.reduce(terms) - updates.residual[i]
            updates.p_immigrant[i] = updates.log_score[i] == -math.inf

    def outlook(self) -> Outlook:
        return ConstantOutlook(self._tables, np.array([self._sums]))


def new_filter(model: Model, start: float | None, ties: Ties, origin_ns: int, cap: int) -> Filter:
    """The quicker state if the rate is constant."""
    assert isinstance(model.immigration, Poisson)
    kind = HawkesState if isinstance(model.immigration.rate, float) else PoissonState
    return kind(model, start, ties, origin_ns, cap)
