"""How clients are kept from taking the feed's time.

The server's threads share the interpreter with the feed, so each of them may work for only a share
of the time. A client that asks for more waits.
"""

import asyncio
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from http import HTTPStatus
from typing import TypeVar

from streamhawkes.serve._answers import Refusal

_Answer = TypeVar("_Answer")

# So many seconds of work may be done at once after a lull, as when a page loads.
_BURST_SECONDS = 0.25
_MOST_WAITING = 64


class Allowance:
    """A share of the time, for one thread."""

    def __init__(self, share: float) -> None:
        self._share, self._earned_at = share, 0.0

    def spend(self, seconds: float) -> None:
        """Count work that has just been done."""
        earliest = time.monotonic() - seconds - _BURST_SECONDS / self._share
        self._earned_at = max(self._earned_at, earliest) + seconds / self._share

    def wait(self) -> None:
        """Stop this thread until all its work has been earned."""
        if (owed := self._earned_at - time.monotonic()) > 0:
            time.sleep(owed)


class Worker:
    """A thread that answers one question at a time within an allowance, and has a bounded queue."""

    def __init__(self, name: str, share: float) -> None:
        self._thread, self._allowance = ThreadPoolExecutor(1, name), Allowance(share)
        self._waiting = 0

    async def ask(
        self, question: Callable[[], _Answer], clock: Callable[[], float] = time.thread_time
    ) -> _Answer:
        """`clock` measures the work. This thread's own does not see what polars does for it."""

        def answer() -> _Answer:
            self._allowance.wait()
            began = clock()
            try:
                return question()
            finally:
                self._allowance.spend(clock() - began)

        if self._waiting >= _MOST_WAITING:
            raise Refusal(HTTPStatus.TOO_MANY_REQUESTS, "too many requests wait; ask less often")
        self._waiting += 1
        try:
            return await asyncio.get_running_loop().run_in_executor(self._thread, answer)
        finally:
            self._waiting -= 1

    def close(self) -> None:
        self._thread.shutdown(wait=False, cancel_futures=True)
