"""Topics of a test's own, workers that can be killed, and what must hold of their records."""

import asyncio
import json
import multiprocessing
import os
import secrets
import signal
from contextlib import asynccontextmanager, suppress

import pytest
from aiokafka import AIOKafkaConsumer, TopicPartition
from aiokafka.admin import AIOKafkaAdminClient
from streamhawkes.adapters.kafka import KafkaSink, _clients, _partition, _store, _topics
from streamhawkes.adapters.kafka._address import Address

import streamhawkes as sh
from streamhawkes.io import RecordBatch

from feeds import MODEL, PATIENCE, records_of

STEPS = ("before the state", "in the state", "after the state", "after the commit")


def on(*names):
    """Run a test on these brokers, with the fixture `topics`."""
    brokers = [pytest.param(name, marks=[pytest.mark.kafka] * (name == "apache")) for name in names]
    return pytest.mark.parametrize("topics", brokers, indirect=True)


class Topics:
    """An input and an output topic, and the default group between them."""

    def __init__(self, broker, servers):
        self.broker, self.servers, self.name = broker, servers, f"test-{secrets.token_hex(4)}"
        self.input, self.output = f"{self.name}-in", f"{self.name}-out"
        self.source, self.sink = self.url(self.input), self.url(self.output)
        self.group = f"streamhawkes.{self.input}.{self.output}"
        self.state = f"{self.group}.state"
        self._address = Address(self.source, (), {"client.id": "test"})

    def url(self, topic):
        return f"kafka://{self.servers}/{topic}"

    async def create(self, topic=None, partitions=1, **configs):
        configs = {name.replace("_", "."): str(value) for name, value in configs.items()}
        async with _topics.topics(self._address) as found:
            return await found.ensure(topic or self.input, partitions, configs)

    async def fill(self, frame, partitions=3):
        sink = KafkaSink(f"{self.source}?partitions={partitions}")
        await sink.write(RecordBatch(frame=frame, identity=frame.select(key="id")))
        await sink.close()

    async def send(self, *messages, topic=None):
        """Messages as they are, each as the keywords of `send`."""
        await self.create(topic)
        producer = await _clients.producer(self._address)
        for message in messages:
            await producer.send_and_wait(topic or self.input, **message)
        await producer.stop()

    def admin(self):
        return _clients.started(self._address, AIOKafkaAdminClient(bootstrap_servers=self.servers))

    async def offsets(self, group=None, partitions=1):
        async with _topics.topics(self._address) as found:
            entries = await found.offsets(group or self.group, partitions)
        return [entries[k].offset if k in entries else None for k in range(partitions)]

    async def has_members(self, count):
        async with self.admin() as admin:
            (answer,) = await admin.describe_consumer_groups([self.group])
        return len(answer.groups[0][5]) == count

    async def has_brokers(self, count):
        with suppress(*_clients.FAILURES):
            async with self.admin() as admin:
                return len((await admin.describe_cluster())["brokers"]) == count

    async def end(self, topic):
        """The last stable offset of a topic's first partition."""
        async with _clients.started(self._address, _clients.consumer(self._address)) as consumer:
            return (await consumer.end_offsets([where := TopicPartition(topic, 0)]))[where]

    async def uncommitted(self, topic):
        """All the messages of its first partition, also those of open and aborted transactions."""
        options, messages = {"bootstrap_servers": self.servers, "auto_offset_reset": "earliest"}, []
        async with AIOKafkaConsumer(**options) as consumer:
            consumer.assign([where := TopicPartition(topic, 0)])
            end = (await consumer.end_offsets([where]))[where]
            while not await _is_at(consumer, where, end):
                messages += (await consumer.getmany(timeout_ms=100)).get(where, [])
        return messages

    async def reset(self, *offsets, group=None):
        """Give the group an offset in each partition, as a tool would."""
        consumer = _clients.consumer(self._address, group or self.group)
        async with _clients.started(self._address, consumer):
            consumer.assign(places := [TopicPartition(self.input, k) for k in range(len(offsets))])
            await consumer.commit(dict(zip(places, offsets, strict=True)))

    @asynccontextmanager
    async def reading(self, topic=None, partitions=3):
        """A list that fills with the topic's committed messages, and at the end has them all."""
        topic, messages = topic or self.output, []
        places = [TopicPartition(topic, k) for k in range(await self.create(topic, partitions))]

        async def read():
            async for message in consumer:
                messages.append(message)

        async with _clients.started(self._address, _clients.consumer(self._address)) as consumer:
            consumer.assign(places)
            task = asyncio.create_task(read())
            try:
                yield messages
                if self.broker == "apache":
                    for where, end in (await consumer.end_offsets(places)).items():
                        await eventually(lambda w=where, e=end: _is_at(consumer, w, e))
                else:  # A stand-in's ends are not to be trusted.
                    await asyncio.sleep(0.3)
            finally:
                task.cancel()

    async def read(self, topic=None):
        async with self.reading(topic) as messages:
            pass
        return messages


async def _is_at(consumer, where, end):
    return await consumer.position(where) >= end


async def eventually(condition):
    """Wait for a condition that must itself be awaited."""
    async with asyncio.timeout(PATIENCE):
        while not await condition():
            await asyncio.sleep(0.1)


def values(messages):
    return [json.loads(message.value) for message in messages]


def distinct(messages):
    """The first message of each identity, as a reader that drops repeats has them."""
    first = {}
    for message in messages:
        assert first.setdefault(dict(message.headers)["id"], message).value == message.value
    return list(first.values())


def by_key(records):
    return sorted(records, key=lambda record: record["key"])


async def assert_complete(messages, frame, model=MODEL, *, once=True, **options):
    """Each key has the records of a run on a file, in their order."""
    assert not once or len(distinct(messages)) == len(messages)
    expected = await records_of(frame, model, key="id", **options)
    assert by_key(values(distinct(messages))) == by_key(expected)


def has(messages, count):
    return lambda: len(messages) >= count and len(distinct(messages)) >= count


def _sabotage(step, fatal):
    """Send this process a signal at a step of its first commit that has keys."""
    save, send, commit = _store.Store.save, _clients.send, _partition.Partition.commit
    armed = []

    def reached(name):
        if name == step and len(armed) == 1:
            armed.append(name)
            os.kill(os.getpid(), fatal)

    async def saving(store, notes, state, records):
        armed.extend([True] * bool(records and not armed))
        reached("before the state")
        await save(store, notes, state, records)
        reached("after the state")

    async def sending(address, producer, topic, messages):
        if topic.endswith("state"):
            messages = list(messages)
            await send(address, producer, topic, messages[: len(messages) // 2])
            reached("in the state")
            messages = messages[len(messages) // 2 :]
        await send(address, producer, topic, messages)

    async def committing(partition):
        await commit(partition)
        reached("after the commit")

    _store.Store.save, _clients.send, _partition.Partition.commit = saving, sending, committing


def _work(source, sink, model, options, step, fatal, environment):
    os.environ.update(environment)
    if step:
        _sabotage(step, fatal)
    asyncio.run(sh.Pipeline(source, model, **options).run(sink))


def worker(source, sink, model=MODEL, step=None, fatal=signal.SIGKILL, **options):
    """A process that runs a pipeline, forked from one that has done the slow imports."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["streamhawkes.stream", "topics"])
    settings = {
        name: value for name, value in os.environ.items() if name.startswith("STREAMHAWKES_")
    }
    process = context.Process(
        target=_work, args=(source, sink, model, options, step, fatal, settings), daemon=True
    )
    process.start()
    return process
