"""``streamhawkes check``."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from streamhawkes._base import check_writable
from streamhawkes.cli._paths import check_distinct
from streamhawkes.cli._terminal import note, progress, save_report, show
from streamhawkes.cli._verdict import FAILED, failures_of
from streamhawkes.cli.options import (
    AsJson,
    Files,
    Input,
    Observation,
    Opening,
    Outside,
    Report,
    title_of,
)


def check(
    context: typer.Context,
    files: Files,
    model: Annotated[
        Path, typer.Option("--model", "-m", help="A model file, or a fleet's folder.")
    ],
    options: Input,
    observation: Observation,
    opening: Opening,
    outside: Outside,
    lags: Annotated[int | None, typer.Option(help="Lags of the Ljung-Box test.")] = None,
    strict: Annotated[
        bool, typer.Option("--strict", help=f"Exit with {FAILED} if a model is rejected.")
    ] = False,
    min_gain: Annotated[
        float | None,
        typer.Option(metavar="NATS", help=f"Exit with {FAILED} if the gain over Poisson is less."),
    ] = None,
    report: Report = None,
    as_json: AsJson = False,
) -> None:
    """Test how well a model describes a file."""
    import streamhawkes as sh
    from streamhawkes.filters import check_unit, covariates_wanted
    from streamhawkes.fit import FleetCheck, GoodnessOfFit
    from streamhawkes.model import as_fleet, models_in

    check_distinct(
        {"FILE": files, "--model": model, "--covariates": outside.covariates},
        {"summary": "-", "--report": report},
    )
    check_writable(report, "--report")
    fleet, by_key = as_fleet(model), model.is_dir()
    if fleet.clock and options.time_zone is None:
        options = replace(options, time_zone=fleet.clock.time_zone)
    wanted = covariates_wanted(models_in(fleet), outside.covariates, outside.covariate)
    with progress(f"checking {title_of(files)}"):
        observed = observation.read(files, options, by_key, **wanted) | opening.keywords(options)
        check_unit(fleet.clock, _in_seconds(observed["times"]))
        result: FleetCheck | GoodnessOfFit
        if by_key or fleet.default is None:
            result = sh.check_fleet(fleet, **observed)
        else:
            result = sh.goodness_of_fit(fleet.default, lags=lags, **observed)
    show(result, as_json)
    if report is not None:
        save_report(result, report, title_of(files), context)
        note(f"wrote the report to {report}")
    if failures := failures_of(result, strict=strict, min_gain=min_gain):
        note(f"the check has failed: {'; '.join(failures)}")
        raise typer.Exit(FAILED)


def _in_seconds(times: Any) -> bool:
    while isinstance(times, dict | list):
        times = next(iter(times.values() if isinstance(times, dict) else times))
    return bool(times.unit)
