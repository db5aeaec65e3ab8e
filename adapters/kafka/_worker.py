"""One reader of a topic: it follows its group's rebalances, and recovers from any failure."""

import asyncio
import logging
import time
from collections.abc import AsyncGenerator, Awaitable, Callable, Iterable
from contextlib import aclosing, suppress
from typing import Any

from aiokafka import ConsumerRebalanceListener, TopicPartition

from streamhawkes.io import RecordBatch
from streamhawkes.stream import Run

from . import _clients
from ._address import Address
from ._decode import PARTITION, Encoding
from ._partition import Partition
from ._plan import Plan, make_plan
from ._settings import UnavailableError

_log = logging.getLogger("streamhawkes.adapters.kafka")

_POLL_SECONDS = 0.1
_PROBE_SECONDS = 2.0
_TAKEOVERS_AT_ONCE = 8


async def work(address: Address, encoding: Encoding, run: Run) -> AsyncGenerator[RecordBatch, None]:
    """Hold sessions until the run stops. After a failure, a member does as a new process."""
    outage, plan = _clients.Outage(address), None
    owned: dict[Any, Partition] = {}
    while not run.stopping:
        try:
            if plan is None:
                plan = await make_plan(address, encoding, run, outage)
                await run.prepare()
            async with aclosing(_Session(plan, outage, owned).work()) as delivered:
                async for records in delivered:
                    yield records
        except _clients.FAILURES as error:
            run.healthy = False
            run.incidents["interruptions"] += 1
            if plan and plan.group is not None:  # Without one, the states are nowhere else.
                owned.clear()
                await run.drop()
            await outage.wait(error, lambda: run.stopping)


class _Session(ConsumerRebalanceListener):  # type: ignore[misc]
    """One membership of the group, if any. Its listener and its loop take turns."""

    def __init__(self, plan: Plan, outage: _clients.Outage, owned: dict[Any, Partition]) -> None:
        self._plan, self._run, self._outage, self._owned = plan, plan.run, outage, owned
        self._lock = asyncio.Lock()
        self._assigned: list[Any] = []
        self._failure: Exception | None = None
        self._rebalancing = self._ended = self._warned = False
        self._check_at = 0.0

    async def work(self) -> AsyncGenerator[RecordBatch, None]:
        address, group = self._plan.address, self._plan.group
        async with (
            # A question on the consumer's own connection would wait behind its fetch.
            _clients.started(address, _clients.consumer(address)) as self._lookup,
            _clients.started(address, _clients.consumer(address, group)) as self._consumer,
        ):
            try:
                async with aclosing(self._read()) as delivered:
                    async for records in delivered:
                        yield records
            finally:
                self._ended = True
                async with self._lock:
                    await asyncio.gather(*(partition.close() for partition in self._owned.values()))

    async def on_partitions_revoked(self, revoked: Iterable[Any]) -> None:
        self._rebalancing = True
        async with self._lock:
            if self._ended:
                return
            self._assigned = []
            try:
                await self._commit(lambda partition: partition.lane.unsaved)
            except _clients.FAILURES as error:
                name = type(error).__name__
                _log.warning("could not hand over (%s); the next owner repeats the work", name)
            except Exception as error:  # aiokafka would only log it.
                self._failure = error
            await asyncio.gather(*(partition.close() for partition in self._owned.values()))
            self._owned.clear()
            await self._run.drop()

    async def on_partitions_assigned(self, assigned: Iterable[Any]) -> None:
        self._assigned, self._rebalancing = sorted(set(assigned) - self._owned.keys()), False
        self._consumer.pause(*self._assigned)
        self._run.healthy = True

    async def _read(self) -> AsyncGenerator[RecordBatch, None]:
        plan, consumer, probe_at = self._plan, self._consumer, time.monotonic() + _PROBE_SECONDS
        if plan.group is not None:
            consumer.subscribe([plan.address.topic], listener=self)
        while not self._run.stopping:
            if plan.group is None:
                await self._assign_all()
            wait = 0 if self._assigned else self._run.pulse or _POLL_SECONDS
            fetched, arrived = await _clients.fetch(consumer, wait), time.monotonic()
            if fetched:
                probe_at = max(probe_at, arrived + _PROBE_SECONDS)
            elif arrived > probe_at:  # By itself, the consumer keeps quiet about an outage.
                spent = time.thread_time()
                names = await _clients.in_time(plan.address, self._lookup.topics())
                if plan.address.topic not in names:
                    raise UnavailableError("its topic, which is not there")
                # The answer of a cluster with many topics takes long to read.
                probe_at = arrived + max(
                    _PROBE_SECONDS, min(100 * (time.thread_time() - spent), 30)
                )
            async with self._lock, aclosing(self._step(fetched, arrived)) as step:
                try:
                    async for records in step:
                        yield records
                except BaseException:
                    # A state that is ahead of its records must not be saved.
                    self._ended = True
                    raise
        async with self._lock:
            self._ended = True
            for _ in range(2):  # The second is for a signature that the first has confirmed.
                await self._commit(lambda partition: partition.lane.unsaved)

    def _count_partitions(self) -> int:
        """Note how many partitions the topic is known to have."""
        known = self._consumer.partitions_for_topic(self._plan.address.topic) or ()
        numbers = [*known, *(where.partition for where in self._assigned)]
        self._plan.note_partitions(max(self._run.partitions, 1 + max(numbers, default=0)))
        return self._run.partitions

    async def _assign_all(self) -> None:
        consumer, topic = self._consumer, self._plan.address.topic
        if (count := self._count_partitions()) > len(consumer.assignment()):
            consumer.assign(places := [TopicPartition(topic, number) for number in range(count)])
            for where, partition in self._owned.items():
                consumer.seek(where, partition.offset)
            await self.on_partitions_assigned(places)

    async def _step(
        self, fetched: dict[Any, _clients.Fetched], arrived: float
    ) -> AsyncGenerator[RecordBatch, None]:
        if self._failure is not None:
            raise self._failure
        run, consumer, waiting = self._run, self._consumer, {}
        for where, partition in self._owned.items():
            messages = fetched.get(where)
            position = await _clients.in_time(self._plan.address, consumer.position(where))
            end = consumer.last_stable_offset(where)
            end = consumer.highwater(where) if end is None or end < 0 else end
            waiting[where] = None if end is None else max(end - position, 0)
            if messages and messages.keys[0] is None and where.partition > 0:
                self._warn_of_no_key()
            async for records in partition.process(messages, position, arrived, self._lookup):
                yield records
            if messages or waiting[where] != 0:
                partition.silent_since = time.monotonic()
            elif run.pulse:
                async for records in partition.lane.wait(partition.silent_since):
                    yield records
            # Many partitions with much to do must not keep the first one's transaction open.
            if messages and await self._commit(lambda partition: partition.overdue):
                self._outage.over()
        run.backlog = sum(filter(None, waiting.values()))
        if (
            await self._commit(lambda partition: partition.lane.due or partition.overdue)
            or not self._plan.group
        ):
            self._outage.over()
        # In a group, each commit checks this.
        if not self._plan.group and time.monotonic() > self._check_at:
            await _all(
                partition.require_same_topic(self._lookup) for partition in self._owned.values()
            )
            self._check_at = time.monotonic() + _PROBE_SECONDS
        if self._assigned and not self._rebalancing:
            await self._take_over()

    async def _take_over(self) -> None:
        """A few partitions, so that those that are ready do not wait for all the others."""
        await self._commit(lambda partition: partition.lane.unsaved)
        self._count_partitions()
        count = _TAKEOVERS_AT_ONCE
        places, self._assigned = self._assigned[:count], self._assigned[count:]
        new = [Partition(where, self._plan) for where in places]
        try:
            outcomes = await _all(partition.take_over(self._lookup) for partition in new)
        except BaseException:
            await asyncio.gather(*(partition.close() for partition in new))
            raise
        self._owned.update(zip(places, new, strict=True))
        await self._commit(
            lambda partition: partition in new and bool(outcomes[new.index(partition)])
        )
        for partition in new:
            self._consumer.seek(partition.where, partition.offset)
        self._consumer.resume(*places)

    async def _commit(self, wanted: Callable[[Partition], bool]) -> bool:
        """Commit some of the partitions, and say whether there were any."""
        chosen = [
            partition
            for partition in self._owned.values()
            if self._plan.group and wanted(partition)
        ]
        await _all(partition.require_same_topic(self._lookup) for partition in chosen)
        if self._plan.transactional and len(self._plan.local_sinks) == len(self._run.sinks):
            await _all(partition.commit() for partition in chosen)
        else:  # Another sink takes one call at a time.
            for partition in chosen:
                await partition.commit()
        if chosen and not (self._plan.transactional or self._rebalancing):
            # The state has its own offset, so the group's may fall behind.
            with suppress(*_clients.FAILURES):
                offsets = {
                    where: entry for partition in chosen for where, entry in partition.entry.items()
                }
                await asyncio.wait_for(self._consumer.commit(offsets), _PROBE_SECONDS)
                for partition in chosen:
                    await partition.check_signature()
        return bool(chosen)

    def _warn_of_no_key(self) -> None:
        by_field = self._plan.encoding.reading.key not in (None, PARTITION)
        if by_field and not self._warned:
            self._warned = True
            _log.warning(
                "%s has messages without a key in several partitions, each of which keeps states "
                "of its own; produce all the events of one stream with one message key",
                self._plan.address,
            )


async def _all(steps: Iterable[Awaitable[Any]]) -> list[Any]:
    """Their results. An error is raised only once none of them is running."""
    outcomes = await asyncio.gather(*steps, return_exceptions=True)
    for outcome in outcomes:
        if isinstance(outcome, BaseException):
            raise outcome
    return outcomes
