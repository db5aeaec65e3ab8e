"""A topic as a sink, with one JSON value a message."""

import asyncio
from collections import defaultdict
from functools import lru_cache
from typing import Any

import polars as pl
from aiokafka.partitioner import murmur2

from streamhawkes import InputError
from streamhawkes.io import RecordBatch, encode_records

from . import _clients
from ._address import Address, Config


class KafkaSink:
    """Writes records to a topic, which is created if it is not there.

    A message has its record's key, and goes to the partition that Kafka's own producer would choose
    for it. Its header ``id`` is the same whenever the same record is sent again.

    Args:
        url: ``kafka://host:port/topic``, perhaps with ``?partitions=N`` for a new topic.
        config: the client settings, or a file of them; by default those of the environment.
        format: only ``"jsonl"``, as messages are JSON.
    """

    def __init__(self, url: str, *, config: Config = None, format: str = "jsonl") -> None:
        self.address = address = Address(url, ("partitions",), config)
        wanted = address.options.get("partitions")
        if wanted is not None and not (wanted.isdecimal() and int(wanted)):
            raise InputError(f"{address}: partitions is {wanted!r}; give a whole number")
        self._wanted, self._partitions = wanted and int(wanted), 0
        if format != "jsonl":
            raise InputError(f"{address}: messages are JSON, not {format}; give no format")
        self._outage = _clients.Outage(address)
        self._producer: Any = None

    async def write(self, records: RecordBatch) -> None:
        """Return when the brokers have all the records, however long an outage lasts."""
        while True:
            try:
                if self._producer is None:
                    await self.prepare(1)
                    self._producer = await _clients.producer(self.address)
                    self._outage.over()
                return await self.send(self._producer, records, 0)
            except _clients.FAILURES as error:
                await self.close()
                await self._outage.wait(error)

    async def close(self) -> None:
        producer, self._producer = self._producer, None
        if producer is not None:
            await _clients.release(producer)

    async def prepare(self, partitions: int) -> None:
        async with _clients.topics(self.address) as topics:
            self._partitions = await topics.ensure(self.address.topic, self._wanted or partitions)

    async def send(self, producer: Any, records: RecordBatch, origin: int) -> None:
        """Send one source partition's records and wait. The producer may be in a transaction."""
        if not len(records.frame):
            return
        batches = await asyncio.to_thread(self._batches, producer, records, origin)
        receipts = []
        try:
            for partition, batch in batches:
                sending = producer.send_batch(batch, self.address.topic, partition=partition)
                receipts.append(await _clients.in_time(self.address, sending))
            await _clients.in_time(self.address, asyncio.gather(*receipts))
        finally:
            for receipt in receipts:
                receipt.cancel()

    def _batches(self, producer: Any, records: RecordBatch, origin: int) -> list[tuple[int, Any]]:
        values = encode_records(records.frame)
        keys: list[Any] = [None] * len(values)
        names = keys
        if (identity := records.identity) is not None:
            parts = pl.all().cast(pl.String).fill_null("")
            joined = identity.with_columns(pl.col(pl.Duration).to_physical()).select(
                pl.concat_str(pl.lit(f"{origin}"), parts, separator="/")
            )
            keys = identity["key"].cast(pl.Binary).to_list()
            names = joined.to_series().cast(pl.Binary).to_list()
        filling: dict[int, Any] = defaultdict(producer.create_batch)
        full = []
        for key, value, name in zip(keys, values, names, strict=True):
            partition = (origin if key is None else _hash(key)) % self._partitions
            headers = [] if name is None else [("id", name)]
            while not filling[partition].append(
                timestamp=None, key=key, value=value, headers=headers
            ):
                full.append((partition, filling.pop(partition)))
        return [*full, *filling.items()]


@lru_cache(maxsize=1 << 17)
def _hash(key: bytes) -> int:
    return int(murmur2(key)) & 0x7FFFFFFF
