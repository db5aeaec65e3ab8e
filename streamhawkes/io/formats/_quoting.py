"""Splitting one record of delimited text into its fields."""

import re
from functools import cache

SPACES = " "
ONE_COLUMN = "\x1f"
PADDING = " \t\u00a0"


class OpenQuote(Exception):
    """The text ends inside a quoted field, which may go on in the next line."""


class StrayQuote(Exception):
    """A quote ran over a line end and closed in mid-field, so it has swallowed other rows."""


def split(text: str, delimiter: str) -> list[str]:
    """The fields, without their quotes and padding. A quote counts only at a field's start."""
    if delimiter == SPACES:
        text = text.strip(PADDING)
    if '"' not in text:
        parts = re.split("[ \t]+", text) if delimiter == SPACES else text.split(delimiter)
        return [part.strip(PADDING) for part in parts]
    fields, position = [], 0
    while True:
        match = _field(delimiter).match(text, position)
        assert match is not None
        quoted, closed, rest, more = match.groups()
        if quoted is None:
            field = rest
        elif not closed:
            raise OpenQuote
        elif not rest.strip(PADDING):
            field = quoted.replace('""', '"')
        elif "\n" in quoted:
            raise StrayQuote
        else:
            field = f'"{quoted}"{rest}'
        fields.append(field.strip(PADDING))
        if not more:
            return fields
        position = match.end()


def stays_open(line: str, delimiter: str) -> bool:
    """Whether a line that begins inside a quoted field also ends inside one."""
    try:
        split('"\n' + line, delimiter)
    except (OpenQuote, StrayQuote) as fault:
        return isinstance(fault, OpenQuote)
    return False


@cache
def _field(delimiter: str) -> re.Pattern[str]:
    stop = " \t" if delimiter == SPACES else re.escape(delimiter)
    repeat = "+" if delimiter == SPACES else ""
    return re.compile(rf'(?: *"((?:[^"]++|"")*+)("?))?([^{stop}]*)([{stop}]{repeat})?')


def plain_quoting(delimiter: str) -> str:
    """A polars pattern for lines in which quotes only enclose whole fields, within one line."""
    stop = rf"\x{ord(delimiter):02x}"
    field = rf'(?:"(?:[^"\n]|"")*"|[^"\n{stop}]*)'
    return rf"\A(?:{field}[{stop}\n])*\z"
