"""How fast online EM forgets, and which of a stream's three models serves its forecasts.

The *champion* is the model that is being learnt. EM only climbs the hill that it stands on, and a
flood or a poor start can leave it on a low one. So a *challenger* learns beside it with larger
steps, and starts over in each *round*: by turns from neutral values, and as a copy of the champion.
Its *lead* is Page's cumulative sum of the nats by which it scores events better.

What was learnt can be worse than what was given, as when a passing regime ends. So the given model,
the *baseline*, scores each event too, and serves unless the champion has an *advantage* over it.
"""

import math
from typing import NamedTuple

from streamhawkes._numeric.jit import jit, jit_inlined
from streamhawkes.model import Model

WINNING_LEAD = 20.0
"""The nats at which a challenger becomes the champion. Against the true model, chance alone gives
such a lead less than once in exp(20) events."""

MOST_ADVANTAGE, _LEAST_ADVANTAGE, _MARGIN = 12.0, -50.0, 1.0
"""Nats: the limits of the champion's advantage, and how far past 0 it goes before the other model
serves. With less to lose, chance would often bring back a poor baseline."""

_DEBT_KEPT = 0.97
"""The share of a disadvantage beyond the margin that is left after an event. A champion that has
just lost heavily must not return on one lucky event, nor be kept out for long."""

_PROMISING_LEAD, _COPY_HANDICAP = 3.0, 0.05
_EXPONENT, _HARMONIC, _SETTLING_AGE = 0.6, 50.0, 8192.0


class Age(NamedTuple):
    """What sets the size of a model's steps.

    A young model has far to go, so after n events its step is n^-0.6, and later 50 / n. A settled
    one's statistics are the mean over its `events`, with weights that halve in each half-life.
    """

    events: float
    settled: bool

    @classmethod
    def restored(cls, events: float, settled: float | None = None) -> "Age":
        """From a snapshot. Formats 1 and 2 have one number, to which settling added 2**40."""
        if settled is None:
            settled, events = divmod(events, 2.0**40)
        return cls(float(events), bool(settled))


class Schedule(NamedTuple):
    """The steps and rounds that suit a model with so many parameters.

    Attributes:
        least_step: the step that the half-life gives.
        given_age: the events that a given model counts as. It starts settled.
        challenger_age: those that a challenger starts with. It starts young.
        trial: the events that a challenger has in which to take a lead.
        rounds: how many challengers there are; without forgetting, only enough to mend the start.
    """

    least_step: float
    given_age: float
    challenger_age: float
    trial: float
    rounds: float

    @classmethod
    def of(cls, parameters: int, half_life: float | None) -> "Schedule":
        # The noise of a step s costs about s / 4 nats an event for each parameter.
        step = 0.3 / max(parameters, 9)
        return cls(
            least_step=0.0 if half_life is None else math.log(2) / half_life,
            given_age=167.0 * parameters,
            challenger_age=min(math.pow(step, -1 / _EXPONENT), _HARMONIC / step),
            trial=4096 * max(parameters / 9, 1.0),
            rounds=6.0 if half_life is None else math.inf,
        )


def usual_gap(model: Model) -> float:
    """The mean gap at which a given model's first statistics are set; 0 if it has no events."""
    gap = model.time_scale * max(1 - model.branching_ratio, 0.05)
    return gap if gap < math.inf else 0.0


@jit
def renewed_share(age: Age, least_step: float, events: float) -> float:
    """The share of the statistics that so many more events replace."""
    if not age.settled:
        step = min(math.pow(age.events, -_EXPONENT), _HARMONIC / age.events)
        return -math.expm1(-events * max(step, least_step))
    if least_step == 0:
        return events / (age.events + events)
    return math.expm1(-least_step * events) / math.expm1(-least_step * (age.events + events))


@jit
def older(age: Age, events: float) -> Age:
    """The age after so many more events. On settling, the step stays what it was."""
    if not age.settled and age.events < _SETTLING_AGE <= age.events + events:
        return Age(float(math.floor(math.pow(_SETTLING_AGE, _EXPONENT))), settled=True)
    return Age(age.events + events, age.settled)


@jit
def is_copy(round_: float) -> bool:
    """Whether this round's challenger starts as a copy of the champion. Rounds count from 1."""
    return int(round_) % 2 == 0


@jit
def handicap(round_: float) -> float:
    """The nats an event that a challenger concedes, so that a copy wins only after real change."""
    return _COPY_HANDICAP if is_copy(round_) else 0.0


@jit
def is_over(round_: float, lead: float, events: float, trial: float) -> bool:
    """Whether a round ends: the challenger has won, or has had its time and shows no promise."""
    trial = trial / 4 if is_copy(round_) else trial
    hopeless = (events >= trial and lead < _PROMISING_LEAD) or events >= 8 * trial
    return lead >= WINNING_LEAD or hopeless


@jit_inlined
def against_baseline(advantage: float, serves: bool, gain: float) -> tuple[float, bool]:
    """The champion's advantage, and whether it serves, once it has scored `gain` nats better."""
    if not math.isnan(gain):  # An event that neither model can explain counts for neither.
        advantage = min(max(advantage + gain, _LEAST_ADVANTAGE), MOST_ADVANTAGE)
    if advantage < -_MARGIN:
        advantage = _DEBT_KEPT * (advantage + _MARGIN) - _MARGIN
    return advantage, advantage > (-_MARGIN if serves else _MARGIN)


@jit
def neutral_decay(round_: float, mean_gap: float) -> float:
    """The slowest decay of a neutral start. Rounds try one time scale after another."""
    return (1.0, 20.0, 0.2)[int(round_) // 2 % 3] / mean_gap


def decay_ratios(order: int) -> list[float]:
    """The ratios of a neutral start's decays to its slowest."""
    ratio = min(10.0, 1e5 ** (1 / max(order - 1, 1)))
    return [ratio**power for power in range(order)]
