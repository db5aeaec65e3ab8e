"""Fleets as they are deployed: commits beside the feed, dear learners, memory, and a first run."""

import asyncio
import tempfile
import time
from collections import deque
from pathlib import Path

import numpy as np
import polars as pl

import streamhawkes as sh
from streamhawkes.io import EventBatch
from streamhawkes.io.formats import BATCH_ROWS
from streamhawkes.stream import Processor, WatchedPipeline

from harness import hawkes, verdict

MODEL = hawkes(1.0, [0.3, 0.2], [2.0, 20.0])
RENEWAL = sh.Model(immigration=sh.Renewal(law="weibull", shape=0.7, scale=1.0), kernel=MODEL.kernel)
ARMA = sh.Model(
    immigration=sh.ShotNoise(rate=0.5, kernel=sh.ExpSum(weights=[1.0], decays=[0.5])),
    kernel=MODEL.kernel,
)


def corrected(model):
    """The model with a correction of the size that a fit gives."""
    fitted = sh.fit(sh.simulate(MODEL, 500, seed=1), order=0, correct=True).model
    return model.with_correction(fitted.correction)


def batches_of(model, keys, each, rows=BATCH_ROWS):
    """Simulated events of so many keys, each at 2 to 4 times the model's pace, in time order."""
    times = [
        np.asarray(sh.simulate(model, 2 * each / model.mean_rate + 100, seed=key))[:each] / pace
        for key, pace in enumerate(np.linspace(2, 4, keys))
    ]
    names = np.repeat(np.arange(keys), [len(part) for part in times]).astype(str)
    frame = pl.DataFrame({"time": np.concatenate(times), "key": names}).sort("time")
    return [
        EventBatch(
            times=part["time"].to_numpy(writable=True),
            written=part["time"],
            places=np.arange(len(part)),
            keys=part["key"],
        )
        for part in frame.iter_slices(rows)
    ]


def through(model, batches, **options):
    processor = Processor(model, **options)
    for batch in batches:
        deque(processor.process(batch), 0)
    return processor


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
