"""The events of a followed file, with positions that hold through its rotation."""

import zlib
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import astuple, replace
from itertools import groupby
from pathlib import Path
from typing import Any, BinaryIO

from streamhawkes.io._batch import EventBatch
from streamhawkes.io._positions import HEAD_BYTES, PositionCounter, shares_a_path
from streamhawkes.io._reading import Reading
from streamhawkes.io.follow._rotation import Fingerprint, Rotation
from streamhawkes.io.follow._tail import TAIL_BYTES, Tail, ends_of
from streamhawkes.io.formats import Header, Parser
from streamhawkes.io.times import TimeFormat, TimeReader

_BOOKMARK_BYTES = 1 << 20


class FollowedFile:
    """Parses one file after another, each from its own header, or else from the last one.

    `chunks` reads bytes on one thread, and `feed` parses them on another. A batch's position has
    the events so far in the present file, that file's first bytes as a checksum ("head"), and the
    rotated files that were read before it ("past").

    Every megabyte, at the end of a line, it also gets a "bookmark" with all that the parser knows.
    A restart reads the file's opening for the layout, and then goes on from the last bookmark.
    """

    def __init__(self, path: Path, reading: Reading) -> None:
        self._path, self._reading, self._time_reader = path, reading, TimeReader(reading)
        self._rotation = Rotation(path)
        self._position: Any = None
        # The reader runs ahead of the parser: this is the past of each file between the two.
        self._pasts: deque[list[Fingerprint]] = deque()
        self._begin(None, None)

    def _begin(self, position: Any, header: Header | None) -> None:
        self._parser = Parser(self._reading, self._time_reader, header)
        self._positions, self._head = PositionCounter(self._reading, position, [self._path]), b""
        self._offset, self._tail, self._bookmark = 0, b"", dict[str, Any]()
        self._inherited = {"clock": self._time_reader.settled(), "header": header and list(header)}

    def seek(self, position: Any) -> None:
        """Go on from a batch's position, in whatever file now holds it; or take over from it."""
        self._begin(position, None)
        if "head" not in (position or {}):
            return
        if position.get("ended") and not shares_a_path(position, [self._path]):
            return
        self._position = position
        self._holder()
        self._time_reader.settle(position["clock"])
        if "way" in position:  # The checkpoint's name for the time's format.
            self._time_reader.format = TimeFormat(*position["way"])
            self._time_reader.parts = position["parts"]
        self._reading.fractional = set(position.get("fractional", ()))
        header = position["header"]
        self._begin(position, header and Header(*header))

    def feed(self, chunks: Iterable[bytes]) -> Iterator[EventBatch]:
        for is_data, run in groupby(chunks, bool):
            if is_data:
                yield from self._parse_in_pieces(b"".join(run))
                continue
            for _ in run:
                yield from self.finish()
                self._pasts.popleft()
                self._begin(self._positions.rotated(), self._parser.header)

    def finish(self) -> Iterator[EventBatch]:
        if self._head:
            yield from self._placed(self._parser.finish())
        self._positions.finish()

    def chunks(self, stopped: Callable[[], bool]) -> Iterator[bytes]:
        """The bytes as they are written, with an empty chunk between two files."""
        file = self._open_first()
        self._pasts.append(self._rotation.past)
        for chunk in Tail(self._path, self._rotation, stopped).chunks(file):
            if not chunk:
                self._pasts.append(self._rotation.past)
            yield chunk

    def _open_first(self) -> BinaryIO | None:
        file = None
        if self._position is None:
            with suppress(FileNotFoundError):
                file = self._path.open("rb", 0)
            self._rotation.start(file)
        else:
            file = self._holder().open("rb", 0)
            if bookmark := self._position.get("bookmark"):
                self._go_to(bookmark, file)
            self._rotation.resume(file, self._position["past"])
        return file

    def _parse_in_pieces(self, data: bytes) -> Iterator[EventBatch]:
        start = 0
        while end := data.find(b"\n", start + _BOOKMARK_BYTES) + 1 or data.rfind(b"\n", start) + 1:
            yield from self._parse(data[start:end])
            self._place_bookmark()
            start = end
        yield from self._parse(data[start:])

    def _parse(self, data: bytes) -> Iterator[EventBatch]:
        if data:
            self._head += data[: HEAD_BYTES - len(self._head)]
            self._offset += len(data)
            self._tail = (self._tail + data[-TAIL_BYTES:])[-TAIL_BYTES:]
            yield from self._placed(self._parser.feed([data]))

    def _place_bookmark(self) -> None:
        if self._bookmark and self._offset < self._bookmark["offset"] + _BOOKMARK_BYTES:
            return
        lines, counts = self._parser.lines, self._positions.counts()
        if lines and lines.next_line and counts:
            self._bookmark = {
                "opening": self._bookmark.get("opening", self._offset),
                "offset": self._offset,
                "tail": zlib.crc32(self._tail),
                "line": lines.next_line,
                "counts": counts,
                "clock": self._time_reader.settled(),
            }

    def _go_to(self, bookmark: dict[str, Any], file: BinaryIO) -> None:
        """Put the file and the parser at a bookmark; or at the start, if it no longer holds."""
        head, tail = ends_of(file, bookmark["offset"])
        file.seek(0)
        deque(self._parser.feed([file.read(bookmark["opening"])]), maxlen=0)
        if zlib.crc32(tail) != bookmark["tail"] or self._parser.lines is None:
            file.seek(0)
            self.seek(self._position)
            return
        self._parser.lines.skip_to(bookmark["line"])
        self._time_reader.settle(bookmark["clock"])
        self._positions.skip_to(bookmark["counts"])
        self._head, self._tail, self._offset = head, tail, file.seek(bookmark["offset"])
        self._bookmark = bookmark

    def _holder(self) -> Path:
        """The file, rotated since or not, that the position is in."""
        self._rotation.past = self._position["past"]
        if (found := self._rotation.holder(*self._position["head"])) is None:
            raise self._reading.error(
                "the checkpoint is of another input, as no file of this name, rotated or not, "
                "begins as that one did; put it back, let a run without `follow` read that input "
                "to its end, or use a new checkpoint folder"
            )
        return found

    def _placed(self, batches: Iterator[EventBatch]) -> Iterator[EventBatch]:
        file = {"head": [len(self._head), zlib.crc32(self._head)], "past": self._pasts[0]}
        for batch in self._positions.count(batches):
            # How the first rows were read depends on how many had been written, so it is kept.
            format, parts = self._time_reader.format, self._time_reader.parts
            read: Any = {"way": list(astuple(format)), "parts": parts, "year": format.year}
            read |= {"bookmark": self._bookmark, "fractional": sorted(self._reading.fractional)}
            yield replace(batch, position=batch.position | file | self._inherited | read)
