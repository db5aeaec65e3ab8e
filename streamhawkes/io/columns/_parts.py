"""Joining columns such as a date, an hour and a minute into one column of times, as text."""

from collections.abc import Callable

import polars as pl

from streamhawkes.io._reading import refuse
from streamhawkes.io.times import COMPACT, MONTHS, clock_of_count, spelled

FRACTIONS = {"ms": 3, "us": 6, "ns": 9}
"""The parts of a second that a column may count, with their digits."""

MIDNIGHT = r"[T ]0?0:00(?::00(?:\.0+)?)?$"
"""What a spreadsheet or a data frame adds to a day."""
NO_DAY = r"^(?:1899-12-3[01]|1900-01-01|1970-01-01)[T ]"
"""The date that they put before a bare time of day."""

Parts = tuple[tuple[str, int], ...]
"""The columns that make up a time, each as its role and its index. Checkpoints hold the roles.

    stamp, text          a whole time; pieces of one, to be joined with spaces
    day, clock           a written date; a written time of day
    year, month          with dom or doy, the day of the month or of the year
    packed, serial, days, decimal-year    a date as YYMMDD, or as one of these numbers
    hour, minute, second, half, zone      half is AM or PM
    hhmmss, count of ms  and the like: a time of day as one number
    ms, us, ns, digits   a count of the parts of a second; the digits after its point
"""


def is_plain(columns: Parts) -> bool:
    """Whether the time is one column as it stands."""
    return len(columns) == 1 and columns[0][0] in ("stamp", "day", "clock")


def compose(columns: Parts, column: Callable[[int], pl.Series]) -> pl.Series:
    """Join the parts into one column for a `TimeReader`. A bad part raises `BadRow`.

    Args:
        column: gives the values of the column with an index.
    """
    if is_plain(columns):
        return column(columns[0][1])
    texts = [(role, as_text(column(index))) for role, index in columns]
    parts = dict(texts)
    joined = [text for role, text in texts if role in ("text", "stamp")]
    if "stamp" in parts and "second" in parts:
        joined = [_with_seconds(parts["stamp"], parts["second"])]
    if not joined:
        joined = [text for text in (_date(parts), _time_reader(parts)) if text is not None]
        if len(joined) == 2:
            joined[0] = joined[0].str.replace(MIDNIGHT, "")
    time = _with_fraction(_spaced(joined), parts)
    if "half" in parts:
        time = _spaced([time, parts["half"]])
    return _spaced([time, _zone(parts["zone"])]) if "zone" in parts else time


def as_text(values: pl.Series) -> pl.Series:
    if values.dtype == pl.Time:
        return values.dt.to_string("%H:%M:%S%.f")
    if values.dtype == pl.Datetime:
        zoned = getattr(values.dtype, "time_zone", None)
        return values.dt.to_string("%Y-%m-%d %H:%M:%S%.f" + "%:z" * bool(zoned))
    return values.cast(pl.String)


def _spaced(texts: list[pl.Series]) -> pl.Series:
    return texts[0] if len(texts) == 1 else pl.select(pl.concat_str(texts, separator=" "))[:, 0]


def _whole(text: pl.Series, digits: int, what: str) -> pl.Series:
    """Whole numbers of at most so many digits, padded with zeros."""
    bare = text.str.replace(r"[.,]0*$", "")
    fits = bare.str.contains(f"^[0-9]{{1,{digits}}}$").fill_null(False)
    refuse(~fits.to_numpy(), text, f"is not {what}; correct it")
    return bare.str.zfill(digits)


def _date(parts: dict[str, pl.Series]) -> pl.Series | None:
    if "day" in parts:
        return parts["day"]
    if "packed" in parts:
        return _whole(parts["packed"], 6, "a date").str.replace("(..)(..)(..)", "$1-$2-$3")
    for meaning in ("serial", "days", "decimal-year"):
        if meaning in parts:
            return spelled(meaning, parts[meaning])
    year = None
    if "year" in parts:
        year = _whole(parts["year"], 4, "a year")
        if (numbers := year.cast(pl.Int64)).lt(100).all():
            year = (numbers + 1900 + 100 * (numbers < 69).cast(pl.Int64)).cast(pl.String)
    if year is not None and "doy" in parts:
        days = _whole(parts["doy"], 3, "a day of the year").cast(pl.Int64)
        dates = ((year + "-01-01").str.to_date("%Y-%m-%d").to_physical() + days - 1).cast(pl.Date)
        elsewhen = dates.dt.year() != year.cast(pl.Int64)
        refuse(elsewhen.to_numpy(), parts["doy"], "is not a day of its year; correct it")
        return dates.cast(pl.String)
    if "month" not in parts:
        return None
    names = {name: str(number) for name, number in MONTHS.items()}
    month = parts["month"].str.to_lowercase().str.replace("^([a-z]{3}).*", "$1").replace(names)
    month, day = _whole(month, 2, "a month"), _whole(parts["dom"], 2, "a day of the month")
    return month + day if year is None else year + "-" + month + "-" + day


def _time_reader(parts: dict[str, pl.Series]) -> pl.Series | None:
    clock = None
    for role, text in parts.items():
        if role == "clock":
            clock = text.str.replace(NO_DAY, "")
        elif role in COMPACT:
            clock = spelled(role, text)
        elif role.startswith("count of "):
            clock = clock_of_count(text, role.removeprefix("count of "))
        elif role == "hour":
            clock = _whole(text, 2, "an hour") + ":" + _whole(parts["minute"], 2, "a minute")
    return (
        clock if clock is None or "second" not in parts else _with_seconds(clock, parts["second"])
    )


def _with_seconds(time: pl.Series, seconds: pl.Series) -> pl.Series:
    """The times with seconds after their minutes, and so before AM or PM."""
    head, rest = time.str.extract_groups(r"^([^:]*:[0-9]*)(.*)$").struct.unnest()
    refuse(head.is_null().to_numpy(), time, "is not a time in whole minutes like those above")
    padded = seconds.str.replace(r"^([.,])", "0$1").str.replace(r"^([0-9])([.,]|$)", "0$1$2")
    return head + ":" + padded + rest


def _with_fraction(time: pl.Series, parts: dict[str, pl.Series]) -> pl.Series:
    """The times with the parts of a second after their seconds, and so before any zone."""
    digits, done = parts.get("digits"), 0
    if digits is not None:
        digits = digits.str.replace(r"^0?\.", "")
        fits = digits.str.contains("^[0-9]+$").fill_null(False)
        refuse(~fits.to_numpy(), parts["digits"], "is not a part of a second; correct it")
    for unit, width in FRACTIONS.items():
        if unit in parts:
            finer = _whole(parts[unit], width - done, f"a part of a second in {unit}")
            digits, done = finer if digits is None else digits + finer, width
    if digits is None:
        return time
    halves = time.str.extract_groups(r"^(.*?[0-9]:[0-9]{2}:[0-9]{2}|[0-9]+$)([^.,0-9].*)?$")
    head, rest = halves.struct.unnest()
    refuse(head.is_null().to_numpy(), time, "is not a time in whole seconds like those above")
    return head + "." + digits + rest.fill_null("")


def _zone(text: pl.Series) -> pl.Series:
    """Offsets that are counts of hours, minutes or seconds, as +01:00; other zones as they are."""
    return text.replace({zone: _offset(zone) for zone in text.unique()})


def _offset(text: str) -> str:
    try:
        number = float(text)
    except ValueError:
        return text if not text[:1].isdigit() else f"+{text}"
    digits = text.lstrip("+-")
    if (len(digits) == 4 and text[0] in "+-0" and digits < "1500") or not abs(number) < 1e5:
        return text if text[0] in "+-" else f"+{text}"
    size = abs(number)
    minutes = round(size * 60 if size <= 14 else size if size <= 840 else size / 60)
    if minutes % 15:
        return f"({text})"
    return f"{'-' if number < 0 else '+'}{minutes // 60:02}:{minutes % 60:02}"
