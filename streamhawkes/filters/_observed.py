"""Putting events on a model's clock, which counts only the time when the market or feed is open."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

from streamhawkes import io
from streamhawkes._base import InputError, Ties
from streamhawkes.events import (
    Bound,
    Observed,
    Window,
    are_several,
    closed_days,
    count_closed,
    in_open_time,
    is_naive_series,
    is_table,
    missing_covariate,
    parse_hours,
    schedule_of,
    to_windows,
    unchecked_events,
)
from streamhawkes.filters._factors import stale_warnings
from streamhawkes.model import (
    Clock,
    Model,
    columns_of,
    in_seconds,
    require_model,
    traits_of,
    warn_of_combination,
)

_log = logging.getLogger(__name__)


def from_tables(
    times: Any,
    types: Any,
    marks: Any,
    *,
    covariate: Sequence[str] = (),
    covariates: Any = None,
    **reading: Any,
) -> tuple[Any, Any, Any]:
    """The three arguments, after `read_events` has read a table or each of several.

    For a table, `types` and `marks` may name its columns. `reading` has the reader's keywords.
    The times are given the covariates that are asked for.
    """
    several = times.values() if isinstance(times, Mapping) else times
    first = next(iter(several), None) if isinstance(times, Mapping | list | tuple) else None
    if not (is_table(times) or is_table(first)):
        columns = ("time",) if covariates is not None else ("time", "key")
        if named := [name for name in columns if reading.get(name) is not None]:
            raise InputError(f"`{named[0]}` names a column, so give a data frame or a list of rows")
        zone = reading.get("time_zone")
        if zone not in (None, "UTC") and (is_naive_series(times) or is_naive_series(first)):
            _log.warning(
                "the series' dates have no zone, and are taken as UTC here, but as local time in "
                "%s by a pipeline; give them their zone, as tz_localize does", zone,
            )  # fmt: skip
        if covariate or covariates is not None:
            times = _with_covariates(times, covariate, covariates, reading)
        return times, types, marks
    if not all(isinstance(column, str | None) for column in (types, marks)):
        raise InputError("with a table of events, give `types` and `marks` as names of its columns")
    known: dict[str, Any] = {"covariate": covariate, "covariates": covariates}
    read = partial(io.read_events, type=types, mark=marks, **known, **reading)
    if is_table(times):
        return read(times), None, None
    found = [read(table) for table in several]
    return dict(zip(times, found, strict=True)) if isinstance(times, Mapping) else found, None, None


def _with_covariates(times: Any, names: Sequence[str], source: Any, reading: dict[str, Any]) -> Any:
    """Each realisation as `Events` with these covariates, from a table or from those it has."""

    @cache
    def table(is_dated: bool) -> "io.CovariateTable":
        how = {"time_zone": reading.get("time_zone")} if is_dated else {"time_format": "number"}
        return io.read_covariates(source, names, key=reading.get("key"), **how)

    def given(part: Any, key: object) -> Any:
        if isinstance(part, Mapping):
            return {name: given(each, name) for name, each in part.items()}
        if are_several(part):
            return [given(each, key) for each in part]
        events = unchecked_events(part)
        events = io.with_table(events, key, None if source is None else table(events.unit == "s"))
        if events.covariates is None:
            raise InputError(missing_covariate(names[0]))
        return replace(events, covariates=events.covariates.only(names)) if names else events

    return given(times, None)


def covariates_wanted(
    models: Iterable[Model], covariates: Any, covariate: Any = None
) -> dict[str, Any]:
    """The keywords of `from_tables` that give some models the covariates that they need."""
    names = columns_of(effect for model in models for effect in model.effects)
    given = io.covariate_names(covariate)
    warn_of_combination(
        effects=bool(names) or None, covariates=covariates is not None or bool(given)
    )
    if names and (unused := [name for name in given if name not in names]):
        _log.warning("the model has no effect of the covariate %r, so that is ignored", unused[0])
    return {"covariate": names, "covariates": covariates} if names else {}


def windows_for(
    model: Model,
    times: Observed,
    start: Bound,
    end: Bound,
    ties: Ties,
    *,
    types: Any = None,
    marks: Any = None,
    covariates: Any = None,
) -> list[Window]:
    """`to_windows`, on the model's clock."""
    zone = clock.time_zone if (clock := require_model(model).clock) else None
    wanted = covariates_wanted([model], covariates)
    times, types, marks = from_tables(times, types, marks, ties=ties, time_zone=zone, **wanted)
    windows = to_windows(times, start, end, ties, types=types, marks=marks)
    return on_its_clock(model, windows)


def on_its_clock(model: Model, windows: list[Window]) -> list[Window]:
    """The windows in the model's open time."""
    opened = in_open_time(windows, model.clock, traits_of(model.immigration).varies)
    count_closed(windows, opened, model.clock.calendar if model.clock else None)
    for warning in stale_warnings(model, opened):
        _log.warning("%s", warning)
    return opened


def with_hours(
    model: Model, hours: str | None, time_zone: str | None, calendar: str | None
) -> Model:
    """The model under other opening hours, if any are given."""
    if hours is None and calendar is None:
        return model
    model = in_seconds(model)
    clock = model.clock or Clock()
    given = clock_of(clock.unit, hours, time_zone or clock.time_zone, calendar)
    if (given.time_zone, given.calendar) == (clock.time_zone, clock.calendar):
        if hours is None:
            return model
        (days, parts), (its_days, its_parts) = parse_hours(hours), parse_hours(clock.hours or hours)
        if clock.hours and days in (None, its_days) and parts.tolist() == its_parts.tolist():
            return model
    if traits_of(model.immigration).varies:
        raise InputError(
            "this model's rate varies on the clock that it was fitted with; fit it again with "
            "these `hours`, or leave them out"
        )
    return model.model_copy(update={"clock": given})


def clock_of(unit: Any, hours: str | None, time_zone: str | None, calendar: str | None) -> Clock:
    """A checked clock."""
    if hours is not None and calendar is not None:
        raise InputError("a calendar has its own hours; give `hours` or `calendar`")
    clock = Clock.model_construct(unit=unit, hours=hours, time_zone=time_zone, calendar=calendar)
    schedule_of(clock)
    return clock


def with_closed_days(clock: Clock, windows: Sequence[Window]) -> Clock:
    """The clock, with the weekdays and the holidays that the events show."""
    hours, holidays = closed_days(clock, list(windows))
    return clock.model_copy(update={"hours": hours, "holidays": holidays})


def check_unit(clock: Clock | None, dated: bool) -> None:
    """Warn of events whose unit may not be the model's."""
    if clock and clock.unit == "s" and not dated:
        _log.warning(
            "the model is in seconds, and these times are plain numbers, which are taken as "
            "seconds; `time_unit` says what they are"
        )
