"""``streamhawkes backtest``."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from streamhawkes._base import check_writable
from streamhawkes.cli._flags import as_flags
from streamhawkes.cli._paths import check_distinct
from streamhawkes.cli._terminal import note, progress, save_report, show
from streamhawkes.cli.options import (
    AsJson,
    Files,
    Input,
    KnownAhead,
    Opening,
    Outside,
    Report,
    length,
    option,
    source_of,
    title_of,
)


def backtest(
    context: typer.Context,
    files: Files,
    options: Input,
    opening: Opening,
    outside: Outside,
    horizon: Annotated[
        str | None, typer.Option(metavar="DT,...", help="Count events within these times.")
    ] = None,
    every: Annotated[
        float | None,
        typer.Option(
            metavar="DT", parser=length, help="Forecast on a clock, not after each event."
        ),
    ] = None,
    false_alarms: Annotated[
        str | None, typer.Option(metavar="N/DT", help="Show what would have paged, as at 1/30d.")
    ] = None,
    count: Annotated[
        str | None, option("Input", "COL", "Each row is a bin of so many events.")
    ] = None,
    running_total: Annotated[
        bool, option("Input", None, "That column is a total, which may reset.", "--running-total")
    ] = False,
    train: Annotated[
        float, option("Training", "SHARE", "The first events, which are not scored.")
    ] = 0.6,
    model: Annotated[
        Path | None,
        option("Training", "PATH", "Start from this model or fleet; or fit one.", "--model", "-m"),
    ] = None,
    family: Annotated[str | None, option("Training", "F", "As for fit; hawkes by default.")] = None,
    order: Annotated[int | None, option("Training", "P", "How many exponentials; 2.")] = None,
    period: Annotated[
        str | None, option("Training", "T", "Fit a periodic rate: a length of time, day or week.")
    ] = None,
    known_ahead: KnownAhead = False,
    report: Report = None,
    as_json: AsJson = False,
) -> None:
    """Walk forward through a file, and say which forecast to deploy or what would have paged."""
    import streamhawkes as sh

    check_distinct(
        {"FILE": files, "--model": model, "--covariates": outside.covariates},
        {"summary": "-", "--report": report},
    )
    check_writable(report, "--report")
    status = ["starting"]
    with progress(lambda: status[-1]):
        result = sh.backtest(
            source_of(files),
            horizon=horizon,
            every=every,
            false_alarms=false_alarms,
            count=count,
            running_total=running_total,
            train=train,
            model=model,
            family=family,
            order=order,
            period=period if period is None or period in ("day", "week") else length(period),
            progress=status.append,
            known_ahead=known_ahead,
            **options.keywords() | outside.keywords() | opening.keywords(options),
        )
    warnings = tuple(as_flags(warning, context) for warning in result.warnings)
    show(replace(result, warnings=warnings), as_json)
    if report is not None:
        save_report(result, report, title_of(files), context)
        note(f"wrote the report to {report}")
