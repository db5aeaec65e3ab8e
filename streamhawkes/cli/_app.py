"""The commands together, and how the program ends."""

import atexit
import ctypes
import errno
import gc
import logging
import os
import platform
import signal
import sys
from itertools import pairwise
from types import FrameType
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from streamhawkes._base import InputError, StreamHawkesError
from streamhawkes.cli._flags import errors_as_flags
from streamhawkes.cli._logs import showing_the_log, write_line
from streamhawkes.cli.commands import COMMANDS
from streamhawkes.cli.options import with_groups

_log = logging.getLogger("streamhawkes")
_MALLOPT = {-8: 1, -3: 1 << 24, -1: 1 << 25}  # M_ARENA_MAX, M_MMAP_THRESHOLD, M_TRIM_THRESHOLD
_FIRST = {
    "fit": ("output", "family", "order", "correct", "time", "key", "per_key", "report"),
    "run": ("model", "to", "time", "key", "learn", "horizon", "checkpoint"),
    "backtest": ("horizon", "every", "false_alarms", "time", "key", "report"),
    "check": ("model", "time", "key", "report"),
}
"""The few options that a command's help shows before its groups."""
_PATHS = {"model", "output", "checkpoint", "save_model", "report", "covariates"}
"""An empty one would be the working folder, but is most likely a variable that was never set."""


class _Command(TyperCommand):
    """The boundary at which the library's errors and notes come to name flags."""

    def format_help(self, ctx: Any, formatter: Any) -> None:
        first, given = _FIRST.get(self.name or "", ()), self.params
        parameter: Any
        for parameter in given:
            if parameter.name in first:
                parameter.rich_help_panel = None
            elif first and parameter.param_type_name == "option" and not parameter.rich_help_panel:
                parameter.rich_help_panel = "Results"
            if getattr(parameter, "is_flag", False):
                parameter.metavar = ""
        self.params = sorted(
            given, key=lambda parameter: (*first, parameter.name).index(parameter.name)
        )
        super().format_help(ctx, formatter)

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        for parameter in self.params:
            for flag in parameter.opts if parameter.name in _PATHS else ():
                if f"{flag}=" in args or (flag, "") in pairwise(args):
                    raise InputError(f"{flag} is empty; give a path")
        return super().parse_args(ctx, args)

    def invoke(self, ctx: Any) -> Any:
        with showing_the_log(ctx), errors_as_flags(ctx):
            return super().invoke(ctx)


app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
for command in COMMANDS:
    app.command(cls=_Command)(with_groups(command))


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        typer.echo(f"streamhawkes {version('streamhawkes')}")
        raise typer.Exit


@app.callback()
def _common(
    version: Annotated[
        bool,
        typer.Option("--version", help="Show the version.", callback=_show_version, is_eager=True),
    ] = False,
) -> None:
    """Calibrate a model of a self-exciting event stream, and forecast after every event."""


def _terminate(number: int, frame: FrameType | None) -> None:
    # Unwinding, unlike the default action, removes a half-written file.
    sys.exit(128 + number)


def _share_one_heap() -> None:
    """Have glibc reuse one batch's pages for the next. A run's memory otherwise creeps up."""
    if platform.libc_ver()[0] == "glibc" and not any(n.startswith("MALLOC_") for n in os.environ):
        for option, value in _MALLOPT.items():
            ctypes.CDLL(None).mallopt(option, value)


def main() -> None:
    """Run the command line. What a user can put right is one line, not a traceback."""
    # Imports make many objects that last, so looking for garbage often would slow the start.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    if sys.argv[1:2] == ["run"]:
        _share_one_heap()
    _log.setLevel(logging.INFO)
    signal.signal(signal.SIGTERM, _terminate)
    try:
        app(prog_name="streamhawkes")
    except StreamHawkesError as error:
        message = str(error)
    except OSError as error:
        place = "" if error.filename is None else f"{os.fsdecode(error.filename)}: "
        message = f"{place}{error.strerror or error}"
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            message += (
                "; make room and run it again, which goes on from its checkpoint if it has one"
            )
    except MemoryError:
        message = "out of memory; use fewer events"
    else:
        return
    write_line(logging.ERROR, message)
    sys.exit(1)
