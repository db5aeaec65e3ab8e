"""Fitting an INARMA process: by its exact likelihood, or by Monte Carlo EM."""

import logging
import math
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from streamhawkes._base import Floats, InputError, Seed, generator, require_choice, whole_number
from streamhawkes.counts import _passes
from streamhawkes.counts._advice import advice
from streamhawkes.counts._inarma import INARMA
from streamhawkes.counts._likelihood import Past, Series

_log = logging.getLogger(__name__)

Method = Literal["auto", "mle", "mcem"]

_LEAST = 1e-10
"""A parameter's lower limit. At 0 itself the passes could not give its slope."""

_SWEEPS, _FIRST_CHECK = 10, 400


@dataclass(frozen=True, kw_only=True)
class CountFit:
    """A fitted INARMA process.

    Attributes:
        model, log_likelihood: the estimate, and the log probability of the counts under it.
        method: ``"mle"`` or ``"mcem"``, whichever was used.
        log_likelihood_error: 0 if the likelihood is exact; else the particle filter's.
        standard_errors: by the names ``rate``, ``ar[0]``, ..., ``ma[0]``, ..., from the observed
            information; inf for a parameter that is 0 or not determined. MCEM gives none.
        past: what was taken to come before the first bin. Pass it on to `log_likelihood`.
        warnings: why the estimates may be off by more than their errors, the gravest first.
    """

    model: INARMA
    method: str
    log_likelihood: float
    log_likelihood_error: float
    standard_errors: dict[str, float]
    converged: bool
    past: Past = "empty"
    warnings: tuple[str, ...] = ()

    @property
    def aic(self) -> float:
        """Akaike's criterion; lower is better."""
        return 2 * (1 + len(self.model.ar) + len(self.model.ma) - self.log_likelihood)


def fit(
    counts: ArrayLike,
    p: int = 1,
    q: int = 0,
    *,
    method: Method = "auto",
    past: Past = "empty",
    check_past: bool = True,
    max_iterations: int = 2000,
    seed: Seed = None,
) -> CountFit:
    """Fit INARMA(p, q) by maximum likelihood. No starting values are needed.

    Args:
        counts: whole numbers, one a bin.
        p, q: the lags of the self-excitation and of the bursts.
        method: ``"mle"`` sums the immigrants out, at a cost of about (count + 1)^(q + 1) a bin;
            ``"mcem"`` samples them; ``"auto"`` is the first wherever it is within reach.
        past: what came before the first bin, as for `log_likelihood`.
        check_past: whether an empty past gives way to ``"mean"`` where the first counts are those
            of a series that was already running.
        max_iterations: the most steps of the optimiser, or of Monte Carlo EM.
        seed: for Monte Carlo EM.

    Returns:
        A `CountFit`: the model, its likelihood, standard errors and warnings.

    >>> from streamhawkes.counts import simulate
    >>> counts = simulate(INARMA(rate=1.0, ar=[0.5]), 5000, seed=1)
    >>> round(fit(counts, p=1).model.ar[0], 1)
    0.5
    """
    require_choice("method", method, get_args(Method))
    p, q, rng = whole_number("p", p, 0), whole_number("q", q, 0), generator(seed)
    series, limit = Series(counts, p, q, past), whole_number("max_iterations", max_iterations, 1)
    if len(series.counts) <= 1 + p + q:
        raise InputError(
            f"too few counts: {len(series.counts)}, to fit {1 + p + q} parameters; "
            "give more, or lower `p` or `q`"
        )
    if not series.counts.any():
        raise InputError("every count is 0, so there is nothing to fit")
    if method == "mle" and not series.exact:
        raise InputError(
            f'these counts are too many or large to fit `q={q}` exactly; use `method="mcem"`'
        )
    lead, warnings = _lead_of_a_running_start(series), []
    if check_past and lead > 1.5:
        past, series = "mean", Series(counts, p, q, "mean")
    elif (lead if past == "empty" else -lead) > 3:
        warnings.append(
            f'the first counts do not look like those after `past="{past}"`, which biases the '
            "estimates; leave out `past` and `check_past`"
        )
    plain, sampled = Series(counts, p, 0, past), q > 0 and (method == "mcem" or not series.exact)
    _, point, converged = _climb(plain, _start(plain, np.full(p, 0.5 / max(p, 1)), 0.0), limit)
    ar, errors = np.maximum(point[1:], 0.02 / max(p, 1)), {}
    if sampled:
        point, converged = _by_mcem(series, _start(series, 0.7 * ar, 1.0), limit, rng)
    elif q:
        starts = (ar, 0.05), (0.7 * ar, 1.0), (0.3 * ar, 4.0)
        climbs = (_climb(series, _start(series, *start), limit) for start in starts)
        _, point, converged = max(climbs, key=lambda climb: climb[0])
    if not sampled:
        names = ["rate", *(f"ar[{j}]" for j in range(p)), *(f"ma[{k}]" for k in range(q))]
        errors = dict(zip(names, _errors(series, point).tolist(), strict=True))
    if not converged:
        warnings.insert(0, "the fit has not converged; raise `max_iterations`, or lower `p` or `q`")
    point[1:] *= point[1:] > 2 * _LEAST
    found = series.filtered(point, rng)
    warnings += advice(series, point)
    for warning in warnings:
        _log.warning("%s", warning)
    return CountFit(
        model=series.model(point),
        method="mcem" if sampled else "mle",
        log_likelihood=found.value,
        log_likelihood_error=found.error,
        standard_errors=errors,
        converged=converged,
        past=past,
        warnings=tuple(warnings),
    )


def _lead_of_a_running_start(series: Series) -> float:
    """The nats by which a past at the mean beats an empty one, with the lags all taken as ar."""
    if not (lags := series.p + series.q):
        return 0.0
    both = (Series(series.counts, lags, 0, past) for past in get_args(Past))
    empty, mean = (
        _climb(trial, _start(trial, np.full(lags, 0.5 / lags), 0.0), 100)[0] for trial in both
    )
    return (mean - empty) * len(series.counts)


def _start(series: Series, ar: Floats, burst: float) -> Floats:
    """The point with the series' mean, and bursts of this size."""
    rate = series.counts.mean() * max(1 - ar.sum(), 0.05) / (1 + burst)
    return np.asarray(np.r_[rate, ar, np.full(series.q, burst / max(series.q, 1))])


def _climb(series: Series, start: Floats, limit: int) -> tuple[float, Floats, bool]:
    from scipy.optimize import minimize

    units, size = np.r_[start[0], np.ones(len(start) - 1)], len(series.counts)

    def loss(at: Floats) -> tuple[float, Floats]:
        value, gains, costs = series.expect(at * units)
        return min(-value / size, 1e100), (costs - gains) * units / size

    options = {"maxiter": limit, "ftol": 1e-14, "gtol": 1e-8, "maxcor": 30}
    bounds = [(_LEAST, None)] * len(start)
    found = minimize(
        loss, start / units, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    # The search may end for rounding's sake; what counts is how far an EM step would still go.
    _, gains, costs = series.expect(point := found.x * units)
    left = np.maximum(point, 1e-3 * units * (gains > costs)) * (gains - costs) ** 2
    return -found.fun, point, bool((left / np.maximum(costs, 1e-300)).sum() < 1e-4)


def _errors(series: Series, point: Floats) -> Floats:
    free = point > 1e-7 * np.r_[point[0], np.ones(len(point) - 1)]
    errors = np.full(len(point), math.inf)

    def slopes(at: Floats) -> Floats:
        return np.asarray((np.subtract(*series.expect(at)[1:]) * point)[free])

    rows = np.array([slopes(point - h) - slopes(point + h) for h in 1e-4 * np.diag(point)[free]])
    curvatures, axes = np.linalg.eigh((rows + rows.T) / 4e-4)
    relative = np.sqrt(axes**2 @ (1 / np.maximum(curvatures, 1e-12)))
    errors[free] = np.where(relative < 1e3, relative * point[free], math.inf)
    return errors


def _by_mcem(
    series: Series, point: Floats, limit: int, rng: np.random.Generator
) -> tuple[Floats, bool]:
    """The mean of the second half of the iterates, once their mean step is lost in its noise."""
    hidden, points = series.counts.copy(), [point]
    _passes.sweep(series.given(point), hidden, 50 * _SWEEPS, rng)
    for number in range(1, limit + 1):
        means = _passes.sweep(series.given(point), hidden, _SWEEPS, rng)
        gains, costs = series.sides(point, *means)
        points.append(point := np.maximum(point * gains / np.maximum(costs, 1e-300), _LEAST))
        if number >= _FIRST_CHECK and number % 100 == 0:
            steps = np.diff(points[number // 2 :], axis=0)
            drift, noise = np.abs(steps.sum(axis=0)), np.sqrt(len(steps) * steps.var(axis=0))
            if ((drift < noise) | (drift**2 * costs < 0.01 * (point + drift))).all():
                return np.mean(points[number // 2 :], axis=0), True
    return np.mean(points[len(points) // 2 :], axis=0), False
