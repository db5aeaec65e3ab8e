"""From a covariance on a grid to a fitted predictor."""

import logging

import numpy as np

from streamhawkes._base import InputError, whole_number
from streamhawkes.linear._result import Evidence, LinearFit
from streamhawkes.linear.covariance import CELLS, LEAST_STEPS, Covariance, PairCounts, smoothed
from streamhawkes.linear.solvers import (
    SCHEMES,
    Solver,
    bin_covariances,
    direct,
    innovations,
    integrate,
    positive_definite,
    to_kernel,
)
from streamhawkes.model import LinearPredictor, Tabulated

logger = logging.getLogger(__name__)

_MOST_UNKNOWNS = 1 << 16
_MOST_DENSE = 8192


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
    usable, found, shrinkage = positive_definite(covariance)
    steps, d = usable.values.shape[:2]
    if shrinkage:
        logger.warning(
            "the covariance is not positive definite, so it was shrunk by %.1f%% towards that of "
            "a Poisson process; a shorter support, fewer steps or more events would avoid that",
            100 * shrinkage,
        )
    if solver in SCHEMES:
        standard = integrate(usable.standard, solver)
    elif solver == "whittle":
        standard = to_kernel(found)
    else:
        if steps * d > _MOST_DENSE:
            raise InputError(
                f"solver {solver!r} holds a square matrix of steps x types = {steps * d} rows; "
                f'keep that to {_MOST_DENSE}, or use `solver="whittle"`'
            )
        method = direct if solver == "direct" else innovations
        coefficients = method(bin_covariances(usable.standard))
        standard = to_kernel(found._replace(coefficients=coefficients))
    units = usable.scales[:, None] / usable.scales
    form = Tabulated.of(usable.step * steps, standard * units / usable.step)
    intercepts = tuple(usable.rates - form.area @ usable.rates)
    predictor = LinearPredictor(types=types, intercepts=intercepts, form=form)
    partial = np.concatenate([usable.standard[:1], found.partial]) * units / usable.step
    return LinearFit(predictor, Evidence(covariance, partial, shrinkage))
