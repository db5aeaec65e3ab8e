"""The fields of a record, and how each is computed. One that is not asked for costs nothing."""

import math
import re
from collections.abc import Callable, Iterable
from typing import TypeAlias

import numpy as np
import polars as pl

from streamhawkes._base import Floats, InputError, Ints
from streamhawkes.stream.keys import Rows, Step

IDENTITY = ("key", "seq", "time")
ALERTS = {1: "burst", 2: "silence"}
"""The values of the field ``alert``, by the number that stands for each in a step's extras."""

_Values: TypeAlias = Floats | Ints | float
_Formula: TypeAlias = Callable[[Step], _Values]


def _of_event(name: str, *, scored: bool = False) -> _Formula:
    def formula(step: Step) -> _Values:
        if step.updates is None:
            return math.nan
        values: Floats = getattr(step.updates, name)
        return np.where(step.updates.scored, values, np.nan) if scored else values

    return formula


def _intensity(step: Step) -> _Values:
    if step.updates is not None:
        return step.updates.intensity
    return step.outlook.ahead(np.arange(len(step.outlook)), np.zeros(len(step.outlook)))[1]


def _linear_count(step: Step) -> _Values:
    if step.linear is None:
        return step.outlook.expected_count(step.horizon)
    return np.asarray(step.linear().sum(axis=1))


def _by_type(name: str) -> _Formula:
    return lambda step: step.outlook.by_type(name, step.horizon)


def _part(name: str) -> _Formula:
    return lambda step: step.outlook.parts()[name]


_DEFAULTS: dict[str, _Formula] = {
    "intensity": _intensity,
    "expected_wait": lambda step: step.outlook.expected_wait(),
    "expected_count": lambda step: step.outlook.expected_count(step.horizon),
    "linear_count": _linear_count,
    "p_immigrant": _of_event("p_immigrant"),
    "residual": _of_event("residual", scored=True),
    "model_version": lambda step: step.model_version,
}
_BY_TYPE: dict[str, _Formula] = {
    "intensity_by_type": _by_type("intensity"),
    "expected_count_by_type": _by_type("expected_count"),
    "p_next_by_type": _by_type("p_next"),
    "linear_count_by_type": lambda step: (
        step.linear() if step.linear else step.outlook.by_type("expected_count", step.horizon)
    ),
}
_FORMULAS: dict[str, _Formula] = {
    **_DEFAULTS,
    "log_score": _of_event("log_score", scored=True),
    "branching_ratio": lambda step: step.branching_ratio,
    "horizon": lambda step: step.horizon,
    "immigrant_intensity": _part("immigrant"),
    "burst_intensity": _part("burst"),
    "self_excited_intensity": _part("self_excited"),
    "alert": lambda step: step.extras.get("alert", math.nan),
    **_BY_TYPE,
}


class Fields:
    """The columns of a run's records. Those of identity lead them, unless `emit` names any.

    Attributes:
        names: the fields, in order. One by type makes a column for each, such as ``p_next.buy``.
    """

    def __init__(
        self, emit: str | Iterable[str] | None, types: tuple[str, ...], alerts: bool
    ) -> None:
        identity = [*IDENTITY, *["type"] * bool(types)]
        default = [*identity, *_DEFAULTS, *list(_BY_TYPE)[: 3 * bool(types)]]
        names = []
        for name in (
            ["default"] if emit is None else emit.split(",") if isinstance(emit, str) else emit
        ):
            names += default if name.strip() == "default" else [name.strip()]
        if not any(name in identity for name in names):
            names = [*identity, *names]
        self.names, self._types = list(dict.fromkeys([*names, *["alert"] * alerts])), types
        self._formulas = {name: self._formula(name) for name in self.names if name not in identity}

    @property
    def quantities(self) -> set[str]:
        """What a bank must be able to give."""
        return {name.removesuffix("_by_type") for name in self._formulas}

    def frame(
        self, identity: dict[str, pl.Series], steps: Iterable[tuple[Rows, Step]]
    ) -> pl.DataFrame:
        """The records with these columns of identity. What is unknown or infinite is null."""
        count = len(identity["seq"])
        shapes = {n: (count, len(self._types)) if n in _BY_TYPE else count for n in self._formulas}
        values = {name: np.full(shape, np.nan) for name, shape in shapes.items()}
        for rows, step in steps:
            for name, formula in self._formulas.items():
                values[name][rows] = formula(step)
        columns: dict[str, pl.Series] = {}
        for name in self.names:
            if name in _BY_TYPE:
                for kind, own in zip(self._types, values[name].T, strict=True):
                    columns[f"{name.removesuffix('_by_type')}.{kind}"] = _column(name, own)
            else:
                columns[name] = _column(name, values[name]) if name in values else identity[name]
        return pl.DataFrame(columns)

    def _formula(self, name: str) -> _Formula:
        if name in _BY_TYPE and not self._types:
            raise InputError(f"the field {name} needs a model with types; fit one with `type`")
        if name in _FORMULAS:
            return _FORMULAS[name]
        quantile = re.fullmatch(r"wait_q(\d+(?:\.\d+)?)", name)
        if quantile and 0 < float(quantile[1]) < 100:
            level = -math.log1p(-float(quantile[1]) / 100)
            return lambda step: step.outlook.inverse_compensator(level)
        raise InputError(
            f"unknown field {name!r}; choose from default, {', '.join([*IDENTITY, *_FORMULAS])}, "
            "or a percentile of the wait such as wait_q90"
        )


def _column(name: str, values: Floats) -> pl.Series:
    finite = np.isfinite(values)
    column = pl.Series(values)
    if not finite.all():
        column = pl.Series(np.where(finite, values, np.nan), nan_to_null=True)
    if name == "alert":
        return column.cast(pl.Int64).replace_strict(ALERTS, default=None, return_dtype=pl.String)
    return column.cast(pl.Int64) if name == "model_version" else column
