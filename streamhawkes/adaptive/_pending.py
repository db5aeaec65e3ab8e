"""Forecasts that wait for their outcomes, which are known one horizon later.

A key may make thousands within a horizon, and they say much the same. So a few are kept, each with
the number that it stands for. Which are kept never depends on how they turn out.
"""

import numpy as np

from streamhawkes._numeric.jit import jit_inlined
from streamhawkes.adaptive._regression import FEATURES
from streamhawkes.adaptive._row import Row

# There is room for so many, and about so many are kept from each horizon.
_ROOM, _AIM = 5, 2
_GOLDEN = (5**0.5 - 1) / 2

FORECAST = np.dtype(
    [
        ("left", "f8"),  # The share of its horizon that is still to come.
        ("total", "f8"),  # What has come so far.
        ("stands_for", "f8"),  # So many forecasts,
        ("covers", "f8"),  # which were made over this share of a horizon.
        ("unit", "f8"),
        ("mean", "f8"),  # In units.
        ("dispersion", "f8"),
        ("log_base", "f8"),  # Of the level times the rhythm.
        ("news", "f8"),  # In the covariates.
        ("disagreement", "f8"),  # The log of the first opinion over the regression's, or nan.
        ("trust", "f8"),  # The share of that which the mean took.
        ("features", "f4", FEATURES),
    ],
    align=True,
)
PENDING = np.dtype(
    [
        ("waiting", "i8"),
        ("to_skip", "f8"),  # Forecasts, before another is kept.
        ("since_kept", "f8"),
        ("jitter", "f8"),
        ("forecasts", FORECAST, _ROOM + 1),  # Oldest first. The one after them is being made.
    ],
    align=True,
)


@jit_inlined
def next_jitter(pending: Row) -> float:
    """Numbers from 0 to 1 that spread evenly, and are the same in every run."""
    jitter = pending.jitter + _GOLDEN
    pending.jitter = jitter - (jitter >= 1)
    return float(pending.jitter)


@jit_inlined
def offer(pending: Row, least_stride: float) -> None:
    """Keep the forecast that has just been made, if it is its turn."""
    if pending.waiting == 0:  # The stride of a flood must not outlast it.
        pending.to_skip = min(pending.to_skip, 2 * least_stride)
    pending.to_skip -= 1
    if pending.to_skip > 0:
        return
    in_a_horizon = 0.0
    for i in range(pending.waiting):
        in_a_horizon += pending.forecasts[i].stands_for
    stride = np.floor(max(in_a_horizon / _AIM, least_stride))
    # An even stride could fall in step with the feed, and keep only the first of each pair.
    pending.to_skip = 1 + np.floor(next_jitter(pending) * (2 * stride - 1)) if stride > 1 else 1.0
    forecast = pending.forecasts[pending.waiting]
    forecast.left, forecast.total, forecast.stands_for = 1.0, 0.0, stride
    forecast.covers, pending.since_kept = min(max(pending.since_kept, 1e-9), 1.0), 0.0
    pending.waiting += 1
    if pending.waiting > _ROOM:
        _merge_lightest(pending)


@jit_inlined
def remove(pending: Row, place: int) -> None:
    pending.waiting -= 1
    for i in range(place, pending.waiting):
        pending.forecasts[i] = pending.forecasts[i + 1]


@jit_inlined
def _merge_lightest(pending: Row) -> None:
    """Of the two neighbours that stand for the fewest, draw one to stand for both."""
    forecasts, first, fewest = pending.forecasts, 0, np.inf
    for i in range(pending.waiting - 1):
        both = forecasts[i].stands_for + forecasts[i + 1].stands_for
        if both < fewest:
            first, fewest = i, both
    covers = min(forecasts[first].covers + forecasts[first + 1].covers, 1.0)
    keeps_first = next_jitter(pending) * fewest < forecasts[first].stands_for
    remove(pending, first + keeps_first)
    forecasts[first].stands_for, forecasts[first].covers = fewest, covers
