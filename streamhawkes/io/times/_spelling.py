"""Numbers that stand for a date or a time of day, spelled out as text that `Dates` reads."""

import numpy as np
import polars as pl

from streamhawkes._base import Floats
from streamhawkes.events import UNITS
from streamhawkes.io._reading import refuse
from streamhawkes.io.times._time_format import COMPACT

_SERIAL_OF_1970 = 25_569
_ISO = "%Y-%m-%d %H:%M:%S%.f"


def spelled(meaning: str, values: pl.Series) -> pl.Series:
    """Numbers as written dates or times of day. `meaning` is as in `TimeFormat`, or "days"."""
    if meaning in COMPACT:
        return _compact(values.cast(pl.String), meaning)
    numbers = _numbers(values)
    if meaning == "decimal-year":
        refuse(~((numbers >= 2) & (numbers < 2262)), values, "is not a decimal year; correct it")
        years = (numbers.astype(np.int64) - 1970).astype("datetime64[Y]")
        start, end = (year.astype("datetime64[us]").view(np.int64) for year in (years, years + 1))
        micros = start + np.rint(numbers % 1 * (end - start)).astype(np.int64)
        return pl.Series(micros).cast(pl.Datetime("us")).dt.to_string(_ISO)
    # Before March 1900, spreadsheets disagree by a day.
    least, zero = (0, 0) if meaning == "days" else (61, _SERIAL_OF_1970)
    refuse(~((numbers >= least) & (numbers < 1e5)), values, "is not a serial day; correct it")
    millis = np.rint((numbers - zero) * 864e5).astype(np.int64)
    return pl.Series(millis).cast(pl.Datetime("ms")).dt.to_string(_ISO)


def clock_of_count(values: pl.Series, unit: str) -> pl.Series:
    """The times of day that lie so many units after midnight."""
    nanos = _numbers(values) * UNITS[unit]
    # A fraction of a day comes from a spreadsheet, which counts in milliseconds.
    nanos = np.rint(nanos / 1e6) * 1e6 if unit == "d" else np.rint(nanos)
    refuse(~((nanos >= 0) & (nanos < UNITS["d"])), values, f"{unit} is not within a day")
    return pl.Series(nanos.astype(np.int64)).cast(pl.Time).dt.to_string("%H:%M:%S%.f")


def _numbers(values: pl.Series) -> Floats:
    text = values.cast(pl.String).str.replace(",", ".", literal=True)
    return text.cast(pl.Float64, strict=False).to_numpy().clip(-1e20, 1e20)


def _compact(text: pl.Series, meaning: str) -> pl.Series:
    width = COMPACT[meaning]
    halves = text.str.replace(",", ".", literal=True).str.splitn(".", 2).struct.unnest()
    digits, fraction = halves.to_series(0).str.zfill(width), halves.to_series(1).fill_null("")
    if width != 6:
        digits, fraction = digits + fraction.str.strip_chars_end("0"), fraction.str.slice(0, 0)
    shape = "(?:[01][0-9]|2[0-4])[0-5][0-9]" + "[0-5][0-9]" * (width > 4)
    fits = digits.str.contains(f"^{shape}[0-9]*$") & (digits.str.len_bytes() == width)
    refuse(~fits.fill_null(False).to_numpy(), text, f"is not a time as {meaning}; correct it")
    clock = digits.str.slice(0, 2) + ":" + digits.str.slice(2, 2)
    if width == 4:
        return clock
    clock = clock + ":" + digits.str.slice(4, 2) + "." + digits.str.slice(6) + fraction
    return clock.str.strip_chars_end(".")
