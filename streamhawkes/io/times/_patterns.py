"""The ways of writing a date, as patterns whose named groups are its parts."""

import re
from functools import cache

from streamhawkes._base import InputError

_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
MONTHS = {name[:3]: number for number, name in enumerate(_MONTH_NAMES.split(), 1)}

_MONTH = f"(?P<month_name>{'|'.join([*_MONTH_NAMES.split(), *MONTHS, 'sept'])})"
_WEEKDAY = "(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*"
_HALF = r"(?P<half>[ap])\.?m\.?"
_OFFSET = r"(?P<sign>[+-])(?P<zone_hour>\d\d|\d(?!\d))(?::?(?P<zone_minute>\d\d))?"
_ZONE = rf"(?P<utc>z|utc|gmt)? ?(?:{_OFFSET})? ?(?:\[?(?P<zone>[a-z]+(?:/[a-z_-]+)+)\]?)?"
_FRACTION = r"(?P<fraction>\d+)"
_CLOCK = (
    rf"(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,]{_FRACTION})?)?(?: ?{_HALF})?"
)
_COMPACT_CLOCK = (
    r"(?P<hour>\d\d)(?P<minute>\d\d)"
    rf"(?:(?P<second>\d\d)(?:(?:[.,]|(?=(?:\d{{3}})+(?!\d))){_FRACTION})?)?"
)
_YEAR = r"(?P<year>\d{4}|\d\d)"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_COMPACT_DATE = r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)"
_DATES = (
    r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
    _COMPACT_DATE,
    # Either of `first` and `next` may be the day. 24-01-02 is left out: its year may be either end.
    rf"(?P<first>\d\d?)(?:[/.]|-(?=\d+-\d{{4}}))(?P<next>\d\d?)[-/.]{_YEAR}",
    rf"{_DAY}\.?[-/ ]?{_MONTH}[.,]?[-/ ]?{_YEAR}",
    rf"{_MONTH}\.?[-/ ]+{_DAY},?[-/ ]{_YEAR}",
)

TIME_OF_DAY = re.compile(_CLOCK, re.I)
FIXED_OFFSET = re.compile(rf"(?:utc|gmt)?{_OFFSET}", re.I)

_DIRECTIVES = {
    "%Y": r"(?P<year>\d{4})",
    "%y": r"(?P<year>\d\d)",
    "%m": r"(?P<month>\d\d?)",
    "%d": r"(?P<day>\d\d?)",
    "%j": r"(?P<day_of_year>\d{1,3})",
    "%H": r"(?P<hour>\d\d?)",
    "%I": r"(?P<hour>\d\d?)",
    "%M": r"(?P<minute>\d\d?)",
    "%S": rf"(?P<second>\d\d?)(?:[.,]{_FRACTION})?",
    "%f": _FRACTION,
    "%p": _HALF,
    "%b": _MONTH,
    "%B": _MONTH,
    "%a": _WEEKDAY,
    "%A": _WEEKDAY,
    "%z": _ZONE,
    "%Z": _ZONE,
    "%%": "%",
}


@cache
def _known_forms() -> tuple[re.Pattern[str], ...]:
    """They are slow to compile, so a feed of numbers does not wait for them."""
    forms = [rf"(?:{_WEEKDAY},? )?{date}(?:(?:[t_:-]|,? +){_CLOCK} ?{_ZONE})?" for date in _DATES]
    forms.append(rf"{_COMPACT_DATE}[t _-]?{_COMPACT_CLOCK} ?{_ZONE}")
    forms.append(rf"{_DATES[0]}[t _]{_COMPACT_CLOCK} ?{_ZONE}")
    return (*(re.compile(form, re.I) for form in forms), TIME_OF_DAY)


def compile_format(time_format: str) -> re.Pattern[str]:
    """The pattern of a strftime format. Seconds may always have a fraction."""
    text = time_format.replace("%F", "%Y-%m-%d").replace("%T", "%H:%M:%S")
    text = re.sub(r"%S(?:[.,]%\d?f|%\.\d?f)", "%S", text)
    text = re.sub(r"%[-:\d](?=[a-zA-Z])", "%", text)
    directives = _DIRECTIVES | ({"%S": r"(?P<second>\d\d?)"} if "%f" in text else {})
    pattern = ""
    for token in re.findall(r"%.?| +|.", text):
        if token.startswith("%") and token not in directives:
            raise InputError(
                f"`time_format` {time_format!r} has the unknown code {token}; "
                f"use {' '.join(directives)}"
            )
        literal = " +" if token.isspace() else r"\d" if token.isdigit() else re.escape(token)
        pattern += directives.get(token, literal)
    try:
        form = re.compile(pattern, re.I)
    except re.error:
        raise InputError(f"`time_format` {time_format!r} gives a part twice; remove one") from None
    if not form.groupindex or ("%I" in text and "%p" not in text):
        raise InputError(
            f"`time_format` {time_format!r} does not determine a time; "
            "write it as in '%d/%m/%Y %H:%M:%S' or '%m/%d/%y %I:%M %p'"
        )
    return form


def match_date(text: str, given: re.Pattern[str] | None = None) -> re.Match[str] | None:
    """The parts of the text, by the given form, or else by the first known form that it has."""
    forms = (given,) if given else _known_forms() if re.search(r"\d", text) else ()
    return next(filter(None, (form.fullmatch(text) for form in forms)), None)
