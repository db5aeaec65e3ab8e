"""One partition's states in a compacted topic: an item for each key, and a head that commits them.

An item is cut into messages that fit the record limit, under the keys
``partition/space/side/chunk/name``. Each begins with its commit's number and its count of chunks.

With transactions there is one space and one side. Without, each owner has a space of its own, so
one that was replaced overwrites nothing of the next; and an item's versions take turns on two
sides, so a commit that is cut short leaves the one before it whole.
"""

import hashlib
import json
import logging
import secrets
import struct
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain
from typing import Any, NamedTuple

from streamhawkes import InputError

from . import _clients
from ._address import Address

_log = logging.getLogger("streamhawkes.adapters.kafka")

_CHUNK = struct.Struct(">QI")
_HEAD, _SHARED, _MARK, _OWNER = b"head", b"all", b"mark", b"owner/"
# Where format 1 has its state. A release that reads only that finds this, and refuses to go on.
_SEAL = json.dumps({"format": 2, "sha256": hashlib.sha256().hexdigest()}).encode()
_FORMAT_GUARD = b"0/0", _CHUNK.pack(0, 1) + _SEAL + b"\n"

_Log = dict[bytes, bytes]


class _Version(NamedTuple):
    number: int
    side: int
    chunks: int


class Loaded(NamedTuple):
    """A commit as it was read.

    Attributes:
        notes: what `save` was given; None in format 1.
        state: the lane's, without the records; empty if the lane had seen nothing.
    """

    notes: dict[str, Any] | None
    state: bytes
    records: list[tuple[str | None, bytes]]
    space: bytes
    items: dict[bytes, _Version]


class Store:
    """Give it a producer to write, or none only to read.

    Attributes:
        whole: whether the next `save` needs every key.
    """

    def __init__(
        self, address: Address, where: Any, partition: int, producer: Any, transactional: bool
    ) -> None:
        self._address, self._where, self._producer, self._transactional = (
            address,
            where,
            producer,
            transactional,
        )
        self._prefix = b"%d/" % partition
        self._space = _SHARED if transactional else secrets.token_hex(6).encode()
        self._items: dict[bytes, _Version] = {}
        self._stale: set[bytes] = set()
        self._fenced: set[bytes] = set()
        self._number = self._number_sum = 0
        self.whole, self._was_committed = True, False
        self.name = f"the state of partition {partition} in the topic {where.topic}"

    async def read(self) -> Iterator[Loaded]:
        """The commits that are whole, the last one first."""
        while (log := await self._read(await self._mark() if self._producer else None)) is None:
            pass
        self._stale = log.keys() - {_MARK}
        return self._commits(log)

    def require_unused(self) -> None:
        """After no commit could be taken up: refuse to go on if there has been one."""
        if self._was_committed:
            raise InputError(
                f"{self.name} is damaged; check that nothing else writes to that topic or deletes "
                "from it, and use a new group to start again"
            )

    def follow(self, loaded: Loaded) -> None:
        """Let the next commit be only what has changed since this one, if that is possible."""
        if loaded.space == self._space:
            self._items, self.whole = loaded.items, False
            self._number_sum = sum(version.number for version in self._items.values())
            self._stale -= {_FORMAT_GUARD[0]}
            for name, version in self._items.items():
                self._stale.difference_update(self._places(name, version.side, version.chunks))

    async def save(
        self, notes: dict[str, Any], state: bytes, records: Mapping[str | None, bytes | None]
    ) -> None:
        """Write the keys that have changed, then the head, then tombstones. None is a key gone."""
        self._number += 1
        steps = self._keys(records), self._head(notes, state, records), self._tombstones()
        step: Iterable[tuple[bytes, Any]]
        for step in [chain(*steps)] if self._transactional else steps:
            messages: Iterator[_clients.Message]
            messages = (
                (self._where.partition, self._prefix + key, value, []) for key, value in step
            )
            await _clients.send(self._address, self._producer, self._where.topic, messages)
        self.whole = False

    def _keys(self, records: Mapping[str | None, bytes | None]) -> Iterator[tuple[bytes, Any]]:
        for key, record in records.items():
            if record is not None:
                yield from self._chunks(_name(key), record)
            elif version := self._items.pop(name := _name(key), None):
                self._number_sum -= version.number
                for side in (0,) if self._transactional else (0, 1):
                    self._stale.update(self._places(name, side, version.chunks))

    def _head(
        self, notes: dict[str, Any], state: bytes, records: Mapping[str | None, bytes | None]
    ) -> Iterator[tuple[bytes, Any]]:
        before = self._items.get(_HEAD)
        # The count and the sum of the keys' commit numbers show that none is missing or old.
        count, total = (
            len(self._items) - bool(before),
            self._number_sum - (before.number if before else 0),
        )
        gone = (
            []
            if self._transactional
            else [key for key, record in records.items() if record is None]
        )
        head = {"format": 2, "keys": [count, total], "gone": gone, "notes": notes}
        yield from self._chunks(_HEAD, json.dumps(head).encode() + b"\n" + state)

    def _tombstones(self) -> Iterator[tuple[bytes, Any]]:
        stale, self._stale = self._stale - {_FORMAT_GUARD[0]}, set()
        yield from [_FORMAT_GUARD] * self.whole
        yield from ((place, None) for place in stale)

    def _chunks(self, name: bytes, data: bytes) -> Iterator[tuple[bytes, Any]]:
        size, before = self._address.settings.batch_bytes, self._items.get(name)
        side = 0 if self._transactional or before is None else 1 - before.side
        self._items[name] = version = _Version(self._number, side, -(-len(data) // size))
        self._number_sum += self._number - (before.number if before else 0)
        start = _CHUNK.pack(self._number, version.chunks)
        for k, place in enumerate(self._places(name, side, version.chunks)):
            self._stale.discard(place)
            yield place, start + data[k * size : (k + 1) * size]

    def _places(self, name: bytes, side: int, chunks: int) -> list[bytes]:
        return [b"%s/%d/%d/%s" % (self._space, side, k, name) for k in range(chunks)]

    def _commits(self, log: _Log) -> Iterator[Loaded]:
        spaces: dict[bytes, list[tuple[bytes, _Version]]] = defaultdict(list)
        heads = []
        for place, value in log.items():
            if len(value) < _CHUNK.size or (place, value) == _FORMAT_GUARD:
                continue
            number, chunks = _CHUNK.unpack_from(value)
            match place.split(b"/", 3):
                case [b"0" | b"1" as side, b"0"]:
                    heads.append((_Version(number, int(side), chunks), b""))
                case [space, b"0" | b"1" as side, b"0", name]:
                    spaces[space].append((name, version := _Version(number, int(side), chunks)))
                    heads += [(version, space)] * (name == _HEAD)
        self._number = max((version.number for version, _ in heads), default=0)
        # Only a first commit can be cut short with none before it.
        self._was_committed = (
            self._number > 1 or _SHARED in spaces or log.get(_FORMAT_GUARD[0]) == _FORMAT_GUARD[1]
        )
        for version, space in sorted(heads, reverse=True):
            if not space:
                state = _joined(log, b"%d/%%d" % version.side, version) or b"?"
                yield Loaded(notes=None, state=state, records=[], space=b"", items={})
            elif found := self._commit(log, space, version, spaces[space]):
                yield found
            else:
                _log.warning("%s is not whole; falling back to the one before it", self.name)

    def _commit(
        self, log: _Log, space: bytes, head: _Version, versions: list[tuple[bytes, _Version]]
    ) -> Loaded | None:
        def data(name: bytes, version: _Version) -> bytes:
            pattern = b"%s/%d/%%d/%s" % (space, version.side, name.replace(b"%", b"%%"))
            return _joined(log, pattern, version)

        line, _, state = data(_HEAD, head).partition(b"\n")
        try:
            form = (found := json.loads(line))["format"]
        except (ValueError, LookupError, TypeError):
            return None
        if form != 2:
            raise InputError(f"{self.name} has format {form}; run the version that wrote it")
        items: dict[bytes, _Version] = {}
        for name, version in versions:
            if version.number <= head.number:
                items[name] = max(version, items.get(name, version))
        for name in (_HEAD, *map(_name, found["gone"])):
            items.pop(name, None)
        records = [(_key(name), data(name, version)) for name, version in items.items()]
        kept = [len(items), sum(version.number for version in items.values())]
        if kept != found["keys"] or not all(record for _, record in records):
            return None
        return Loaded(found["notes"], state, records, space, items | {_HEAD: head})

    async def _mark(self) -> int:
        """Write a message behind all that an earlier owner has sent, and give its offset."""
        (topic, partition), address, producer = self._where, self._address, self._producer
        if self._transactional:
            await _clients.guarded(address, producer.begin_transaction())
        sending = producer.send_and_wait(topic, b"", self._prefix + _MARK, partition)
        offset: int = (await _clients.guarded(address, sending)).offset
        if self._transactional:
            await _clients.guarded(address, producer.commit_transaction())
        return offset

    async def _read(self, end: int | None) -> _Log | None:
        """The last value of each of the partition's messages; None if it had to fence an owner."""
        address, where, prefix = self._address, self._where, self._prefix
        log: _Log = {}
        async with _clients.started(address, _clients.consumer(address)) as reader:
            reader.assign([where])
            if end is None:
                end = (await _clients.in_time(address, reader.end_offsets([where])))[where] - 1
            position, moved = -1, time.monotonic()
            while True:
                messages = (await _clients.fetch(reader, 0.1)).get(where, _clients.Fetched())
                for key, value in zip(messages.keys, messages.values, strict=True):
                    if key and key.startswith(prefix):
                        if value is None:
                            log.pop(key[len(prefix) :], None)
                        else:
                            log[key[len(prefix) :]] = value
                now = await _clients.in_time(address, reader.position(where))
                if now > position:
                    position, moved = now, time.monotonic()
                if (
                    self._transactional
                    and (now > end or not messages.keys)
                    and await self._fence(log)
                ):
                    return None
                if now > end:
                    return log
                if time.monotonic() - moved > address.settings.timeout:
                    raise TimeoutError

    async def _fence(self, log: _Log) -> bool:
        """Format 1 listed its owners, each of which had a transactional id of its own."""
        owners = {key for key in log if key.startswith(_OWNER)} - self._fenced
        for owner in owners:
            name = owner.removeprefix(_OWNER).decode()
            await _clients.release(await _clients.producer(self._address, name))
        self._fenced |= owners
        return bool(owners)


def _joined(log: _Log, pattern: bytes, version: _Version) -> bytes:
    """An item from its chunks; empty if one is missing, or of another commit."""
    start = _CHUNK.pack(version.number, version.chunks)
    parts = [log.get(pattern % k, b"") for k in range(min(version.chunks, len(log) + 1))]
    whole = all(part.startswith(start) for part in parts)
    return b"".join(part[_CHUNK.size :] for part in parts) if whole else b""


def _name(key: str | None) -> bytes:
    return b"key" if key is None else b"key=" + key.encode()


def _key(name: bytes) -> str | None:
    return None if name == b"key" else name[4:].decode(errors="replace")
