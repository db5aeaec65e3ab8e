"""The rules by which a processor treats a messy feed."""

import math
from dataclasses import dataclass

from streamhawkes._base import InputError, duration, whole_number
from streamhawkes.events import NANOSECONDS
from streamhawkes.io import EventBatch


@dataclass(frozen=True, kw_only=True)
class Rules:
    """How to treat a feed. Lengths of time are in the model's unit, on the feed's own clock.

    Attributes:
        lateness: hold each event until the feed is so far past it, and let them out in order.
        reorder_limit: the most events to hold for that; beyond it, the earliest is let out.
        max_jump: an event that is further ahead of the feed waits until another confirms it. By
            default it is 1,000 times the feed's mean gap, or the model's time scale if longer.
        every: make a record for each key at each multiple of this time, instead of one an event.
        idle: forget a key that has been silent for longer.
        max_keys: the most keys at one time; an event of one more is refused.
    """

    lateness: float | None = None
    reorder_limit: int = 100_000
    max_jump: float | None = None
    every: float | None = None
    idle: float | None = None
    max_keys: int = 1_000_000

    def __post_init__(self) -> None:
        for name in ("reorder_limit", "max_keys"):
            object.__setattr__(self, name, whole_number(name, getattr(self, name), 1))
        for name in ("lateness", "max_jump", "every", "idle"):
            value = getattr(self, name)
            if value is None or (name == "max_jump" and value == math.inf):
                continue
            if (value := duration(name, value)) == 0 and name != "lateness":
                raise InputError(f"{name} is 0; give a positive length of time")
            object.__setattr__(self, name, value)


def units_per_time(batch: EventBatch) -> float:
    """How many of the batch's numbers make one unit of the model's time."""
    return float(NANOSECONDS) if batch.times.dtype.kind == "i" else 1.0


def in_units(length: float, batch: EventBatch) -> float:
    """A length of time in the batch's numbers, which are whole if they are nanoseconds."""
    return in_nanoseconds(length) if batch.times.dtype.kind == "i" else float(length)


def in_nanoseconds(seconds: float) -> int:
    return round(min(max(seconds * NANOSECONDS, -4e18), 4e18))
