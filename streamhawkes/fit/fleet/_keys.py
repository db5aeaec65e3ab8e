"""Each key's windows, or why it has none; and a check of a whole fleet."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

from streamhawkes._base import InputError, Ties
from streamhawkes.events import Bound, Window, count_closed, in_open_time, recode, to_windows
from streamhawkes.filters import with_closed_days, with_hours
from streamhawkes.fit.fleet._result import FleetCheck, checked_keys
from streamhawkes.model import Models, as_fleet, traits_of, warn_of_combination

Keyed: TypeAlias = dict[str, list[Window] | str]

_FEW = 60


def windows_by_key(
    times: Any, start: Bound, end: Bound, ties: Ties, types: Any, marks: Any
) -> Keyed:
    """A fault in one key's events stays with that key. All get the same list of types."""
    if not (isinstance(times, Mapping) and times):
        raise InputError("a model for each key needs events by key; name their column with `key`")
    found: Keyed = {}
    for place, (key, of_key) in enumerate(times.items()):
        given = {"start": start, "end": end, "types": types, "marks": marks}
        for name, whole in given.items():
            if isinstance(whole, Mapping) and key in whole:
                given[name] = whole[key]
            elif (
                name in ("start", "end")
                and isinstance(whole, Sequence)
                and len(whole) == len(times)
            ):
                given[name] = whole[place]
            elif isinstance(whole, Mapping | Sequence):
                raise InputError(f"`{name}` has no entry for the key {key!r}; give one for each")
        try:
            found[str(key)] = to_windows(of_key, ties=ties, **given)
        except InputError as error:
            found[str(key)] = str(error)
    if start is None and end is None:
        found |= _over_the_whole_feed(found)
    names = tuple(dict.fromkeys(name for window in all_of(found) for name in window.types))

    def retyped(window: Window) -> Window:
        if window.codes is None:
            return window
        return replace(window, types=names, codes=recode(window.codes, window.types, names))

    return {
        k: events if isinstance(events, str) else list(map(retyped, events))
        for k, events in found.items()
    }


def _over_the_whole_feed(keys: Keyed) -> Keyed:
    """The sparse keys with their silences at the feed's ends, if most keys span the feed.

    Otherwise a key whose only events are one burst would seem always to be that busy.
    """
    lone = {
        k: events[0]
        for k, events in keys.items()
        if not isinstance(events, str) and len(events) == 1
    }
    if len(lone) < 3:
        return {}
    origin = next(iter(lone.values())).origin_ns
    shifts = {key: (window.origin_ns - origin) / 1e9 for key, window in lone.items()}
    first = min(window.start + shifts[key] for key, window in lone.items())
    last = max(window.end + shifts[key] for key, window in lone.items())
    spanning = [
        (last - first - window.duration) * len(window.times) < 15 * window.duration
        for window in lone.values()
    ]
    if 3 * sum(spanning) < 2 * len(lone):
        return {}
    return {
        key: [
            replace(
                window,
                start=min(first - shifts[key], window.start),
                end=max(last - shifts[key], window.end),
            )
        ]
        for key, window in lone.items()
        if len(window.times) < _FEW
    }


def all_of(keys: Keyed) -> list[Window]:
    return [window for events in keys.values() if not isinstance(events, str) for window in events]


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
) -> FleetCheck:
    """Test each key's model on that key's events.

    Args:
        models: a `Fleet`, a mapping of models, one model for all keys, or the path of any.
        times: each key's event times.
        start, end, types, marks, ties, hours, time_zone, calendar: as for `fit` with `per_key`.

    >>> import streamhawkes as sh
    >>> model = sh.Model(immigration=sh.Poisson(rate=1))
    >>> check_fleet(model, {"clock": range(100)}).keys["clock"].odd
    ('its residuals reject the model',)
    """
    fleet = as_fleet(models).mapped(
        lambda deployed: with_hours(deployed, hours, time_zone, calendar)
    )
    keys = windows_by_key(times, start, end, ties, types, marks)
    if any(window.tick for window in all_of(keys)):
        warn_of_combination(check_fleet=True, ties="rounded")
    if (before := all_of(keys)) and fleet.clock:
        clock = with_closed_days(fleet.clock, before)
        for key, events in keys.items():
            if not isinstance(events, str):
                model = fleet.model_for(key)
                keys[key] = in_open_time(
                    events, clock, bool(model and traits_of(model.immigration).varies)
                )
        count_closed(before, all_of(keys))
    return checked_keys(fleet, keys)
