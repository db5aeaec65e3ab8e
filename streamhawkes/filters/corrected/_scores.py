"""Scoring events under a correction, and learning its weights from them.

The weights are one matrix, with a row for each feature. Its columns are the bins of the base
compensator, and then the types at each knot of the log gap. So x times the weights is a `table` of
log factors that holds the whole law of the next event.

A learner keeps only its `moves` from the model's weights. They have a column for each feature, and
a row for each direction: a few smooth shapes over the bins, and then the types' columns one by one.
"""

import math
from typing import NamedTuple

import numpy as np

from streamhawkes._base import Floats, Ints
from streamhawkes._numeric.jit import jit, jit_inlined, jit_reordered
from streamhawkes.filters.corrected._features import BEGIN, END, LOG_GAP, memory_of

KNOT_REACH = 2.5
"""The knots run from so many standard deviations below the mean log gap to as many above."""

_MOST_LOG = 12.0
_MOST_SURPRISE = 5.0
_LEAST_SQUARES = 200.0


class Pace(NamedTuple):
    """The share of AdaGrad's squares that an event keeps, each feature's step, and the shapes."""

    kept: float
    sizes: Floats
    shapes: Floats


class Learning(NamedTuple):
    """The moves and AdaGrad's sums of squared slopes, which change in place."""

    moves: Floats
    squares: Floats
    pace: Pace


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


@jit_reordered
def _project(x: Floats, n: int, moves: Floats, out: Floats, row: int) -> None:
    """x times the moves."""
    for j in range(len(moves)):
        total = 0.0
        for f in range(moves.shape[1]):
            total += x[n, f] * moves[j, f]
        out[row, j] = total


@jit_inlined
def add_moved(tables: Floats, moved: Floats, shapes: Floats) -> None:
    """Add to each table what x times the moves comes to."""
    count, bins = shapes.shape
    for n in range(len(tables)):
        for j in range(count):
            along = moved[n, j]
            for k in range(bins):
                tables[n, k] += along * shapes[j, k]
        for m in range(tables.shape[1] - bins):
            tables[n, bins + m] += moved[n, count + m]


@jit_inlined
def bounded(value: float) -> float:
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
        out[i] = base[i] * math.exp(bounded((1 - part) * table[at] + part * table[at + types]))
        total += out[i]
    for i in range(types):
        out[i] = out[i] / total if total > 0 else 0.0
    return knot, part


@jit
def tilted(tables: Floats, bins: int, moments: Ints, gaps: Floats, heights: Floats) -> Floats:
    """Each type's share, from its base intensity at these standardised log gaps."""
    out = np.empty_like(heights)
    for n in range(len(moments)):
        _tilt(tables[moments[n]], bins, gaps[n], heights[n], out[n])
    return out


@jit
def score(
    gaps: Floats,
    codes: Ints,
    base_intensity: Floats,
    base_score: Floats,
    heights: Floats,
    features: tuple[Floats, Floats, Floats],
    bounds: Floats,
    weights: Floats,
    slots: Ints,
    rows: Floats,
    learning: Learning,
) -> tuple[Floats, Floats, Floats]:
    """Correct the base's intensities and log scores, given what `remember` returned.

    `heights` has each type's base intensity, and `bounds` the bins' ends. If there are moves,
    they take a step after each event. Returns the intensity, residual and log score; each type's
    intensity; and x times the moves after each event.
    """
    (before, after, spans), types, bins = features, heights.shape[1], len(bounds) - 1
    count, columns = len(gaps), weights.shape[1]
    moves, squares, (kept, sizes, shapes) = learning
    out, each = np.zeros((3, count)), np.empty((count, types))
    table, moved = np.empty((1, columns)), np.empty((count, len(moves)))
    moved_now = np.empty((1, len(moves)))
    slopes, shares = np.zeros(columns), np.empty(types)
    intensity, residuals, log_score = out[0], out[1], out[2]
    for n in range(count):
        _tabulate(before, n, weights, table, 0)
        if len(moves):
            _project(before, n, moves, moved_now, 0)
            add_moved(table, moved_now, shapes)
        begin, end, k, residual = spans[n, BEGIN], spans[n, END], 0, 0.0
        slopes[:] = 0.0
        while True:
            log_factor = bounded(table[0, k])
            factor = math.exp(log_factor)
            used = factor * max(min(end, bounds[k + 1]) - max(begin, bounds[k]), 0.0)
            residual, slopes[k] = residual + used, -min(used, _MOST_SURPRISE)
            if k == bins - 1 or not end >= bounds[k + 1]:
                break
            k += 1
        slopes[k] += 1.0
        intensity[n], residuals[n] = base_intensity[n] * factor, residual
        if types:
            last, known = memory_of(rows[slots[n]], before.shape[1], types).intensities, 0.0
            for i in range(types):
                known += last[i]
            # Events at one time all see the intensities from just before it.
            if gaps[n] > 0 or known == 0:
                knot, part = _tilt(table[0], bins, spans[n, LOG_GAP], heights[n], shares)
                for i in range(types):
                    last[i] = intensity[n] * shares[i]
                    miss, at = (codes[n] == i) - shares[i], bins + knot * types + i
                    slopes[at], slopes[at + types] = (1 - part) * miss, part * miss
            else:
                intensity[n] = known
            for i in range(types):
                each[n, i] = last[i]
            log_score[n] = math.log(each[n, codes[n]]) - residual
        elif base_score[n] > -math.inf:
            log_score[n] = base_score[n] + (end - begin) + log_factor - residual
        else:
            log_score[n] = -math.inf
        if len(moves):
            if gaps[n] > 0 and math.isfinite(log_score[n]):
                _step(before, n, slopes, moves, squares, kept, sizes, shapes)
            _project(after, n, moves, moved, n)
    return out, each, moved


@jit_inlined
def _step(
    x: Floats,
    n: int,
    slopes: Floats,
    moves: Floats,
    squares: Floats,
    kept: float,
    sizes: Floats,
    shapes: Floats,
) -> None:
    """AdaGrad that forgets. A feature that is 0 neither moves nor forgets."""
    count, bins = shapes.shape
    for j in range(len(moves)):
        # The finer a shape, the smaller its steps.
        along, damping = (0.0, 1.0 + j) if j < count else (slopes[bins + j - count], 1.0)
        for k in range(bins if j < count else 0):
            along += shapes[j, k] * slopes[k]
        for f in range(x.shape[1]):
            slope = along * x[n, f]
            squares[j, f] = square = (kept if x[n, f] else 1.0) * squares[j, f] + slope * slope
            moves[j, f] += sizes[f] * slope / math.sqrt((_LEAST_SQUARES + square) * damping)
