"""A bounded queue between two stages of a pipeline."""

import asyncio
import time
from collections import deque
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
        self._items: deque[tuple[_Item, float]] = deque()
        self._loop = asyncio.get_running_loop()
        # Room is taken before an item is read, so that a stop never drops one that is in hand.
        self._room, self._ahead = size, size > 0
        self._filled: asyncio.Future[None] | None = None
        self._freed: asyncio.Future[None] | None = None
        self._stopped, self.read_at = False, 0.0
        self._task = asyncio.create_task(self._pump(items))
        self._task.add_done_callback(lambda _: _wake(self._filled))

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
        if not (self._items or self._task.done()):
            self._filled = self._loop.create_future()
            timer = self._loop.call_later(seconds, _wake, self._filled)
            try:
                await self._filled
            finally:
                timer.cancel()
        return bool(self._items) or self._task.done()

    async def __anext__(self) -> _Item:
        if not self._ahead:
            self._make_room()
        while not self._items:
            if self._task.done():
                if not (self._stopped and self._task.cancelled()):
                    self._task.result()
                raise StopAsyncIteration
            self._filled = self._loop.create_future()
            await self._filled
        if self._ahead:
            self._make_room()
        item, self.read_at = self._items.popleft()
        return item

    def _make_room(self) -> None:
        self._room += 1
        _wake(self._freed)

    async def _pump(self, items: AsyncGenerator[_Item, None]) -> None:
        async with aclosing(items):
            while True:
                while not self._room:
                    self._freed = self._loop.create_future()
                    await self._freed
                self._room -= 1
                try:
                    self._items.append((await anext(items), time.monotonic()))
                except StopAsyncIteration:
                    return
                _wake(self._filled)


def _wake(sleeper: asyncio.Future[None] | None) -> None:
    if sleeper is not None and not sleeper.done():
        sleeper.set_result(None)
