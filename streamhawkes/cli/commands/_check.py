"""``streamhawkes check``."""

from pathlib import Path
from typing import Annotated

import typer

from streamhawkes._base import check_writable
from streamhawkes.cli._paths import check_distinct
from streamhawkes.cli._terminal import note, progress, save_report, show
from streamhawkes.cli.options import AsJson, File, Input, Observation, Report


def check(
    context: typer.Context,
    file: File,
    model: Annotated[Path, typer.Option("--model", "-m", help="A model file, as `fit -o` writes.")],
    options: Input,
    observation: Observation,
    lags: Annotated[int | None, typer.Option(help="Lags of the Ljung-Box test.")] = None,
    report: Report = None,
    as_json: AsJson = False,
) -> None:
    """Test how well a model describes a file."""
    import streamhawkes as sh

    check_distinct({"FILE": file, "--model": model}, {"summary": "-", "--report": report})
    check_writable(report, "--report")
    loaded = sh.load(model)
    with progress(f"checking {file}"):
        result = sh.goodness_of_fit(loaded, lags=lags, **observation.read(file, options))
    show(result, as_json)
    if report is not None:
        save_report(result, report, file, context)
        note(f"wrote the report to {report}")
