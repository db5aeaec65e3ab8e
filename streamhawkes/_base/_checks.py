"""Checks of single arguments, with the messages that users get."""

import math
import re
from datetime import timedelta
from numbers import Integral
from typing import Any

import numpy as np

from streamhawkes._base._errors import InputError

_SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1, "min": 60, "h": 3600, "d": 86_400}
_VAGUE_UNITS = ("Y", "M", "generic")


class Seconds(float):
    """A length of time that was given with its unit, and so suits only times in seconds."""

    __slots__ = ()


def length_of_time(name: str, value: Any) -> Any:
    """A `timedelta`, or a text such as ``"500ms"``, as `Seconds`.

    A NumPy number becomes a float, which a checkpoint can hold. Anything else stays as it is.
    """
    if isinstance(value, timedelta):
        return Seconds(value.total_seconds())
    if isinstance(value, np.timedelta64) and np.datetime_data(value.dtype)[0] not in _VAGUE_UNITS:
        return Seconds(value / np.timedelta64(1, "s"))
    if isinstance(value, np.number) and value.dtype.kind in "iuf":
        # By its digits, so that float32(0.001) is 0.001.
        return float(str(value))
    if not isinstance(value, str):
        return value
    match = re.fullmatch(
        rf"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*({'|'.join(_SECONDS)})\s*", value
    )
    if match is None:
        raise InputError(
            f"{name} is {value!r}; give a number, or a length such as 500ms, 30s, 5min, 2h or 1d"
        )
    size = _SECONDS[match[2]]
    return Seconds(float(match[1]) * size if size >= 1 else float(match[1]) / round(1 / size))


def finite_number(name: str, value: Any) -> float:
    """The value as a float; anything but a finite number is refused."""
    if value.__class__ is float and -math.inf < value < math.inf:
        return value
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
    if value.__class__ in (float, int) and 0 <= value < 1e300:
        return float(value)
    if finite_number(name, length := length_of_time(name, value)) < 0:
        raise InputError(f"{name} is {value}; give a length of time, zero or more")
    return length if isinstance(length, Seconds) else float(length)


def positive_time(name: str, value: Any) -> float:
    """The value as a finite length of time above 0."""
    if finite_number(name, length := length_of_time(name, value)) <= 0:
        raise InputError(f"{name} is {value}; give a positive length of time")
    return float(length)


def whole_number(name: str, value: Any, least: int, most: float = math.inf) -> int:
    """The value as an int, no less than `least`."""
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if not whole or value < least:
        raise InputError(f"{name} is {value!r}; give a whole number, {least} or more")
    if value > most:
        raise InputError(f"{name} is {int(value):,}, and the limit is {most:,}; give fewer")
    return int(value)


def generator(seed: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(
            f"seed is {seed!r}; give a whole number, 0 or more, or a Generator"
        ) from None
