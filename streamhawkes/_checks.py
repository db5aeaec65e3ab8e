"""Checks of single arguments, with the messages that users get."""

import math
from numbers import Integral
from typing import Any

from streamhawkes._errors import InputError


def finite_number(name: str, value: Any) -> float:
    """The value as a float; anything but a finite number is refused."""
    try:
        if math.isfinite(value):
            return float(value)
    except (TypeError, OverflowError):
        pass
    raise InputError(f"{name} is {value!r}; give a finite number")


def duration(name: str, value: Any) -> float:
    """The value as a finite length of time, zero or more."""
    if finite_number(name, value) < 0:
        raise InputError(f"{name} is {value}; give a length of time, zero or more")
    return float(value)


def whole_number(name: str, value: Any, least: int) -> int:
    """The value as an int, no less than `least`."""
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if not whole or value < least:
        raise InputError(f"{name} is {value!r}; give a whole number, {least} or more")
    return int(value)
