"""A bounded buffer between a live feed and the event loop."""

import asyncio
import threading
from collections.abc import AsyncIterable, Callable, Iterable
from contextlib import suppress
from typing import Any

# How long a stop waits for an item that a thread is taking at that moment.
_GRACE_SECONDS = 0.2
# How many items a feed that never waits may give before other tasks get a turn.
_TURN = 1024


class Inbox:
    """Gathers what a feed gives while its reader is busy, and hands it all over at once.

    A feed is asked for an item only when there is room, so nothing is ever held outside the inbox.
    `measure` gives the thing to keep for an item, and how much of `capacity` it takes.
    """

    def __init__(self, capacity: int, measure: Callable[[Any], tuple[Any, int]]) -> None:
        self._capacity = capacity
        self._measure = measure
        self._loop = asyncio.get_running_loop()
        self._items: list[Any] = []
        self._load = 0
        self._lock = threading.Condition()
        self._filled = asyncio.Event()
        self._emptied = asyncio.Event()
        self._task: asyncio.Task[None] | None = None
        self._ended = False
        self._error: BaseException | None = None
        self.stopped = False
        self.exhausted = False

    def start(self, feed: AsyncIterable[Any] | Iterable[Any]) -> None:
        """Begin to take items. A plain iterable may block for ever, so it gets a daemon thread."""
        if isinstance(feed, AsyncIterable):
            self._task = asyncio.create_task(self._pull_async(feed))
            self._task.add_done_callback(lambda _: self._end())
        else:
            threading.Thread(target=self._pull, args=(feed,), daemon=True).start()

    async def take(self) -> list[Any]:
        """All that is there, once anything is; nothing at the end. The feed's error comes last."""
        while True:
            self._filled.clear()
            with self._lock:
                items, self._items, self._load, ended = self._items, [], 0, self._ended
                self._lock.notify()
            self._emptied.set()
            if not items and self._error is not None and ended:
                raise self._error
            if items or ended:
                return items
            await self._filled.wait()

    def stop(self) -> None:
        """Ask the feed for no more. Any thread may call this."""
        with self._lock:
            self.stopped = True
            self._lock.notify()
        self._soon(self._wind_down)

    async def close(self) -> None:
        """Stop, and let an asynchronous feed clean up."""
        self.stop()
        if self._task is not None:
            await asyncio.wait([self._task], timeout=_GRACE_SECONDS)

    def _wind_down(self) -> None:
        if self._task is not None and not self._task.cancelling():
            self._task.cancel()
        self._loop.call_later(_GRACE_SECONDS, self._end)

    def _soon(self, call: Callable[[], None]) -> None:
        with suppress(RuntimeError):  # The loop is closed, so nobody is waiting.
            self._loop.call_soon_threadsafe(call)

    def _put(self, item: Any) -> bool:
        """Keep an item, and say whether it is the only one, so that the reader may be asleep."""
        kept, size = self._measure(item)
        with self._lock:
            self._items.append(kept)
            self._load += size or 1
            return len(self._items) == 1

    def _end(self) -> None:
        with self._lock:
            self._ended = True
        self._soon(self._filled.set)

    def _pull(self, feed: Iterable[Any]) -> None:
        try:
            for item in feed:
                if self._put(item):
                    self._soon(self._filled.set)
                if self._load >= self._capacity:
                    with self._lock:
                        self._lock.wait_for(lambda: self._load < self._capacity or self.stopped)
                if self.stopped:
                    break
            self.exhausted = not self.stopped
        except BaseException as error:
            self._error = error
        self._end()

    async def _pull_async(self, feed: AsyncIterable[Any]) -> None:
        try:
            async for item in feed:
                if self._put(item):
                    self._filled.set()
                if len(self._items) % _TURN == 0:
                    await asyncio.sleep(0)
                while self._load >= self._capacity:
                    self._emptied.clear()
                    await self._emptied.wait()
                if self.stopped:
                    break
            self.exhausted = not self.stopped
        except Exception as error:
            self._error = error
