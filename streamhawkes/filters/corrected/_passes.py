"""The compiled passes of the correction: its features, its scores and learning, and its forecasts.

A stream's memory is the base compensator and the time that a silence has used up, then the features
x, then for each type the average gap that follows it, and its intensity before the last event. Last
come the decayed counts of all events, what typical gaps would make them, those of each type, and
for each type how often each has followed it.

The weights are one matrix, with a row for each feature. Its columns are the bins, and then the
types at each knot, so x times it is a `table` that holds the whole law of the next event.
"""

import math

import numpy as np

from streamhawkes._base import Floats, Ints
from streamhawkes._numeric.jit import jit, jit_inlined
from streamhawkes.model import FOR_MARKS, LEADING, PER_SIGNAL, PER_TYPE

SPENT, WAITED, FEATURES = range(3)

KNOT_REACH = 2.5
"""The knots run from so many standard deviations below the mean log gap to as many above."""

STEP, NODES = 0.2, 16
"""The mean wait's trapezoids: their step in log wait, and how many are taken at a time."""

NEGLIGIBLE = 1e-3
"""The share of the mean wait below which the survival is taken to be flat."""

FAR = 20.0
"""The compensator beyond which the survival is negligible."""

_CLIP = 3.0
_MOST_LOG = 12.0
_AVERAGES = (0.3, 0.1, 0.03, 0.01)
_TYPE_AVERAGES = (0.3, 0.05)
_SCALES, _SLOWEST = 8, 1024.0
"""Counts decay over so many times, each a quarter of the last, from so many typical gaps down."""

_COUNTS, _PRODUCTS, YOUTH = 3, 3 + _SCALES, 7 + _SCALES
"""Where these features begin. The two of youth are 1 in a new stream, and fade with each event."""

_TYPE_SCALE, _FOLLOWING = 30.0, 0.05
_MOST_SURPRISE = 5.0
_LEAST_SQUARES = 200.0


def beyond_features(types: int) -> int:
    """The length of a memory after x."""
    return 2 * _SCALES + types * (3 + types)


@jit_inlined
def _standard(value: float, centre: float, scale: float) -> float:
    return 0.0 if math.isnan(value) else min(max((value - centre) / scale, -_CLIP), _CLIP)


@jit_inlined
def _count(rows: Floats, slot: int, features: int, counts: int, gap: float) -> None:
    """Add an event to the decayed counts. A feature is the log of one over its typical size."""
    scale, kept = _SLOWEST, math.exp(-gap / _SLOWEST)
    for j in range(_SCALES):
        at = counts + j
        rows[slot, at] = count = rows[slot, at] * kept + 1.0
        rows[slot, at + _SCALES] = usual = rows[slot, at + _SCALES] * kept + scale * (1 - kept)
        rows[slot, features + j] = min(max(math.log(count / (1 + usual)), -_CLIP), _CLIP)
        scale, kept = scale / 4, (kept * kept) * (kept * kept) if kept > 1e-30 else 0.0


@jit
def remember(
    gaps: Floats,
    residuals: Floats,
    levels: Floats,
    marks: Floats,
    codes: Ints,
    norms: Floats,
    types: int,
    slots: Ints,
    rows: Floats,
    column: int,
) -> tuple[Floats, Floats, Floats]:
    """Carry the memories of mixed streams over events, in place.

    Returns x before and after each event; and for each the compensator at which its gap began and
    ended, and its standardised log gap. A signal's features are its last three values, four
    averages, and the square of the last. The last column of `norms` is the level's.
    """
    signals = norms.shape[1] - 1
    first = LEADING + PER_SIGNAL * signals + FOR_MARKS * (signals - 2)
    typical = math.exp(min(max(norms[0, 1], -600.0), 600.0))
    width = first + (PER_TYPE * types + 1 if types else 0)
    before, after = np.empty((len(gaps), width)), np.empty((len(gaps), width))
    spans, values = np.empty((len(gaps), 3)), np.empty(3)
    for n in range(len(gaps)):
        slot, x = slots[n], column + FEATURES
        spent = rows[slot, column + SPENT]
        values[0] = math.log(spent + residuals[n])
        elapsed = rows[slot, column + WAITED] + gaps[n]
        values[1] = math.log(elapsed)
        values[2] = marks[n] if len(marks) else math.nan
        rows[slot, column + SPENT] = rows[slot, column + WAITED] = 0.0
        for f in range(width):
            before[n, f] = rows[slot, x + f]
        level = _standard(math.log(levels[n]), norms[0, signals], norms[1, signals])
        rows[slot, x + 1], rows[slot, x + 2] = level, (level * level - 1) / 3
        for s in range(signals):
            values[s] = value = _standard(values[s], norms[0, s], norms[1, s])
            if gaps[n] > 0 or s == 2:
                at = x + LEADING + PER_SIGNAL * s
                rows[slot, at + 2], rows[slot, at + 1] = rows[slot, at + 1], rows[slot, at]
                rows[slot, at], rows[slot, at + 7] = value, (value * value - 1) / 3
                for j in range(4):
                    rows[slot, at + 3 + j] += _AVERAGES[j] * (value - rows[slot, at + 3 + j])
        spans[n, 0], spans[n, 1], spans[n, 2] = spent, spent + residuals[n], values[1]
        counts, gap = x + width + 2 * types, x + LEADING + PER_SIGNAL
        _count(rows, slot, x + _COUNTS, counts, elapsed / typical)
        if gaps[n] > 0:
            # The last gap times the one before and times an average, and two measures of spread.
            at, last, previous = x + _PRODUCTS, rows[slot, gap], rows[slot, gap + 1]
            rows[slot, at], rows[slot, at + 1] = last * previous / 2, last * rows[slot, gap + 4] / 2
            rows[slot, at + 2] = (previous * previous - 1) / 2
            rows[slot, at + 3] += 0.1 * (last * last - 1 - rows[slot, at + 3])
        for j, fade in enumerate((0.5, 0.9)):
            youth = rows[slot, x + YOUTH + j]
            rows[slot, x + YOUTH + j] = youth * fade if youth > 1e-9 else 0.0
        if signals > 2:
            # How far the mark is past two deviations, two averages of that, and mark times gap.
            at = x + first - FOR_MARKS
            excess = _standard(
                marks[n] if len(marks) else math.nan, norms[0, 2] + 2 * norms[1, 2], norms[1, 2]
            )
            rows[slot, at] = excess = max(excess, 0.0)
            rows[slot, at + 1] += 0.1 * (5 * excess - rows[slot, at + 1])
            rows[slot, at + 2] += 0.01 * (10 * excess - rows[slot, at + 2])
            rows[slot, at + 3] = values[2] * rows[slot, gap]
        of_types, kept = (
            counts + 2 * _SCALES,
            math.exp(-elapsed / typical / _TYPE_SCALE) if types else 0.0,
        )
        for i in range(types):
            if rows[slot, x + first + i] > 0:
                for j in range(types):
                    at = of_types + types * (1 + i) + j
                    rows[slot, at] += _FOLLOWING * ((codes[n] == j) - rows[slot, at])
        for i in range(types):
            # The last two types, two averages, and the last type times two gaps, the level and the
            # last gap's square. Then the type's count, and how often it has followed the last type.
            at, own, follows = x + first + i, 1.0 * (codes[n] == i), x + width + i
            if gaps[n] > 0 and rows[slot, at] > 0:
                rows[slot, follows] += 0.2 * (values[1] - rows[slot, follows])
            rows[slot, at + types], rows[slot, at] = rows[slot, at], own
            for j in range(2):
                mean = at + (2 + j) * types
                rows[slot, mean] += _TYPE_AVERAGES[j] * (own - rows[slot, mean])
                rows[slot, at + (4 + j) * types] = own * rows[slot, x + LEADING + PER_SIGNAL + j]
            rows[slot, at + 6 * types] = own * level
            rows[slot, at + 7 * types] = own * 1.5 * rows[slot, gap + 7]
            rows[slot, of_types + i] = count = rows[slot, of_types + i] * kept + own
            rows[slot, at + 8 * types] = math.log1p(count)
            rows[slot, at + 9 * types] = 3 * math.sqrt(
                rows[slot, of_types + types * (1 + codes[n]) + i]
            )
        if types:
            rows[slot, x + width - 1] = rows[slot, x + width + codes[n]]
        for f in range(width):
            after[n, f] = rows[slot, x + f]
    return before, after, spans


@jit_inlined
def _tabulate(x: Floats, n: int, weights: Floats, out: Floats, row: int) -> None:
    for m in range(weights.shape[1]):
        out[row, m] = 0.0
    for f in range(weights.shape[0]):
        value = x[n, f]
        if value != 0.0:
            for m in range(weights.shape[1]):
                out[row, m] += value * weights[f, m]


@jit
def tables_of(x: Floats, weights: Floats) -> Floats:
    """x times the weights. BLAS would round by batch size."""
    out = np.empty((len(x), weights.shape[1]))
    for n in range(len(x)):
        _tabulate(x, n, weights, out, n)
    return out


@jit_inlined
def _bounded(value: float) -> float:
    return min(max(value, -_MOST_LOG), _MOST_LOG)


@jit
def _tilt(table: Floats, bins: int, gap: float, base: Floats, out: Floats) -> tuple[int, float]:
    """Each type's share at a standardised log gap. Returns the knot below, and the next's part."""
    types = len(base)
    knots = (len(table) - bins) // types
    place = min(max((gap + KNOT_REACH) / (2 * KNOT_REACH), 0.0), 1.0) * (knots - 1)
    knot = min(int(place), knots - 2)
    part, total = place - knot, 0.0
    for i in range(types):
        at = bins + knot * types + i
        out[i] = base[i] * math.exp(_bounded((1 - part) * table[at] + part * table[at + types]))
        total += out[i]
    for i in range(types):
        out[i] = out[i] / total if total > 0 else 0.0
    return knot, part


@jit
def score(
    gaps: Floats,
    codes: Ints,
    base: Floats,
    heights: Floats,
    features: tuple[Floats, Floats, Floats],
    bounds: Floats,
    weights: Floats,
    slots: Ints,
    rows: Floats,
    column: int,
    squares: Floats,
    pace: tuple[float, Floats, Floats],
) -> tuple[Floats, Floats, Floats]:
    """Correct the base intensities and log scores, which are the rows of `base`.

    `heights` has each type's base intensity, and `bounds` the bins' ends. If there are `squares`,
    the weights take a step after each event. Returns the intensity, residual and log score; each
    type's intensity; and, in learning, the table after each event.
    """
    (before, after, spans), types, bins = features, heights.shape[1], len(bounds) - 1
    count, columns, learns = len(gaps), weights.shape[1], len(squares) > 0
    out, each = np.zeros((3, count)), np.empty((count, types))
    tables, table = np.empty((count * learns, columns)), np.empty((1, columns))
    slopes, shares = np.zeros(columns), np.empty(types)
    kept = column + FEATURES + before.shape[1] + types
    for n in range(count):
        _tabulate(before, n, weights, table, 0)
        begin, end, k, residual = spans[n, 0], spans[n, 1], 0, 0.0
        slopes[:] = 0.0
        while True:
            log_factor = _bounded(table[0, k])
            factor = math.exp(log_factor)
            used = factor * max(min(end, bounds[k + 1]) - max(begin, bounds[k]), 0.0)
            residual, slopes[k] = residual + used, -min(used, _MOST_SURPRISE)
            if k == bins - 1 or not end >= bounds[k + 1]:
                break
            k += 1
        slopes[k] += 1.0
        out[0, n], out[1, n] = base[0, n] * factor, residual
        if types:
            known = 0.0
            for i in range(types):
                known += rows[slots[n], kept + i]
            # Events at one time all see the intensities from just before it.
            if gaps[n] > 0 or known == 0:
                knot, part = _tilt(table[0], bins, spans[n, 2], heights[n], shares)
                for i in range(types):
                    rows[slots[n], kept + i] = out[0, n] * shares[i]
                    miss, at = (codes[n] == i) - shares[i], bins + knot * types + i
                    slopes[at], slopes[at + types] = (1 - part) * miss, part * miss
            else:
                out[0, n] = known
            for i in range(types):
                each[n, i] = rows[slots[n], kept + i]
            out[2, n] = math.log(each[n, codes[n]]) - residual
        elif base[1, n] > -math.inf:
            out[2, n] = base[1, n] + (end - begin) + log_factor - residual
        else:
            out[2, n] = -math.inf
        if learns:
            if gaps[n] > 0 and math.isfinite(out[2, n]):
                _step(before[n], slopes, weights, squares, pace)
            _tabulate(after, n, weights, tables, n)
    return out, each, tables


@jit
def _step(
    x: Floats, slopes: Floats, weights: Floats, squares: Floats, pace: tuple[float, Floats, Floats]
) -> None:
    """AdaGrad that forgets. The bins move together along a few smooth shapes, the types each alone.

    `pace` has the share of the squares that is kept, each feature's step, and the shapes.
    """
    kept, sizes, shapes = pace
    count, bins = shapes.shape
    along = np.zeros(count)
    for j in range(count):
        for k in range(bins):
            along[j] += shapes[j, k] * slopes[k]
    for f in range(len(x)):
        value = x[f]
        if value != 0.0:
            for j in range(count):
                slope = along[j] * value
                squares[f, j] = kept * squares[f, j] + slope * slope
                move = sizes[f] * slope / math.sqrt((_LEAST_SQUARES + squares[f, j]) * (1 + j))
                for k in range(bins):
                    weights[f, k] += move * shapes[j, k]
            for m in range(bins, weights.shape[1]):
                slope, at = slopes[m] * value, count + m - bins
                squares[f, at] = kept * squares[f, at] + slope * slope
                weights[f, m] += sizes[f] * slope / math.sqrt(_LEAST_SQUARES + squares[f, at])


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
                factors[n] = math.exp(_bounded(tables[moments[n], k]))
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
            factor, room = math.exp(_bounded(table[k])), bounds[k + 1] - max(begin, bounds[k])
            if level <= factor * room:
                return total + level / factor
            level, total = level - factor * room, total + room
    return total


@jit
def tilted(tables: Floats, bins: int, moments: Ints, gaps: Floats, heights: Floats) -> Floats:
    """Each type's share, from its base intensity at these standardised log gaps."""
    out = np.empty_like(heights)
    for n in range(len(moments)):
        _tilt(tables[moments[n]], bins, gaps[n], heights[n], out[n])
    return out


@jit_inlined
def _lay_out(tables: Floats, n: int, bounds: Floats, begin: float, curve: Floats) -> None:
    """For each bin the base and the corrected compensator at its start, and its factor."""
    total = 0.0
    for k in range(len(bounds) - 1):
        curve[0, k], curve[1, k] = max(bounds[k] - begin, 0.0), total
        curve[2, k] = math.exp(_bounded(tables[n, k]))
        total += curve[2, k] * (max(bounds[k + 1] - begin, 0.0) - curve[0, k])


@jit_inlined
def _area(levels: Floats, wait: float, curve: Floats) -> tuple[float, float]:
    """The trapezoids in log wait below a wait, from the base compensator at each of their nodes.

    The survival has a kink at each edge, for which Euler and Maclaurin's first term is added. Also
    returns what all further nodes would add, if the survival were to stay as it is at the last.
    """
    k, total, height, fall = curve.shape[1] - 1, 0.0, 0.0, math.exp(-STEP)
    while k > 0 and curve[0, k] > levels[0]:
        k -= 1
    for j in range(1, len(levels)):
        wait *= fall
        while k > 0 and curve[0, k] > levels[j]:
            rise = levels[j - 1] - levels[j]
            part = (curve[0, k] - levels[j]) / rise
            # The compensator is close to linear in the wait, and `part` must be in its log.
            at = 1 + part * (1 / fall - 1)
            part += STEP / 2 * part * (1 - part)
            kink = (curve[2, k] - curve[2, k - 1]) * rise * at / (1 / fall - 1)
            kink = min(max(kink, -2 / STEP), 2 / STEP)
            total -= STEP / 2 * (part * part - part + 1 / 6) * kink * wait * at * math.exp(
                -curve[1, k]
            )  # fmt: skip
            k -= 1
        height = wait * math.exp(-curve[1, k] - curve[2, k] * (levels[j] - curve[0, k]))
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
        far = curve[0, last] + max(FAR - curve[1, last], 0.0) / curve[2, last]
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
