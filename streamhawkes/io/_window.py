"""Events with the window in which they were observed: what a likelihood is computed on."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from streamhawkes._checks import finite_number
from streamhawkes._errors import InputError
from streamhawkes._types import Floats, Ties
from streamhawkes.io._events import Events
from streamhawkes.io._ties import to_events

Observed: TypeAlias = ArrayLike | Sequence[ArrayLike] | Mapping[Any, ArrayLike]
"""One realisation, or several independent ones."""

Bound: TypeAlias = float | Sequence[float | None] | None
"""One end of the window: for all realisations, or for each."""


@dataclass(frozen=True, eq=False)
class Window:
    """One realisation on (start, end]. An event exactly at `start` is history, and not scored."""

    times: Floats
    start: float
    end: float
    origin_ns: int = 0

    @property
    def history(self) -> int:
        """1 if there is an event exactly at the start, else 0."""
        return int(len(self.times) > 0 and self.times[0] == self.start)

    @property
    def scored(self) -> Floats:
        """The events after the start."""
        return self.times[self.history :]

    @property
    def duration(self) -> float:
        """The window's length."""
        return self.end - self.start


def to_windows(times: Observed, start: Bound, end: Bound, ties: Ties) -> list[Window]:
    """Checked windows from what a user passes for one realisation or several."""
    named: dict[str, Any]
    if isinstance(times, Mapping):
        named = {f"times[{key!r}]": part for key, part in times.items()}
    elif isinstance(times, Sequence) and len(times) and _is_realisation(times[0]):
        named = {f"times[{i}]": part for i, part in enumerate(times)}
    else:
        named = {"times": times}
    starts, ends = _each("start", start, len(named)), _each("end", end, len(named))
    return [
        _window(to_events(part, ties, name=name), first, last, name)
        for (name, part), first, last in zip(named.items(), starts, ends, strict=True)
    ]


def _is_realisation(item: Any) -> bool:
    return hasattr(item, "__len__") and not isinstance(item, str) and np.ndim(item) > 0


def _each(name: str, bound: Any, count: int) -> list[float | None]:
    values = list(bound) if _is_realisation(bound) else [bound] * count
    if len(values) != count:
        raise InputError(
            f"{name} has {len(values)} values for {count} realisations; give one, or one for each"
        )
    return [None if value is None else finite_number(name, value) for value in values]


def _window(events: Events, start: float | None, end: float | None, name: str) -> Window:
    times = np.require(events.times, np.float64, ["C", "W", "A"])
    if len(times) == 0 and (start is None or end is None):
        raise InputError(f"{name} has no events, so its window is unknown; pass start and end")
    start = float(times[0]) if start is None else start
    end = float(times[-1]) if end is None else end
    if len(times) and times[0] < start:
        raise InputError(
            f"{name}[0] = {times[0]} is before start = {start}; "
            "leave out the earlier events, or move start"
        )
    if len(times) and times[-1] > end:
        raise InputError(
            f"{name}[{len(times) - 1}] = {times[-1]} is after end = {end}; "
            "leave out the later events, or move end"
        )
    if end < start:
        raise InputError(f"end = {end} is before start = {start}; swap them")
    return Window(times, start, end, events.origin_ns)
