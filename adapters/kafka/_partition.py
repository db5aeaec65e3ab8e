"""One partition while a worker has it: where it goes on from, and the order in which it commits."""

import asyncio
import logging
import re
import time
from collections.abc import AsyncGenerator, Mapping
from typing import Any, NamedTuple

from aiokafka import TopicPartition

from streamhawkes import InputError
from streamhawkes.io import RecordBatch, Sink
from streamhawkes.stream import DamagedStateError

from . import _clients
from ._decode import KEY, Messages
from ._landmarks import Landmark, Landmarks
from ._plan import Plan, first_offset, start_of
from ._sink import KafkaSink
from ._store import Loaded, Store
from ._topics import topics

_log = logging.getLogger("streamhawkes.adapters.kafka")


class _Signature(NamedTuple):
    """The metadata of a group's offset. Kafka's tools write none, so a reset can be told.

    Attributes:
        began_with: how many partitions the topic had when the group began.
        state_partition: the state topic's partition, which stays the same if that topic grows.
    """

    began_with: int
    state_partition: int

    def __str__(self) -> str:
        return f"streamhawkes partitions={self.began_with} state={self.state_partition}"

    @classmethod
    def of(cls, entry: Any) -> "_Signature | None":
        text = entry.metadata or "" if entry else ""
        match = re.match(r"streamhawkes partitions=(\d+) state=(\d+)", text)
        return match and cls(int(match[1]), int(match[2]))


class Partition:
    """A commit is the records and dead letters, then the state with its offset, then the group's.

    With transactions the three are one, under one transactional id for the partition, so a new
    owner fences the last one off. Without, a crash between them repeats records. The offset that
    counts is the one in the state, so either way no state sees an event twice.

    Attributes:
        offset: that of the next message.
        silent_since: since when there has been none, on the monotonic clock.
    """

    def __init__(self, where: Any, plan: Plan) -> None:
        self.where, self._plan, self._address = where, plan, plan.address
        self._name = f"{where.topic} partition {where.partition}"
        self.lane = plan.run.open(where.partition, self._write)
        self.offset, self.silent_since = 0, time.monotonic()
        # Whether the group's offset has our signature; None until that is known.
        self._signed: bool | None = None
        self._rewound = False
        self._producer: Any = None
        self._position: Any = None
        self._fed = False
        self._landmarks, self._latest_timestamp = Landmarks(plan.address, where), 0
        self._checked_offset: int | None = None
        self._opened: float | None = None

    @property
    def overdue(self) -> bool:
        """Whether to commit now, as the broker aborts a transaction that stays open too long."""
        longest = self._address.settings.transaction_seconds / 3
        return time.monotonic() - (self._opened or float("inf")) > longest

    @property
    def entry(self) -> dict[Any, tuple[int, str]]:
        """The group's offset."""
        return {self.where: (self.offset, str(self._signature))}

    async def take_over(self, lookup: Any) -> bool:
        """Fence off the last owner and take up its state. True if a commit must follow at once."""
        plan, number = self._plan, self.where.partition
        entry = stored = signature = None
        if plan.group is not None:
            name = f"{plan.state_topic}.{number}" if plan.transactional else None
            self._producer = await _clients.producer(self._address, name)
            async with topics(self._address) as found:
                entries = await found.offsets(plan.group, count := plan.run.partitions)
            signatures = filter(None, map(_Signature.of, entries.values()))
            plan.note_partitions(
                count, min((signature.began_with for signature in signatures), default=None)
            )
            signature = _Signature.of(entry := entries.get(number))
            state_partition = (
                signature.state_partition if signature else number
            ) % plan.state_partitions
            self._signature = _Signature(plan.began_with, state_partition)
            where = TopicPartition(plan.state_topic, state_partition)
            self._store = Store(
                self._address, where, number, self._producer, transactional=plan.transactional
            )
            stored = await self._resume(self._store, None if signature else entry)
        if stored is None and entry is None and plan.inherited:
            stored = await self._inherit(*plan.inherited)
        if stored is None and entry is None:
            # A partition that was added has nothing from before the group's start.
            start = "earliest" if number >= plan.began_with else start_of(self._address)
            self.offset = await first_offset(self._address, lookup, self.where, start)
        elif stored is None and entry is not None:
            self.offset = entry.offset
            if signature or (entry.offset and not self._rewound):
                plan.run.incidents["lost_states"] += 1
                _log.warning(
                    "%s is missing; starting anew at offset %d", self._store.name, entry[0]
                )
        else:
            _log.info("resuming %s at offset %d", self._name, self.offset)
        await self.require_same_topic(lookup)
        self._signed = True if signature or plan.transactional else None
        self._messages = Messages(plan.encoding, number, self._position)
        self.silent_since = time.monotonic()
        return plan.group is not None and not (signature and stored)

    async def process(
        self, messages: _clients.Fetched | None, position: int, arrived: float, lookup: Any
    ) -> AsyncGenerator[RecordBatch, None]:
        """Take what was fetched, after which the consumer stands at `position`."""
        await self._move_to(messages.offsets[0] if messages else position, lookup)
        if messages:
            self._latest_timestamp = messages.timestamps[-1] or 0
            if not self._landmarks.known:  # A sink may hold the first commit up for long.
                await self._landmarks.advance(lookup, position, self._latest_timestamp)
            self._count_tombstones(messages.values.count(None))
            for batch in await asyncio.to_thread(self._messages.batches, messages):
                self._fed = True
                async for records in self.lane.feed(batch, arrived):
                    yield records
            self.silent_since = time.monotonic()
        # That is past any marker of a transaction, which has an offset and is no message.
        self.offset = position

    async def require_same_topic(self, lookup: Any) -> None:
        """Refuse to go on if the offsets that have been passed were those of another topic."""
        if self.offset != self._checked_offset:
            if not await self._landmarks.advance(lookup, self.offset, self._latest_timestamp):
                raise self._another_topic("has other messages")
            self._checked_offset = self.offset

    async def commit(self) -> None:
        """Make all that has been delivered final."""
        plan = self._plan

        async def store(state: bytes, records: Mapping[str | None, bytes | None]) -> None:
            notes = {
                "topic": self.where.topic,
                "offset": self.offset,
                "key_format": plan.encoding.key_format,
                "signed": bool(self._signed),
                "landmarks": self._landmarks.known,
            }
            await self._begin()
            # A lane that has seen nothing holds the run to none of its settings.
            await self._store.save(notes, state if self._fed else b"", records)
            if plan.transactional:
                sending = self._producer.send_offsets_to_transaction(self.entry, plan.group)
                await _clients.guarded(self._address, sending)
                self._opened = None
                await _clients.guarded(self._address, self._producer.commit_transaction())

        await self.lane.commit_changes(store, everything=self._store.whole)

    async def check_signature(self) -> None:
        """Read back an offset that was not in a transaction, as some brokers drop its metadata."""
        if self._signed is None and self._plan.group is not None:
            async with topics(self._address) as found:
                entries = await found.offsets(self._plan.group, self.where.partition + 1)
            self._signed = bool(_Signature.of(entries.get(self.where.partition)))
            self.lane.unsaved |= self._signed

    async def close(self) -> None:
        """Let go. An open transaction is aborted now if possible, or else by the next owner."""
        producer, self._producer = self._producer, None
        if producer is not None:
            try:
                if self._opened is not None:
                    await asyncio.wait_for(producer.abort_transaction(), 1.0)
            except (*_clients.FAILURES, AssertionError):  # aiokafka asserts its transitions.
                pass
            finally:
                await _clients.release(producer)

    async def _resume(self, store: Store, unsigned: Any) -> Loaded | None:
        """Take up the stored state, unless the group has an `unsigned` offset before it."""
        run, commits = self._plan.run, await store.read()
        while loaded := await asyncio.to_thread(next, commits, None):
            notes = loaded.notes
            reset = notes and notes["signed"] and unsigned and unsigned.offset != notes["offset"]
            if notes and reset and unsigned.offset < notes["offset"]:
                self._rewound = True
                run.incidents["rewinds"] += 1
                _log.warning(
                    "%s: the group was reset from offset %d back to %d; its keys start there anew, "
                    "and their records are made again",
                    self._name, notes["offset"], unsigned.offset,
                )  # fmt: skip
                return None
            if not await self._take_up(store, loaded):
                continue
            if notes and notes["signed"] and unsigned:
                # Whoever has set that offset means the present topic.
                self._landmarks.known, self._latest_timestamp = [], 0
            if reset:
                run.incidents["skipped_messages"] += unsigned.offset - self.offset
                _log.warning(
                    "%s: the group was reset from offset %d on to %d; its keys go on without the "
                    "events between", self._name, self.offset, unsigned.offset,
                )  # fmt: skip
                self.offset = unsigned.offset
            elif notes is None and unsigned and unsigned.offset != self.offset:
                _log.warning(
                    "%s has format 1, so its offset, %d, counts and not the group's, %d; "
                    "if that was a reset, do it again", store.name, self.offset, unsigned.offset,
                )  # fmt: skip
            store.follow(loaded)
            return loaded
        store.require_unused()
        return None

    async def _inherit(self, topic: str, state_partitions: int) -> Loaded | None:
        """Start from a copy of the state of the group that the first release gave to such a run."""
        number, group = self.where.partition, topic.removesuffix(".state")
        where = TopicPartition(topic, number % state_partitions)
        store = Store(self._address, where, number, producer=None, transactional=False)
        commits, remedy = await store.read(), "put ?start=earliest in the URL"
        while loaded := await asyncio.to_thread(next, commits, None):
            if await self._take_up(store, loaded, remedy):
                _log.warning(
                    "%s: going on from where the group %s stands, and leaving that as it is; "
                    "?group=%s in the URL joins it, and ?start=earliest ignores it",
                    self._name, group, group,
                )  # fmt: skip
                return loaded
        return None

    async def _take_up(self, store: Store, loaded: Loaded, remedy: str = "use a new group") -> bool:
        notes, encoding = loaded.notes or {}, self._plan.encoding
        if (topic := notes.get("topic", self.where.topic)) != self.where.topic:
            raise InputError(f"{store.name} belongs to the topic {topic}; {remedy}")
        before = notes.get("key_format", "text")
        if loaded.state and before != encoding.key_format and KEY in encoding.asked:
            raise InputError(
                f"{store.name} was made with key_format={before} (now {encoding.key_format}), "
                f"which changes what an event is; go back to that, or {remedy}"
            )
        if loaded.state:
            try:
                self._position = await self.lane.resume(
                    loaded.state, store.name, remedy, loaded.records
                )
            except DamagedStateError:
                _log.warning("%s is not whole; falling back to the one before it", store.name)
                return False
        self.offset, self._fed = (notes or self._position)["offset"], bool(loaded.state)
        self._landmarks.known = known = [Landmark(*mark) for mark in notes.get("landmarks", ())]
        self._latest_timestamp = known[0].since if known else 0
        return True

    async def _move_to(self, offset: int, lookup: Any) -> None:
        """Account for offsets that gave no message: markers, aborted or deleted messages."""
        if offset < self.offset:
            raise self._another_topic("ends")
        if offset > self.offset:
            first = min(await first_offset(self._address, lookup, self.where, "earliest"), offset)
            if first > self.offset:
                self._plan.run.incidents["deleted_messages"] += first - self.offset
                lost = self._name, self.offset, first - 1
                _log.warning("%s: the broker has deleted offsets %d to %d unread", *lost)
            self.offset, self.lane.unsaved = offset, True

    def _another_topic(self, finding: str) -> InputError:
        return InputError(
            f"{self._name} {finding} before offset {self.offset}, where this run stands, so it is "
            "another topic of that name, or has lost messages; to read it from its start, reset "
            "the group's offsets to the earliest, or use a new group"
        )

    def _count_tombstones(self, count: int) -> None:
        incidents = self._plan.run.incidents
        if count and not incidents["tombstones"]:
            _log.warning("%s: skipping tombstones, which are messages with no value", self._name)
        incidents["tombstones"] += count

    async def _write(self, sink: Sink, records: RecordBatch) -> None:
        if isinstance(sink, KafkaSink) and sink in self._plan.local_sinks and self._producer:
            if len(records.frame):
                await self._begin()
                await sink.send(self._producer, records, self.where.partition)
        else:
            await sink.write(records)

    async def _begin(self) -> None:
        if self._plan.transactional and self._opened is None:
            await _clients.guarded(self._address, self._producer.begin_transaction())
            self._opened = time.monotonic()
