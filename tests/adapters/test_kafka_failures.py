"""What Kafka's guarantees promise when workers are killed or paused, and when brokers fail."""

import asyncio
import os
import signal

import pytest
from streamhawkes.adapters.kafka._store import Store

from brokers import Apache, Broker
from feeds import Live, keyed, records_of, until
from topics import STEPS, Topics, assert_complete, by_key, eventually, has, on, values, worker


async def ended(process):
    await until(lambda: process.exitcode is not None)
    return process.exitcode


@pytest.mark.slow
@pytest.mark.parametrize(
    ("topics", "guarantee"),
    [
        ("tansu", "at-least-once"),
        pytest.param("apache", "at-least-once", marks=pytest.mark.kafka),
        pytest.param("apache", "exactly-once", marks=pytest.mark.kafka),
    ],
    indirect=["topics"],
)
async def test_kills_at_each_step_of_a_commit_lose_nothing(topics, guarantee, monkeypatch):
    """With transactions each record is there exactly once, and without, repeats are identical."""
    monkeypatch.setenv("STREAMHAWKES_KAFKA_MAX_REQUEST_SIZE", "4000")  # So a head has many chunks.
    frame, options = keyed(40, 25), {"key": "id", "checkpoint_interval": 0}
    # A group of its own for each run spares the wait for a dead member. They share the states.
    url = f"{topics.source}?guarantee={guarantee}"
    url += f"&state_topic={topics.name}-state&group={topics.name}-"
    parts = frame.iter_slices(200)
    for number, step in enumerate(STEPS):
        await topics.fill(next(parts), 1)
        process = worker(f"{url}{number}", topics.sink, step=step, **options)
        assert await ended(process) == -signal.SIGKILL
    await topics.fill(next(parts))
    async with topics.reading() as messages, Live(f"{url}last", topics.sink, **options) as live:
        await live.until(has(messages, len(frame)))
    once = guarantee == "exactly-once"
    await assert_complete(messages, frame, once=once)
    assert once or len(messages) > len(frame)
    assert live.pipeline.totals.events == len(frame)


@pytest.mark.slow
@on("tansu", "apache")
async def test_the_survivor_takes_over_from_a_worker_that_is_killed(topics):
    frame, options = keyed(12, 60), {"key": "id", "checkpoint_interval": 0.1}
    await topics.fill(frame[:240])
    async with topics.reading() as messages, Live(topics.source, topics.sink, **options) as live:
        await live.until(has(messages, 240))
        other = worker(topics.source, topics.sink, step="after the state", **options)
        try:
            await live.until(lambda: 0 < live.pipeline.totals.keys < 12)
            await topics.fill(frame[240:])
            assert await ended(other) == -signal.SIGKILL
        finally:
            other.kill()
        await live.until(lambda: has(messages, 720)() and live.pipeline.totals.events == 720)
    await assert_complete(messages, frame, once=topics.broker == "apache")


@on("apache")
@pytest.mark.parametrize("guarantee", ["exactly-once", "at-least-once"])
async def test_a_paused_worker_that_wakes_after_it_was_replaced_spoils_nothing(topics, guarantee):
    frame, options = keyed(6, 100), {"key": "id", "checkpoint_interval": 0.1}
    url = f"{topics.source}?guarantee={guarantee}"
    await topics.fill(frame[:200], 1)
    await topics.create(topics.state, cleanup_policy="compact")
    old = worker(url, topics.sink, step="in the state", fatal=signal.SIGSTOP, **options)
    try:
        async with topics.reading() as messages:

            async def is_paused():  # Its first commit has begun, and never ends.
                return any(
                    b"key=" in message.key for message in await topics.uncommitted(topics.state)
                )

            await eventually(is_paused)
            async with Live(url, topics.sink, **options) as new:
                await topics.fill(frame[200:400])
                await new.until(has(messages, 400))
                os.kill(old.pid, signal.SIGCONT)
                await eventually(lambda: topics.has_members(2))
                await topics.fill(frame[400:500])
                await new.until(has(messages, 500))
            await topics.fill(frame[500:])
            await until(has(messages, 600))
    finally:
        old.kill()
    await assert_complete(messages, frame, once=guarantee == "exactly-once")


@on("apache")
async def test_a_transaction_that_times_out_is_made_again(topics, monkeypatch, caplog):
    monkeypatch.setenv("STREAMHAWKES_KAFKA_TRANSACTION_TIMEOUT_MS", "3000")
    frame, save, stalls = keyed(3, 50), Store.save, []

    async def is_aborted():
        return await topics.end(topics.output) > len(frame)

    async def stalling(store, notes, state, records):
        if records and not stalls:
            stalls.append(await eventually(is_aborted))
        await save(store, notes, state, records)

    monkeypatch.setattr(Store, "save", stalling)
    await topics.fill(frame, 1)
    # However long the interval, a transaction that nothing stalls is committed in time.
    live = Live(topics.source, topics.sink, key="id", checkpoint_interval=3600)
    async with topics.reading(partitions=1) as messages, live:
        await live.until(has(messages, len(frame)))
    await assert_complete(messages, frame)
    assert len(await topics.uncommitted(topics.output)) >= 2 * len(frame)
    assert live.pipeline.figures.incidents["interruptions"]
    assert "trying again" in caplog.text


@on("apache")
@pytest.mark.parametrize("guarantee", ["exactly-once", "at-least-once"])
async def test_the_state_is_read_after_real_compaction(topics, guarantee):
    eager = {"segment_ms": 100, "min_cleanable_dirty_ratio": 0.001, "delete_retention_ms": 0}
    await topics.create(topics.state, cleanup_policy="compact", **eager)
    frame, url = keyed(20, 60)[:600], f"{topics.source}?guarantee={guarantee}"
    options = {"key": "id", "checkpoint_interval": 0, "idle": 5.0}
    await topics.create()

    async def is_compacted():
        await topics.send({"key": b"roll", "value": b"on"}, topic=topics.state)
        kept = [message for message in await topics.read(topics.state) if message.key != b"roll"]
        return len({message.key for message in kept}) == len(kept) and all(
            message.value is not None for message in kept
        )

    async with topics.reading() as messages:
        async with Live(url, topics.sink, **options) as live:
            for end in range(100, 501, 100):
                await topics.fill(frame[end - 100 : end])
                await live.until(lambda end=end: len(messages) > end - 50)
        await eventually(is_compacted)
        await topics.fill(frame[500:])
        expected = await records_of(frame, dead_letter=os.devnull, **options)
        async with Live(url, topics.sink, **options) as live:
            await live.until(has(messages, len(expected)))
    assert by_key(values(messages)) == by_key(expected)
    assert max(record["seq"] for record in expected) > 5
    assert live.pipeline.totals.keys < 20


@pytest.mark.kafka
async def test_three_brokers_go_on_when_one_is_killed(tmp_path):
    frame = keyed(12, 60)
    with await asyncio.to_thread(lambda: Apache(tmp_path, nodes=3)) as cluster:
        topics = Topics("apache", cluster.address)
        await eventually(lambda: topics.has_brokers(3))
        await topics.fill(frame[:240])
        async with Live(topics.source, topics.sink, key="id") as live:
            await live.until(lambda: live.pipeline.totals.records == 240)
            async with topics.admin() as admin:
                made = await admin.describe_topics([topics.input, topics.output, topics.state])
                coordinator = await admin.find_coordinator(topics.group)
            assert {
                len(partition["replicas"]) for topic in made for partition in topic["partitions"]
            } == {2}
            await topics.fill(frame[240:480])
            cluster.kill(coordinator)
            await topics.fill(frame[480:])
            await live.until(lambda: live.pipeline.totals.records == 720)
            await eventually(lambda: topics.has_brokers(2))
            async with topics.reading() as messages:
                await live.until(has(messages, 720))
    await assert_complete(messages, frame)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["noida", pytest.param("apache", marks=pytest.mark.kafka)])
async def test_a_broker_restart_is_survived(name, tmp_path, caplog, monkeypatch):
    """A run in no group too, whose states are only in its memory."""
    monkeypatch.setenv("STREAMHAWKES_KAFKA_REQUEST_TIMEOUT_MS", "8000")
    frame = keyed(6, 100)
    with Apache(tmp_path) if name == "apache" else Broker(name, tmp_path) as broker:
        topics = Topics(name, broker.address)
        await topics.fill(frame[:300])
        live, look = (Live(topics.source, to, key="id") for to in (topics.sink, os.devnull))
        async with live, look:
            async with topics.reading() as messages:
                await live.until(
                    lambda: has(messages, 300)() and look.pipeline.totals.records == 300
                )
            await asyncio.to_thread(broker.stop)
            await live.until(
                lambda: not any(worker.pipeline.figures.healthy for worker in (live, look))
            )
            await asyncio.to_thread(broker.start)
            await topics.fill(frame[300:])
            async with topics.reading() as messages:
                await live.until(
                    lambda: has(messages, 600)() and look.pipeline.totals.records == 600
                )
    await assert_complete(messages, frame)
    assert look.pipeline.figures.records == 600
    assert "trying again" in caplog.text
