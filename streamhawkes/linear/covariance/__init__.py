"""FACE."""

from streamhawkes.linear.covariance._grid import Covariance, of_spectrum
from streamhawkes.linear.covariance._pairs import PairCounts
from streamhawkes.linear.covariance._smooth import CELLS, LEAST_STEPS, smoothed
