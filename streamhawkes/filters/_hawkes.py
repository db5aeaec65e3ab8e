"""The state under Poisson immigration at a constant rate, where nothing is hidden."""

import math
from functools import lru_cache

import numpy as np

from streamhawkes._numeric.branching import Budget
from streamhawkes._numeric.jit import jit
from streamhawkes._types import Floats, Ints, Ties
from streamhawkes.filters._hawkes_outlook import HawkesOutlook, HawkesTables
from streamhawkes.filters._kernel_sums import excite, shared_exponentials
from streamhawkes.filters._outlook import Outlook, Updates
from streamhawkes.filters._state import State
from streamhawkes.model import Model


class HawkesState(State):
    """The kernel's P sums are the whole state."""

    def __init__(self, model: Model, start: float | None, ties: Ties, origin_ns: int) -> None:
        super().__init__(model, start, ties, origin_ns)
        self._tables, self._terms = _prepare(model)
        self._rate = self._tables.rate

    def update(self, time: float) -> float:
        """Take one event, and return the intensity just before it."""
        # One step costs less in plain Python than a call into compiled code does.
        try:
            time = float(time)
        except (TypeError, ValueError, OverflowError):
            return super().update(time)
        gap = time - self._time
        if not 0.0 < gap < math.inf:
            return super().update(time)
        intensity = self._rate
        sums = self._sums
        for j, minus_decay, jump in self._terms:
            before = sums[j] * math.exp(minus_decay * gap)
            intensity += jump * before
            sums[j] = before + 1.0
        self._time = time
        self._events += 1
        self._last_intensity = intensity
        return intensity

    def _filter(self, gaps: Floats, clock: Floats, sums: Floats) -> tuple[Updates, Outlook]:
        earlier = sums.copy()
        excitation, integral, history = excite(gaps, self._weights, self._decays, sums)
        updates = score(
            gaps, np.full(len(gaps), self._rate), self._rate * gaps, excitation, integral
        )
        if self._rate == 0:
            self._rescue(updates, gaps, np.vstack([earlier, history]))
        return updates, HawkesOutlook(self._tables, history)

    def _rescue(self, updates: Updates, gaps: Floats, sums: Floats) -> None:
        """With no immigration a long gap underflows the intensity, but its log is still finite."""
        for i in np.flatnonzero((updates.intensity < 1e-290) & updates.scored):
            with np.errstate(divide="ignore"):
                terms = np.log(self._weights * self._decays * sums[i]) - self._decays * gaps[i]
            updates.log_score[i] = np.logaddexp.reduce(terms) - updates.residual[i]
            updates.p_immigrant[i] = updates.log_score[i] == -math.inf

    def _outlook(self) -> Outlook:
        return HawkesOutlook(self._tables, np.array([self._sums]))

    def _pass(self, wait: float) -> None:
        """A silence says nothing about Poisson immigrants."""

    def _immigrants(
        self, rng: np.random.Generator, horizon: float, paths: int, budget: Budget
    ) -> tuple[Floats, Ints]:
        count = budget.draw_count(rng, self._rate * horizon * paths)
        return horizon * rng.random(count), rng.integers(paths, size=count)


def score(
    gaps: Floats, rate: Floats, rate_integral: Floats, excitation: Floats, integral: Floats
) -> Updates:
    """The updates of events whose immigration rate, and its integral over each gap, are known."""
    out = np.empty((4, len(gaps)))
    _score(gaps, rate, rate_integral, excitation, integral, out)
    return Updates(out[0], out[1], out[2], out[3], gaps > 0)


@jit
def _score(
    gaps: Floats,
    rate: Floats,
    rate_integral: Floats,
    excitation: Floats,
    integral: Floats,
    out: Floats,
) -> None:
    for i in range(len(gaps)):
        intensity = rate[i] + excitation[i]
        residual = rate_integral[i] + integral[i]
        out[0, i] = intensity
        out[1, i] = residual
        out[2, i] = math.log(intensity) - residual if gaps[i] > 0 else 0.0
        out[3, i] = rate[i] / intensity if intensity > 0 else 1.0


@lru_cache(maxsize=64)
def _prepare(model: Model) -> tuple[HawkesTables, list[tuple[int, float, float]]]:
    """What all states of one model share."""
    w, b = shared_exponentials(model)
    terms = list(zip(range(len(w)), (-b).tolist(), (w * b).tolist(), strict=True))
    return HawkesTables(model.immigration.mean_rate, w, b), terms
