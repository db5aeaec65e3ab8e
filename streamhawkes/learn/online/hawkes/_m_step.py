"""What a Hawkes learner does at the end of a block: its M-steps, and the contest's verdict."""

import math

from streamhawkes._base import Floats
from streamhawkes._numeric.jit import jit
from streamhawkes.learn._learner import WARM_UP
from streamhawkes.learn.online._champion import (
    WIN,
    is_copy,
    is_over,
    neutral_decay,
    older,
    renewed_share,
)
from streamhawkes.learn.online.hawkes import _layout as place
from streamhawkes.learn.online.hawkes._layout import Layout

_LEAST_SHARE, _LEAST_WEIGHT, _MOST_WEIGHT = 1e-6, 1e-5, 1e4


@jit
def conclude_block(row: Floats, plan: Floats, at: Layout) -> None:
    """Both M-steps, and the contest's verdict."""
    own, rival = at.own, at.own + at.size
    mean_gap = row[place.SPAN] / (place.BLOCK if row[place.VERSION] > 0 else WARM_UP)
    if row[place.VERSION] == 0:
        _start_neutral(row, plan, at, own, 1.0, mean_gap)
        row[place.HORIZON], row[place.ROUND] = 2 * mean_gap, 1.0
    else:
        _maximise(row, plan, at, own)
    row[place.TRIED] += place.BLOCK
    if row[place.ROUND] <= plan[place.ROUNDS]:
        first = row[place.ROUND] == 0 or row[place.VERSION] == 0
        if not first:
            _maximise(row, plan, at, rival)
        over = is_over(row[place.ROUND], row[place.LEAD], row[place.TRIED], plan[place.TRIAL])
        if (first or over) and mean_gap > 0:
            if row[place.LEAD] >= WIN:
                _copy(row, rival, own, at.size)
            row[place.ROUND] += 1.0
            row[place.LEAD] = row[place.TRIED] = 0.0
            if is_copy(row[place.ROUND]):
                _copy(row, own, rival, at.size)
                begin(row, plan, at, rival, plan[place.YOUNG], mean_gap)
            else:
                _start_neutral(row, plan, at, rival, row[place.ROUND], mean_gap)
    row[place.VERSION] += 1.0
    row[place.TICK] = row[place.SPAN] = 0.0


@jit
def _maximise(row: Floats, plan: Floats, at: Layout, side: int) -> None:
    """The M-step, within limits that have no unit. What the statistics leave open stays."""
    groups, mask, time = place.SOURCES + at.c, place.SOURCES + 3 * at.c, row[side + place.EXPOSURE]
    for i in range(at.d):
        rate = max(row[side + at.immigrants + i], _LEAST_SHARE) / time
        if 0 < rate < math.inf:
            row[side + place.RATES + i] = rate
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
    row[side + place.AGE] = older(row[side + place.AGE], place.BLOCK)
    _forget(row, plan, at, side)


@jit
def _forget(row: Floats, plan: Floats, at: Layout, side: int) -> None:
    """Make room in the running averages for the coming block."""
    share = renewed_share(row[side + place.AGE], plan[place.LEAST_STEP], place.BLOCK)
    row[side + place.SHARE] = share / place.BLOCK
    row[side + place.EXPOSURE] *= 1 - share
    for k in range(side + at.immigrants, side + at.size):
        row[k] = row[k] * (1 - share) if row[k] > 1e-250 else 0.0


@jit
def begin(row: Floats, plan: Floats, at: Layout, side: int, age: float, mean_gap: float) -> None:
    """Give a model an age, and statistics whose M-step is that model."""
    row[side + place.AGE], row[side + place.EXPOSURE] = age, mean_gap
    for i in range(at.d):
        row[side + at.immigrants + i] = row[side + place.RATES + i] * mean_gap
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
    mask = plan[place.SOURCES + 3 * at.c :]
    row[side : side + at.size] = 0.0
    for i in range(at.d):
        row[side + place.RATES + i] = 0.5 / (at.d * mean_gap)
    weight = 0.5 * at.d / max(mask.sum(), 1.0)
    for link in range(len(mask)):
        row[side + at.w + link] = weight * mask[link]
    for c in range(at.c):
        row[side + at.b + c] = neutral_decay(round_, mean_gap) * plan[place.SOURCES + 2 * at.c + c]
    begin(row, plan, at, side, plan[place.YOUNG], mean_gap)


@jit
def _copy(row: Floats, source: int, target: int, size: int) -> None:
    for k in range(size):
        row[target + k] = row[source + k]
