"""`expected_rows` beside the trades that came, on two real feeds whose times tie."""

import asyncio

import numpy as np
import polars as pl

import streamhawkes as sh

from harness import DATA, table, verdict

FEEDS = {
    "binance_trades.csv": {},
    "lobster_goog.csv": {"time": 1, "where": {2: [4, 5]}},
}


async def forecasts(path, model, horizon, learn, options):
    emit = "expected_count,expected_rows"
    pipeline = sh.Pipeline(path, model, horizon=horizon, emit=emit, learn=learn, **options)
    return pl.concat([batch.frame async for batch in pipeline.batches()])


def row(name, learn, options):
    events = sh.read_events(DATA / name, **options)
    every = sh.read_events(DATA / name, **options, ties="spread", tick=1e-12).times
    model = min((sh.fit(events, order=k) for k in range(1, 6)), key=lambda fit: fit.bic).model
    horizon = 10 * np.diff(events.times).mean()
    records = asyncio.run(forecasts(DATA / name, model, horizon, learn, options))
    inside = events.times + horizon < events.times[-1]
    after = np.r_[events.times[1:], np.inf][inside]
    came = np.searchsorted(every, events.times[inside] + horizon) - np.searchsorted(every, after)
    counts, rows = (
        records[column].filter(inside).sum() / np.maximum(came, 0).sum()
        for column in records.columns[-2:]
    )
    return [name, learn, f"{counts:.2f}", f"{rows:.2f}", verdict(abs(rows - 1) < 0.15)]


if __name__ == "__main__":
    table(
        "Forecasts over the rows that came within ten mean gaps of each event; the order is BIC's",
        ["feed", "learn", "expected_count", "expected_rows", "within 15%"],
        [
            row(name, learn, options)
            for name, options in FEEDS.items()
            for learn in ("off", "online")
        ],
    )
