"""Notes, warnings and errors on standard error: plain, with their time and level, or as JSON."""

import json
import logging
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import Annotated, Any

import typer

from streamhawkes._base import printable, require_choice
from streamhawkes.cli._flags import as_flags

_log = logging.getLogger("streamhawkes")

LogFormat = Annotated[
    str,
    typer.Option(
        metavar="NAME",
        help="plain; timed, which adds each line's time and level; or json.",
        rich_help_panel="Operations",
    ),
]


class _StandardError(logging.Handler):
    """Writes a line for each message. A control character in a user's text is shown escaped.

    Attributes:
        context: that of the running command, whose flags the library's messages come to name.
    """

    def __init__(self) -> None:
        super().__init__()
        self.log_format = "plain"
        self.context: Any = None

    def emit(self, record: logging.LogRecord) -> None:
        message, library = record.getMessage(), record.name.partition(".")[0]
        if library == _log.name:
            message = as_flags(message, self.context)
        trace = "".join(traceback.format_exception(*record.exc_info)) if record.exc_info else ""
        try:
            self.write(record.levelno, message, library, trace)
        except OSError:
            self.handleError(record)

    def write(self, level: int, message: str, library: str = _log.name, trace: str = "") -> None:
        name = logging.getLevelName(level).lower()
        now = datetime.now(UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
        if self.log_format == "json":
            entry = {"time": now, "level": name, "logger": library, "message": message}
            text = json.dumps(entry | {"traceback": trace} if trace else entry) + "\n"
        elif self.log_format == "timed":
            text = f"{now} {name.upper():<7} {printable(message)}\n{trace}"
        else:
            text = f"{name}: " * (level >= logging.WARNING) + f"{printable(message)}\n{trace}"
        sys.stderr.write(text)
        sys.stderr.flush()


_handler = _StandardError()


def write_line(level: int, message: str) -> None:
    """Write one of the command line's own messages, which name flags already."""
    _handler.write(level, message)


@contextmanager
def showing_the_log(context: Any) -> Iterator[None]:
    """Show the library's log while a command runs."""
    _handler.context, _handler.log_format = context, "plain"
    _log.addHandler(_handler)
    try:
        yield
    finally:
        _log.removeHandler(_handler)


def use_log_format(name: str) -> None:
    """Use it until the program ends, also for what other libraries and Python would print."""
    require_choice("log_format", name, ("plain", "timed", "json"))
    _handler.log_format = name
    if name != "plain":
        logging.lastResort = _handler
        logging.captureWarnings(True)
        logging.getLogger("py.warnings").addHandler(_handler)
        sys.excepthook = _log_crash


def _log_crash(kind: type[BaseException], error: BaseException, _: object) -> None:
    trace = "".join(traceback.format_exception(error))
    _handler.write(logging.ERROR, f"stopped by an unexpected {kind.__name__}", trace=trace)
