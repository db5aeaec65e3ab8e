"""The built-in sources: regular files, and live feeds of bytes or of Python objects."""

import asyncio
import os
from collections.abc import AsyncGenerator, AsyncIterable, Callable, Iterable, Iterator, Sequence
from contextlib import aclosing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from streamhawkes._base import InputError, refuse_if_forked
from streamhawkes.io._batch import EventBatch, Source
from streamhawkes.io._inbox import Inbox
from streamhawkes.io._inputs import are_paths, explained, files_of, name_of, path_of, read_chunks
from streamhawkes.io._plugins import open_plugin, scheme_of
from streamhawkes.io._positions import (
    PositionCounter,
    extent,
    is_built_in,
    shares_a_path,
    taken_over,
)
from streamhawkes.io._reading import Column, Reading, TimeColumns, Where
from streamhawkes.io._sorting import Order, in_order
from streamhawkes.io._survey import Survey
from streamhawkes.io.follow import FollowedFile, Rotation
from streamhawkes.io.formats import BATCH_ROWS, CHUNK_BYTES, Items, Parser, as_feed, detached
from streamhawkes.io.times import TimeReader

# So little text is parsed in less time than a thread would take to wake.
_FEW_BYTES = 2048


def open_source(
    source: str | os.PathLike[str] | Source | AsyncIterable[Any] | Iterable[Any],
    *,
    time: TimeColumns | None = None,
    key: Column | None = None,
    type: Column | None = None,
    mark: Column | None = None,
    where: Where | None = None,
    match: str | None = None,
    time_unit: str | None = None,
    time_format: str | None = None,
    time_zone: str | None = None,
    format: str | None = None,
    encoding: str | None = None,
    follow: bool = False,
) -> Source:
    """Open an input for streaming. `Pipeline` does this for you.

    Ties and order are left to the consumer, except that a regular file is sorted if it is not in
    time order within each key. The built-in sources also have `stop()`, after which `batches()`
    reads no more, yields what it has already taken from a live feed, and ends.

    Args:
        source: a path, a folder, a glob or a list of them; ``"-"`` for standard input; a URL
            whose scheme is in the entry-point group ``streamhawkes.sources``; a `Source`, which is
            returned as it is; or an iterable, asynchronous or not, of numbers, dates, mappings, or
            arrays or lists of them.
        time, key, type, mark, where, match: what to read, as for `read_events`.
        time_unit, time_format, time_zone, format, encoding: how, as for `read_events`.
        follow: wait at a file's end for more, also through rotation.

    Returns:
        A `Source`, whose `batches()` yields `EventBatch`es.

    >>> async def times_in(source):
    ...     return [time async for batch in source.batches() for time in batch.times.tolist()]
    >>> asyncio.run(times_in(open_source([0.5, 2.0])))
    [0.5, 2.0]
    """
    options = Reading.options_among(locals())
    refuse_if_forked()
    if follow and (scheme_of(source) or not isinstance(source, str | os.PathLike)):
        raise InputError("only a file can be followed; leave out `follow`")
    if isinstance(source, Source):
        return source
    if isinstance(source, str) and scheme_of(source):
        if match is not None:
            raise InputError("`match` is for the lines of a log; choose messages with `where`")
        plugin: Source = open_plugin("source", source, options)
        return plugin
    if are_paths(source):
        reading, path = Reading(name=name_of(source), **options), path_of(source)
        # Between a rename and the writer's next line, only the rotated files are there.
        between = follow and path is not None and not path.exists() and Rotation(path).files()
        paths = [path] if path and between else files_of(source, reading)
        reading.finite = bool(paths) and not follow
        if paths and follow and paths != [path]:
            raise reading.error("only one file can be followed; give that, or leave out `follow`")
        if paths:
            return _FollowedSource(paths[0], reading) if follow else _FileSource(paths, reading)
        chunks = partial(read_chunks, path, reading)
        return _LiveSource(reading, Parser(reading, TimeReader(reading)), chunks)
    reading = Reading(name="feed", counted="event", finite=False, **options)
    feed = as_feed(source)
    kind = _ListSource if isinstance(feed, Sequence) else _LiveSource
    return kind(reading, Items(reading, TimeReader(reading)), lambda _: feed, BATCH_ROWS, detached)


def resume_source(source: Source, position: Any) -> bool:
    """Set a source to go on from a checkpoint's position, which may be that of another source.

    Returns whether the source can be read again, so that what followed the position is repeated.
    """
    seek = getattr(source, "seek", None)
    if is_built_in(position) and not (seek and isinstance(source, BuiltIn)):
        name = source.reading.name if isinstance(source, BuiltIn) else type(source).__name__
        start, position = taken_over(position, name), None
        if isinstance(source, BuiltIn):
            source.position = start
    if seek:
        seek(position)
    return seek is not None


class BuiltIn:
    """The base of the built-in sources. A pipeline may set its attributes before it starts.

    Attributes:
        reading: how it is read.
        order: what a regular file is sorted for.
        position: that of every batch of a source that cannot be read again.
    """

    live = True

    def __init__(self, reading: Reading) -> None:
        self.reading = reading
        self.order: Order = "key"
        self.position: Any = None
        self._stopped = False
        self._positions: PositionCounter | None = None

    def stop(self) -> None:
        self._stopped = True

    async def _hand_over(self, batches: Iterator[EventBatch]) -> AsyncGenerator[EventBatch, None]:
        """Make the batches on a worker thread, and give each its position."""
        if self._positions is not None:
            batches = self._positions.count(batches)
        while (batch := await asyncio.to_thread(next, batches, None)) is not None:
            yield self._placed(batch)

    def _placed(self, batch: EventBatch) -> EventBatch:
        return batch if self.position is None else replace(batch, position=self.position)


class _Finite(BuiltIn):
    """A source that ends, and gives the same events when it is read again."""

    live = False

    def seek(self, position: Any) -> None:
        self._positions = PositionCounter(self.reading, position)

    def _end(self, notes: dict[str, Any]) -> Iterator[EventBatch]:
        if self._positions is not None and not self._stopped:
            yield self._positions.end(notes)


class _FileSource(_Finite):
    """Regular files."""

    def __init__(self, paths: list[Path], reading: Reading) -> None:
        super().__init__(reading)
        self._paths, self._time_reader = paths, TimeReader(reading)

    def seek(self, position: Any) -> None:
        self._positions = PositionCounter(self.reading, position, self._paths)
        if shares_a_path(position, self._paths) and (year := position.get("year")):
            # Dates without a year keep the one that they were given, however old the file gets.
            self._time_reader.format = replace(self._time_reader.format, year=year)

    async def batches(self) -> AsyncGenerator[EventBatch, None]:
        closed, time_reader = False, self._time_reader
        notes = {} if self._positions is None else await asyncio.to_thread(self._notes)
        self.reading.abandoned = lambda: closed or self._stopped
        try:
            async for batch in self._hand_over(
                in_order(self._paths, self.reading, time_reader, self.order)
            ):
                year = batch.position and time_reader.format.year
                yield replace(batch, position=batch.position | {"year": year}) if year else batch
        finally:
            closed = True
        for batch in self._end(
            notes | {"clock": time_reader.settled(anew=True), "year": time_reader.format.year}
        ):
            yield batch

    def _notes(self) -> dict[str, Any]:
        """What a later run needs to tell that the last file has grown, and to follow a lone one."""
        path = self._paths[-1]
        with explained(self.reading), path.open("rb") as file:
            last = extent(path)
            if len(self._paths) > 1:
                return {"last": last}
            (rotation := Rotation(path)).start(file)
        return {"last": last, "head": last[2:], "past": rotation.past, "header": None}


class _LiveSource(BuiltIn):
    """A feed that may fall silent. Only the inbox waits for it; the parser never does.

    Args:
        feed: gives the bytes or the objects, from a call that tells whether to stop.
        capacity, measure: as for `Inbox`; by default those for bytes.
    """

    def __init__(
        self,
        reading: Reading,
        parser: Parser | Items | FollowedFile,
        feed: Callable[[Callable[[], bool]], AsyncIterable[Any] | Iterable[Any]],
        capacity: int = CHUNK_BYTES,
        measure: Callable[[Any], tuple[Any, int]] = lambda chunk: (chunk, len(chunk)),
    ) -> None:
        super().__init__(reading)
        self._parser, self._feed, self._room = parser, feed, (capacity, measure)
        self._inbox: Inbox | None = None

    def stop(self) -> None:
        self._stopped = True
        if self._inbox is not None:
            self._inbox.stop()

    async def batches(self) -> AsyncGenerator[EventBatch, None]:
        if self._stopped:
            return
        inbox = self._inbox = Inbox(*self._room)
        inbox.start(self._feed(lambda: inbox.stopped))
        survey = Survey(self.reading)
        try:
            while items := await inbox.take():
                if self.live and survey.count and (batches := self._at_once(items)) is not None:
                    for batch in batches:
                        survey.add(batch)
                        yield self._placed(batch)
                    continue
                async for batch in self._hand_over(self._parser.feed(items)):
                    survey.add(batch)
                    yield batch
            if inbox.exhausted:
                async for batch in self._hand_over(self._parser.finish()):
                    survey.add(batch)
                    yield batch
            survey.tell()
        finally:
            await inbox.close()

    def _at_once(self, items: list[Any]) -> Iterable[EventBatch] | None:
        """The events, if they are so little work that it is done on the event loop."""
        if isinstance(self._parser, Items):
            return None if (batch := self._parser.at_once(items)) is None else [batch]
        is_little = all(items) and sum(map(len, items)) <= _FEW_BYTES and not self.reading.packed
        return self._parser.feed(items) if is_little else None


class _FollowedSource(_LiveSource):
    """A file that grows and is rotated."""

    def __init__(self, path: Path, reading: Reading) -> None:
        file = FollowedFile(path, reading)
        super().__init__(reading, file, file.chunks)
        self.seek = file.seek


class _ListSource(_LiveSource, _Finite):
    """A list, an array or a data frame."""

    async def batches(self) -> AsyncGenerator[EventBatch, None]:
        async with aclosing(super().batches()) as batches:
            async for batch in batches:
                yield batch
        for batch in self._end({}):
            yield batch
