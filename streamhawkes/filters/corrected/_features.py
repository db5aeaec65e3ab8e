"""The features x from which the correction predicts, and the memory of a stream that holds them.

A signal is a log residual, a log gap or a mark. It is standardised and clipped, so the time unit
does not matter. These are the features in their order, and `remember` has a step for each group:

- a constant;
- the level, which is the log of the base's compensator over the coming typical gap, and its square;
- at each time scale, the log of the decayed count of events over what typical gaps would give;
- the last log gap times the one before and times an average, the square of the one before, and an
  average of the squares;
- two flags of a new stream, which fade with each event;
- for each signal: the last three, four exponential averages, and the square of the last;
- with marks: how far the last is past two standard deviations, two averages of that, and the last
  mark times the last gap;
- for each type: whether it was the last or the one before, two averages, its decayed count, and how
  often it has lately followed the last event's type; and whether it was the last, times the level,
  each of the last two gaps and the last gap's square;
- with types: the average log gap that has followed the last event's type.
"""

import math
from typing import NamedTuple

import numpy as np

from streamhawkes._base import Floats, Ints
from streamhawkes._numeric.jit import jit, jit_inlined
from streamhawkes.model import FOR_MARKS, LEADING, PER_SIGNAL, PER_TYPE

SPENT, WAITED, FEATURES = range(3)
"""A memory begins with the base compensator and the time that a silence has used up, and then x."""

RESIDUAL, GAP, MARK, LEVEL = 0, 1, 2, -1
"""The places of the signals among the centres and the scales."""

BEGIN, END, LOG_GAP = range(3)
"""An event's span: the base compensator at both ends of its gap, and the gap as a signal."""

_SCALES, _LONGEST = 8, 1024.0
"""Counts decay over so many times, each a quarter of the last, from so many typical gaps down."""

# Where each group of features begins in x.
_CONSTANT, _LEVEL, _LEVEL_SQUARE, _COUNTS = range(4)
_PRODUCTS, _YOUTH = _COUNTS + _SCALES, _COUNTS + _SCALES + 4
_OF_RESIDUAL, _OF_GAP, _OF_MARK, _LARGE_MARKS = range(LEADING, LEADING + 4 * PER_SIGNAL, PER_SIGNAL)

# The features within a group. Those of the types have one entry for each type.
_LAST, _PREVIOUS, _THIRD_LAST, _FASTEST, FAST, _SLOW, _SLOWEST, SQUARE = range(PER_SIGNAL)
_TIMES_PREVIOUS, _TIMES_AVERAGE, _PREVIOUS_SQUARE, _MEAN_SQUARE = range(4)
_EXCESS, _FAST_EXCESS, _SLOW_EXCESS, _MARK_TIMES_GAP = range(FOR_MARKS)
_IS_LAST, _IS_PREVIOUS, _FAST_SHARE, _SLOW_SHARE, _BY_GAP, _BY_PREVIOUS_GAP = range(6)
_BY_LEVEL, _BY_GAP_SQUARE, _TYPE_COUNT, _FOLLOWS = range(6, PER_TYPE)

_CLIP = 3.0
_TYPE_SCALE = 30.0
"""The typical gaps over which a type's count decays."""


class Memory(NamedTuple):
    """Views of one stream's memory, in the order in which it is stored.

    Attributes:
        silence: at `SPENT` and `WAITED`.
        x: the features.
        gap_after: for each type, the average log gap that has followed it.
        intensities: each type's corrected intensity before the last event.
        counts, usual_counts: the decayed counts of events, and what typical gaps would make them.
        type_counts: the decayed count of each type.
        successors: at i * types + j, how often type j has lately followed type i.
    """

    silence: Floats
    x: Floats
    gap_after: Floats
    intensities: Floats
    counts: Floats
    usual_counts: Floats
    type_counts: Floats
    successors: Floats


@jit_inlined
def memory_of(row: Floats, width: int, types: int) -> Memory:
    """The memory with which a row ends, for so many features and types."""
    successors = len(row) - types * types
    type_counts = successors - types
    counts = type_counts - 2 * _SCALES
    gap_after = counts - 2 * types
    x = gap_after - width
    return Memory(
        silence=row[x - FEATURES : x],
        x=row[x:gap_after],
        gap_after=row[gap_after : gap_after + types],
        intensities=row[gap_after + types : counts],
        counts=row[counts : counts + _SCALES],
        usual_counts=row[counts + _SCALES : type_counts],
        type_counts=row[type_counts:successors],
        successors=row[successors:],
    )


def intensities_of(width: int, types: int) -> slice:
    """Where a memory has its `intensities`."""
    return slice(FEATURES + width + types, FEATURES + width + 2 * types)


def blank_memory(width: int, types: int) -> Floats:
    """The memory of a stream that has seen nothing."""
    blank = np.zeros(FEATURES + width + 2 * _SCALES + types * (3 + types))
    blank[FEATURES:][[_CONSTANT, _YOUTH, _YOUTH + 1]] = 1.0
    return blank


@jit
def remember(
    gaps: Floats,
    residuals: Floats,
    levels: Floats,
    marks: Floats,
    codes: Ints,
    norms: Floats,
    width: int,
    types: int,
    slots: Ints,
    rows: Floats,
) -> tuple[Floats, Floats, Floats]:
    """Carry the memories of mixed streams over events, in place. Event n is in row `slots[n]`.

    `norms` has the signals' centres and their scales. Returns x before each event, x after it, and
    its span.
    """
    centres, scales = norms[0], norms[1]
    marked, typical = len(centres) > MARK + 1, math.exp(min(max(centres[GAP], -600.0), 600.0))
    before, after = np.empty((len(gaps), width)), np.empty((len(gaps), width))
    spans = np.empty((len(gaps), 3))
    for n in range(len(gaps)):
        memory = memory_of(rows[slots[n]], width, types)
        x, silence = memory.x, memory.silence
        spent, elapsed = silence[SPENT], silence[WAITED] + gaps[n]
        silence[SPENT] = silence[WAITED] = 0.0
        level = _standard(math.log(levels[n]), centres[LEVEL], scales[LEVEL])
        residual = _standard(math.log(spent + residuals[n]), centres[RESIDUAL], scales[RESIDUAL])
        gap = _standard(math.log(elapsed), centres[GAP], scales[GAP])
        spans[n, BEGIN], spans[n, END], spans[n, LOG_GAP] = spent, spent + residuals[n], gap
        for f in range(width):
            before[n, f] = x[f]

        x[_LEVEL], x[_LEVEL_SQUARE] = level, (level * level - 1) / 3
        _add_to_counts(x[_COUNTS:], memory.counts, memory.usual_counts, elapsed / typical)
        for j, fade in enumerate((0.5, 0.9)):
            x[_YOUTH + j] = x[_YOUTH + j] * fade if x[_YOUTH + j] > 1e-9 else 0.0
        if gaps[n] > 0:
            _add_signal(x[_OF_RESIDUAL:], residual)
            _add_signal(x[_OF_GAP:], gap)
            _multiply_gaps(x[_PRODUCTS:], x[_OF_GAP:])
        if marked:
            _add_mark(x, marks[n] if len(marks) else math.nan, centres[MARK], scales[MARK])
        if types:
            _add_type(memory, codes[n], gaps[n] > 0, math.exp(-elapsed / typical / _TYPE_SCALE))

        for f in range(width):
            after[n, f] = x[f]
    return before, after, spans


@jit_inlined
def _standard(value: float, centre: float, scale: float) -> float:
    return 0.0 if math.isnan(value) else min(max((value - centre) / scale, -_CLIP), _CLIP)


@jit_inlined
def _add_to_counts(features: Floats, counts: Floats, usual: Floats, gap: float) -> None:
    """At each time scale, the log of the decayed count over what typical gaps would give."""
    scale, kept = _LONGEST, math.exp(-gap / _LONGEST)
    for j in range(_SCALES):
        counts[j] = count = counts[j] * kept + 1.0
        usual[j] = expected = usual[j] * kept + scale * (1 - kept)
        features[j] = min(max(math.log(count / (1 + expected)), -_CLIP), _CLIP)
        scale, kept = scale / 4, (kept * kept) * (kept * kept) if kept > 1e-30 else 0.0


@jit_inlined
def _add_signal(signal: Floats, value: float) -> None:
    """Its last three values, four exponential averages, and the square of the last."""
    signal[_THIRD_LAST], signal[_PREVIOUS], signal[_LAST] = signal[_PREVIOUS], signal[_LAST], value
    signal[_FASTEST] += 0.3 * (value - signal[_FASTEST])
    signal[FAST] += 0.1 * (value - signal[FAST])
    signal[_SLOW] += 0.03 * (value - signal[_SLOW])
    signal[_SLOWEST] += 0.01 * (value - signal[_SLOWEST])
    signal[SQUARE] = (value * value - 1) / 3


@jit_inlined
def _multiply_gaps(products: Floats, gaps: Floats) -> None:
    """The last log gap times the one before and times an average, and two measures of spread."""
    last, previous = gaps[_LAST], gaps[_PREVIOUS]
    products[_TIMES_PREVIOUS], products[_TIMES_AVERAGE] = last * previous / 2, last * gaps[FAST] / 2
    products[_PREVIOUS_SQUARE] = (previous * previous - 1) / 2
    products[_MEAN_SQUARE] += 0.1 * (last * last - 1 - products[_MEAN_SQUARE])


@jit_inlined
def _add_mark(x: Floats, mark: float, centre: float, scale: float) -> None:
    """The mark as a signal; how far it is past two deviations, with averages; and times the gap."""
    large, value = x[_LARGE_MARKS:], _standard(mark, centre, scale)
    _add_signal(x[_OF_MARK:], value)
    large[_EXCESS] = excess = max(_standard(mark, centre + 2 * scale, scale), 0.0)
    large[_FAST_EXCESS] += 0.1 * (5 * excess - large[_FAST_EXCESS])
    large[_SLOW_EXCESS] += 0.01 * (10 * excess - large[_SLOW_EXCESS])
    large[_MARK_TIMES_GAP] = value * x[_OF_GAP + _LAST]


@jit_inlined
def _add_type(memory: Memory, code: int, after_gap: bool, kept: float) -> None:
    """The features of each type, with which x ends. The types' counts keep the share `kept`."""
    x, successors, types = memory.x, memory.successors, len(memory.type_counts)
    gaps, typed = x[_OF_GAP:], x[len(x) - 1 - PER_TYPE * types :]
    for previous in range(types):
        if typed[_IS_LAST * types + previous] > 0:
            for i in range(types):
                pair = previous * types + i
                successors[pair] += 0.05 * ((code == i) - successors[pair])
            if after_gap:
                memory.gap_after[previous] += 0.2 * (gaps[_LAST] - memory.gap_after[previous])
    for i in range(types):
        is_last = 1.0 * (code == i)
        typed[_IS_PREVIOUS * types + i] = typed[_IS_LAST * types + i]
        typed[_IS_LAST * types + i] = is_last
        typed[_FAST_SHARE * types + i] += 0.3 * (is_last - typed[_FAST_SHARE * types + i])
        typed[_SLOW_SHARE * types + i] += 0.05 * (is_last - typed[_SLOW_SHARE * types + i])
        typed[_BY_GAP * types + i] = is_last * gaps[_LAST]
        typed[_BY_PREVIOUS_GAP * types + i] = is_last * gaps[_PREVIOUS]
        typed[_BY_LEVEL * types + i] = is_last * x[_LEVEL]
        typed[_BY_GAP_SQUARE * types + i] = is_last * 1.5 * gaps[SQUARE]
        memory.type_counts[i] = count = memory.type_counts[i] * kept + is_last
        typed[_TYPE_COUNT * types + i] = math.log1p(count)
        typed[_FOLLOWS * types + i] = 3 * math.sqrt(successors[code * types + i])
    x[-1] = memory.gap_after[code]
