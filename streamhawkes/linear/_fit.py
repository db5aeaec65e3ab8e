"""The best linear predictor: from events, from a model, or from a feed a batch at a time."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, get_args

import numpy as np
from numpy.typing import ArrayLike, NDArray

from streamhawkes._base import (
    InputError,
    ModelError,
    Ties,
    finite_number,
    positive_time,
    require_choice,
    whole_number,
)
from streamhawkes.events import Bound, Observed, Window, to_windows
from streamhawkes.filters import from_tables
from streamhawkes.linear import solvers
from streamhawkes.linear._arguments import class_codes, mark_classes, ordered_events
from streamhawkes.linear._covariance import CELLS, LEAST_STEPS, Covariance, of_spectrum, smoothed
from streamhawkes.linear._moments import spectrum_of
from streamhawkes.linear._pairs import REACHED, PairCounts
from streamhawkes.linear._result import Evidence, LinearFit
from streamhawkes.linear._validation import validated
from streamhawkes.linear.solvers import Solver
from streamhawkes.model import LinearPredictor, Model, Tabulated

_MODEL_EVENTS = 1e7
"""A model's support is the one that a sample of so many events would be given."""

logger = logging.getLogger(__name__)

_MOST_UNKNOWNS = 1 << 16


def fit_linear(
    times: Observed | Model,
    support: float | None = None,
    solver: Solver = "whittle",
    *,
    types: Observed | None = None,
    start: Bound = None,
    end: Bound = None,
    ties: Ties = "error",
    steps: int | None = None,
    marks: Observed | None = None,
    classes: int = 4,
) -> LinearFit:
    """The best linear predictor of a stationary stream. It assumes no model.

    Args:
        times: sorted event times, or a list or mapping of independent realisations; or a model,
            whose exact covariance is then used.
        support: the longest lag at which an event counts. By default, an octave past the last at
            which the partial autocorrelation stands out from its noise, unless another support, or
            a shrunk covariance, forecasts held-out counts clearly better.
        solver: how the Wiener-Hopf equation is solved: ``"whittle"``, ``"direct"``,
            ``"innovations"``, or by the schemes ``"forward-euler"``, ``"backward-euler"``,
            ``"rk2"`` and ``"midpoint"``.
        types: a label for each event, laid out as `times` is.
        start, end: the window; by default from the first event to the last.
        ties: what to do with events of one type at one time: refuse, ``"merge"`` or ``"spread"``.
        steps: the number of equal steps in the support. By default the grid is fine, and the
            covariance is smoothed as far as its noise calls for; with `steps` it is not smoothed.
        marks: a number for each event, laid out as `times` is. They are cut into `classes` with
            equally many events, which then act as types.

    Returns:
        A `LinearFit`, with the kernel and its forecasts. The method is that of Aigner and
        Chavez-Demoulin, "Linear prediction of point process times and marks".

    >>> from streamhawkes import ExpSum, Poisson
    >>> model = Model(immigration=Poisson(rate=1.0), kernel=ExpSum(weights=[0.75], decays=[2.0]))
    >>> fit_linear(model, support=5.0).kernel([0.0, 0.5]).round(2).tolist()
    [1.5, 0.55]
    """
    require_choice("solver", solver, get_args(Solver))
    support = None if support is None else positive_time("support", support)
    if isinstance(times, Model):
        if any(given is not None for given in (types, marks, start, end)):
            raise InputError(
                "`types`, `marks`, `start` and `end` describe events; leave them out for a model"
            )
        return _of_model(times, support, solver, steps)
    times, types, marks = from_tables(times, types, marks, ties=ties)
    windows = to_windows(times, start, end, ties, types=types, marks=marks)
    if not windows or sum(len(window.scored) for window in windows) < 2:
        raise InputError("a linear predictor needs two events or more after the start; give more")
    if marks is not None:
        windows = _in_classes(windows, whole_number("classes", classes, 2))
    names = windows[0].types
    steps = checked_steps(steps, max(len(names), 1))
    shrinkage = 0.0
    if support is None:
        support, shrinkage = _support_of(windows)
    return solve_estimate(
        _count(windows, support, cells_for(steps)), steps, solver, names, shrinkage
    )


def _in_classes(windows: list[Window], count: int) -> list[Window]:
    if windows[0].types:
        raise InputError("give `types` or `marks`, and not both")
    marks = [window.marks for window in windows if window.marks is not None]
    names = mark_classes(np.concatenate(marks), count)
    pairs = zip(windows, marks, strict=True)
    return [
        replace(window, types=names, codes=class_codes(values, names)) for window, values in pairs
    ]


def _of_model(model: Model, support: float | None, solver: Solver, steps: int | None) -> LinearFit:
    spectrum = spectrum_of(model)
    size, rate = len(spectrum.rates), float(spectrum.rates.sum())
    if rate == 0:
        raise ModelError("the model has no events, so there is nothing to predict; raise its rate")
    steps = checked_steps(steps, size) or max(CELLS // max(size, 2), LEAST_STEPS)
    covariance_on = partial(of_spectrum, spectrum, duration=_MODEL_EVENTS / rate)
    if support is None:
        longest = min(solvers.longest_support(_MODEL_EVENTS / rate, size), 1e3 / spectrum.slowest)
        support = solvers.choose_support(covariance_on, longest, 0.1 / spectrum.fastest) or 1 / rate
    return solve(covariance_on(support, steps), solver, model.types)


def _count(windows: Sequence[Window], support: float, cells: int) -> PairCounts:
    counts = PairCounts(support, cells, max(len(windows[0].types), 1))
    for window in windows:
        codes = np.zeros(len(window.times), np.int64) if window.codes is None else window.codes
        counts.begin(window.start)
        counts.add(window.times, codes, window.end)
    return counts


def _support_of(windows: Sequence[Window]) -> tuple[float, float]:
    """The chosen support and shrinkage. Where no lag stands out, the support is the mean gap."""

    def covariance_on(support: float, steps: int) -> Covariance:
        return _count(windows, support, steps).covariance()

    durations = [window.duration for window in windows]
    size = max(len(windows[0].types), 1)
    longest = min(max(durations) / 2, solvers.longest_support(sum(durations), size))
    gaps = np.concatenate([window.gaps for window in windows])
    gaps, resolution = gaps[gaps > 0], _count(windows, longest, LEAST_STEPS).resolution()
    shortest = max(np.quantile(gaps, 0.01), 32 * resolution, 1e-12 * longest)
    found = solvers.choose_support(covariance_on, longest, shortest)

    def estimate(some: Sequence[Window], support: float) -> Covariance:
        counts = _count(some, support, max(CELLS // 8 // size, 4 * LEAST_STEPS))
        return smoothed(counts.covariance(), 2 * counts.resolution())

    def fit(covariance: Covariance, shrinkage: float) -> LinearFit:
        return solve(covariance, "whittle", windows[0].types, shrinkage, logging.DEBUG)

    return validated(
        windows, found or min(sum(durations) / len(gaps), longest), longest, estimate, fit
    )


def checked_steps(steps: int | None, size: int) -> int | None:
    if steps is None:
        return None
    if whole_number("steps", steps, LEAST_STEPS) * size > _MOST_UNKNOWNS:
        raise InputError(f"steps is {steps}; give at most {_MOST_UNKNOWNS // size}")
    return int(steps)


def cells_for(steps: int | None) -> int:
    """The grid on which pairs are counted: finer than the solver's, so that lags round little."""
    return CELLS if steps is None else steps * max(CELLS // steps, 1)


def solve_estimate(
    counts: PairCounts,
    steps: int | None,
    solver: Solver,
    types: tuple[str, ...],
    shrinkage: float = 0.0,
) -> LinearFit:
    """The fit to pairs that were counted on the grid of `cells_for(steps)`."""
    fine = counts.covariance()
    if steps is not None:
        return solve(fine.coarsened(len(fine.values) // steps), solver, types, shrinkage)
    # A finer grid would take the comb of a coarse clock for a kernel.
    return solve(smoothed(fine, 2 * counts.resolution()), solver, types, shrinkage)


def solve(
    covariance: Covariance,
    solver: Solver,
    types: tuple[str, ...],
    shrinkage: float = 0.0,
    level: int = logging.WARNING,
) -> LinearFit:
    """The fit on the covariance's grid, less a share of it. A repair is logged at the level."""
    shrunk = replace(covariance, values=(1 - shrinkage) * covariance.values)
    usable, found, repair = solvers.positive_definite(shrunk)
    steps, shrinkage = len(usable.values), shrinkage + repair * (1 - shrinkage)
    if repair:
        logger.log(
            level,
            "the covariance is not positive definite, so it was shrunk by %.1f%% towards that of "
            "a Poisson process; a shorter support, fewer steps or more events would avoid that",
            100 * shrinkage,
        )
    if solver in solvers.SCHEMES:
        standard = solvers.integrate(usable.standard, solver)
    else:
        standard = solvers.by_trapezoid(usable, found, solver)
    units = usable.scales[:, None] / usable.scales
    form = Tabulated.of(usable.step * steps, standard * units / usable.step)
    intercepts = tuple(usable.rates - form.area @ usable.rates)
    predictor = LinearPredictor(types=types, intercepts=intercepts, form=form)
    partial = np.concatenate([usable.standard[:1], found.partial]) * units / usable.step
    return LinearFit(predictor, Evidence(covariance, partial, shrinkage))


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
        if moments[0] < (reached := self._counts.clock[REACHED]):
            raise InputError(
                f"time {moments[0]} is before {reached}, which was reached already; "
                "feed the events in order, or call restart for another realisation"
            )
        self._counts.add(times, codes, moments[-1])

    def fit(self, solver: Solver = "whittle") -> LinearFit:
        """The best linear predictor for the events so far, by a `solver` of `fit_linear`."""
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
