"""The columns of the row of floats that holds all that one stream has learnt.

A row has the single numbers named below, three parts with an entry for each type, and then the
champion, the challenger and, if a model was given, the baseline (see `_champion.py`). A *channel*
is one exponential of the kernel: it carries the events of one source type at one decay.
"""

from typing import NamedTuple

import numpy as np

from streamhawkes._base import Floats
from streamhawkes._numeric.jit import jit_inlined
from streamhawkes.learn.online._champion import Schedule

BLOCK = 32
"""Events from one M-step to the next."""

# The last event's time, number and intensity; the model's version, which is 0 while there is none;
# the horizon that a stream with no model has found; and whether any time has passed.
TIME, EVENTS, INTENSITY, VERSION, HORIZON, STARTED = range(6)
# The events and the time since the last M-step; the challenger's lead, its round and its events.
BLOCK_EVENTS, BLOCK_TIME, LEAD, ROUND, ROUND_EVENTS = range(6, 11)
ADVANTAGE, CHAMPION_SERVES, _SINGLE_NUMBERS = range(11, 14)


class ModelColumns(NamedTuple):
    """Where each part of one model begins. The baseline, which learns nothing, ends at `age`."""

    rates: int  # mu, by type
    weights: int  # w, by target type and then channel
    decays: int  # b, by channel, as the next four are
    after: int  # A: the sum of exp(-b lag) just after the last event
    before: int  # B: the same just before it
    aged: int  # C: the sum of lag * exp(-b lag)
    due: int  # The parents whose children fell due in the last gap
    age: int
    settled: int
    share: int  # The weight of each event of this block in the running averages, which follow
    exposure: int
    immigrants: int  # by type
    children: int  # by target type and then channel
    delay: int  # by channel
    parents: int  # by channel
    end: int


class Columns(NamedTuple):
    """The numbers of types and channels, and where each part of a row begins."""

    types: int
    channels: int
    intensities: int  # Each type's, just before the last event
    compensators: int  # Each type's, since its last event
    seen: int  # Whether each type has had an event at the last time
    champion: ModelColumns
    challenger: ModelColumns
    baseline: ModelColumns


@jit_inlined
def columns(types: int, channels: int) -> Columns:
    champion = _model_columns(_SINGLE_NUMBERS + 3 * types, types, channels)
    challenger = _model_columns(champion.end, types, channels)
    return Columns(
        types=types,
        channels=channels,
        intensities=_SINGLE_NUMBERS,
        compensators=_SINGLE_NUMBERS + types,
        seen=_SINGLE_NUMBERS + 2 * types,
        champion=champion,
        challenger=challenger,
        baseline=_model_columns(challenger.end, types, channels),
    )


@jit_inlined
def _model_columns(rates: int, types: int, channels: int) -> ModelColumns:
    decays = rates + types + types * channels
    after, before, aged, due, age = _five_parts(decays + channels, channels)
    age, settled, share, exposure, immigrants = _five_parts(age, 1)
    delay = immigrants + types + types * channels
    return ModelColumns(
        rates, rates + types, decays, after, before, aged, due, age, settled, share, exposure,
        immigrants, immigrants + types, delay, delay + channels, delay + 2 * channels,
    )  # fmt: skip


@jit_inlined
def _five_parts(first: int, size: int) -> tuple[int, int, int, int, int]:
    return first, first + size, first + 2 * size, first + 3 * size, first + 4 * size


@jit_inlined
def serving(row: Floats, at: Columns) -> ModelColumns:
    """The model that scores events and makes forecasts."""
    return at.champion if row[CHAMPION_SERVES] else at.baseline


class Plan(NamedTuple):
    """What the streams that start from one model share."""

    types: int
    schedule: Schedule
    sources: Floats  # Each channel's source type
    pools: Floats  # Equal for the channels, side by side, that share a decay
    ratios: Floats  # Of each channel's decay to the slowest, at a neutral start
    links: Floats  # 1 for each weight that the model has, and else 0

    def packed(self) -> Floats:
        """As one array, which a lone event passes to compiled code much faster than a tuple."""
        numbers = [self.types, len(self.sources), *self.schedule]
        return np.concatenate([numbers, self.sources, self.pools, self.ratios, self.links])


@jit_inlined
def unpacked(packed: Floats) -> Plan:
    types, channels, least_step, given_age, challenger_age, trial, rounds = packed[:7]
    schedule = Schedule(least_step, given_age, challenger_age, trial, rounds)
    sources, pools, ratios, links, _ = _five_parts(7, int(channels))
    parts = packed[sources:pools], packed[pools:ratios], packed[ratios:links], packed[links:]
    return Plan(int(types), schedule, *parts)
