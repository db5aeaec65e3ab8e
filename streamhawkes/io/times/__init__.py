"""Dates and numbers, read exactly as times. It knows nothing of formats or files."""

from streamhawkes.io.times._numbers import GROUPED, NUMBER
from streamhawkes.io.times._patterns import (
    MONTHS,
    compile_format,
    is_dated,
    match_date,
    stamp_pattern,
)
from streamhawkes.io.times._spelling import clock_of_count, spelled
from streamhawkes.io.times._time_format import COMPACT, TimeFormat
from streamhawkes.io.times._time_reader import TimeReader, kind_of
from streamhawkes.io.times._zones import ABBREVIATIONS
