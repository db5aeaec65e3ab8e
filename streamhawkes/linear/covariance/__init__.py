"""The covariance density on a grid of lags, from pairs of events or from a model."""

from streamhawkes.linear.covariance._grid import (
    CELLS,
    LEAST_STEPS,
    Covariance,
    of_spectrum,
    smoothed,
)
from streamhawkes.linear.covariance._pairs import PairCounts
