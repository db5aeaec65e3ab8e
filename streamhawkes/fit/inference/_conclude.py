"""From an optimum to a result: its standard errors, and the warnings that it deserves."""

import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from streamhawkes._base import (
    Floats,
    InputError,
)
from streamhawkes.filters import of_window
from streamhawkes.fit._optimise import Optimum
from streamhawkes.fit._request import Request
from streamhawkes.fit.inference._advice import IN_WINDOW, advice, impacts
from streamhawkes.fit.inference._covariance import (
    ErrorSource,
    unit_errors,
)
from streamhawkes.fit.inference._result import FitResult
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
    extra: float = 0,
    trace: Sequence[float] = (),
    exact: bool = False,
) -> FitResult:
    """The result of a search. `extra` counts the parameters that were estimated outside it.

    `exact` says that the search's objective is the model's log-likelihood itself.
    """
    if optimum.value == -math.inf:
        raise InputError(
            "the fixed parameters make an event impossible; with a rate of 0, leave out `start` "
            "so that the first event is history"
        )
    point = optimum.point
    model, longest = space.model(point), max(window.duration for window in request.windows)
    beyond = 0.0 if model.types else model.branching_ratio - _within(model, longest)
    if beyond > 0.05 * max(model.branching_ratio, 0.5):
        space = _Windowed(space, longest)
    parameters, jacobian = space.parameters(point), jacobian_of(space, point)
    at_limit = (point <= space.bounds[0]) | (point >= space.bounds[1])
    # A limit where the likelihood is flat, such as a weight of 0, is a maximum like any other.
    pressed = jacobian[:, at_limit & (np.abs(optimum.gradient) > 1e-4)]
    return result_of(
        request,
        model,
        parameters,
        errors_of(parameters, jacobian, optimum.hessian),
        free=len(point) + extra,
        converged=optimum.converged,
        iterations=optimum.iterations,
        stuck=[name for name, row in zip(parameters, pressed, strict=True) if row.any()],
        trace=trace,
        value=optimum.value if exact else None,
        sources=[ErrorSource(list(parameters), jacobian @ unit_errors(optimum.hessian))],
    )


def _within(model: Model, lag: float) -> float:
    return 0.0 if model.kernel is None else float(model.kernel.integral(lag))


class _Windowed:
    """The same space, whose parameters also have the part of the kernel within a lag."""

    def __init__(self, space: Space, lag: float) -> None:
        self.bounds, self._space, self._lag = space.bounds, space, lag

    def model(self, point: Floats) -> Model:
        return self._space.model(point)

    def parameters(self, point: Floats) -> dict[str, float]:
        return self._space.parameters(point) | {IN_WINDOW: _within(self.model(point), self._lag)}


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
    sources: Sequence[ErrorSource] = (),
) -> FitResult:
    """A result with its warnings, which are also logged. `stuck` parameters are at a limit.

    `value` is the model's log-likelihood, if the search has it exactly. `sources` are those of
    the errors.
    """
    if value is None:
        value = math.fsum(of_window(model, window) for window in request.windows)
    (errors, of_marks), warnings = with_marks(request, model, parameters, errors), []
    if not converged:
        warnings.append(
            f"the fit has not converged after {iterations} iterations; "
            "raise `max_iterations`, lower `order`, or fix some parameters"
        )
    warnings += advice(request, model, parameters, errors, free)
    if stuck:
        cause = "the events may have a trend, or need another kernel"
        if stuck[0] == "taper":
            cause = 'the events show no taper, so choose one, as in `fixed={"taper": 1000}`'
        warnings.append(
            f"the fit has not converged: the likelihood still rises at the limit of {stuck[0]}; "
            + cause
        )
    # A step of the rate in which nothing arrives has an estimate of 0, and needs no warning.
    quiet = {
        n
        for n, estimate in parameters.items()
        if n.startswith("rates[") and estimate < 1e-3 * request.sample.rate
    }
    if loose := [name for name, error in errors.items() if error == math.inf and name not in quiet]:
        shown = ", ".join(loose[:6]) + (f" and {len(loose) - 6} more" if len(loose) > 6 else "")
        warnings.append(f"the events do not determine {shown}; a simpler model may do as well")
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
        _error_sources=(*sources, *of_marks),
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


def with_marks(
    request: Request, model: Model, parameters: dict[str, float], errors: dict[str, float]
) -> tuple[dict[str, float], list[ErrorSource]]:
    """Add the error of the marks' mean impact, which has scaled the weights; and its source."""
    if not len(sizes := impacts(request.sample, model)):
        return errors, []
    relative = float(sizes.std()) / math.sqrt(len(sizes))
    scaled = [n for n in errors if n.startswith(("weight", "branching_ratio")) and errors[n]]
    moves = {name: parameters[name] * relative for name in scaled}
    source = ErrorSource(scaled, np.reshape(list(moves.values()), (-1, 1)))
    return errors | {name: math.hypot(errors[name], moves[name]) for name in scaled}, [source]
