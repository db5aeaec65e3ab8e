"""The covariance density on a grid of lags, from pairs of events or from a model."""

from streamhawkes.linear.covariance._denoise import CELLS, LEAST_STEPS, smoothed
from streamhawkes.linear.covariance._grid import Covariance, of_spectrum
from streamhawkes.linear.covariance._pairs import PairCounts
