"""``streamhawkes simulate``."""

from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

import typer

from streamhawkes._base import counted
from streamhawkes.cli._paths import check_distinct
from streamhawkes.cli._terminal import note, progress
from streamhawkes.cli.options import Seed


def simulate(
    model: Annotated[Path, typer.Argument(metavar="MODEL", help="A model file.")],
    end: Annotated[float, typer.Option(help="The last time.")],
    start: Annotated[float, typer.Option(help="The first time.")] = 0.0,
    seed: Seed = None,
    burn_in: Annotated[float, typer.Option(help="How long to run before the start.")] = 0.0,
    method: Annotated[str, typer.Option(help="branching or inverse.")] = "branching",
    max_events: Annotated[
        int | None, typer.Option(help="Stop with an error past this many; 20 million by default.")
    ] = None,
    covariates: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A table of them, for a model with effects.")
    ] = None,
    output: Annotated[
        str, typer.Option("--output", "-o", help="A .csv, .jsonl or .parquet file.")
    ] = "-",
) -> None:
    """Draw simulated events from a model."""
    import streamhawkes as sh
    from streamhawkes.io import write_times

    check_distinct({"MODEL": model, "--covariates": covariates}, {"--output": output})
    options: dict[str, Any] = {"start": start, "seed": seed, "burn_in": burn_in, "method": method}
    if max_events is not None:
        options["max_events"] = max_events
    with progress("simulating"):
        times = sh.simulate(sh.load(model), end, covariates=covariates, **options)
    with suppress(BrokenPipeError):
        write_times(times, output)
        note(f"simulated {counted(len(times), 'event')}")
