"""How fast online EM forgets, and which of its models forecasts.

EM only climbs the hill that it stands on, and a flood or a poor start can leave it on a low one.
So a second model learns beside the first, with larger steps, and starts over from time to time:
by turns from neutral values at the stream's present time scale, and from the learnt model. Both
score each event before they learn from it, and Page's cumulative sum of the differences decides.

What was learnt can be worse than what was given, as when a passing regime ends. So the given model
goes on scoring each event too, and forecasts whenever it has lately scored better.
"""

import math
from typing import NamedTuple

from streamhawkes._numeric.jit import jit, jit_inlined

WIN = 20.0
"""The lead in nats at which a challenger takes over. Against the true model, chance alone gives
such a lead less than once in exp(20) events."""

MOST_AHEAD, _MOST_BEHIND, _MARGIN = 12.0, 50.0, 1.0
"""Nats: the limits of the learnt model's standing against the given one, and the standing at which
they change places. With less to lose, chance would often bring back a poor given model."""

_OWED = 0.97
"""The share of a debt beyond the margin that is left after an event. A learnt model that has just
lost heavily must not return on one lucky event, nor be kept out for long."""

_PROMISE = 3.0
_COPY_HANDICAP = 0.05
_EXPONENT, _HARMONIC = 0.6, 50.0

_GROWN_UP, _SETTLED = 8192.0, 2.0**40
"""At the first age a model settles. Its age is then the second, plus the events that it weighs."""


class Schedule(NamedTuple):
    """The ages, in events, that set the steps of a model with so many parameters.

    Attributes:
        least_step: the step that the half-life gives.
        trusted: the age with which a given model starts.
        young: the age with which a challenger starts.
        trial: the events that a challenger has in which to take a lead.
        rounds: how many challengers there are; without forgetting, only enough to mend the start.
    """

    least_step: float
    trusted: float
    young: float
    trial: float
    rounds: float

    @classmethod
    def of(cls, parameters: int, half_life: float | None) -> "Schedule":
        # The noise of a step s costs about s / 4 nats an event for each parameter.
        return cls(
            0.0 if half_life is None else math.log(2) / half_life,
            _SETTLED + 167 * parameters,
            _age_at(0.3 / max(parameters, 9)),
            4096 * max(parameters / 9, 1.0),
            6.0 if half_life is None else math.inf,
        )


def _age_at(step: float) -> float:
    return min(math.pow(step, -1 / _EXPONENT), _HARMONIC / step)


@jit
def renewed_share(age: float, least_step: float, events: float) -> float:
    """The share of the statistics that so many events replace.

    A young model has far to go, so its step is age^-0.6, and later 50 / age. A settled one's
    statistics are the mean over its events, with weights that halve in each half-life.
    """
    if age >= _SETTLED:
        count = age - _SETTLED + events
        if least_step == 0:
            return events / count
        return math.expm1(-least_step * events) / math.expm1(-least_step * count)
    step = min(math.pow(age, -_EXPONENT), _HARMONIC / age)
    return -math.expm1(-events * max(step, least_step))


@jit
def older(age: float, events: float) -> float:
    """The age after so many more events. On settling, the step stays what it was."""
    if age < _GROWN_UP <= age + events:
        return _SETTLED + math.floor(math.pow(_GROWN_UP, _EXPONENT))
    return age + events


@jit
def is_copy(round_: float) -> bool:
    """Whether this round's challenger starts from the learnt model. Rounds count from 1."""
    return int(round_) % 2 == 0


@jit
def handicap(round_: float) -> float:
    """The nats an event that a challenger concedes, so that a copy wins only after real change."""
    return _COPY_HANDICAP if is_copy(round_) else 0.0


@jit
def is_over(round_: float, lead: float, events: float, trial: float) -> bool:
    """Whether a round ends: the challenger has won, or has had its time and shows no promise."""
    trial = trial / 4 if is_copy(round_) else trial
    return lead >= WIN or (events >= trial and lead < _PROMISE) or events >= 8 * trial


@jit_inlined
def judge(standing: float, leads: bool, gain: float) -> tuple[float, bool]:
    """The learnt model's standing and whether it leads, after an event that it scored better by so
    much than the given model. One that neither can explain counts for neither."""
    if not math.isnan(gain):
        standing = min(max(standing + gain, -_MOST_BEHIND), MOST_AHEAD)
    if standing < -_MARGIN:
        standing = _OWED * (standing + _MARGIN) - _MARGIN
    return standing, standing > (-_MARGIN if leads else _MARGIN)


@jit
def neutral_decay(round_: float, mean_gap: float) -> float:
    """The slowest decay of a neutral start. Rounds try one time scale after another."""
    return (1.0, 20.0, 0.2)[int(round_) // 2 % 3] / mean_gap


def ladder(order: int) -> list[float]:
    """The ratios of a neutral start's decays to its slowest."""
    ratio = min(10.0, 1e5 ** (1 / max(order - 1, 1)))
    return [ratio**p for p in range(order)]
