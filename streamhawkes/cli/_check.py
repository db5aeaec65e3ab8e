"""``streamhawkes check``."""

from typing import Annotated

import typer

from streamhawkes.cli._options import AsJson, File, Input, ModelFile
from streamhawkes.cli._paths import check_distinct, check_writable
from streamhawkes.cli._terminal import progress, show, write_report
from streamhawkes.cli._window import Report, Window, read_window


def check(
    file: File,
    model: ModelFile,
    options: Input,
    window: Window,
    lags: Annotated[int | None, typer.Option(help="Lags of the Ljung-Box test.")] = None,
    report: Report = None,
    as_json: AsJson = False,
) -> None:
    """Test how well a model describes a file."""
    import streamhawkes as sh

    check_distinct({"FILE": file, "--model": model}, {"summary": "-", "--report": report})
    check_writable("--report", report)
    loaded = sh.load(model)
    with progress(f"checking {file}"):
        result = sh.goodness_of_fit(loaded, lags=lags, **read_window(file, options, window))
    show(result, as_json)
    write_report(result, report, file)
