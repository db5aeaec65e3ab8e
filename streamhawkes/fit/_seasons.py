"""What ``"auto"`` makes of closed hours and cycles: open time, and the steps of a periodic rate."""

import logging
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from streamhawkes._base import Floats
from streamhawkes._numeric.steps import Steps
from streamhawkes.events import Window, in_open_time
from streamhawkes.fit._sample import Sample, rows_of
from streamhawkes.fit.inference import DAY, Closure, Patterns
from streamhawkes.model import Clock

_log = logging.getLogger(__name__)

BINS = 1 << 17
"""Of the periodogram. A choice can afford more of them than a warning."""

_STEPS = (2, 4, 6, 7, 8, 12, 16, 24, 48, 96, 168)
_FOLDED = 50_000
_MISSED = 12
"""A stretch in which so many events were due, and none came, was closed."""


def hours_of(windows: list[Window], time_zone: str | None) -> str | None:
    """The opening hours that dated events show, if the same ones serve all their days."""
    if not (windows[0].in_seconds and any(len(window.scored) for window in windows)):
        return None
    local = Sample(in_open_time(windows, Clock(time_zone=time_zone), True))
    closure = Patterns(local, BINS).closure
    if closure is None or closure.period != DAY:
        return None
    lengths = [session.duration for session in sessions_of(local, closure)]
    # Short days, or the daylight saving of an unknown zone, are better served by the sessions.
    if np.mean(lengths[1:-1] or lengths) < 0.99 * closure.length:
        return None
    _log.warning("events come only in the hours %s, so the model is in open time", closure.hours)
    return closure.hours


def sessions_of(sample: Sample, closure: Closure) -> list[Window]:
    """The open parts of the windows. Weekends, holidays and the rest of a short day are not."""
    found = [
        session for window in sample.windows for session in _sessions(window, closure, len(sample))
    ]
    turns, sizes = np.array([(turn, len(window.times)) for turn, window in found]).T
    usual = float(np.median(sizes[sizes > 0])) - 1
    closed = (sizes == 0) & (usual >= _MISSED)
    for weekday in range(7 * (closure.period == DAY)):
        on_day = turns % 7 == weekday
        closed |= on_day & (not sizes[on_day].any()) & (on_day.sum() * sizes.mean() >= _MISSED)
    kept = [window for (_, window), shut in zip(found, closed, strict=True) if not shut]
    return [replace(kept[0], merged=sum(window.merged for window in sample.windows)), *kept[1:]]


def _sessions(window: Window, closure: Closure, events: int) -> Iterator[tuple[int, Window]]:
    period, opens, length, _ = closure
    # The earliest and the latest event of all are about one pooled gap inside the hours.
    margin, (turns, shift) = length / events, divmod(window.origin_ns / 1e9 - opens, period)
    first, last = (math.floor((t + shift + margin) / period) for t in (window.start, window.end))
    for turn in range(first, last + 1):
        start = max(turn * period - shift - margin, window.start)
        end = min(turn * period - shift + length + margin, window.end)
        rows = slice(
            np.searchsorted(window.times, start), np.searchsorted(window.times, end, "right")
        )
        times = window.times[rows]
        if len(times) > _MISSED:
            longest, usual = 3 * np.diff(times).max(), np.diff(times).mean()
            start = times[0] - usual if times[0] - start > longest else start
            end = times[-1] + usual if end - times[-1] > longest else end
        if end > start:
            session = replace(rows_of(window, rows), start=float(start), end=float(end))
            yield int(turns) + turn, session


def cycle_of(sample: Sample, day: float | None) -> dict[str, Any] | None:
    """`periodic_options` of some events. `day` is its length, if they are in open time."""
    return periodic_options(sample, Patterns(sample, BINS, day=day))


def has_local_cycle(windows: list[Window], time_zone: str | None) -> bool:
    """Whether dated events have a cycle of a day or a week on the clocks of a zone."""
    if not (
        time_zone and windows and windows[0].in_seconds and any(len(w.scored) for w in windows)
    ):
        return False
    cycle = Patterns(Sample(in_open_time(windows, Clock(time_zone=time_zone), True)), BINS).cycle
    return cycle is not None and cycle.period in (DAY, 7 * DAY)


def periodic_options(sample: Sample, patterns: Patterns) -> dict[str, Any] | None:
    """The period, and as many bins as AIC asks for; None if the events have no cycle."""
    if (cycle := patterns.cycle) is None:
        return None
    whole = _Folded(sample, patterns, cycle.period)
    counts = [count for count in _STEPS if count <= max(len(sample) / 25, 4)]
    bins = max(counts, key=lambda count: whole.value(count) / whole.dispersion - count)
    # The periodogram sees one harmonic. Sharp edges give the period more exactly.
    others = (cycle.period + cycle.slack * np.linspace(-1, 1, 21)).tolist()
    value, period = max((_Folded(sample, patterns, near).value(bins), near) for near in others)
    kept = value - whole.value(bins) < 10 * whole.dispersion
    return {"period": cycle.period if kept else period, "bins": bins}


class _Folded:
    """The events and the observed time, by their phase in a period."""

    def __init__(self, sample: Sample, patterns: Patterns, period: float) -> None:
        self._phases, self._grid = patterns.phases(period, _FOLDED), np.linspace(0, period, 673)
        steps = Steps(self._grid, np.ones(672), periodic=True)
        windows = sample.windows[:: 1 + len(sample.windows) // 500]
        each = [steps.shifted(w.origin_ns / 1e9).exposure(w.start, w.end) for w in windows]
        self._exposure = np.r_[0, np.cumsum(np.sum(each, axis=0))]

    def _bins(self, count: int) -> tuple[Floats, Floats]:
        edges = np.linspace(0, self._grid[-1], count + 1)
        counts = np.diff(np.searchsorted(self._phases, edges)).astype(float)
        return counts, np.diff(np.interp(edges, self._grid, self._exposure))

    def value(self, count: int) -> float:
        """The log-likelihood of a Poisson process with so many steps, but for a constant."""
        counts, exposure = self._bins(count)
        used = (counts > 0) & (exposure > 0)
        return float(counts[used] @ np.log(counts[used] / exposure[used]))

    @property
    def dispersion(self) -> float:
        """How much more than Poisson counts those of neighbouring fine bins differ."""
        counts = self._bins(48)[0]
        steps = np.abs(np.diff(np.sqrt(counts[counts > 0])))
        return max(float(np.median(steps) / 0.477) ** 2, 1.0) if len(steps) else 1.0
