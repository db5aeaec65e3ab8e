"""One partition's states in a compacted topic, in chunks that fit the record limit."""

import logging
import secrets
import struct
import time
from typing import Any

from aiokafka import TopicPartition

from streamhawkes import InputError
from streamhawkes.stream import DamagedStateError, Lane

from . import _clients
from ._address import Address

_log = logging.getLogger("streamhawkes.adapters.kafka")

# Before each chunk: the number of its snapshot, and how many chunks that has.
_HEAD = struct.Struct(">QI")
_OWNER = b"owner/"


class Store:
    """Snapshots take turns on two sets of message keys, ``partition/side/chunk``.

    So compaction keeps two, and where there are no transactions, one that was cut short leaves the
    one before it whole.
    """

    def __init__(self, address: Address, where: Any, partition: int, producer: Any) -> None:
        self._address, self._where, self._producer = address, where, producer
        self._prefix, self._number = b"%d/" % partition, 0
        self.name = f"the state of partition {partition} in the topic {where.topic}"

    async def mark(self, owner: str | None = None) -> bytes:
        """Write a mark behind all that is there, and give it. An owner's puts it on a list."""
        mark = secrets.token_hex(16).encode()
        await self._put(b"mark" if owner is None else _OWNER + owner.encode(), mark)
        return mark

    async def owners(self, mark: bytes) -> list[str]:
        """Those that were on the list before a mark, though their transactions may be open."""
        listed = await self._read(mark, "read_uncommitted", _OWNER)
        return [key.removeprefix(_OWNER).decode() for key, value in listed.items() if value]

    async def strike(self, owner: str) -> None:
        """Take an owner off the list."""
        await self._put(_OWNER + owner.encode(), None)

    async def load(self, mark: bytes, lane: Lane) -> Any:
        """Give the lane the last whole snapshot before the mark, and return its position if any."""
        chunks = await self._read(mark, "read_committed", b"")
        firsts = [(chunks.get(b"%d/0" % side, b""), side) for side in (0, 1)]
        heads = [(*_HEAD.unpack_from(own), side) for own, side in firsts if len(own) >= _HEAD.size]
        for number, count, side in sorted(heads, reverse=True):
            parts = [chunks.get(b"%d/%d" % (side, k), b"") for k in range(min(count, len(chunks)))]
            data = b"".join(part[_HEAD.size :] for part in parts)
            try:
                position = await lane.resume(data, self.name, "use a new group")
            except DamagedStateError:
                _log.warning("%s is not whole; falling back to the one before it", self.name)
            else:
                self._number = number
                return position
        if any(number > 1 for number, _, _ in heads):
            raise InputError(
                f"{self.name} is damaged, as is the one before it; check that the topic is "
                "compacted and deletes nothing by age, and use a new group to start again"
            )
        return None

    async def save(self, data: bytes) -> None:
        size = self._address.batch_bytes
        self._number += 1
        head = _HEAD.pack(self._number, -(-len(data) // size))
        for k, first in enumerate(range(0, len(data), size)):
            await self._put(b"%d/%d" % (self._number % 2, k), head + data[first : first + size])

    async def _put(self, key: bytes, value: bytes | None) -> None:
        topic, partition = self._where
        sending = self._producer.send_and_wait(topic, value, self._prefix + key, partition)
        await _clients.in_time(self._address, sending)

    async def _read(self, mark: bytes, isolation: str, prefix: bytes) -> dict[bytes, bytes]:
        """The last value of each key. Only the mark tells for sure where the topic ends."""
        chunks: dict[bytes, bytes] = {}
        reader = await _clients.start(self._address, _clients.consumer(self._address, isolation))
        try:
            reader.assign([TopicPartition(*self._where)])
            deadline = time.monotonic() + self._address.patience
            while time.monotonic() < deadline:
                for message in (await reader.getmany(timeout_ms=100)).get(self._where, ()):
                    deadline = time.monotonic() + self._address.patience
                    if message.value == mark:
                        return chunks
                    if (message.key or b"").startswith(self._prefix + prefix):
                        chunks[message.key.removeprefix(self._prefix)] = message.value or b""
            raise TimeoutError
        finally:
            await _clients.release(reader)
