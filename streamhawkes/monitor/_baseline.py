"""What a key is expected to do: its rhythm times a level, which incidents do not teach."""

import math

import numpy as np

from streamhawkes._numeric.jit import jit, jit_inlined
from streamhawkes.adaptive import busy_hours, observe_bin, rescale, start_rhythm
from streamhawkes.monitor._state import Rules

Baseline = np.record

# The forecast's level follows a week's creep, which here is to be an incident. So this one's
# half-life is longer: this many paces, or this share of the time between false incidents.
_LEVEL_PACES, _LEVEL_SHARE = 10.0, 1 / 3
_CUSHION = 0.12  # The share of the mean rate that is added.
_SATURDAY = 48  # In hours from the start of a Thursday, as 1 January 1970 was.


@jit_inlined
def shift_at(rules: Rules, time: float) -> float:
    """How far local time is ahead of open time, just after `time`."""
    span = int(np.searchsorted(rules.shift_from, time, "right")) - 1
    return float(rules.shifts[max(span, 0)])


@jit
def start_baseline(baseline: Baseline, rules: Rules, time: float) -> None:
    baseline.hour = (rules.day or rules.pace) / 24
    start_rhythm(baseline.rhythm, (time + shift_at(rules, time)) / baseline.hour, rules.day > 0)


@jit
def expected_in(baseline: Baseline, start: float, length: float) -> float:
    """The events that are due in a stretch of local time."""
    if baseline.busy_hours == 0:
        return 0.0
    busy = busy_hours(baseline.rhythm, start / baseline.hour, length / baseline.hour)
    return float(busy * baseline.hour * mean_rate(baseline))


@jit_inlined
def mean_rate(baseline: Baseline) -> float:
    return float((baseline.events + 0.5) / (baseline.busy_hours * baseline.hour))


@jit_inlined
def usual_scale(baseline: Baseline) -> float:
    """What covariates have lately multiplied the level by, as the events show it."""
    return float(1 + baseline.explained / (baseline.events + 0.5))


@jit
def cushion(baseline: Baseline, rate: float) -> float:
    """What the sums of steep surges multiply an expected `rate` by: more than 1 in quiet hours.

    Those are the hours that are known least well, and in which a few events look like many.
    """
    return max(1.0, (1 + _CUSHION * mean_rate(baseline) / rate) / (1 + _CUSHION))


@jit
def teach(
    baseline: Baseline,
    rules: Rules,
    start: float,
    length: float,
    count: float,
    uncapped: float,
    tempered: float,
    explained: float = 0.0,
) -> None:
    """Learn of `count` events in a stretch of local time, and so many more from covariates."""
    hour = baseline.hour
    busy = observe_bin(baseline.rhythm, (start + length) / hour, length / hour, count)
    keeps = 0.5 ** (length / max(_LEVEL_PACES * rules.pace, _LEVEL_SHARE * rules.between))
    baseline.events = keeps * baseline.events + count
    baseline.uncapped = keeps * baseline.uncapped + uncapped
    baseline.tempered = keeps * baseline.tempered + tempered
    baseline.explained = keeps * baseline.explained + explained
    baseline.busy_hours = keeps * baseline.busy_hours + busy


@jit
def is_routine(baseline: Baseline, time: float, age: float, in_incident: bool) -> bool:
    """Whether an incident at this local time may be the rhythm, which has then to learn it.

    So it is in a key's first day and first weekend, and where the same hour of the week before had
    one too. Otherwise a new nightly job would page for ever.
    """
    hour = math.floor(time / baseline.hour)
    of_week = hour % 168
    if hour != baseline.last_hour:
        baseline.last_hour, baseline.recurs = hour, baseline.withheld[of_week]
        baseline.withheld[of_week] = False
    if not (in_incident and baseline.rhythm.cyclic):
        return False
    baseline.withheld[of_week] = True
    days = age / (24 * baseline.hour)
    return bool(baseline.recurs or days < 1 or (days < 7 and 0 <= of_week - _SATURDAY < 48))


@jit
def accept(baseline: Baseline, factor: float) -> None:
    """Take it that the level has changed by `factor` for good."""
    baseline.events *= factor
    baseline.uncapped *= factor
    baseline.tempered *= factor
    baseline.explained *= factor
    baseline.withheld[:] = False
    rescale(baseline.rhythm, factor)
