"""Each key's windows, or why it has none; and a check of a whole fleet."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from streamhawkes._base import InputError, Ties
from streamhawkes.events import Bound, Window, count_closed, in_open_time, to_windows
from streamhawkes.filters import covariates_wanted, from_tables, with_closed_days, with_hours
from streamhawkes.fit._sample import with_types
from streamhawkes.fit.fleet._result import ByKey, FleetCheck, checked_keys
from streamhawkes.model import Models, as_fleet, models_in, traits_of, warn_of_combination

_FEW = 60


def windows_by_key(
    times: Any, start: Bound, end: Bound, ties: Ties, types: Any, marks: Any
) -> tuple[ByKey, dict[str, str]]:
    """Each key's windows, with one list of types; and the fault of each key that has none."""
    if not (isinstance(times, Mapping) and times):
        raise InputError("a model for each key needs events by key; name their column with `key`")
    windows, faults = {}, {}
    for place, (key, of_key) in enumerate(times.items()):
        given = {"start": start, "end": end, "types": types, "marks": marks}
        for name, whole in given.items():
            listed = isinstance(whole, Sequence) and len(whole) == len(times)
            if isinstance(whole, Mapping) and key in whole:
                given[name] = whole[key]
            elif listed and name in ("start", "end"):
                given[name] = whole[place]
            elif isinstance(whole, Mapping | Sequence):
                raise InputError(f"`{name}` has no entry for the key {key!r}; give one for each")
        try:
            windows[str(key)] = to_windows(of_key, ties=ties, **given)
        except InputError as error:
            windows[str(key)], faults[str(key)] = [], str(error)
    if start is None and end is None:
        windows |= _over_the_whole_feed(windows)
    names = tuple(dict.fromkeys(name for window in all_of(windows) for name in window.types))
    return {key: with_types(found, names) for key, found in windows.items()}, faults


def _over_the_whole_feed(keys: ByKey) -> ByKey:
    """The sparse keys with their silences at the feed's ends, if most keys span the feed.

    Otherwise a key whose only events are one burst would seem always to be that busy.
    """
    lone = {key: windows[0] for key, windows in keys.items() if len(windows) == 1}
    if len(lone) < 3:
        return {}
    origin = next(iter(lone.values())).origin_ns
    shifts = {key: (window.origin_ns - origin) / 1e9 for key, window in lone.items()}
    first = min(window.start + shifts[key] for key, window in lone.items())
    last = max(window.end + shifts[key] for key, window in lone.items())
    spans = [(last - first - w.duration) * len(w.times) < 15 * w.duration for w in lone.values()]
    if 3 * sum(spans) < 2 * len(lone):
        return {}
    widened = {}
    for key, window in lone.items():
        if len(window.times) < _FEW:
            start, end = min(first - shifts[key], window.start), max(last - shifts[key], window.end)
            widened[key] = [replace(window, start=start, end=end)]
    return widened


def all_of(keys: ByKey) -> list[Window]:
    return [window for windows in keys.values() for window in windows]


def check_fleet(
    models: Models,
    times: Mapping[Any, Any],
    start: Bound = None,
    end: Bound = None,
    *,
    types: Any = None,
    marks: Any = None,
    ties: Ties = "error",
    hours: str | None = None,
    time_zone: str | None = None,
    calendar: str | None = None,
    covariates: Any = None,
) -> FleetCheck:
    """Test each key's model on that key's events.

    Args:
        models: a `Fleet`, a mapping of models, one model for all keys, or the path of any.
        times: each key's event times.
        start, end, types, marks, ties, hours, time_zone, calendar, covariates: as for `fit` with
            `per_key`. A table by key has a column named ``key``.

    >>> import streamhawkes as sh
    >>> model = sh.Model(immigration=sh.Poisson(rate=1))
    >>> check_fleet(model, {"clock": range(100)}).keys["clock"].odd
    ('its residuals reject the model',)
    """
    fleet = as_fleet(models).mapped(
        lambda deployed: with_hours(deployed, hours, time_zone, calendar)
    )
    if wanted := covariates_wanted(models_in(fleet), covariates):
        zone = time_zone or (fleet.clock.time_zone if fleet.clock else None)
        times, types, marks = from_tables(times, types, marks, ties=ties, time_zone=zone, **wanted)
    keys, faults = windows_by_key(times, start, end, ties, types, marks)
    if any(window.tick for window in all_of(keys)):
        warn_of_combination(check_fleet=True, ties="rounded")
    if (before := all_of(keys)) and fleet.clock:
        clock = with_closed_days(fleet.clock, before)
        for key, windows in keys.items():
            model = fleet.model_for(key)
            varies = bool(model and traits_of(model.immigration).varies)
            keys[key] = windows and in_open_time(windows, clock, varies)
        count_closed(before, all_of(keys), clock.calendar)
    return checked_keys(fleet, keys, faults)
