"""Dates as text, read to exact nanoseconds.

A column holds few shapes, such as ``0000-00-00T00:00:00.000Z``. Each shape is matched once, which
gives the position of every part, and the digits of all its rows are then read by array arithmetic.
That is several times faster than strptime, and it cannot overflow unnoticed.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import UTC, date, datetime, timedelta
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from streamhawkes._base import Floats, InputError, Ints
from streamhawkes.events import NANOSECONDS, UNITS
from streamhawkes.io._reading import BadRow, Reading, Undecided, quote, refuse
from streamhawkes.io.times._digits import (
    FIRST_YEAR,
    LAST_YEAR,
    MONTH_STARTS,
    OUT_OF_RANGE,
    parts_of,
    seconds_of,
)
from streamhawkes.io.times._patterns import compile_format, is_dated, match_date
from streamhawkes.io.times._time_format import TimeFormat
from streamhawkes.io.times._zones import ABBREVIATIONS, localize

MAX_LENGTH = 80
_DAY = 86_400
_FIRST, _OLD, _LAST = (
    int(MONTH_STARTS[(year - FIRST_YEAR) * 12]) * _DAY for year in (FIRST_YEAR, 1678, LAST_YEAR + 1)
)
_CENTURY = 36_525 * _DAY
_ZEROS = bytes.maketrans(b"123456789", b"0" * 9)
_ISO = re.compile(
    r"(\d{4}-\d\d-\d\d[T ](?:[01]\d|2[0-3]):\d\d:\d\d)(?:\.(\d{1,9}))?(Z|[+-]\d\d:[0-5]\d)?",
    re.ASCII,
)
_EPOCH, _SECOND = datetime(1970, 1, 1, tzinfo=UTC), timedelta(seconds=1)
_AS_UTC = "dates without a zone are taken as UTC (see `time_zone`)"
_UNKNOWN = "is not a time in a known form; correct it, or give its form as `time_format`"


class Dates:
    """Reads one column's dates, and remembers what the earlier ones have settled.

    Attributes:
        running: what each date leaves to the next, such as its year. It is replaced, never changed.
    """

    def __init__(self, reading: Reading) -> None:
        self._reading = reading
        self._day_first: bool | None = None
        self._dated: bool | None = None
        self._historic = False
        self.running: dict[str, Any] = {}
        if (zone := reading.time_zone) is not None:
            self._localize(np.zeros(1, np.int64), zone, pl.Series([""]), False)  # Is it known?

    def settled(self) -> list[Any]:
        return [self._day_first, self._dated, self._historic]

    def settle(self, settled: list[Any]) -> None:
        self._day_first, self._dated, self._historic = [*settled, False][:3]
        self._reading.historic = self._historic

    def read(self, values: pl.Series, format: TimeFormat, more: bool) -> Ints | Floats:
        """Nanoseconds since 1970 UTC, or since the first midnight for times of day.

        Once a date is too old for nanoseconds, they are seconds as floats.
        """
        parts: dict[str, Ints] = defaultdict(lambda: np.zeros(len(values), np.int64))
        zones: dict[str, NDArray[np.bool_]] = defaultdict(lambda: np.zeros(len(values), bool))
        for rows, match, digits in self._shapes(values, format):
            found, dated = match.groupdict(), is_dated(match)
            if self._dated not in (None, dated):
                bad = np.zeros(len(values), bool)
                bad[rows] = True
                has = "has a date" if dated else "has no date"
                refuse(bad, values, f"{has}, unlike the times above; correct it")
            self._dated = dated
            for name, part in parts_of(match, digits, format).items():
                parts[name][rows] = part
            if found.get("utc") or found.get("sign"):
                continue
            short = (found.get("short") or "").lower()
            if zone := found.get("zone") or ABBREVIATIONS.get(short) or self._reading.time_zone:
                zones[zone][rows] = True
            elif short:
                zones[short.upper()][rows] = True
            elif dated:
                self._reading.note(_AS_UTC)
        self._order_day_and_month(parts, values, format)
        self._add_years(parts, values, format)
        if "millis" in parts and "millis" not in self.running:
            if parts["millis"].max() == 3:
                self.running = {**self.running, "millis": True}
            else:
                problem = "may end in frames or in milliseconds; write a fraction after a point"
                refuse(parts["millis"] > 0, values, problem)
        seconds = seconds_of(parts, values)
        for zone, rows in zones.items():
            self._localize_rows(seconds, zone, rows, values, more)
        if not self._dated:
            seconds = self._pass_midnights(seconds, format)
        return self._as_times(seconds, parts["fraction"], values, format)

    def read_temporal(self, values: pl.Series, format: TimeFormat, more: bool) -> Ints | Floats:
        """`read` for polars dates, datetimes, durations and times of day."""
        unit = UNITS["d" if values.dtype == pl.Date else getattr(values.dtype, "time_unit", "ns")]
        numbers = values.to_physical().cast(pl.Int64)
        counts = numbers.to_numpy()
        rough = counts * (unit / NANOSECONDS)
        refuse((rough < _FIRST) | (rough >= _LAST), numbers, OUT_OF_RANGE)
        seconds, rest = np.divmod(counts * max(unit // NANOSECONDS, 1), max(NANOSECONDS // unit, 1))
        local = values.dtype in (pl.Date, pl.Datetime) and not getattr(values.dtype, "time_zone", 0)
        if local and (zone := self._reading.time_zone) is not None:
            seconds = self._localize(seconds, zone, values, more)
        if values.dtype == pl.Time:
            seconds = self._pass_midnights(seconds, format)
        return self._as_times(seconds, rest * unit, values, format)

    def read_usual(self, values: Sequence[Any]) -> tuple[Ints, pl.Series] | None:
        """`read` for a few datetimes or ISO 8601 dates that settle nothing new; or else None."""
        found = [parsed for value in values if (parsed := self._usual(value))]
        if self._historic or len(found) < len(values) or len({kind for *_, kind in found}) > 1:
            return None
        seconds = [second for second, _, _ in found]
        self._note_range(min(seconds), max(seconds), seconds[-1])
        stamps = np.array([second * NANOSECONDS + nanos for second, nanos, _ in found], np.int64)
        if isinstance(values[0], str):
            return stamps, pl.Series("time", values, pl.String)
        return stamps, pl.Series("time", stamps // 1000).cast(
            pl.Datetime("us", found[0][2] or None)
        )

    def _usual(self, value: Any) -> tuple[int, int, str] | None:
        """The seconds, the nanoseconds, and what the values of one column have in common."""
        if type(value) is datetime:
            moment, nanos = value, value.microsecond * 1000
            kind = "" if value.tzinfo is None else "UTC"
        elif isinstance(value, str) and self._dated and (match := _ISO.fullmatch(value)):
            whole, fraction, zone = match.groups("")
            if not (zone or _AS_UTC in self._reading.notes):
                return None
            try:
                moment = datetime.fromisoformat(whole + zone)
            except ValueError:
                return None
            nanos, kind = int(fraction.ljust(9, "0")), "text"
        else:
            return None
        if moment.utcoffset() is None:
            if self._reading.time_zone is not None:
                return None
            moment = moment.replace(tzinfo=UTC)
        seconds = (moment - _EPOCH) // _SECOND
        return (seconds, nanos, kind) if 0 <= seconds < _LAST - _DAY else None

    def _note_range(self, low: int, high: int, last: int) -> None:
        known = self.running.get("range", [])
        span = [min([low, *known]), max([high, *known])]
        self.running = {**self.running, "range": span, "last": last}

    def _as_times(
        self, seconds: Ints, nanos: Ints, values: pl.Series, format: TimeFormat
    ) -> Ints | Floats:
        low, high = int(seconds.min()), int(seconds.max())
        known = self.running.get("range", [])
        if low < _OLD and format.meaning != "historic":
            gaps = np.diff(np.unique(np.r_[seconds, known]))
            stray = len(gaps) and gaps.max() > max(_CENTURY, 10 * (gaps.sum() - gaps.max()))
            if stray or (known and not self._historic and not self._reading.finite):
                problem = (
                    "is before 1678 and far from the other dates; correct it, or pass "
                    f'`time_format="{replace(format, meaning="historic")}"` if it is right'
                )
                refuse(seconds < _OLD, values, problem)
        self._note_range(low, high, int(seconds[-1]))
        self._historic |= low < _OLD or format.meaning == "historic"
        self._reading.historic = self._historic
        return seconds + nanos / 1e9 if self._historic else seconds * NANOSECONDS + nanos

    def _localize(self, seconds: Ints, zone: str, values: pl.Series, more: bool) -> Ints:
        last, live = self.running.get("last"), not self._reading.finite
        return localize(seconds, zone, values, before=last, live=live, more=more)

    def _localize_rows(
        self, seconds: Ints, zone: str, chosen: NDArray[np.bool_], values: pl.Series, more: bool
    ) -> None:
        if zone.lower() in ABBREVIATIONS and zone != self._reading.time_zone:
            refuse(chosen, values, f"has {zone}, which several zones use; pass `time_zone`")
        rows = np.flatnonzero(chosen)
        written = values if len(rows) == len(values) else values.gather(rows)
        try:
            seconds[rows] = self._localize(seconds[rows], zone, written, more)
        except InputError:
            refuse(chosen, values, "has an unknown time zone; correct it")
        except BadRow as bad:
            raise type(bad)(int(rows[bad.row]), bad.problem, rows[bad.rows], bad.problems) from None

    def _count_cycles(self, name: str, values: Ints, back: int, ahead: int) -> Ints:
        """How many days or years have passed at each row, where the values start again in each.

        A step back of more than `back` adds one, and a step ahead of more than `ahead` takes one.
        """
        last, turns = self.running.get(name, (values[0], 0))
        steps = np.diff(values, prepend=last)
        counts: Ints = turns + np.cumsum((steps < -back).astype(np.int64) - (steps > ahead))
        self.running = {**self.running, name: [int(values[-1]), int(counts[-1])]}
        return counts

    def _pass_midnights(self, seconds: Ints, format: TimeFormat) -> Ints:
        # A step of over 23 hours is a row from just beyond midnight that is out of order.
        hours = {"next-day": (1, 23), "previous-day": (23, 1)}.get(format.midnight or "")
        if format.midnight is None and not self._reading.finite:
            hours = (12, 23)
        if hours is None:
            return seconds
        return seconds + _DAY * self._count_cycles("day", seconds, hours[0] * 3600, hours[1] * 3600)

    def _add_years(self, parts: dict[str, Ints], values: pl.Series, format: TimeFormat) -> None:
        """Give dates without a year the first one's, or the next after each New Year."""
        if "yearless" not in parts:
            return
        rows, self._reading.yearless = parts["yearless"] > 0, True
        days = parts["month"][rows] * 31 + parts["day"][rows]
        if "day_of_year" in parts:
            days = parts["day_of_year"][rows]
        first = format.year or date.today().year
        parts["year"][rows] = first + self._count_cycles("year", days, 186, 340)
        self._reading.note(
            f"the dates have no year, so the first is put in {first} "
            f'(as by `time_format="year={first}"`)'
        )

    def _shapes(
        self, values: pl.Series, format: TimeFormat
    ) -> Iterator[tuple[Any, re.Match[str], NDArray[np.uint8]]]:
        """For each shape: its rows, its match, and those rows' characters, one column a row."""
        form = (given := format.pattern) and compile_format(given)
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
            if match := match_date(shapes[row].decode("latin-1").rstrip(" "), form or None):
                matches.append((rows, match))
            else:
                unknown[rows] = True
        refuse(unknown, values, problem)
        return ((rows, match, characters[rows]) for rows, match in matches)

    def _order_day_and_month(
        self, parts: dict[str, Ints], values: pl.Series, format: TimeFormat
    ) -> None:
        """Fill in the day and month of dates like 01/02/2024, once a number above 12 tells."""
        if "first" not in parts:
            return
        first, second = parts["first"], parts["next"]
        if format.order is not None:
            self._day_first = format.order == "day-first"
        elif not self._reading.finite and "short_year" in parts:
            self._doubt_the_year(parts, values)
        if self._day_first is None:
            telling, unequal = (first > 12) != (second > 12), first != second
            row, start = int(telling.argmax()), int(unequal.argmax())
            if telling.any() and (self._reading.finite or row == start):
                self._day_first = bool(first[row] > 12)
                order = "day" if self._day_first else "month"
                self._reading.note(f"dates are {order}-first, as {quote(values[row])} shows")
            elif unequal.any():
                refuse(unequal & (first > 12) & (second > 12), values, "is not a date; correct it")
                raise Undecided(
                    start,
                    f"{quote(values[start])} may be day-first or month-first; pass "
                    '`time_format="day-first"` or `time_format="month-first"`',
                )
        day, month = (first, second) if self._day_first else (second, first)
        order = "day" if self._day_first else "month"
        refuse(month > 12, values, f"is not {order}-first like the other dates; correct it")
        parts["day"] += day
        parts["month"] += month

    def _doubt_the_year(self, parts: dict[str, Ints], values: pl.Series) -> None:
        """Refuse a live feed's dates if the first to change is the number taken for the year."""
        dates = np.c_[parts["first"], parts["next"], parts["year"]]
        if (first := self.running.get("date", dates[0].tolist())) is None:
            return
        changed = (dates != first).any(axis=1)
        row = int(changed.argmax())
        if changed[row] and dates[row, 0] == first[0] and dates[row, 2] != first[2]:
            raise BadRow(
                row,
                f"{quote(values[row])} seems to begin with its year, though the dates above were "
                'read otherwise; start again with `time_format="year-first"`, or with the order '
                "that is right",
            )
        self.running = {**self.running, "date": None if changed[row] else first}
