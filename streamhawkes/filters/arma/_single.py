"""One stream under a constant rate of shots: the batch recursions, on its row and its vector.

An array costs more to pass to compiled code than a step does to take, and more again to return.
So the parameters come packed, and forecasts are plain numbers.
"""

import math

import numpy as np

from streamhawkes._base import Floats
from streamhawkes._numeric.jit import jit_brief
from streamhawkes.filters._kernel_sums import (
    SUMS,
    TIME,
    any_int,
    bred,
    excite_one,
    note_one,
    sums_of,
    unpacked,
)
from streamhawkes.filters.arma._bursts import MAX_PENDING, Pieces, Sizes
from streamhawkes.filters.arma._outlook import mean_waits, of_pending, waits_for
from streamhawkes.filters.arma._polynomials import PAD
from streamhawkes.filters.arma._recursions import (
    GAP,
    LOG_RATE,
    LOG_STAY,
    PENDING,
    PLAIN,
    SHOT,
    forward,
    intensity_of,
    is_plain,
)
from streamhawkes.filters.arma._tables import (
    BACKGROUND,
    DECAY,
    DEPTH,
    OBSERVED,
    RATE,
    RATIO,
    VISIBLE,
)


@jit_brief
def step(
    packed: Floats, taps: Floats, row: Floats, vector: Floats, time: float
) -> tuple[float, float, Floats]:
    """Carry the row over one later event. Returns its intensity and score, and the new vector.

    If the step needs logarithms, the intensity is NaN and the row stays as it was.
    """
    if not is_plain(vector):
        return math.nan, math.nan, vector
    (w, b, law), gap, after = unpacked(packed, row), time - row[TIME], row.copy()
    a, rate, hidden, background = law[DECAY], law[RATE], int(law[OBSERVED] == 0), law[BACKGROUND]
    excitation, integral = excite_one(gap, 1.0, w, b, after, any_int(SUMS))
    tables, work, edges = np.zeros((6, 1)), np.zeros(5), np.arange(2)
    events, out, zero = tables[:3], tables[3:], any_int(0)
    events[GAP, 0], events[PLAIN, 0] = gap * a, (excitation + background) / a
    events[SHOT, 0] = 0.0 if hidden else rate / a
    rates, lengths, behind, leak, nothing = work[:1], work[1:2], work[2:3], work[3:], work[:0]
    rates[0], lengths[0] = rate / a, gap * a
    pieces = Pieces(edges[: 2 * hidden], rates[:hidden], lengths[:hidden], behind[:hidden])
    # These steps need no logarithms of the sizes' chances.
    sizes = Sizes(nothing, taps[PAD : -3 * PAD], taps, law[RATIO])
    done, new, _ = forward(
        events, pieces, sizes, DEPTH, cut=any_int(2 * MAX_PENDING), vector=vector,
        starts=np.empty((0, 3), np.int64), known=nothing, first=zero, last=zero + 1, out=out,
        trail=nothing, edges=edges[:0], leak=leak,
    )  # fmt: skip
    if done == 0 or len(new) > MAX_PENDING:
        return math.nan, math.nan, vector
    for j in range(SUMS, len(row)):
        row[j] = after[j]
    _, intensity = intensity_of(a, background, events[SHOT, 0], out[PENDING, 0], excitation)
    note_one(time, intensity, row)
    residual = max(law[VISIBLE] * gap - out[LOG_STAY, 0], 0.0) + integral
    return intensity, out[LOG_RATE, 0] + math.log(a) - residual, new


@jit_brief
def mean_wait(packed: Floats, step: float, grid: Floats, row: Floats, vector: Floats) -> float:
    (w, b, law), out, edges = unpacked(packed, row), np.empty(1), np.array([0, len(vector)])
    rates = law[RATE : RATE + 1]
    mean_waits(any_int(0), vector, edges, sums_of(row), rates, law, w, b, step, grid, out)
    return float(out[0])


@jit_brief
def mean_count(each: float, steady: float, breeding: Floats, row: Floats, vector: Floats) -> float:
    return of_pending(vector, each, steady) + bred(breeding, row[SUMS:])


@jit_brief
def wait_for(packed: Floats, chances: Floats, row: Floats, vector: Floats, level: float) -> float:
    (w, b, law), out, edges = unpacked(packed, row), np.empty(1), np.array([0, len(vector)])
    waits_for(any_int(0), vector, edges, sums_of(row), law, chances, w, b, level, out)
    return float(out[0])
