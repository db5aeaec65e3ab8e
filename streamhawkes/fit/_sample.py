"""The events of a fit, packed for compiled code."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from streamhawkes._types import Floats, Ints
from streamhawkes.io._window import Window

_STRETCHES = 4


@dataclass(frozen=True, eq=False)
class Sample:
    """Independent realisations, end to end.

    Attributes:
        gaps: the gap before each scored event.
        edges: realisation r has the gaps from `edges[r]` to `edges[r + 1]`.
        history: for each realisation, 1 if an event stands at its start and else 0.
        tails: for each realisation, the silence from its last event to its end.
        duration: the length of all the windows together.
    """

    gaps: Floats
    edges: Ints
    history: Floats
    tails: Floats
    duration: float

    @classmethod
    def of(cls, windows: Sequence[Window]) -> "Sample":
        """The sample of these windows."""
        edges = np.cumsum([0, *(len(window.scored) for window in windows)])
        gaps, tails = np.empty(edges[-1]), np.empty(len(windows))
        for r, window in enumerate(windows):
            times, own = window.scored, gaps[edges[r] : edges[r + 1]]
            own[:1] = times[:1] - window.start
            np.subtract(times[1:], times[:-1], out=own[1:])
            tails[r] = window.end - (times[-1] if len(times) else window.start)
        history = np.array([float(window.history) for window in windows])
        return cls(gaps, edges, history, tails, sum(window.duration for window in windows))

    def __len__(self) -> int:
        return len(self.gaps)

    @property
    def rate(self) -> float:
        """Events per time unit."""
        return len(self) / self.duration

    @cached_property
    def shortest_gap(self) -> float:
        """The finest time scale of which the events say anything."""
        return float(self.gaps.min())

    def thinned(self, size: int) -> "Sample":
        """A few evenly placed stretches with about `size` events in all; itself if it is small."""
        if len(self) <= 2 * size:
            return self
        length = size // _STRETCHES
        parts, history, tails = [], [], []
        for first in np.linspace(0, len(self) - length, _STRETCHES).astype(int):
            inner = self.edges[(self.edges > first) & (self.edges < first + length)]
            cuts = np.unique(np.r_[first, inner, first + length])
            for begin, end in pairwise(cuts):
                r = np.searchsorted(self.edges, begin, side="right") - 1
                parts.append(self.gaps[begin:end])
                history.append(self.history[r] if begin == self.edges[r] else 1.0)
                tails.append(self.tails[r] if end == self.edges[r + 1] else 0.0)
        gaps, edges = np.concatenate(parts), np.cumsum([0, *map(len, parts)])
        return Sample(gaps, edges, np.array(history), np.array(tails), gaps.sum() + sum(tails))
