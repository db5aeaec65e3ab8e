"""Options from a TOML file and from the environment, which become the defaults of the flags.

A value may be a token or a URL with a password, so a refusal repeats only one that had to be a
number or a switch.
"""

import difflib
import os
import tomllib
from pathlib import Path
from typing import Annotated, Any

import typer

from streamhawkes._base import InputError

_PREFIX = "STREAMHAWKES_RUN_"
_FILE_VARIABLE = f"{_PREFIX}CONFIG"


def _take_defaults(context: typer.Context, file: Path | None) -> Path | None:
    """Flags come first, then the environment's variables, and then the file's keys."""
    options = {_key_of(option): option for option in context.command.params}
    del options["config"]
    variables = {_PREFIX + key.upper(): option for key, option in options.items()}
    given = [(f"{file}: ", options, *item) for item in (_read(file) if file else {}).items()]
    given += [
        ("", variables, name, text)
        for name, text in os.environ.items()
        if name.startswith(_PREFIX) and name != _FILE_VARIABLE and text
    ]
    context.default_map = {}
    for place, known, name, value in given:
        if name not in known:
            raise InputError(f"{place}unknown setting {name!r}; {_advice(name, known)}")
        option: Any = known[name]
        try:
            context.default_map[option.name] = words = _as_words(option, value)
            option.process_value(context, words)
        except (ValueError, typer.BadParameter) as error:
            raise InputError(f"{place}{name}: {error}") from None
    return file


ConfigFile = Annotated[
    Path | None,
    typer.Option(
        "--config",
        metavar="FILE",
        help=f"TOML with these options, as in Python. Flags come first, then {_PREFIX}*.",
        rich_help_panel="Operations",
        envvar=_FILE_VARIABLE,
        show_envvar=False,
        is_eager=True,
        callback=_take_defaults,
    ),
]


def _key_of(option: Any) -> str:
    if option.param_type_name == "argument":
        return "source"
    return str(max(option.opts, key=len)).removeprefix("--").replace("-", "_")


def _read(file: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(file.expanduser().read_text("utf-8-sig"))
    except UnicodeDecodeError:
        raise InputError(f"{file} is not in UTF-8, as TOML must be") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f'{file} is not TOML: {error}; write a text as name = "text"') from None


def _advice(name: str, known: dict[str, Any]) -> str:
    # `Pipeline.run` calls it the sink.
    close = ["to"] if name == "sink" else difflib.get_close_matches(name, known, 1, cutoff=0.75)
    if close:
        return f"did you mean {close[0]!r}?"
    return "the settings are the flags of run --help, with _ for -, and in no [section]"


def _as_words(option: Any, value: Any) -> Any:
    """A value as its flag would get it: a text, or a list of them if the flag may be repeated."""
    if getattr(option, "is_flag", False):
        return value if isinstance(value, bool) else _word(value)
    if not (option.multiple or option.nargs == -1):
        return _with_commas(value) if isinstance(value, list) else _word(value)
    if option.name == "where" and isinstance(value, dict):
        return [_condition(column, wanted) for column, wanted in value.items()]
    return list(map(_word, value)) if isinstance(value, list) else _word(value).splitlines()


def _condition(column: str, wanted: Any) -> str:
    if "=" in column or isinstance(wanted, dict):
        raise ValueError('put a name with dots in quotes, as "data.side", and use none with =')
    values = wanted if isinstance(wanted, list) else [wanted]
    return f"{column}={_with_commas([str(v).lower() if type(v) is bool else v for v in values])}"


def _with_commas(values: list[Any]) -> str:
    words = list(map(_word, values))
    if not words or any("," in word for word in words):
        raise ValueError("give one or more items, each without a comma")
    return ",".join(words)


def _word(value: Any) -> str:
    if type(value) not in (str, int, float):
        raise ValueError("give a number, or a text in quotes")
    return str(value)
