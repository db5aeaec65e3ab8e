"""Incidents. The monitor needs only times and counts, and knows of no model, source or store."""

from streamhawkes.monitor._ledger import Notice
from streamhawkes.monitor._monitor import Monitor, Roll, warm_up_the_monitor
from streamhawkes.monitor._settings import (
    DEFAULT_FALSE_ALARMS,
    Maintenance,
    Window,
    rules_for,
    time_between,
    windows_of,
)
from streamhawkes.monitor._state import KINDS, REASONS, WATCH
