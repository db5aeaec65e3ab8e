"""Choosing a predictor's support and shrinkage by its forecasts of counts that it has not seen.

The test of the partial autocorrelation is strict, and on a very bursty feed it misses slow changes
that matter most to a count. The folds are blocks of time, each forecast from all the others: one
last block would judge the candidates by the chance level of the rate there.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from streamhawkes._base import Floats, StreamHawkesError
from streamhawkes.events import Window
from streamhawkes.linear._covariance import Covariance
from streamhawkes.linear._result import LinearFit

_FOLDS = 4
_LEAST_EVENTS, _MOST_EVENTS, _MOST_WINDOWS, _MOST_FORECASTS = 400, 30_000, 100, 6000

_HORIZONS, _SUPPORTS = (1, 10), (4, 16, 64, 256)
"""In mean gaps."""

_SHRINKAGES = (0.0, 0.25, 0.5)


def validated(
    windows: Sequence[Window],
    support: float,
    longest: float,
    estimate: Callable[[Sequence[Window], float], Covariance],
    solve: Callable[[Covariance, float], LinearFit],
) -> tuple[float, float]:
    """The best support and shrinkage: this support and none, unless others are clearly better."""
    windows = _latest(windows, support)
    count = sum(len(window.times) for window in windows)
    if count < _LEAST_EVENTS:
        return support, 0.0
    gap = sum(window.duration for window in windows) / count
    supports = [support, *(size * gap for size in _SUPPORTS if size * gap <= longest)]
    # End to end, and too far apart to be seen from one another.
    lengths = [window.duration + max(supports) for window in windows]
    shifts = np.cumsum([0, *lengths[:-1]]) - [window.start for window in windows]
    times = np.concatenate([w.times + shift for w, shift in zip(windows, shifts, strict=True)])
    ends = np.repeat(shifts + [w.end for w in windows], [len(w.times) for w in windows])
    codes = [window.codes for window in windows if window.codes is not None]
    types = np.array(windows[0].types)[np.concatenate(codes)] if codes else None
    errors = np.zeros((len(supports), len(_SHRINKAGES), len(_HORIZONS)))

    def squares(fit: LinearFit, rows: slice, horizon: float) -> float:
        at = times[rows][times[rows] + horizon <= ends[rows]]
        came = np.searchsorted(times, at + horizon, "right") - np.searchsorted(times, at, "right")
        forecast: Floats = fit.count(times, at, horizon, types=types)
        return float(np.sum(((forecast.sum(axis=1) if codes else forecast) - came) ** 2))

    for first, last in pairwise(np.linspace(0, count, _FOLDS + 1).astype(int).tolist()):
        others = [*_between(windows, 0, first), *_between(windows, last, count)]
        rows = slice(first, last, 1 + count // _MOST_FORECASTS)
        for error, reach in zip(errors, supports, strict=True):
            try:
                covariance = estimate(others, reach)
                fits = [solve(covariance, shrinkage) for shrinkage in _SHRINKAGES]
                error += [[squares(fit, rows, size * gap) for size in _HORIZONS] for fit in fits]
            except StreamHawkesError:
                error += math.inf
    if not np.isfinite(errors[0, 0]).all():
        return support, 0.0
    relative = np.mean((errors + 1e-300) / (errors[0, 0] + 1e-300), axis=2)
    row, column = np.unravel_index(relative.argmin(), relative.shape)
    if relative.min() > 1 - max(0.02, 40 / count):
        return support, 0.0
    return supports[row], _SHRINKAGES[column]


def _latest(windows: Sequence[Window], support: float) -> list[Window]:
    """A bounded number of events, unless more are needed to estimate the support."""
    windows = windows[-_MOST_WINDOWS:]
    count = sum(len(window.times) for window in windows)
    needed = int(32 * support * count / (sum(window.duration for window in windows) or math.inf))
    return list(_between(windows, max(count - max(_MOST_EVENTS, needed), 0), count))


def _between(windows: Sequence[Window], first: int, last: int) -> Iterator[Window]:
    """The events from one number up to another, counted over all the windows."""
    for window in windows:
        size = len(window.times)
        if len(times := window.times[(rows := slice(max(first, 0), max(last, 0)))]):
            yield replace(
                window,
                times=times,
                start=float(times[0]) if first > 0 else window.start,
                end=float(times[-1]) if last < size else window.end,
                codes=None if window.codes is None else window.codes[rows],
            )
        first, last = first - size, last - size
