"""One event or one forecast of a Hawkes stream with a constant rate, in one compiled call.

These run the same recursions as a batch does, on the state's row, and so give the same bits. `law`
has the weights, the decays and the rate in one array, as each further argument slows the call.
"""

import math

import numpy as np

from streamhawkes._base import Floats
from streamhawkes._numeric.jit import jit_brief
from streamhawkes._numeric.response import hawkes_wait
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
from streamhawkes.filters.hawkes._outlook import mean_waits


@jit_brief
def step(law: Floats, row: Floats, time: float) -> float:
    """Take an event, and return its intensity; NaN if it is not later, or `law` is empty."""
    gap = time - row[TIME]
    if not (0.0 < gap < math.inf and len(law)):
        return math.nan
    w, b, rates = unpacked(law, row)
    intensity: float = rates[0] + excite_one(gap, 1.0, w, b, row, any_int(SUMS))[0]
    note_one(time, intensity, row)
    return intensity


@jit_brief
def mean_wait(law: Floats, grid: Floats, row: Floats) -> float:
    (w, b, rates), out = unpacked(law, row), np.empty(1)
    mean_waits(rates, w, b, grid, sums_of(row), out)
    return float(out[0])


@jit_brief
def mean_count(counts: Floats, row: Floats) -> float:
    return float(counts[0] + bred(counts[1:], row[SUMS:]))


@jit_brief
def wait_for(law: Floats, row: Floats, level: float) -> float:
    w, b, rates = unpacked(law, row)
    return hawkes_wait(rates[0], w, b, row[SUMS:], level)
