"""Events from a topic."""

import asyncio
from collections.abc import AsyncGenerator
from functools import partial
from typing import TYPE_CHECKING, Any

from aiokafka import TopicPartition

from streamhawkes import InputError
from streamhawkes.io import EventBatch, RecordBatch

from . import _clients
from ._address import Address, Config, require_choice
from ._decode import TIMESTAMP, Decode, Messages, Reading

if TYPE_CHECKING:
    from streamhawkes.stream import Run


class KafkaSource:
    """Reads a topic. In a `Pipeline`, it shares the partitions with the others of its group.

    Each partition's states are kept in a compacted topic, so that they go where it goes. All the
    events of one key must be in one partition.

    Args:
        url: ``kafka://host:port/topic``, perhaps with the options ``group``, ``state_topic`` and
            ``guarantee`` (``exactly-once`` or ``at-least-once``), as in ``?group=desk``.
        decode: makes a mapping or a time of a value that is not JSON. If it raises, the message is
            a dead letter.
        config: the client settings, or a file of them; by default those of the environment.
        **input_options: `time`, `key`, `type`, `mark`, `where`, `time_unit`, `time_format` and
            `time_zone`, as for `read_events`. The fields ``kafka.timestamp``, ``kafka.key`` and
            ``kafka.partition`` are the message's own.
    """

    live = True

    def __init__(
        self, url: str, *, decode: Decode | None = None, config: Config = None, **input_options: Any
    ) -> None:
        self._address = Address(url, ("group", "state_topic", "guarantee"), config)
        guarantee = self._address.options.get("guarantee", "exactly-once")
        require_choice("guarantee", guarantee, ("exactly-once", "at-least-once"))
        form, encoding = input_options.pop("format", None), input_options.pop("encoding", None)
        if form not in (None, "jsonl") or encoding:
            raise InputError(
                f"{self._address}: messages are JSON in UTF-8; leave out `format` and `encoding`, "
                "or give KafkaSource a decode function"
            )
        if input_options.get("time") == TIMESTAMP:
            input_options["time_unit"] = "ms"
        self.reading = Reading(**input_options)
        self._messages = partial(Messages, self._address.topic, self.reading, decode)
        self._messages(0)  # Bad options are refused now, and not at the first message.

    async def batches(self) -> AsyncGenerator[EventBatch, None]:
        """The topic's events from its start, outside any group. A pipeline does not use this."""
        address = self._address
        try:
            async with _clients.topics(address) as topics:
                count = await topics.required(address.topic)
            consumer = await _clients.start(address, _clients.consumer(address))
        except _clients.FAILURES as error:
            await _clients.Outage(address).wait(error)
        try:
            decoders = [self._messages(number) for number in range(count)]
            consumer.assign([TopicPartition(address.topic, number) for number in range(count)])
            while True:
                for where, messages in (await consumer.getmany(timeout_ms=1000)).items():
                    decoder = decoders[where.partition]
                    for batch in await asyncio.to_thread(decoder.batches, messages):
                        yield batch
        finally:
            await _clients.release(consumer)

    def drive_partitions(self, run: "Run") -> AsyncGenerator[RecordBatch, None]:
        """Work as one member of the group. A pipeline calls this."""
        from ._worker import Worker

        return Worker(self._address, self._messages, run, self.reading.key).work()
