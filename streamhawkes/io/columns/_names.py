"""What a column's name says about the time."""

import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache

from streamhawkes.io._reading import Column, Reading

PLAIN_NAMES = {"time", "timestamp", "datetime"}
OTHER_NAMES = {"t", "ts", "times", "timestamps", "eventtime", "tsevent", "epoch", "date"}
TIME_WORDS = PLAIN_NAMES | {"times", "timestamps", "ts", "epoch", "date"}
DAY_WORDS = {"date", "day", "datum", "fecha", "serial"}
CLOCK_WORDS = {"midnight", "tod", "sod", "clock", "zeit", "uhrzeit", "hhmmss", "hms", "seconds"}
EVENT_WORDS = {"at", "created", "when", "stamp", "unix", "unixtime"}
GAP_WORDS = {
    "gap", "gaps", "delta", "deltas", "dt", "diff", "interval", "intervals", "interarrival",
    "interarrivals", "inter", "interevent", "iat", "isi", "iei", "wait", "waiting", "since",
    "between", "duration", "durations", "lag", "deltat", "timedelta", "elapsed",
}  # fmt: skip

_PARTS = {
    "year": "year iyear yr yyyy yy y jahr annee année ano año anno",
    "month": "month imonth mo mon mm m mnth monat mois mes",
    "dom": "day date iday dy dd da d dom tag jour dia día",
    "doy": "doy jday julianday dayofyear yday julian",
    "hour": "hour hr hh h ho hours hrs std stunde heure hora",
    "minute": "minute min mi mn mins minutes mm m minuto",
    "second": "second sec ss s se sc secs seconds sek sekunde seconde segundo",
    "ms": "ms msec msecs milli millis millisec millisecs millisecond milliseconds",
    "us": "us μs usec usecs micro micros microsec microsecs microsecond microseconds",
    "ns": "ns nsec nsecs nano nanos nanosec nanosecs nanosecond nanoseconds",
    "fraction": "frac fraction fractional subsec subsecond subseconds",
    "hhmm": "hhmm hourminute hrmin hrmn",
    "hhmmss": "hhmmss hms",
    "zone": "offset tz zone timezone utcoffset gmtoffset tzoffset gmtoff",
}
_PART_WORDS = {role: set(words.split()) for role, words in _PARTS.items()}
_FILLERS = TIME_WORDS | {"utc", "gmt", "local", "of", "tv", "stamp", "part", "event", "unix"}


def fold(name: object) -> str:
    """A column's name without regard to case, padding and the spelling of accents."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().split())


@lru_cache(1024)
def squeeze(name: str) -> str:
    return re.sub(r"[\W_]", "", fold(name))


@lru_cache(1024)
def words(name: str) -> frozenset[str]:
    return frozenset(re.findall(r"[^\W\d_]+", fold(re.sub("(?<=[a-z])(?=[A-Z])", " ", name))))


def names_part(name: str, role: str, beside: str = "") -> bool:
    """Whether a name is that of a part of a time. Its other words must be those of `beside`."""
    in_name, known = words(name), _PART_WORDS[role]
    if squeeze(name) in known:
        return True
    rest = in_name - known - _FILLERS - words(beside)
    if role == "zone":
        rest -= _PART_WORDS["hour"] | _PART_WORDS["minute"] | _PART_WORDS["second"]
    return bool(in_name & known) and not rest - (_PART_WORDS["dom"] if role == "doy" else set())


def stem(name: str, role: str) -> str:
    """A name without the word for its part, as "origin" of origin_year; else the name."""
    return " ".join(words(name) - _PART_WORDS[role])


def unit_in(name: str) -> str | None:
    """The unit of time that a name states, as `time_unit` writes it."""
    units = {"ms": "ms", "us": "us", "ns": "ns", "second": "s", "minute": "min", "hour": "h"}
    found = [unit for role, unit in units.items() if words(name) & _PART_WORDS[role] - {"m", "mm"}]
    return found[0] if len(found) == 1 else None


def several(time: Column | Sequence[Column] | None) -> list[Column]:
    return [] if time is None else [time] if isinstance(time, str | int) else list(time)


def names_time(name: str, reading: Reading) -> bool:
    """Whether a line that has this field is evidently a header."""
    time = reading.time
    asked = [time, *time.split(",")] if isinstance(time, str) else several(time)
    wanted = {fold(column) for column in asked if not str(column).strip().isdigit()}
    return fold(name) in wanted or squeeze(name) in PLAIN_NAMES | OTHER_NAMES | {"year"}
