"""The fields of a record, and how each is computed. One that is not asked for costs nothing."""

import math
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from streamhawkes._errors import InputError
from streamhawkes._types import Floats
from streamhawkes.filters._outlook import Outlook
from streamhawkes.filters._updates import Updates
from streamhawkes.model import Model


@dataclass(frozen=True, eq=False)
class Step:
    """Some events that one model has just filtered."""

    updates: Updates
    outlook: Outlook
    model: Model
    model_version: int = 1


Formula: TypeAlias = Callable[[Step, float], Floats | float]
"""A field's values, from a step and the horizon."""

IDENTITY = ("key", "seq", "time")
NEED_HORIZON = ("expected_count", "linear_count")
WHOLE_NUMBERS = ("model_version",)

_DEFAULTS: dict[str, Formula] = {
    "intensity": lambda step, _: step.updates.intensity,
    "expected_wait": lambda step, _: step.outlook.expected_wait(),
    "expected_count": lambda step, horizon: step.outlook.expected_count(horizon),
    "linear_count": lambda step, horizon: step.outlook.expected_count(horizon),
    "p_immigrant": lambda step, _: step.updates.p_immigrant,
    "residual": lambda step, _: np.where(step.updates.scored, step.updates.residual, np.nan),
    "model_version": lambda step, _: step.model_version,
}
_FORMULAS: dict[str, Formula] = {
    **_DEFAULTS,
    "log_score": lambda step, _: np.where(step.updates.scored, step.updates.log_score, np.nan),
    "branching_ratio": lambda step, _: step.model.branching_ratio,
}


def choose(emit: str | Iterable[str] | None) -> list[str]:
    """The fields of a record, in order. Those of identity lead it, unless `emit` names any."""
    if emit is None:
        emit = ["default"]
    names = []
    for name in emit.split(",") if isinstance(emit, str) else emit:
        names += [*IDENTITY, *_DEFAULTS] if name.strip() == "default" else [name.strip()]
    if not any(name in IDENTITY for name in names):
        names = [*IDENTITY, *names]
    return list(dict.fromkeys(names))


def formula(name: str) -> Formula:
    """How a field other than those of identity is computed."""
    if name in _FORMULAS:
        return _FORMULAS[name]
    quantile = re.fullmatch(r"wait_q(\d+(?:\.\d+)?)", name)
    if quantile and 0 < float(quantile[1]) < 100:
        level = -math.log1p(-float(quantile[1]) / 100)
        return lambda step, _: step.outlook.inverse_compensator(level)
    raise InputError(
        f"unknown field {name!r}; choose from default, {', '.join([*IDENTITY, *_FORMULAS])}, "
        "or a percentile of the wait such as wait_q90"
    )
