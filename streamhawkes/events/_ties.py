"""Event times from a bare array: checked, and with their ties settled."""

import math
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any, get_args

import numpy as np
from numpy.typing import ArrayLike, NDArray

from streamhawkes._base import Floats, InputError, Ints, Ties, require_choice
from streamhawkes.events._events import NANOSECONDS, Events
from streamhawkes.events._objects import as_column
from streamhawkes.events._spacing import separate

_DATES = (datetime, np.datetime64)


def check_ties(ties: str, tick: float | None = None) -> None:
    """Refuse an unknown rule for ties, or a tick that is no length of time."""
    require_choice("rule for ties", ties, get_args(Ties))
    if tick is not None and not 0 < tick < math.inf:
        raise InputError(f"tick is {tick}; give the clock's resolution, a positive number")


def as_floats(times: ArrayLike, name: str = "times") -> Floats:
    """A one-dimensional, contiguous float array of the values, which are not yet checked."""
    try:
        given = np.asarray(times)
        if given.dtype.kind not in "iufO" or np.ma.is_masked(times):
            raise TypeError(f"they are {'masked' if np.ma.is_masked(times) else given.dtype}")
        values = np.require(given, np.float64, ["C", "W", "A"])
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} must be numbers ({error}); read_events reads dates and text"
        ) from None
    return _flat(values, name)


def _flat(values: NDArray[Any], name: str) -> NDArray[Any]:
    if values.ndim != 1:
        raise InputError(f"{name} has shape {values.shape}; give a flat sequence of event times")
    return values


def as_nanoseconds(times: Any, name: str = "times") -> Ints | None:
    """One date or many as nanoseconds since 1970 UTC; None for what is not dates."""
    if isinstance(times, list | tuple) and not (times and isinstance(times[0], _DATES)):
        return None
    dates = np.asarray(times)
    if dates.dtype == object and dates.size and all(isinstance(d, _DATES) for d in dates.flat):
        dates = np.array([_in_utc(date) for date in dates.flat]).reshape(dates.shape)
    if dates.dtype.kind != "M":
        return None
    stamps = dates.astype("datetime64[ns]", copy=False)
    unusable = (stamps.astype(dates.dtype, copy=False) != dates).ravel()
    if unusable.any():
        i = int(np.argmax(unusable))
        raise InputError(f"{name}[{i}] is {dates.flat[i]}; give dates between 1678 and 2261")
    return stamps.view(np.int64)


def _in_utc(date: Any) -> Any:
    if hasattr(date, "to_datetime64"):
        # A pandas timestamp has more digits than the datetime that it passes for.
        return date.to_datetime64()
    aware = getattr(date, "tzinfo", None) is not None
    return np.datetime64(date.astimezone(UTC).replace(tzinfo=None) if aware else date)


def check_order(times: Floats, *, allow_ties: bool = False, name: str = "times") -> None:
    """Refuse times that are not finite and increasing, and name the first that is not."""
    follows = np.greater_equal if allow_ties else np.greater
    in_order = follows(times[1:], times[:-1]).all()
    if len(times) == 0 or (in_order and np.isfinite(times[[0, -1]]).all()):
        return
    finite = np.isfinite(times)
    if not finite.all():
        i = int(np.argmin(finite))
        raise InputError(f"{name}[{i}] is {times[i]}; remove the times that are not finite")
    i = int(np.argmin(follows(times[1:], times[:-1]))) + 1
    if times[i] < times[i - 1]:
        raise InputError(
            f"{name}[{i}] = {times[i]} is earlier than {name}[{i - 1}] = {times[i - 1]}; "
            "sort the times first"
        )
    raise _tie(times, i, name)


def to_events(
    times: ArrayLike,
    ties: Ties = "error",
    tick: float | None = None,
    name: str = "times",
    *,
    types: ArrayLike | None = None,
    marks: ArrayLike | None = None,
) -> Events:
    """Checked events from sorted numbers, dates or lengths of time, and their types and marks.

    Of the events that are merged, the first gives the mark, unless their marks are to be summed.
    """
    check_ties(ties, tick)
    times = _as_seconds(as_column(times))
    if (stamps := as_nanoseconds(times, name)) is not None:
        events, gaps = _dated(_flat(stamps, name), name)
        return _settle(_labelled(events, types, marks, name), gaps, ties, tick, name)
    values = as_floats(times, name)
    events = replace(times, times=values) if isinstance(times, Events) else Events(times=values)
    events = _labelled(events, types, marks, name)
    if ties == "error" and events.codes is None:
        check_order(values, name=name)
        return events
    check_order(values, allow_ties=True, name=name)
    if ties != "rounded" and (values[1:] > values[:-1]).all():
        return events
    return _settle(events, np.diff(values), ties, tick, name)


def unchecked_events(times: ArrayLike) -> Events:
    """Times on the axis that `to_events` will give them, with their ties still in."""
    times = _as_seconds(as_column(times))
    if (stamps := as_nanoseconds(times)) is not None:
        return _dated(_flat(stamps, "times"), "times")[0]
    return times if isinstance(times, Events) else Events(times=as_floats(times))


def _as_seconds(times: Any) -> Any:
    """Lengths of time as `Events` in seconds; anything else as it is."""
    sample = times[:1] if isinstance(times, list | tuple) else times
    if not isinstance(times, Events) and np.asarray(sample).dtype.kind == "m":
        return Events(times=np.asarray(times) / np.timedelta64(1, "s"), unit="s")
    return times


def _dated(stamps: Ints, name: str) -> tuple[Events, Floats]:
    """Sorted nanoseconds as events with the first as their origin, and their exact gaps."""
    if (falls := stamps[1:] < stamps[:-1]).any():
        raise InputError(f"{name}[{np.argmax(falls) + 1}] is out of order; sort the times first")
    # Without a sign, a difference of over 292 years still fits.
    counts = stamps.view(np.uint64)
    gaps, values = np.empty(len(counts[1:])), np.empty(len(counts))
    np.subtract(counts[1:], counts[:-1], out=gaps, casting="unsafe", dtype=np.uint64)
    np.subtract(counts, counts[:1], out=values, casting="unsafe", dtype=np.uint64)
    gaps /= NANOSECONDS
    values /= NANOSECONDS
    return Events(times=values, origin_ns=int(stamps[0]) if len(stamps) else 0, unit="s"), gaps


def repeats(gaps: Floats, codes: Ints | None) -> Ints:
    """The events that have the time, and the type if there are types, of an earlier one."""
    tied = np.flatnonzero(gaps == 0) + 1
    if codes is None or len(tied) == 0:
        return tied
    groups, rows = _tie_groups(gaps, codes), np.union1d(tied - 1, tied)
    return np.setdiff1d(rows, rows[np.unique(groups[rows], return_index=True)[1]])


def _tie_groups(gaps: Floats, codes: Ints | None) -> Ints:
    """A number for each event, which it shares with those that it ties with."""
    times = np.r_[0, np.cumsum(gaps > 0)]
    return np.asarray(times if codes is None else times * (codes.max() + 1) + codes)


def _labelled(
    events: Events, types: ArrayLike | None, marks: ArrayLike | None, name: str
) -> Events:
    for label, given in (("types", types), ("marks", marks)):
        if given is not None and np.shape(given) != events.times.shape:
            raise InputError(
                f"{label} has shape {np.shape(given)}, and {name} has {len(events)} events; "
                "give one for each event"
            )
    if types is not None:
        labels = np.asarray(types)
        if labels.dtype.kind in "fO":
            missing = [i for i, label in enumerate(labels) if label is None or label != label]
            if missing:
                raise InputError(f"types[{missing[0]}] is missing; give each event a type")
        labels = labels.astype(str) if labels.dtype == object else labels
        names, codes = np.unique(labels, return_inverse=True)
        events = replace(events, type_names=tuple(map(str, names)), codes=codes.astype(np.int64))
    if marks is not None:
        values = as_floats(marks, "marks")
        if not np.isfinite(values).all():
            i = int(np.argmin(np.isfinite(values)))
            raise InputError(f"marks[{i}] is {values[i]}; give each event a finite mark")
        events = replace(events, marks=values)
    return events


def _settle(events: Events, gaps: Floats, ties: Ties, tick: float | None, name: str) -> Events:
    """Refuse, merge or spread the ties. The first of a tied group keeps its time.

    Rounded times are spread too, and note their tick, from which a fit can tell what they were.
    """
    if ties == "rounded" and events.tick is None:
        tick = _checked_tick(events.times, gaps, tick)
        moves = _spread(gaps, tick) if tick < math.inf and len(gaps) else 0.0
        return replace(events, times=separate(events.times + moves), tick=tick)
    tied = repeats(gaps, events.codes)
    if len(tied) and ties == "error":
        raise _tie(events.times, int(tied[0]), name)
    if len(tied) and ties == "sum" and events.marks is not None:
        _, firsts, groups = np.unique(
            _tie_groups(gaps, events.codes), return_index=True, return_inverse=True
        )
        sums = np.bincount(firsts[groups], events.marks, len(events))
        events = replace(events, marks=np.asarray(sums, float))
    if len(tied) and ties in ("merge", "sum"):
        kept = np.delete(np.arange(len(events)), tied)
        events, gaps = replace(events[kept], merged=events.merged + len(tied)), gaps[kept[1:] - 1]
    elif ties == "spread" and (gaps == 0).any():
        return replace(events, times=separate(events.times + _spread(gaps, tick)))
    if ((events.times[1:] == events.times[:-1]) == (gaps == 0)).all():
        return events
    distinct = np.r_[True, gaps > 0]
    return replace(events, times=separate(events.times[distinct])[np.cumsum(distinct) - 1])


def _checked_tick(times: Floats, gaps: Floats, given: float | None) -> float:
    """The given tick; or else the longest of which the gaps are multiples, or the shortest gap."""
    steps = gaps[gaps > 0]
    shortest = float(steps.min(initial=math.inf))
    rounding = 2 * float(np.spacing(np.abs(times).max(initial=0)))
    if given is not None:
        if given > shortest * (1 + 1e-6) + rounding:
            raise InputError(f"tick is {given}, but two times are only {shortest:.6g} apart")
        return min(given, shortest)
    # With ties, neighbouring ticks are common. Their distance may jitter in its last digits.
    if not len(steps) or (len(steps) < len(gaps) and (steps < 1.2 * shortest).sum() >= 5):
        return shortest
    ratios = steps[steps <= 1000 * shortest][:2000] / shortest
    slack = (1 + ratios) * rounding / shortest + 1e-9
    for parts in range(1, 101):
        if (
            np.abs(ratios * parts - np.rint(ratios * parts)) <= np.minimum(slack * parts, 0.1)
        ).all():
            return shortest / parts
    return shortest


def _spread(gaps: Floats, tick: float | None) -> Floats:
    """How far to move each event: the m of one time go to 0, 1/m, 2/m, ... of a tick after it."""
    firsts, steps = np.flatnonzero(np.r_[True, gaps > 0]), gaps[gaps > 0]
    if tick is None and len(steps) == 0:
        raise InputError("all events have the same time, so the tick is unknown; pass `tick`")
    widths = np.minimum(np.r_[steps, math.inf], steps.min() if tick is None else tick)
    sizes = np.diff(np.r_[firsts, len(gaps) + 1])
    ranks = np.arange(len(gaps) + 1) - np.repeat(firsts, sizes)
    return np.asarray(ranks * np.repeat(widths / sizes, sizes))


def _tie(times: Floats, i: int, name: str) -> InputError:
    return InputError(
        f"{name}[{i}] = {times[i]} ties with the event before it, and ties make the likelihood "
        'unbounded; pass `ties="merge"` to count them as one event, `ties="spread"` to place '
        'them inside the clock\'s tick, or `ties="rounded"` to fit the process behind the clock'
    )
