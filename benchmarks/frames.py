"""`forecast` on a frame, beside a pipeline's `batches` on the same frame."""

import asyncio
from functools import partial

import numpy as np
import polars as pl

import streamhawkes as sh

from harness import OURS, hawkes, markdown, race, row

MODEL, EVENTS = hawkes(1.0, [0.5], [2.0]), 1_000_000


def by_batches(frame, **options):
    async def collect():
        return [batch.frame async for batch in sh.Pipeline(frame, MODEL, **options).batches()]

    return pl.concat(asyncio.run(collect()), how="vertical_relaxed")


def frames():
    times = sh.simulate(MODEL, EVENTS / 1.9, seed=1)[:EVENTS]
    names = np.array([f"K{number:04}" for number in range(1000)])
    keys = names[np.random.default_rng(1).integers(len(names), size=EVENTS)]
    keyed = pl.DataFrame({"time": times, "symbol": keys})
    cases = {
        "one stream": (keyed.select("time"), {}),
        "1,000 keys": (keyed, {"key": "symbol"}),
        "many ties": (keyed.select(pl.col("time").round(1)), {}),
    }
    rows = []
    for name, (frame, options) in cases.items():
        jobs = {
            OURS: partial(sh.forecast, frame, MODEL, **options),
            "`batches()`": partial(by_batches, frame, **options),
        }
        rows.append(row(f"`forecast` on a frame, {name}", 0.8, race(jobs)[0], EVENTS))
    return rows


JOBS = [frames]

if __name__ == "__main__":
    print(markdown(["job", OURS, "beside", "ratio", "target", "verdict", "cores used"], frames()))
