"""`fit_linear`: the best linear predictor, from events or from a model."""

import logging
from collections.abc import Sequence
from functools import partial
from typing import Any, get_args

import numpy as np

from streamhawkes._base import (
    InputError,
    ModelError,
    Ties,
    positive_time,
    require_choice,
    whole_number,
)
from streamhawkes.events import Bound, Observed, Window, to_windows
from streamhawkes.linear import solvers
from streamhawkes.linear._covariance import CELLS, LEAST_STEPS, Covariance, of_spectrum, smoothed
from streamhawkes.linear._moments import spectrum_of
from streamhawkes.linear._pairs import PairCounts
from streamhawkes.linear._result import Evidence, LinearFit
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
    types: Any = None,
    start: Bound = None,
    end: Bound = None,
    ties: Ties = "error",
    steps: int | None = None,
) -> LinearFit:
    """The best linear predictor of a stationary stream. It assumes no model.

    Args:
        times: sorted event times, or a list or mapping of independent realisations; or a model,
            whose exact covariance is then used.
        support: the longest lag at which an event counts. By default, an octave past the last at
            which the partial autocorrelation stands out from its noise.
        solver: how the Wiener-Hopf equation is solved: ``"whittle"``, ``"direct"``,
            ``"innovations"``, or by the schemes ``"forward-euler"``, ``"backward-euler"``,
            ``"rk2"`` and ``"midpoint"``.
        types: a label for each event, laid out as `times` is.
        start, end: the window; by default from the first event to the last.
        ties: what to do with events of one type at one time: refuse, ``"merge"`` or ``"spread"``.
        steps: the number of equal steps in the support. By default the grid is fine, and the
            covariance is smoothed as far as its noise calls for; with `steps` it is not smoothed.

    >>> from streamhawkes import ExpSum, Poisson
    >>> model = Model(immigration=Poisson(rate=1.0), kernel=ExpSum(weights=[0.75], decays=[2.0]))
    >>> fit_linear(model, support=5.0).kernel([0.0, 0.5]).round(2).tolist()
    [1.5, 0.55]
    """
    require_choice("solver", solver, get_args(Solver))
    support = None if support is None else positive_time("support", support)
    if isinstance(times, Model):
        if types is not None or start is not None or end is not None:
            raise InputError(
                "`types`, `start` and `end` describe events; leave them out for a model"
            )
        return _of_model(times, support, solver, steps)
    windows = to_windows(times, start, end, ties, types=types)
    if not windows or sum(len(window.scored) for window in windows) < 2:
        raise InputError("a linear predictor needs two events or more after the start; give more")
    names = windows[0].types
    steps = checked_steps(steps, max(len(names), 1))
    counts = _count(windows, support or _support_of(windows), cells_for(steps))
    return solve_estimate(counts, steps, solver, names)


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


def _support_of(windows: Sequence[Window]) -> float:
    """The chosen support; where no lag stands out, the mean gap."""

    def covariance_on(support: float, steps: int) -> Covariance:
        return _count(windows, support, steps).covariance()

    durations = [window.duration for window in windows]
    size = max(len(windows[0].types), 1)
    longest = min(max(durations) / 2, solvers.longest_support(sum(durations), size))
    gaps = np.concatenate([window.gaps for window in windows])
    gaps, resolution = gaps[gaps > 0], _count(windows, longest, LEAST_STEPS).resolution()
    shortest = max(np.quantile(gaps, 0.01), 32 * resolution, 1e-12 * longest)
    found = solvers.choose_support(covariance_on, longest, shortest)
    return found or min(sum(durations) / len(gaps), longest)


def checked_steps(steps: int | None, size: int) -> int | None:
    """The number of steps that the user asked for, if any."""
    if steps is None:
        return None
    if whole_number("steps", steps, LEAST_STEPS) * size > _MOST_UNKNOWNS:
        raise InputError(f"steps is {steps}; give at most {_MOST_UNKNOWNS // size}")
    return int(steps)


def cells_for(steps: int | None) -> int:
    """The grid on which pairs are counted: finer than the solver's, so that lags round little."""
    return CELLS if steps is None else steps * max(CELLS // steps, 1)


def solve_estimate(
    counts: PairCounts, steps: int | None, solver: Solver, types: tuple[str, ...]
) -> LinearFit:
    """The fit to pairs that were counted on the grid of `cells_for(steps)`."""
    fine = counts.covariance()
    if steps is not None:
        return solve(fine.coarsened(len(fine.values) // steps), solver, types)
    # A finer grid would take the comb of a coarse clock for a kernel.
    return solve(smoothed(fine, 2 * counts.resolution()), solver, types)


def solve(covariance: Covariance, solver: Solver, types: tuple[str, ...]) -> LinearFit:
    """The fit on the covariance's grid."""
    usable, found, shrinkage = solvers.positive_definite(covariance)
    steps = len(usable.values)
    if shrinkage:
        logger.warning(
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
