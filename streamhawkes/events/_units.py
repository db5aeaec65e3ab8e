"""Units of time, and which of them a number since 1970 is in."""

import logging

from streamhawkes._base import Floats

_log = logging.getLogger(__name__)

UNITS = {
    "ns": 1,
    "us": 10**3,
    "ms": 10**6,
    "s": 10**9,
    "min": 60 * 10**9,
    "h": 3600 * 10**9,
    "d": 86400 * 10**9,
}
"""Each in nanoseconds."""

EPOCH_UNITS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
PLAUSIBLE = (315_532_800, 4_102_444_800)
"""1980 and 2100, in seconds. A number is taken for an epoch if it is a date between them."""


def epoch_unit(number: float) -> str | None:
    """The unit in which the number is a plausible date, if there is one."""
    low, high = PLAUSIBLE
    fitting = (unit for unit in EPOCH_UNITS if low <= float(number) * UNITS[unit] / 1e9 < high)
    return next(fitting, None)


def in_unit(seconds: Floats, origin_ns: int, unit: str) -> Floats:
    """Seconds since an origin, as numbers of a unit since 1970."""
    return seconds * (UNITS["s"] / UNITS[unit]) + origin_ns / UNITS[unit]


def doubt_unit(numbers: Floats, unit: str | None) -> None:
    """Warn if plain numbers, which a model takes in its own unit, look like epochs in another."""
    if unit and len(numbers) and (found := epoch_unit(numbers[0])) and found != unit:
        _log.warning(
            "the model's unit is %s, and these times look like epoch %s but are taken as they are; "
            "pass them through read_events, or as datetime64", EPOCH_UNITS[unit], EPOCH_UNITS[found]
        )  # fmt: skip
