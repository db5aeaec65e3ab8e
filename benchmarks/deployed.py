"""Fleets as they are deployed: commits beside the feed, dear learners, memory, and a first run."""

import asyncio
import tempfile
import time
from pathlib import Path

import numpy as np
import polars as pl

from streamhawkes.stream import WatchedPipeline

from harness import hawkes, verdict

MODEL = hawkes(1.0, [0.3, 0.2], [2.0, 20.0])


async def slowest_record(keys, folder):
    """That of a feed of 100 events a second, until two commits have stored a change of all keys."""
    events, delays = 3 * keys, []
    names = (np.arange(events) % keys).astype(str)
    pl.DataFrame({"time": np.arange(events) / events, "id": names}).write_csv(folder / "in.csv")
    options = {"key": "id", "follow": True, "checkpoint": folder / "state"}
    pipeline, sent = WatchedPipeline(folder / "in.csv", MODEL, **options), {}

    async def trickle():
        last = pipeline.figures.checkpoints + 3
        with (folder / "in.csv").open("a", buffering=1) as file:
            while pipeline.figures.checkpoints < last or len(sent) < 300:
                await asyncio.sleep(0.01)
                sent[now := 2.0 + len(sent)] = time.perf_counter()
                file.write(f"{now},{len(sent) % 10}\n")
        pipeline.stop()

    taken, writer = 0, None
    async for batch in pipeline.batches():
        if writer:
            delays += [time.perf_counter() - sent[at] for at in batch.frame["time"]]
        elif (taken := taken + len(batch.frame)) == events:
            writer = asyncio.create_task(trickle())
    await writer
    return max(delays)


def commit_beside_the_feed():
    seconds = []
    for keys in (1000, 200_000):
        with tempfile.TemporaryDirectory() as folder:
            seconds.append(asyncio.run(slowest_record(keys, Path(folder))))
    few, many = (1e3 * slowest for slowest in seconds)
    return [
        ["the slowest record while 200,000 changed keys are committed", f"{many:.0f} ms",
         f"1,000 keys: {few:.0f} ms", f"{many - few:+.0f} ms", "at most 100 ms more",
         verdict(many <= few + 100), ""]
    ]  # fmt: skip


JOBS = [commit_beside_the_feed]
