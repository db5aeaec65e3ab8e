"""Time on a messy feed: hours, wrong clocks, lateness, ties and ticks. It touches no model."""

from streamhawkes.stream.order import _clocks as clocks
from streamhawkes.stream.order._reorder import Reorder
from streamhawkes.stream.order._rules import Rules, in_units, units_per_time
from streamhawkes.stream.order._spread import Spreader
from streamhawkes.stream.order._summed import TIES_WAIT, MarkSummer
from streamhawkes.stream.order._ticks import Ticks, count_up_to, written_like
from streamhawkes.stream.order._timeline import Timeline
from streamhawkes.stream.order._watermark import (
    Restart,
    Rewind,
    Verdict,
    Watermark,
    ahead_of_the_feed,
)
