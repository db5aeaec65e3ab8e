"""The mean: a log-linear regression on what has come lately, learnt by an extended Kalman filter.

log mean = log(level * rhythm) + weights . features
"""

import math

import numpy as np

from streamhawkes._base import Floats
from streamhawkes._numeric.jit import jit_inlined, jit_reordered
from streamhawkes._numeric.vector import log
from streamhawkes.adaptive._recent import ONE_HORIZON, SLOWEST
from streamhawkes.adaptive._row import Row

# The first features are the log of each shorter span's rate over the level. Then come:
(
    _MEAN_RATIO,  # the log of their plain mean, in which bursts add up as in a Hawkes model;
    _CURVE,  # how far the last horizon was from the level, either way;
    _OPINION,  # the log of the first opinion over the level;
    _AHEAD,  # the log of the rhythm's factor for the coming horizon,
    _BEHIND,  # and for the last one;
    _CONSTANT,
    FEATURES,
) = range(SLOWEST, SLOWEST + 7)

REGRESSION = np.dtype(
    [
        ("weights", "f8", FEATURES),
        ("covariance", "f8", (FEATURES, FEATURES)),
        ("gains", "f8", FEATURES),  # Room for one step's work.
    ],
    align=True,
)

# The first opinion counts as so many events in the level, and the level as so many in each span.
_OPINION_EVENTS, LEVEL_EVENTS = 3.0, 3.0
# No outcome counts as more than so many deviations above its forecast, plus one event.
_MOST_DEVIATIONS = 4.0


def _prior() -> tuple[Floats, Floats]:
    """Real feeds remember on every scale. So all spans start alike, with a sum near 1."""
    weights, variances = np.zeros(FEATURES), np.full(FEATURES, 0.02)
    weights[:SLOWEST], variances[:SLOWEST] = 0.12, 0.03
    weights[_MEAN_RATIO], variances[_MEAN_RATIO] = 0.1, 0.01
    weights[_OPINION], variances[_OPINION] = 0.15, 0.04
    variances[_CONSTANT] = 0.05
    # Their sum is surer than its parts: 70% of its variance is taken out.
    with_sum = np.where(weights > 0, variances, 0.0)
    return weights, np.diag(variances) - 0.7 * np.outer(with_sum, with_sum) / with_sum.sum()


_PRIOR_WEIGHTS, _PRIOR_COVARIANCE = _prior()


@jit_inlined
def start_regression(regression: Row) -> None:
    for i in range(FEATURES):
        regression.weights[i] = _PRIOR_WEIGHTS[i]
        for j in range(FEATURES):
            regression.covariance[i, j] = _PRIOR_COVARIANCE[i, j]


@jit_inlined
def describe(
    recent: Row, unit: float, opinion: float, ahead: float, behind: float, features: Floats
) -> float:
    """Fill in the features of this moment, and give the level: units for each busy horizon.

    `opinion` is in units, or nan. `ahead` and `behind` are the rhythm's factors.
    """
    observed, busy = recent.observed[SLOWEST] / unit, recent.busy[SLOWEST]
    if math.isnan(opinion):
        level = (observed + 0.5) / (busy + 1e-12)
    else:
        level = (observed + _OPINION_EVENTS) / (busy + _OPINION_EVENTS / opinion)
    ratios, prior = 0.0, LEVEL_EVENTS * unit
    for k in range(SLOWEST):
        ratio = (recent.observed[k] + prior) / (level * unit * recent.busy[k] + prior)
        features[k], ratios = log(ratio), ratios + ratio
    features[_MEAN_RATIO] = mean_ratio = log(ratios / SLOWEST)
    last = abs(features[ONE_HORIZON])
    features[_CURVE] = last**2 / (2 + 0.6 * last)  # A square, which far out becomes a line.
    behind += 0.05
    features[_AHEAD], features[_BEHIND], features[_CONSTANT] = log(ahead), log(behind), 1.0
    # A model that knows no rhythm carries the last horizon's on, so that is taken out. A wild
    # opinion is drawn in, or its few outcomes would decide the weight.
    apart = 0.0 if math.isnan(opinion) else log(opinion / (level * behind)) - mean_ratio
    features[_OPINION] = mean_ratio + apart / math.sqrt(1 + apart**2 / 2)
    return float(level)


@jit_inlined
def predict(regression: Row, features: Floats) -> float:
    """The log of the mean over ``level * ahead``."""
    total = 0.0
    for i in range(FEATURES):
        total += regression.weights[i] * features[i]
    return total


@jit_inlined
def relative_error(total: float, mean: float, dispersion: float) -> float:
    """An outcome's excess over its mean, as a share of that mean. A flood's is cut short."""
    return min(total - mean, _MOST_DEVIATIONS * math.sqrt(dispersion * mean) + 1) / mean


@jit_reordered
def regress(
    regression: Row, features: Floats, error: float, variance: float, weight: float, memory: float
) -> None:
    """Learn from an outcome's relative error, which has this variance.

    The weights drift: over `memory` such outcomes, their uncertainty goes back to the prior's.
    """
    weights, covariance, gains = regression.weights, regression.covariance, regression.gains
    doubt = 0.0  # The variance of the predicted log mean.
    for i in range(FEATURES):
        gain = 0.0
        for j in range(FEATURES):
            gain += covariance[i, j] * features[j]
        gains[i], doubt = gain, doubt + gain * features[i]
    precision = weight / (weight * doubt + variance)
    step = precision * error
    if step * doubt > 0.5:  # The error is linear in the mean, and the step must not overshoot it.
        step = min(step, math.log1p(error) / doubt)
    drift = weight / memory
    for i in range(FEATURES):
        weights[i] += gains[i] * step + drift / 2 * (_PRIOR_WEIGHTS[i] - weights[i])
        for j in range(FEATURES):
            learnt = covariance[i, j] - precision * (gains[i] * gains[j])
            covariance[i, j] = learnt + drift * (_PRIOR_COVARIANCE[i, j] - learnt)
