"""Telling a partition from that of a topic which was deleted and made again under its name.

aiokafka does not give a topic's id. But a broker says which message is the first from some time
on. Within one log that answer moves only to later offsets, as messages are deleted or compacted.
"""

from typing import Any, NamedTuple

from . import _clients
from ._address import Address


class Landmark(NamedTuple):
    """The first message whose timestamp is `since` or later.

    If there is none, `offset` is the last that has been read, and `timestamp` is None.
    """

    since: int
    offset: int
    timestamp: int | None


class Landmarks:
    """A partition's first message, and a recent one.

    The recent one shows a new topic of later events, even if its start has been deleted. The first
    shows one of earlier events, and is looked up only when the recent one has gone.

    Attributes:
        known: the recent one and the first, once an offset has been passed. JSON can hold them.
    """

    def __init__(self, address: Address, where: Any) -> None:
        self._address, self._where = address, where
        self.known: list[Landmark] = []

    async def advance(self, lookup: Any, offset: int, latest_timestamp: int) -> bool:
        """Note that the messages before `offset` have been read. False if the log is another."""
        if not (offset or self.known):
            return True
        # The new ones come first, so that a topic that is replaced in between fails the check.
        recent = await self._find(lookup, max(latest_timestamp, 0), offset)
        first = self.known[-1] if self.known else await self._find(lookup, 0, offset)
        for before in self.known:
            now = await self._find(lookup, before.since, offset)
            if now == before:
                break
            if now.timestamp is not None and now.offset <= before.offset:
                return False
        self.known = [recent, first]
        return True

    async def _find(self, lookup: Any, since: int, offset: int) -> Landmark:
        asking = lookup.offsets_for_times({self._where: since})
        found = (await _clients.in_time(self._address, asking))[self._where]
        return Landmark(since, *found) if found else Landmark(since, offset - 1, None)
