"""``streamhawkes run``."""

import signal
import sys
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from streamhawkes.cli._learning import Learning
from streamhawkes.cli._options import Input
from streamhawkes.cli._paths import Paths, check_distinct
from streamhawkes.cli._saving import Saving
from streamhawkes.cli._service import Service
from streamhawkes.cli._status import Status
from streamhawkes.cli._terminal import note, progress

if TYPE_CHECKING:
    from streamhawkes.stream import Pipeline


def run(
    source: Annotated[
        str,
        typer.Argument(
            metavar="SOURCE", help="A file, - for standard input, or kafka://host:port/topic."
        ),
    ],
    options: Input,
    learning: Learning,
    service: Service,
    model: Annotated[
        Path | None, typer.Option("--model", "-m", help="A model file; without one it is learnt.")
    ] = None,
    to: Annotated[
        str,
        typer.Option(metavar="SINK", help="A .jsonl, .csv or .parquet file, or a kafka:// URL."),
    ] = "-",
    to_format: Annotated[
        str | None, typer.Option(metavar="NAME", help="jsonl, csv or parquet, if not evident.")
    ] = None,
    horizon: Annotated[
        float | None,
        typer.Option(help="Count events within this time; by default the model's time scale."),
    ] = None,
    emit: Annotated[
        str | None,
        typer.Option(metavar="FIELDS", help="The fields, such as default,log_score,wait_q90."),
    ] = None,
    every: Annotated[
        float | None,
        typer.Option(metavar="DT", help="Write records on a clock, instead of one an event."),
    ] = None,
) -> None:
    """Stream events through a model, and write one record an event."""
    import asyncio

    import streamhawkes as sh
    from streamhawkes._numeric.jit import skip_blas_probe

    is_file = "://" not in source and Path(source).is_file() and not service.follow
    inputs: Paths = {"SOURCE": source, "--model": model}
    outputs = {"--to": to, "--dead-letter": service.dead_letter, "--checkpoint": service.checkpoint}
    check_distinct(inputs, outputs)
    saving = learning.save_model and Saving(learning.save_model, keyed=options.key is not None)
    if saving:
        saving.check(inputs, outputs)
    skip_blas_probe()
    loaded = None if model is None else sh.load(model)
    keywords = (
        options.keywords() | learning.keywords(has_model=model is not None) | service.keywords()
    )
    pipeline = sh.Pipeline(source, loaded, horizon=horizon, emit=emit, every=every, **keywords)
    records_on_screen = to == "-" and sys.stdout.isatty()
    signals: list[int] = []
    with (
        suppress(BrokenPipeError, asyncio.CancelledError),
        progress(Status(pipeline), wanted=not records_on_screen),
    ):
        asyncio.run(_until_signalled(pipeline, to, to_format, signals))
    if saving:
        saving.save(pipeline, stopped=bool(signals))
    # A signal is how a live feed normally ends, but it leaves a file unfinished.
    if len(signals) > (0 if is_file else 1):
        raise typer.Exit(128 + signals[0])


async def _until_signalled(
    pipeline: "Pipeline", to: str, to_format: str | None, signals: list[int]
) -> None:
    """The first SIGINT or SIGTERM lets the events already read come out; a second does not."""
    import asyncio

    loop, running = (
        asyncio.get_running_loop(),
        asyncio.create_task(pipeline.run(to, format=to_format)),
    )

    def stop(number: int) -> None:
        signals.append(number)
        if len(signals) == 1:
            pipeline.stop()
            note("stopping; signal again to drop the records not yet written")
        else:
            running.cancel()

    for number in (signal.SIGINT, signal.SIGTERM):
        # On Windows the loop cannot watch signals, and Ctrl-C cancels the run instead.
        with suppress(RuntimeError):
            loop.add_signal_handler(number, stop, number)
    await running
