"""Checks of single arguments, with the messages that users get."""

import math
from numbers import Integral
from typing import Any

import numpy as np

from streamhawkes._base._errors import InputError


def finite_number(name: str, value: Any) -> float:
    """The value as a float; anything but a finite number is refused."""
    if isinstance(value, np.datetime64 | np.timedelta64):
        raise InputError(
            f"{name} is {value!r}; give a number, which for dated events is in seconds"
        )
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


def positive_time(name: str, value: Any) -> float:
    """The value as a finite length of time above 0."""
    if finite_number(name, value) <= 0:
        raise InputError(f"{name} is {value}; give a positive length of time")
    return float(value)


def whole_number(name: str, value: Any, least: int) -> int:
    """The value as an int, no less than `least`."""
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if not whole or value < least:
        raise InputError(f"{name} is {value!r}; give a whole number, {least} or more")
    return int(value)


def generator(seed: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(
            f"seed is {seed!r}; give a whole number, 0 or more, or a Generator"
        ) from None
