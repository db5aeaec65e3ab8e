"""Two workers on Apache Kafka, killed at random while a feed runs and models are rolled out.

Half of the keys keep their model throughout, and must have the records of a run on the whole feed.
The other half get another at every tenth kill, one worker at a time. The events are simulated. It
starts a broker on loopback, from `make .venv/jars/kafka`; or give it the address of one.
"""

import argparse
import asyncio
import multiprocessing
import os
import random
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import polars as pl

import streamhawkes as sh
from streamhawkes.stream import WatchedPipeline

from harness import hawkes, table

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from brokers import Apache
from feeds import keyed, until
from topics import Topics, values

MODELS = [
    hawkes(0.5, [0.4, 0.2], [2.0, 50.0]),
    hawkes(0.8, [0.5], [1.0]),
    hawkes(0.3, [0.7], [4.0]),
]
KEYS, EVENTS_A_KEY, PARTITIONS = 40, 10_000, 4
STEADY = [f"k{k}" for k in range(KEYS // 2)]
OPTIONS = {"key": "id", "horizon": 1.0}
CONTEXT = multiprocessing.get_context("forkserver")


def fleet(number):
    return sh.Fleet(dict.fromkeys(STEADY, MODELS[0]), default=MODELS[number % len(MODELS)])


def work(source, sink, number, records):
    async def run():
        pipeline = WatchedPipeline(source, fleet(number), checkpoint_interval=0.05, **OPTIONS)
        running = asyncio.create_task(pipeline.run(sink))
        while not running.done():
            await asyncio.wait([running], timeout=0.05)
            records.value = pipeline.figures.records
        running.result()

    asyncio.run(run())


class Worker:
    def __init__(self, topics, number):
        self.records = CONTEXT.RawValue("q", 0)
        source = f"{topics.source}?guarantee=exactly-once"
        arguments = source, topics.sink, number, self.records
        self.process = CONTEXT.Process(target=work, args=arguments, daemon=True)
        self.process.start()

    def kill(self):
        assert self.process.exitcode is None, "a worker has ended by itself"
        self.process.kill()
        self.process.join()


async def reference(frame, number):
    batches = sh.Pipeline(frame, fleet(number), **OPTIONS).batches()
    return pl.concat([batch.frame async for batch in batches]).sort("key", "seq")


async def soak(servers, kills, seed):
    topics, frame, rng = Topics("apache", servers), keyed(KEYS, EVENTS_A_KEY), random.Random(seed)
    await reference(frame[:100], 0)  # The workers must find their code compiled.
    await topics.fill(frame[: (fed := 2000)], PARTITIONS)
    feeding, began, at_work = True, time.monotonic(), 0

    async def feed():
        nonlocal fed
        while feeding:
            assert fed < len(frame), "the feed has run out"
            await topics.fill(frame[fed : fed + 25])
            fed += 25
            await asyncio.sleep(0.2)

    feeder, workers = asyncio.create_task(feed()), [Worker(topics, 0), Worker(topics, 0)]
    for number in range(kills):
        victim = workers[which := rng.randrange(2)]
        if rng.random() < 0.75:  # The others fall on a start, a rebalance or a takeover too.
            seen = victim.records.value
            await until(lambda worker=victim, seen=seen: worker.records.value > seen, feeder)
            await asyncio.sleep(rng.uniform(0, 0.4))
            at_work += 1
        else:
            await asyncio.sleep(rng.uniform(0, 3))
        victim.kill()
        workers[which] = Worker(topics, (number + 1) // 10)
        print(f"{number + 1} kills, {fed:,} events", file=sys.stderr, flush=True)
    feeding = False
    await feeder
    async with topics.reading(partitions=PARTITIONS) as messages:
        await until(lambda: len(messages) >= fed)
        await asyncio.sleep(10)  # Anything that should not be there gets time to show.
    for worker in workers:
        worker.kill()
    found = pl.DataFrame(values(messages), infer_schema_length=None).sort(
        "key", maintain_order=True
    )
    runs = [await reference(frame[:fed], number) for number in range(len(MODELS))]
    assert found["key", "seq", "time"].equals(runs[0]["key", "seq", "time"]), "lost or repeated"
    assert found.select(pl.col("model_version").diff().over("key").min()).item() >= 0
    same = found["key"].is_in(STEADY) | (found["model_version"] == 1)
    assert found.filter(same).equals(runs[0].filter(same)), "not as in a run on the file"
    misses = [(found["intensity"] / run["intensity"] - 1).abs().fill_null(0) for run in runs]
    header = ["kills", "at work", "minutes", "records, each once", "equal to the file's"]
    header += ["after a rollout", "their largest miss of a model's own run", "highest version"]
    row = [kills, at_work, f"{(time.monotonic() - began) / 60:.0f}", f"{fed:,}", f"{same.sum():,}"]
    row += [
        f"{(~same).sum():,}",
        f"{np.min(misses, axis=0).max():.1e}",
        found["model_version"].max(),
    ]
    table("Random kills and rollouts", header, [row])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("servers", nargs="?")
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1)
    given = parser.parse_args()
    os.environ["STREAMHAWKES_KAFKA_SESSION_TIMEOUT_MS"] = "2000"
    CONTEXT.set_forkserver_preload(["streamhawkes.stream._pipeline", "streamhawkes.adapters.kafka"])
    with tempfile.TemporaryDirectory() as scratch, ExitStack() as stack:
        servers = given.servers or stack.enter_context(Apache(scratch)).address
        asyncio.run(soak(servers, given.kills, given.seed))
