"""A stream's events as arrays: their ties, and the windows in which they were observed.

It knows nothing of files or models.
"""

from streamhawkes.events._events import NANOSECONDS, Events
from streamhawkes.events._sessions import split_events
from streamhawkes.events._ties import (
    as_floats,
    as_nanoseconds,
    check_order,
    check_ties,
    repeats,
    seconds_between,
    to_events,
)
from streamhawkes.events._windows import Bound, Observed, Window, on_axis, recode, to_windows
