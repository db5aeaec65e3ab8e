"""``streamhawkes fit``."""

from pathlib import Path
from typing import Annotated, Any

import typer

from streamhawkes._errors import InputError
from streamhawkes.cli._options import AsJson, File, Input, Window, pairs, read_window
from streamhawkes.cli._terminal import note, progress, show


def fit(
    file: File,
    options: Input,
    window: Window,
    family: Annotated[str, typer.Option(help="hawkes.")] = "hawkes",
    order: Annotated[
        int | None, typer.Option(metavar="P", help="How many exponentials; 1 by default.")
    ] = None,
    method: Annotated[str, typer.Option(help="mle.")] = "mle",
    kernel: Annotated[str, typer.Option(help="exp-sum, critical or omori.")] = "exp-sum",
    fix: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=VALUE", help="Hold a parameter, such as decays=2,50."),
    ] = None,
    max_iterations: Annotated[int, typer.Option(help="The limit on the final climb.")] = 500,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="Save the model.")] = None,
    as_json: AsJson = False,
) -> None:
    """Calibrate a model on a file. With --key, the streams are independent realisations of it."""
    import streamhawkes as sh

    fixed = {name: _numbers(name, text) for name, text in pairs("--fix", fix).items()}
    with progress(f"reading {file}"):
        observed = read_window(file, options, window)
    with progress("fitting"):
        result = sh.fit(
            family=family,
            order=order,
            method=method,
            kernel=kernel,
            fixed=fixed,
            max_iterations=max_iterations,
            **observed,
        )
    if output is not None:
        result.model.save(output)
        note(f"saved the model to {output}")
    show(result, as_json)


def _numbers(name: str, text: str) -> Any:
    """One number, or a list in which an empty place is a free parameter."""
    try:
        return (
            [float(x) if x.strip() else None for x in text.split(",")]
            if "," in text
            else float(text)
        )
    except ValueError:
        raise InputError(f"--fix {name}={text}: give a number, or several with commas") from None
