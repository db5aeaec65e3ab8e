"""On Apache Kafka: exactly-once beside a bare echo loop, and the state that a commit writes.

The events are simulated. It starts a broker on loopback, from `make .venv/jars/kafka`; or give it
the address of one. With `--small` it only shows that it runs.
"""

import argparse
import asyncio
import json
import sys
import tempfile
import time
from contextlib import ExitStack, aclosing
from pathlib import Path

import numpy as np
import polars as pl
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer

import streamhawkes as sh
from streamhawkes.stream import WatchedPipeline

from harness import hawkes, table, verdict

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from brokers import Apache
from feeds import Live
from topics import Topics

MODEL = hawkes(0.5, [0.4, 0.2], [2.0, 50.0])
ROUNDS, PARTITIONS, ACTIVE, COMMITS = 3, 2, 10, 30


def feed(count, keys, start=17 * 10**14):
    rng = np.random.default_rng(1)
    times = start + np.cumsum(rng.integers(1, 2000, count))
    frame = pl.DataFrame({"time": times, "id": rng.permutation(count) % keys})
    return frame.with_columns(id="key-" + pl.col("id").cast(pl.String))


async def echo(topics, name, count):
    """Read each message, parse it, write it again and send it, with aiokafka's defaults."""
    servers = {"bootstrap_servers": topics.servers}
    consumer = AIOKafkaConsumer(
        topics.input, **servers, group_id=name, auto_offset_reset="earliest"
    )
    async with consumer, AIOKafkaProducer(**servers) as producer:
        while count:
            for messages in (await consumer.getmany(timeout_ms=100)).values():
                count -= len(messages)
                for message in messages:
                    value = json.dumps(json.loads(message.value)).encode()
                    await producer.send(name, value, key=message.key)


async def ours(topics, name, count):
    """Default fields, exactly once, states and all."""
    pipeline = WatchedPipeline(
        f"{topics.source}?guarantee=exactly-once", MODEL, time="time", key="id"
    )
    running = asyncio.create_task(pipeline.run(topics.url(name)))
    while pipeline.figures.records < count and not running.done():
        await asyncio.wait([running], timeout=0.02)
    pipeline.stop()
    await running


async def speed(servers, count):
    topics, frame, best = Topics("apache", servers), feed(count, 1000), {}
    await topics.fill(frame, PARTITIONS)
    async with aclosing(sh.Pipeline(frame[:2000], MODEL, key="id").batches()) as batches:
        await anext(batches)  # This loads the compiled code.
    for turn in range(ROUNDS):
        for job in (echo, ours):
            await topics.create(name := f"{topics.name}-{job.__name__}-{turn}", PARTITIONS)
            began = time.perf_counter()
            await job(topics, name, count)
            best[job] = max(best.get(job, 0), count / (time.perf_counter() - began))
    ratio = best[ours] / best[echo]
    table(
        f"Kafka to Kafka: {count:,} messages, 1,000 keys, connecting and committing included",
        ["aiokafka JSON echo, events/s", "exactly once, events/s", "ratio", "target 3"],
        [[f"{best[echo]:,.0f}", f"{best[ours]:,.0f}", f"{ratio:.2f}", verdict(ratio >= 3)]],
    )


async def state_bytes(servers, keys, guarantee):
    """What goes into the state topic a commit, once all keys are known and ten are active."""
    topics, frame = Topics("apache", servers), feed(keys, keys)
    await topics.fill(frame, 1)
    url = f"{topics.source}?guarantee={guarantee}"
    async with Live(url, topics.sink, MODEL, time="time", key="id", checkpoint_interval=0) as live:
        run = live.pipeline.figures

        async def committed(count):
            await live.until(lambda: run.records == count and not run.lanes[0].unsaved)
            while await topics.offsets() != [count]:  # noqa: ASYNC110
                await asyncio.sleep(0.02)

        await committed(keys)
        first, before = await topics.end(topics.state), run.checkpoints
        active = feed(COMMITS * 50, ACTIVE, frame["time"][-1])
        for number, part in enumerate(active.iter_slices(50), 1):
            await topics.fill(part)
            await committed(keys + 50 * number)
    written = [message for message in await topics.read(topics.state) if message.offset >= first]
    size = sum(len(message.key) + len(message.value or b"") for message in written)
    return size / (run.checkpoints - before)


async def state(servers, many):
    rows = []
    for guarantee in ("exactly-once", "at-least-once"):
        few, more = [await state_bytes(servers, keys, guarantee) for keys in (1000, many)]
        rows.append(
            [
                guarantee,
                f"{few:,.0f}",
                f"{more:,.0f}",
                f"{more / few:.2f}",
                verdict(more <= 3 * few),
            ]
        )
    header = ["guarantee", "among 1,000", f"among {many:,}", "ratio", "target at most 3"]
    table("Bytes of state a commit, with ten active keys", header, rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("servers", nargs="?")
    parser.add_argument("--small", action="store_true")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch, ExitStack() as stack:
        servers = given.servers or stack.enter_context(Apache(scratch)).address
        asyncio.run(speed(servers, 20_000 if given.small else 500_000))
        asyncio.run(state(servers, 5000 if given.small else 200_000))
