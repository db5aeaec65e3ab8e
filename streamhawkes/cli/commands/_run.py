"""``streamhawkes run``."""

import logging
import signal
import sys
import time
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from streamhawkes._base import InputError, counted
from streamhawkes.cli._config import ConfigFile
from streamhawkes.cli._flags import as_flags, errors_as_flags
from streamhawkes.cli._logs import LogFormat, use_log_format
from streamhawkes.cli._paths import Paths, check_distinct
from streamhawkes.cli._saving import Saving
from streamhawkes.cli._terminal import note, progress
from streamhawkes.cli.options import (
    Input,
    KnownAhead,
    Learning,
    Opening,
    Outside,
    Service,
    Watching,
    length,
    source_of,
)

if TYPE_CHECKING:
    from streamhawkes.io import RecordBatch, Sink
    from streamhawkes.stream import Pipeline, WatchedPipeline

_log = logging.getLogger(__name__)

# At four refreshes a second, the rate is that of the last three seconds.
_READINGS = 12
_SOURCES = "Files, a folder or a glob; - for standard input; or kafka://host:port/topic."


def run(
    context: typer.Context,
    sources: Annotated[list[str], typer.Argument(metavar="SOURCE...", help=_SOURCES)],
    options: Input,
    learning: Learning,
    watching: Watching,
    service: Service,
    opening: Opening,
    outside: Outside,
    model: Annotated[
        Path | None,
        typer.Option("--model", "-m", help="A model file or a fleet's folder; or learn one."),
    ] = None,
    to: Annotated[
        str,
        typer.Option(metavar="SINK", help="A .jsonl, .csv or .parquet file, or a kafka:// URL."),
    ] = "-",
    to_format: Annotated[
        str | None, typer.Option(metavar="NAME", help="jsonl, csv or parquet, if not evident.")
    ] = None,
    horizon: Annotated[
        str | None,
        typer.Option(metavar="DT,...", help="Count events within these times; the model's scale."),
    ] = None,
    emit: Annotated[
        str | None,
        typer.Option(metavar="FIELDS", help="The fields, such as default,log_score,wait_q90."),
    ] = None,
    forecast: Annotated[
        str | None,
        typer.Option(metavar="HOW", help="Counts: adaptive, the default when learning; or model."),
    ] = None,
    sum: Annotated[
        str | None, typer.Option(metavar="COL", help="Forecast this column's total too.")
    ] = None,
    total: Annotated[
        bool, typer.Option("--total", help="Forecast all keys together too, under a null key.")
    ] = False,
    keep: Annotated[
        str | None, typer.Option(metavar="COL,COL", help="Copy these columns to the records.")
    ] = None,
    every: Annotated[
        float | None,
        typer.Option(
            metavar="DT", parser=length, help="Write records on a clock, instead of one an event."
        ),
    ] = None,
    count: Annotated[
        str | None, typer.Option(metavar="COL", help="Each row is a bin of so many events.")
    ] = None,
    running_total: Annotated[
        bool, typer.Option("--running-total", help="That column is a total, which may reset.")
    ] = False,
    config: ConfigFile = None,
    log_format: LogFormat = "plain",
    known_ahead: KnownAhead = False,
) -> None:
    """Stream events through a model, and write one record an event."""
    use_log_format(log_format)
    import asyncio

    from streamhawkes.io import open_sink
    from streamhawkes.model import check_combination
    from streamhawkes.stream import WatchedPipeline

    inputs: Paths = {
        "SOURCE": sources,
        "--model": model,
        "--covariates": outside.covariates,
        "--config": config,
    }
    outputs = {"--to": to, "--dead-letter": service.dead_letter, "--checkpoint": service.checkpoint}
    # Incidents on standard output take the place of the records.
    has_records = not to == watching.incidents == "-"
    outputs |= {"--incidents": watching.incidents if has_records else None}
    is_served = service.metrics or service.serve
    if watching.false_alarms is not None and not (watching.incidents or is_served):
        raise InputError("--false-alarms needs a place for the incidents; add --incidents SINK")
    check_distinct(inputs, outputs)
    saving = learning.save_model and Saving(learning.save_model, keyed=options.key is not None)
    if saving:
        check_combination(count=count is not None, save_model=True)
        saving.check(inputs, outputs)
    keywords = options.keywords() | learning.keywords(context, has_model=model is not None)
    keywords |= service.keywords() | opening.keywords(options) | {"keep": keep}
    keywords |= {"count": count, "running_total": running_total}
    keywords |= {"forecast": forecast, "sum": sum, "total": total}
    keywords |= outside.keywords() | {"known_ahead": known_ahead}
    keywords |= watching.keywords()
    # A topic joins its source's transactions only as the sink that it is, so it is not wrapped.
    if service.dead_letter is not None and "://" not in service.dead_letter:
        keywords["dead_letter"] = _DeadLetters(open_sink(service.dead_letter), context)
    pipeline = WatchedPipeline(
        source_of(sources), model, horizon=horizon, emit=emit, every=every, **keywords
    )
    with errors_as_flags(context, {"format": "--to-format"}):
        sink = open_sink(to, format=to_format) if has_records else None
    records_on_screen = to == "-" and sys.stdout.isatty()
    signals: list[int] = []
    with (
        suppress(BrokenPipeError, asyncio.CancelledError),
        progress(_Status(pipeline), wanted=not records_on_screen),
    ):
        asyncio.run(_until_signalled(pipeline, sink, signals, model))
    if saving:
        saving.save(pipeline, stopped=bool(signals))
    # A signal is how a live feed normally ends, but it leaves a file unfinished.
    if len(signals) > (1 if pipeline.figures.setup.live else 0):
        raise typer.Exit(128 + signals[0])


class _DeadLetters:
    """A sink of dead letters, whose problems come to name flags. The rest is the sink's own."""

    def __init__(self, sink: "Sink", context: typer.Context) -> None:
        self._sink, self._context, self.close = sink, context, sink.close

    def __getattr__(self, name: str) -> Any:
        return getattr(self._sink, name)

    async def write(self, records: "RecordBatch") -> None:
        problems = records.frame["problem"]
        flagged = {problem: as_flags(problem, self._context) for problem in problems.unique()}
        frame = records.frame.with_columns(problems.replace(flagged))
        await self._sink.write(replace(records, frame=frame))


async def _until_signalled(
    pipeline: "Pipeline", sink: "Sink | None", signals: list[int], model: Path | None
) -> None:
    """The first SIGINT or SIGTERM lets the events already read come out; a second does not.

    SIGHUP has the models read again, and the table of covariates.
    """
    import asyncio

    loop, running = asyncio.get_running_loop(), asyncio.create_task(pipeline.run(sink))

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
    if sys.platform == "win32":
        await running
        return
    with ThreadPoolExecutor(1) as one_by_one:
        if model is not None:
            loop.add_signal_handler(signal.SIGHUP, one_by_one.submit, _read_again, pipeline, model)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGHUP})  # `main` has held it till now.
        try:
            await running
        finally:
            if loop.remove_signal_handler(signal.SIGHUP):
                signal.signal(signal.SIGHUP, signal.SIG_IGN)


def _read_again(pipeline: "Pipeline", model: Path) -> None:
    try:
        pipeline.deploy(model)
    except Exception as error:
        _log.warning("the models stay as they were, as %s is refused: %s", model, error)


class _Status:
    """The line that shows on a terminal how a run is going, made anew at each call."""

    def __init__(self, pipeline: "WatchedPipeline") -> None:
        self._run = pipeline.figures
        self._readings: deque[tuple[float, float]] = deque(maxlen=_READINGS)

    def __call__(self) -> str:
        run, totals, counts = self._run, self._run.totals, self._run.counts
        if not (totals.events or totals.dead_letters):
            return "waiting for events" if run.ready else "starting; the first run compiles"
        self._readings.append((now := time.monotonic(), counts["events"]))
        then, before = self._readings[0]
        rate = (counts["events"] - before) / (now - then or 1)
        optional = {
            "key": totals.keys if totals.keys > 1 else 0,
            "dead letter": totals.dead_letters,
            "refit": counts["bank.refits"],
        }
        parts = [counted(totals.records, "record"), f"{rate:,.0f} events/s"]
        parts += [counted(int(count), name) for name, count in optional.items() if count]
        parts += [f"{counted(run.backlog, 'message')} behind"] if run.backlog else []
        return " | ".join(parts if run.healthy else [*parts, "source unreachable"])
