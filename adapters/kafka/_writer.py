"""Records into a topic, one JSON value a message."""

import asyncio
from collections import defaultdict
from functools import lru_cache
from typing import Any

import polars as pl
from aiokafka.partitioner import murmur2

from streamhawkes import InputError
from streamhawkes.io import RecordBatch, encode_records

from . import _clients
from ._address import Address


class Writer:
    """Sends through any producer, so that a worker's transaction can hold a sink's records."""

    def __init__(self, address: Address) -> None:
        wanted = address.options.get("partitions")
        if wanted is not None and not (wanted.isdecimal() and int(wanted)):
            raise InputError(f"{address}: partitions is {wanted!r}; give a whole number")
        self.address, self._wanted, self._partitions = address, wanted and int(wanted), 0

    async def prepare(self, partitions: int) -> None:
        async with _clients.topics(self.address) as topics:
            self._partitions = await topics.ensure(self.address.topic, self._wanted or partitions)

    async def send(self, producer: Any, records: RecordBatch, origin: int) -> None:
        """Send the records of one source partition through this producer, and wait for them."""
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
