"""A worker takes over the topics and the group that an earlier release's worker left."""

import base64
import json

import pytest
from aiokafka import AIOKafkaProducer
from aiokafka.errors import ProducerFenced

import streamhawkes as sh

from .going_on import FORMATS, OF_THE_MODEL, assert_same, model_of, read, read_lines, send, to_line
from feeds import Live, lines
from topics import by_key, eventually, has, on, values

each_format = pytest.mark.parametrize("folder", FORMATS, ids=lambda folder: folder.name)


async def restore(topics, folder, group):
    """Put the stored messages into the test's topics. Gives the case's model and options."""
    case = read(folder / "kafka/case.json")
    names = {
        "in": topics.input,
        "out": topics.output,
        "streamhawkes.in.out.state": f"{group}.state",
    }
    for stored, topic in names.items():
        await topics.create(topic, 2, **{"cleanup_policy": "compact"} if "state" in stored else {})
        messages = read_lines(folder / f"kafka/{stored}.jsonl")
        await send(topics.servers, topic, [naming(topics.input, line) for line in messages])
    await topics.reset(*case["committed"], group=group)
    return model_of(folder, case["model"]), case["options"] | OF_THE_MODEL | {
        "time": "time",
        "key": "id",
    }


def naming(topic, line):
    """A stored message, with another input topic in the notes of a state's head."""
    if "base64" not in line:
        return line
    value = base64.b64decode(line["base64"])
    value = value.replace(b'"topic": "in"', b'"topic": "%s"' % topic.encode(), 1)
    return line | {"base64": base64.b64encode(value)}


def decoded(lines):
    return [line | {"value": json.loads(line["value"])} for line in lines]


def next_out(folder):
    return decoded(read_lines(folder / "kafka/next-out.jsonl"))


@each_format
@on("noida", "apache")
@pytest.mark.slow
async def test_a_stored_state_topic_is_continued_exactly_once(folder, topics):
    (model, options), expected = await restore(topics, folder, topics.group), next_out(folder)
    url = f"{topics.source}?guarantee=exactly-once"
    async with topics.reading() as messages, Live(url, topics.sink, model, **options) as live:
        await live.until(has(messages, len(expected)))
    found = sorted(map(to_line, messages), key=lambda line: line["partition"])
    assert_same(decoded(found), expected)

    async def is_committed():
        return (
            await topics.offsets(partitions=2) == read(folder / "kafka/case.json")["next_committed"]
        )

    await eventually(is_committed)
    last = {message.key: message.value for message in await topics.read(topics.state)}
    kept = {key[2:] for key, value in last.items() if value}
    assert kept == {b"0/0", b"all/0/0/head", *(b"all/0/0/key=k%d" % k for k in range(4))}
    async with Live(url, topics.sink, model, **options) as again:
        await again.until(lambda: again.pipeline.totals.keys == 4)
    assert again.pipeline.totals == live.pipeline.totals


@each_format
@on("noida", "apache")
@pytest.mark.parametrize("guarantee", ["exactly-once", "at-least-once"])
@pytest.mark.slow
async def test_a_stored_state_topic_takes_a_new_model(folder, topics, guarantee):
    (_, options), expected = await restore(topics, folder, topics.group), next_out(folder)
    url, model = f"{topics.source}?guarantee={guarantee}", sh.Model(immigration=sh.Poisson(rate=7))
    options |= {"learn": "off"}
    async with topics.reading() as messages, Live(url, topics.sink, model, **options) as live:
        await live.until(has(messages, len(expected)))
    found = sorted(map(to_line, messages), key=lambda line: line["partition"])
    assert [line["headers"] for line in found] == [line["headers"] for line in expected]
    new = [record for record in values(messages) if record["intensity"] == 7]
    assert len(new) == len(expected) - len(read_lines(folder / "kafka/out.jsonl"))
    assert min(record["model_version"] for record in new) > 1


@on("noida", "apache")
@pytest.mark.parametrize("joins", [False, True])
@pytest.mark.slow
async def test_the_group_of_runs_that_wrote_no_topic_is_resumed(topics, tmp_path, joins):
    """By default from a copy, since any other such run may be in that group."""
    folder, group, out = FORMATS[0], f"streamhawkes.{topics.input}", tmp_path / "out.jsonl"
    model, options = await restore(topics, folder, group)
    written = [line["value"] for line in decoded(read_lines(folder / "kafka/out.jsonl"))]
    expected = [line["value"] for line in next_out(folder) if line["value"] not in written]
    before = await topics.offsets(group, 2)
    for _ in range(2):
        async with Live(topics.source + f"?group={group}" * joins, out, model, **options) as live:
            await live.until(lambda: live.pipeline.totals.records == len(written + expected))
    assert_same(by_key(lines(out)), by_key(expected))
    assert (await topics.offsets(group, 2) != before) == joins


@on("apache")
async def test_an_owner_of_the_first_release_is_fenced_off(topics):
    folder = FORMATS[0]
    (model, options), expected = await restore(topics, folder, topics.group), next_out(folder)
    name = f"{topics.state}.0.0123456789abcdef"
    await topics.send(
        {"key": b"0/owner/" + name.encode(), "value": b"1", "partition": 0}, topic=topics.state
    )
    async with AIOKafkaProducer(bootstrap_servers=topics.servers, transactional_id=name) as old:
        await old.begin_transaction()
        for topic in (topics.output, topics.state):
            await old.send_and_wait(topic, b"uncommitted", b"0/0/0", 0)
        async with (
            topics.reading() as messages,
            Live(topics.source, topics.sink, model, **options) as live,
        ):
            await live.until(has(messages, len(expected)))
        with pytest.raises(ProducerFenced):
            await old.commit_transaction()
    assert len(messages) == len(expected)
