"""Times and lengths of time as messages write them."""

from typing import Any

import numpy as np

from streamhawkes.events import UNITS

_LENGTHS = {"years": 31_557_600, "days": 86_400, "hours": 3600, "minutes": 60, "s": 1}
_LENGTHS_BELOW = {"ms": 1e-3, "us": 1e-6, "ns": 1e-9}


def moment(time: Any, historic: bool = False) -> str:
    """One of a batch's times: a date in UTC, a time since midnight, or a plain number."""
    if isinstance(time, float | np.floating) and not historic:
        return f"{time:.12g}"
    stamp = np.datetime64(round(time * 1e3), "ms") if historic else np.datetime64(int(time), "ns")
    day, _, clock = str(stamp).rstrip("0").removesuffix(".").partition("T")
    if historic or not 0 <= time < 366 * UNITS["d"]:
        return f"{day} {clock}"
    return clock if time < UNITS["d"] else f"{clock} of day {time // UNITS['d'] + 1}"


def length(size: float, dated: bool = True) -> str:
    """A number of seconds in a unit that suits it; or a number in a unit of its own."""
    if not dated:
        return f"{size:.4g}"
    for name, unit in (_LENGTHS | _LENGTHS_BELOW).items():
        if size >= unit * (2 if unit > 1 else 0.9999):
            return f"{size / unit:,.4g} {name}"
    return "0 s"


def span_of(first: Any, last: Any, historic: bool = False) -> str:
    """From one of a batch's times to another, and how long that is."""
    whole = not isinstance(first, float | np.floating)
    size = (int(last) - int(first)) / 1e9 if whole else float(last) - float(first)
    ends = f"from {moment(first, historic)} to {moment(last, historic)}"
    return f"{ends} ({length(size, whole or historic)})"
