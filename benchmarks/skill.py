"""The adaptive forecast's loss and coverage on real feeds, beside other forecasters of counts.

Usage: skill.py FOLDER. The peers of requirements-skill.txt are needed only for the forecasts that
FOLDER does not hold yet, and those are kept there.
"""

import asyncio
import hashlib
import logging
import sys
from pathlib import Path

import numpy as np
import polars as pl
from skill_peers import DAY, LEVELS, PEERS, Series, pinball

import streamhawkes as sh
from streamhawkes.backtest._scores import ratio

from harness import DATA, OURS, table

HOUR, SAMPLE, BLOCKS, MOST_KEYS = 3600, 400, 20, 10
# The file, how to read it, and the horizons in seconds.
FEEDS = {
    "bike stations": ("bike_trips.csv", {"key": "station"}, (HOUR, DAY)),
    "all bikes": ("bike_trips.csv", {}, (HOUR,)),
    "late flights": ("late_departures.csv", {"key": "origin"}, (HOUR, DAY)),
    "San Jacinto earthquakes": ("san_jacinto.csv", {}, (DAY,)),
    "LOBSTER messages": ("lobster_goog.csv", {"time": 1, "time_unit": "s"}, (10, 60)),
}
WIDTHS = {10: "10 s", 60: "1 min", HOUR: "1 h", DAY: "1 day"}
FIELDS = [f"count_q{level * 100:.0f}" for level in LEVELS]


def read(file, options):
    """The busiest keys' distinct times, in nanoseconds."""
    events = sh.read_events(DATA / file, **options)
    streams = sorted(events.values(), key=len)[-MOST_KEYS:] if "key" in options else [events]
    return [stream.origin_ns + np.rint(stream.times * 1e9).astype(np.int64) for stream in streams]


def binned(streams, width):
    """The edges of the whole bins, and their `Series` with a sample of the last 40%."""
    step = width * 10**9
    first, last = min(times[0] for times in streams), max(times[-1] for times in streams)
    edges = np.arange(-(-first // step), last // step + 1) * step
    counts = np.array([np.diff(np.searchsorted(times, edges, "right")) for times in streams])
    split = int(0.6 * counts.shape[1])
    size = len(counts) * (counts.shape[1] - split)
    sample = np.sort(np.random.default_rng(0).choice(size, min(SAMPLE, size), replace=False))
    bins, keys = np.divmod(sample, len(counts))
    return edges, Series(counts, width, split, keys, split + bins)


def ours(streams, edges, series):
    """What a run with no model and no option says at the start of each sampled bin."""
    keys = np.repeat(np.arange(len(streams)), list(map(len, streams)))
    events = pl.DataFrame({"time": np.concatenate(streams), "key": keys}).sort("time", "key")
    events = events.with_columns(pl.col("time").cast(pl.Datetime("ns")))
    pipeline = sh.Pipeline(events, key="key", every=series.width, horizon=series.width, emit=FIELDS)

    async def records():
        return pl.concat([batch.frame async for batch in pipeline.batches() if len(batch.frame)])

    made = asyncio.run(records()).cast({"key": pl.Int64, "time": pl.Int64})
    wanted = pl.DataFrame({"key": series.keys, "time": edges[series.bins]})
    return wanted.join(made, ["key", "time"], "left", maintain_order="left")[FIELDS].to_numpy()


def kept(folder, name, series):
    """A peer's forecasts, as whole numbers like ours."""
    digest = hashlib.sha256(b"".join(np.asarray(part).tobytes() for part in series)).hexdigest()
    if not (path := folder / f"{name} {digest[:16]}.npy").exists():
        np.save(path, PEERS[name](series))
    return np.load(path).round().clip(0)


def main(folder):
    folder.mkdir(parents=True, exist_ok=True)
    losses, coverage, ratios = [], [], []
    for feed, (file, options, widths) in FEEDS.items():
        if not (DATA / file).exists():
            print(f"skipped {feed}: set STREAMHAWKES_DATA to the folder that holds {file}")
            continue
        streams = read(file, options)
        for width in widths:
            edges, series = binned(streams, width)
            came = series.counts[series.keys, series.bins]
            sides = {name: kept(folder, name, series) for name in PEERS}
            sides = {OURS: ours(streams, edges, series), **sides}
            # The sample is in time order, so its errors come from blocks of time.
            sums = {
                name: np.array([part.sum() for part in np.array_split(pinball(came, q), BLOCKS)])
                for name, q in sides.items()
            }
            ratios.append([ratio(sums[OURS], sums[name]) for name in PEERS])
            case = f"{feed}, {WIDTHS[width]}"
            shown = (f"{value:.2f} ±{margin:.2f}" for value, _, margin in ratios[-1])
            losses.append([case, f"{sums[OURS].sum() / len(came):.3g}", *shown])
            shares = (((came < q[:, 0]).mean(), (came > q[:, -1]).mean()) for q in sides.values())
            coverage.append([case, *(f"{under:.0%}, {over:.0%}" for under, over in shares)])
    if ratios:
        values, _, margins = np.array(ratios).T
        means = zip(values.mean(axis=1), np.linalg.norm(margins, axis=1) / len(ratios), strict=True)
        losses.append(["mean", "", *(f"{mean:.2f} ±{margin:.2f}" for mean, margin in means)])
    table("Pinball loss", ["feed, horizon", "our loss", *(f"ours / {n}" for n in PEERS)], losses)
    table("Outcomes under q10, and over q90", ["feed, horizon", OURS, *PEERS], coverage)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]))
