"""The realisations end to end, and one pass of the deployed model along them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from streamhawkes._base import Floats, Ints
from streamhawkes.events import Window
from streamhawkes.filters import CHUNK, Arrivals, Outlook, factors_at, scaled, state_for
from streamhawkes.model import Model

_MOST_FORECASTS = 30_000
_BINS = 200
_CLOSE_EVENTS = 60


class Timeline:
    """Positions on one axis that starts at 0, and the places at which the plots need the intensity.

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


@dataclass(frozen=True, eq=False)
class Replay:
    """What the model said along the way.

    Attributes:
        compensator: the intensity's integral up to each probe, through all earlier realisations.
        intensity: the intensity just before each probe.
        waits: for each gap between events, the probability that was given to a shorter one.
        expected: after an event, the number forecast within the horizon. In a long record, only
            evenly spread stretches of events are forecast from.
        arrived: the number that then came.
    """

    compensator: Floats
    intensity: Floats
    waits: Floats
    expected: Floats
    arrived: Floats


def replay(
    model: Model, windows: list[Window], owners: Ints, probes: Floats, horizon: float
) -> Replay:
    """Filter the windows. Each probe is a time in the window that `owners` names."""
    total = sum(len(window.times) for window in windows)
    stretch = max(1, CHUNK * _MOST_FORECASTS // max(total, 1))
    compensator, intensity = np.zeros((2, len(probes)))
    waits, pairs, before, seen = [np.empty(0)], [np.empty((2, 0))], 0.0, 0
    for index, window in enumerate(windows):
        # Moment 0 is the start, and moment k follows event k - 1.
        clock, silences = np.r_[window.start, window.times], np.r_[window.gaps, window.tail]
        probed = np.flatnonzero(owners == index)
        moments = np.searchsorted(window.times, probes[probed], "left")
        spent = np.zeros(len(clock))
        for first, outlook, residuals in _outlooks(model, window, seen, stretch):
            last = first + len(outlook)
            if model.types:
                # Its residuals are for each type's own gaps.
                spent[first:last] = outlook.ahead(np.arange(len(outlook)), silences[first:last])[0]
            elif first:
                spent[first - 1 : last - 1] = residuals
            if last == len(clock):
                spent[-1] = outlook.ahead(np.array([len(outlook) - 1]), silences[-1:])[0][0]
            if (here := (moments >= first) & (moments < last)).any():
                rows, ahead = probed[here], probes[probed[here]] - clock[moments[here]]
                compensator[rows], intensity[rows] = outlook.ahead(moments[here] - first, ahead)
            if first and (seen + first - 1) % CHUNK < stretch:
                ends = clock[first:last] + horizon
                arrived = np.searchsorted(window.times, ends, "right") - np.arange(first, last)
                # After the first of some tied events, the rest are no part of the future.
                whole = (ends <= window.end) & (silences[first:last] > 0)
                if whole.any():
                    pairs.append(np.array([outlook.expected_count(horizon), arrived])[:, whole])
        totals = before + np.r_[0.0, np.cumsum(spent)]
        compensator[probed] += totals[moments]
        waits.append(-np.expm1(-spent[:-1][window.gaps > 0]))
        before, seen = totals[-1], seen + len(window.times)
    expected, arrived = np.hstack(pairs)
    return Replay(compensator, intensity, np.concatenate(waits), expected, arrived)


def _outlooks(
    model: Model, window: Window, seen: int, stretch: int
) -> Iterator[tuple[int, Outlook, Floats]]:
    """Each piece's first moment, outlook and residuals. Pieces part where the stretches do."""
    state, arrivals = state_for(model, window), Arrivals.of(model, window)
    at_start = (
        factors_at(model, window.covariates, np.array([window.start]), window.origin_ns)[0]
        if model.effects
        else None
    )
    yield 0, scaled(state.outlook(), at_start), np.empty(0)
    starts = np.arange(-(seen % CHUNK), len(arrivals), CHUNK)
    cuts = np.unique(np.clip(np.r_[0, starts, starts + stretch, len(arrivals)], 0, len(arrivals)))
    for low, high in pairwise(cuts.tolist()):
        updates, outlook = state.take(arrivals[low:high])
        yield low + 1, scaled(outlook, arrivals[low:high].factors), updates.residual
