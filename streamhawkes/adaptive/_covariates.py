"""What covariates say that the recent counts have not yet shown, and how far a key follows it.

A model puts a factor on its rate of immigrants. The recent counts already hold the effect of the
recent factors, so only the *news* is added: the log of the coming factor over the recent ones. It
is multiplied by an elasticity, which is learnt, as offspring follow a change only in part and the
fitted effects may no longer hold.
"""

import math

import numpy as np

from streamhawkes._numeric.jit import jit
from streamhawkes.adaptive._recent import SLOWEST, SPANS
from streamhawkes.adaptive._regression import LEVEL_EVENTS
from streamhawkes.adaptive._row import Row

COVARIATES = np.dtype(
    [
        ("factors", "f8", len(SPANS)),  # The decayed integral of the factor, over each span.
        ("lengths", "f8", len(SPANS)),  # The same of 1.
        ("excess", "f8"),  # The elasticity less its prior mean,
        ("information", "f8"),  # and what the outcomes have added to its precision.
    ],
    align=True,
)

# At 0 the key ignores its covariates, and at 1 its whole count follows their factor.
_ELASTICITY, _MOST_ELASTICITY, _PRIOR_PRECISION = 0.5, 1.5, 10.0


@jit
def hold_factor(covariates: Row, factor: float, length: float) -> None:
    """Let `length` go by, in which this was the mean factor."""
    for k, span in enumerate(SPANS):
        lost = -math.expm1(-length / span)
        covariates.factors[k] += lost * (factor - covariates.factors[k])
        covariates.lengths[k] += lost * (1 - covariates.lengths[k])


@jit
def news_in(covariates: Row, factor: float, recent: Row, level: float) -> float:
    """The log of a coming factor over the recent ones, each weighed as its span's count is."""
    if not covariates.factors[SLOWEST] > 0:
        return 0.0
    usual = covariates.factors[SLOWEST] / covariates.lengths[SLOWEST]
    news = math.log(factor / usual)
    for k in range(SLOWEST):
        lately, due = covariates.factors[k] / covariates.lengths[k], level * recent.busy[k]
        news -= math.log((lately / usual * due + LEVEL_EVENTS) / (due + LEVEL_EVENTS)) / SLOWEST
    return news


@jit
def effect_of(covariates: Row, news: float) -> float:
    """What it adds to the log of the mean."""
    return float((_ELASTICITY + covariates.excess) * news)


@jit
def learn_elasticity(
    covariates: Row, news: float, error: float, variance: float, weight: float, memory: float
) -> None:
    """One step of a Kalman filter, with the arguments of `regress`."""
    covariates.information += weight * (news**2 / variance - covariates.information / memory)
    step = weight * news * error / variance / (covariates.information + _PRIOR_PRECISION)
    excess = min(covariates.excess + step, _MOST_ELASTICITY - _ELASTICITY)
    covariates.excess = max(excess, -_ELASTICITY)
