"""Events with the window in which they were observed: what a likelihood is computed on."""

from collections.abc import Mapping, Sequence, Sized
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from typing import Any, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from streamhawkes._base import Floats, InputError, Ints, Ties, finite_number
from streamhawkes.events._covariates import Covariates
from streamhawkes.events._events import Events
from streamhawkes.events._ties import as_nanoseconds, to_events

Observed: TypeAlias = ArrayLike | Sequence[ArrayLike] | Mapping[Any, ArrayLike]
"""One realisation, or several independent ones."""

Bound: TypeAlias = float | datetime | np.datetime64 | Sequence[Any] | None
"""One end of the window, as a number or a date: for all realisations, or for each."""


@dataclass(frozen=True, eq=False)
class Window:
    """One realisation on (start, end]. An event exactly at `start` is history, and not scored."""

    times: Floats
    start: float
    end: float
    origin_ns: int = 0
    types: tuple[str, ...] = ()
    codes: Ints | None = None
    marks: Floats | None = None
    merged: int = 0
    in_seconds: bool = False
    tick: float | None = None
    covariates: Covariates | None = None

    def as_events(self) -> Events:
        return Events(
            times=self.times,
            origin_ns=self.origin_ns,
            type_names=self.types,
            codes=self.codes,
            marks=self.marks,
            covariates=self.covariates,
        )

    @cached_property
    def history(self) -> int:
        """How many events are exactly at the start: 0 or 1, unless they have types."""
        return int(np.searchsorted(self.times, self.start, "right"))

    @cached_property
    def gaps(self) -> Floats:
        """The time before each event since the last one, or since the start."""
        gaps = np.empty(len(self.times))
        gaps[:1] = self.times[:1] - self.start
        np.subtract(self.times[1:], self.times[:-1], out=gaps[1:])
        return gaps

    @property
    def tail(self) -> float:
        """The silence from the last event, or the start, to the end."""
        return self.end - (float(self.times[-1]) if len(self.times) else self.start)

    @property
    def scored(self) -> Floats:
        """The events after the start."""
        return self.times[self.history :]

    @property
    def duration(self) -> float:
        """The window's length."""
        return self.end - self.start


def to_windows(
    times: Observed, start: Bound, end: Bound, ties: Ties, *, types: Any = None, marks: Any = None
) -> list[Window]:
    """Checked windows from what a user passes for one realisation or several.

    `types` and `marks` are laid out as `times` is. All the windows get the same list of types.
    """
    parts: list[tuple[str, Any, Any, Any]] = [("times", times, types, marks)]
    if are_several(times):
        keys = list(times) if isinstance(times, Mapping) else range(len(cast(Sized, times)))
        try:
            parts = [
                (f"times[{key!r}]", _part(times, key), _part(types, key), _part(marks, key))
                for key in keys
            ]
        except (LookupError, TypeError):
            raise InputError("give `types` and `marks` for each realisation") from None
    if not parts:
        raise InputError("times has no realisation; give at least one")
    for name, part, *_ in parts:
        if isinstance(part, list | tuple) and part and _is_realisation(part[0]):
            raise InputError(
                f"{name} is a list of lists; if each is one type's events, merge them in order of "
                "time and pass each event's type as `types`"
            )
    streams = [
        to_events(part, ties, name=name, types=labels, marks=sizes)
        for name, part, labels, sizes in parts
    ]
    if len({(events.codes is None, events.marks is None) for events in streams}) > 1:
        raise InputError("only some realisations have types or marks; give them for all or none")
    names = tuple(dict.fromkeys(name for events in streams for name in events.type_names))
    starts, ends = _each("start", start, len(parts)), _each("end", end, len(parts))
    return [
        _window(events, first, last, part[0], names)
        for part, events, first, last in zip(parts, streams, starts, ends, strict=True)
    ]


def are_several(times: Observed) -> bool:
    """Whether these are several realisations, and not the times of one."""
    is_list = isinstance(times, Sequence) and len(times) > 0 and _is_realisation(times[0])
    return is_list or isinstance(times, Mapping)


def on_axis(name: str, value: Any, origin_ns: int, times: Floats) -> float:
    """A number, or a date, on the axis of some times, which for dates starts at their origin."""
    if (stamp := as_nanoseconds(value, name)) is not None:
        if not origin_ns:
            raise InputError(f"{name} is a date, and the times are plain numbers; give a number")
        return (int(stamp) - origin_ns) / 1e9
    number, span = finite_number(name, value), float(times[-1]) if len(times) else 0.0
    if origin_ns > 1e17 and number > max(origin_ns / 2e9, 10 * span):
        raise InputError(
            f"{name} is {number}, which looks like an epoch; for dated events give a date, or "
            "seconds since the first event"
        )
    return number


def recode(codes: Ints, names: Sequence[str], known: Sequence[str]) -> Ints:
    """Indices into `names` as indices into `known`, with -1 for a name that is not known."""
    places = {name: place for place, name in enumerate(known)}
    return np.array([places.get(name, -1) for name in names], np.int64)[codes]


def _part(whole: Any, key: Any) -> Any:
    return None if whole is None else whole[key]


def _is_realisation(item: Any) -> bool:
    is_sized = hasattr(item, "__len__") and not isinstance(item, str)
    return is_sized and (isinstance(item, list | tuple) or np.ndim(item) > 0)


def _each(name: str, bound: Any, count: int) -> list[Any]:
    values = list(bound) if _is_realisation(bound) else [bound] * count
    if len(values) != count:
        raise InputError(
            f"{name} has {len(values)} values for {count} realisations; give one, or one for each"
        )
    return values


def _window(events: Events, start: Any, end: Any, name: str, types: tuple[str, ...]) -> Window:
    times = events.times
    if len(times) == 0 and (start is None or end is None):
        raise InputError(f"{name} has no events, so its window is unknown; pass `start` and `end`")
    start = float(times[0]) if start is None else on_axis("start", start, events.origin_ns, times)
    end = float(times[-1]) if end is None else on_axis("end", end, events.origin_ns, times)
    if len(times) and times[0] < start:
        raise InputError(
            f"{name}[0] = {times[0]} is before start = {start}; "
            "leave out the earlier events, or move `start`"
        )
    if len(times) and times[-1] < end + (events.tick or 0) < np.inf:
        end = max(end, float(times[-1]))  # The last tick began within the window.
    if len(times) and times[-1] > end:
        raise InputError(
            f"{name}[{len(times) - 1}] = {times[-1]} is after end = {end}; "
            "leave out the later events, or move `end`"
        )
    if end < start:
        raise InputError(f"end = {end} is before start = {start}; swap them")
    codes = None if events.codes is None else recode(events.codes, events.type_names, types)
    return Window(
        times=times,
        start=start,
        end=end,
        origin_ns=events.origin_ns,
        types=types,
        codes=codes,
        marks=events.marks,
        merged=events.merged,
        in_seconds=events.unit == "s",
        tick=events.tick,
        covariates=events.covariates,
    )
