"""Dates and numbers, read exactly as times. It knows nothing of formats or files."""

from streamhawkes.io.times._clock import Clock, kind_of
from streamhawkes.io.times._numbers import GROUPED, NUMBER
from streamhawkes.io.times._patterns import compile_format
