"""The built-in sources: regular files, and live feeds of bytes or of Python objects."""

import asyncio
import os
from collections.abc import AsyncGenerator, AsyncIterable, Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from streamhawkes.io._batch import EventBatch, Source
from streamhawkes.io._clock import Clock
from streamhawkes.io._inbox import Inbox
from streamhawkes.io._inputs import is_regular, name_of, path_of, read_chunks
from streamhawkes.io._items import Items, as_feed, snapshot
from streamhawkes.io._lines import CHUNK_BYTES
from streamhawkes.io._order import in_order
from streamhawkes.io._parser import Parser
from streamhawkes.io._plugins import open_plugin, scheme_of
from streamhawkes.io._reading import Column, Reading, TimeColumns, Where
from streamhawkes.io._rows import BATCH_ROWS


def open_source(
    source: str | os.PathLike[str] | Source | AsyncIterable[Any] | Iterable[Any],
    *,
    time: TimeColumns | None = None,
    key: Column | None = None,
    type: Column | None = None,
    mark: Column | None = None,
    where: Where | None = None,
    time_unit: str | None = None,
    time_format: str | None = None,
    time_zone: str | None = None,
    format: str | None = None,
    encoding: str | None = None,
) -> Source:
    """A source of event batches. The options are those of `read_events`.

    Ties and order are left to the consumer, except that a regular file is sorted if it is not in
    time order within each key. The built-in sources also have `stop()`, after which `batches()`
    reads no more, yields what it has already taken from a live feed, and ends.

    Args:
        source: a path; ``"-"`` for standard input; a URL whose scheme is in the entry-point group
            ``streamhawkes.sources``; a `Source`, which is returned as it is; or an iterable,
            asynchronous or not, of numbers, dates, mappings, or arrays or lists of them.
    """
    options: dict[str, Any] = {
        "time": time,
        "key": key,
        "type": type,
        "mark": mark,
        "where": where,
        "time_unit": time_unit,
        "time_format": time_format,
        "time_zone": time_zone,
        "format": format,
        "encoding": encoding,
    }
    if isinstance(source, Source):
        return source
    if isinstance(source, str) and scheme_of(source):
        plugin: Source = open_plugin("source", source, options)
        return plugin
    if isinstance(source, str | os.PathLike):
        reading, path = Reading(name=name_of(source), **options), path_of(source)
        reading.finite = is_regular(path, reading)
        if reading.finite and path is not None:
            return _FileSource(path, reading)
        return _LiveSource(
            lambda inbox: read_chunks(path, reading, lambda: inbox.stopped),
            Parser(reading, Clock(reading)),
            CHUNK_BYTES,
            lambda chunk: (chunk, len(chunk)),
        )
    feed = as_feed(source)
    reading = Reading(name="feed", counted="event", finite=False, **options)
    return _LiveSource(lambda _: feed, Items(reading, Clock(reading)), BATCH_ROWS, snapshot)


class _FileSource:
    """A regular file."""

    def __init__(self, path: Path, reading: Reading) -> None:
        self._path = path
        self._reading = reading
        self._clock = Clock(reading)
        self._stopped = False

    def stop(self) -> None:
        self._stopped = True

    async def batches(self) -> AsyncGenerator[EventBatch, None]:
        closed = False
        batches = in_order(self._path, self._reading, self._clock, lambda: closed or self._stopped)
        try:
            while (batch := await asyncio.to_thread(next, batches, None)) is not None:
                yield batch
        finally:
            closed = True


class _LiveSource:
    """A feed that may fall silent. Only the inbox waits for it; the parser's threads never do."""

    def __init__(
        self,
        open_feed: Callable[[Inbox], AsyncIterable[Any] | Iterable[Any]],
        parser: Parser | Items,
        capacity: int,
        weigh: Callable[[Any], tuple[Any, int]],
    ) -> None:
        self._open_feed = open_feed
        self._parser = parser
        self._capacity = capacity
        self._weigh = weigh
        self._inbox: Inbox | None = None
        self._stopped = False

    def stop(self) -> None:
        self._stopped = True
        if self._inbox is not None:
            self._inbox.stop()

    async def batches(self) -> AsyncGenerator[EventBatch, None]:
        inbox = self._inbox = Inbox(self._capacity, self._weigh)
        if self._stopped:
            return
        inbox.start(self._open_feed(inbox))
        try:
            while True:
                items = await inbox.take()
                if not (items or inbox.exhausted):
                    return
                batches: Iterator[EventBatch]
                batches = self._parser.feed(items) if items else self._parser.finish()
                while (batch := await asyncio.to_thread(next, batches, None)) is not None:
                    yield batch
                if not items:
                    return
        finally:
            await inbox.close()
