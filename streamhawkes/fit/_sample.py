"""The events of a fit, packed for compiled code."""

from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np

from streamhawkes._base import Floats, Ints
from streamhawkes.events import Window, recode

_STRETCHES = 4


class Sample:
    """Independent realisations, end to end.

    Attributes:
        gaps: the gap before each scored event.
        edges: realisation r has the gaps from `edges[r]` to `edges[r + 1]`.
        history: for each realisation, 1 if an event stands at its start and else 0.
        tails: for each realisation, the silence from its last event to its end.
        duration: the length of all the windows together.
        sizes: for each window, the factor on each event's offspring; None if all are 1.
        outside: for a typed fit under covariates, each type's factor on the rate at its scored
            events, and that factor's integral over each step of the rate; otherwise None.
    """

    sizes: list[Floats] | None = None
    outside: list[tuple[Floats, Floats]] | None = None

    def __init__(self, windows: list[Window]) -> None:
        self.windows = windows
        parts = [window.gaps[window.history :] for window in windows]
        self.gaps = parts[0] if len(parts) == 1 else np.concatenate(parts)
        self.edges = np.cumsum([0, *map(len, parts)])
        self.history = np.array([float(window.history) for window in windows])
        self.tails = np.array([window.tail for window in windows])
        self.duration = sum(window.duration for window in windows)

    def __len__(self) -> int:
        return len(self.gaps)

    @property
    def rate(self) -> float:
        """Events per time unit."""
        return len(self) / self.duration

    @property
    def in_seconds(self) -> bool:
        """Whether the time unit is known."""
        return self.windows[0].in_seconds or bool(self.windows[0].origin_ns)

    @cached_property
    def shortest_gap(self) -> float:
        """The finest time scale of which the events say anything."""
        return float(self.gaps.min() or self.gaps[self.gaps > 0].min())

    def sized(self, sizes: list[Floats]) -> "Sample":
        """The same events, with these factors on their offspring."""
        other = copy(self)
        other.sizes = sizes
        return other

    def parents(self) -> list[tuple[Window, Floats]]:
        """Each window, with the factor on each event's offspring."""
        sizes = self.sizes or [np.ones(len(window.times)) for window in self.windows]
        return list(zip(self.windows, sizes, strict=True))

    def thinned(self, size: int) -> "Sample":
        """A few evenly placed stretches with about `size` events in all; itself if it is small."""
        if len(self) <= 2 * size:
            return self
        length = size // _STRETCHES
        firsts = np.linspace(0, len(self) - length, _STRETCHES).astype(int).tolist()
        return Sample([w for first in firsts for w in self.between(first, first + length).windows])

    def between(self, first: int, last: int) -> "Sample":
        """The scored events from one number up to another, counted over all the realisations."""
        touched = np.flatnonzero((self.edges[1:] > first) & (self.edges[:-1] < last)).tolist()
        windows, edges = self.windows, self.edges
        return Sample([_stretch(windows[r], first - edges[r], last - edges[r]) for r in touched])

    @cached_property
    def counts(self) -> Ints:
        """The scored events of each type."""
        codes = [w.codes[w.history :] for w in self.windows if w.codes is not None]
        if not codes:
            return np.array([len(self)])
        return np.bincount(np.concatenate(codes), minlength=len(self.windows[0].types))


def _stretch(window: Window, begin: int, end: int) -> Window:
    """The scored events from `begin` to `end`, with the one before them as history."""
    rows = slice(window.history + begin - 1 if begin > 0 else 0, window.history + end)
    times = window.times[rows]
    start = float(times[0]) if begin > 0 else window.start
    stop = float(times[-1]) if end < len(window.scored) else window.end
    return replace(rows_of(window, rows), start=start, end=stop)


def rows_of(window: Window, rows: slice | Ints) -> Window:
    """The window with only these events, each with its type and mark."""
    codes = None if window.codes is None else window.codes[rows]
    marks = None if window.marks is None else window.marks[rows]
    return replace(window, times=window.times[rows], codes=codes, marks=marks, merged=0)


def with_types(windows: list[Window], names: tuple[str, ...]) -> list[Window]:
    """The windows with their codes as indices into these names, if they have any."""
    return [
        w if w.codes is None else replace(w, types=names, codes=recode(w.codes, w.types, names))
        for w in windows
    ]
