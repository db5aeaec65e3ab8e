"""What a Hawkes learner does at the end of a block: its M-steps, and perhaps a new round."""

import math

from streamhawkes._base import Floats
from streamhawkes._numeric.jit import jit, jit_inlined
from streamhawkes.learn._learner import FIRST_GAPS
from streamhawkes.learn.online import _champion as rules
from streamhawkes.learn.online._champion import Age
from streamhawkes.learn.online.hawkes import _columns as col
from streamhawkes.learn.online.hawkes._columns import ModelColumns, Plan

_LEAST_IMMIGRANTS, _LEAST_WEIGHT, _MOST_WEIGHT = 1e-6, 1e-5, 1e4


@jit
def end_block(row: Floats, packed_plan: Floats) -> None:
    """Renew the champion and the challenger. A stream with no model gets its first here."""
    plan, has_model = col.unpacked(packed_plan), row[col.VERSION] > 0
    at = col.columns(plan.types, len(plan.sources))
    mean_gap = row[col.BLOCK_TIME] / (col.BLOCK if has_model else FIRST_GAPS)
    if has_model:
        _m_step(row, plan, at.champion)
    else:
        row[col.HORIZON], row[col.ROUND] = 2 * mean_gap, 1.0
        _start_neutral(row, plan, at.champion, mean_gap)
    row[col.ROUND_EVENTS] += col.BLOCK
    if row[col.ROUND] <= plan.schedule.rounds:
        has_challenger = has_model and row[col.ROUND] > 0
        if has_challenger:
            _m_step(row, plan, at.challenger)
        so_far = row[col.ROUND], row[col.LEAD], row[col.ROUND_EVENTS], plan.schedule.trial
        if (not has_challenger or rules.is_over(*so_far)) and mean_gap > 0:
            if row[col.LEAD] >= rules.WINNING_LEAD:
                _copy(row, source=at.challenger, target=at.champion)
            row[col.ROUND] += 1.0
            row[col.LEAD] = row[col.ROUND_EVENTS] = 0.0
            if rules.is_copy(row[col.ROUND]):
                _copy(row, source=at.champion, target=at.challenger)
                young = Age(plan.schedule.challenger_age, settled=False)
                start(row, plan, at.challenger, young, mean_gap)
            else:
                _start_neutral(row, plan, at.challenger, mean_gap)
    row[col.VERSION] += 1.0
    row[col.BLOCK_EVENTS] = row[col.BLOCK_TIME] = 0.0


@jit_inlined
def _m_step(row: Floats, plan: Plan, model: ModelColumns) -> None:
    """Its limits have no unit. A parameter that the statistics leave open stays."""
    channels, exposure = len(plan.sources), row[model.exposure]
    for i in range(plan.types):
        rate = max(row[model.immigrants + i], _LEAST_IMMIGRANTS) / exposure
        if 0 < rate < math.inf:
            row[model.rates + i] = rate
    # Channels that share a decay pool their children, and keep their delay in the first of them.
    first, children = 0, 0.0
    for c in range(channels):
        if c != first:
            row[model.delay + first] += row[model.delay + c]
            row[model.delay + c] = 0.0
        for i in range(plan.types):
            link = i * channels + c
            children += row[model.children + link]
            if plan.links[link] > 0 and row[model.parents + c] > 1e-9:
                weight = row[model.children + link] / row[model.parents + c]
                row[model.weights + link] = min(max(weight, _LEAST_WEIGHT), _MOST_WEIGHT)
        if c + 1 == channels or plan.pools[c + 1] != plan.pools[c]:
            decay = children / row[model.delay + first]
            if children > 1e-30 and 1e-12 < decay * exposure < 1e18:
                for pooled in range(first, c + 1):
                    row[model.decays + pooled] = decay
            first, children = c + 1, 0.0
    _forget(row, plan, model, rules.older(Age(row[model.age], row[model.settled] > 0), col.BLOCK))


@jit_inlined
def _forget(row: Floats, plan: Plan, model: ModelColumns, age: Age) -> None:
    """Set a model's age, and make room in its running averages for the coming block."""
    share = rules.renewed_share(age, plan.schedule.least_step, col.BLOCK)
    row[model.age], row[model.settled] = age
    row[model.share] = share / col.BLOCK
    row[model.exposure] *= 1 - share
    for k in range(model.immigrants, model.end):
        row[k] = row[k] * (1 - share) if row[k] > 1e-250 else 0.0


@jit
def start(row: Floats, plan: Plan, model: ModelColumns, age: Age, mean_gap: float) -> None:
    """Give a model an age, and statistics whose M-step is that model."""
    row[model.exposure], channels = mean_gap, len(plan.sources)
    for i in range(plan.types):
        row[model.immigrants + i] = row[model.rates + i] * mean_gap
    for c in range(channels):
        row[model.parents + c], row[model.delay + c] = 1 / plan.types, 0.0
        for link in range(c, len(plan.links), channels):
            row[model.children + link] = children = row[model.weights + link] / plan.types
            row[model.delay + c] += children / row[model.decays + c]
    _forget(row, plan, model, age)


@jit
def _start_neutral(row: Floats, plan: Plan, model: ModelColumns, mean_gap: float) -> None:
    """Half of the events are immigrants, and all links share the other half evenly."""
    row[model.rates : model.end] = 0.0
    row[model.rates : model.weights] = 0.5 / (plan.types * mean_gap)
    weight = 0.5 * plan.types / max(plan.links.sum(), 1.0)
    for link, exists in enumerate(plan.links):
        row[model.weights + link] = weight * exists
    for c, ratio in enumerate(plan.ratios):
        row[model.decays + c] = rules.neutral_decay(row[col.ROUND], mean_gap) * ratio
    start(row, plan, model, Age(plan.schedule.challenger_age, settled=False), mean_gap)


@jit
def _copy(row: Floats, source: ModelColumns, target: ModelColumns) -> None:
    for k in range(source.end - source.rates):
        row[target.rates + k] = row[source.rates + k]
