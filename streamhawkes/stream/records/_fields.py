"""The fields of a record, and how each is computed. One that is not asked for costs nothing."""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from datetime import timedelta
from typing import TypeAlias

import numpy as np

from streamhawkes._base import Floats, InputError, Ints, duration
from streamhawkes.stream.keys import Rows, Step

IDENTITY = ("key", "seq", "time")
ALERTS = {1: "burst", 2: "silence"}
"""The values of the field ``alert``, by the number that stands for each in a step's extras."""

Horizons: TypeAlias = float | str | timedelta | Iterable[float | str | timedelta] | None

_NUMBER = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*")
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
    "expected_rows": lambda step: step.outlook.expected_count(step.horizon) * step.extras["rows"],
    "log_score": _of_event("log_score", scored=True),
    "p_event": lambda step: step.outlook.p_event(step.horizon),
    "branching_ratio": lambda step: step.branching_ratio,
    "horizon": lambda step: step.horizon,
    "immigrant_intensity": _part("immigrant"),
    "burst_intensity": _part("burst"),
    "self_excited_intensity": _part("self_excited"),
    "alert": lambda step: step.extras.get("alert", math.nan),
    **_BY_TYPE,
}
_BY_HORIZON = ("expected_count", "expected_rows", "linear_count", "p_event", "count_q", "horizon")
"""How the names begin of the fields that depend on the horizon."""


class Fields:
    """The columns of a run's records. Those of identity lead them, unless `emit` names any.

    Attributes:
        names: the fields, in order. One by type makes a column for each, such as ``p_next.buy``;
            and with several horizons so does one that depends on them, such as ``p_event.60``.
        columns: the columns that they make, in order.
        computed: those that are not of identity, each with its row in a `table`.
        whole: those of them that hold whole numbers.
        quantities: what a bank must be able to give.
    """

    def __init__(
        self,
        emit: str | Iterable[str] | None,
        types: tuple[str, ...],
        alerts: bool,
        horizons: Sequence[float] = (),
    ) -> None:
        identity = [*IDENTITY, *["type"] * bool(types)]
        default = [*identity, *_DEFAULTS, *list(_BY_TYPE)[: 3 * bool(types)]]
        default += ["horizon"] * (len(horizons) < 2)
        names = []
        for name in (
            ["default"] if emit is None else emit.split(",") if isinstance(emit, str) else emit
        ):
            names += default if name.strip() == "default" else [name.strip()]
        if not any(name in identity for name in names):
            names = [*identity, *names]
        self.names, self._types = list(dict.fromkeys([*names, *["alert"] * alerts])), types
        self._formulas = {name: self._formula(name) for name in self.names if name not in identity}
        self.columns: list[str] = []
        self.computed: dict[str, int] = {}
        self.whole: list[str] = []
        self._plan: list[tuple[_Formula, int | slice, int | None]] = []
        self._lay_out(horizons)
        own = {name.removesuffix("_by_type") for name in self._formulas}
        counts = any(name.startswith(("p_event", "count_q", "expected_rows")) for name in own)
        self.quantities = own | ({"expected_count"} if counts else set())

    def table(self, count: int, steps: Iterable[tuple[Rows, Step]]) -> Floats:
        """A row for each column of `computed`, with nan for the records that are in no step."""
        table = np.empty((len(self.computed), count))
        table.fill(np.nan)
        for rows, step in steps:
            for formula, place, twin in self._plan:
                if twin is not None and step.linear is None:
                    table[place, rows] = table[twin, rows]
                elif isinstance(place, slice):
                    table[place].T[rows] = formula(step)
                else:
                    table[place][rows] = formula(step)
        return table

    def _lay_out(self, horizons: Sequence[float]) -> None:
        for name in self.names:
            if name not in self._formulas:
                self.columns.append(name)
                continue
            for formula, owns in self._parts_of(name, horizons):
                if twice := [own for own in owns if own in self.computed or owns.count(own) > 1]:
                    raise InputError(
                        f"two columns would be named {twice[0]}; give another `horizon`"
                    )
                first = len(self.computed)
                place = slice(first, first + len(owns)) if name in _BY_TYPE else first
                # Without a predictor of its own, a linear count is the expected count.
                twin = self.computed.get(owns[0].replace("linear_", "expected_", 1))
                self._plan.append((formula, place, twin if name == "linear_count" else None))
                self.computed |= {own: first + k for k, own in enumerate(owns)}
                self.columns += owns
                if name.startswith(("model_version", "count_q", "alert")):
                    self.whole += owns

    def _parts_of(self, name: str, horizons: Sequence[float]) -> list[tuple[_Formula, list[str]]]:
        """A field's formula at each horizon, and the columns that it fills."""
        formula, columns = self._formulas[name], [name]
        if name in _BY_TYPE:
            columns = [f"{name.removesuffix('_by_type')}.{kind}" for kind in self._types]
        if len(horizons) < 2 or not name.startswith(_BY_HORIZON):
            return [(formula, columns)]
        labels = [np.format_float_positional(horizon, trim="-") for horizon in horizons]
        return [
            (_within(formula, horizons, k), [f"{own}.{label}" for own in columns])
            for k, label in enumerate(labels)
        ]

    def _formula(self, name: str) -> _Formula:
        if name in _BY_TYPE and not self._types:
            raise InputError(f"the field {name} needs a model with types; fit one with `type`")
        if name in _FORMULAS:
            return _FORMULAS[name]
        quantile = re.fullmatch(r"(wait|count)_q(\d+(?:\.\d+)?)", name)
        if quantile and 0 < (level := float(quantile[2]) / 100) < 1:
            if quantile[1] == "count":
                return lambda step: step.outlook.count_quantile(step.horizon, level)
            return lambda step: step.outlook.inverse_compensator(-math.log1p(-level))
        if name.startswith("linear_count_q"):
            raise InputError(
                f"there is no field {name}: a linear predictor gives a mean and no law; "
                f"ask for the model's {name.removeprefix('linear_')}"
            )
        raise InputError(
            f"unknown field {name!r}; choose from default, {', '.join([*IDENTITY, *_FORMULAS])}, "
            "or a percentile such as wait_q90 or count_q90"
        )


def every_field(typed: bool) -> list[str]:
    """One field of each kind that a model with types, or without, can have."""
    return [*(name for name in _FORMULAS if typed or name not in _BY_TYPE), "wait_q50", "count_q50"]


def horizons_of(given: Horizons) -> tuple[float, ...]:
    """None, one or several lengths of time, each once."""
    if isinstance(given, str):
        given = [float(own) if _NUMBER.fullmatch(own) else own for own in given.split(",")]
    if given is None:
        return ()
    each = given if isinstance(given, Iterable) and getattr(given, "shape", None) != () else [given]
    if not (horizons := tuple(dict.fromkeys(duration("horizon", own) for own in each))):
        raise InputError("horizon is []; give one length of time, or several")
    return horizons


def _within(formula: _Formula, horizons: Sequence[float], k: int) -> _Formula:
    """The formula at one of several horizons. A step's linear counts are those of each in turn."""

    def at_horizon(step: Step) -> _Values:
        own = step.linear and np.hsplit(step.linear(), len(horizons))[k].copy
        return formula(replace(step, horizon=horizons[k], linear=own))

    return at_horizon
