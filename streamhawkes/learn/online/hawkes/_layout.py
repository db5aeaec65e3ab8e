"""How compiled online EM lays out a stream's row of floats, and the plan that streams share.

A row has the numbers named below; then, for each type, its intensity, its compensator since its
last event and whether it has had an event at this time; then two sides, the learnt model and its
challenger. If a model was given, it follows as a side with no statistics, which has the learnt
model's standing against it in place of an age. A channel carries the events of one source type at
one decay.

A plan has the counts of types and channels and the `Schedule`; then each channel's source, the
first channel that shares its decay, and its rung of the ladder; then a mask of the weights.
"""

from typing import NamedTuple

from streamhawkes._base import Floats
from streamhawkes._numeric.jit import jit_inlined

BLOCK = 32
"""Events from one M-step to the next."""

TYPES, CHANNELS, LEAST_STEP, TRUSTED, YOUNG, TRIAL, ROUNDS, SOURCES = range(8)
TIME, EVENTS, INTENSITY, VERSION, HORIZON, MOVED = range(6)
TICK, SPAN, LEAD, ROUND, TRIED, PER_TYPE = range(6, 12)
AGE, SHARE, EXPOSURE, RATES = range(4)
STANDING, LEARNT_LEADS = AGE, SHARE


class Layout(NamedTuple):
    """Where a row keeps the learnt model, the size of a side, and each part within a side."""

    d: int
    c: int
    own: int
    size: int
    w: int
    b: int
    after: int
    before: int
    aged: int
    spent: int
    immigrants: int
    children: int
    delay: int
    parents: int


@jit_inlined
def layout(d: int, c: int) -> Layout:
    b = RATES + d + d * c
    immigrants = b + 5 * c
    delay = immigrants + d + d * c
    return Layout(
        d, c, PER_TYPE + 3 * d, delay + 2 * c, RATES + d, b, b + c, b + 2 * c, b + 3 * c, b + 4 * c,
        immigrants, immigrants + d, delay, delay + c,
    )  # fmt: skip


@jit_inlined
def leader(row: Floats, at: Layout) -> int:
    """Where the side begins that forecasts."""
    given = at.own + 2 * at.size
    return given if given < len(row) and row[given + LEARNT_LEADS] == 0 else at.own
