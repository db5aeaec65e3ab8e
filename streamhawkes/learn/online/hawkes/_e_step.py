"""Online EM for Hawkes processes, compiled. All that a stream has learnt is one row of floats.

Over a gap D, the sums of a channel c become

    B_c = exp(-b_c D) A_c          C_c = exp(-b_c D) (C_c + D A_c)

An event of type i, at the intensity lambda_i = mu_i + sum_c w_ic b_c B_c, adds mu_i / lambda_i
immigrants, w_ic b_c B_c / lambda_i children and w_ic b_c C_c / lambda_i to their delay. The gap
adds D to the time, and A_c - B_c to the parents whose children have fallen due. The M-step sets
mu = immigrants / time, w = children / parents and b = children / delay.
"""

import math
from typing import NamedTuple

from streamhawkes._base import Floats, Ints
from streamhawkes._numeric.jit import jit, jit_brief, jit_inlined
from streamhawkes._numeric.vector import decay
from streamhawkes.learn.online._champion import handicap, judge
from streamhawkes.learn.online.hawkes import _layout as place
from streamhawkes.learn.online.hawkes._layout import Layout, layout, leader
from streamhawkes.learn.online.hawkes._m_step import conclude_block

_SURPRISE = 20.0
"""A gap with a greater compensator is learnt from as if it had this one, so that a closed market
or a dead link is not taken for a change of rate."""

_MOST_LEAD = 5.0


@jit_brief
def learn_one(row: Floats, plan: Floats, gap: float, time: float) -> float:
    """Take an event of the only type, with no mark, and return the intensity before it."""
    at = layout(1, int(plan[place.CHANNELS]))
    _take(row, plan, at, gap, 0, 1.0)
    row[place.TIME] = time
    if row[place.TICK] >= place.BLOCK:
        conclude_block(row, plan, at)
    return float(row[place.INTENSITY])


@jit
def follow(
    rows: Floats, plan: Floats, slots: Ints, gaps: Floats, clock: Floats, codes: Ints, sizes: Floats
) -> None:
    """Take events of mixed streams with no M-step."""
    at = layout(int(plan[place.TYPES]), int(plan[place.CHANNELS]))
    for n in range(len(gaps)):
        _take(rows[slots[n]], plan, at, gaps[n], codes[n], sizes[n])
        rows[slots[n], place.TIME] = clock[n]


class Batch(NamedTuple):
    """Events of mixed streams, and room for what is made of each. An empty input has its default.

    Attributes:
        entries: scratch, one entry a stream.
        out: the rows of `Updates`.
        which: the row of `table` with the parameters after each event; -1 while there are none.
        table: the version and the stream's own horizon, then the rates, weights and decays.
    """

    slots: Ints
    gaps: Floats
    clock: Floats
    codes: Ints
    sizes: Floats
    entries: Ints
    out: Floats
    sums: Floats
    befores: Floats
    which: Ints
    table: Floats


@jit
def learn_many(rows: Floats, plan: Floats, batch: Batch) -> int:
    """Take a batch, and return how many rows of its table were filled."""
    d, c = int(plan[place.TYPES]), int(plan[place.CHANNELS])
    # The commonest layouts are constants, which rids their code of loops and offsets.
    if d == 1 and c == 1:
        return _learn_many(rows, plan, layout(1, 1), batch)
    if d == 1 and c == 2:
        return _learn_many(rows, plan, layout(1, 2), batch)
    return _learn_many(rows, plan, layout(d, c), batch)


@jit_inlined
def _learn_many(rows: Floats, plan: Floats, at: Layout, batch: Batch) -> int:
    slots, gaps, clock, codes, sizes, entries, out, sums, befores, which, table = batch
    used = 0
    for slot in slots:
        entries[slot] = -1
    for n in range(len(gaps)):
        slot, code = slots[n], codes[n] if at.d > 1 else 0
        row = rows[slot]
        version, side = row[place.VERSION], leader(row, at)
        residual, compensator = _take(row, plan, at, gaps[n], code, sizes[n] if len(sizes) else 1.0)
        own, scored, row[place.TIME] = row[place.PER_TYPE + code], row[place.MOVED] > 0, clock[n]
        out[0, n], out[1, n], out[4, n] = row[place.INTENSITY], residual, scored
        out[2, n] = math.log(own) - compensator if scored else 0.0
        out[3, n] = min(row[side + place.RATES + code] / own, 1.0) if scored and own > 0 else 1.0
        for i in range(at.d):
            befores[n, i] = row[place.PER_TYPE + i]
        if row[place.TICK] >= place.BLOCK:
            conclude_block(row, plan, at)
        if row[place.VERSION] != version:
            entries[slot], side = -1, leader(row, at)
        if version > 0 and entries[slot] < 0:
            table[used, 0], table[used, 1] = row[place.VERSION], row[place.HORIZON]
            for k in range(at.after - place.RATES):
                table[used, 2 + k] = row[side + place.RATES + k]
            entries[slot], used = used, used + 1
        which[n] = entries[slot]
        for c in range(at.c):
            sums[n, c] = row[side + at.after + c]
    return used


@jit_inlined
def _take(
    row: Floats, plan: Floats, at: Layout, gap: float, code: int, size: float
) -> tuple[float, float]:
    """Score an event and learn from it. Returns its type's residual and the gap's compensator."""
    row[place.EVENTS] += 1.0
    if gap > 0:
        row[place.MOVED] = 1.0
    row[place.TICK] += row[place.MOVED]
    row[place.SPAN] += gap
    if row[place.VERSION] == 0:
        return 0.0, 0.0
    intensity, compensator = _expect(row, plan, at, at.own, gap, code, size, True)
    if row[place.ROUND] > 0 and row[place.ROUND] <= plan[place.ROUNDS]:
        rival, its_compensator = _expect(row, plan, at, at.own + at.size, gap, code, size, True)
        gain = math.log(rival / intensity) - its_compensator + compensator
        lead = row[place.LEAD] + min(gain, _MOST_LEAD) - handicap(row[place.ROUND])
        row[place.LEAD] = lead if lead > 0 else 0.0
    side, given = leader(row, at), at.own + 2 * at.size
    if given < len(row):
        frozen, its_compensator = _expect(row, plan, at, given, gap, code, size, False)
        gain = math.log(intensity / frozen) - compensator + its_compensator
        standing, leads = judge(row[given + place.STANDING], side == at.own, gain)
        row[given + place.STANDING], row[given + place.LEARNT_LEADS] = standing, leads
        row[place.VERSION] += leads != (side == at.own)
        compensator = its_compensator if side == given else compensator
    since, seen, total = place.PER_TYPE + at.d, place.PER_TYPE + 2 * at.d, 0.0
    for i in range(at.d):
        if gap > 0:
            height = row[side + place.RATES + i]
            area = height * gap
            for c in range(at.c):
                w = row[side + at.w + i * at.c + c]
                height += w * row[side + at.b + c] * row[side + at.before + c]
                area += w * row[side + at.spent + c]
            row[place.PER_TYPE + i], row[seen + i] = height, 0.0
            row[since + i] += area
        total += row[place.PER_TYPE + i]
    residual = row[since + code]
    row[place.INTENSITY], row[since + code], row[seen + code] = total, 0.0, 1.0
    return residual, compensator


@jit_inlined
def _expect(
    row: Floats,
    plan: Floats,
    at: Layout,
    side: int,
    gap: float,
    code: int,
    size: float,
    learn: bool,
) -> tuple[float, float]:
    """One model's E-step. Returns the intensity of the event's type, and the gap's compensator."""
    weights, intensity, compensator = side + at.w + code * at.c, row[side + place.RATES + code], 0.0
    for i in range(at.d):
        compensator += row[side + place.RATES + i] * gap
    for c in range(at.c):
        k = side + c
        row[k + at.spent] = 0.0
        if gap > 0:
            kept, lost = _kept_and_lost(row[k + at.b] * gap)
            sum_ = row[k + at.after]
            row[k + at.aged] = kept * (row[k + at.aged] + gap * sum_)
            row[k + at.before] = row[k + at.after] = kept * sum_
            row[k + at.spent] = lost * sum_
            for i in range(at.d):
                compensator += row[k + at.w + i * at.c] * lost * sum_
        intensity += row[weights + c] * row[k + at.b] * row[k + at.before]
        if at.d == 1 or plan[place.SOURCES + c] == code:
            row[k + at.after] += size
    if learn and row[place.MOVED] > 0:
        share = row[side + place.SHARE]
        exposed = share if compensator <= _SURPRISE else share * _SURPRISE / compensator
        per_intensity = share / intensity if intensity > 0 else 0.0
        row[side + place.EXPOSURE] += exposed * gap
        immigrant = row[side + place.RATES + code] * per_intensity if intensity > 0 else share
        row[side + at.immigrants + code] += immigrant
        for c in range(at.c):
            k = side + c
            height = row[weights + c] * row[k + at.b] * per_intensity
            row[k + at.children + code * at.c] += height * row[k + at.before]
            row[k + at.delay] += height * row[k + at.aged]
            row[k + at.parents] += exposed * row[k + at.spent]
    return intensity, compensator


@jit_inlined
def _kept_and_lost(x: float) -> tuple[float, float]:
    """exp(-x) and 1 - exp(-x), the latter to 1e-13, in half the C library's time."""
    kept = decay(x)
    return kept, 1 - kept if x > 1e-3 else x * (1 - x * (1 / 2 - x * (1 / 6 - x * (1 / 24))))
