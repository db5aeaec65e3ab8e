"""The filter under shot-noise immigration. Its forecasts stand on those of `hawkes`."""

from streamhawkes.filters.arma._bursts import (
    MAX_PENDING,
    NO_PIECES,
    Bursts,
    Pieces,
    TooManyPendingError,
    mark_shape,
)
from streamhawkes.filters.arma._posterior import DEPTHS, Filtered, smooth
from streamhawkes.filters.arma._run import visible_share
from streamhawkes.filters.arma._state import ArmaState

new_filter = ArmaState
