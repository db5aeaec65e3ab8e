"""Notes and progress on standard error; standard output is for results alone."""

import json
import logging
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from streamhawkes._base import atomic_write
from streamhawkes.cli._flags import as_flags
from streamhawkes.cli._logs import write_line

if TYPE_CHECKING:
    from streamhawkes.backtest import BacktestResult
    from streamhawkes.fit import FitResult, FleetCheck, GoodnessOfFit

    Result = FitResult | GoodnessOfFit | FleetCheck | BacktestResult


def show(result: "Result", as_json: bool) -> None:
    """Print a result for a program or for a person."""
    typer.echo(json.dumps(result.to_dict(), allow_nan=False) if as_json else result.summary())


def save_report(result: "Result", path: Path, title: str, context: typer.Context) -> None:
    """Write the HTML report of a result, with flags for the keywords in its advice."""
    import html

    from streamhawkes.report import html_of

    def spell(code: re.Match[str]) -> str:
        return html.escape(as_flags(f"`{html.unescape(code[1])}`", context).strip("`"))

    with progress("writing the report"):
        page = re.sub("(?<=<code>)([^<]+)", spell, html_of(result, title))
    with atomic_write(path) as file:
        file.write(page.encode())


def note(message: str) -> None:
    """Write one line to standard error."""
    write_line(logging.INFO, message)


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
