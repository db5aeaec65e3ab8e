"""The filter under shot-noise immigration. Its forecasts stand on those of `hawkes`."""

from streamhawkes.filters.arma._bursts import (
    MAX_PENDING,
    NO_PIECES,
    Bursts,
    Pieces,
    TooManyPendingError,
    mark_shape,
)
from streamhawkes.filters.arma._run import DEPTHS, Filtered, smooth, visible_share
from streamhawkes.filters.arma._state import ArmaState

new_filter = ArmaState
