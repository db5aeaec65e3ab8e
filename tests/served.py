"""A live pipeline that serves on loopback, and whose events a test gives a few at a time."""

import asyncio
import http.client
import json

from prometheus_client.parser import text_string_to_metric_families

from brokers import free_port
from feeds import MODEL, Live

TOKEN = "correct-horse-battery"


class Kept:
    """A sink that keeps its records."""

    def __init__(self):
        self.rows = []

    async def write(self, records):
        self.rows += records.frame.to_dicts()

    async def close(self):
        pass


class Served(Live):
    def __init__(self, model=MODEL, *, source=None, **options):
        self._queue, self.kept, self._given = asyncio.Queue(), Kept(), 0
        options = {"key": "key", "serve": free_port()} | options
        super().__init__(source or self._events(), self.kept, model, **options)
        self.port, self.run = options["serve"] or options.get("metrics"), self.pipeline.figures

    async def _events(self):
        while True:
            yield await self._queue.get()

    async def __aenter__(self):
        await super().__aenter__()
        await self.until(lambda: self.run.ready)
        self._records_before = self.run.totals.records
        return self

    async def give(self, events):
        """Pairs of a time and a key, or whole rows. It returns when their records are written."""
        rows = [row if isinstance(row, dict) else {"time": row[0], "key": row[1]} for row in events]
        self._given += len(rows)
        self._queue.put_nowait(rows)

        def is_done():
            counts, totals = self.run.counts, self.run.totals
            taken = counts["events"] + counts["merged"] + totals.dead_letters
            return taken == self._given and not self.run.first.busy

        await self.until(is_done)
        made = self.run.totals.records - self._records_before
        await self.until(lambda: self.run.records >= made)

    def fetch(self, path, method="GET", **headers):
        """The status, the headers and the body."""
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=60)
        try:
            connection.request(method, path, headers=headers)
            answer = connection.getresponse()
            return answer.status, answer.headers, answer.read()
        finally:
            connection.close()

    def get(self, path, status=200, method="GET", **headers):
        """The JSON of an answer that must have this status."""
        found, answer_headers, body = self.fetch(path, method, **headers)
        assert (found, answer_headers.get_content_type()) == (status, "application/json"), body
        return json.loads(body, parse_constant=_refuse)

    def samples(self, name):
        families = text_string_to_metric_families(self.fetch("/metrics")[2].decode())
        return [sample for family in families for sample in family.samples if sample.name == name]


def _refuse(constant):
    raise AssertionError(f"{constant} is no JSON")
