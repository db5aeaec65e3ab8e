"""Online EM for Hawkes processes, compiled. All that a stream has learnt is one row of floats.

A channel c carries the events of one source type at one decay b_c. Over a gap D,

    B_c = exp(-b_c D) A_c          C_c = exp(-b_c D) (C_c + D A_c)

An event of type i, at the intensity lambda_i = mu_i + sum_c w_ic b_c B_c, adds mu_i / lambda_i
immigrants, w_ic b_c B_c / lambda_i children and w_ic b_c C_c / lambda_i to their delay. The gap
adds D to the time, and A_c - B_c to the parents whose children have fallen due. The M-step sets
mu = immigrants / time, w = children / parents and b = children / delay.

A `plan` is what all streams share: the numbers named below, the `Schedule`, then each channel's
source, the first channel that shares its decay and its rung of the ladder, then a mask of the
weights that exist.
"""

import math
from typing import NamedTuple

from streamhawkes._numeric.jit import jit
from streamhawkes._numeric.vector import kept_and_lost
from streamhawkes._types import Floats, Ints
from streamhawkes.learn._contest import (
    WIN,
    handicap,
    is_copy,
    is_over,
    neutral_decay,
    renewed_share,
)
from streamhawkes.learn._learner import WARM_UP

BLOCK = 32
"""Events from one M-step to the next."""

TYPES, CHANNELS, LEAST_STEP, TRUSTED, YOUNG, TRIAL, ROUNDS, SOURCES = range(8)
TIME, EVENTS, INTENSITY, VERSION, HORIZON, MOVED, TICK, SPAN, LEAD, ROUND, TRIED, PER_TYPE = range(
    12
)
AGE, SHARE, EXPOSURE, RATES = range(4)

_SURPRISE = 20.0
"""A gap with a greater compensator is learnt from as if it had this one, so that a closed market
or a dead link is not taken for a change of rate."""

_MOST_LEAD = 5.0
_LEAST_SHARE, _LEAST_WEIGHT, _MOST_WEIGHT = 1e-6, 1e-5, 1e4


class Layout(NamedTuple):
    """Where a row keeps the model in use and the challenger, and each part within either."""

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


@jit
def layout(d: int, c: int) -> Layout:
    """The layout for d types and c channels."""
    b = RATES + d + d * c
    immigrants = b + 5 * c
    delay = immigrants + d + d * c
    return Layout(
        d, c, PER_TYPE + 3 * d, delay + 2 * c, RATES + d, b, b + c, b + 2 * c, b + 3 * c, b + 4 * c,
        immigrants, immigrants + d, delay, delay + c,
    )  # fmt: skip


@jit
def learn_one(row: Floats, plan: Floats, gap: float) -> float:
    """Take an event of the only type, with no mark, and return the intensity before it."""
    at = layout(1, int(plan[CHANNELS]))
    _take(row, plan, at, gap, 0, 1.0)
    if row[TICK] >= BLOCK:
        _conclude_block(row, plan, at)
    return float(row[INTENSITY])


@jit
def learn_many(
    rows: Floats,
    plan: Floats,
    slots: Ints,
    gaps: Floats,
    clock: Floats,
    codes: Ints,
    sizes: Floats,
    entries: Ints,
    out: Floats,
    sums: Floats,
    befores: Floats,
    which: Ints,
    table: Floats,
) -> int:
    """Take the events of mixed streams, and return how many rows of `table` were filled.

    `out` gets the rows of `Updates`. The parameters after each event are `table[which]`, as `note`
    writes them; `which` is -1 while there are none. `entries` is scratch, one entry a stream.
    """
    at, used = layout(int(plan[TYPES]), int(plan[CHANNELS])), 0
    for slot in slots:
        entries[slot] = -1
    for n in range(len(gaps)):
        slot, code = slots[n], codes[n] if len(codes) else 0
        row = rows[slot]
        known = row[VERSION] > 0
        residual, compensator = _take(row, plan, at, gaps[n], code, sizes[n] if len(sizes) else 1.0)
        own, scored, row[TIME] = row[PER_TYPE + code], row[MOVED] > 0, clock[n]
        out[0, n], out[1, n], out[4, n] = row[INTENSITY], residual, scored
        out[2, n] = math.log(own) - compensator if scored else 0.0
        out[3, n] = min(row[at.own + RATES + code] / own, 1.0) if scored and own > 0 else 1.0
        for i in range(at.d):
            befores[n, i] = row[PER_TYPE + i]
        if row[TICK] >= BLOCK:
            _conclude_block(row, plan, at)
            entries[slot] = -1
        if known and entries[slot] < 0:
            note(row, at, table, used)
            entries[slot], used = used, used + 1
        which[n] = entries[slot]
        for c in range(at.c):
            sums[n, c] = row[at.own + at.after + c]
    return used


@jit
def note(row: Floats, at: Layout, table: Floats, entry: int) -> None:
    """Write the version and the stream's own horizon, then the rates, weights and decays."""
    table[entry, 0], table[entry, 1] = row[VERSION], row[HORIZON]
    for k in range(at.after - RATES):
        table[entry, 2 + k] = row[at.own + RATES + k]


@jit
def _take(
    row: Floats, plan: Floats, at: Layout, gap: float, code: int, size: float
) -> tuple[float, float]:
    """Score an event and learn from it. Returns its type's residual and the gap's compensator."""
    row[EVENTS] += 1.0
    if gap > 0:
        row[MOVED] = 1.0
    row[TICK] += row[MOVED]
    row[SPAN] += gap
    if row[VERSION] == 0:
        return 0.0, 0.0
    intensity, compensator = _expect(row, plan, at, at.own, gap, code, size)
    if row[ROUND] > 0 and row[ROUND] <= plan[ROUNDS]:
        rival, its_compensator = _expect(row, plan, at, at.own + at.size, gap, code, size)
        gain = math.log(rival / intensity) - its_compensator + compensator
        lead = row[LEAD] + min(gain, _MOST_LEAD) - handicap(row[ROUND])
        row[LEAD] = lead if lead > 0 else 0.0
    # For each type, the row has its intensity, its compensator since its last event, and
    # whether it has had an event at this time.
    since, seen, total = PER_TYPE + at.d, PER_TYPE + 2 * at.d, 0.0
    for i in range(at.d):
        if gap > 0:
            height = row[at.own + RATES + i]
            area = height * gap
            for c in range(at.c):
                w = row[at.own + at.w + i * at.c + c]
                height += w * row[at.own + at.b + c] * row[at.own + at.before + c]
                area += w * row[at.own + at.spent + c]
            row[PER_TYPE + i], row[seen + i] = height, 0.0
            row[since + i] += area
        total += row[PER_TYPE + i]
    residual = row[since + code]
    row[INTENSITY], row[since + code], row[seen + code] = total, 0.0, 1.0
    return residual, compensator


@jit
def _expect(
    row: Floats, plan: Floats, at: Layout, side: int, gap: float, code: int, size: float
) -> tuple[float, float]:
    """One model's E-step. Returns the intensity of the event's type, and the gap's compensator."""
    weights, intensity, compensator = side + at.w + code * at.c, row[side + RATES + code], 0.0
    for i in range(at.d):
        compensator += row[side + RATES + i] * gap
    for c in range(at.c):
        k = side + c
        row[k + at.spent] = 0.0
        if gap > 0:
            kept, lost = kept_and_lost(min(row[k + at.b] * gap, 345.0))
            sum_ = row[k + at.after]
            row[k + at.aged] = kept * (row[k + at.aged] + gap * sum_) if kept > 1e-149 else 0.0
            row[k + at.before] = row[k + at.after] = kept * sum_ if kept > 1e-149 else 0.0
            row[k + at.spent] = lost * sum_
            for i in range(at.d):
                compensator += row[k + at.w + i * at.c] * lost * sum_
        intensity += row[weights + c] * row[k + at.b] * row[k + at.before]
        if plan[SOURCES + c] == code:
            row[k + at.after] += size
    if row[MOVED] > 0:
        share = row[side + SHARE]
        exposed = share if compensator <= _SURPRISE else share * _SURPRISE / compensator
        per_intensity = share / intensity if intensity > 0 else 0.0
        row[side + EXPOSURE] += exposed * gap
        immigrant = row[side + RATES + code] * per_intensity if intensity > 0 else share
        row[side + at.immigrants + code] += immigrant
        for c in range(at.c):
            k = side + c
            height = row[weights + c] * row[k + at.b] * per_intensity
            row[k + at.children + code * at.c] += height * row[k + at.before]
            row[k + at.delay] += height * row[k + at.aged]
            row[k + at.parents] += exposed * row[k + at.spent]
    return intensity, compensator


@jit
def _conclude_block(row: Floats, plan: Floats, at: Layout) -> None:
    """Both M-steps, and the contest's verdict."""
    own, rival = at.own, at.own + at.size
    mean_gap = row[SPAN] / (BLOCK if row[VERSION] > 0 else WARM_UP)
    if row[VERSION] == 0:
        _start_neutral(row, plan, at, own, 1.0, mean_gap)
        row[HORIZON], row[ROUND] = 2 * mean_gap, 1.0
    else:
        _maximise(row, plan, at, own)
    row[TRIED] += BLOCK
    if row[ROUND] <= plan[ROUNDS]:
        first = row[ROUND] == 0 or row[VERSION] == 0
        if not first:
            _maximise(row, plan, at, rival)
        if (first or is_over(row[LEAD], row[TRIED], plan[TRIAL])) and mean_gap > 0:
            if row[LEAD] >= WIN:
                _copy(row, rival, own, at.size)
            row[ROUND] += 1.0
            row[LEAD] = row[TRIED] = 0.0
            if is_copy(row[ROUND]):
                _copy(row, own, rival, at.size)
                begin(row, plan, at, rival, plan[YOUNG], mean_gap)
            else:
                _start_neutral(row, plan, at, rival, row[ROUND], mean_gap)
    row[VERSION] += 1.0
    row[TICK] = row[SPAN] = 0.0


@jit
def _maximise(row: Floats, plan: Floats, at: Layout, side: int) -> None:
    """The M-step, within limits that have no unit. What the statistics leave open stays."""
    groups, mask, time = SOURCES + at.c, SOURCES + 3 * at.c, row[side + EXPOSURE]
    for i in range(at.d):
        rate = max(row[side + at.immigrants + i], _LEAST_SHARE) / time
        if 0 < rate < math.inf:
            row[side + RATES + i] = rate
    for c in range(at.c):
        # Decays that are shared pool their statistics, in two places that are free until the
        # next event.
        k, leader = side + c, side + int(plan[groups + c])
        row[k + at.spent] = 0.0
        if leader != k:
            row[leader + at.delay] += row[k + at.delay]
            row[k + at.delay] = 0.0
        for i in range(at.d):
            children, link = row[k + at.children + i * at.c], i * at.c + c
            row[leader + at.spent] += children
            if plan[mask + link] > 0 and row[k + at.parents] > 1e-9:
                weight = children / row[k + at.parents]
                row[side + at.w + link] = min(max(weight, _LEAST_WEIGHT), _MOST_WEIGHT)
    for c in range(at.c):
        leader = side + int(plan[groups + c])
        decay = row[leader + at.spent] / row[leader + at.delay]
        if row[leader + at.spent] > 1e-30 and 1e-12 < decay * time < 1e18:
            row[side + c + at.b] = decay
    row[side + AGE] += BLOCK
    _forget(row, plan, at, side)


@jit
def _forget(row: Floats, plan: Floats, at: Layout, side: int) -> None:
    """Make room in the running averages for the coming block."""
    share = renewed_share(row[side + AGE], plan[LEAST_STEP], BLOCK)
    row[side + SHARE] = share / BLOCK
    row[side + EXPOSURE] *= 1 - share
    for k in range(side + at.immigrants, side + at.size):
        row[k] = row[k] * (1 - share) if row[k] > 1e-250 else 0.0


@jit
def begin(row: Floats, plan: Floats, at: Layout, side: int, age: float, mean_gap: float) -> None:
    """Give a model an age, and statistics whose M-step is that model."""
    row[side + AGE], row[side + EXPOSURE] = age, mean_gap
    for i in range(at.d):
        row[side + at.immigrants + i] = row[side + RATES + i] * mean_gap
    for c in range(at.c):
        k = side + c
        row[k + at.parents], row[k + at.delay] = 1 / at.d, 0.0
        for i in range(at.d):
            row[k + at.children + i * at.c] = children = row[k + at.w + i * at.c] / at.d
            row[k + at.delay] += children / row[k + at.b]
    _forget(row, plan, at, side)


@jit
def _start_neutral(
    row: Floats, plan: Floats, at: Layout, side: int, round_: float, mean_gap: float
) -> None:
    """Half of the events are immigrants, and all links share the other half evenly."""
    mask = plan[SOURCES + 3 * at.c :]
    row[side : side + at.size] = 0.0
    for i in range(at.d):
        row[side + RATES + i] = 0.5 / (at.d * mean_gap)
    weight = 0.5 * at.d / max(mask.sum(), 1.0)
    for link in range(len(mask)):
        row[side + at.w + link] = weight * mask[link]
    for c in range(at.c):
        row[side + at.b + c] = neutral_decay(round_, mean_gap) * plan[SOURCES + 2 * at.c + c]
    begin(row, plan, at, side, plan[YOUNG], mean_gap)


@jit
def _copy(row: Floats, source: int, target: int, size: int) -> None:
    for k in range(size):
        row[target + k] = row[source + k]
