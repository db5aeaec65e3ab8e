"""A bounded queue between two stages of a pipeline."""

import asyncio
import time
from collections.abc import AsyncGenerator
from contextlib import aclosing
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
        self._queue: asyncio.Queue[tuple[_Item, float] | None] = asyncio.Queue()
        # Room is taken before an item is read, so that a stop never drops one that is in hand.
        self._room = asyncio.Semaphore(size)
        self._stopped, self._ahead, self.read_at = False, size > 0, 0.0
        self._task = asyncio.create_task(self._pump(items))
        self._task.add_done_callback(lambda _: self._queue.put_nowait(None))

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

    async def __anext__(self) -> _Item:
        if not self._ahead:
            self._room.release()
        entry = await self._queue.get()
        if entry is None:
            if not (self._stopped and self._task.cancelled()):
                self._task.result()
            raise StopAsyncIteration
        if self._ahead:
            self._room.release()
        item, self.read_at = entry
        return item

    async def _pump(self, items: AsyncGenerator[_Item, None]) -> None:
        async with aclosing(items):
            await self._room.acquire()
            async for item in items:
                self._queue.put_nowait((item, time.monotonic()))
                await self._room.acquire()
