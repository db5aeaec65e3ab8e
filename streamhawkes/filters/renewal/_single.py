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
from streamhawkes.filters.renewal._outlook import waits_for
from streamhawkes.filters.renewal._recursions import (
    LOG_INTENSITY,
    LOG_SURVIVAL,
    NEGLIGIBLE,
    forward,
)
from streamhawkes.filters.renewal._tables import look_up, mean_waits

_CODE, _SHAPE, _SCALE, _ORIGIN, _STEP, _MEAN_GAP = range(6)
"""The numbers that `RenewalTables.packed` has after the kernel's."""


@jit_inlined
def _law(law: Floats, table: Floats) -> Law:
    return Law(int(law[_CODE]), law[_SHAPE], law[_SCALE], law[_ORIGIN], law[_STEP], table)


@jit_inlined
def _up_to(count: int) -> Ints:
    return np.array([0, count])


@jit_brief
def step(
    packed: Floats, table: Floats, cap: int, row: Floats, known: Floats, time: float
) -> tuple[float, float, Floats]:
    """Carry the row over one later event. Returns its intensity and score, and the candidates."""
    (w, b, law), event, ends = unpacked(packed, row), np.empty(2), np.zeros(4, np.int64)
    gaps, excitation, bounds, places = event[:1], event[1:], ends[:2], ends[2:]
    gaps[0], bounds[1], places[1] = time - row[TIME], 1, known.shape[1]
    excitation[0], integral = excite_one(gaps[0], 1.0, w, b, row, any_int(SUMS))
    logs, last, spans, _, _ = forward(
        _law(law, table), gaps, excitation, bounds, known, places, cap, NEGLIGIBLE, any_bool(False)
    )
    note_one(time, math.exp(logs[LOG_INTENSITY, 0]), row)
    low, candidates = spans[0, 0], np.empty((3, spans[0, 1] - spans[0, 0]))
    for k in range(3):
        for j in range(candidates.shape[1]):
            candidates[k, j] = last[k, low + j]
    residual = integral + max(-logs[LOG_SURVIVAL, 0], 0.0)
    return row[INTENSITY], logs[LOG_INTENSITY, 0] - residual, candidates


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
    (w, b, law), edges = unpacked(packed, row), _up_to(known.shape[1])
    waits = waits_for(_law(law, table), w, b, law[_MEAN_GAP], edges, known, sums_of(row), level)
    return float(waits[0])
