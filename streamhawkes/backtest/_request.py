"""What the user asked of a backtest, checked once."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from streamhawkes._base import InputError, Seconds, finite_number, positive_time
from streamhawkes.events import check_ties
from streamhawkes.filters import with_hours
from streamhawkes.io import (
    CovariateTable,
    EventBatch,
    Reading,
    covariate_names,
    read_covariates,
    read_whole,
)
from streamhawkes.model import Fleet, Models, as_fleet, check_combination, columns_of, models_in
from streamhawkes.monitor import time_between
from streamhawkes.stream.covariates import events_among

Progress = Callable[[str], None]

_FEWEST_ROWS = 50


@dataclass(frozen=True, kw_only=True)
class Request:
    """The arguments of `backtest`, which says what each means.

    Attributes:
        reading: the keywords that say how to read the source.
        form: those that say what to fit.
        opening: `hours` and `calendar`.
    """

    source: Any
    reading: Mapping[str, Any]
    horizons: tuple[float, ...]
    every: float | None
    false_alarms: str | float | None
    train: float
    model: Models | None
    form: Mapping[str, Any]
    opening: Mapping[str, Any]
    count: str | int | None
    running_total: bool
    covariates: Any
    known_ahead: bool
    ties: Any
    tick: float | None
    progress: Progress

    def __post_init__(self) -> None:
        for name, length in self._lengths():
            positive_time(name, length)
        check_ties(self.ties, self.tick)
        if not 0 < finite_number("train", self.train) < 1:
            raise InputError(f"train is {self.train}; give a share between 0 and 1, such as 0.6")
        if not self.horizons and not (self.scores_forecasts or self.false_alarms is not None):
            raise InputError(
                "say how far ahead to forecast with `horizon`, such as 1h or 10s,5min; "
                "or test incidents with `false_alarms`"
            )
        if not self.scores_forecasts and (self.every is not None or self.has_form):
            raise InputError("`every`, `family`, `order` and `period` go with `horizon`; add that")
        if self.model is not None and self.has_form:
            raise InputError("`family`, `order` and `period` are for a fit; leave out `model`")
        check_combination(
            count=self.count is not None or None,
            running_total=bool(self.running_total),
            model=self.model is not None or self.has_form,
            types=self.reading["type"] is not None,
            marks=self.reading["mark"] is not None,
            ties=self.ties,
        )
        if self.has_covariates:
            watched, binned = self.false_alarms is not None, self.count is not None
            check_combination(backtest=True, covariates=True, false_alarms=watched, count=binned)
        if self.count is not None and self.every is not None:
            raise InputError("with `count` a forecast is scored after each bin; leave out `every`")

    @property
    def scores_forecasts(self) -> bool:
        """Bins have a horizon of their own, for a user who asks for nothing else."""
        return bool(self.horizons) or (self.count is not None and self.false_alarms is None)

    @property
    def has_form(self) -> bool:
        return any(value is not None for value in self.form.values())

    @cached_property
    def models(self) -> Fleet | None:
        """The user's, under the opening hours that were asked for."""
        if self.model is None:
            return None
        zone = self.reading["time_zone"]
        return as_fleet(self.model).mapped(lambda x: with_hours(x, time_zone=zone, **self.opening))

    @property
    def time_zone(self) -> str | None:
        clock = None if self.models is None else self.models.clock
        return self.reading["time_zone"] or (clock.time_zone if clock else None)

    @property
    def processing(self) -> dict[str, Any]:
        """The keywords that tell a processor what an event is."""
        bins: dict[str, Any] = {"count": self.count, "running_total": self.running_total}
        bins |= {"covariates": self.table, "known_ahead": self.known_ahead}
        return {**bins, "ties": self.ties, "tick": self.tick, "time_zone": self.time_zone}

    @property
    def has_covariates(self) -> bool:
        return bool(self._covariate_names) or self.covariates is not None

    @cached_property
    def table(self) -> CovariateTable | None:
        if self.covariates is None:
            return None
        how = {name: self.reading[name] for name in ("key", "time_unit", "time_format")}
        names = self._covariate_names
        return read_covariates(self.covariates, names, time_zone=self.time_zone, **how)

    @cached_property
    def _covariate_names(self) -> tuple[str, ...]:
        """Those that the user's models need, or else those that are named."""
        effects = (effect for model in models_in(self.models) for effect in model.effects)
        return columns_of(effects) or covariate_names(self.reading["covariate"])

    @cached_property
    def feed(self) -> tuple[EventBatch, Reading]:
        """The input in time order, with the rows that only bring covariates; and its reading."""
        self.progress("reading")
        in_table = () if self.table is None else self.table.names
        options = {**self.reading, "time_zone": self.time_zone}
        options["covariate"] = [name for name in self._covariate_names if name not in in_table]
        options |= {} if self.count is None else {"mark": self.count}
        reading = Reading(name="", **options)
        return in_time_order(read_whole(self.source, reading)[0]), reading

    @cached_property
    def rows(self) -> EventBatch:
        """Its events."""
        rows = only_events(self.feed[0])
        if len(rows) < _FEWEST_ROWS:
            raise InputError(f"a backtest needs {_FEWEST_ROWS} rows, and the input has {len(rows)}")
        for name, length in self._lengths() if rows.times.dtype.kind == "f" else ():
            if isinstance(length, Seconds):
                raise InputError(
                    f"`{name}` has a unit, and the times are plain numbers; "
                    "say their unit with `time_unit`, or give a plain number"
                )
        return rows

    @property
    def split(self) -> Any:
        """The time at which training ends."""
        return self.rows.times[int(self.train * len(self.rows))]

    def _lengths(self) -> list[tuple[str, float]]:
        between = None if self.false_alarms is None else time_between(self.false_alarms)
        named = [("every", self.every), ("false_alarms", between)]
        named += [("horizon", horizon) for horizon in self.horizons]
        return [(name, length) for name, length in named if length is not None]


def only_events(rows: EventBatch) -> EventBatch:
    """The rows without those that only bring covariates."""
    return rows if (events := events_among(rows)) is None else rows.take(events)


def in_time_order(rows: EventBatch) -> EventBatch:
    """The rows sorted, and written so that records give their times back exactly."""
    rows = rows.take(np.argsort(rows.times, kind="stable"))
    written = pl.Series(rows.times)
    is_dated = rows.times.dtype.kind == "i"
    return replace(rows, written=written.cast(pl.Datetime("ns")) if is_dated else written)
