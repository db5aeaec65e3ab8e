"""What has come lately, beside what the rhythm led one to expect, over several spans of time.

Time is measured in horizons here, so nothing depends on its unit. `unit` is what one event brings:
1 to a count, and the mean amount to a sum.
"""

import math

import numpy as np

from streamhawkes._numeric.jit import jit_inlined
from streamhawkes.adaptive._row import Row

SPANS = 4.0 ** np.arange(-2, 5)
"""The time constants. Each is four times the last, so one exponential gives them all."""

ONE_HORIZON, SLOWEST = 2, len(SPANS) - 1
"""Places in `SPANS`."""

_FIRST_SLOW = 4
# Spans beyond one horizon take a flood as only this many times their rate, plus so many events.
_FLOOD, _FLOOD_EVENTS = 10.0, 20.0
# A silence is an outage once it has lasted so many horizons, and so many mean gaps. The slow spans
# then wait for its end, and so remember the key as it was.
_OUTAGE = 32.0

RECENT = np.dtype(
    [
        ("observed", "f8", len(SPANS)),  # Decayed totals.
        ("busy", "f8", len(SPANS)),  # Decayed time, weighted by the rhythm.
        ("silence", "f8"),  # The same since the last event, without decay.
    ],
    align=True,
)


@jit_inlined
def fade(recent: Row, length: float, pace: float, unit: float) -> None:
    """Let `length` go by without events. `pace` is the rhythm's mean in it; 0 if it is missing."""
    before_outage = length
    if recent.silence + length * max(pace, 1.0) > _OUTAGE:
        left = max(_patience(recent, unit) - recent.silence, 0.0)
        before_outage = min(length, left / pace if pace > 0 else _OUTAGE)
    recent.silence += length * pace
    if before_outage < length:
        _fade(recent, SLOWEST, _FIRST_SLOW, before_outage, pace)
    _fade(recent, _FIRST_SLOW - 1 if before_outage < length else SLOWEST, 0, length, pace)


@jit_inlined
def add(recent: Row, amount: float, width: float, unit: float) -> None:
    """Count an amount that came now, or evenly over the last `width`."""
    recent.silence = 0.0
    for k in range(len(SPANS)):
        left = amount
        if width > 0:
            left *= -math.expm1(-width / SPANS[k]) * SPANS[k] / width
        if k > ONE_HORIZON:
            # Both are over the last horizon, and times this span's busy time.
            come = recent.observed[ONE_HORIZON] * recent.busy[k]
            most = _FLOOD * recent.observed[k] * recent.busy[ONE_HORIZON]
            most += _FLOOD_EVENTS * unit * recent.busy[k]
            if come > most and recent.busy[k] > 2 * recent.busy[ONE_HORIZON]:
                left *= most / come
        recent.observed[k] += left


@jit_inlined
def outage_factor(recent: Row, unit: float) -> float:
    """1, or in an outage less and less: the longer it has lasted, the longer it will."""
    if recent.silence <= _OUTAGE:
        return 1.0
    return min(float(_patience(recent, unit) / recent.silence) ** 2, 1.0)


@jit_inlined
def _patience(recent: Row, unit: float) -> float:
    mean_gap = recent.busy[SLOWEST] * unit / (recent.observed[SLOWEST] + unit)
    return _OUTAGE * max(float(mean_gap), 1.0)


@jit_inlined
def _fade(recent: Row, slowest: int, fastest: int, length: float, pace: float) -> None:
    lost = -math.expm1(-length / SPANS[slowest])
    for k in range(slowest, fastest - 1, -1):
        recent.observed[k] -= lost * recent.observed[k]
        recent.busy[k] += lost * (pace * SPANS[k] - recent.busy[k])
        lost *= 2 - lost
        lost *= 2 - lost
