"""From an optimum to a result: standard errors, and the warnings that it deserves."""

import logging
import math
from typing import Protocol

import numpy as np

from streamhawkes._errors import InputError
from streamhawkes._types import Floats
from streamhawkes.filters._likelihood import of_window
from streamhawkes.fit._newton import Optimum
from streamhawkes.fit._result import FitResult
from streamhawkes.io._window import Window
from streamhawkes.model import Model

_log = logging.getLogger(__name__)


class Space(Protocol):
    """The models that a fit chose among."""

    bounds: tuple[Floats, Floats]

    def model(self, point: Floats) -> Model: ...
    def parameters(self, point: Floats) -> dict[str, float]: ...


def conclude(
    space: Space, optimum: Optimum, windows: list[Window], family: str, method: str
) -> FitResult:
    """The result of a search, whose warnings are also logged."""
    if optimum.value == -math.inf:
        raise InputError(
            "the fixed parameters make an event impossible; with a rate of 0, leave start as None "
            "so that the first event is history"
        )
    point, model = optimum.point, space.model(optimum.point)
    parameters, jacobian = space.parameters(point), _jacobian(space, point)
    errors = _standard_errors(parameters, jacobian, optimum.hessian)
    at_limit = (point <= space.bounds[0]) | (point >= space.bounds[1])
    # A limit where the likelihood is flat, such as a weight of 0, is a maximum like any other.
    pressed = jacobian[:, at_limit & (np.abs(optimum.gradient) > 1e-4)]
    stuck = [name for name, row in zip(parameters, pressed, strict=True) if row.any()]
    warnings = []
    if not optimum.converged:
        warnings.append(
            f"the fit has not converged after {optimum.iterations} iterations; "
            "raise max_iterations, lower the order, or fix some parameters"
        )
    if stuck:
        warnings.append(
            f"the fit has not converged: the likelihood still rises at the limit of {stuck[0]}; "
            "the events may have a trend, or need another kernel"
        )
    if loose := [name for name, error in errors.items() if error == math.inf]:
        warnings.append(
            f"the events do not determine {', '.join(loose)}; a simpler model may do as well"
        )
    if model.branching_ratio >= 1 and errors["branching_ratio"] > 0:
        warnings.append(
            f"the branching ratio is {model.branching_ratio:.4g}, so the model is not stationary; "
            "look for a trend in the events"
        )
    for warning in warnings:
        _log.warning(warning)
    return FitResult(
        model=model,
        family=family,
        method=method,
        log_likelihood=math.fsum(of_window(model, window) for window in windows),
        parameters=parameters,
        standard_errors=errors,
        free_parameters=len(point),
        converged=optimum.converged and not stuck,
        iterations=optimum.iterations,
        warnings=tuple(warnings),
        _windows=windows,
    )


def _jacobian(space: Space, point: Floats) -> Floats:
    """The relative change in each named parameter with each coordinate of the point."""

    def logs(at: Floats) -> Floats:
        return np.asarray(np.log(np.maximum(list(space.parameters(at).values()), 1e-300)))

    jacobian = np.zeros((len(logs(point)), len(point)))
    for k, step in enumerate(1e-5 * np.eye(len(point))):
        jacobian[:, k] = (logs(point + step) - logs(point - step)) / 2e-5
    return np.where(np.abs(jacobian) > 1e-9, jacobian, 0.0)


def _standard_errors(
    parameters: dict[str, float], jacobian: Floats, hessian: Floats
) -> dict[str, float]:
    """The delta method on the inverse of the observed information."""
    curvatures, axes = np.linalg.eigh(-hessian)
    relative = np.sqrt((jacobian @ axes) ** 2 @ (1 / np.maximum(np.abs(curvatures), 1e-12)))
    return {
        name: float(value * spread) if spread < 30 else math.inf
        for (name, value), spread in zip(parameters.items(), relative, strict=True)
    }
