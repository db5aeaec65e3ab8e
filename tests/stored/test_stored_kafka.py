"""A worker takes over the topics and the group that an earlier release's worker left."""

import json
import os

import pytest

from . import going_on
from .going_on import FORMATS, assert_same, read, read_lines
from brokers import Broker


def decoded(lines):
    return [line | {"value": json.loads(line["value"])} for line in lines]


@pytest.mark.parametrize("folder", FORMATS, ids=lambda folder: folder.name)
async def test_a_stored_state_topic_is_continued_exactly_once(folder, tmp_path, monkeypatch):
    for name in [name for name in os.environ if name.startswith("STREAMHAWKES_KAFKA_")]:
        monkeypatch.delenv(name)
    case, expected = read(folder / "kafka/case.json"), read_lines(folder / "kafka/next-out.jsonl")
    with Broker("noida", tmp_path) as broker:
        await going_on.create_topics(broker.address, going_on.TOPICS)
        for topic in going_on.TOPICS:
            await going_on.send(broker.address, topic, read_lines(folder / f"kafka/{topic}.jsonl"))
        assert await going_on.committed(broker.address, case["committed"]) == case["committed"]
        found = await going_on.work(broker.address, folder, len(expected))
        assert await going_on.committed(broker.address) == case["next_committed"]
    assert_same(decoded(found), decoded(expected))
