"""``streamhawkes demo``."""

import math
from typing import TYPE_CHECKING

import typer

from streamhawkes.cli._options import Seed
from streamhawkes.cli._terminal import progress

if TYPE_CHECKING:
    import polars as pl

    from streamhawkes.stream import Pipeline

_CALIBRATE, _END = 20_000.0, 40_000.0


def demo(seed: Seed = 1) -> None:
    """Simulate a feed, calibrate on its first half and stream the second. It needs no data."""
    import asyncio

    import streamhawkes as sh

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


async def _collect(pipeline: "Pipeline") -> "pl.DataFrame":
    import polars as pl

    return pl.concat([records.frame async for records in pipeline.batches()])
