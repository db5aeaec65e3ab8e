"""Estimating the covariance density from a feed, a batch at a time."""

from collections.abc import Mapping, Sequence
from typing import Any, get_args

import numpy as np
from numpy.typing import ArrayLike, NDArray

from streamhawkes._base import InputError, finite_number, positive_time, require_choice
from streamhawkes.linear._arguments import ordered_events
from streamhawkes.linear._fit import cells_for, checked_steps, solve_estimate
from streamhawkes.linear._pairs import PairCounts
from streamhawkes.linear._result import LinearFit
from streamhawkes.linear.solvers import Solver


class CovarianceEstimator:
    """Counts the pairs of events by lag, in bounded memory, and fits a predictor at any moment.

    However the events are cut into batches, the counts are those of one pass.

    Args:
        support: the longest lag.
        types: the names of the types, if there are several.
        steps: the grid, as for `fit_linear`.
        start: when observation began; by default at the first event, which is then not counted.

    >>> estimator = CovarianceEstimator(support=1.0, start=0.0)
    >>> estimator.update([0.5, 2.0, 3.75])
    >>> estimator.update([5.5], end=8.0)
    >>> round(estimator.fit().mean_rate, 9)
    0.5
    """

    def __init__(
        self,
        support: float,
        *,
        types: Sequence[str] = (),
        steps: int | None = None,
        start: float | None = None,
    ) -> None:
        self._types = tuple(map(str, types))
        if len(set(self._types)) != len(self._types):
            raise InputError("types holds a name twice; give each type's name once")
        size = max(len(self._types), 1)
        self._steps = checked_steps(steps, size)
        self._counts = PairCounts(positive_time("support", support), cells_for(self._steps), size)
        self.restart(start)

    def restart(self, start: float | None = None) -> None:
        """Keep the counts, and begin an independent realisation: a new day, or another stream."""
        self._counts.begin(0.0 if start is None else finite_number("start", start))
        self._begun = start is not None

    def update(
        self, times: ArrayLike, types: ArrayLike | None = None, *, end: float | None = None
    ) -> None:
        """Take more events, and with `end` a silence after them. Tied events make no pair."""
        times, codes = ordered_events(times, types, self._types)
        end = None if end is None else finite_number("end", end)
        if len(times) and end is not None and end < times[-1]:
            raise InputError(f"end = {end} is before the last event, {times[-1]}; move `end`")
        moments = np.r_[times[:1], times[-1:], [] if end is None else end].tolist()
        if not moments:
            return
        if not self._begun:
            self.restart(moments[0])
        if moments[0] < (reached := self._counts.clock[2]):
            raise InputError(
                f"time {moments[0]} is before {reached}, which was reached already; "
                "feed the events in order, or call restart for another realisation"
            )
        self._counts.add(times, codes, moments[-1])

    def fit(self, solver: Solver = "whittle") -> LinearFit:
        """The best linear predictor for the events so far."""
        require_choice("solver", solver, get_args(Solver))
        return solve_estimate(self._counts, self._steps, solver, self._types)

    def snapshot(self) -> dict[str, NDArray[Any]]:
        """The state as arrays, for a checkpoint."""
        arrays = {name: getattr(self._counts, name).copy() for name in PairCounts.ARRAYS}
        return {"step": np.array(self._counts.step), "begun": np.array(self._begun), **arrays}

    def restore(self, snapshot: Mapping[str, NDArray[Any]]) -> None:
        """Go on from the snapshot of an estimator with the same arguments."""
        counts = self._counts
        if (
            set(snapshot) != {"step", "begun", *PairCounts.ARRAYS}
            or snapshot["step"] != counts.step
            or snapshot["pairs"].shape != counts.pairs.shape
        ):
            raise InputError("the snapshot has another support, steps or types; use the same")
        self._begun = bool(snapshot["begun"])
        for name in PairCounts.ARRAYS:
            setattr(counts, name, np.array(snapshot[name], getattr(counts, name).dtype))
