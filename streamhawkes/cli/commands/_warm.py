"""``streamhawkes warm``."""

from pathlib import Path
from typing import Annotated

import typer

from streamhawkes._base import counted
from streamhawkes.cli._terminal import note, progress


def warm(
    model: Annotated[
        Path | None,
        typer.Option("--model", "-m", help="Only for this model file or fleet's folder."),
    ] = None,
    learn: Annotated[
        str | None, typer.Option(metavar="HOW", help="Only for off, online or window.")
    ] = None,
) -> None:
    """Compile now what runs will need, as in an image's build."""
    from streamhawkes import stream

    with progress("compiling"):
        count = stream.warm(model, learn)
    note(f"compiled {counted(count, 'function')}" if count else "all was compiled already")
