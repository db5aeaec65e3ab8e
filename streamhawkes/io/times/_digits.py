"""From the digits of dates of one shape to their parts, and from those to instants."""

import re
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from streamhawkes._base import Ints
from streamhawkes.io._reading import refuse
from streamhawkes.io.times._patterns import MONTHS, is_dated
from streamhawkes.io.times._time_format import TimeFormat

# The year 1 stands for no date in many exports, as 9999 does.
FIRST_YEAR, LAST_YEAR = 2, 2261
_MONTHS = np.arange(f"{FIRST_YEAR:04}-01", f"{LAST_YEAR + 2}-02", dtype="datetime64[M]")
MONTH_STARTS = _MONTHS.astype("datetime64[D]").view(np.int64)
OUT_OF_RANGE = f"is not between the years {FIRST_YEAR} and {LAST_YEAR}; correct it"


def parts_of(
    match: re.Match[str], characters: NDArray[np.uint8], time_format: TimeFormat
) -> dict[str, Any]:
    """The numbers in rows of one shape: an array for each part, or one value for all rows."""
    found = {name: text for name, text in match.groupdict().items() if text}
    parts: dict[str, Any] = {} if "first" in found else {"month": 1, "day": 1}
    parts["year"] = 1970
    for name, text in found.items():
        if text.isdigit():
            length = min(len(text), 9)
            number = _number(characters[:, match.start(name) :][:, :length])
            parts[name] = number * 10 ** (9 - length) if name == "fraction" else number
    if "year" not in found and is_dated(match):
        parts["yearless"] = 1
    if len(found.get("year", "")) == 2:
        if "first" in found and time_format.order == "year-first":
            parts |= {"year": parts.pop("first"), "month": parts.pop("next"), "day": parts["year"]}
        elif "month_name" in found and time_format.order == "year-first":
            parts |= {"year": parts["day"], "day": parts["year"]}
        parts["short_year"] = 1
        parts["year"] += np.where(parts["year"] < 69, 2000, 1900)
    if "millis" in found:
        parts |= {"fraction": parts["millis"] * 10**6, "millis": len(found["millis"])}
    if "month_name" in found:
        parts["month"] = MONTHS[found["month_name"][:3].lower()]
    if "half" in found and "hour" in found:
        hour = parts["hour"]
        later = found["half"] in "pP"
        parts["hour"] = np.where(hour > 12, hour if later else 99, hour % 12 + 12 * later)
    if "sign" in found:
        parts["sign"] = int(found["sign"] + "1")
    return parts


def _number(digits: NDArray[np.uint8]) -> NDArray[np.int32]:
    """The number that each row of at most nine ASCII digits spells."""
    number = np.zeros(len(digits), np.int32)
    for column in digits.T:
        number = 10 * number + (column - ord("0"))
    return number


def seconds_of(parts: dict[str, Ints], values: pl.Series) -> Ints:
    """The instants that the parts spell, which are checked against the calendar and the clock."""
    year, month, day = parts["year"], parts["month"], parts["day"]
    refuse((year < FIRST_YEAR) | (year > LAST_YEAR), values, OUT_OF_RANGE)
    index = (year - FIRST_YEAR) * 12 + month.clip(1, 12) - 1
    months = 1
    if "day_of_year" in parts:
        day, months = parts["day_of_year"], 12
    days = MONTH_STARTS[index] + day - 1
    hour, minute, second = parts["hour"], parts["minute"], parts["second"]
    bad = (month < 1) | (month > 12) | (day < 1) | (days >= MONTH_STARTS[index + months])
    bad |= (minute > 59) | (second > 60)
    if hour.max() > 23:
        bad |= (hour > 24) | ((hour == 24) & (minute + second + parts["fraction"] > 0))
    if "sign" in parts:
        bad |= (parts["zone_hour"] > 23) | (parts["zone_minute"] > 59)
        minute = minute - parts["sign"] * (parts["zone_hour"] * 60 + parts["zone_minute"])
    refuse(bad, values, "is not on the calendar or the clock; correct it")
    return np.asarray(((days * 24 + hour) * 60 + minute) * 60 + second)
