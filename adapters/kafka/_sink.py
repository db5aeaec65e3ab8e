"""A topic as a sink."""

from typing import Any

from streamhawkes import InputError
from streamhawkes.io import RecordBatch

from . import _clients
from ._address import Address, Config
from ._writer import Writer


class KafkaSink(Writer):
    """Writes records to a topic, which is created if it is not there.

    A message has its record's key, and goes to the partition that Kafka's own producer would choose
    for it. Its header ``id`` is the same whenever the same record is sent again.

    Args:
        url: ``kafka://host:port/topic``, perhaps with ``?partitions=N`` for a new topic.
        config: the client settings, or a file of them; by default those of the environment.
        format: only ``"jsonl"``, as messages are JSON.
    """

    def __init__(self, url: str, *, config: Config = None, format: str = "jsonl") -> None:
        super().__init__(Address(url, ("partitions",), config))
        if format != "jsonl":
            raise InputError(f"{self.address}: messages are JSON, not {format}; give no format")
        self._outage = _clients.Outage(self.address)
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
