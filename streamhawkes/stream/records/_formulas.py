"""The fields that a filter gives, each as a formula on a `Step`. Layers give the others."""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from streamhawkes._base import Floats, Ints
from streamhawkes.stream.keys import Step
from streamhawkes.stream.layers import Field

Values: TypeAlias = Floats | Ints | float
Formula: TypeAlias = Callable[..., Values]
"""It takes a step; and for a quantile, also its `level`."""


def _of_event(name: str, *, if_scored: bool = False) -> Formula:
    def formula(step: Step) -> Values:
        if step.updates is None:
            return math.nan
        values: Floats = getattr(step.updates, name)
        return np.where(step.updates.scored, values, np.nan) if if_scored else values

    return formula


def _intensity(step: Step) -> Values:
    if step.updates is not None:
        return step.updates.intensity
    return step.outlook.ahead(np.arange(len(step.outlook)), np.zeros(len(step.outlook)))[1]


def _linear_count(step: Step) -> Values:
    if step.linear is None:
        return step.outlook.expected_count(step.horizon)
    return np.asarray(step.linear.sum(axis=1))


def _linear_count_by_type(step: Step) -> Values:
    return _by_type("expected_count")(step) if step.linear is None else step.linear


def _wait_quantile(step: Step, level: float) -> Values:
    return step.outlook.inverse_compensator(-math.log1p(-level))


def _count_quantile(step: Step, level: float) -> Values:
    return step.outlook.count_quantile(step.horizon, level)


def _by_type(name: str) -> Formula:
    return lambda step: step.outlook.by_type(name, step.horizon)


def _part(name: str) -> Formula:
    return lambda step: step.outlook.parts()[name]


_PLAIN, _BY_HORIZON, _BY_TYPE = Field(), Field(by_horizon=True), Field(by_type=True)
_BY_BOTH = Field(by_horizon=True, by_type=True)

FORMULAS: dict[str, tuple[Field, Formula]] = {
    "intensity": (_PLAIN, _intensity),
    "expected_wait": (_PLAIN, lambda step: step.outlook.expected_wait()),
    "expected_count": (_BY_HORIZON, lambda step: step.outlook.expected_count(step.horizon)),
    "linear_count": (_BY_HORIZON, _linear_count),
    "p_immigrant": (_PLAIN, _of_event("p_immigrant")),
    "residual": (_PLAIN, _of_event("residual", if_scored=True)),
    "model_version": (Field(is_whole=True), lambda step: step.model_version),
    "log_score": (_PLAIN, _of_event("log_score", if_scored=True)),
    "p_event": (_BY_HORIZON, lambda step: step.outlook.p_event(step.horizon)),
    "branching_ratio": (_PLAIN, lambda step: step.branching_ratio),
    "horizon": (_BY_HORIZON, lambda step: step.horizon),
    "immigrant_intensity": (_PLAIN, _part("immigrant")),
    "burst_intensity": (_PLAIN, _part("burst")),
    "self_excited_intensity": (_PLAIN, _part("self_excited")),
    "intensity_by_type": (_BY_TYPE, _by_type("intensity")),
    "expected_count_by_type": (_BY_BOTH, _by_type("expected_count")),
    "p_next_by_type": (_BY_TYPE, _by_type("p_next")),
    "linear_count_by_type": (_BY_BOTH, _linear_count_by_type),
    "wait_qNN": (_PLAIN, _wait_quantile),
    "count_qNN": (Field(by_horizon=True, is_whole=True), _count_quantile),
}
