"""A bounded queue between two stages of a pipeline."""

import asyncio
import time
from collections import deque
from collections.abc import AsyncGenerator
from contextlib import aclosing, suppress
from typing import Generic, Self, TypeVar

_Item = TypeVar("_Item")


class ReadAhead(Generic[_Item]):
    """Runs a generator in a task of its own, at most `size` items ahead of its reader.

    The generator's error reaches the reader after the items that came before it. With a size
    of 0, it reads an item only when that is asked for.

    Attributes:
        read_at: when the generator gave the item that was delivered last, on the monotonic clock.
    """

    def __init__(self, items: AsyncGenerator[_Item, None], size: int) -> None:
        self._items: deque[tuple[_Item, float]] = deque()
        # Room is taken before an item is read, so that a stop never drops one that is in hand.
        self._room, self._reads_ahead = asyncio.Semaphore(size), size > 0
        self._changed, self._stopped, self.read_at = asyncio.Event(), False, 0.0
        self._task = asyncio.create_task(self._read(items))
        self._task.add_done_callback(lambda _: self._changed.set())

    def stop(self) -> None:
        """Read no more. The items that were read already are still delivered."""
        if not self._stopped:
            self._stopped = True
            self._task.cancel()

    async def aclose(self) -> None:
        """Stop, and wait until the generator has released what it holds."""
        self.stop()
        await asyncio.gather(self._task, return_exceptions=True)

    def __aiter__(self) -> Self:
        return self

    async def ready_within(self, seconds: float) -> bool:
        """Wait at most so long for an item or the end, and say whether either is there."""
        if not self._items:
            with suppress(TimeoutError):
                async with asyncio.timeout(seconds):
                    await self._until_ready()
        return bool(self._items) or self._task.done()

    async def __anext__(self) -> _Item:
        if not self._reads_ahead:
            self._room.release()
        await self._until_ready()
        if not self._items:
            if not (self._stopped and self._task.cancelled()):
                self._task.result()  # This raises the generator's error.
            raise StopAsyncIteration
        if self._reads_ahead:
            self._room.release()
        item, self.read_at = self._items.popleft()
        return item

    async def _until_ready(self) -> None:
        while not (self._items or self._task.done()):
            self._changed.clear()
            await self._changed.wait()

    async def _read(self, items: AsyncGenerator[_Item, None]) -> None:
        async with aclosing(items):
            await self._room.acquire()
            async for item in items:
                self._items.append((item, time.monotonic()))
                self._changed.set()
                await self._room.acquire()
