"""``streamhawkes inspect``."""

import json
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from streamhawkes.cli._flags import as_flags
from streamhawkes.cli._terminal import progress
from streamhawkes.cli.options import AsJson, Files, Input, source_of

if TYPE_CHECKING:
    from streamhawkes.io import Inspection


def inspect(context: typer.Context, files: Files, options: Input, as_json: AsJson = False) -> None:
    """Show how a file is read: its columns, span, ties, keys and gaps. Or what a checkpoint has."""
    from streamhawkes import stream

    path = Path(files[0]).expanduser()
    # The store is slow to import, so it is asked only of what might be a checkpoint.
    may_be = len(files) == 1 and (path.is_dir() or path.suffix == ".checkpoint")
    with progress("reading"):
        if may_be and stream.is_checkpoint(path):
            found: Any = stream.inspect_checkpoint(path)
        else:
            found = _inspect_events(context, files, options)
    typer.echo(json.dumps(found.to_dict(), allow_nan=False) if as_json else found.summary())


def _inspect_events(context: typer.Context, files: list[str], options: Input) -> "Inspection":
    from streamhawkes.io import inspect_events

    keywords = options.keywords()
    del keywords["ties"], keywords["tick"]
    found = inspect_events(source_of(files), **keywords)
    return replace(
        found,
        notes=[as_flags(text, context) for text in found.notes],
        warnings=[as_flags(text, context) for text in found.warnings],
        other_readings=[(as_flags(text, context), times) for text, times in found.other_readings],
    )
