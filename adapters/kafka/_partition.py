"""One partition while a worker owns it, and the order in which it commits."""

import asyncio
import logging
import secrets
import time
from collections.abc import AsyncGenerator, Callable, Sequence
from dataclasses import dataclass
from typing import Any

from aiokafka import TopicPartition
from aiokafka.errors import KafkaError

from streamhawkes import InputError
from streamhawkes.io import RecordBatch, Sink
from streamhawkes.stream import Run

from . import _clients
from ._address import Address
from ._decode import Messages
from ._sink import KafkaSink
from ._store import Store

_log = logging.getLogger("streamhawkes.adapters.kafka")


@dataclass(frozen=True)
class Plan:
    """What all the partitions of a worker share.

    Attributes:
        messages: makes a partition's reader, from its number and a position.
        near: the sinks on the source's own brokers, which can join its transactions.
        by_field: whether a field tells the streams apart, so that one may span partitions.
    """

    address: Address
    run: Run
    messages: Callable[[int, Any], Messages]
    group: str
    state_topic: str
    state_partitions: int
    transactional: bool
    near: list[Sink]
    by_field: bool


class Partition:
    """A commit is the records and dead letters, then the state with its offset, then the group's.

    With transactions the three are one, and earlier owners are fenced off. Without, a crash between
    them repeats records. The offset that counts is the one in the state, so either way no state
    sees an event twice.

    Attributes:
        offset: that of the next message.
        silent_since: since when there has been none, on the monotonic clock.
    """

    def __init__(self, where: Any, plan: Plan) -> None:
        self.where, self._plan = where, plan
        self.lane = plan.run.open(where.partition, self._write)
        self.offset, self.silent_since = 0, time.monotonic()
        self._producer: Any = None
        self._open = False

    async def take_over(self, consumer: Any) -> None:
        """Fence off the last owner, take up its state, and go on from there."""
        plan, (topic, number), address = self._plan, self.where, self._plan.address
        name = f"{plan.state_topic}.{number}.{secrets.token_hex(8)}" if plan.transactional else None
        self._producer = await _clients.producer(address, name)
        home = TopicPartition(plan.state_topic, number % plan.state_partitions)
        self._store = Store(address, home, number, self._producer)
        earlier = [] if name is None else await self._fence(name)
        await self._begin()
        for owner in earlier:
            await self._store.strike(owner)
        mark = await self._store.mark()
        await self._end()
        position = await self._store.load(mark, self.lane)
        self._messages = plan.messages(number, position)
        starts = await _clients.in_time(address, consumer.beginning_offsets([self.where]))
        if position is not None:
            self.offset = position["offset"]
            _log.info("resuming %s partition %d at offset %d", topic, number, self.offset)
        elif (stored := await _clients.in_time(address, consumer.committed(self.where)) or 0) > 0:
            self.offset = stored
            _log.warning("%s is missing; starting anew at offset %d", self._store.name, stored)
        if (position or self.offset) and starts[self.where] > self.offset:
            lost = (topic, number, self.offset, starts[self.where] - 1)
            _log.warning("%s partition %d: the broker has deleted offsets %d to %d unread", *lost)
        self.offset, self.silent_since = max(self.offset, starts[self.where]), time.monotonic()
        consumer.seek(self.where, self.offset)

    async def process(
        self, messages: Sequence[Any], arrived: float
    ) -> AsyncGenerator[RecordBatch, None]:
        if messages[0].offset < self.offset:
            raise InputError(
                f"{self._store.name} is at offset {self.offset}, beyond that partition's end, so "
                f"it is of another topic named {self.where.topic}; use a new group"
            )
        for batch in await asyncio.to_thread(self._messages.batches, messages):
            async for records in self.lane.feed(batch, arrived):
                yield records
        self.offset, self.silent_since = messages[-1].offset + 1, time.monotonic()

    async def commit(self, *, with_group: bool) -> None:
        """Make all that has been delivered final."""

        async def store(state: bytes) -> None:
            await self._begin()
            await self._store.save(state)
            if self._plan.transactional and with_group:
                offsets = {self.where: self.offset}
                sending = self._producer.send_offsets_to_transaction(offsets, self._plan.group)
                await _clients.in_time(self._plan.address, sending)
            await self._end()

        await self.lane.commit(store)

    async def close(self) -> None:
        """Let go. An open transaction is aborted now if possible, or else by the next owner."""
        producer, self._producer = self._producer, None
        if producer is not None:
            try:
                if self._open:
                    await asyncio.wait_for(producer.abort_transaction(), 1.0)
            except (*_clients.FAILURES, AssertionError):  # aiokafka asserts its transitions.
                pass
            finally:
                await _clients.release(producer)

    async def _fence(self, name: str) -> list[str]:
        """Join the list of owners, and end the transactions of all who are before on it.

        An owner starts its producer before it joins, and never again, so of any two the later one
        fences the earlier for good. One id for the partition would do on Apache Kafka; but some
        brokers, once a producer has aborted, hide from readers what it commits afterwards.
        """
        await self._begin()
        mark = await self._store.mark(name)
        await self._end()
        earlier = await self._store.owners(mark)
        for owner in earlier:
            await _clients.release(await _clients.producer(self._plan.address, owner))
        return earlier

    async def _write(self, sink: Sink, records: RecordBatch) -> None:
        if isinstance(sink, KafkaSink) and sink in self._plan.near:
            await self._begin()
            await sink.send(self._producer, records, self.where.partition)
        else:
            await sink.write(records)

    async def _begin(self) -> None:
        if self._plan.transactional and not self._open:
            await self._guarded(self._producer.begin_transaction())
            self._open = True

    async def _end(self) -> None:
        if self._open:
            self._open = False
            await self._guarded(self._producer.commit_transaction())

    async def _guarded(self, step: Any) -> None:
        """A step of a transaction. On a producer that has failed, aiokafka merely asserts."""
        try:
            await _clients.in_time(self._plan.address, step)
        except AssertionError as error:
            raise KafkaError from error
