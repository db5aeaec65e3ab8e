"""The state of a corrected model: the base's own filter, and a memory of the recent events."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import count
from typing import Self

import numpy as np

from streamhawkes._base import Arrays, EventLimitError, Floats, Ints
from streamhawkes._numeric.branching import Budget
from streamhawkes.events import Window
from streamhawkes.filters._filter import MAX_CANDIDATES, Filter, FilterRows, family_filter
from streamhawkes.filters._kernel_sums import INTENSITY, Exponentials, note
from streamhawkes.filters._outlook import Outlook
from streamhawkes.filters._paths import Drawn
from streamhawkes.filters._posterior import Posterior
from streamhawkes.filters._updates import Arrivals, Updates, owners_of
from streamhawkes.filters.corrected._corrector import Corrector
from streamhawkes.filters.corrected._outlook import CorrectedOutlook
from streamhawkes.model import Model

_FIRST = np.zeros(1, np.int64)
_STRETCH, _HOPELESS = 10_000, 1e10
"""A path stops if, at the pace of its last so many events, it would have so many more."""


class CorrectedState(Filter):
    """The base filter takes the same events as it would alone, and knows nothing of this one."""

    _tables: Corrector

    @staticmethod
    def _tabulate(model: Model, kernel: Exponentials) -> Corrector:
        return Corrector(model)

    def _begin(self) -> Arrays:
        base = self._model.base
        self._inner = family_filter(base, self.time, self._ties, self._origin_ns, self._cap)
        return {"correction": self._tables.blank[None]}

    @classmethod
    def over(cls, model: Model, base: Filter, memory: Floats) -> Self:
        """The state that has a past which this base filter and this memory have seen."""
        state = cls(model, None, "error", 0, MAX_CANDIDATES)
        state._inner = base
        state.restore({**base.snapshot(), "correction": memory})
        return state

    @property
    def base(self) -> Filter:
        """The base's filter, at this one's clock."""
        self._inner.amend(self._events, time=self._time, origin_ns=self._origin_ns)
        return self._inner

    @property
    def takes_together(self) -> bool:  # type: ignore[override]
        return self._inner.takes_together

    def take(self, arrivals: Arrivals) -> tuple[Updates, Outlook]:
        return self._correct(
            [self], np.array([0, len(arrivals)]), arrivals, self.base.take(arrivals)
        )

    def take_together(
        self, states: Sequence[Self], bounds: Ints, arrivals: Arrivals
    ) -> tuple[Updates, Outlook]:
        taken = self._inner.take_together([state.base for state in states], bounds, arrivals)
        return self._correct(states, bounds, arrivals, taken)

    def _correct(
        self,
        states: Sequence[Self],
        bounds: Ints,
        arrivals: Arrivals,
        taken: tuple[Updates, Outlook],
    ) -> tuple[Updates, Outlook]:
        carried, slots = [state.carried() for state in states], owners_of(bounds)
        memories = np.concatenate([hidden["correction"] for _, hidden in carried])
        passed = self._tables.remember(arrivals, taken, memories, slots)
        updates, outlook = self._tables.score(passed, memories, slots)
        rows = np.array([row for row, _ in carried])
        note(slots, arrivals.clock, updates.intensity, rows)
        for k, (row, hidden) in enumerate(carried):
            row[:], hidden["correction"] = rows[k], memories[k : k + 1].copy()
        return updates, outlook

    def take_typical(self, arrivals: Arrivals) -> None:
        if self._model.types:
            shares = self.outlook().shares(_FIRST, arrivals.gaps[:1])
            arrivals = replace(arrivals, codes=shares.argmax(axis=1))
        self.take(arrivals)

    def ties_with_last(self, arrivals: Arrivals) -> Ints:
        return self.base.ties_with_last(arrivals)

    def outlook(self) -> CorrectedOutlook:
        return self._tables.outlook(self.base.outlook(), self._hidden["correction"])

    def causes(self, window: Window) -> tuple[Posterior, Floats]:
        """Those of the base, as the correction multiplies all the causes alike."""
        return self.base.causes(window)

    def last_immigrant(self) -> tuple[Floats, Floats]:
        return self.base.last_immigrant()

    def pending_offspring(self) -> Floats:
        return self.base.pending_offspring()

    def sample(self, rng: np.random.Generator, horizon: float, paths: int, budget: Budget) -> Drawn:
        """One event after another, as each changes the law of the next."""
        # Drawing up to the limit would take long, so what is far past it is refused at once.
        least = self._model.immigration.mean_rate / (1 - min(self._model.branching_ratio, 0.9))
        if least * horizon * paths > 4 * budget.left + 100:
            raise budget.exhausted()
        impact, drawn = self._model.impact, []
        marks = np.array(impact.marks if impact else ())
        chances = np.cumsum(impact.probabilities) if impact else marks
        for path in range(paths):
            state, elapsed, before = self.copy(), 0.0, 0.0
            for number in count(1):
                outlook = state.outlook()
                wait = max(outlook.drawn_wait(rng.standard_exponential()), math.ulp(elapsed))
                if (elapsed := elapsed + wait) > horizon:
                    break
                budget.spend(1)
                if number % _STRETCH == 0:
                    if _STRETCH * (horizon - elapsed) > _HOPELESS * (elapsed - before):
                        raise EventLimitError(
                            f"the corrected model has run away after {number:,} events: at this "
                            "pace the rest would have billions; simulate a shorter time, or "
                            "model.base"
                        )
                    before = elapsed
                gaps, code, mark = np.array([wait]), None, None
                if self._model.types:
                    code = _pick(rng, np.cumsum(outlook.shares(_FIRST, gaps)))
                if impact:
                    mark = marks[_pick(rng, chances)]
                state.take(Arrivals(gaps, np.array([self._now + elapsed]), code, mark))
                labels = (0 if label is None else label[0] for label in (code, mark))
                drawn.append((elapsed, path, *labels))
        waits, owners, codes, values = np.reshape(np.array(drawn, float), (-1, 4)).T
        kinds = codes.astype(np.int64) if self._model.types else None
        return Drawn(waits, owners.astype(np.int64), kinds, values if impact else None)

    def rows(self) -> FilterRows | None:
        inner = self.base.rows()
        return None if inner is None else _Rows(self._model, inner, self._tables)

    def snapshot(self) -> Arrays:
        arrays = self.base.snapshot()
        arrays["clock"][INTENSITY] = self._last_intensity
        return arrays | self._hidden

    def restore(self, snapshot: Arrays) -> None:
        super().restore(snapshot)
        self._inner.restore(snapshot)

    def _elapse(self, wait: float) -> None:
        base, memory = self.base, self._hidden["correction"]
        self._hidden = {"correction": self._tables.silent(base.outlook(), memory, np.full(1, wait))}
        self._inner = base.after(wait)

    def _unshare(self) -> None:
        super()._unshare()
        self._inner = self._inner.copy()


def _pick(rng: np.random.Generator, totals: Floats) -> Ints:
    return np.array([np.searchsorted(totals[:-1], rng.random() * totals[-1], "right")])


class _Rows:
    """Many streams as rows: those of the base, each with its memory at the end."""

    def __init__(self, model: Model, inner: FilterRows, corrector: Corrector) -> None:
        self._model, self._inner, self._corrector, self._width = (
            model,
            inner,
            corrector,
            len(inner.blank),
        )
        self.blank = np.r_[inner.blank, corrector.blank]

    def take(self, rows: Floats, slots: Ints, arrivals: Arrivals) -> tuple[Updates, Outlook]:
        passed = self._corrector.remember(
            arrivals, self._inner.take(rows, slots, arrivals), rows, slots
        )
        return self._corrector.score(passed, rows, slots)

    def look(self, rows: Floats, waits: Floats) -> Outlook:
        base_rows = rows[:, : self._width]
        memories = self._corrector.silent(self._inner.look(base_rows, 0 * waits), rows, waits)
        return self._corrector.outlook(self._inner.look(base_rows, waits), memories)

    def state(self, row: Floats) -> Filter:
        base = self._inner.state(row[: self._width])
        return CorrectedState.over(self._model, base, row[None, self._width :])
