"""One partition while a worker owns it, and the order in which it commits."""

import asyncio
import logging
import secrets
import time
from collections.abc import AsyncGenerator, Sequence
from dataclasses import dataclass
from typing import Any

from aiokafka import TopicPartition
from aiokafka.errors import KafkaError

from streamhawkes._base import InputError
from streamhawkes.io import RecordBatch, Sink
from streamhawkes.stream import Job

from . import _clients
from ._address import Address
from ._decode import Decoder
from ._sink import KafkaSink
from ._store import Store

_log = logging.getLogger("streamhawkes.adapters.kafka")


@dataclass(frozen=True)
class Plan:
    """What all the partitions of a worker share.

    Attributes:
        near: the sinks on the source's own brokers, which can join its transactions.
        by_field: whether a field tells the streams apart, so that one may span partitions.
    """

    address: Address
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

    def __init__(self, where: Any, plan: Plan, decoder: Decoder, job: Job) -> None:
        self.where, self._plan, self._decoder, self._job = where, plan, decoder, job
        self.lane = job.open_lane(where.partition)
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
        saved = await self._store.load(mark)
        starts = await _clients.in_time(address, consumer.beginning_offsets([self.where]))
        if saved is not None:
            await self.lane.restore(saved, self._store.name, "use a new group")
            self._decoder.resume(self.lane.position)
            self.offset = self.lane.position["offset"]
            _log.info("resuming %s partition %d at offset %d", topic, number, self.offset)
        elif (committed := await _clients.in_time(address, consumer.committed(self.where))) and (
            committed > 0
        ):
            self.offset = committed
            _log.warning("%s is missing; starting anew at offset %d", self._store.name, committed)
        if (saved or self.offset) and starts[self.where] > self.offset:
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
        for batch in await asyncio.to_thread(self._decoder.batches, messages):
            async for records in self.lane.process(batch):
                yield await self._deliver(records, arrived)
        self.offset, self.silent_since = messages[-1].offset + 1, time.monotonic()

    async def advance(self) -> AsyncGenerator[RecordBatch, None]:
        async for records in self.lane.advance(self.silent_since):
            yield await self._deliver(records, time.monotonic())

    async def commit(self, *, with_group: bool) -> None:
        """Make all that has been delivered final."""
        plan, began = self._plan, time.monotonic()
        for sink in self._job.sinks.values():
            if commit := getattr(sink, "commit", None):
                await commit()
        await self._begin()
        await self._store.save(await self.lane.save())
        if plan.transactional and with_group:
            offsets = {self.where: self.offset}
            sending = self._producer.send_offsets_to_transaction(offsets, plan.group)
            await _clients.in_time(plan.address, sending)
        await self._end()
        self.lane.took(time.monotonic() - began)
        self._job.checkpoints += 1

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

    async def _deliver(self, records: RecordBatch, arrived: float) -> RecordBatch:
        for sink, part in self._job.parts(records):
            if isinstance(sink, KafkaSink) and sink in self._plan.near:
                await self._begin()
                await sink._send(self._producer, part, self.where.partition)
            else:
                await sink.write(part)
        self._job.delivered(records, arrived)
        return records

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
