"""One total of one key within one horizon: how it is forecast, and how its outcomes teach it.

The mean is the first opinion for as long as that does as well as the regression, and else the
regression's. The law around it has a learnt dispersion, and its bounds are then calibrated.
Lengths of time are in horizons.
"""

import math

import numpy as np

from streamhawkes._numeric.jit import jit, jit_inlined, jit_pasted
from streamhawkes._numeric.vector import grow, log
from streamhawkes.adaptive._calibration import CALIBRATION, track_bounds, track_chance
from streamhawkes.adaptive._covariates import COVARIATES, effect_of, learn_elasticity, news_in
from streamhawkes.adaptive._law import Law, hazard_of, possible_dispersion, score_of
from streamhawkes.adaptive._pending import PENDING, next_jitter, offer, remove
from streamhawkes.adaptive._recent import RECENT, add, fade, outage_factor
from streamhawkes.adaptive._regression import (
    REGRESSION,
    describe,
    predict,
    regress,
    relative_error,
    start_regression,
)
from streamhawkes.adaptive._row import Row

SERIES = np.dtype(
    [
        ("horizon", "f8"),  # In the feed's time. It is 0 in a row that has not begun.
        ("is_whole", "?"),
        ("unit", "f8"),  # What one event brings: 1 to a count, and the mean amount to a sum.
        ("events", "f8"),  # Those that `unit` is the mean of.
        ("age", "f8"),  # The horizons that have been learnt from.
        ("forecasts_made", "f8"),  # Decayed. Over `horizons_covered`, the usual number a horizon.
        ("horizons_covered", "f8"),
        ("evidence", "f8"),  # The log odds of the first opinion against the regression,
        ("trust", "f8"),  # and those as a chance.
        ("clustering", "f8"),  # dispersion = (clustering + volatility * mean) * turbulence
        ("volatility", "f8"),
        ("turbulence", "f8"),  # It rises with surprises, and soon goes back to 1.
        ("recent", RECENT),
        ("calibration", CALIBRATION),
        ("regression", REGRESSION),
        ("covariates", COVARIATES),
        ("pending", PENDING),
    ],
    align=True,
)

# A young key leans on its first opinion. No evidence is so strong that a few misses cannot turn it.
_FIRST_EVIDENCE, _MOST_EVIDENCE = 1.0, 16.0
# While the first opinion holds the feed is steady, so its spread is followed this much more slowly.
_CALM = 0.7
# The regression's memory, in horizons, grows with its age. Its first lessons, from when the level
# and the rhythm were hardly known, are thus soon forgotten.
_LEAST_MEMORY, _MOST_MEMORY = 100.0, 3000.0
# In the long run, each horizon moves the median's normal score and the dispersion by these shares.
_BOUND_STEP, _DISPERSION_STEP = 0.01, 0.016
_TURBULENCE_STEP, _TURBULENCE_FADE = 0.03, 0.1
# The most that a squared normal score, and the forecasts of one burst, can count for.
_MOST_SURPRISE, _MOST_WEIGHT = 12.0, 3.0
# The usual number of forecasts in a horizon is a mean over so many. In it, no burst counts as more
# than so many times that number.
_USUAL_HORIZONS, _FLOOD = 200.0, 30.0
# A sum's unit is the mean over so many events.
_UNIT_EVENTS = 1000.0
# After events, one more forecast is skipped for each so many horizons of age, up to a limit.
_THINNING_AGE, _MOST_THINNING = 500.0, 8.0
# Sums of gaps are rounded, so an event this near to a horizon's end is taken to be on it.
_SLACK = 1e-6
_LEAST_MEAN, _MOST_MEAN = 1e-12, 1e18


@jit
def start_series(series: Row, horizon: float, is_whole: bool) -> None:
    """Begin a row of zeros."""
    series.horizon, series.is_whole, series.unit = horizon, is_whole, 1.0 if is_whole else 0.0
    series.clustering, series.volatility, series.turbulence = 1.0, 0.1, 1.0
    series.pending.since_kept = 1.0
    _weigh_evidence(series, _FIRST_EVIDENCE)
    start_regression(series.regression)


@jit_pasted
def wait(series: Row, length: float, pace: float, is_complete: bool) -> None:
    """Let `length` go by without events, and learn from the forecasts that it ends.

    `pace` is the rhythm's mean factor. `is_complete` says that no event is to come at its end.
    """
    pending = series.pending
    if length > 0:
        fade(series.recent, length, pace, series.unit + _LEAST_MEAN)
        pending.since_kept += length
        for i in range(pending.waiting):
            pending.forecasts[i].left -= length
    while pending.waiting and pending.forecasts[0].left < (_SLACK if is_complete else -_SLACK):
        _learn(series, pending.forecasts[0])
        remove(pending, 0)


@jit_inlined
def take_event(series: Row, amount: float, is_merged: bool) -> None:
    """Count what a row has brought, now. One that is merged adds to the event before it."""
    if not series.is_whole:
        _follow_unit(series, amount, is_merged)
    if amount > 0:
        add(series.recent, amount, 0.0, series.unit)
        for i in range(series.pending.waiting):
            series.pending.forecasts[i].total += amount


@jit_pasted
def take_bin(series: Row, length: float, width: float, pace: float, amount: float) -> None:
    """Let `length` go by. Only its last `width` was watched, and `amount` came in that."""
    pending = series.pending
    if length > 1.5 * width:  # Less is only a clock's jitter.
        fade(series.recent, length - width, 0.0, series.unit + _LEAST_MEAN)
        pending.waiting, pending.since_kept = 0, 1.0  # Their outcomes will never be known.
    for i in range(pending.waiting):
        forecast = pending.forecasts[i]
        forecast.total += amount * (forecast.left / width if forecast.left < width - _SLACK else 1)
    if not series.is_whole:
        _follow_unit(series, amount, False)
    if amount > 0:
        series.recent.silence = -width * pace
    wait(series, width, pace, True)
    if amount > 0:
        add(series.recent, amount, width, series.unit)


@jit_inlined
def forecast(series: Row, opinion: float, ahead: float, behind: float, factor: float) -> Law:
    """The law of the coming horizon's total, in units.

    `opinion` is the first opinion of its events, or nan. `ahead` and `behind` are the rhythm's mean
    factors for the coming horizon and the last. `factor` is that of the covariates, or nan.
    """
    made = series.pending.forecasts[series.pending.waiting]
    made.unit = unit = series.unit
    if not math.isnan(opinion):
        opinion = min(max(opinion, _LEAST_MEAN), _MOST_MEAN)
    level = describe(series.recent, unit, opinion, ahead, behind, made.features)
    outage = outage_factor(series.recent, unit)
    made.log_base = log(level * ahead * outage)
    made.news = news_in(series.covariates, factor, series.recent, level) if factor > 0 else 0.0
    log_mean = _regression_of(series, made)
    made.disagreement, made.trust = math.nan, 0.0
    if not math.isnan(opinion):
        made.disagreement, made.trust = log(opinion * outage) - log_mean, series.trust
        log_mean += made.trust * made.disagreement
    made.mean = _mean_of(log_mean)
    made.dispersion = _dispersion(series, made.mean)
    return Law(made.mean, made.dispersion, series.is_whole)


@jit_inlined
def await_outcome(series: Row, is_after_event: bool) -> None:
    """Have the last `forecast` checked when its horizon has gone by, or one that is like it."""
    thinning = min(1 + series.age / _THINNING_AGE, _MOST_THINNING)
    offer(series.pending, thinning if is_after_event else 1.0)


@jit
def _learn(series: Row, made: Row) -> None:
    """Learn from a forecast whose outcome is known."""
    total, law = made.total / made.unit, Law(made.mean, made.dispersion, series.is_whole)
    full_weight = _share_of_a_horizon(series, made)
    # The forecasts of one burst share its luck, so they teach less than their number, though more
    # than their time. Only the bounds go by number, since it is each record's bound that must hold.
    weight = min(math.sqrt(full_weight * made.covers), 1.0)
    series.age += made.covers

    score = score_of(law, total, next_jitter(series.pending))
    haste = 1 - _CALM * made.trust
    youth = 1 + 2 / (1 + series.age / _USUAL_HORIZONS)
    step = haste * youth * _BOUND_STEP * min(full_weight, _MOST_WEIGHT)
    track_bounds(series.calibration, law, score, step)
    track_chance(series.calibration, hazard_of(law), total > 0, weight)

    mean = _mean_of(_regression_of(series, made))
    dispersion = _dispersion(series, mean)
    error = relative_error(total, mean, dispersion)
    memory = min(_LEAST_MEMORY + series.age / 2, _MOST_MEMORY)
    variance = dispersion / mean + 1e-4
    regress(series.regression, made.features, error, variance, weight, memory)
    if made.news:
        learn_elasticity(series.covariates, made.news, error, variance, weight, memory)
    if not math.isnan(made.disagreement):
        _judge_opinion(series, made, total, weight)
    _follow_dispersion(series, made, score, weight, haste)


@jit_inlined
def _regression_of(series: Row, made: Row) -> float:
    """The log of the regression's mean for a forecast, with what has been learnt by now."""
    effects = predict(series.regression, made.features) + effect_of(series.covariates, made.news)
    return float(made.log_base + effects)


@jit_inlined
def _share_of_a_horizon(series: Row, made: Row) -> float:
    """Overlapping forecasts say much the same, so those of a usual horizon weigh 1 together."""
    number, keeps = made.stands_for, 1 - made.covers / _USUAL_HORIZONS
    if series.age > 10:
        number = min(number, _FLOOD * series.forecasts_made / series.horizons_covered)
    series.forecasts_made = keeps * series.forecasts_made + number
    series.horizons_covered = keeps * series.horizons_covered + made.covers
    return float(number * series.horizons_covered / series.forecasts_made)


@jit_inlined
def _judge_opinion(series: Row, made: Row, total: float, weight: float) -> None:
    """Add the log-likelihood ratio of the first opinion to the regression, to second order."""
    apart = made.disagreement
    error = relative_error(total, made.mean, made.dispersion) + made.trust * apart
    variance = made.dispersion / made.mean + apart**2 / 4
    _weigh_evidence(series, weight * apart * (error - apart / 2) / variance)


@jit_inlined
def _weigh_evidence(series: Row, more: float) -> None:
    series.evidence = min(max(series.evidence + more, -_MOST_EVIDENCE), _MOST_EVIDENCE)
    series.trust = 1 / (1 + grow(-series.evidence))


@jit_inlined
def _follow_dispersion(series: Row, made: Row, score: float, weight: float, haste: float) -> None:
    """Squared normal scores should be 1 on average. Each part moves by its share of the blame."""
    # An outcome that was all but sure to be 0 says nothing of the spread.
    surprise = (min(score**2, _MOST_SURPRISE) - 1) * min(made.mean, 1.0)
    step = weight * surprise * max(haste * _DISPERSION_STEP, 4 / (series.age + 10))
    blame = series.clustering / (series.clustering + series.volatility * made.mean)
    step /= blame**2 + (1 - blame) ** 2
    series.clustering = min(max(series.clustering * (1 + step * blame), 1e-3), 1e9)
    series.volatility = min(max(series.volatility * (1 + step * (1 - blame)), 1e-6), 8.0)
    change = haste * _TURBULENCE_STEP * surprise + _TURBULENCE_FADE * (1 / series.turbulence - 1)
    series.turbulence = min(series.turbulence * (1 + made.covers * change), 20.0)


@jit_inlined
def _follow_unit(series: Row, amount: float, is_merged: bool) -> None:
    if not is_merged or series.events == 0:
        series.events = min(series.events + 1, _UNIT_EVENTS)
        series.unit -= series.unit / series.events
    # One absurd amount must not be the unit for thousands of events.
    most = _UNIT_EVENTS * series.unit if series.events > 10 and series.unit > 0 else amount
    series.unit += min(amount, most) / series.events


@jit_inlined
def _dispersion(series: Row, mean: float) -> float:
    usual = series.clustering + series.volatility * mean
    return possible_dispersion(mean, usual * series.turbulence)


@jit_inlined
def _mean_of(log_mean: float) -> float:
    return min(max(grow(min(log_mean, 50.0)), _LEAST_MEAN), _MOST_MEAN)
