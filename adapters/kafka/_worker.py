"""One member of a consumer group: it follows rebalances, and recovers from any failure."""

import asyncio
import logging
import time
from collections.abc import AsyncGenerator, Callable, Iterable
from contextlib import aclosing, suppress
from typing import Any

from aiokafka import ConsumerRebalanceListener

from streamhawkes import InputError
from streamhawkes.io import RecordBatch, Sink
from streamhawkes.stream import Run

from . import _clients
from ._address import Address
from ._decode import KEY, PARTITION, Messages
from ._partition import Partition, Plan
from ._sink import KafkaSink

_log = logging.getLogger("streamhawkes.adapters.kafka")

_POLL_SECONDS = 0.1
_PROBE_SECONDS = 2.0
# Only closed segments are compacted, and a new owner reads all that is not.
_SEGMENT_BYTES = str(1 << 26)


class Worker:
    """Holds sessions until the run stops. After a failure it does what a new process would."""

    def __init__(
        self, address: Address, messages: Callable[..., Messages], run: Run, key: str | int | None
    ) -> None:
        self._address, self._messages, self._run, self._key = address, messages, run, key
        self._outage = _clients.Outage(address)

    async def work(self) -> AsyncGenerator[RecordBatch, None]:
        run, plan = self._run, None
        while not run.stopping:
            try:
                plan = plan or await self._plan()
                session = _Session(plan, self._outage)
                async with aclosing(session.work()) as delivered:
                    async for records in delivered:
                        yield records
            except _clients.FAILURES as error:
                run.healthy = False
                await run.drop()
                await self._outage.wait(error, lambda: run.stopping)

    async def _plan(self) -> Plan:
        address, run, options = self._address, self._run, self._address.options
        near: list[Sink] = []
        records = run.sinks.get("records")
        output = [records.address.topic] if isinstance(records, KafkaSink) else []
        group = options.get("group") or ".".join(["streamhawkes", address.topic, *output])
        named = f"{group}.{address.topic}" if options.get("group") else group
        state_topic = options.get("state_topic") or f"{named}.state"
        async with _clients.topics(address) as topics:
            count = await topics.required(address.topic)
            self._outage.over()
            for sink in run.sinks.values():
                if isinstance(sink, KafkaSink) and sink.address.servers == address.servers:
                    if sink.address.topic in (address.topic, state_topic):
                        raise InputError(f"{sink.address} is read by this run; write to another")
                    await sink.prepare(count)
                    near.append(sink)
            homes = await topics.ensure(
                state_topic, count, cleanup_policy="compact", segment_bytes=_SEGMENT_BYTES
            )
        obstacle = await self._obstacle(state_topic, records in near)
        if obstacle and options.get("guarantee") == "exactly-once":
            raise InputError(f"{address}: exactly-once is impossible, as {obstacle}; leave it out")
        guarantee = f"at least once, as {obstacle}" if obstacle else "exactly once"
        _log.info("in the group %s, records are delivered %s", group, guarantee)
        run.partitions = count
        if self._key is None and count > 1:
            _log.warning(
                "%s has %d partitions and there is no `key`, so each is a stream, and the records "
                'do not say which; pass `key` with a field, `key="%s"` or `key="%s"`',
                address, count, KEY, PARTITION,
            )  # fmt: skip
        await run.prepare()
        atomic, by_field = not obstacle, self._key not in (None, PARTITION)
        return Plan(address, run, self._messages, group, state_topic, homes, atomic, near, by_field)

    async def _obstacle(self, state_topic: str, near: bool) -> str | None:
        """Why there can be no transactions, if there cannot."""
        if self._address.options.get("guarantee") == "at-least-once":
            return "the URL asks"
        if not near:
            return "they do not go to a topic at the same address"
        try:
            await _clients.release(await _clients.producer(self._address, f"{state_topic}.probe"))
        except _clients.FAILURES as error:
            if not _clients.is_unsupported(error):
                raise
            return "the broker has no transactions"
        return None


class _Session(ConsumerRebalanceListener):  # type: ignore[misc]
    """One membership of the group. Its listener runs beside its loop, so they take turns."""

    def __init__(self, plan: Plan, outage: _clients.Outage) -> None:
        self._plan, self._run, self._outage = plan, plan.run, outage
        self._turn = asyncio.Lock()
        self._owned: dict[Any, Partition] = {}
        self._assigned: list[Any] = []
        self._failure: Exception | None = None
        self._rebalancing = self._ended = self._warned = False
        session_ms = plan.address.session_ms
        self._consumer = _clients.consumer(
            plan.address,
            group_id=plan.group,
            session_timeout_ms=session_ms,
            heartbeat_interval_ms=min(session_ms // 4, 1000),
            rebalance_timeout_ms=max(session_ms, int(plan.address.patience * 1000)),
        )

    async def work(self) -> AsyncGenerator[RecordBatch, None]:
        run, consumer = self._run, self._consumer
        await _clients.start(self._plan.address, consumer)
        try:
            consumer.subscribe([self._plan.address.topic], listener=self)
            heard = time.monotonic()
            while not run.stopping:
                fetched, arrived = await self._fetch(), time.monotonic()
                if fetched or arrived - heard > _PROBE_SECONDS:
                    if not fetched:  # By itself, the consumer keeps quiet about an outage.
                        await _clients.in_time(self._plan.address, consumer.topics())
                    heard = arrived
                async with self._turn, aclosing(self._step(fetched, arrived)) as step:
                    try:
                        async for records in step:
                            yield records
                    except BaseException:
                        # A state that is ahead of its records must not be saved.
                        self._ended = True
                        raise
            async with self._turn:
                self._ended = True
                await self._commit(lambda own: own.lane.unsaved)
        finally:
            self._ended = True
            async with self._turn:
                await asyncio.gather(*(own.close() for own in self._owned.values()))
            await _clients.release(consumer)

    async def on_partitions_revoked(self, revoked: Iterable[Any]) -> None:
        self._rebalancing = True
        async with self._turn:
            if self._ended:
                return
            self._assigned = []
            try:
                await self._commit(lambda own: own.lane.unsaved)
            except _clients.FAILURES as error:
                name = type(error).__name__
                _log.warning("could not hand over (%s); the next owner repeats the work", name)
            except Exception as error:  # aiokafka would only log it.
                self._failure = error
            while self._owned:
                where, own = self._owned.popitem()
                await own.close()
                await self._run.drop(where.partition)

    async def on_partitions_assigned(self, assigned: Iterable[Any]) -> None:
        self._assigned, self._rebalancing = sorted(assigned), False
        self._consumer.pause(*self._assigned)
        self._run.healthy = True

    async def _fetch(self) -> dict[Any, list[Any]]:
        wait = 0 if self._assigned else self._run.pulse or _POLL_SECONDS
        # During a rebalance, getmany pays no heed to its own timeout.
        with suppress(TimeoutError):
            async with asyncio.timeout(5 * _POLL_SECONDS):
                return dict(await self._consumer.getmany(timeout_ms=wait * 1000))
        return {}

    async def _step(
        self, fetched: dict[Any, list[Any]], arrived: float
    ) -> AsyncGenerator[RecordBatch, None]:
        if self._failure is not None:
            raise self._failure
        run, consumer, backlog = self._run, self._consumer, 0
        for where, own in self._owned.items():
            waiting = (consumer.highwater(where) or 0) - await consumer.position(where)
            backlog += max(waiting, 0)
            if messages := fetched.get(where):
                self._check_keys(messages[0])
                async for records in own.process(messages, arrived):
                    yield records
            elif waiting > 0:
                own.silent_since = time.monotonic()
            elif run.pulse:
                async for records in own.lane.wait(own.silent_since):
                    yield records
        run.backlog = backlog
        if await self._commit(lambda own: own.lane.due):
            self._outage.over()
        if self._assigned and not self._rebalancing:
            where = self._assigned.pop(0)
            own = self._owned[where] = Partition(where, self._plan)
            await own.take_over(consumer)
            consumer.resume(where)

    async def _commit(self, wanted: Callable[[Partition], bool]) -> bool:
        """Commit some of the partitions, and say whether there were any."""
        chosen = [own for own in self._owned.values() if wanted(own)]
        for own in chosen:
            await own.commit(with_group=not self._rebalancing)
        if chosen and not (self._plan.transactional or self._rebalancing):
            # The group's offsets only serve tools that show the lag, so they may fall behind.
            with suppress(*_clients.FAILURES):
                offsets = {own.where: own.offset for own in chosen}
                await asyncio.wait_for(self._consumer.commit(offsets), _PROBE_SECONDS)
        return bool(chosen)

    def _check_keys(self, message: Any) -> None:
        spread = self._plan.by_field and message.key is None and message.partition > 0
        if spread and not self._warned:
            self._warned = True
            _log.warning(
                "%s has messages without a key in several partitions, each of which keeps states "
                "of its own; produce all the events of one stream with one message key",
                self._plan.address,
            )
