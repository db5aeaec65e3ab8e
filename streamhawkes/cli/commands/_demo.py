"""``streamhawkes demo``."""

import math
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from streamhawkes._base import check_writable
from streamhawkes.cli._flags import errors_as_flags
from streamhawkes.cli._terminal import note, progress, save_report
from streamhawkes.cli.options import Seed

if TYPE_CHECKING:
    import polars as pl

    from streamhawkes._base import Floats
    from streamhawkes.model import Model
    from streamhawkes.stream import Pipeline

_CALIBRATE, _END = 20_000.0, 40_000.0


def demo(
    context: typer.Context,
    seed: Seed = 1,
    report: Annotated[
        Path, typer.Option(metavar="PATH", help="Where to write the HTML report of the fit.")
    ] = Path("streamhawkes-demo.html"),
    serve: Annotated[
        bool, typer.Option("--serve", help="Instead, serve the live page of a simulated fleet.")
    ] = False,
    port: Annotated[
        int, typer.Option(metavar="PORT", min=0, max=65535, help="That page's; 0 for any free one.")
    ] = 8765,
) -> None:
    """Simulate a feed, calibrate on it, stream it, and follow a change. It needs no data."""
    import asyncio

    import streamhawkes as sh

    if serve:
        with errors_as_flags(context, {"serve": "--port"}):
            _serve_a_fleet(port, seed)
        return
    check_writable(report, "--report")
    kernel = sh.ExpSum(weights=[0.4, 0.2], decays=[2.0, 50.0])
    truth = sh.Model(immigration=sh.Poisson(rate=0.5), kernel=kernel)
    with progress("simulating and calibrating"):
        times = sh.simulate(truth, end=_END, seed=seed)
        past, future = times[times <= _CALIBRATE], times[times > _CALIBRATE]
        result = sh.fit(past, "hawkes", order=2, start=0, end=_CALIBRATE)
    typer.echo(f"Simulated {len(times):,} events, and calibrated on the first {len(past):,}.\n")
    typer.echo(f"{'parameter':<18}{'true':>8}{'recovered':>12}{'std. error':>12}")
    true_values = [0.5, *kernel.weights, *kernel.decays, kernel.branching_ratio]
    for (name, value), true in zip(result.parameters.items(), true_values, strict=True):
        typer.echo(f"{name:<18}{true:>8.3g}{value:>12.4g}{result.standard_errors[name]:>12.2g}")

    with progress("streaming"):
        pipeline = sh.Pipeline(future, result.model, horizon=1.0, emit="default,log_score")
        records = asyncio.run(_collect(pipeline))
    typer.echo(f"\nStreamed the other {len(records):,}. The last records, with a horizon of 1:\n")
    shown = ["time", "intensity", "expected_wait", "expected_count", "p_immigrant"]
    typer.echo("".join(f"{name:>16}" for name in shown))
    for row in records.select(shown).tail(5).iter_rows():
        typer.echo("".join(f"{value:>16.3f}" for value in row))

    rate, scored = len(past) / _CALIBRATE, len(records) - 1
    poisson = sh.log_likelihood(sh.Model(immigration=sh.Poisson(rate=rate)), future)
    gain = (float(records["log_score"].sum()) - poisson) / scored
    typer.echo(
        f"\nGain over a Poisson forecast: {gain:.3f} nats an event, "
        f"so each event was {math.exp(gain):.2f} times as likely."
    )
    typer.echo(f"Mean residual: {float(records['residual'].sum()) / scored:.3f} (1 is ideal).")

    _change_of_regime(result.model, future, seed)
    save_report(result, report, "A simulated feed", context)
    typer.echo(f"\nThe report of the calibration is in {report}.")


def _serve_a_fleet(port: int, seed: int | None) -> None:
    import asyncio

    from streamhawkes.cli._simulated_fleet import SECONDS_AN_HOUR, SimulatedFleet
    from streamhawkes.stream import WatchedPipeline

    pipeline = WatchedPipeline(
        SimulatedFleet(seed),
        horizon="1h",
        every="1h",
        emit="default,count_q05,count_q95",
        false_alarms="1/365d",
        serve=port,
    )
    title = f"A simulated fleet with planted incidents. An hour passes in {SECONDS_AN_HOUR} seconds"
    pipeline.figures.title = title
    note(f"{title}. Ctrl-C ends it.")
    with suppress(KeyboardInterrupt):
        asyncio.run(pipeline.run(None))


def _change_of_regime(calibrated: "Model", before: "Floats", seed: int | None) -> None:
    import numpy as np

    import streamhawkes as sh
    from streamhawkes.learn import OnlineEM

    kernel = sh.ExpSum(weights=[0.1, 0.7], decays=[1.0, 10.0])
    truth = sh.Model(immigration=sh.Poisson(rate=0.25), kernel=kernel)
    with progress("following a change of regime"):
        after = sh.simulate(truth, end=_END - _CALIBRATE, seed=seed)
        ideal = sh.track(truth, start=0).update_many(after).log_score
        rows = [("true", truth, 0.0)]
        for name, state in (("frozen", sh.track(calibrated)), ("learner", OnlineEM(calibrated))):
            scores = state.update_many(np.r_[before, _END + after]).log_score[len(before) :]
            rows.append((name, state.model, float(np.mean(ideal - scores))))
    typer.echo(f"\nThen the regime changed, for {len(after):,} more simulated events:\n")
    typer.echo(f"{'model':<10}{'final rate':>12}{'final branching':>18}{'nats lost an event':>21}")
    for name, model, loss in rows:
        rate, ratio = model.immigration.mean_rate, model.branching_ratio
        typer.echo(f"{name:<10}{rate:>12.3f}{ratio:>18.3f}{loss:>21.3f}")


async def _collect(pipeline: "Pipeline") -> "pl.DataFrame":
    import polars as pl

    return pl.concat([records.frame async for records in pipeline.batches()])
