"""Sorting many times. numpy's sort is ten times as fast on some processors as on others."""

import numpy as np

from streamhawkes._base import Floats, Ints
from streamhawkes._numeric.cores import LONG, both
from streamhawkes._numeric.jit import jit

_BUCKETS = 256
"""In the first round: few enough that the end of each stays in cache."""
_FEW = 24
"""A cell of at most so many values is left to the insertion sort."""


def sorted_times(times: Floats) -> Floats:
    """The finite values in rising order. The array is used as scratch space."""
    if len(times) < LONG:
        times.sort()
        return times
    out, ends = np.empty(len(times)), np.empty(_BUCKETS, np.int64)
    _deal(times, times.min(), times.max(), out, ends)
    edges = np.r_[0, ends]
    middle = np.searchsorted(edges, len(times) // 2)
    both(lambda: _finish(out, edges[: middle + 1]), lambda: _finish(out, edges[middle:]))
    return out


@jit
def _deal(values: Floats, low: float, high: float, out: Floats, ends: Ints) -> int:
    """Deal the values into equal cells of their range; note the ends, and give the most in one."""
    # The halves keep the range finite.
    scale = min((len(ends) - 0.5) / (0.5 * high - 0.5 * low), 1e300)
    ends[:] = 0
    for value in values:
        ends[np.uint64((0.5 * value - 0.5 * low) * scale)] += 1
    total = most = 0
    for cell in range(len(ends)):
        most = max(most, ends[cell])
        ends[cell], total = total, total + ends[cell]
    for value in values:
        place = np.uint64((0.5 * value - 0.5 * low) * scale)
        out[np.uint64(ends[place])] = value
        ends[place] += 1
    return most


@jit
def _finish(values: Floats, edges: Ints) -> None:
    """Deal each bucket into cells, and each crowded cell again; then sort by insertion."""
    longest = 0
    for k in range(len(edges) - 1):
        longest = max(longest, edges[k + 1] - edges[k])
    scratch, cells = np.empty(longest), np.empty(2 * longest, np.int64)
    for k in range(len(edges) - 1):
        crowded = [(edges[k], edges[k + 1])]
        while crowded:
            first, last = crowded.pop()
            part, low, high = values[first:last], np.inf, -np.inf
            for i in range(len(part)):
                scratch[i] = part[i]
                low, high = min(low, part[i]), max(high, part[i])
            ends, begin = cells[: 2 * len(part)], 0
            if high > low and _FEW < _deal(scratch[: len(part)], low, high, part, ends) < len(part):
                for end in ends:
                    if end - begin > _FEW:
                        crowded.append((first + begin, first + end))
                    begin = end
        _insert(values[edges[k] : edges[k + 1]])


@jit
def _insert(values: Floats) -> None:
    """Insertion sort. The first two steps down take no branch, and few values need more."""
    top = second = -np.inf
    for i in range(len(values)):
        value = values[i]
        top, lower = max(top, value), min(top, value)
        second, lower = max(second, lower), min(second, lower)
        values[i] = top
        if i > 0:
            values[i - 1] = second
        if i > 1:
            j = i - 2
            while j > 0 and values[j - 1] > lower:
                values[j] = values[j - 1]
                j -= 1
            values[j] = lower
