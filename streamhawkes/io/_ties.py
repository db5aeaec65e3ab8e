"""Event times from a bare array: checked, and with their ties settled."""

import math
from typing import get_args

import numpy as np
from numpy.typing import ArrayLike

from streamhawkes._errors import InputError, require_choice
from streamhawkes._numeric.spacing import separate
from streamhawkes._types import Floats, Ints, Ties
from streamhawkes.io._events import NANOSECONDS, Events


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
    if values.ndim != 1:
        raise InputError(f"{name} has shape {values.shape}; give a flat sequence of event times")
    return values


def check_order(times: Floats, *, allow_ties: bool = False, name: str = "times") -> None:
    """Refuse times that are not finite and increasing, and name the first that is not."""
    in_order = times[1:] >= times[:-1] if allow_ties else times[1:] > times[:-1]
    if len(times) == 0 or (in_order.all() and np.isfinite(times[[0, -1]]).all()):
        return
    finite = np.isfinite(times)
    if not finite.all():
        i = int(np.argmin(finite))
        raise InputError(f"{name}[{i}] is {times[i]}; remove the times that are not finite")
    i = int(np.argmin(in_order)) + 1
    if times[i] < times[i - 1]:
        raise InputError(
            f"{name}[{i}] = {times[i]} is earlier than {name}[{i - 1}] = {times[i - 1]}; "
            "sort the times first"
        )
    raise InputError(
        f"{name}[{i}] = {times[i]} ties with the event before it, and ties make the likelihood "
        'unbounded; pass ties="merge" to count them as one event, or ties="spread" to place them '
        "inside the clock's tick"
    )


def to_events(
    times: ArrayLike, ties: Ties = "error", tick: float | None = None, name: str = "times"
) -> Events:
    """Checked events from an array of sorted numbers or datetime64 values."""
    check_ties(ties, tick)
    if isinstance(times, Events):
        check_order(as_floats(times.times, name), name=name)
        return times
    if getattr(times, "dtype", None) is not None and np.asarray(times).dtype.kind == "M":
        dates = np.asarray(times)
        stamps = dates.astype("datetime64[ns]")
        unusable = stamps.astype(dates.dtype) != dates
        if unusable.any():
            i = int(np.argmax(unusable))
            raise InputError(f"{name}[{i}] is {dates[i]}; give dates between 1678 and 2261")
        return from_nanoseconds(stamps.view(np.int64), ties, tick, name)
    values = as_floats(times, name)
    check_order(values, allow_ties=ties != "error", name=name)
    if ties == "error":
        return Events(times=values)
    settled = _settle(values, np.diff(values), ties, tick)
    return Events(times=settled, merged=len(values) - len(settled))


def from_nanoseconds(stamps: Ints, ties: Ties, tick: float | None, name: str = "times") -> Events:
    """Checked events from sorted integer nanoseconds, with the first as their origin."""
    if len(stamps) == 0:
        return Events(times=np.empty(0), unit="s")
    gaps = seconds_between(stamps[:-1], stamps[1:])
    values = seconds_between(stamps[:1], stamps)
    if not (gaps > 0 if ties == "error" else gaps >= 0).all():
        check_order(values, allow_ties=ties != "error", name=name)
    settled = _settle(values, gaps, ties, tick)
    merged = len(stamps) - len(settled)
    return Events(times=settled, origin_ns=int(stamps[0]), unit="s", merged=merged)


def seconds_between(earlier: Ints, later: Ints) -> Floats:
    """The difference of nanosecond stamps, also where it is too long for an int64 (292 years)."""
    rough = later.astype(np.float64) - earlier
    return np.asarray(np.where(np.abs(rough) < 9e18, later - earlier, rough) / NANOSECONDS)


def _settle(times: Floats, gaps: Floats, ties: Ties, tick: float | None) -> Floats:
    """Merge or spread the events whose gap is 0. The first of a tied group keeps its time."""
    firsts = np.flatnonzero(np.r_[len(times) > 0, gaps > 0])
    if ties == "merge" or len(firsts) == len(times):
        return separate(times[firsts])
    steps = gaps[gaps > 0]
    if tick is None and len(steps) == 0:
        raise InputError("all events have the same time, so the tick is unknown; pass tick")
    widths = np.minimum(np.r_[steps, math.inf], steps.min() if tick is None else tick)
    sizes = np.diff(np.r_[firsts, len(times)])
    ranks = np.arange(len(times)) - np.repeat(firsts, sizes)
    return separate(times + ranks * np.repeat(widths / sizes, sizes))
