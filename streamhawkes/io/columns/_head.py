"""What a table's names and first row show of each column."""

import re
from collections.abc import Iterable, Sequence

from streamhawkes.io._reading import Reading
from streamhawkes.io.columns import _names as names
from streamhawkes.io.columns._parts import FRACTIONS, MIDNIGHT, NO_DAY, Parts
from streamhawkes.io.times import ABBREVIATIONS, MONTHS, TimeFormat, kind_of, match_date

_LIMITS = {"month": (1, 12), "dom": (1, 31), "doy": (1, 366), "hour": (0, 24), "minute": (0, 59)}
_LIMITS |= {"year": (0, 2261), "second": (0, 61), "hhmm": (0, 2400), "hhmmss": (0, 240000)}
_LIMITS |= {"ms": (0, 999), "us": (0, 999_999), "ns": (0, 999_999_999), "fraction": (0, 10**9)}
_ZONE = re.compile(
    rf"(?:utc|gmt)?[+-]\d\d?:?\d\d|(?:utc|gmt)[+-]\d\d?|z|utc|gmt|{'|'.join(ABBREVIATIONS)}|[a-z]+(?:/[a-z_-]+)+",
    re.I,
)
_SERIAL_DAYS = (10_000, 80_000)


class TableHead:
    """Answers questions about columns, given by index, from their names and first values alone.

    Attributes:
        names, first: each column's name and first value, "" where it has none.
        kinds: what sort of time each first value looks like, as `kind_of` says.
        free: the columns that may hold the time, as they are not the key, the type or the mark.
        pattern, meaning: those of the user's `time_format`.
        commas: whether commas separate the fields, so that one may have split a number.
    """

    def __init__(
        self,
        titles: Sequence[str],
        first: Sequence[object],
        reading: Reading,
        taken: Iterable[int | None],
        commas: bool,
    ) -> None:
        self.names, self.reading, self.commas = titles, reading, commas
        given = TimeFormat.of(reading.time_format)
        self.pattern, self.meaning = given.pattern, given.meaning
        self.first = ["" if value is None else str(value).strip() for value in first]
        self.first += [""] * (len(titles) - len(first))
        self.kinds = [kind_of(value, reading.time_format) for value in self.first]
        self.free = sorted(set(range(len(titles))) - set(taken))
        clocks = [i for i in self.free if re.match(NO_DAY, self.first[i])]
        clocks = clocks if self.of_kind("day") or len(self.of_kind("date")) > len(clocks) else []
        for index in clocks:
            self.kinds[index] = "time of day"
        for index in [i for i in self.of_kind("date") if re.search(MIDNIGHT, self.first[i])][:8]:
            numbered = any(self.squeezed(i) == "time" for i in self.of_kind("number"))
            if self.of_kind("time of day") or numbered or self.part("minute", index) is not None:
                self.kinds[index] = "day"

    def of_kind(self, *kinds: str | None) -> list[int]:
        return [index for index in self.free if self.kinds[index] in kinds]

    def words(self, index: int) -> frozenset[str]:
        return names.words(self.names[index])

    def squeezed(self, index: int) -> str:
        return names.squeeze(self.names[index])

    def number(self, index: int) -> float | None:
        if index >= len(self.kinds) or self.kinds[index] not in ("number", "epoch"):
            return None
        return float(self.first[index].replace(",", "."))

    def is_serial(self, index: int) -> bool:
        """Whether a value may be a spreadsheet's date, which counts days since 1900."""
        return _SERIAL_DAYS[0] <= (self.number(index) or 0) < _SERIAL_DAYS[1]

    def is_am_pm(self, index: int) -> bool:
        return bool(re.fullmatch(r"[ap]\.?m\.?", self.first[index], re.I))

    def is_zone(self, index: int, beside: int) -> bool:
        """Whether a column holds zones. A number needs a name that says so."""
        name = self.names[index]
        named = names.names_part(name, "zone", self.names[beside])
        if self.number(index) is not None and not re.fullmatch(r"[+-]0\d\d\d", self.first[index]):
            return named and (names.squeeze(name) != "offset" or abs(self.number(index) or 0) <= 14)
        signed = ":" in self.first[index] or (not name and "/" not in self.first[index])
        return bool(_ZONE.fullmatch(self.first[index])) and (named or (signed and index > beside))

    def fits(self, index: int, role: str) -> bool:
        """Whether a column's first value can be this part of a time."""
        if index not in self.free:
            return False
        if role == "month" and self.first[index][:3].lower() in MONTHS:
            return self.first[index].rstrip(".").isalpha()
        number, (low, high) = self.number(index), _LIMITS[role]
        if number is None or not low <= number <= high:
            return False
        return role in ("second", "hhmmss", "fraction", "hour") or number % 1 == 0

    def part(self, role: str, beside: int, used: Iterable[int] = (), stem: str = "") -> int | None:
        """The column that is named for a part of the time: the first after `beside`, if any is."""
        found = [
            index
            for index in set(self.free).difference(used, [beside])
            if names.names_part(self.names[index], role, stem or self.names[beside])
            and (self.fits(index, role) or not self.first[index])
        ]
        return min(found, key=lambda index: (index < beside, abs(index - beside)), default=None)

    def named_date(self) -> Parts:
        """A date in columns that are named for its parts; perhaps without the year."""
        for index in self.free:
            stem = names.stem(self.names[index], "year")
            if not (names.names_part(self.names[index], "year", stem) and self.fits(index, "year")):
                continue
            month = self.part("month", index, stem=stem)
            if month is not None and (day := self.part("dom", index, stem=stem)) is not None:
                return ("year", index), ("month", month), ("dom", day)
            if (day := self.part("doy", index, stem=stem)) is not None:
                return ("year", index), ("doy", day)
            if month is None and (day := self.part("dom", index, stem=stem)) is not None:
                return ("year", index), ("doy", day)
            for day in self.free:
                if self.squeezed(day) == "day" and month is None and self.fits(day, "doy"):
                    return ("year", index), ("doy", day)
        for index in self.free:
            named = self.is_named(index, "month") and self.fits(index, "month")
            if named and (day := self.part("dom", index)) is not None:
                return ("month", index), ("dom", day)
        return ()

    def is_named(self, index: int, role: str) -> bool:
        """Whether a column has a name for this part of a time, of three letters or more."""
        return len(self.names[index]) > 2 and names.names_part(self.names[index], role)

    def named_clock(self) -> Parts:
        """A time of day in columns that are named for its hour and its minute."""
        hours = (i for i in self.free if names.names_part(self.names[i], "hour"))
        hour = next((i for i in hours if self.fits(i, "hour")), None)
        minute = None if hour is None else self.part("minute", hour)
        return () if hour is None or minute is None else (("hour", hour), ("minute", minute))

    def is_packed(self, index: int) -> bool:
        """Whether a value has the six digits of YYMMDD or of HHMMSS."""
        return bool(re.fullmatch("[0-9]{6}", self.first[index]))

    def _seconds(self, index: int) -> float | None:
        """The seconds of a column's first epoch, date or time of day, since some full hour."""
        text = self.first[index]
        if self.kinds[index] == "epoch":
            return float(text[:10].split(".")[0]) if text[:9].isdecimal() else None
        found = match.groupdict() if (match := match_date(text[:80])) else {}
        minute = found.get("minute")
        return 60 * int(minute) + int(found["second"] or 0) if minute else None

    def agree(self, one: int, other: int) -> bool:
        """Whether two columns begin with the same time, in whatever zones."""
        first, second = self._seconds(one), self._seconds(other)
        return first is not None and second is not None and (first - second + 1) % 900 <= 2

    def finer_than(self, index: int) -> int | None:
        """Another column that begins with the same time, written with more digits."""
        others = (i for i in self.of_kind("date", "epoch") if self.agree(i, index))
        return next((i for i in others if self._decimals(i) > self._decimals(index)), None)

    def _decimals(self, index: int) -> int:
        """How many digits of a second a column's first time has."""
        if self.kinds[index] == "epoch":
            return max(sum(map(str.isdecimal, self.first[index])) - 10, 0)
        return len(match[1]) if (match := re.search(r":\d\d[.,](\d+)", self.first[index])) else 0

    def unnamed(self, start: int, *roles: str, named: bool = False) -> Parts:
        """These parts, if the columns from `start` on can be them and have no names."""
        parts = tuple((role, index) for index, role in enumerate(roles, start))
        fit = all(
            self.fits(index, role) and (named or not self.names[index]) for role, index in parts
        )
        whole = fit and all(
            role == "second" or "." not in self.first[index].rstrip("0").rstrip(".")
            for role, index in parts
        )
        short = whole and roles[0] == "year" and len(self.first[start]) != 4
        return parts if whole and not short else ()

    def has(self, index: int, *parts: str) -> bool:
        """Whether a column's first date or time of day has any of these parts written in it."""
        match = match_date(" ".join(self.first[index].split())[:80])
        return match is not None and any(map(match.groupdict().get, parts))

    def likeliest(self) -> list[int]:
        """The columns likeliest to hold the time: of the signs below, the first that any has."""
        kinds, plain = self.kinds, names.PLAIN_NAMES
        columns = [i for i in self.free if not (self.names[i] and self.is_zone(i, i))]
        worded = [i for i in columns if names.TIME_WORDS & self.words(i) and kinds[i]]
        worded = [i for i in worded if kinds[i] != "day" and not self._is_fraction(i)]
        signs = (
            [i for i in columns if self.squeezed(i) in plain],
            [i for i in columns if self.squeezed(i) in names.OTHER_NAMES - {"date"} and kinds[i]],
            [i for i in worded if kinds[i] != "number"],
            [i for i in worded if not self.words(i) & names.GAP_WORDS - {"since", "elapsed"}
             and not self.words(i) & {"last", "previous", "prev"}],
            worded,
            [i for i in columns if kinds[i] == "date"
             or (kinds[i] == "epoch" and not self.names[i])],
            [i for i in columns if kinds[i] == "time of day"],
            [i for i in columns if kinds[i] == "day" and self.words(i) & names.DAY_WORDS],
            [i for i in columns if kinds[i] == "day" and not self.names[i]],
            [i for _, i in self.named_date()[:1]],
            [i for i in columns if self.words(i) & names.DAY_WORDS and self.is_serial(i)],
            [i for _, i in self.named_clock()[:1]],
            [i for i in columns if kinds[i] == "epoch" and (
                self.words(i) & names.EVENT_WORDS or names.unit_in(self.names[i]))],
            [i for i in columns if self.is_decimal_year(i)],
            [i for i in columns if kinds[i] == "day"],
            [i for i in columns[:3] if self.unnamed(i, "year", "month", "dom")][:1],
            [i for i in columns[1:3] if not self.names[i]
             and self.is_packed(i - 1) and self.is_packed(i)],
            self.free,
        )  # fmt: skip
        found = next(filter(None, signs), [])
        if sorted(str(kinds[i]) for i in found) == ["day", "time of day"]:
            return [i for i in found if kinds[i] != "day"]
        return found

    def is_decimal_year(self, index: int) -> bool:
        """Whether a column is named for years, and its first value is one with a fraction."""
        named = re.fullmatch(
            r"(?:dec(?:imal)?|frac(?:tional)?|d)?y(?:ea)?r(?:dec.*|frac.*)?|dec.*date",
            self.squeezed(index),
        )
        in_years = bool(named) or self.words(index) == {"time", "year"}
        fractional = "." in self.first[index] or "," in self.first[index]
        return in_years and fractional and 1000 <= (self.number(index) or 0) < 2262

    def _is_fraction(self, index: int) -> bool:
        """Whether it is a part of a second for the column before it, as time_ms is for time_s."""
        before = self.names[index - 1] if index else ""
        roles = [unit for unit in FRACTIONS if names.names_part(self.names[index], unit, before)]
        whole = bool(index) and self.kinds[index - 1] in ("date", "epoch", "time of day")
        return whole and any(self.fits(index, role) for role in roles)
