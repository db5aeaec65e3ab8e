"""``streamhawkes inspect``."""

import json
from dataclasses import replace

import typer

from streamhawkes.cli._flags import as_flags
from streamhawkes.cli._terminal import progress
from streamhawkes.cli.options import AsJson, Files, Input, source_of


def inspect(context: typer.Context, files: Files, options: Input, as_json: AsJson = False) -> None:
    """Show how a file is read: its columns, span, tick, ties, order, keys and long gaps."""
    from streamhawkes.io import inspect_events

    keywords = options.keywords()
    del keywords["ties"], keywords["tick"]
    with progress("reading"):
        found = inspect_events(source_of(files), **keywords)
    found = replace(
        found,
        notes=[as_flags(text, context) for text in found.notes],
        warnings=[as_flags(text, context) for text in found.warnings],
        other_readings=[(as_flags(text, context), times) for text, times in found.other_readings],
    )
    typer.echo(json.dumps(found.to_dict(), allow_nan=False) if as_json else found.summary())
