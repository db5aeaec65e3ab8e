"""Online EM under a periodic rate, compiled. All that one stream has learnt is a row of floats.

It goes by blocks, as `SmoothingLearner` does, so that the work on each step of the period is shared
among many events. A step's statistics are its immigrants and the time that was spent in it.
"""

import math
from typing import NamedTuple

import numpy as np

from streamhawkes._base import Floats, Ints
from streamhawkes._numeric.jit import jit, jit_inlined
from streamhawkes._numeric.varying import Grid, integral, next_step, step_after, step_before
from streamhawkes.filters import BEFORE, MEAN, excite_one
from streamhawkes.learn.online import _champion as rules
from streamhawkes.learn.online._champion import Age, Schedule
from streamhawkes.learn.online._smoothing import BLOCK, carry_sums, kernel_m_step
from streamhawkes.learn.online.hawkes._columns import EVENTS, HORIZON, INTENSITY, TIME, VERSION
from streamhawkes.learn.online.hawkes._e_step import Served

# After those five: the blocks so far, the events that wait for the next, and the first one's time.
BLOCKS, WAITING, BLOCK_START = range(HORIZON + 1, HORIZON + 4)
LEAD, ROUND, ROUND_EVENTS, ADVANTAGE, CHAMPION_SERVES, _SINGLE_NUMBERS = range(8, 14)

_FLOOR = 1e-3
"""The least rate of a step, as a share of the mean one, at which it counts as steadied."""


class ModelColumns(NamedTuple):
    """Where each part of one model begins. The baseline, which learns nothing, ends at `age`."""

    weights: int
    decays: int
    rates: int
    sums: int  # Its filter's, just after the last event
    age: int
    settled: int
    kernel: int  # The running averages of children, their delay and parents, by exponential
    block_sums: int  # A and C, just after the block's first event
    immigrants: int  # by step, as the next is
    exposure: int
    end: int


class Plan(NamedTuple):
    """What the streams of one form share, and where each part of a row begins."""

    grid: Grid
    first_edge: float
    schedule: Schedule
    ratios: Floats  # Of each decay to the slowest, at a neutral start
    champion: ModelColumns
    challenger: ModelColumns
    baseline: ModelColumns
    gaps: int  # Those of the waiting events
    factors: int  # Two for each: that of covariates just before it, and over its gap; or none
    sizes: int  # The factors on their offspring; there are none without marks

    @classmethod
    def of(
        cls, grid: Grid, first_edge: float, order: int, half_life: float | None, *, scaled: bool
    ) -> "Plan":
        steps, models = len(grid.edges) - 1, list[ModelColumns]()
        widths = np.cumsum(
            [0, order, order, steps, order, 1, 1, 3 * order, 2 * order, steps, steps]
        )
        for _ in range(3):
            models.append(
                ModelColumns(*(widths + (models[-1].end if models else _SINGLE_NUMBERS)).tolist())
            )
        champion, challenger, baseline = models
        schedule = Schedule.of(2 + 2 * order, half_life)
        ratios, gaps = np.array(rules.decay_ratios(order)), baseline.age
        waiting = gaps, gaps + BLOCK, gaps + BLOCK * (1 + 2 * scaled)
        return cls(grid, first_edge, schedule, ratios, champion, challenger, baseline, *waiting)


class Batch(NamedTuple):
    """Events of mixed streams, and room for what is made of each."""

    slots: Ints
    gaps: Floats
    clock: Floats
    sizes: Floats  # Empty if all are 1
    factors: Floats  # As in `Arrivals`; empty if all are 1
    parts: Floats  # A row for each argument of `poisson_updates`
    sums: Floats  # The serving model's, just after it
    model: Ints  # That model's place in `Served`


@jit
def learn_many(
    rows: Floats, plan: Plan, batch: Batch, served: Served, latest: Ints, is_past: bool
) -> int:
    """Take events, and return how many models served. Those of the past teach nothing."""
    count = 0
    for slot in batch.slots:
        latest[slot] = -1
    for n, slot in enumerate(batch.slots):
        row, gap, size = rows[slot], batch.gaps[n], batch.sizes[n] if len(batch.sizes) else 1.0
        version, serves = row[VERSION], row[CHAMPION_SERVES] > 0
        event = batch.clock[n] - plan.first_edge, gap, size
        before = mean = 1.0
        if len(batch.factors):
            before, mean = batch.factors[n, BEFORE, 0], batch.factors[n, MEAN, 0]
        parts = _filter(row, plan.grid, plan.baseline, event)
        if row[BLOCKS] > 0:
            its_parts = _filter(row, plan.grid, plan.champion, event)
            gain = _log_score(its_parts, before, mean) - _log_score(parts, before, mean)
            gain = gain if gap > 0 else 0.0
            row[ADVANTAGE], goes_on = rules.against_baseline(row[ADVANTAGE], serves, gain)
            row[CHAMPION_SERVES], row[VERSION] = goes_on, version + (goes_on != serves)
            parts = its_parts if serves else parts
        for k in range(len(parts)):
            batch.parts[k, n] = parts[k]
        row[TIME], row[EVENTS], row[INTENSITY] = (
            batch.clock[n],
            row[EVENTS] + 1,
            parts[0] * before + parts[2],
        )
        if is_past:
            # The last of them begins the first block, which adds its own size to the sums.
            row[WAITING] = 0.0
            for j in range(len(plan.ratios)):
                row[plan.champion.block_sums + j] = max(row[plan.baseline.sums + j] - size, 0.0)
        place = int(row[WAITING])
        row[plan.gaps + place], row[WAITING] = gap, place + 1
        row[BLOCK_START] = row[BLOCK_START] if place else row[TIME]
        if len(batch.sizes):
            row[plan.sizes + place] = size
        if plan.factors < plan.sizes:
            row[plan.factors + 2 * place], row[plan.factors + 2 * place + 1] = before, mean
        if place + 1 == BLOCK:
            _end_block(row, plan)
        model = plan.champion if row[CHAMPION_SERVES] else plan.baseline
        if latest[slot] < 0 or row[VERSION] != version:
            served.versions[count], served.horizons[count] = row[VERSION], row[HORIZON]
            for k in range(model.sums - model.rates):
                served.rates[count, k] = row[model.rates + k]
            for j in range(len(plan.ratios)):
                served.weights[count, 0, j] = row[model.weights + j]
                served.decays[count, j] = row[model.decays + j]
            latest[slot], count = count, count + 1
        batch.model[n] = latest[slot]
        for j in range(len(plan.ratios)):
            batch.sums[n, j] = row[model.sums + j]
    return count


@jit
def _filter(
    row: Floats, grid: Grid, model: ModelColumns, event: tuple[float, float, float]
) -> tuple[float, float, float, float]:
    """The rate before an event and its integral over the gap; and the same of the excitation."""
    (position, gap, size), rates = event, row[model.rates : model.sums]
    w, b = row[model.weights : model.decays], row[model.decays : model.rates]
    excitation, children = excite_one(gap, size, w, b, row, model.sums)
    immigrants = integral(grid, rates, position - gap, gap)
    return rates[step_before(grid, position)], immigrants, excitation, children


@jit_inlined
def _log_score(parts: tuple[float, float, float, float], before: float, mean: float) -> float:
    rate, immigrants, excitation, children = parts
    return math.log(rate * before + excitation) - (immigrants * mean + children)


@jit
def _end_block(row: Floats, plan: Plan) -> None:
    """Learn up to the longest gap in the block's last quarter. The events after it wait."""
    gaps, sizes, quarter = row[plan.gaps : plan.factors], row[plan.sizes :], 3 * BLOCK // 4
    factors = row[plan.factors : plan.sizes]
    cut, champion, challenger = quarter + np.argmax(gaps[quarter:]), plan.champion, plan.challenger
    learnt = gaps[1 : cut + 1], sizes[1 : cut + 1], factors[2 : 2 * cut + 2]
    mean_gap = learnt[0].sum() / cut
    if row[BLOCKS] == 0:
        for j in range(len(plan.ratios)):
            row[champion.block_sums + j] += sizes[0] if len(sizes) else 1.0
        _start_round(row, plan, mean_gap)
    value = _step(row, plan, champion, *learnt)
    if row[ROUND] <= plan.schedule.rounds:
        its_value = _step(row, plan, challenger, *learnt)
        handicap = rules.handicap(row[ROUND]) * cut
        gain = its_value - value - handicap if its_value > -math.inf else -math.inf
        row[LEAD], row[ROUND_EVENTS] = max(row[LEAD] + gain, 0.0), row[ROUND_EVENTS] + cut
        if row[LEAD] >= rules.WINNING_LEAD:
            _copy(row[challenger.weights : challenger.end], row[champion.weights :])
        so_far = row[ROUND], row[LEAD], row[ROUND_EVENTS], plan.schedule.trial
        if rules.is_over(*so_far) or gain == -math.inf:
            _start_round(row, plan, mean_gap)
    # The new champion's filter goes through the block again, from the sums at its start.
    w, b = row[champion.weights : champion.decays], row[champion.decays : champion.rates]
    for k in range(1, BLOCK):
        excite_one(gaps[k], sizes[k] if len(sizes) else 1.0, w, b, row, champion.sums)
    row[BLOCK_START], row[WAITING] = row[TIME] - gaps[cut + 1 :].sum(), BLOCK - cut
    row[BLOCKS], row[VERSION] = row[BLOCKS] + 1, row[VERSION] + 1
    _copy(gaps[cut:], gaps)
    _copy(sizes[cut:], sizes)
    _copy(factors[2 * cut :], factors)


@jit
def _step(
    row: Floats, plan: Plan, model: ModelColumns, gaps: Floats, sizes: Floats, factors: Floats
) -> float:
    """One step of EM on a block, and the block's log-likelihood under the model before it.

    A block that the model cannot explain at all leaves it as it was, and to its challenger.
    """
    order, count, duration = len(plan.ratios), float(len(gaps)), gaps.sum()
    _copy(row[model.block_sums : model.block_sums + order], row[model.sums :])
    old, age = row[: model.end].copy(), Age(row[model.age], row[model.settled] > 0)
    share = rules.renewed_share(age, plan.schedule.least_step, count)
    row[model.age], row[model.settled] = rules.older(age, count)
    present, rates = (
        old[model.weights : model.rates].reshape(2, order),
        old[model.rates : model.sums],
    )
    kernel = row[model.kernel : model.block_sums].reshape(3, order)
    sums = row[model.block_sums : model.immigrants].reshape(2, order)
    before, aged, due = carry_sums(gaps, sizes, present[1], sums)
    for k in range(model.kernel, model.end):
        row[k] *= 1.0 if model.block_sums <= k < model.immigrants else 1 - share
    position = (row[BLOCK_START] - plan.first_edge) % plan.grid.edges[-1]
    spent, weight = np.zeros(len(rates)), share / count
    if not len(factors):
        _expose(spent, plan.grid, position, duration, 1.0)
    value, added = 0.0, np.zeros((2, order))
    for n, gap in enumerate(gaps):
        if len(factors):
            _expose(spent, plan.grid, position, gap, factors[2 * n + 1])
        position += gap
        step, excitation = step_before(plan.grid, position), 0.0
        for j in range(order):
            excitation += before[n, j] * present[0, j] * present[1, j]
        intensity = rates[step] * (factors[2 * n] if len(factors) else 1.0) + excitation
        offspring = excitation / intensity if intensity > 0 else 0.0
        value += math.log(max(intensity, 1e-300))
        row[model.immigrants + step] += weight * (1 - offspring)
        part = weight * offspring / max(excitation, 1e-300)
        for j in range(order):
            added[0, j] += part * before[n, j]
            added[1, j] += part * aged[n, j]
    for j in range(order):
        kernel[2, j] += weight * due[j]
        value -= present[0, j] * due[j]
    _copy(kernel_m_step(present, kernel, added, count / duration).ravel(), row[model.weights :])
    floor = _FLOOR * rates.sum() / len(rates)
    for step, rate in enumerate(rates):
        value -= rate * spent[step]
        row[model.exposure + step] += weight * spent[step]
        if spent[step] > 0:
            # One immigrant at the present rate keeps a step that was barely touched from leaping.
            exposure = row[model.exposure + step] + weight / max(rate, floor)
            row[model.rates + step] = (row[model.immigrants + step] + weight) / exposure
    if math.isfinite(value + row[model.weights : model.end].sum()):
        return value
    _copy(old, row)
    return -math.inf


@jit
def _expose(spent: Floats, grid: Grid, position: float, duration: float, factor: float) -> None:
    """Add how long each step is in force, times a factor."""
    periods, rest = divmod(duration, grid.edges[-1])
    for step in range(len(spent) if periods else 0):
        spent[step] += factor * periods * (grid.edges[step + 1] - grid.edges[step])
    step, left = step_after(grid, position)
    while rest > 0:
        spent[step] += factor * min(left, rest)
        rest -= left
        step, left = next_step(grid, step)


@jit
def _start_round(row: Floats, plan: Plan, mean_gap: float) -> None:
    """The new challenger is a copy of the champion, or keeps only the shape of its rates."""
    row[ROUND], row[LEAD], row[ROUND_EVENTS] = row[ROUND] + 1, 0.0, 0.0
    model, order = plan.challenger, len(plan.ratios)
    _copy(row[plan.champion.weights : plan.champion.end], row[model.weights :])
    if not rules.is_copy(row[ROUND]):
        rates, wanted = row[model.rates : model.sums], (0.6 if order else 1.0) / mean_gap
        factor = wanted / (rates.sum() / len(rates) or wanted)
        for step in range(len(rates)):
            rates[step] *= factor
        for j, ratio in enumerate(plan.ratios):
            row[model.weights + j] = 0.4 / order
            row[model.decays + j] = rules.neutral_decay(row[ROUND], mean_gap) * ratio
            row[model.block_sums + j] = row[model.block_sums + order + j] = 0.0
    start(row, model, Age(plan.schedule.challenger_age, settled=False), mean_gap)


@jit
def start(row: Floats, model: ModelColumns, age: Age, mean_gap: float) -> None:
    """Give a model an age, and statistics whose M-step is that model."""
    order, steps = model.decays - model.weights, model.sums - model.rates
    row[model.age], row[model.settled] = age
    for j in range(order):
        row[model.kernel + j] = weight = row[model.weights + j]
        row[model.kernel + order + j] = weight / row[model.decays + j]
        row[model.kernel + 2 * order + j] = 1.0
    for step in range(steps):
        row[model.exposure + step] = spent = mean_gap / steps
        row[model.immigrants + step] = row[model.rates + step] * spent


@jit
def _copy(source: Floats, target: Floats) -> None:
    for k in range(len(source)):
        target[k] = source[k]
