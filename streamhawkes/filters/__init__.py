"""Exact event-by-event filters, their forecasts, and the likelihood that they give."""

from streamhawkes.filters._likelihood import log_likelihood
from streamhawkes.filters._outlook import Updates
from streamhawkes.filters._state import State
from streamhawkes.filters._track import track

__all__ = ["State", "Updates", "log_likelihood", "track"]
