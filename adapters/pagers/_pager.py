"""What the pagers share: an outbox that a task empties, and that is stored with the run's state."""

import asyncio
import copy
import json
import logging
import math
import time
from abc import ABC, abstractmethod
from collections import deque
from contextlib import suppress
from typing import Any, NamedTuple, Self

import aiohttp

from streamhawkes import InputError, StreamHawkesError
from streamhawkes.io import RecordBatch, encode_records

from ._receiver import NotDeliveredError, Receiver

_log = logging.getLogger("streamhawkes.adapters.pagers")

MOST_WAITING = 10_000
"""The lines that an outbox holds."""

_FORMAT = 1
_FIELDS = ("id", "key", "status", "kind", "part_of")
_FIRST_PAUSE, _LONGEST_PAUSE = 0.25, 10.0
_SECONDS_A_WARNING = 60.0
# At the end of a run: the wait for the outbox if it will be stored, and for each post if not.
_SECONDS_TO_FLUSH, _SECONDS_TO_GIVE_UP = 5.0, 30.0


class Page(NamedTuple):
    """An incident's opening or closing.

    Attributes:
        since: when the sink was told of the opening, in seconds since 1970.
        is_overdue: whether the incident has closed while its opening was held up.
    """

    line: dict[str, Any]
    since: float
    is_overdue: bool = False

    @property
    def id(self) -> str:
        return str(self.line["id"])

    @property
    def is_open(self) -> bool:
        return bool(self.line["status"] == "open")


class Pager(ABC):
    """A sink of incidents whose `write` does not wait for the receiver.

    Its position is the outbox and the incidents that are open, so a restart goes on with both.
    A line leaves the outbox once the receiver has taken it, and so is delivered at least once.
    """

    _seconds_to_resend = math.inf

    def __init__(self, receiver: Receiver, format: str) -> None:
        if format != "jsonl":
            raise InputError(f"{receiver.name} takes JSON, not {format}; give no format")
        self._receiver = receiver
        self._start_empty()

    def _start_empty(self) -> None:
        self._outbox: deque[Page] = deque()
        self._open: dict[str, Page] = {}
        self._partitions: dict[int, Self] = {}
        self._sender: asyncio.Task[None] | None = None
        self._written, self._attempted = asyncio.Event(), asyncio.Event()
        self._problem: str | None = None
        self._is_stored, self._lost, self._next_warning = False, 0, 0.0

    def __repr__(self) -> str:
        return f"<{self._receiver.name}>"

    @property
    def backlog(self) -> int:
        """The lines that wait, also in its partitions' sinks."""
        return len(self._outbox) + sum(sink.backlog for sink in self._partitions.values())

    @property
    def lost(self) -> int:
        """The lines that a full outbox has dropped."""
        return self._lost + sum(sink.lost for sink in self._partitions.values())

    def for_partition(self, partition: int) -> Self:
        """A sink with the same receiver, for the incidents of one partition."""
        sink = copy.copy(self)
        Pager._start_empty(sink)
        if earlier := self._partitions.get(partition):
            self._lost += earlier.lost
        self._partitions = {**self._partitions, partition: sink}  # A scrape may be reading it.
        return sink

    async def write(self, records: RecordBatch) -> None:
        """Put the lines into the outbox, but not those that the fleet's incident explains."""
        if missing := [name for name in _FIELDS if name not in records.frame.columns]:
            raise InputError(
                f"{self._receiver.name} takes incidents, and these records have no {missing[0]!r}; "
                "give its URL to `incidents`"
            )
        for line in map(json.loads, encode_records(records.frame) if len(records.frame) else ()):
            page = Page(line, time.time())
            opening = self._open.pop(page.id, None)
            if opening is None and line["part_of"] is not None:
                continue
            page = page._replace(since=opening.since) if opening else page
            if page.is_open:
                self._open[page.id] = page
            self._enqueue(page, opening)
            self._wake_the_sender()
            await self._make_room()

    def resume(self, position: Any, rewind: bool) -> None:
        """Go on with what a pager had stored, also one of another kind or with another URL."""
        self._is_stored = True
        if not (isinstance(position, dict) and "pager" in position):
            return
        if position["format"] != _FORMAT:
            raise InputError(
                f"the stored pages have format {position['format']}; run the version that wrote it"
            )
        stored = position["pager"]
        self._outbox = deque(Page(*page) for page in stored["outbox"])
        self._open = {page.id: page for page in (Page(*page) for page in stored["open"])}
        self._wake_the_sender()

    async def commit(self) -> dict[str, Any]:
        """The position. It holds nothing of the URL."""
        self._is_stored = True
        stored = {"outbox": list(self._outbox), "open": list(self._open.values())}
        return {"format": _FORMAT, "pager": stored}

    async def flush(self) -> None:
        """Give a receiver that works a little time to empty the outbox."""
        try:
            async with asyncio.timeout(_SECONDS_TO_FLUSH):
                while self._outbox and self._problem is None:
                    await self._next_attempt()
        except TimeoutError:
            self._problem = "it is slow"

    async def close(self) -> None:
        """Stop sending. If the outbox is stored nowhere, deliver it first, or raise."""
        partitions = (sink.close() for sink in self._partitions.values())
        for error in await asyncio.gather(self._close(), *partitions, return_exceptions=True):
            if error is not None:
                raise error

    @abstractmethod
    def _next_pages(self) -> list[Page]:
        """The first of the outbox, as many as go into one post."""

    @abstractmethod
    async def _post(self, session: aiohttp.ClientSession, pages: list[Page]) -> None: ...

    async def _resend(self, session: aiohttp.ClientSession) -> None:  # noqa: B027
        """Remind the receiver of the open incidents, if it needs that."""

    def _enqueue(self, page: Page, opening: Page | None) -> None:
        self._outbox.append(page)

    def _wake_the_sender(self) -> None:
        if self._sender is None:
            self._sender = asyncio.get_running_loop().create_task(self._send_forever())
            self._sender.add_done_callback(lambda _: self._attempted.set())
        elif self._sender.done():
            self._sender.result()  # It ends only by an error.
        self._written.set()

    async def _next_attempt(self) -> None:
        """Wait until a post has succeeded or failed."""
        self._wake_the_sender()
        self._attempted.clear()
        await self._attempted.wait()

    async def _make_room(self) -> None:
        """A full outbox waits for a receiver that works. For one that fails, it drops a line."""
        while len(self._outbox) > MOST_WAITING and self._problem is None:
            await self._next_attempt()
        if len(self._outbox) > MOST_WAITING:
            self._lost += 1
            dropped = json.dumps(self._outbox.popleft().line)
            _log.error(
                "the outbox of %s is full, so this is lost: %s", self._receiver.name, dropped
            )

    async def _send_forever(self) -> None:
        pause, resend_at = _FIRST_PAUSE, 0.0
        async with self._receiver.session() as session:
            while True:
                try:
                    if self._outbox:
                        await self._send(session, self._next_pages())
                    if self._open and time.monotonic() >= resend_at:
                        resend_at = time.monotonic() + self._seconds_to_resend
                        await self._resend(session)
                except NotDeliveredError as error:
                    self._note(str(error))
                    await asyncio.sleep(pause)
                    pause, resend_at = min(2 * pause, _LONGEST_PAUSE), 0.0
                    continue
                self._note(None)
                pause = _FIRST_PAUSE
                if not self._outbox:
                    self._written.clear()
                    will_resend = self._open and resend_at < math.inf
                    wait = resend_at - time.monotonic() if will_resend else None
                    with suppress(TimeoutError):
                        async with asyncio.timeout(wait):
                            await self._written.wait()

    async def _send(self, session: aiohttp.ClientSession, pages: list[Page]) -> None:
        try:
            await self._post(session, pages)
        except NotDeliveredError as error:
            if error.is_refusal:  # The other incidents must not wait behind this one.
                self._outbox = deque(sorted(self._outbox, key=lambda page: page.id == pages[0].id))
            raise
        for page in pages:
            with suppress(ValueError):  # It may have been dropped or replaced meanwhile.
                self._outbox.remove(page)

    def _note(self, problem: str | None) -> None:
        """Log how the receiver fails, now and then, and when it works again."""
        name, now = self._receiver.name, time.monotonic()
        if problem is not None and now >= self._next_warning:
            self._next_warning = now + _SECONDS_A_WARNING
            _log.warning("%s fails (%s); trying again, with %d lines", name, problem, self.backlog)
        elif problem is None and self._problem is not None:
            _log.info("%s works again", name)
        self._problem = problem
        self._attempted.set()

    async def _close(self) -> None:
        try:
            give_up_at = time.monotonic() + _SECONDS_TO_GIVE_UP
            with suppress(TimeoutError):
                while self._outbox and not self._is_stored:
                    await asyncio.wait_for(self._next_attempt(), give_up_at - time.monotonic())
                    if self._problem is None:
                        give_up_at = time.monotonic() + _SECONDS_TO_GIVE_UP
        finally:
            if self._sender is not None:
                self._sender.cancel()
                await asyncio.wait([self._sender])
        left, self._outbox, self._sender = self._outbox, deque(), None
        name = self._receiver.name
        if left and self._is_stored:
            _log.warning("%d lines for %s stay with the state, for the next run", len(left), name)
        elif left:
            for page in left:
                _log.error("not delivered: %s", json.dumps(page.line))
            raise StreamHawkesError(
                f"{name} fails ({self._problem}), so {len(left):,} lines were not delivered; "
                "a `checkpoint` keeps them for the next run"
            )
