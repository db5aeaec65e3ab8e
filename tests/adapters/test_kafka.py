"""Kafka, on real broker processes; and on the one in STREAMHAWKES_TEST_KAFKA, as host:port."""

import asyncio
import json
import os
import runpy
import secrets
import signal
import struct
import time
from contextlib import asynccontextmanager

import polars as pl
import pytest
import victim
from aiokafka import TopicPartition
from streamhawkes.adapters.kafka import KafkaSink, KafkaSource, _clients
from streamhawkes.adapters.kafka._address import Address

import streamhawkes as sh
from streamhawkes.cli._saving import Saving
from streamhawkes.io import RecordBatch

from brokers import Broker, free_port
from feeds import MODEL, PATIENCE, Live, keyed, lines, records_of
from support import ROOT, cli

OTHER = ["other"] if os.environ.get("STREAMHAWKES_TEST_KAFKA") else []


@pytest.fixture(scope="module")
def brokers(tmp_path_factory):
    folders = {name: tmp_path_factory.mktemp(name) for name in ("noida", "tansu")}
    with Broker("noida", folders["noida"]) as noida, Broker("tansu", folders["tansu"]) as tansu:
        yield {"noida": noida, "tansu": tansu}


class Topics:
    """An input and an output topic of a test's own."""

    def __init__(self, broker, servers):
        self.broker, self.name = broker, f"test-{secrets.token_hex(4)}"
        self.source, self.sink = (f"kafka://{servers}/{self.name}-{end}" for end in ("in", "out"))

    async def fill(self, frame, partitions=3):
        sink = KafkaSink(f"{self.source}?partitions={partitions}")
        await sink.write(RecordBatch(frame=frame, identity=frame.select(key="id")))
        await sink.close()

    async def send(self, *messages):
        """Messages as they are, each as the keywords of `send`."""
        await self.fill(keyed(1, 1).clear(), 1)
        address = Address(self.source, (), None)
        producer = await _clients.producer(address)
        for message in messages:
            await producer.send_and_wait(address.topic, **message)
        await producer.stop()

    @asynccontextmanager
    async def reading(self, url=None, partitions=3):
        """A list that fills with the topic's committed messages."""
        address, messages = Address(url or self.sink, (), None), []
        async with _clients.topics(address) as topics:
            count = await topics.ensure(address.topic, partitions)
        consumer = await _clients.start(address, _clients.consumer(address))
        consumer.assign([TopicPartition(address.topic, number) for number in range(count)])

        async def read():
            async for message in consumer:
                messages.append(message)

        task = asyncio.create_task(read())
        try:
            yield messages
            await asyncio.sleep(0.3)  # Anything that should not be there gets time to show.
        finally:
            task.cancel()
            await _clients.release(consumer)


@pytest.fixture
def topics(request, brokers, monkeypatch):
    if request.param == "other":
        return Topics("other", os.environ["STREAMHAWKES_TEST_KAFKA"])
    for name in [name for name in os.environ if name.startswith("STREAMHAWKES_KAFKA_")]:
        monkeypatch.delenv(name)
    if request.param == "tansu":
        monkeypatch.setenv("STREAMHAWKES_KAFKA_SESSION_TIMEOUT_MS", "3000")
    return Topics(request.param, brokers[request.param].address)


def on(*names):
    return pytest.mark.parametrize("topics", [*names, *OTHER], indirect=True)


def distinct(messages):
    """The first message of each identity, as a reader that drops repeats has them."""
    first = {}
    for message in messages:
        assert first.setdefault(dict(message.headers)["id"], message).value == message.value
    return list(first.values())


async def assert_complete(messages, frame, *, once):
    """Each key has the records of a run on a file, in their order."""
    assert not once or len(distinct(messages)) == len(messages)
    found = [json.loads(message.value) for message in distinct(messages)]
    expected = await records_of(frame, key="id")
    assert sorted(found, key=lambda own: own["key"]) == sorted(expected, key=lambda own: own["key"])


def has(messages, count):
    return lambda: len(messages) >= count and len(distinct(messages)) >= count


@on("noida", "tansu")
async def test_a_replayed_file_gives_the_lines_of_the_file_itself(topics, tmp_path, caplog):
    caplog.set_level("INFO")
    frame = keyed(6, 300).select(stamp=(pl.col("time") * 1e6).cast(int) + 17 * 10**14, id="id")
    frame.reverse().write_csv(path := tmp_path / "in.csv")
    options = {"time": "stamp", "key": "id"}
    await sh.Pipeline(path, MODEL, **options).run(tmp_path / "out.jsonl")
    expected = (tmp_path / "out.jsonl").read_bytes().splitlines()
    done = cli("replay", path, "--key", "id", "--to", f"{topics.source}?partitions=3")
    assert "sent 1,800 events" in done.stderr
    async with topics.reading() as messages, Live(topics.source, topics.sink, **options) as live:
        await live.until(has(messages, len(expected)))
    assert sorted(message.value for message in messages) == sorted(expected)
    assert all(json.loads(own.value)["key"] == own.key.decode() for own in messages)
    assert len({message.partition for message in messages}) > 1
    assert live.pipeline.state("k3").events == 300
    if topics.broker != "other":
        assert ("exactly once" in caplog.text) == (topics.broker == "noida")


@on("noida", "tansu")
async def test_kills_at_each_step_of_a_commit_lose_nothing(topics, brokers, monkeypatch):
    """With transactions each record is there exactly once, and without, repeats are identical."""
    monkeypatch.setenv("STREAMHAWKES_KAFKA_MAX_REQUEST_SIZE", "4000")  # So a state has many chunks.
    frame, options = keyed(40, 25), {"key": "id", "checkpoint_interval": 0}
    # A group of its own for each run spares the wait for a dead member, which noida never notices.
    # The states, and so the offsets, are shared; so is the list of owners to fence off.
    url = f"{topics.source}?state_topic={topics.name}-state&group={topics.name}-"
    parts = frame.iter_slices(200)
    for number, step in enumerate(victim.KAFKA_STEPS):
        await topics.fill(next(parts), 1)
        assert victim.run(f"{url}{number}", topics.sink, MODEL, options, step, 1) == -signal.SIGKILL
    await topics.fill(next(parts))
    async with topics.reading() as messages, Live(f"{url}last", topics.sink, **options) as live:
        await live.until(has(messages, len(frame)))
    await assert_complete(messages, frame, once=topics.broker != "tansu")
    assert topics.broker != "tansu" or len(messages) > len(frame)
    assert live.pipeline.totals.events == len(frame)


@on("noida", "tansu")
async def test_states_go_with_their_partitions_as_workers_join_and_leave(topics):
    frame, options = keyed(12, 60), {"key": "id", "checkpoint_interval": 0.1}
    parts = frame.iter_slices(240)
    await topics.fill(next(parts))
    async with topics.reading() as messages, Live(topics.source, topics.sink, **options) as first:
        await first.until(has(messages, 240))
        async with Live(topics.source, topics.sink, **options) as second:
            await topics.fill(next(parts))
            await second.until(lambda: second.pipeline.totals.keys and has(messages, 480)())
            await first.until(
                lambda: first.pipeline.totals.keys + second.pipeline.totals.keys == 12
            )
        await topics.fill(next(parts))
        await first.until(lambda: has(messages, 720)() and first.pipeline.totals.keys == 12)
    await assert_complete(messages, frame, once=topics.broker != "tansu")


@on("tansu")
async def test_the_survivor_takes_over_from_a_worker_that_is_killed(topics):
    frame, options = keyed(12, 60), {"key": "id", "checkpoint_interval": 0.1}
    await topics.fill(frame[:240])
    async with topics.reading() as messages, Live(topics.source, topics.sink, **options) as live:
        await live.until(has(messages, 240))
        other = victim.start(topics.source, topics.sink, MODEL, options)
        try:
            await live.until(lambda: 0 < live.pipeline.totals.keys < 12)
            await topics.fill(frame[240:480])
            await live.until(has(messages, 480))
        finally:
            other.kill()
        await topics.fill(frame[480:])
        await live.until(has(messages, 720))
    await assert_complete(messages, frame, once=topics.broker != "tansu")
    for key, own in frame.group_by("id"):
        expected = sh.track(MODEL)
        expected.update_many(own["time"].to_numpy())
        assert live.pipeline.state(*key).intensity(1e3) == pytest.approx(expected.intensity(1e3))
        assert live.pipeline.state(*key).events == 60


@on("noida")
async def test_a_worker_that_was_replaced_can_commit_no_more(topics, caplog):
    """Two groups with one state topic both believe that they own the partition."""
    frame, url = (
        keyed(3, 100),
        f"{topics.source}?state_topic={topics.name}-state&group={topics.name}",
    )
    options = {"key": "id", "checkpoint_interval": 3600}
    await topics.fill(frame[:100], 1)
    async with topics.reading() as messages, Live(f"{url}-a", topics.sink, **options) as old:
        await old.until(has(messages, 100))
        await topics.fill(frame[100:])
        await old.until(lambda: old.pipeline.figures.records == 300)  # Sent, and not committed.
        async with Live(f"{url}-b", topics.sink, **options) as new:
            await new.until(has(messages, 300))
    await assert_complete(messages, frame, once=True)
    assert "ProducerFenced" in caplog.text


async def test_a_broker_restart_is_survived(tmp_path, caplog, monkeypatch):
    monkeypatch.setenv("STREAMHAWKES_KAFKA_REQUEST_TIMEOUT_MS", "3000")
    frame = keyed(6, 100)
    with Broker("noida", tmp_path) as broker:
        topics = Topics("noida", broker.address)
        await topics.fill(frame[:300])
        async with Live(topics.source, topics.sink, key="id") as live:
            await live.until(lambda: live.pipeline.figures.checkpoints == 3)
            await asyncio.to_thread(broker.stop)
            await live.until(lambda: not live.pipeline.figures.healthy)
            await asyncio.to_thread(broker.start)
            await topics.fill(frame[300:])
            async with topics.reading() as messages:
                await live.until(has(messages, 600))
    await assert_complete(messages, frame, once=True)
    assert "trying again" in caplog.text


@on("noida")
async def test_bad_messages_go_to_the_dead_letter_topic(topics):
    values = [b"\xff", b'{"time": 1}', None, b"", b'{\n"time": 2\n}', b"1e15", b"1.5", b"# 7", b"3"]
    await topics.send(*({"value": value, "key": b"k"} for value in values))
    dead = f"{topics.sink}-dead"
    async with (
        topics.reading() as messages,
        topics.reading(dead) as letters,
        Live(topics.source, topics.sink, dead_letter=dead) as live,
    ):
        await live.until(lambda: len(messages) == 3 and len(letters) == 6)
    assert [json.loads(own.value) for own in messages] == await records_of([1.0, 2.0, 3.0])
    reasons = {(own := json.loads(letter.value))["place"]: own["reason"] for letter in letters}
    assert reasons == dict.fromkeys([0, 2, 3, 7], "malformed") | {5: "future", 6: "late"}


@on("noida")
@pytest.mark.parametrize("time_from", ["kafka.timestamp", "at"])
async def test_time_and_key_come_from_the_message_or_a_decoder(time_from, topics, tmp_path):
    now = int(time.time() * 1000)
    stamps = [now, now + 5, now + 9]
    good = [{"value": struct.pack("q", at), "key": b"007", "timestamp_ms": at} for at in stamps]
    await topics.send({"value": b"short"}, *good)
    options = {"time": time_from, "key": "kafka.key"}
    source = KafkaSource(
        topics.source, decode=lambda own: {"at": struct.unpack("q", own)[0]}, **options
    )
    async with Live(source, out := tmp_path / "out.jsonl") as live:
        await live.until(lambda: len(lines(out)) == 3)
    assert lines(out) == await records_of([{"time": at, "id": "007"} for at in stamps], key="id")
    assert live.pipeline.totals.dead_letters == 1


@on("noida")
async def test_held_events_stay_in_the_state_and_other_settings_are_refused(topics, tmp_path):
    out, url = tmp_path / "out.jsonl", f"{topics.source}?group={topics.name}"
    for values, count in (([b"100", b"3000"], 1), ([b"2500", b"9000"], 3)):
        await topics.send(*({"value": value} for value in values))
        async with Live(url, out, lateness=1000.0, max_jump=1e9) as live:
            await live.until(lambda count=count: len(lines(out)) == count)
    assert [record["time"] for record in lines(out)] == [100, 2500, 3000]
    with pytest.raises(sh.InputError, match=r"partition 0.*lateness = 1000.0.*new group"):
        await asyncio.wait_for(records_of(url), PATIENCE)


@on("noida")
@pytest.mark.parametrize("codec", ["gzip", "zstd"])
async def test_a_source_can_be_read_alone_and_compressed(codec, topics, monkeypatch):
    monkeypatch.setenv("STREAMHAWKES_KAFKA_COMPRESSION_TYPE", codec)
    await topics.fill(frame := keyed(1, 100), 1)
    batches = KafkaSource(topics.source).batches()
    assert (await anext(batches)).times.tolist() == frame["time"].to_list()
    await batches.aclose()


@on("tansu")
async def test_what_is_not_there_is_named(topics):
    with pytest.raises(sh.InputError, match=f"there is no topic '{topics.name}-in'"):
        await records_of(topics.source)
    nowhere = f"kafka://127.0.0.1:{free_port()}/events"
    for source, sink in ((nowhere, "-"), ([1.0], nowhere)):
        with pytest.raises(sh.InputError, match=r"no Kafka broker answers at 127\.0\.0\.1"):
            await sh.Pipeline(source, MODEL).run(sink)
    if topics.broker == "tansu":
        await topics.send()
        with pytest.raises(sh.InputError, match="the broker has no transactions"):
            await sh.Pipeline(f"{topics.source}?guarantee=exactly-once", MODEL).run(topics.sink)


def test_the_example_runs(brokers, capsys):
    example = runpy.run_path(str(ROOT / "examples" / "kafka_service.py"))
    asyncio.run(example["main"](brokers["noida"].address))
    assert capsys.readouterr().out.count("due in the next 10") == 2


@on("noida")
@pytest.mark.parametrize("key", [None, "kafka.partition"])
async def test_each_partition_keeps_its_model_without_a_key(key, topics, tmp_path, caplog):
    caplog.set_level("INFO", "streamhawkes")
    await topics.fill(keyed(1, 1).clear(), 2)
    times = [(partition, time * (1 + partition)) for partition in (0, 1) for time in range(20)]
    await topics.send(*({"value": b"%d" % time, "partition": own} for own, time in times))
    async with Live(topics.source, out := tmp_path / "out.jsonl", None, key=key) as live:
        await live.until(lambda: len(lines(out)) == 40)
    models = live.pipeline.models()
    assert sorted(models) == ["0", "1"]
    assert [live.pipeline.state(name).time for name in ("0", "1")] == [19, 38]
    assert caplog.text.count("there is no `key`") == (key is None)
    assert caplog.text.count("counting events within") == 1
    assert "without a key" not in caplog.text
    Saving(tmp_path / "m.json", keyed=key is not None).save(live.pipeline, stopped=True)
    assert sh.load(tmp_path / ("m.json/1.json" if key else "m.1.json")) == models["1"]
