"""The realisations end to end, on one axis that starts at 0."""

from functools import cached_property

import numpy as np

from streamhawkes._base import Floats, Ints
from streamhawkes.events import Window

_BINS = 200
_CLOSE_EVENTS = 60


class Timeline:
    """Positions on that axis, and the places at which the plots need the intensity.

    Attributes:
        starts: the position of each realisation's start, and last that of the end.
    """

    def __init__(self, windows: list[Window]) -> None:
        self._windows = windows
        self.starts = np.r_[0.0, np.cumsum([window.duration for window in windows])]
        self.duration = float(self.starts[-1])

    @cached_property
    def events(self) -> Floats:
        """The position of each scored event."""
        pairs = zip(self._windows, self.starts, strict=False)
        return np.concatenate([window.scored - window.start + at for window, at in pairs])

    @cached_property
    def edges(self) -> Floats:
        """Equal bins over the whole, with a few events in each."""
        return np.linspace(0, self.duration, min(_BINS, max(len(self.events) // 4, 1)) + 1)

    def locate(self, positions: Floats) -> tuple[Ints, Floats]:
        """The realisation at each position, and the time on its own clock."""
        owners = np.searchsorted(self.starts[1:-1], positions, "left")
        starts, ends = np.array([(window.start, window.end) for window in self._windows])[owners].T
        return owners, np.clip(starts + (positions - self.starts[owners]), starts, ends)

    @cached_property
    def close_up(self) -> tuple[int, slice, Floats]:
        """The fullest realisation, its middle events, and times that trace the intensity there."""
        owner = int(np.argmax([len(window.times) for window in self._windows]))
        window = self._windows[owner]
        first = max((len(window.times) - _CLOSE_EVENTS) // 2, 0)
        rows = slice(first, first + _CLOSE_EVENTS)
        knots = window.times[rows]
        if len(window.times) <= _CLOSE_EVENTS:
            knots = np.r_[window.start, knots, window.end]
        after = knots[:-1, None] + np.diff(knots)[:, None] * np.geomspace(1e-6, 0.7, 24)
        even = np.linspace(knots[0], knots[-1], 500)
        times = np.unique(np.r_[after.ravel(), even, knots])
        return owner, rows, times[times > knots[0]]
