"""The corrected compensator over a silence, its inverse, and the mean wait that it gives.

Within each bin of the base compensator, the corrected one rises by a constant factor times as much.
`tables` has the logs of those factors for each moment, `bounds` has the ends of the bins, and
`spent` is the base compensator that has passed since the last event.
"""

import math

import numpy as np

from streamhawkes._base import Floats, Ints
from streamhawkes._numeric.jit import jit, jit_inlined
from streamhawkes.filters.corrected._scores import bounded

STEP, NODES = 0.2, 16
"""The mean wait's trapezoids: their step in log wait, and how many are taken at a time."""

NEGLIGIBLE = 1e-3
"""The share of the mean wait below which the survival is taken to be flat."""

FAR = 20.0
"""The compensator beyond which the survival is negligible."""

_BASE, _CORRECTED, _FACTOR = range(3)
"""The rows of a curve: the two compensators at the start of each bin, and the bin's factor."""


@jit
def bend(
    tables: Floats, bounds: Floats, spent: Floats, moments: Ints, levels: Floats
) -> tuple[Floats, Floats]:
    """The corrected compensator, and the factor on the intensity, at base compensators."""
    out, factors = np.zeros(len(levels)), np.empty(len(levels))
    for n in range(len(levels)):
        begin, left = spent[moments[n]], levels[n]
        for k in range(len(bounds) - 1):
            if bounds[k + 1] > begin:
                factors[n] = math.exp(bounded(tables[moments[n], k]))
                room = bounds[k + 1] - max(begin, bounds[k])
                out[n] += factors[n] * min(left, room)
                if not left >= room:
                    break
                left -= room
    return out, factors


@jit
def unbend(table: Floats, bounds: Floats, begin: float, level: float) -> float:
    """The base compensator at which the corrected one reaches a level."""
    total = 0.0
    for k in range(len(bounds) - 1):
        if bounds[k + 1] > begin:
            factor, room = math.exp(bounded(table[k])), bounds[k + 1] - max(begin, bounds[k])
            if level <= factor * room:
                return total + level / factor
            level, total = level - factor * room, total + room
    return total


@jit_inlined
def _lay_out(tables: Floats, n: int, bounds: Floats, begin: float, curve: Floats) -> None:
    """Fill in the curve of moment n."""
    total = 0.0
    for k in range(len(bounds) - 1):
        curve[_BASE, k], curve[_CORRECTED, k] = max(bounds[k] - begin, 0.0), total
        curve[_FACTOR, k] = math.exp(bounded(tables[n, k]))
        total += curve[_FACTOR, k] * (max(bounds[k + 1] - begin, 0.0) - curve[_BASE, k])


@jit_inlined
def _area(levels: Floats, wait: float, curve: Floats) -> tuple[float, float]:
    """The trapezoids in log wait below a wait, from the base compensator at each of their nodes.

    The survival has a kink at each edge, for which Euler and Maclaurin's first term is added. Also
    returns what all further nodes would add, if the survival were to stay as it is at the last.
    """
    k, total, height, fall = curve.shape[1] - 1, 0.0, 0.0, math.exp(-STEP)
    while k > 0 and curve[_BASE, k] > levels[0]:
        k -= 1
    for j in range(1, len(levels)):
        wait *= fall
        while k > 0 and curve[_BASE, k] > levels[j]:
            rise = levels[j - 1] - levels[j]
            part = (curve[_BASE, k] - levels[j]) / rise
            # The compensator is close to linear in the wait, and `part` must be in its log.
            at = 1 + part * (1 / fall - 1)
            part += STEP / 2 * part * (1 - part)
            kink = (curve[_FACTOR, k] - curve[_FACTOR, k - 1]) * rise * at / (1 / fall - 1)
            kink = min(max(kink, -2 / STEP), 2 / STEP)
            survival = math.exp(-curve[_CORRECTED, k])
            total -= STEP / 2 * (part * part - part + 1 / 6) * kink * wait * at * survival
            k -= 1
        within = levels[j] - curve[_BASE, k]
        height = wait * math.exp(-curve[_CORRECTED, k] - curve[_FACTOR, k] * within)
        total += height
    return STEP * total, STEP * height * fall / (1 - fall)


@jit
def areas(
    tables: Floats, bounds: Floats, spent: Floats, moments: Ints, waits: Floats, levels: Floats
) -> Floats:
    """`_area` for each of these moments."""
    out, curve = np.empty((2, len(moments))), np.empty((3, len(bounds) - 1))
    for n in range(len(moments)):
        _lay_out(tables, moments[n], bounds, spent[moments[n]], curve)
        out[0, n], out[1, n] = _area(levels[n], waits[n], curve)
    return out


@jit
def steady_waits(
    tables: Floats, bounds: Floats, spent: Floats, waits: Floats, grid: Floats, sums: Floats
) -> Floats:
    """Mean waits under a constant rate, whose base compensator on a falling grid is linear in A.

    The first row of `grid` is the rate's part, and the others are those of each sum.
    """
    out, curve, levels = np.empty(len(sums)), np.empty((3, len(bounds) - 1)), np.empty(NODES + 1)
    last = len(bounds) - 2
    for n in range(len(sums)):
        _lay_out(tables, n, bounds, spent[n], curve)
        far = curve[_BASE, last] + max(FAR - curve[_CORRECTED, last], 0.0) / curve[_FACTOR, last]
        first, total, rest = max(int(math.log(grid[0, 0] / max(far, 1e-9)) / STEP), 0), 0.0, 0.0
        while first + NODES < len(waits) and waits[first] > NEGLIGIBLE * total:
            for j in range(NODES + 1):
                levels[j] = grid[0, first + j]
            for c in range(sums.shape[1]):
                for j in range(NODES + 1):
                    levels[j] += sums[n, c] * grid[1 + c, first + j]
            area, rest = _area(levels, waits[first], curve)
            total, first = total + area, first + NODES
        out[n] = total + rest
    return out
