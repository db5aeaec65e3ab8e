"""The ways of writing a date, as patterns whose named groups are its parts."""

import re
from functools import cache, lru_cache

from streamhawkes._base import InputError
from streamhawkes.io.times._zones import ABBREVIATIONS, OFFSET

_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
MONTHS = {name[:3]: number for number, name in enumerate(_MONTH_NAMES.split(), 1)}

_MONTH = f"(?P<month_name>{'|'.join([*_MONTH_NAMES.split(), *MONTHS, 'sept'])})"
_WEEKDAY = "(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*"
_HALF = r"(?P<half>[ap])\.?m\.?"
_ABBREVIATION = "|".join(ABBREVIATIONS)
_ZONE = (
    rf"(?P<utc>z|utc|gmt)? ?(?:{OFFSET})? ?(?:(?P<short>{_ABBREVIATION})|(?<=\d )(?:utc|gmt)"
    r"|\[?(?P<zone>[a-z]+(?:/[a-z_-]+)+)\]?|(?<=\d )\([a-z ]+\))?"
)
_FRACTION = r"(?P<fraction>\d+)"
_CLOCK = (
    r"(?P<hour>\d\d?):(?P<minute>\d\d|\d(?=:))"
    rf"(?::(?P<second>\d\d?)(?:[.,]{_FRACTION}|:(?P<millis>\d{{1,3}}))?)?(?: ?{_HALF})?"
)
_DOTTED_CLOCK = (
    rf"(?P<hour>\d\d?)[.-](?P<minute>\d\d)[.-](?P<second>\d\d)(?:[.,]{_FRACTION})?(?: ?{_HALF})?"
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
    # Either of `first` and `next` may be the day; and `first` may be a year of two digits.
    rf"(?P<first>\d\d?)[-/.](?P<next>\d\d?)[-/.]{_YEAR}",
    rf"{_DAY}\.?[-/ ]?{_MONTH}[.,]?[-/ ]?{_YEAR}",
    rf"{_MONTH}\.?[-/ ]+{_DAY},?[-/ ]{_YEAR}",
    rf"(?P<year>\d{{4}})[-/ ]{_MONTH}[-/ ]+{_DAY}",
)
_YEARLESS = (
    rf"{_MONTH}\.? +{_DAY}",
    rf"{_DAY}[- ]{_MONTH}",
    r"(?P<first>\d\d?)[-/.](?P<next>\d\d?)",
    r"(?P<month>\d\d)(?P<day>\d\d)",
)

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
def _known_forms() -> tuple[str, ...]:
    """The commonest come first, as each is slow to compile and is compiled only when tried."""
    weekday, gap = rf"(?:{_WEEKDAY},? )?", r"(?:[td_-]|(?<! \d\d):|,? +(?:at |@ |- )?)"
    forms = [rf"{weekday}{date}(?:{gap}{_CLOCK} ?{_ZONE})?" for date in _DATES]
    forms.append(rf"{_CLOCK}(?:(?<=:\d\d:\d\d)|(?<=\d{{3}})|$) ?{_ZONE}")
    forms.append(rf"{_COMPACT_DATE}[t _-]?{_COMPACT_CLOCK} ?{_ZONE}")
    forms.append(rf"{_DATES[0]}[t _]{_COMPACT_CLOCK} ?{_ZONE}")
    forms.append(rf"{weekday}{_YEARLESS[0]} +{_CLOCK} ?{_ZONE} (?P<year>\d{{4}})")
    forms += [rf"{weekday}{date},? +{_CLOCK} ?{_ZONE}" for date in _YEARLESS]
    return (*forms, *(rf"{date}[t _-]{_DOTTED_CLOCK} ?{_ZONE}" for date in _DATES))


@cache
def _compiled(form: str) -> re.Pattern[str]:
    return re.compile(form, re.I | re.A)


@cache
def stamp_pattern(dated: bool) -> str:
    """What finds a time within a line of text, for polars and for `re`, as its one group.

    It is looser than the known forms, so that a part that they lack is refused and not dropped.
    """
    month, year = rf"(?:{'|'.join(MONTHS)})[a-z]*\.?", r"[0-9]{4}"
    two, tail = "[0-9]{1,2}", r"(?:[.,:][0-9]+)?(?: ?[ap]m\b)?"
    zone = r"(?:z\b| ?(?:utc|gmt)?[+-][01][0-9]:?[034][05]\b|[+-][01][0-9]\b"
    zone += rf"| (?-i:UTC|GMT|{_ABBREVIATION.upper()})\b)?"
    clock = rf"{two}:{two}(?::{two})?{tail}{zone}"
    if not dated:
        return rf"(?i:\b({two}:{two}:{two}{tail}{zone}))"
    days = (
        rf"[0-9]{{1,4}}[-/.]{two}[-/.][0-9]{{1,4}}|(?:19|20)[0-9]{{6}}"
        rf"|{year}[-/ ]{month}[-/ ]+{two}"
        rf"|{two}[-/ ]{month}[-/ ][0-9]{{2,4}}|{month} +{two},? {year}"
    )
    forms = (
        rf"\b(?:{days})(?:[td_:-]|,? +(?:- )?){clock}",
        rf"\b{year}-{two}-{two}[t _-]{two}[.-]{two}[.-]{two}{tail}",
        rf"\b(?:19|20)[0-9]{{6}}t[0-9]{{6}}{tail}{zone}",
        rf"\b{_WEEKDAY} {month} +{two} {clock} (?:19|20)[0-9]{{2}}\b",
        rf"\b(?:{month} +{two}|{two} {month}|{two}[-/.]{two}) +{two}:{two}:{two}{tail}{zone}",
        rf"[01][0-9][0-3][0-9] {two}:{two}:{two}\.[0-9]{{6}}",
    )
    return f"(?i:({'|'.join(forms)}))"


def is_dated(match: re.Match[str]) -> bool:
    found = match.groupdict()
    return any(found.get(name) for name in ("year", "day", "day_of_year", "first"))


@lru_cache(64)
def compile_format(time_format: str) -> re.Pattern[str]:
    """The pattern of a strftime format. Seconds may have a fraction, and a day a time of day."""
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
        part = directives.get(token, literal)
        # With nothing between them, only the first of two numbers can lack its leading zero.
        pattern += part.replace(r"\d\d?", r"\d\d") if pattern.endswith((r"\d?)", r"\d)")) else part
    if "%" in text and not re.search("%[HIMSfpzZ]", text):
        pattern += rf"(?:[t ]+{_CLOCK} ?{_ZONE})?"
    try:
        form = re.compile(pattern, re.I | re.A)
    except re.error:
        raise InputError(f"`time_format` {time_format!r} gives a part twice; remove one") from None
    if not form.groupindex or ("%I" in text and "%p" not in text):
        raise InputError(
            f"`time_format` {time_format!r} does not determine a time; "
            "write it as in '%d/%m/%Y %H:%M:%S' or '%m/%d/%y %I:%M %p', or as a word such as gaps"
        )
    return form


def match_date(text: str, given: re.Pattern[str] | None = None) -> re.Match[str] | None:
    """The parts of the text, by the given form, or else by the first known form that it has."""
    forms = [given] if given else map(_compiled, _known_forms() if re.search(r"\d", text) else ())
    return next(filter(None, (form.fullmatch(text) for form in forms)), None)
