"""A topic as a sink, with one record a message."""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import polars as pl
from aiokafka.partitioner import murmur2

from streamhawkes import InputError
from streamhawkes.io import RecordBatch, encode_records

from . import _clients
from ._address import Address
from ._clients import Message
from ._registry import Registry
from ._settings import Config
from ._topics import Topics, topics


class KafkaSink:
    """Writes records to a topic, which is created if it is not there.

    A message has its record's key, and goes to the partition that Kafka's own producer would choose
    for it. Its header ``id`` is the same whenever the same record is sent again.

    Args:
        url: ``kafka://host:port/topic``, perhaps with the options ``partitions``, for a new topic,
            and ``value_format``: ``json``, or with a schema registry ``avro`` or ``json-schema``.
        config: the client settings, or a file of them; by default those of the environment.
        format: only ``"jsonl"``, as the URL chooses the messages' form.

    >>> sink = KafkaSink("kafka://localhost:9092/forecasts?partitions=4")  # For `Pipeline.run`.
    """

    def __init__(self, url: str, *, config: Config = None, format: str = "jsonl") -> None:
        self.address = address = Address(url, ("partitions", "value_format"), config)
        wanted = address.options.get("partitions")
        if wanted is not None and not (wanted.isdecimal() and int(wanted)):
            raise InputError(f"{address}: partitions is {wanted!r}; give a whole number")
        self._wanted = wanted and int(wanted)
        if format != "jsonl":
            raise InputError(f"{address}: messages are JSON, not {format}; give no format")
        self._form = form = address.choice("value_format", "json", "avro", "json-schema")
        self._registry = Registry(address.settings)
        if form != "json":
            self._registry.require(f"{address}: value_format={form}", avro=form == "avro")
        self._outage = _clients.Outage(address)
        self._producer: Any = None

    async def write(self, records: RecordBatch) -> None:
        """Return when the brokers have all the records, however long an outage lasts."""
        while True:
            try:
                if self._producer is None:
                    async with topics(self.address) as found:
                        await found.partitions(self.address.topic)
                        self._outage.reached()
                        await self.prepare(found, 1)
                    self._producer = await _clients.producer(self.address)
                await self.send(self._producer, records, 0)
                return self._outage.over()
            except _clients.FAILURES as error:
                await self.close()
                await self._outage.wait(error)

    async def close(self) -> None:
        """Disconnect. A later `write` connects again."""
        producer, self._producer = self._producer, None
        if producer is not None:
            await _clients.release(producer)

    async def prepare(self, found: Topics, partitions: int) -> None:
        """Create the topic if it is not there, with so many partitions unless the URL says."""
        await found.ensure(self.address.topic, self._wanted or partitions)

    async def send(self, producer: Any, records: RecordBatch, origin: int) -> None:
        """Send one source partition's records and wait. The producer may be in a transaction."""
        if len(records.frame):
            address, topic = self.address, self.address.topic
            count = len(await _clients.in_time(address, producer.partitions_for(topic)))
            await _clients.send(address, producer, topic, self._messages(records, origin, count))

    def _messages(self, records: RecordBatch, origin: int, count: int) -> Iterator[Message]:
        values = encode_records(records.frame)
        if self._form != "json":
            subject = f"{self.address.topic}-value"
            values = self._registry.write(subject, self._form, records.frame, values)
        if (identity := records.identity) is None:
            yield from ((origin % count, None, value, []) for value in values)
            return
        parts = pl.all().cast(pl.String).fill_null("")
        joined = identity.with_columns(pl.col(pl.Duration).to_physical()).select(
            pl.concat_str(pl.lit(f"{origin}"), parts, separator="/")
        )
        keys = identity["key"].cast(pl.Binary).to_list()
        names = joined.to_series().cast(pl.Binary).to_list()
        for key, value, name in zip(keys, values, names, strict=True):
            yield (origin if key is None else _hash(key)) % count, key, value, [("id", name)]


@lru_cache(maxsize=1 << 17)
def _hash(key: bytes) -> int:
    return int(murmur2(key)) & 0x7FFFFFFF
