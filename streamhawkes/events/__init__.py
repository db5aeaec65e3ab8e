"""A stream's events as arrays: their ties, their windows of observation, and opening hours.

It also says what Python's objects mean as events. It knows nothing of files or models.
"""

from streamhawkes.events._covariates import (
    WORDS,
    Covariates,
    missing_covariate,
    not_a_number,
    value_of,
)
from streamhawkes.events._events import NANOSECONDS, Events
from streamhawkes.events._hours import UNDATED, Schedule, as_stamps, parse_hours, schedule_of
from streamhawkes.events._objects import (
    as_column,
    as_frame,
    as_row,
    as_text,
    is_naive_series,
    is_table,
    series_of,
)
from streamhawkes.events._open_time import closed_days, count_closed, finer_epochs, in_open_time
from streamhawkes.events._sessions import split_events
from streamhawkes.events._spacing import separate
from streamhawkes.events._ties import (
    as_floats,
    as_nanoseconds,
    check_order,
    check_ties,
    repeats,
    to_events,
    unchecked_events,
)
from streamhawkes.events._units import (
    EPOCH_UNITS,
    PLAUSIBLE,
    UNITS,
    doubt_unit,
    epoch_unit,
    in_unit,
)
from streamhawkes.events._windows import (
    Bound,
    Observed,
    Window,
    are_several,
    on_axis,
    recode,
    to_windows,
)
from streamhawkes.events._zones import instants_of, zone_of
