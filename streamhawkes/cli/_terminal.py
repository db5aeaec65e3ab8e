"""Notes and progress on standard error; standard output is for results alone."""

import json
import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Protocol

import typer

from streamhawkes._base import printable


class Result(Protocol):
    """What a command can print."""

    def summary(self) -> str: ...
    def to_dict(self) -> dict[str, Any]: ...


def show(result: Result, as_json: bool) -> None:
    """Print a result for a program or for a person."""
    typer.echo(json.dumps(result.to_dict(), allow_nan=False) if as_json else result.summary())


def write_report(result: Any, path: Path | None, title: str) -> None:
    """Write the HTML report of a fit or a check, if one is asked for."""
    if path is not None:
        from streamhawkes import report

        with progress("writing the report"):
            report.write_report(result, path, title=title)
        note(f"wrote the report to {path}")


def note(message: str) -> None:
    """Write one line to standard error. A control character in a user's text is shown escaped."""
    sys.stderr.write(printable(message) + "\n")
    sys.stderr.flush()


class NoteHandler(logging.Handler):
    """Shows the library's log as notes."""

    def emit(self, record: logging.LogRecord) -> None:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        try:
            note(prefix + record.getMessage())
        except OSError:
            self.handleError(record)


@contextmanager
def progress(status: str | Callable[[], str], *, wanted: bool = True) -> Iterator[None]:
    """On a terminal, show a spinner with a status, which may change, while the block runs."""
    if not (wanted and sys.stderr.isatty()):
        yield
        return
    from rich.console import Console
    from rich.live import Live
    from rich.spinner import Spinner
    from rich.text import Text

    spinner = Spinner("dots")

    def render() -> Spinner:
        spinner.update(text=Text(status if isinstance(status, str) else status()))
        return spinner

    console = Console(stderr=True)
    with Live(console=console, get_renderable=render, transient=True, redirect_stdout=False):
        yield
