"""Kafka to Kafka beside a bare echo loop, and the memory of many keys.

The events are simulated. The broker is noida-db on loopback, from the extra `dev`.
"""

import asyncio
import json
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import polars as pl
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer
from streamhawkes.adapters.kafka import KafkaSink

import streamhawkes as sh
from streamhawkes.io import RecordBatch

from harness import hawkes, peak_megabytes, table, verdict

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from brokers import Broker

MODEL = hawkes(0.5, [0.4, 0.2], [2.0, 50.0])
MESSAGES, ROUNDS, PARTITIONS = 200_000, 2, 2


def feed(count, keys):
    rng = np.random.default_rng(1)
    times = 17 * 10**14 + np.cumsum(rng.integers(1, 2000, count))
    return pl.DataFrame({"time": times, "id": rng.permutation(count) % keys}).with_columns(
        id="key-" + pl.col("id").cast(pl.String)
    )


async def fill(url, frame):
    sink = KafkaSink(f"{url}?partitions={PARTITIONS}")
    await sink.write(RecordBatch(frame=frame, identity=frame.select(key="id")))
    await sink.close()


async def echo(servers, name):
    """Read each message, parse it, write it again and send it, with aiokafka's defaults."""
    async with (
        AIOKafkaConsumer(
            "in", bootstrap_servers=servers, group_id=name, auto_offset_reset="earliest"
        ) as consumer,
        AIOKafkaProducer(bootstrap_servers=servers) as producer,
    ):
        left = MESSAGES
        while left:
            for messages in (await consumer.getmany(timeout_ms=100)).values():
                left -= len(messages)
                for message in messages:
                    value = json.dumps(json.loads(message.value)).encode()
                    await producer.send(name, value, key=message.key)


async def ours(servers, name):
    """Default fields, exactly once, states and all."""
    pipeline = sh.Pipeline(f"kafka://{servers}/in", MODEL, time="time", key="id")
    running = asyncio.create_task(pipeline.run(f"kafka://{servers}/{name}"))
    while pipeline.totals.records < MESSAGES and not running.done():  # noqa: ASYNC110
        await asyncio.sleep(0.02)
    pipeline.stop()
    await running


async def kafka(servers):
    frame = feed(MESSAGES, 1000)
    await fill(f"kafka://{servers}/in", frame)
    async for _ in sh.Pipeline(iter(frame.head().to_dicts()), MODEL, key="id"):
        pass  # This loads the compiled code.
    best = {}
    for turn in range(ROUNDS):
        for job in (echo, ours):
            await fill(f"kafka://{servers}/{job.__name__}-{turn}", frame.clear())
            began = time.perf_counter()
            await job(servers, f"{job.__name__}-{turn}")
            best[job] = max(best.get(job, 0), MESSAGES / (time.perf_counter() - began))
    ratio = best[ours] / best[echo]
    table(
        f"Kafka to Kafka: {MESSAGES:,} messages, 1,000 keys, connecting and committing included",
        ["aiokafka JSON echo, events/s", "streamhawkes, events/s", "ratio", "target 0.8"],
        [[f"{best[echo]:,.0f}", f"{best[ours]:,.0f}", f"{ratio:.2f}", verdict(ratio >= 0.8)]],
    )


def memory(folder):
    MODEL.save(folder / "m.json")
    feed(1_000_000, 100_000).write_csv(folder / "in.csv")
    run = ["-m", "streamhawkes", "run", folder / "in.csv", "-m", folder / "m.json", "--key", "id"]
    run += ["--to", folder / "out.jsonl"]
    peak_megabytes(*run)  # Compiling takes memory too.
    peaks = {
        "plain": peak_megabytes(*run),
        "with checkpoints": peak_megabytes(*run, "--checkpoint", folder / "state"),
    }
    table(
        "100,000 Hawkes keys: a million events, CSV to JSON Lines",
        ["run", "peak MB", "target 500"],
        [[name, f"{peak:.0f}", verdict(peak < 500)] for name, peak in peaks.items()],
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        with Broker("noida", scratch) as broker:
            asyncio.run(kafka(broker.address))
        memory(Path(scratch))
