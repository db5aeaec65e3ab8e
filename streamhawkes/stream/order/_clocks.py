"""What counts as a wrong clock. The watermark, each key and a `SingleStream` all go by this.

A *clock* here is a record with the fields of `LEAPS`: the feed's, or one key's.
"""

import math
from typing import Any

from streamhawkes._numeric.jit import jit_inlined

ABSURD_GAPS = 1000.0
"""A step of more than so many usual gaps needs the next event to confirm it."""

EVENTS_TO_GO_BACK = 3
"""A clock goes back when so many events in a row are at times that it has skipped."""

UNSET_SECONDS = 3e8
"""Dates that leap by more than this, about ten years, came from a clock that had not been set."""

LEAPS = {"first_time": -math.inf, "leap_start": 0.0, "leap_end": 0.0}
"""Where a clock began, and the ends of the longest recent step, which may have been false."""


@jit_inlined
def start_at(clock: Any, time: float) -> None:
    clock.first_time = clock.leap_start = clock.leap_end = time


@jit_inlined
def note_leap(clock: Any, start: float, end: float) -> None:
    """An earlier leap is past doubt once the clock has run on for as long again."""
    if end - start > (clock.leap_end - clock.leap_start) - (start - clock.leap_end):
        clock.leap_start, clock.leap_end = start, end


@jit_inlined
def is_in_leap(clock: Any, time: float, margin: float) -> bool:
    """Whether the clock leapt over this time. It has been through those of events sent again."""
    return bool(clock.leap_start < time < clock.leap_end - margin)


@jit_inlined
def go_back(clock: Any, time: float) -> None:
    clock.first_time, clock.leap_start, clock.leap_end = min(clock.first_time, time), time, time
