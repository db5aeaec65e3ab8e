"""Numbers, times and users' names, as a reader should see them."""

from os.path import commonprefix
from string import ascii_letters, digits

import numpy as np

from streamhawkes._base import printable
from streamhawkes.fit.inference import fitting_unit as fitting_unit
from streamhawkes.fit.inference import length as length
from streamhawkes.fit.inference import number as number

_DAY_NS = 86_400 * 10**9


def percent(share: float) -> str:
    """A share, with a decimal where rounding would hide that it is not none or all."""
    return f"{share:.1%}" if 0 < share < 0.095 or 0.99 < share < 1 else f"{share:.0%}"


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


def labels(names: tuple[str, ...], longest: int) -> list[str]:
    """Long names lose the start that all share, then their middles. Like ones are numbered."""
    is_long = len(names) > 1 and max(map(len, names), default=0) > longest
    shared = commonprefix(names).rstrip(ascii_letters + digits) if is_long else ""  # noqa: RUF071
    short = [visible("…" * bool(shared) + name[len(shared) :], longest) for name in names]
    if len(set(short)) < len(short):
        return [f"{place}: {text}" for place, text in enumerate(short, 1)]
    return short
