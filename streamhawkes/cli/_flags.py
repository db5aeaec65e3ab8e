"""The library names an option by its Python keyword; a command names it by its flag."""

import ast
import re
import shlex
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from streamhawkes._base import StreamHawkesError

_RENAMED = {
    "types": "--type",
    "marks": "--mark",
    "fixed": "--fix",
    "mask": "--link",
    "gap": "--split-gap",
    "observed=False": "--hidden-immigrants",
    "size": "--window",
    "interval": "--refit-interval",
    "delay": "--refit-delay",
    "drift": "--refit-on-drift",
    "timeout": "--refit-timeout",
    "workers": "--refit-workers",
}
"""The flags that are not their keywords with dashes."""

_ELSEWHERE = {
    "learn": "run --learn",
    "count": "run --count",
    "exponential_bursts": "fit --exponential-bursts",
    **{name: f"fit --{name}" for name in ("family", "order", "kernel", "rate")},
}
"""What one command advises for another. Any other keyword that a command lacks stays as it is."""

# A user's text is in quotes, which may hold more quotes, as a line of JSON does.
_QUOTED = r"""(?<!\w)(?:"(?:[^"]|"[^"]*")*?"|'(?:[^'\\]|\\.)*')(?![^\s,;:.)\]}])"""
_VALUE = r"""(?:"(?:[^"\\]|\\.)*"|[^`"])+"""
_NAMED = rf"(?<![^\s(])`(?P<name>\w+)(?:=(?P<value>{_VALUE}))?`(?![\w/]|\.\w)"
# The `type` and the `rate` that begin a message are an event's and a model's.
_LEADING = (
    r"^(?!rate )\w+(?= is (?:[-\d'\"\[({]|(?:nan|inf|None|True|False)\b))"
    r"|(?<=^unknown )(?!type )\w+(?= ['\"])"
)


def as_flags(message: str, context: Any, renamed: Mapping[str, str] | None = None) -> str:
    """The message with the flags of a running command in place of Python's keywords.

    So `ties="merge"` becomes ``--ties merge``. A keyword is known by its backticks, or by its place
    in "horizon is -1" or "unknown encoding 'x'". A user's text, which is in quotes, is left alone.

    Args:
        context: typer's context of the command.
        renamed: the flags of keywords that mean something else in the call that made the message.
    """
    known = [flag for option in context.command.params for flag in option.opts if flag[:2] == "--"]
    flags = {name: flag for name, flag in _RENAMED.items() if flag in known}
    flags |= {flag[2:].replace("-", "_"): flag for flag in known} | dict(renamed or {})
    # A file's name is not in quotes, but the command was given it.
    lists = [arg if isinstance(arg, list | tuple) else [arg] for arg in context.params.values()]
    given = [re.escape(str(value)) for values in lists for value in values if "`" in str(value)]

    def spell(match: re.Match[str]) -> str:
        name, value = match["name"], match["value"]
        if name is None:
            return flags.get(match["leading"], match[0])
        if whole := flags.get(f"{name}={value}"):
            return whole
        flag = flags.get(name) or _ELSEWHERE.get(name)
        try:
            return _with_value(flag, value) if flag else match[0]
        except (ValueError, SyntaxError):
            return f"{flag} {value}"

    return re.sub("|".join([*given, _QUOTED, _NAMED, f"(?P<leading>{_LEADING})"]), spell, message)


@contextmanager
def errors_as_flags(context: Any, renamed: Mapping[str, str] | None = None) -> Iterator[None]:
    """Apply `as_flags` to an error that leaves the block."""
    try:
        yield
    except StreamHawkesError as error:
        error.args = (as_flags(str(error), context, renamed),)
        raise


def _with_value(flag: str, source: str | None) -> str:
    """A flag with a Python literal, as a shell takes them."""
    value = True if source is None else ast.literal_eval(source)
    if value is None or isinstance(value, bool):
        return flag if value else f"no {flag}"
    if isinstance(value, dict):
        words = [f"{name}={_word(item)}" for name, item in value.items()]
    else:
        words = [_word(value)]
    return " ".join(f"{flag} {shlex.quote(word)}" for word in words)


def _word(value: object) -> str:
    if isinstance(value, list | tuple):
        return ",".join(map(_word, value))
    return "" if value is None else str(value)
