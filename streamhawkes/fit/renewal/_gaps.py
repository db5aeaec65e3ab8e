"""The weighted, censored log-likelihood of the gaps between immigrants, and its maximum.

A point holds the logs of the law's shape and scale. Online EM climbs twice in each block of every
key, so the climb is compiled too.
"""

import math
from typing import TypeAlias

import numpy as np

from streamhawkes._base import Floats
from streamhawkes._numeric.jit import jit
from streamhawkes._numeric.laws import GAMMA, WEIBULL, Law, hazards

Gaps: TypeAlias = tuple[Floats, Floats, Floats]
"""Lengths of time, the expected number of gaps between immigrants of each, and that of gaps which
the window's end cuts off there."""

_Terms: TypeAlias = tuple[float, float, float, float, float, float]

_NOISE = 1e-6


@jit
def derivatives(law: Law, gaps: Gaps) -> _Terms:
    """The value; its slopes in the shape and the scale; and the Hessian's upper triangle.

    A gap x adds log h(x) - H(x). The scale enters through x / scale, so its derivatives are closed
    forms; the gamma law has none in its shape, so the shape's are differences.
    """
    step = 1e-3 / math.sqrt(law.shape if law.code == GAMMA and law.shape > 1 else 1.0)
    work, v, s = np.empty((2, len(gaps[0]))), np.empty(5), np.empty(5)
    twice = 0.0
    for n in (0, 1, 3, 4, 2):
        v[n], s[n], twice = _by_scale(
            _at(law, law.shape * math.exp((n - 2) * step), law.scale), gaps, work
        )
    slope = (8 * (v[3] - v[1]) - (v[4] - v[0])) / (12 * step)
    across = (8 * (s[3] - s[1]) - (s[4] - s[0])) / (12 * step)
    return v[2], slope, s[2], (v[1] - 2 * v[2] + v[3]) / step**2, across, twice


@jit
def climb(law: Law, gaps: Gaps, lower: Floats, upper: Floats) -> tuple[float, float]:
    """The best point within bounds, by Newton's steps from the law's own. Equal bounds fix it."""
    x, y = math.log(law.shape), math.log(law.scale)
    here, length = derivatives(law, gaps), 1.0
    for _ in range(30):
        value, gx, gy, xx, xy, yy = here
        # A coordinate that presses on its bound stays there.
        if x <= lower[0] if gx < 0 else x >= upper[0]:
            gx, xx, xy = 0.0, -1.0, 0.0
        if y <= lower[1] if gy < 0 else y >= upper[1]:
            gy, yy, xy = 0.0, -1.0, 0.0
        dx, dy = _newton(gx, gy, xx, xy, yy)
        share = min(length, length / math.hypot(dx, dy))
        promise = share * (gx * dx + gy * dy) / 2
        if not promise > 1e-12:
            break
        next_x = min(max(x + share * dx, lower[0]), upper[0])
        next_y = min(max(y + share * dy, lower[1]), upper[1])
        there = derivatives(_at(law, math.exp(next_x), math.exp(next_y)), gaps)
        # Rounding hides a very small gain, but the slopes are still reliable.
        if math.isfinite(sum(there)) and there[0] - value > (-_NOISE if promise < _NOISE else 0.0):
            x, y, here, length = next_x, next_y, there, min(2 * length, 1.0)
        else:
            length /= 3
    return x, y


@jit
def _newton(gx: float, gy: float, xx: float, xy: float, yy: float) -> tuple[float, float]:
    """Where the surface is not concave, its curvature still says how far it can be trusted."""
    angle = math.atan2(2 * xy, xx - yy) / 2
    c, s = math.cos(angle), math.sin(angle)
    first = (c * gx + s * gy) / (abs(c * c * xx + 2 * c * s * xy + s * s * yy) + 1e-12)
    second = (c * gy - s * gx) / (abs(s * s * xx - 2 * c * s * xy + c * c * yy) + 1e-12)
    return c * first - s * second, s * first + c * second


@jit
def _at(law: Law, shape: float, scale: float) -> Law:
    return Law(law.code, shape, scale, law.origin, law.step, law.table)


@jit
def _by_scale(law: Law, gaps: Gaps, work: Floats) -> tuple[float, float, float]:
    """The value, and its first two derivatives in the log scale. The law must have no table."""
    (lengths, ended, cut_off), k = gaps, law.shape
    totals, log_hazards = work[0], work[1]
    hazards(law, lengths, totals, log_hazards)
    value = slope = twice = 0.0
    for i in range(len(lengths)):
        x = lengths[i] / law.scale
        if law.code == WEIBULL:
            score, bend = k * (totals[i] - 1), -k * k * totals[i]
        elif law.code == GAMMA:
            score, bend = x - k, -x
        else:
            score, bend = math.log(x) / (k * k), -1 / (k * k)
        value += ended[i] * log_hazards[i] - (ended[i] + cut_off[i]) * totals[i]
        slope, twice = slope + ended[i] * score, twice + ended[i] * bend
        if cut_off[i] != 0.0:
            pressure = lengths[i] * math.exp(min(log_hazards[i], 600.0))
            slope += cut_off[i] * pressure
            twice -= cut_off[i] * pressure * (pressure - score)
    return value, slope, twice
