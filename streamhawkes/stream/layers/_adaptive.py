"""The adaptive forecast, as layers: one corrects the model's counts, and one forecasts a sum.

Each total has an array for each horizon, named after both. So a rollout, or a restart with other
horizons, keeps what was learnt for those that stay.
"""

import hashlib
from abc import abstractmethod
from collections.abc import Callable, Iterator
from typing import ClassVar, NamedTuple

import numpy as np

from streamhawkes import adaptive
from streamhawkes._base import Arrays, Floats, InputError, Ints
from streamhawkes.adaptive import Batch, Forecasts, Paces, Target
from streamhawkes.filters import AFTER, BEFORE, MEAN
from streamhawkes.stream.layers._layer import (
    Columns,
    Field,
    Layer,
    Moments,
    RecentEvents,
    RunSettings,
    level_of,
    pattern_of,
)
from streamhawkes.stream.layers._slot_array import SlotArray

_NONE = np.zeros(0)


class _Total(NamedTuple):
    """One total within one horizon, and the fields that it fills.

    Attributes:
        array: the name of its state.
        horizon: its place among the run's.
        code: the type that it counts; None for all.
        row: its place among the rows of each of its fields.
        mean, chance: those fields, if the run has them.
        quantiles: those fields from the lowest up, each with the normal score of its level.
    """

    array: str
    horizon: int
    code: int | None
    row: int
    mean: str | None
    chance: str | None
    quantiles: dict[str, float]


class _Step(NamedTuple):
    """A batch of moments, and what all of a layer's totals share. `horizons` has a row for each."""

    moments: Moments
    batch: Batch
    paces: Paces
    horizons: Floats
    columns: Columns


class _Adaptive(Layer):
    """Follows each key's rhythm, and some totals.

    Attributes:
        needs_opinion: whether a key has no forecast for as long as the layers below give none.
    """

    changes_on_ticks = True

    def __init__(self, run: RunSettings, key_of: Callable[[int], str | None]) -> None:
        self._totals, self.needs_opinion = list(self._totals_of(run)), not run.is_binned
        super().__init__(run, key_of)

    @classmethod
    def needs(cls, run: RunSettings, *, recorded: bool) -> tuple[str, ...]:
        return ("expected_count", *["horizon"] * (not run.horizons)) if recorded else ()

    def blank_rows(self) -> Arrays:
        series = {total.array: np.zeros((), adaptive.SERIES) for total in self._totals}
        return {"waited": np.zeros(()), "rhythm": np.zeros((), adaptive.RHYTHM), **series}

    def on_new_clock(self, slots: Ints) -> None:
        """What was learnt still holds, but the forecasts that were waiting have no outcome."""
        self.arrays["waited"].clear(slots)
        for total in self._totals:
            adaptive.abandon_pending(self.arrays[total.array].holding(slots), slots)

    def on_new_model(self, slots: Ints) -> None:
        """New models may bring new types."""
        self._totals = list(self._totals_of(self.run))
        blanks = self.blank_rows().items()
        self.arrays = {name: self.arrays.get(name) or SlotArray(blank) for name, blank in blanks}

    @staticmethod
    @abstractmethod
    def _totals_of(run: RunSettings) -> Iterator[_Total]: ...

    def _begin(self, moments: Moments, columns: Columns) -> _Step:
        """Move the keys' clocks and rhythms on."""
        run, slots = self.run, moments.slots
        if run.is_binned:
            kind = adaptive.TICKS_AMONG_BINS if moments.arrivals is None else adaptive.BINS
        else:
            kind = adaptive.TICKS if moments.arrivals is None else adaptive.EVENTS
        waited = self.arrays["waited"].holding(slots)
        elapsed = adaptive.elapsed_since(waited, slots, moments.gaps, kind)
        widths = _NONE if moments.widths is None else moments.widths
        batch = Batch(kind, slots, elapsed, widths, moments.merged, moments.are_recorded)
        horizons = _at_each(run.horizons, len(slots)) if run.horizons else columns.of("horizon")
        paces, hours = adaptive.even_paces(*horizons.shape), run.local_hours(moments.times)
        # It is called for times without dates too, so that a warm-up on those loads its code.
        adaptive.follow_rhythms(
            self.arrays["rhythm"].holding(slots), batch, moments.events_per_row,
            _NONE if hours is None else hours, run.hour, horizons, paces,
        )  # fmt: skip
        return _Step(moments, batch, paces, horizons, columns)

    def _follow(
        self, step: _Step, total: _Total, amounts: Floats, opinions: Floats, *, is_whole: bool
    ) -> None:
        columns, horizons = step.columns, step.horizons[total.horizon]
        out = Forecasts(
            means=columns.of(total.mean)[total.row] if total.mean else _NONE,
            chances=columns.of(total.chance)[total.row] if total.chance else _NONE,
            scores=np.array([*total.quantiles.values()], float),
            quantiles=np.full((len(total.quantiles), len(amounts)), np.nan),
        )
        rows = self.arrays[total.array].holding(step.batch.slots)
        target = Target(amounts, is_whole, horizons, opinions, self.needs_opinion)
        if step.moments.factors is not None:
            target = _with_factors(target, step.moments, total.horizon)
        adaptive.follow_series(rows, step.batch, step.paces, total.horizon, target, out)
        for field, values in zip(total.quantiles, out.quantiles, strict=True):
            columns.of(field)[total.row] = values


class AdaptiveCounts(_Adaptive):
    """Replaces the model's counts. The types share the mean as they do in the model."""

    name = "adaptive"
    fields: ClassVar = {
        "expected_count": Field(by_horizon=True),
        "count_qNN": Field(by_horizon=True, is_whole=True),
        "p_event": Field(by_horizon=True),
        "count_qNN_by_type": Field(by_horizon=True, by_type=True, is_whole=True, is_optional=True),
        "p_event_by_type": Field(by_horizon=True, by_type=True, is_optional=True),
    }

    @classmethod
    def is_wanted(cls, run: RunSettings) -> bool:
        if run.options.forecast == "adaptive":
            followers = (*cls.fields, *AdaptiveSums.fields)
            followers += ("expected_rows", "expected_count_by_type")
            return any(pattern_of(name) in followers for name in run.fields)
        if by_type := _laws_by_type(run):
            raise InputError(
                f"the field {by_type[0]} comes only from the adaptive forecast; "
                'pass `forecast="adaptive"`'
            )
        return False

    @classmethod
    def needs(cls, run: RunSettings, *, recorded: bool) -> tuple[str, ...]:
        by_type = ["expected_count_by_type"] * bool(recorded and _laws_by_type(run))
        return (*super().needs(run, recorded=recorded), *by_type)

    def step(self, moments: Moments, columns: Columns) -> None:
        step, counts = self._begin(moments, columns), moments.events_per_row
        means = columns.of("expected_count")
        for total in self._totals:
            if total.code is None:
                opinions = means[total.row].copy()
                self._follow(step, total, counts, opinions, is_whole=True)
                if "expected_count_by_type" in columns.places:
                    by_type = columns.of("expected_count_by_type")
                    shares = by_type.reshape(len(means), -1, len(counts))
                    with np.errstate(divide="ignore", invalid="ignore"):
                        shares[total.row] *= np.where(opinions == 0, 1, means[total.row] / opinions)
            else:
                codes = None if moments.arrivals is None else moments.arrivals.codes
                opinions = columns.of("expected_count_by_type")[total.row]
                self._follow(step, total, counts * (codes == total.code), opinions, is_whole=True)

    def on_restored(self, slots: Ints, recent_events: RecentEvents) -> None:
        """A horizon that is new to a key starts from its recent past."""
        for total in (total for total in self._totals if total.code is None and self.run.horizons):
            rows = self.arrays[total.array].holding(slots)
            new = slots[rows["horizon"][slots] == 0]
            for owners, arrivals in recent_events(new) if len(new) else ():
                horizon = float(self.run.horizons[total.horizon])
                adaptive.catch_up(rows, new[owners], arrivals.gaps, horizon)

    @staticmethod
    def _totals_of(run: RunSettings) -> Iterator[_Total]:
        """At each horizon, all events come before each type, whose opinion they correct."""
        types = run.types if _laws_by_type(run) else ()
        for horizon, label in enumerate(_horizon_labels(run)):
            yield _Total(
                f"count@{label}", horizon, code=None, row=horizon, mean="expected_count",
                chance=_if_asked(run, "p_event"), quantiles=_quantiles(run, "count_qNN"),
            )  # fmt: skip
            for code, name in enumerate(types):
                yield _Total(
                    f"{_digest(name)}@{label}", horizon, code=code, row=horizon * len(types) + code,
                    mean=None, chance=_if_asked(run, "p_event_by_type"),
                    quantiles=_quantiles(run, "count_qNN_by_type"),
                )  # fmt: skip


class AdaptiveSums(_Adaptive):
    """Forecasts a column's total. Its first opinion is the count, times the mean amount."""

    name = "sums"
    fields: ClassVar = {
        "expected_sum": Field(by_horizon=True, is_optional=True),
        "sum_qNN": Field(by_horizon=True, is_optional=True),
    }

    @classmethod
    def is_wanted(cls, run: RunSettings) -> bool:
        asked = [name for name in run.fields if pattern_of(name) in cls.fields]
        if asked and run.options.sum is None:
            raise InputError(f"the field {asked[0]} needs a column to add up; name it with `sum`")
        return bool(asked)

    def step(self, moments: Moments, columns: Columns) -> None:
        step = self._begin(moments, columns)
        amounts = moments.inputs.get("sum", np.zeros(len(moments)))
        for total in self._totals:
            opinions = columns.of("expected_count")[total.row]
            if self.run.is_binned:  # A bin's amount is not that of one event.
                opinions = np.full(len(moments), np.nan)
            self._follow(step, total, amounts, opinions, is_whole=False)

    @staticmethod
    def _totals_of(run: RunSettings) -> Iterator[_Total]:
        for horizon, label in enumerate(_horizon_labels(run)):
            yield _Total(
                f"{_digest(str(run.options.sum))}@{label}", horizon, code=None, row=horizon,
                mean=_if_asked(run, "expected_sum"), chance=None,
                quantiles=_quantiles(run, "sum_qNN"),
            )  # fmt: skip


def _with_factors(target: Target, moments: Moments, horizon: int) -> Target:
    """A `MEAN` is since the key's last event, so it serves only where no tick comes in between."""
    assert moments.factors is not None
    has_ticks = moments.arrivals is None or not moments.are_recorded
    is_known_ahead = moments.factors.shape[1] > AFTER + 1
    return target._replace(
        factors_since=moments.mean_factors(BEFORE if has_ticks else MEAN),
        factors_ahead=moments.mean_factors(AFTER + 1 + horizon if is_known_ahead else AFTER),
    )


def _digest(name: str) -> str:
    """For an array's name, as that of a type or a column may be any text."""
    return hashlib.sha256(name.encode()).hexdigest()[:12]


def _laws_by_type(run: RunSettings) -> list[str]:
    """The fields that need a law for each type."""
    patterns = ("count_qNN_by_type", "p_event_by_type")
    return [name for name in run.fields if pattern_of(name) in patterns]


def _horizon_labels(run: RunSettings) -> list[str]:
    return [repr(float(horizon)) for horizon in run.horizons] or ["default"]


def _if_asked(run: RunSettings, field: str) -> str | None:
    return field if field in run.fields else None


def _quantiles(run: RunSettings, pattern: str) -> dict[str, float]:
    fields = sorted((name for name in run.fields if pattern_of(name) == pattern), key=level_of)
    return dict(zip(fields, adaptive.scores_of(map(level_of, fields)), strict=True))


def _at_each(horizons: tuple[float, ...], moments: int) -> Floats:
    return np.array(horizons, float).repeat(moments).reshape(-1, moments)
