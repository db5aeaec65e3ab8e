"""One stream under renewal immigration: the batch recursions, on its row and its candidates.

An array costs more to pass to compiled code than a step does to take, and more again to return.
So the parameters come packed, and forecasts are plain numbers; NaN leaves one to the outlook.
"""

import math

import numpy as np

from streamhawkes._base import Floats, Ints
from streamhawkes._numeric.jit import jit_brief, jit_inlined
from streamhawkes._numeric.laws import Law
from streamhawkes.filters._kernel_sums import (
    INTENSITY,
    SUMS,
    TIME,
    any_bool,
    any_int,
    bred,
    excite_one,
    note_one,
    sums_of,
    unpacked,
)
from streamhawkes.filters.renewal._outlook import look_up, mean_waits, waits_for
from streamhawkes.filters.renewal._recursions import NEGLIGIBLE, forward


@jit_inlined
def _law(own: Floats, table: Floats) -> Law:
    return Law(int(own[0]), own[1], own[2], own[3], own[4], table)


@jit_inlined
def _up_to(count: int) -> Ints:
    return np.array([0, count])


@jit_brief
def step(
    packed: Floats, table: Floats, cap: int, row: Floats, known: Floats, time: float
) -> tuple[float, float, Floats]:
    """Carry the row over one later event. Returns its intensity and score, and the candidates."""
    (w, b, own), event, ends = unpacked(packed, row), np.empty(2), np.zeros(4, np.int64)
    event[0], ends[1], ends[3] = time - row[TIME], 1, known.shape[1]
    event[1], integral = excite_one(event[0], 1.0, w, b, row, any_int(SUMS))
    logs, last, spans, _, _ = forward(
        _law(own, table), event[:1], event[1:], ends[:2], known, ends[2:],
        cap, NEGLIGIBLE, any_bool(False),
    )  # fmt: skip
    note_one(time, math.exp(logs[2, 0]), row)
    low, candidates = spans[0, 0], np.empty((3, spans[0, 1] - spans[0, 0]))
    for k in range(3):
        for j in range(candidates.shape[1]):
            candidates[k, j] = last[k, low + j]
    return row[INTENSITY], logs[2, 0] - (integral + max(-logs[1, 0], 0.0)), candidates


@jit_brief
def mean_wait(
    row: Floats,
    known: Floats,
    origin: float,
    age_step: float,
    waits: Floats,
    table: Floats,
    lost: Floats,
    step: float,
) -> float:
    edges, sums = _up_to(known.shape[1]), sums_of(row)
    return float(mean_waits(edges, known, sums, origin, age_step, waits, table, lost, step)[0])


@jit_brief
def mean_count(
    row: Floats, known: Floats, origin: float, step: float, table: Floats, breeding: Floats
) -> float:
    found, beyond = look_up(_up_to(known.shape[1]), known, origin, step, table)
    return math.nan if len(beyond) else float(found[0] + bred(breeding, row[SUMS:]))


@jit_brief
def wait_for(packed: Floats, table: Floats, row: Floats, known: Floats, level: float) -> float:
    (w, b, own), edges = unpacked(packed, row), _up_to(known.shape[1])
    return float(waits_for(_law(own, table), w, b, own[5], edges, known, sums_of(row), level)[0])
