"""Numbers, times and users' names, as a reader should see them."""

import math

import numpy as np

from streamhawkes._base import printable

_LENGTHS = (
    (31_557_600.0, "years"),
    (86_400.0, "days"),
    (3600.0, "h"),
    (60.0, "min"),
    (1.0, "s"),
    (1e-3, "ms"),
    (1e-6, "µs"),
    (1e-9, "ns"),
)
_DAY_NS = 86_400 * 10**9


def number(value: float, digits: int = 3) -> str:
    """A number to so many significant digits, with no exponent unless it is far from 1."""
    if value == 0 or not math.isfinite(value):
        return f"{value + 0.0:g}".replace("inf", "∞")
    if not 1e-4 <= abs(value) < 1e9:
        mantissa, _, exponent = f"{value:.{digits - 1}e}".partition("e")
        return f"{float(mantissa):g}e{int(exponent)}"
    return f"{value:,.0f}" if abs(value) >= 10**digits - 0.5 else f"{value:.{digits}g}"


def percent(share: float) -> str:
    """A share, with a decimal where rounding would hide that it is not none or all."""
    return f"{share:.1%}" if 0 < share < 0.095 or 0.99 < share < 1 else f"{share:.0%}"


def length(value: float, in_seconds: bool) -> str:
    """A length of time: in a fitting unit if it is known to be seconds."""
    if not in_seconds:
        return f"{number(value)} time unit{'' if number(value) == '1' else 's'}"
    size, name = fitting_unit(value)
    return f"{number(value / size)} {name}"


def fitting_unit(seconds: float) -> tuple[float, str]:
    """The size and the name of the unit in which to give a length."""
    fitting = (pair for pair in _LENGTHS if seconds >= pair[0] * (2 if pair[0] > 1 else 0.9995))
    return next(fitting, _LENGTHS[-1])


def has_date(origin_ns: int) -> bool:
    """Times of day with no date are read as times on the first days of 1970."""
    return abs(origin_ns) > 2 * _DAY_NS


def instant(origin_ns: int, time: float) -> np.datetime64:
    """A time in seconds from an origin, as a date."""
    return np.datetime64(origin_ns // 1000 + round(time * 1e6), "us")


def stamp(origin_ns: int, time: float) -> str:
    """A time for a sentence: a date to the second if there is an origin, and else the number."""
    if not origin_ns:
        return number(time, 7) if abs(time) < 1e9 else f"{time:,.0f}"
    day, _, clock = str(instant(origin_ns, time).astype("datetime64[s]")).partition("T")
    return f"{day} {clock}" if has_date(origin_ns) else clock


def visible(text: str, longest: int | None = None) -> str:
    """A user's text, with what cannot be shown escaped, and its middle cut if it is too long."""
    text = printable(text)
    if longest is None or len(text) <= longest:
        return text
    return f"{text[: longest // 2]}…{text[-((longest - 1) // 2) :]}"
