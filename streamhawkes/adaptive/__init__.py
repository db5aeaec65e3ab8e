"""The adaptive forecast, and the rhythm of a key's days and weeks.

It needs only times and a first opinion, and knows nothing of models, sources or stores. A key's
state is a row of a structured array, and a row of zeros is a key that has seen nothing.
"""

from streamhawkes.adaptive._calibration import scores_of
from streamhawkes.adaptive._law import Law, possible_dispersion, score_of, totals_at
from streamhawkes.adaptive._lone import Count, LoneForecast, is_adaptive
from streamhawkes.adaptive._passes import (
    BINS,
    EVENTS,
    TICKS,
    TICKS_AMONG_BINS,
    Batch,
    Forecasts,
    Paces,
    Target,
    abandon_pending,
    catch_up,
    elapsed_since,
    even_paces,
    follow_rhythms,
    follow_series,
)
from streamhawkes.adaptive._rhythm import (
    RHYTHM,
    advance,
    busy_hours,
    level,
    observe,
    observe_bin,
    rescale,
    start_rhythm,
)
from streamhawkes.adaptive._series import SERIES
