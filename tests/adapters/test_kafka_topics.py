"""Topics that are made again under their name, and topics that refuse what is written."""

import asyncio
import os
import time

import pytest
from aiokafka import TopicPartition
from aiokafka.admin import RecordsToDelete

import streamhawkes as sh

from feeds import MODEL, PATIENCE, Live, until
from topics import eventually, has, on, values

ANOTHER = "another topic of that name.*reset the group's offsets"


def numbers(times, age=0):
    """Messages of these times, stamped a millisecond apart from so many seconds ago."""
    first = round(1000 * (time.time() - age))
    return [{"value": b"%d" % t, "timestamp_ms": first + k} for k, t in enumerate(times)]


async def delete(topics):
    async def is_gone():
        return topics.input not in await admin.list_topics()

    async with topics.admin() as admin:
        await admin.delete_topics([topics.input])
        await eventually(is_gone)


async def delete_before(topics, offset):
    async with topics.admin() as admin:
        await admin.delete_records({TopicPartition(topics.input, 0): RecordsToDelete(offset)})


def run(source, sink, **options):
    return asyncio.wait_for(sh.Pipeline(source, MODEL, **options).run(sink), PATIENCE)


@on("apache")
@pytest.mark.parametrize(
    ("count", "age", "first"),
    [(9, 0, 0), (9, 3600, 0), (9, 0, 2), (2, 0, 0)],
    ids=["longer", "of earlier events", "with its start deleted", "shorter"],
)
async def test_a_topic_that_was_made_again_is_refused_until_a_reset(topics, count, age, first):
    await topics.send(*numbers(range(5), age=60))
    async with topics.reading() as messages:
        async with Live(topics.source, topics.sink) as live:
            await live.until(has(messages, 5))
        await delete(topics)
        await topics.send(*numbers(range(100, 100 + count), age))
        await delete_before(topics, first)
        with pytest.raises(sh.InputError, match=ANOTHER):
            await run(topics.source, topics.sink)
        await topics.reset(first)
        async with Live(topics.source, topics.sink) as live:
            await live.until(has(messages, 5 + count - first))
    expected = [*range(5), *range(100 + first, 100 + count)]
    assert [record["time"] for record in values(messages)] == expected


@on("apache")
@pytest.mark.parametrize("query", ["", "?group=GROUP"])
async def test_a_topic_that_is_made_again_under_a_worker_is_refused(topics, query):
    class Gate:
        """A sink that holds the worker while the topic is replaced."""

        def __init__(self):
            self.opened, self.times = asyncio.Event(), []

        async def write(self, records):
            self.times += records.frame["time"].to_list()
            await self.opened.wait()

        async def close(self):
            pass

    await topics.send(*numbers(range(5), age=60))
    worker = asyncio.create_task(
        run(topics.source + query.replace("GROUP", topics.name), gate := Gate())
    )
    await until(lambda: gate.times, worker)
    await delete(topics)
    await topics.send(*numbers(range(100, 120)))
    gate.opened.set()
    with pytest.raises(sh.InputError, match=ANOTHER):
        await worker


@on("apache")
async def test_a_topic_that_has_only_lost_old_messages_is_the_same(topics):
    async with topics.reading() as messages:
        # Timestamps need not rise.
        for count, (age, first) in enumerate([(60, 0), (600, 2), (0, 6), (30, 9)], 1):
            await topics.send(*numbers(range(3 * count - 3, 3 * count), age))
            await delete_before(topics, first)
            async with Live(topics.source, topics.sink) as live:
                await live.until(has(messages, 3 * count))
    assert [record["seq"] for record in values(messages)] == list(range(1, 13))


@on("apache")
async def test_a_topic_that_is_deleted_makes_the_worker_unhealthy(topics, caplog):
    await topics.send(*numbers([1]))
    async with Live(topics.source, os.devnull) as live:
        await live.until(lambda: live.pipeline.totals.records)
        await asyncio.sleep(2.5)  # Or the check of that offset would wait for the topic.
        await delete(topics)
        await live.until(lambda: not live.pipeline.figures.healthy)
    assert "its topic, which is not there" in caplog.text


@on("apache")
@pytest.mark.parametrize("source", ["exactly-once", "at-least-once", "no topic"])
async def test_records_without_a_key_for_a_compacted_topic_stop_the_run(topics, source):
    await topics.send(*numbers([1, 2]))
    await topics.create(topics.output, cleanup_policy="compact")
    events = [1.0, 2.0] if source == "no topic" else f"{topics.source}?guarantee={source}"
    with pytest.raises(sh.InputError, match=f"topic {topics.output} .*must not be compacted"):
        await run(events, topics.sink)
    assert await topics.offsets() in ([None], [0])


@on("apache")
async def test_a_refused_dead_letter_stops_the_run_though_other_partitions_go_on(topics):
    await topics.create(partitions=2)
    await topics.create(dead := f"{topics.name}-dead", cleanup_policy="compact")
    await topics.send({"value": b"1", "partition": 0}, {"value": b"{", "partition": 1})
    with pytest.raises(sh.InputError, match=f"keeps rejecting messages to the topic {dead}"):
        await run(topics.source, topics.sink, dead_letter=topics.url(dead))


@on("apache")
async def test_a_refusal_that_has_a_name_stops_the_run_at_once(topics):
    await topics.create(topics.output, message_timestamp_before_max_ms=0)
    with pytest.raises(sh.InputError, match=r"refuses \(InvalidTimestampError\)"):
        await run([float(k) for k in range(20_000)], topics.sink)
