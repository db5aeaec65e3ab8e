"""From an optimum to a result: standard errors, and the warnings that it deserves."""

import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from streamhawkes._base import Floats, InputError
from streamhawkes.filters import of_window
from streamhawkes.fit._request import Request
from streamhawkes.fit.inference._advice import advice
from streamhawkes.fit.inference._result import FitResult
from streamhawkes.fit.optimise import Optimum
from streamhawkes.model import Model

_FLAT = 1e-3
"""The curvature, in nats, below which the events do not determine a direction."""


class Space(Protocol):
    """The models that a fit chose among."""

    bounds: tuple[Floats, Floats]

    def model(self, point: Floats) -> Model: ...
    def parameters(self, point: Floats) -> dict[str, float]: ...


def conclude(
    space: Space,
    optimum: Optimum,
    request: Request,
    more_parameters: float = 0,
    trace: Sequence[float] = (),
) -> FitResult:
    """The result of a search. `more_parameters` counts those that were estimated outside it."""
    if optimum.value == -math.inf:
        raise InputError(
            "the fixed parameters make an event impossible; with a rate of 0, leave out `start` "
            "so that the first event is history"
        )
    point = optimum.point
    parameters, jacobian = space.parameters(point), jacobian_of(space, point)
    at_limit = (point <= space.bounds[0]) | (point >= space.bounds[1])
    # A limit where the likelihood is flat, such as a weight of 0, is a maximum like any other.
    pressed = jacobian[:, at_limit & (np.abs(optimum.gradient) > 1e-4)]
    return result_of(
        request,
        space.model(point),
        parameters,
        errors_of(parameters, jacobian, optimum.hessian),
        free=len(point) + more_parameters,
        converged=optimum.converged,
        iterations=optimum.iterations,
        stuck=[name for name, row in zip(parameters, pressed, strict=True) if row.any()],
        trace=trace,
    )


def result_of(
    request: Request,
    model: Model,
    parameters: dict[str, float],
    errors: dict[str, float],
    *,
    free: float,
    converged: bool,
    iterations: int,
    stuck: Sequence[str] = (),
    trace: Sequence[float] = (),
    value: float | None = None,
) -> FitResult:
    """A result with its warnings, which are also logged. `stuck` parameters are at a limit.

    `value` is the model's log-likelihood, if the search has it exactly.
    """
    if value is None:
        value = math.fsum(of_window(model, window) for window in request.windows)
    warnings = []
    if not converged:
        warnings.append(
            f"the fit has not converged after {iterations} iterations; "
            "raise `max_iterations`, lower `order`, or fix some parameters"
        )
    if stuck:
        warnings.append(
            f"the fit has not converged: the likelihood still rises at the limit of {stuck[0]}; "
            "the events may have a trend, or need another kernel"
        )
    if loose := [name for name, error in errors.items() if error == math.inf]:
        shown = ", ".join(loose[:6]) + (f" and {len(loose) - 6} more" if len(loose) > 6 else "")
        warnings.append(f"the events do not determine {shown}; a simpler model may do as well")
    warnings += advice(request, model, errors)
    request.log(*warnings)
    return FitResult(
        model=model,
        family=request.family,
        method=request.method,
        log_likelihood=value,
        parameters=parameters,
        standard_errors=errors,
        free_parameters=free,
        converged=converged and not stuck,
        iterations=iterations,
        warnings=tuple(warnings),
        trace=tuple(map(float, trace)),
        _request=request,
    )


def jacobian_of(space: Space, point: Floats) -> Floats:
    """The change in each named parameter with each coordinate of the point."""

    def values(at: Floats) -> Floats:
        return np.array(list(space.parameters(at).values()))

    here = values(point)
    jacobian = np.zeros((len(here), len(point)))
    for k, step in enumerate(1e-5 * np.eye(len(point))):
        jacobian[:, k] = (values(point + step) - values(point - step)) / 2e-5
    return np.where(np.abs(jacobian) > 1e-9 * np.abs(here[:, None]), jacobian, 0.0)


def errors_of(parameters: dict[str, float], jacobian: Floats, hessian: Floats) -> dict[str, float]:
    """The delta method on the inverse of the observed information."""
    curvatures, axes = np.linalg.eigh(-hessian)
    variances = (jacobian @ axes) ** 2 / np.maximum(np.abs(curvatures), 1e-12)
    loose = np.sqrt(variances[:, np.abs(curvatures) < _FLAT].sum(axis=1))
    return {
        name: math.sqrt(row.sum()) if spread <= 20 * abs(value) else math.inf
        for (name, value), row, spread in zip(parameters.items(), variances, loose, strict=True)
    }
