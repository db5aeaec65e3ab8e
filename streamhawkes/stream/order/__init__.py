"""Time on a messy feed: lateness, jumps, ties and ticks. It touches no model."""

from streamhawkes.stream.order._jumps import JumpGuard, Verdict
from streamhawkes.stream.order._reorder import Reorder
from streamhawkes.stream.order._rules import Rules, in_units, units_per_time
from streamhawkes.stream.order._spread import Spreader
from streamhawkes.stream.order._ticks import Ticks
