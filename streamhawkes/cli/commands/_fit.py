"""``streamhawkes fit``."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from streamhawkes._base import check_writable
from streamhawkes.cli._flags import as_flags, errors_as_flags
from streamhawkes.cli._paths import check_distinct
from streamhawkes.cli._terminal import note, progress, save_report, show
from streamhawkes.cli.options import AsJson, File, Fitting, Input, Observation, Report, Seed


def fit(
    context: typer.Context,
    file: File,
    fitting: Fitting,
    options: Input,
    observation: Observation,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="Save the model.")] = None,
    linear: Annotated[
        bool, typer.Option("--linear", help="Also fit a model-free predictor for linear_count.")
    ] = False,
    report: Report = None,
    seed: Seed = 0,
    as_json: AsJson = False,
) -> None:
    """Calibrate a model on a file. With --key, the streams are independent realisations of it."""
    import streamhawkes as sh

    check_distinct({"FILE": file}, {"summary": "-", "--output": output, "--report": report})
    check_writable(output, "--output")
    check_writable(report, "--report")
    keywords, status = fitting.keywords(), [f"reading {file}"]
    with progress(lambda: status[-1]):
        observed = observation.read(file, options)
        status.append("fitting")
        result = sh.fit(**observed, **keywords, seed=seed, progress=status.append)
        if linear:
            status.append("fitting the linear predictor")
            # The predictor's support is not the kernel's, which --support gives.
            with errors_as_flags(context, {"support": "support"}):
                predictor = sh.fit_linear(**observed).predictor
            result = replace(result, model=result.model.with_linear(predictor))
        model = result.model
        if fitting.convert:
            status.append("converting the burst kernel")
            conversion = sh.exponential_bursts(model, **observed, seed=seed)
            model = conversion.model
            note(as_flags(str(conversion), context))
    if output is not None:
        model.save(output)
        note(f"saved the model to {output}")
    warnings = tuple(as_flags(warning, context) for warning in result.warnings)
    show(replace(result, warnings=warnings), as_json)
    if report is not None:
        save_report(result, report, file, context)
        note(f"wrote the report to {report}")
