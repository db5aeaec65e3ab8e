"""Which columns a run's records have, and which of them the filters must compute.

A field that is not asked for costs nothing.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from streamhawkes._base import Floats, InputError
from streamhawkes.model import check_combination
from streamhawkes.stream.keys import Step, Steps
from streamhawkes.stream.layers import LAYERS, Columns, Field, RunSettings, level_of, pattern_of
from streamhawkes.stream.records._formulas import FORMULAS, Values

SILENCE_COMPENSATOR = "silence_compensator"
"""A field that only layers can ask for: at a tick, the compensator since the key's last event."""

_IDENTITY = ("key", "seq", "time", "type")
_DEFAULT = (
    "intensity", "expected_wait", "expected_count", "linear_count", "p_immigrant", "residual",
    "model_version",
)  # fmt: skip
_DEFAULT_BY_TYPE = ("intensity_by_type", "expected_count_by_type", "p_next_by_type")
_DEFAULT_OF_BINS = ("count", "expected_count")
_SUMS = ("expected_sum", "sum_qNN")


class _Task(NamedTuple):
    """A formula, and the rows of the columns that it fills.

    Attributes:
        twin: rows that already have the same values, if the step has no linear predictor.
    """

    formula: Callable[[Step], Values]
    rows: int | slice
    twin: int | slice | None


class Fields:
    """The layout of a run's `Columns`, which also hold what its layers need and no record shows.

    Attributes:
        columns: those of a record, in order. A field by type makes one for each, such as
            ``p_next.buy``; and so does a field by horizon if there are several: ``p_event.60``.
        computed: each column that is not of identity, with its row in `Columns`.
        discrete: those that hold whole numbers, each with the words for them, if it has any.
        of_layers: the fields that layers write.
        quantities: all the fields that are computed, without ``_by_type``.
    """

    def __init__(self, run: RunSettings) -> None:
        self._run, layers = run, [kind for kind in LAYERS if kind.is_wanted(run)]
        needed, needed_of_events = (
            [name for layer in layers for name in layer.needs(run, recorded=recorded)]
            for recorded in (True, False)
        )
        self.columns: list[str] = []
        self.computed: dict[str, int] = {}
        self.discrete: dict[str, tuple[str, ...]] = {}
        self._places: dict[str, slice] = {}
        for name in dict.fromkeys([*run.fields, *needed, *needed_of_events]):
            columns = [name] if name in _IDENTITY else self._place(name)
            self.columns += columns if name in run.fields else []
        self.quantities = {name.removesuffix("_by_type") for name in self._places}
        written = {name for layer in layers for name in layer.fields}
        self.of_layers = tuple(name for name in run.fields if pattern_of(name) in written)
        of_filters = [name for name in run.fields if name not in self.of_layers]
        self._tasks = {
            True: self._tasks_for([*of_filters, *needed]),
            False: self._tasks_for(needed_of_events),
        }

    @property
    def has_counts(self) -> bool:
        """Whether any field but the horizon itself depends on the horizon."""
        return any(_form(name).by_horizon for name in self._places if name != "horizon")

    def evaluate(self, count: int, steps: Steps, *, recorded: bool = True) -> Columns:
        """What the filters say at so many moments. One that is in no step has nan."""
        values = np.empty((len(self.computed), count))
        values.fill(np.nan)
        for moments, step in steps:
            for formula, rows, twin in self._tasks[recorded]:
                if twin is not None and step.linear is None:
                    values[rows, moments] = values[twin, moments]
                elif isinstance(rows, slice):
                    values[rows].T[moments] = formula(step)
                else:
                    values[rows][moments] = formula(step)
        return Columns(values, self._places)

    def columns_of(self, values: Floats) -> Columns:
        return Columns(values, self._places)

    def _place(self, name: str) -> list[str]:
        """Give a field its rows, and return the names of its columns."""
        form, run, first = _form(name), self._run, len(self.computed)
        columns = [name.removesuffix("_by_type")]
        if form.by_type:
            columns = [f"{columns[0]}.{kind}" for kind in run.types]
        if form.by_horizon and len(run.horizons) > 1:
            labels = [np.format_float_positional(horizon, trim="-") for horizon in run.horizons]
            columns = [f"{column}.{label}" for label in labels for column in columns]
        for column in columns:
            if column in self.computed:
                raise InputError(f"two columns would be named {column}; give another `horizon`")
            self.computed[column] = len(self.computed)
            if form.is_whole or form.words:
                self.discrete[column] = form.words
        self._places[name] = slice(first, len(self.computed))
        return columns

    def _tasks_for(self, names: Iterable[str]) -> list[_Task]:
        tasks: dict[tuple[str, int], _Task] = {}
        horizons = self._run.horizons
        for name in (name for name in dict.fromkeys(names) if pattern_of(name) in FORMULAS):
            form, formula = FORMULAS[pattern_of(name)]
            if pattern_of(name) != name:
                formula = partial(formula, level=level_of(name))
            each = [formula]
            if form.by_horizon and len(horizons) > 1:
                each = [partial(_at_horizon, formula, horizons, k) for k in range(len(horizons))]
            width = len(self._run.types) if form.by_type else 1
            for k, formula in enumerate(each):
                first = self._places[name].start + k * width
                rows = slice(first, first + width) if form.by_type else first
                twin = tasks.get(("expected_count", k)) if name == "linear_count" else None
                tasks[name, k] = _Task(formula, rows, twin.rows if twin else None)
        return list(tasks.values())


def field_names(
    emit: Iterable[str],
    *,
    typed: bool,
    binned: bool,
    alerts: bool,
    sums: bool,
    several_horizons: bool,
) -> tuple[str, ...]:
    """The fields that `emit` asks for. Those of identity lead them, unless it names any."""
    identity = _IDENTITY if typed else _IDENTITY[:-1]
    default = [
        *identity,
        *(_DEFAULT_OF_BINS if binned else _DEFAULT),
        *_DEFAULT_BY_TYPE * typed,
        *["horizon"] * (not several_horizons),
    ]
    names: list[str] = []
    for name in map(str.strip, emit):
        if name not in (*identity, "default"):
            _check(name, typed)
            check_combination(count=binned or None, emit=pattern_of(name))
        names += default if name == "default" else [name]
    if not any(name in identity for name in names):
        names = [*identity, *names]
    if sums and not any(pattern_of(name) in _SUMS for name in names):
        names += ["expected_sum", "sum_q90"]
    return tuple(dict.fromkeys([*names, *["alert"] * alerts]))


def every_field(typed: bool) -> list[str]:
    """One field of each kind that a model with types, or without, can have in any run."""
    forms = [(name, form) for name, form in _catalogue().items() if not form.is_optional]
    names = [name for name, form in forms if (typed or not form.by_type) and name != "count"]
    return [name.replace("NN", "50") for name in names]


def _catalogue() -> dict[str, Field]:
    of_layers = {name: form for layer in LAYERS for name, form in layer.fields.items()}
    return {name: form for name, (form, _) in FORMULAS.items()} | of_layers


def _form(name: str) -> Field:
    return Field() if name == SILENCE_COMPENSATOR else _catalogue()[pattern_of(name)]


def _check(name: str, typed: bool) -> None:
    if name.startswith("linear_count_q"):
        raise InputError(
            f"there is no field {name}: a linear predictor gives a mean and no law; "
            f"ask for the model's {name.removeprefix('linear_')}"
        )
    catalogue, is_possible = _catalogue(), "NN" not in pattern_of(name) or 0 < level_of(name) < 1
    if not (is_possible and pattern_of(name) in catalogue):
        known = [*_IDENTITY[:-1], *(field for field in catalogue if "NN" not in field)]
        raise InputError(
            f"unknown field {name!r}; choose from default, {', '.join(known)}, "
            "or a percentile such as wait_q90 or count_q90"
        )
    if _form(name).by_type and not typed:
        raise InputError(f"the field {name} needs a model with types; fit one with `type`")


def _at_horizon(
    formula: Callable[[Step], Values], horizons: Sequence[float], k: int, step: Step
) -> Values:
    """A formula at one of several horizons. A step's linear counts are those of each in turn."""
    linear = None if step.linear is None else np.hsplit(step.linear, len(horizons))[k].copy()
    return formula(replace(step, horizon=horizons[k], linear=linear))
