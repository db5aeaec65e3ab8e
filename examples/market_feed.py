"""A simulated market feed: calibrate on a day of buys and sells, then stream the next day."""

import asyncio
import tempfile
from pathlib import Path

import numpy as np
import polars as pl

import streamhawkes as sh

MARKET = sh.Model(
    immigration=sh.MultiPoisson(types=["buy", "sell"], rates=[0.05, 0.04]),
    kernel=sh.MultiExpSum(weights=[[0.45, 0.15], [0.2, 0.4]], decays=[8.0]),
)


def write_day(path, day, seed):
    """A file as an exchange would give it: millisecond stamps, so that some trades tie."""
    trades = sh.simulate(MARKET, end=6.5 * 3600, seed=seed)
    stamps = np.datetime64(f"{day}T14:30", "ms") + (trades.times * 1000).astype(int)
    pl.DataFrame({"timestamp": stamps, "side": trades.types}).write_csv(path)


async def main(folder):
    write_day(folder / "monday.csv", "2024-03-04", seed=1)
    write_day(folder / "tuesday.csv", "2024-03-05", seed=2)

    result = sh.fit(sh.read_events(folder / "monday.csv", type="side"))
    print(result.summary())

    pipeline = sh.Pipeline(folder / "tuesday.csv", result.model, type="side", horizon=1.0)
    await pipeline.run(folder / "forecasts.parquet")
    records = pl.read_parquet(folder / "forecasts.parquet")
    print(records.select("time", "type", "expected_count", "p_next.buy").tail())


with tempfile.TemporaryDirectory() as scratch:
    asyncio.run(main(Path(scratch)))
