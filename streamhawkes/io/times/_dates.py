"""Dates as text, read to exact nanoseconds.

A column holds few shapes, such as ``0000-00-00T00:00:00.000Z``. Each shape is matched once, which
gives the position of every part, and the digits of all its rows are then read by array arithmetic.
That is several times faster than strptime, and it cannot overflow unnoticed.
"""

import json
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from streamhawkes._base import InputError, Ints
from streamhawkes.events import NANOSECONDS
from streamhawkes.io._reading import BadRow, Reading, Undecided, quote, refuse
from streamhawkes.io.times._patterns import FIXED_OFFSET, MONTHS, compile_format, match_date

MAX_LENGTH = 80
_FIRST_YEAR, _LAST_YEAR = 1678, 2261
_MONTH_STARTS = (
    np.arange(f"{_FIRST_YEAR}-01", f"{_LAST_YEAR + 1}-02", dtype="datetime64[M]")
    .astype("datetime64[D]")
    .view(np.int64)
)
_ZEROS = bytes.maketrans(b"123456789", b"0" * 9)
OUT_OF_RANGE = f"is not between the years {_FIRST_YEAR} and {_LAST_YEAR}; correct it"
_UNKNOWN = "is not a time in a known form; correct it, or pass `time_format` or another `time`"


def localize(stamps: Ints, zone: str) -> pl.Series:
    """The instants of a wall clock's readings; null where daylight saving leaves none or two."""
    if offset := FIXED_OFFSET.fullmatch(zone):
        minutes = int(offset["zone_hour"]) * 60 + int(offset["zone_minute"] or 0)
        return pl.Series(stamps - int(offset["sign"] + "60") * minutes * NANOSECONDS)
    local = pl.Series(stamps).cast(pl.Datetime("ns"))
    return local.dt.replace_time_zone(zone, ambiguous="null", non_existent="null").to_physical()


def skipped_or_repeated(zone: str) -> str:
    return (
        f"is skipped or repeated in {zone} when the clocks change; "
        "write it with its offset, or pass a fixed `time_zone` such as +01:00"
    )


class Dates:
    """Reads one column's dates, and remembers what the earlier ones have settled."""

    def __init__(self, reading: Reading) -> None:
        if (zone := reading.time_zone) is not None:
            try:
                localize(np.zeros(1, np.int64), zone)
            except pl.exceptions.PolarsError:
                raise InputError(
                    f"unknown time_zone {zone!r}; give a name such as Europe/Berlin, or an offset "
                    "such as -06:00"
                ) from None
        self._reading = reading
        given = reading.time_format
        self._form = None if given is None else compile_format(given)
        self._day_first: bool | None = None
        self._dated: bool | None = None

    def settled(self) -> list[Any]:
        return [self._day_first, self._dated]

    def settle(self, settled: list[Any]) -> None:
        self._day_first, self._dated = settled

    def read(self, values: pl.Series) -> Ints:
        """Nanoseconds since 1970 UTC, or since midnight for times of day."""
        parts: dict[str, Ints] = defaultdict(lambda: np.zeros(len(values), np.int64))
        zones = []
        for rows, match, digits in self._shapes(values):
            found = match.groupdict()
            dated = any(found.get(name) for name in ("year", "day", "day_of_year"))
            if self._dated not in (None, dated):
                row = int(np.arange(len(values))[rows][0])
                has = "has a date" if dated else "has no date"
                raise BadRow(row, f"{quote(values[row])} {has}, unlike the times above; correct it")
            self._dated = dated
            for name, part in _parts(match, digits).items():
                parts[name][rows] = part
            if not (found.get("utc") or found.get("sign")):
                zones.append((rows, found.get("zone") or self._reading.time_zone))
        self._order_day_and_month(parts, values)
        stamps = _nanoseconds(parts, values)
        for rows, zone in zones:
            if zone is not None:
                bad = np.zeros(len(values), bool)
                try:
                    instants = localize(stamps[rows], zone)
                except pl.exceptions.PolarsError:
                    bad[rows] = True
                    refuse(bad, values, "has an unknown time zone; correct it")
                bad[rows] = instants.is_null().to_numpy()
                refuse(bad, values, skipped_or_repeated(zone))
                stamps[rows] = instants.to_numpy()
            elif self._dated:
                self._reading.note("dates without a zone are taken as UTC (see `time_zone`)")
        return stamps

    def _shapes(self, values: pl.Series) -> Iterator[tuple[Any, re.Match[str], NDArray[np.uint8]]]:
        """For each shape: its rows, its match, and those rows' characters, one column a row."""
        given = self._reading.time_format
        problem = _UNKNOWN if given is None else f"does not match `time_format` {given!r}"
        lengths = values.str.len_bytes().to_numpy()
        refuse(lengths > MAX_LENGTH, values, problem)
        width = int(lengths.max())
        text = (values if lengths.min() == width else values.str.pad_end(width)).str.join("")
        data = text.cast(pl.Binary).item()
        if not data.isascii():
            # Spreadsheets write narrow spaces and minus signs; other letters may be in the format.
            plain = values.str.replace_all(r"\s", " ").str.replace_all("\u2212", "-")
            data = b"".join(value.encode().ljust(width) for value in plain)
        characters = np.frombuffer(data, np.uint8).reshape(-1, width)
        shaped = data.translate(_ZEROS)
        groups: list[Any] = [slice(None)]
        shapes = np.frombuffer(shaped, f"S{width}")
        if shaped != shaped[:width] * len(values):
            frame = pl.DataFrame({"shape": shapes}).with_row_index()
            lists = frame.group_by("shape", maintain_order=True).agg("index")["index"]
            groups = [rows.to_numpy() for rows in lists]
        matches, unknown = [], np.zeros(len(values), bool)
        for rows in groups:
            row = 0 if isinstance(rows, slice) else int(rows[0])
            if match := match_date(shapes[row].decode("latin-1").rstrip(" "), self._form):
                matches.append((rows, match))
            else:
                unknown[rows] = True
        refuse(unknown, values, problem)
        return ((rows, match, characters[rows]) for rows, match in matches)

    def _order_day_and_month(self, parts: dict[str, Ints], values: pl.Series) -> None:
        """Fill in the day and month of dates like 01/02/2024, once a number above 12 tells."""
        if "first" not in parts:
            return
        first, second = parts["first"], parts["next"]
        if self._day_first is None:
            telling, unequal = (first > 12) != (second > 12), first != second
            row, start = int(telling.argmax()), int(unequal.argmax())
            if telling.any() and (self._reading.finite or row == start):
                self._day_first = bool(first[row] > 12)
                order = "day" if self._day_first else "month"
                self._reading.note(f"dates are {order}-first, as {quote(values[row])} shows")
            elif unequal.any():
                refuse(unequal & (first > 12) & (second > 12), values, "is not a date; correct it")
                forms = (json.dumps(own, ensure_ascii=False) for own in _formats_of(values[start]))
                raise Undecided(
                    start,
                    f"{quote(values[start])} may be day-first or month-first; pass "
                    + " or ".join(f"`time_format={own}`" for own in forms),
                )
        day, month = (first, second) if self._day_first else (second, first)
        order = "day" if self._day_first else "month"
        refuse(month > 12, values, f"is not {order}-first like the dates above; pass `time_format`")
        parts["day"] += day
        parts["month"] += month


def _parts(match: re.Match[str], characters: NDArray[np.uint8]) -> dict[str, Any]:
    """The numbers in rows of one shape: an array for each part, or one value for all rows."""
    found = {name: text for name, text in match.groupdict().items() if text}
    parts: dict[str, Any] = {} if "first" in found else {"month": 1, "day": 1}
    parts["year"] = 1970
    for name, text in found.items():
        if text.isdigit():
            start, length = match.start(name), min(len(text), 9)
            number = np.zeros(len(characters), np.int32)
            for column in range(start, start + length):
                number *= 10
                number += characters[:, column] & 15
            parts[name] = number * 10 ** (9 - length) if name == "fraction" else number
    if len(found.get("year", "")) == 2:
        parts["year"] += np.where(parts["year"] < 69, 2000, 1900)
    if "month_name" in found:
        parts["month"] = MONTHS[found["month_name"][:3].lower()]
    if "half" in found and "hour" in found:
        hour = parts["hour"]
        parts["hour"] = np.where(hour > 12, 99, hour % 12 + 12 * (found["half"] in "pP"))
    if "sign" in found:
        parts["sign"] = int(found["sign"] + "1")
    return parts


def _nanoseconds(parts: dict[str, Ints], values: pl.Series) -> Ints:
    """The instants that the parts spell, which are checked against the calendar and the clock."""
    year, month, day = parts["year"], parts["month"], parts["day"]
    refuse((year < _FIRST_YEAR) | (year > _LAST_YEAR), values, OUT_OF_RANGE)
    index = (year - _FIRST_YEAR) * 12 + month.clip(1, 12) - 1
    months = 1
    if "day_of_year" in parts:
        day, months = parts["day_of_year"], 12
    days = _MONTH_STARTS[index] + day - 1
    hour, minute, second = parts["hour"], parts["minute"], parts["second"]
    bad = (month < 1) | (month > 12) | (day < 1) | (days >= _MONTH_STARTS[index + months])
    bad |= (hour > 23) | (minute > 59) | (second > 60)
    if "sign" in parts:
        bad |= (parts["zone_hour"] > 23) | (parts["zone_minute"] > 59)
        minute = minute - parts["sign"] * (parts["zone_hour"] * 60 + parts["zone_minute"])
    refuse(bad, values, "is not on the calendar or the clock; correct it, or pass `time_format`")
    seconds = ((days * 24 + hour) * 60 + minute) * 60 + second
    return np.asarray(seconds * NANOSECONDS + parts["fraction"])


def _formats_of(text: str) -> tuple[str, str]:
    """The day-first and the month-first format of an ambiguous date, for the user to choose."""
    match = match_date(re.sub(r"\s", " ", text).replace("\u2212", "-"))
    assert match is not None
    codes = {"first": "%d", "next": "%m", "minute": "%M", "second": "%S", "fraction": "%f"}
    codes["year"] = "%Y" if len(match["year"]) == 4 else "%y"
    codes["hour"] = "%I" if match["half"] else "%H"
    end = max(match.end(name) for name in codes)
    day_first = text[:end]
    for name in sorted((name for name in codes if match[name]), key=match.start, reverse=True):
        day_first = day_first[: match.start(name)] + codes[name] + day_first[match.end(name) :]
    rest = re.sub(r"(?i)[ap]\.?m\.?", "%p", text[end:], count=1) if match["half"] else text[end:]
    day_first += re.sub(r"(?<!%)[^ %].*", "%z", rest)
    return day_first, re.sub("%d(.)%m", r"%m\1%d", day_first)
