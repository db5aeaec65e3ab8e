"""What is far dearer than the usual: a large commit, corrected keys, a periodic fleet, a first run.

All events are simulated. With names of jobs as arguments it runs only those.
"""

import asyncio
import gc
import logging
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections import deque
from functools import cache, partial
from pathlib import Path

import numpy as np
import polars as pl
from deployments import DAY, START, STEADY, a_record, cost_row, daily, least, seconds_a_record

import streamhawkes as sh
from streamhawkes.io import EventBatch
from streamhawkes.io.formats import BATCH_ROWS
from streamhawkes.stream import Processor, WatchedPipeline

from harness import Seconds, hawkes, markdown, verdict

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


def batches_of(model, keys, each):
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
        for part in frame.iter_slices(BATCH_ROWS)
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


def corrected_keys():
    """On the keys of `deployments.py`, and in its unit."""
    learning = partial(seconds_a_record, corrected(STEADY), learn="online")
    unit, ours = least({"unit": partial(seconds_a_record, STEADY), "ours": learning}).values()
    job = "200 keys, a corrected model, learning online"
    return [cost_row(job, 25, ours, "one frozen model", unit, a_record)]


def kilobytes_a_key(model, learn, keys):
    """What is freed with a processor whose keys have each had 1,200 events."""
    batches = batches_of(model.base, keys, 1200)
    through(model, batches_of(model.base, 2, 600), learn=learn)  # It loads the code.
    tracemalloc.start()
    processor = through(model, batches, learn=learn)
    # What the latest models share does not grow with the keys.
    for thing in gc.get_objects():
        if type(thing) is type(cache(int)) and str(thing.__module__).startswith("streamhawkes"):
            thing.cache_clear()
    gc.collect()
    held = tracemalloc.get_traced_memory()[0]
    del processor
    gc.collect()
    held -= tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    return held / keys / 1e3


def memory_of_keys(keys=100):
    daily_rate = hawkes(sh.PeriodicRate(period=24.0, rates=[1.0] * 24), [0.3, 0.2], [2.0, 20.0])
    kinds = {
        "Hawkes": (MODEL, None),
        "Hawkes with a daily rate": (daily_rate, None),
        "corrected Hawkes": (corrected(MODEL), 30),
        "ARMA": (ARMA, None),
        "renewal": (RENEWAL, None),
    }
    rows = []
    for name, (model, most) in kinds.items():
        frozen, learning = (kilobytes_a_key(model, learn, keys) for learn in ("off", "online"))
        target = (f"at most {most} KB", verdict(learning <= most)) if most else ("none", "")
        figures = f"{learning:.0f} KB", f"frozen: {frozen:.0f} KB"
        rows.append([f"the memory of a key that learns: {name}", *figures, "", *target, ""])
    return rows


def periodic_fleet(keys=1000):
    def events(number):
        seconds = sh.simulate(daily(number), end=90 * DAY, seed=number)[:2000]
        return ((seconds * 1e9).astype(np.int64) + START * 10**9).astype("datetime64[ns]")

    times = {f"k{number}": events(number) for number in range(keys)}
    sh.fit(times["k0"], rate="periodic", order=2)
    alone = Seconds.of(lambda: sh.fit(times["k1"], rate="periodic", order=2))
    fleet = Seconds.of(lambda: sh.fit(times, per_key=True, rate="periodic", order=2))
    return [
        [f"a daily rate for each of {keys:,} keys of 2,000 events, P = 2", f"{fleet:.0f} s",
         f"one alone: {alone:.2f} s", "", "at most 300 s", verdict(fleet <= 300),
         f"{fleet.cores:.2f}"]
    ]  # fmt: skip


def first_run():
    """Each command finds what those before it have compiled."""
    commands = {
        "`fit`": "fit in.csv -o model.json",
        "then `run`": "run in.csv --model model.json",
        "then `run --learn online`": "run in.csv --model model.json --learn online",
    }
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        pl.DataFrame({"time": sh.simulate(MODEL, 2500, seed=1)}).write_csv(Path(folder, "in.csv"))
        environment = os.environ | {"NUMBA_CACHE_DIR": str(Path(folder, "cache"))}
        for name, words in commands.items():
            command = [sys.executable, "-m", "streamhawkes", *words.split()]
            options = {"cwd": folder, "env": environment, "capture_output": True, "check": True}
            first, again = (Seconds.of(partial(subprocess.run, command, **options)) for _ in "12")
            figures = f"{first:.1f} s", f"once compiled: {again:.1f} s"
            rows.append(
                [f"with an empty cache, {name}", *figures, "", "none", "", f"{first.cores:.1f}"]
            )
    return rows


JOBS = [commit_beside_the_feed, corrected_keys, memory_of_keys, periodic_fleet, first_run]

if __name__ == "__main__":
    logging.disable(logging.WARNING)
    for job in JOBS:
        if job.__name__ in sys.argv[1:] or not sys.argv[1:]:
            print(markdown(["job", "ours", "beside", "ratio", "target", "verdict", "cores"], job()))
