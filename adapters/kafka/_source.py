"""Events from a topic."""

import asyncio
from collections.abc import AsyncGenerator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from aiokafka import TopicPartition

from streamhawkes import InputError
from streamhawkes.io import EventBatch, RecordBatch
from streamhawkes.stream import Run

from . import _clients
from ._address import Address
from ._decode import KEY_FORMATS, TIMESTAMP, Decode, Encoding, Messages, Reading
from ._plan import first_offset, start_of
from ._registry import Registry
from ._settings import Config
from ._topics import topics
from ._worker import work


class KafkaSource:
    """Reads a topic. In a `Pipeline`, it shares the partitions with the others of its group.

    Each partition's states are kept in a compacted topic, so that they go where it goes. All the
    events of one key must be in one partition.

    Args:
        url: ``kafka://host:port/topic``, perhaps with the options ``group``, ``start``,
            ``state_topic``, ``guarantee`` and ``key_format``, as in ``?group=desk&start=latest``.
        decode: makes a mapping or a time of a value that is neither JSON nor framed by a schema
            registry. If it raises, the message is a dead letter.
        config: the client settings, or a file of them; by default those of the environment.
        time, key, type, mark, where, time_unit, time_format, time_zone: as for `read_events`. The
            fields ``kafka.timestamp``, ``kafka.key`` and ``kafka.partition`` are the message's own.
        format, encoding: messages are JSON in UTF-8, so only ``format="jsonl"`` is allowed.

    >>> source = KafkaSource("kafka://localhost:9092/trades?group=desk", key="kafka.key")
    """

    live = True

    def __init__(
        self,
        url: str,
        *,
        decode: Decode | None = None,
        config: Config = None,
        time: str | int | Sequence[str | int] | None = None,
        key: str | int | None = None,
        type: str | int | None = None,
        mark: str | int | None = None,
        where: Mapping[Any, object] | None = None,
        time_unit: str | None = None,
        time_format: str | None = None,
        time_zone: str | None = None,
        format: str | None = None,
        encoding: str | None = None,
    ) -> None:
        options = ("group", "start", "state_topic", "guarantee", "key_format")
        self._address = address = Address(url, options, config)
        address.choice("guarantee", "exactly-once", "at-least-once")
        self._start, registry = start_of(address), Registry(address.settings)
        if (keys := address.choice("key_format", *KEY_FORMATS)) == "registry":
            registry.require(f"{address}: key_format=registry")
        if format not in (None, "jsonl") or encoding:
            raise InputError(
                f"{self._address}: messages are JSON in UTF-8; leave out `format` and `encoding`, "
                "or give KafkaSource a decode function"
            )
        self.reading = Reading(
            time=time,
            key=key,
            type=type,
            mark=mark,
            where=where,
            time_unit="ms" if time == TIMESTAMP else time_unit,
            time_format=time_format,
            time_zone=time_zone,
        )
        self._encoding = Encoding(address.topic, self.reading, decode, keys, registry)
        Messages(self._encoding, 0)  # Bad options are refused now, and not at the first message.

    def pass_columns(self) -> None:
        """Give each batch its messages' fields, for a pipeline that keeps some."""
        self._read_with(whole_rows=True)

    def keep_columns(self, names: Sequence[str]) -> None:
        """Give these fields the types that they have in JSON, and null where they are absent."""
        self._read_with(keep=tuple(names))

    def pass_covariates(self, names: Sequence[str]) -> None:
        """Give each batch these fields as covariates, also of the messages that are no events."""
        self._read_with(covariate=tuple(names))

    def _read_with(self, **options: Any) -> None:
        self._encoding = replace(self._encoding, reading=replace(self._encoding.reading, **options))

    async def batches(self) -> AsyncGenerator[EventBatch, None]:
        """The topic's events from its `start`, outside any group. A pipeline does not use this."""
        address, outage, consumer = self._address, _clients.Outage(self._address), None
        while consumer is None:
            try:
                async with topics(address) as found:
                    count = await found.required(address.topic)
                consumer = await _clients.start(address, _clients.consumer(address))
            except _clients.FAILURES as error:
                await outage.wait(error)
        try:
            decoders = [Messages(self._encoding, number) for number in range(count)]
            consumer.assign(places := [TopicPartition(address.topic, k) for k in range(count)])
            for where in places:
                consumer.seek(where, await first_offset(address, consumer, where, self._start))
            while True:
                for where, messages in (await _clients.fetch(consumer, 1.0)).items():
                    decoder = decoders[where.partition]
                    for batch in await asyncio.to_thread(decoder.batches, messages):
                        yield batch
        finally:
            await _clients.release(consumer)

    def drive_partitions(self, run: Run) -> AsyncGenerator[RecordBatch, None]:
        """Work as one member of the group. A pipeline calls this."""
        return work(self._address, self._encoding, run)
