"""Exact event-by-event filters, their forecasts, and the likelihood that they give."""

from streamhawkes.filters._likelihood import log_likelihood
from streamhawkes.filters._state import State
from streamhawkes.filters._track import track
from streamhawkes.filters._updates import Updates

__all__ = ["State", "Updates", "log_likelihood", "track"]
