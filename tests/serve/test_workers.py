"""Two workers that share a Kafka topic."""

import pytest

from brokers import free_port
from feeds import MODEL, Live, keyed
from served import Served
from topics import on


class Worker(Served):
    def __init__(self, topics):
        self.port = free_port()
        Live.__init__(self, topics.source, topics.sink, MODEL, key="id", serve=self.port)
        self.run = self.pipeline.figures

    def keys(self):
        return {row["key"]: row for row in self.get("/api/keys")["keys"]}


@on("noida", "apache")
@pytest.mark.slow
async def test_each_key_is_answered_for_by_one_worker_and_the_other_says_so(topics):
    await topics.fill(keyed(12, 5))
    async with Worker(topics) as one, Worker(topics) as two:

        def is_shared():
            shares = one.keys(), two.keys()
            events = sum(row["seq"] for share in shares for row in share.values())
            return all(shares) and events == 60 and len(shares[0] | shares[1]) == 12

        await one.until(is_shared)
        for worker, other in ((one, two), (two, one)):
            status = worker.get("/api/status")
            held = {partition["partition"] for partition in status["partitions"]}
            assert (status["all_partitions"], 0 < len(held) < 3) == (3, True)
            for key, row in worker.keys().items():
                assert worker.get(f"/api/keys/{key}")["partition"] == row["partition"] in held
                assert "ask the other workers" in other.get(f"/api/keys/{key}", 404)["error"]
