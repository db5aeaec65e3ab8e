"""Who shares a group, where a run starts, and what it says when messages or states are lost."""

import asyncio
import json
import os
import time
from datetime import UTC, datetime

import pytest
from aiokafka import AIOKafkaProducer, TopicPartition
from aiokafka.admin import NewPartitions, RecordsToDelete
from streamhawkes.adapters.kafka import KafkaSource

import streamhawkes as sh

from brokers import tool
from feeds import MODEL, PATIENCE, Live, keyed, lines, records_of
from topics import assert_complete, by_key, eventually, has, on, values

GROUPS = "org.apache.kafka.tools.consumer.group.ConsumerGroupCommand"


def numbers(*times):
    return ({"value": b"%d" % time} for time in times)


def seen(messages):
    return [(record["time"], record["seq"]) for record in values(messages)]


def incidents(live):
    """Those that have happened, but for the interruptions that a slow machine may cause."""
    counts = live.pipeline.figures.incidents
    return {kind: count for kind, count in counts.items() if count and kind != "interruptions"}


@on("noida", "apache")
@pytest.mark.slow
async def test_services_and_looks_take_nothing_from_each_other(topics, tmp_path, capfd):
    frame, paths = keyed(6, 40), [tmp_path / "out.jsonl", tmp_path / "other" / "out.jsonl"]
    (tmp_path / "other").mkdir()
    await topics.fill(frame[:120])
    one, two, look = (Live(topics.source, to, key="id") for to in (*paths, "-"))
    reader, read = aiter(sh.Pipeline(topics.source, MODEL, key="id")), []
    async with one, two, look:
        read += [await anext(reader) for _ in range(120)]
        await one.until(
            lambda: all(live.pipeline.totals.records == 120 for live in (one, two, look))
        )
        await topics.fill(frame[120:200])
        read += [await anext(reader) for _ in range(80)]
        await one.until(
            lambda: all(live.pipeline.totals.records == 200 for live in (one, two, look))
        )
        await reader.aclose()
    printed = list(map(json.loads, capfd.readouterr().out.splitlines()))
    assert by_key(printed) == by_key(read) == by_key(lines(paths[1]))
    await topics.fill(frame[200:])
    async with Live(topics.source, paths[0], key="id") as again:
        await again.until(lambda: again.pipeline.totals.records == 240)
    assert by_key(lines(paths[0])) == by_key(await records_of(frame, key="id"))
    async with topics.admin() as admin:
        made = [topic for topic in await admin.list_topics() if topics.name in topic]
    assert len(made) == 3  # The input, and the two files' states.


@on("apache")
async def test_a_run_starts_at_the_latest_message_or_at_a_time_but_only_once(topics):
    now = int(time.time())
    await topics.send(*({"value": b"%d" % k, "timestamp_ms": (now + k) * 1000} for k in (1, 2, 3)))
    moment = datetime.fromtimestamp(now + 2, UTC).isoformat()
    async with Live(f"{topics.source}?start={moment}", os.devnull) as look:
        await look.until(lambda: look.pipeline.totals.records == 2)
    assert look.pipeline.state().time == 3
    async with Live(url := f"{topics.source}?start=latest", topics.sink) as live:
        await live.until(lambda: live.pipeline.figures.checkpoints)
    await topics.send(*numbers(4, 5))
    # A run that has seen nothing is held to none of its settings.
    async with topics.reading() as messages, Live(url, topics.sink, ties="error") as live:
        await live.until(has(messages, 2))
    assert seen(messages) == [(4, 1), (5, 2)]
    with pytest.raises(sh.InputError, match="start is 'noon'; give earliest"):
        sh.Pipeline(f"{topics.source}?start=noon", MODEL)


@on("apache")
@pytest.mark.parametrize("guarantee", ["exactly-once", "at-least-once"])
async def test_a_reset_of_the_groups_offsets_rewinds_or_skips(topics, guarantee, caplog):
    async def run(count):
        async with Live(f"{topics.source}?guarantee={guarantee}", topics.sink) as live:
            await live.until(lambda: len(messages) == count)
        return incidents(live)

    await topics.send(*numbers(1, 2, 3))
    async with topics.reading() as messages:
        assert await run(3) == {}
        words = ["--bootstrap-server", topics.servers, "--group", topics.group, "--all-topics"]
        await asyncio.to_thread(
            tool, GROUPS, *words, "--reset-offsets", "--shift-by", -2, "--execute"
        )
        assert await run(5) == {"rewinds": 1}
        await topics.send(*numbers(4, 5, 6))
        await topics.reset(5)
        assert await run(6) == {"skipped_messages": 2}
        await topics.send(*numbers(7))
        assert await run(7) == {}
    assert seen(messages) == [(1, 1), (2, 2), (3, 3), (2, 1), (3, 2), (6, 3), (7, 4)]
    assert "reset from offset 3 back to 1" in caplog.text


@on("apache")
async def test_messages_that_are_deleted_under_a_running_worker_are_counted(topics, caplog):
    class Gate:
        """A sink that stops the worker while the broker deletes."""

        def __init__(self):
            self.opened, self.times = asyncio.Event(), []

        async def write(self, records):
            self.times += records.frame["time"].to_list()
            await self.opened.wait()

        async def close(self):
            pass

    await topics.send(*numbers(*range(20)))
    source = KafkaSource(
        f"{topics.source}?group={topics.name}", config={"max.partition.fetch.bytes": "1"}
    )
    async with Live(source, gate := Gate()) as live:
        await live.until(lambda: gate.times)
        async with topics.admin() as admin:
            await admin.delete_records({TopicPartition(topics.input, 0): RecordsToDelete(15)})
        gate.opened.set()
        await live.until(lambda: gate.times[-1] == 19)
    assert incidents(live) == {"deleted_messages": 20 - len(gate.times)}
    assert f"deleted offsets {gate.times[-6] + 1} to 14 unread" in caplog.text


@on("apache")
async def test_partitions_that_are_added_are_read_from_their_start_with_a_warning(
    topics, caplog, monkeypatch
):
    monkeypatch.setenv("STREAMHAWKES_KAFKA_METADATA_MAX_AGE_MS", "500")

    async def grow(topic, count):
        async def has_grown():
            return await topics.create(topic) == count

        async with topics.admin() as admin:
            await admin.create_partitions({topic: NewPartitions(count)})
        await eventually(has_grown)

    url, options = f"{topics.source}?start=latest", {"key": "kafka.partition"}
    await topics.create()
    async with topics.reading() as messages:
        live, look = (Live(url, to, **options) for to in (topics.sink, os.devnull))
        async with live, look:
            await live.until(
                lambda: live.pipeline.figures.checkpoints and look.pipeline.figures.healthy
            )
            await grow(topics.input, 2)
            await topics.send({"value": b"1", "partition": 1})
            await live.until(lambda: has(messages, 1)() and look.pipeline.totals.records)
        assert incidents(live) == incidents(look) == {"added_partitions": 1}
        await grow(topics.input, 3)
        await grow(topics.state, 3)
        await topics.send({"value": b"2", "partition": 1}, {"value": b"3", "partition": 2})
        async with Live(url, topics.sink, **options) as live:
            await live.until(has(messages, 3))
    assert sorted(seen(messages)) == [(1, 1), (2, 2), (3, 1)]
    assert incidents(live) == {"added_partitions": 2}
    assert "has grown from 1 to 3 partitions" in caplog.text


@on("apache")
@pytest.mark.parametrize("policy", ["delete", "compact,delete"])
async def test_a_state_topic_that_deletes_is_refused(topics, policy):
    await topics.create()
    await topics.create(topics.state, cleanup_policy=policy)
    with pytest.raises(sh.InputError, match=f"cleanup.policy={policy}, .*set cleanup"):
        await asyncio.wait_for(sh.Pipeline(topics.source, MODEL).run(topics.sink), PATIENCE)


@on("apache")
async def test_a_state_that_has_lost_a_key_is_refused_and_one_that_is_gone_is_counted(topics):
    await topics.fill(frame := keyed(3, 10), 1)
    async with Live(topics.source, topics.sink, key="id") as live:
        await live.until(lambda: live.pipeline.totals.records == len(frame))
    await topics.send({"key": b"0/all/0/0/key=k1", "value": None}, topic=topics.state)
    with pytest.raises(sh.InputError, match=r"state of partition 0 .* is damaged"):
        await asyncio.wait_for(
            sh.Pipeline(topics.source, MODEL, key="id").run(topics.sink), PATIENCE
        )
    async with Live(f"{topics.source}?state_topic={topics.name}", topics.sink, key="id") as live:
        await live.until(lambda: incidents(live) == {"lost_states": 1})


@on("apache")
async def test_offsets_and_lag_are_right_on_a_topic_that_ends_in_a_marker(topics):
    await topics.create()
    producer = AIOKafkaProducer(bootstrap_servers=topics.servers, transactional_id=topics.name)

    async def is_at_the_end():
        ends = [await topics.end(topics.input)]
        return await topics.offsets() == ends == [end] and live.pipeline.figures.backlog == 0

    async with producer, topics.reading() as messages, Live(topics.source, topics.sink) as live:
        for end, value in ((2, b"1"), (4, b"aborted"), (6, b"2")):
            await producer.begin_transaction()
            await producer.send_and_wait(topics.input, value)
            await (producer.abort_transaction if end == 4 else producer.commit_transaction)()
            await eventually(is_at_the_end)
    assert seen(messages) == [(1, 1), (2, 2)]
    assert incidents(live) == {}


@on("noida", "apache")
@pytest.mark.slow
async def test_a_group_goes_on_under_its_own_name_and_the_other_guarantee(topics):
    frame, name = keyed(5, 24), f"&group={topics.group}"
    options = [f"exactly-once{name}", "at-least-once", f"at-least-once{name}", "exactly-once"]
    async with topics.reading() as messages:
        for number, (option, part) in enumerate(zip(options, frame.iter_slices(30), strict=True)):
            await topics.fill(part, 1)
            async with Live(f"{topics.source}?guarantee={option}", topics.sink, key="id") as live:
                await live.until(has(messages, 30 * (number + 1)))
            assert incidents(live) == {}
    await assert_complete(messages, frame)
