"""Online EM's E-step for Hawkes processes, compiled. It works on the rows of `_columns.py`.

Over a gap D, the sums of a channel c become

    B_c = exp(-b_c D) A_c          C_c = exp(-b_c D) (C_c + D A_c)

An event of type i, at the intensity lambda_i = mu_i + sum_c w_ic b_c B_c, adds mu_i / lambda_i
immigrants, w_ic b_c B_c / lambda_i children and w_ic b_c C_c / lambda_i to their delay. The gap
adds D to the exposure, and A_c - B_c to the parents whose children have fallen due. The M-step sets
mu = immigrants / exposure, w = children / parents and b = children / delay.

Under covariates, type i's rate is mu_i f_i. The gap then adds the integral of the types' mean
factor f to the exposure, which they share, and so an immigrant counts as f / f_i.
"""

import math
from typing import NamedTuple

import numpy as np

from streamhawkes._base import Floats, Ints
from streamhawkes._numeric.jit import jit, jit_brief, jit_inlined
from streamhawkes._numeric.vector import decay
from streamhawkes.filters import BEFORE, MEAN
from streamhawkes.learn.online._champion import against_baseline, handicap
from streamhawkes.learn.online.hawkes import _columns as col
from streamhawkes.learn.online.hawkes._columns import Columns, ModelColumns, Plan
from streamhawkes.learn.online.hawkes._m_step import end_block

_MOST_COMPENSATOR = 20.0
"""A gap with a greater compensator is learnt from as if it had this one, so that a closed market
or a dead link is not taken for a change of rate."""

_MOST_GAIN = 5.0
"""The nats that one event can add to a challenger's lead."""


class Batch(NamedTuple):
    """Events of mixed streams, and room for what is made of each."""

    slots: Ints  # Each event's row
    gaps: Floats
    clock: Floats
    codes: Ints  # Empty if there is one type
    sizes: Floats  # Empty if all are 1
    updates: Floats  # A row for each field of `Updates`
    intensities: Floats  # Each type's, just before the event
    sums: Floats  # The serving model's, just after it
    model: Ints  # That model's place in `Served`; -1 while the stream has none


class Served(NamedTuple):
    """The models that served during a batch, with one entry for each."""

    versions: Ints
    horizons: Floats
    rates: Floats
    weights: Floats
    decays: Floats

    @classmethod
    def with_room(cls, count: int, rates: int, types: int, channels: int) -> "Served":
        shapes = [(count,), (count, rates), (count, types, channels), (count, channels)]
        return cls(np.empty(count, np.int64), *(np.empty(shape) for shape in shapes))


@jit_brief
def learn_one(row: Floats, packed_plan: Floats, gap: float, time: float) -> float:
    """Take an event of the only type, with no mark, and return the intensity before it."""
    plan = col.unpacked(packed_plan)
    at = col.columns(1, len(plan.sources))
    _take(row, plan, at, (gap, 0, 1.0), None, 0)
    row[col.TIME] = time
    if row[col.BLOCK_EVENTS] >= col.BLOCK:
        end_block(row, packed_plan)
    return float(row[col.INTENSITY])


@jit
def learn_many(
    rows: Floats,
    packed_plan: Floats,
    batch: Batch,
    factors: Floats | None,
    served: Served,
    latest: Ints,
) -> int:
    """Take events, and return how many models served. `latest` is scratch, an entry a stream."""
    plan = col.unpacked(packed_plan)
    types, channels = plan.types, len(plan.sources)
    # For the commonest models the columns are constants, which rids their code of loops.
    if types == 1 and channels == 1:
        return _learn_many(rows, packed_plan, col.columns(1, 1), batch, factors, served, latest)
    if types == 1 and channels == 2:
        return _learn_many(rows, packed_plan, col.columns(1, 2), batch, factors, served, latest)
    return _learn_many(
        rows, packed_plan, col.columns(types, channels), batch, factors, served, latest
    )


@jit_inlined
def _learn_many(
    rows: Floats,
    packed_plan: Floats,
    at: Columns,
    batch: Batch,
    factors: Floats | None,
    served: Served,
    latest: Ints,
) -> int:
    plan, count = col.unpacked(packed_plan), 0
    for slot in batch.slots:
        latest[slot] = -1
    for n, slot in enumerate(batch.slots):
        row, code = rows[slot], batch.codes[n] if at.types > 1 else 0
        version = row[col.VERSION]
        rate = row[col.serving(row, at).rates + code] * _factor(factors, n, BEFORE, code)
        size = batch.sizes[n] if len(batch.sizes) else 1.0
        residual, compensator = _take(row, plan, at, (batch.gaps[n], code, size), factors, n)
        intensity, scored = row[at.intensities + code], row[col.STARTED] > 0
        log_score = math.log(intensity) - compensator if scored else 0.0
        p_immigrant = min(rate / intensity, 1.0) if scored and intensity > 0 else 1.0
        updates = row[col.INTENSITY], residual, log_score, p_immigrant, 1.0 if scored else 0.0
        for field in range(len(updates)):
            batch.updates[field, n] = updates[field]
        row[col.TIME] = batch.clock[n]
        for i in range(at.types):
            batch.intensities[n, i] = row[at.intensities + i]
        if row[col.BLOCK_EVENTS] >= col.BLOCK:
            end_block(row, packed_plan)
        model = col.serving(row, at)
        if version > 0 and (latest[slot] < 0 or row[col.VERSION] != version):
            served.versions[count], served.horizons[count] = row[col.VERSION], row[col.HORIZON]
            for i in range(at.types):
                served.rates[count, i] = row[model.rates + i]
                for c in range(at.channels):
                    served.weights[count, i, c] = row[model.weights + i * at.channels + c]
                    served.decays[count, c] = row[model.decays + c]
            latest[slot], count = count, count + 1
        batch.model[n] = latest[slot]
        for c in range(at.channels):
            batch.sums[n, c] = row[model.after + c]
    return count


@jit_inlined
def _take(
    row: Floats,
    plan: Plan,
    at: Columns,
    event: tuple[float, int, float],
    factors: Floats | None,
    n: int,
) -> tuple[float, float]:
    """Score an event and learn from it. Returns its type's residual and the gap's compensator."""
    gap, code, _ = event
    row[col.EVENTS] += 1.0
    if gap > 0:
        row[col.STARTED] = 1.0
    row[col.BLOCK_EVENTS] += row[col.STARTED]
    row[col.BLOCK_TIME] += gap
    if row[col.VERSION] == 0:
        return 0.0, 0.0
    model = col.serving(row, at)
    intensity, compensator = _e_step(row, plan, at, at.champion, event, factors, n, learn=True)
    if 0 < row[col.ROUND] <= plan.schedule.rounds:
        its_intensity, its_compensator = _e_step(
            row, plan, at, at.challenger, event, factors, n, learn=True
        )
        gain = math.log(its_intensity / intensity) - its_compensator + compensator
        lead = row[col.LEAD] + min(gain, _MOST_GAIN) - handicap(row[col.ROUND])
        row[col.LEAD] = lead if lead > 0 else 0.0
    if at.baseline.rates < len(row):  # Only a stream that was given a model has one.
        its_intensity, its_compensator = _e_step(
            row, plan, at, at.baseline, event, factors, n, learn=False
        )
        gain = math.log(intensity / its_intensity) - compensator + its_compensator
        served = row[col.CHAMPION_SERVES] > 0
        row[col.ADVANTAGE], serves = against_baseline(row[col.ADVANTAGE], served, gain)
        row[col.CHAMPION_SERVES] = serves
        row[col.VERSION] += serves != served
        compensator = compensator if served else its_compensator
    total = 0.0
    for i in range(at.types):
        if gap > 0:
            height = row[model.rates + i] * _factor(factors, n, BEFORE, i)
            area = row[model.rates + i] * gap * _factor(factors, n, MEAN, i)
            for c in range(at.channels):
                w = row[model.weights + i * at.channels + c]
                height += w * row[model.decays + c] * row[model.before + c]
                area += w * row[model.due + c]
            row[at.intensities + i], row[at.seen + i] = height, 0.0
            row[at.compensators + i] += area
        total += row[at.intensities + i]
    residual = row[at.compensators + code]
    row[col.INTENSITY], row[at.compensators + code], row[at.seen + code] = total, 0.0, 1.0
    return residual, compensator


@jit_inlined
def _e_step(
    row: Floats,
    plan: Plan,
    at: Columns,
    model: ModelColumns,
    event: tuple[float, int, float],
    factors: Floats | None,
    n: int,
    learn: bool,
) -> tuple[float, float]:
    """One model's. Returns the intensity of the event's type, and the gap's compensator."""
    gap, code, size = event
    weights, children = model.weights + code * at.channels, model.children + code * at.channels
    intensity, compensator = row[model.rates + code] * _factor(factors, n, BEFORE, code), 0.0
    for i in range(at.types):
        compensator += row[model.rates + i] * gap * _factor(factors, n, MEAN, i)
    for c in range(at.channels):
        row[model.due + c] = 0.0
        if gap > 0:
            kept, lost = _kept_and_lost(row[model.decays + c] * gap)
            after = row[model.after + c]
            row[model.aged + c] = kept * (row[model.aged + c] + gap * after)
            row[model.before + c] = row[model.after + c] = kept * after
            row[model.due + c] = lost * after
            for i in range(at.types):
                compensator += row[model.weights + i * at.channels + c] * lost * after
        intensity += row[weights + c] * row[model.decays + c] * row[model.before + c]
        if at.types == 1 or plan.sources[c] == code:
            row[model.after + c] += size
    if learn and row[col.STARTED] > 0:
        share = exposed = row[model.share]
        if not compensator <= _MOST_COMPENSATOR:
            exposed = share * _MOST_COMPENSATOR / compensator
        per_intensity = share / intensity if intensity > 0 else 0.0
        row[model.exposure] += exposed * gap * _mean_factor(factors, n, MEAN)
        rate = row[model.rates + code] * _mean_factor(factors, n, BEFORE)
        immigrant = rate * per_intensity if intensity > 0 else share
        row[model.immigrants + code] += immigrant
        for c in range(at.channels):
            height = row[weights + c] * row[model.decays + c] * per_intensity
            row[children + c] += height * row[model.before + c]
            row[model.delay + c] += height * row[model.aged + c]
            row[model.parents + c] += exposed * row[model.due + c]
    return intensity, compensator


@jit_inlined
def _factor(factors: Floats | None, n: int, when: int, code: int) -> float:
    """With None this is compiled away."""
    return 1.0 if factors is None else factors[n, when, code]


@jit_inlined
def _mean_factor(factors: Floats | None, n: int, when: int) -> float:
    if factors is None:
        return 1.0
    total = 0.0
    for code in range(factors.shape[2]):
        total += factors[n, when, code]
    return float(total / factors.shape[2])


@jit_inlined
def _kept_and_lost(x: float) -> tuple[float, float]:
    """exp(-x) and 1 - exp(-x), the latter to 1e-13, in half the C library's time."""
    kept = decay(x)
    return kept, 1 - kept if x > 1e-3 else x * (1 - x * (1 / 2 - x * (1 / 6 - x * (1 / 24))))
