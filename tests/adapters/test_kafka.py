"""Kafka's ordinary running, on two stand-ins and on Apache Kafka."""

import asyncio
import json
import runpy
import struct
import time

import polars as pl
import pytest
from covariates.cases import TRUE, one_feed, signal_case
from polars.testing import assert_frame_equal
from streamhawkes.adapters.kafka import KafkaSource

import streamhawkes as sh
from streamhawkes.cli._saving import Saving

from brokers import free_port
from feeds import MODEL, PATIENCE, Live, keyed, lines, records_of
from support import MODELS, ROOT, cli
from topics import assert_complete, by_key, has, on, values


@on("noida", "tansu", "apache")
@pytest.mark.slow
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
    assert all(json.loads(message.value)["key"] == message.key.decode() for message in messages)
    assert len({message.partition for message in messages}) > 1
    assert live.pipeline.state("k3").events == 300
    fell = [entry.levelname for entry in caplog.records if "at least once" in entry.getMessage()]
    assert fell == ["WARNING"] * (topics.broker == "tansu")
    assert live.pipeline.figures.exactly_once == (topics.broker != "tansu")


@on("noida", "tansu", "apache")
@pytest.mark.slow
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


@on("noida", "apache")
@pytest.mark.slow
async def test_bad_messages_go_to_the_dead_letter_topic(topics):
    sent = [b"\xff", b'{"time": 1}', None, b"", b'{\n"time": 2\n}', b"1e15", b"1.5", b"# 7", b"3"]
    await topics.send(*({"value": value, "key": b"k"} for value in sent))
    dead = f"{topics.sink}-dead"
    async with (
        topics.reading() as messages,
        topics.reading(f"{topics.output}-dead") as letters,
        Live(topics.source, topics.sink, dead_letter=dead) as live,
    ):
        await live.until(lambda: len(messages) == 3 and len(letters) == 5)
    assert [json.loads(message.value) for message in messages] == await records_of([1.0, 2.0, 3.0])
    reasons = {
        (fields := json.loads(letter.value))["place"]: fields["reason"] for letter in letters
    }
    assert reasons == dict.fromkeys([0, 3, 7], "malformed") | {5: "future", 6: "late"}


@on("noida", "apache")
@pytest.mark.parametrize("time_from", ["kafka.timestamp", "at"])
@pytest.mark.slow
async def test_time_and_key_come_from_the_message_or_a_decoder(time_from, topics, tmp_path):
    now = int(time.time() * 1000)
    stamps = [now, now + 5, now + 9]
    good = [{"value": struct.pack("q", at), "key": b"007", "timestamp_ms": at} for at in stamps]
    await topics.send({"value": b"short"}, *good)
    options = {"time": time_from, "key": "kafka.key"}
    source = KafkaSource(
        topics.source, decode=lambda value: {"at": struct.unpack("q", value)[0]}, **options
    )
    async with Live(source, out := tmp_path / "out.jsonl") as live:
        await live.until(lambda: len(lines(out)) == 3)
    assert lines(out) == await records_of([{"time": at, "id": "007"} for at in stamps], key="id")
    assert live.pipeline.totals.dead_letters == 1


@on("noida", "apache")
@pytest.mark.slow
async def test_held_events_stay_in_the_state_and_other_events_are_refused(topics, tmp_path):
    out, url = tmp_path / "out.jsonl", f"{topics.source}?group={topics.name}"
    for sent, count in (([b"100", b"3000"], 1), ([b"2500", b"9000"], 3)):
        await topics.send(*({"value": value} for value in sent))
        async with Live(url, out, lateness=1000.0, max_jump=1e9) as live:
            await live.until(lambda count=count: len(lines(out)) == count)
    assert [record["time"] for record in lines(out)] == [100, 2500, 3000]
    with pytest.raises(sh.InputError, match=r"partition 0.*`ties=.*new group"):
        await asyncio.wait_for(records_of(url, ties="error"), PATIENCE)


@on("noida", "apache")
@pytest.mark.parametrize("codec", ["gzip", "zstd"])
async def test_a_source_can_be_read_alone_and_compressed(codec, topics, monkeypatch):
    monkeypatch.setenv("STREAMHAWKES_KAFKA_COMPRESSION_TYPE", codec)
    await topics.fill(frame := keyed(1, 100), 1)
    batches = KafkaSource(topics.source).batches()
    assert (await anext(batches)).times.tolist() == frame["time"].to_list()
    await batches.aclose()


@on("tansu", "apache")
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


@on("noida", "apache")
def test_the_example_runs(topics, capsys):
    example = runpy.run_path(str(ROOT / "examples" / "kafka_service.py"))
    asyncio.run(example["main"](topics.servers))
    assert capsys.readouterr().out.count("due in the next 10") == 2


@on("noida", "apache")
@pytest.mark.parametrize("key", [None, "kafka.partition"])
@pytest.mark.slow
async def test_each_partition_keeps_its_model_without_a_key(key, topics, tmp_path, caplog):
    caplog.set_level("INFO", "streamhawkes")
    await topics.fill(keyed(1, 1).clear(), 2)
    times = [(partition, time * (1 + partition)) for partition in (0, 1) for time in range(20)]
    await topics.send(*({"value": b"%d" % time, "partition": number} for number, time in times))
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


@on("noida", "apache")
@pytest.mark.slow
async def test_a_fleet_is_rolled_out_worker_by_worker_on_the_same_group(topics, tmp_path):
    frame, options = keyed(12, 60), {"key": "id", "emit": "key,seq,time,intensity,model_version"}
    slower = sh.Model(immigration=sh.Poisson(rate=1), kernel=sh.ExpSum(weights=[0.5], decays=[1]))
    (fleet := sh.Fleet({"k0": MODELS["weibull"]}, default=slower)).save(tmp_path / "models")
    await topics.fill(frame[:360])
    async with topics.reading() as messages:
        async with Live(topics.source, topics.sink, **options) as old:
            await old.until(has(messages, 360))
            new = await Live(
                topics.source, topics.sink, tmp_path / "models", **options
            ).__aenter__()
            await new.until(lambda: new.pipeline.totals.keys)
        await new.until(lambda: new.pipeline.totals.keys == 12)
        await topics.fill(frame[360:])
        await new.until(has(messages, 720))
        await new.__aexit__(None)
    before, after = [await records_of(frame, model, **options) for model in (MODEL, fleet)]
    expected = [*before[:360], *(record | {"model_version": 2} for record in after[360:])]
    found, expected = (pl.DataFrame(by_key(records)) for records in (values(messages), expected))
    assert_frame_equal(found, expected, rel_tol=1e-3)


@on("noida", "apache")
@pytest.mark.parametrize("guarantee", ["exactly-once", "at-least-once"])
@pytest.mark.slow
async def test_a_commit_writes_the_changed_keys_and_buries_forgotten_ones(topics, guarantee):
    def events(times, keys):
        return pl.DataFrame({"time": list(map(float, times)), "id": [f"k{k}" for k in keys]})

    def keys(state, buried):
        named = [
            message
            for message in state
            if b"key=" in message.key and (message.value is None) == buried
        ]
        return {message.key.partition(b"key=")[2].decode() for message in named}

    url = f"{topics.source}?guarantee={guarantee}"
    await topics.fill(events(range(50), range(50)), 1)
    await topics.create(topics.state, cleanup_policy="compact")
    async with topics.reading(topics.state) as state, topics.reading() as messages:
        async with Live(url, topics.sink, key="id", idle=60) as live:
            await live.until(lambda: len(keys(state, False)) == 50)
            state.clear()
            await topics.fill(events([61, 62.5], [7, 8]))
            await live.until(lambda: len(keys(state, True)) == 3)
        assert keys(state, False) == {"k7", "k8"}
        assert keys(state, True) == {"k0", "k1", "k2"}
        async with Live(url, topics.sink, key="id", idle=60) as live:
            await live.until(lambda: live.pipeline.totals.keys)
            await topics.fill(events([63.5], [7]))
            await live.until(lambda: has(messages, 53)() and "k3" in keys(state, True))
    assert set(live.pipeline.models()) == {f"k{k}" for k in range(4, 50)}
    assert [record["seq"] for record in values(messages) if record["key"] == "k7"] == [1, 2, 3]
    assert guarantee == "at-least-once" or keys(state, False) == {"k7", "k8"}


@on("noida", "apache")
async def test_fields_of_the_value_and_of_the_message_are_kept(topics, tmp_path):
    await topics.send(
        *({"value": b'{"time": %d, "size": 2.5, "lots": 3}' % k, "key": b"A"} for k in (1, 2))
    )
    options = {"time": "time", "key": "kafka.key", "keep": "size,kafka.key", "sum": "lots"}
    async with Live(topics.source, out := tmp_path / "out.jsonl", **options) as live:
        await live.until(lambda: len(lines(out)) == 2)
    (file := tmp_path / "in.jsonl").write_text(
        "".join(f'{{"time": {k}, "size": 2.5, "lots": 3, "kafka.key": "A"}}\n' for k in (1, 2))
    )
    assert lines(out) == await records_of(file, **options)


@on("noida", "apache")
async def test_messages_that_are_no_events_bring_covariates_across_a_restart(topics, tmp_path):
    feed, options = one_feed(*signal_case(60)), {"where": {"kind": "trade"}}
    url, out = f"{topics.source}?group={topics.name}", tmp_path / "out.jsonl"
    expected, cut = (
        await records_of(feed, TRUE, **options),
        feed["signal"].is_not_null().arg_true()[3],
    )
    for part in (feed[: cut + 1], feed[cut + 1 :]):
        await topics.send(*({"value": line.encode()} for line in part.write_ndjson().splitlines()))
        count = sum(record["time"] <= part["time"][-1] for record in expected)
        async with Live(url, out, TRUE, **options) as live:
            await live.until(lambda count=count: len(lines(out)) == count)
    assert lines(out) == expected


@on("noida")
@pytest.mark.slow
async def test_a_change_of_a_sources_own_time_zone_is_refused(topics, tmp_path):
    await topics.send({"value": b'{"time": "2024-01-02 09:30:00"}'})
    url, out = f"{topics.source}?group={topics.name}", tmp_path / "out.jsonl"
    async with Live(KafkaSource(url, time_zone="Asia/Tokyo"), out) as live:
        await live.until(lambda: lines(out))
    with pytest.raises(sh.InputError, match='time_zone="Asia/Tokyo"'):
        await asyncio.wait_for(records_of(KafkaSource(url, time_zone="UTC")), PATIENCE)


@on("noida", "apache")
@pytest.mark.slow
async def test_adaptive_sums_and_the_total_go_on_across_workers_of_one_partition(topics):
    frame = keyed(3, 100).with_columns(size=pl.int_range(pl.len()) % 7)
    options = {"learn": "online", "horizon": 2, "sum": "size", "total": True}
    async with topics.reading(partitions=1) as messages:
        for number, part in enumerate(frame.iter_slices(150), 1):
            await topics.fill(part, partitions=1)
            async with Live(topics.source, topics.sink, key="id", **options) as live:
                await live.until(has(messages, 300 * number))
    assert values(messages) == await records_of(frame, key="id", **options)


@on("noida", "apache")
@pytest.mark.slow
async def test_a_total_of_several_partitions_is_refused(topics):
    await topics.fill(keyed(6, 10))
    pipeline = sh.Pipeline(topics.source, MODEL, key="id", horizon=2, total=True)
    with pytest.raises(sh.InputError, match="a topic of one partition"):
        await asyncio.wait_for(pipeline.run(topics.sink), PATIENCE)
