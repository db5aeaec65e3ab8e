"""``streamhawkes fit``."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from streamhawkes._base import InputError, check_writable
from streamhawkes.cli._flags import as_flags, errors_as_flags
from streamhawkes.cli._paths import check_distinct
from streamhawkes.cli._terminal import note, progress, save_report, show
from streamhawkes.cli.options import (
    AsJson,
    Files,
    Fitting,
    Input,
    Observation,
    Opening,
    Outside,
    Report,
    Seed,
    title_of,
)


def fit(
    context: typer.Context,
    files: Files,
    fitting: Fitting,
    options: Input,
    observation: Observation,
    opening: Opening,
    outside: Outside,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="Save the model.")] = None,
    per_key: Annotated[
        bool, typer.Option("--per-key", help="Fit a model for each --key; -o is then a folder.")
    ] = False,
    linear: Annotated[
        bool, typer.Option("--linear", help="Also fit a model-free predictor for linear_count.")
    ] = False,
    report: Report = None,
    seed: Seed = 0,
    as_json: AsJson = False,
) -> None:
    """Calibrate a model on a file. With --key, one for all its streams, or --per-key one each."""
    import streamhawkes as sh
    from streamhawkes.model import check_combination

    check_distinct(
        {"FILE": files, "--covariates": outside.covariates},
        {"summary": "-", "--output": output, "--report": report},
    )
    check_writable(output, "--output", folder=per_key)
    check_writable(report, "--report")
    if per_key and options.key is None:
        raise InputError("--per-key needs --key")
    check_combination(per_key=per_key, linear=linear, exponential_bursts=fitting.convert)
    check_combination(covariates=outside != Outside(), linear=linear)
    if per_key and output is not None and output.is_file():
        raise InputError(f"--output {output} is a file, and --per-key writes a folder; give one")
    keywords, status = (
        fitting.keywords() | opening.keywords(options),
        [f"reading {title_of(files)}"],
    )
    with progress(lambda: status[-1]):
        observed = observation.read(files, options, per_key, **outside.keywords())
        status.append("fitting")
        result = sh.fit(**observed, **keywords, per_key=per_key, seed=seed, progress=status.append)
        if linear:
            status.append("fitting the linear predictor")
            windows = result.request.windows
            opened = [window.as_events() for window in windows]
            starts, ends = [window.start for window in windows], [window.end for window in windows]
            # The predictor's support is not the kernel's, which --support gives.
            with errors_as_flags(context, {"support": "support"}):
                predictor = sh.fit_linear(opened, start=starts, end=ends).predictor
            result = replace(result, model=result.model.with_linear(predictor))
        model = getattr(result, "models" if per_key else "model")
        if fitting.convert:
            status.append("converting the burst kernel")
            conversion = sh.exponential_bursts(model, **observed, seed=seed)
            kept = {name: getattr(model, name) for name in ("clock", "rows_per_event")}
            model = conversion.model.model_copy(update=kept)
            note(as_flags(str(conversion), context))
    if output is not None:
        model.save(output)
        note(f"saved the {'models' if per_key else 'model'} to {output}")
    warnings = tuple(as_flags(warning, context) for warning in result.warnings)
    show(replace(result, warnings=warnings), as_json)
    if report is not None:
        save_report(result, report, title_of(files), context)
        note(f"wrote the report to {report}")
