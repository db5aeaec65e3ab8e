"""Tailing a file that grows, through rotation by renaming or by copying and truncating."""

import os
import re
import time
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from typing import Any, BinaryIO

from streamhawkes.io._batch import EventBatch
from streamhawkes.io._clock import Clock
from streamhawkes.io._lines import CHUNK_BYTES
from streamhawkes.io._parser import Parser
from streamhawkes.io._reading import Reading
from streamhawkes.io._tally import Tally

_POLL_SECONDS = 0.02
# A file is known by so many of its first bytes, as rotation changes its name or its inode.
_HEAD_BYTES = 1 << 16
_NEXT_FILE = b""


class Follower:
    """Reads the chunks of one file after another, and parses each file from its own header."""

    def __init__(self, path: Path, reading: Reading) -> None:
        self._path, self._reading, self._clock = path, reading, Clock(reading)
        self._first = path
        self._begin(None)

    def seek(self, position: Any) -> None:
        """Go on from a batch's position, in whatever file now holds it."""
        if position is None:
            return
        found = "head" in position and self._holder(*position["head"], self._path)
        if not found:
            raise self._reading.error(
                "the checkpoint is of another input, as no file of this name, rotated or not, "
                "begins as that one did; put it back, or use a new checkpoint folder"
            )
        self._first = found
        self._clock.settle(position["clock"])
        self._begin(position)

    def feed(self, chunks: Iterable[bytes]) -> Iterator[EventBatch]:
        for is_data, run in groupby(chunks, bool):
            if is_data:
                data = b"".join(run)
                self._head += data[: _HEAD_BYTES - len(self._head)]
                yield from self._placed(self._parser.feed([data]))
            else:
                yield from self.finish()
                self._begin(None)

    def finish(self) -> Iterator[EventBatch]:
        if self._head:
            yield from self._placed(self._parser.finish())
        self._tally.finish()

    def chunks(self, stopped: Callable[[], bool]) -> Iterator[bytes]:
        """The bytes as they are written, with an empty chunk between two files."""
        file, head, tail = self._first.open("rb", 0), b"", b""
        try:
            while not stopped():
                offset = file.tell()
                # Looked for before the read, so that no line written in between is passed over.
                successor = self._successor(file)
                file.seek(offset - len(tail))
                data = file.read(len(tail) + CHUNK_BYTES)
                if not data.startswith(tail):
                    if copy := self._holder(len(head), zlib.crc32(head)):
                        with copy.open("rb") as rest:
                            rest.seek(offset)
                            yield from iter(lambda: rest.read(CHUNK_BYTES), b"")
                    successor = self._path
                elif new := data[len(tail) :]:
                    head, tail = head + new[: _HEAD_BYTES - len(head)], data[-256:]
                    yield new
                    continue
                if successor is None:
                    time.sleep(_POLL_SECONDS)
                    continue
                with suppress(FileNotFoundError):
                    file, old, head, tail = successor.open("rb", 0), file, b"", b""
                    old.close()
                    yield _NEXT_FILE
        finally:
            file.close()

    def _begin(self, position: Any) -> None:
        self._parser = Parser(self._reading, self._clock)
        self._tally, self._head = Tally(self._reading, position), b""
        self._settled = self._clock.settled()

    def _placed(self, batches: Iterator[EventBatch]) -> Iterator[EventBatch]:
        file = {"head": [len(self._head), zlib.crc32(self._head)], "clock": self._settled}
        for batch in self._tally.count(batches):
            yield replace(batch, position=batch.position | file)

    def _successor(self, file: BinaryIO) -> Path | None:
        """The file after this one, once its writer has moved on to a new one."""
        with suppress(FileNotFoundError):
            own, named = os.fstat(file.fileno()), self._path.stat()
            if named.st_size and not os.path.samestat(own, named):
                later = [
                    (found.st_mtime_ns, path)
                    for path in self._rotated()
                    if (found := path.stat()).st_mtime_ns > own.st_mtime_ns
                    and not os.path.samestat(own, found)
                ]
                return min(later)[1] if later else self._path
        return None

    def _rotated(self) -> list[Path]:
        """The files named like events.csv.1, events.csv-20240102 or events.2024-01-02.csv."""
        name, stem, suffix = map(re.escape, (self._path.name, self._path.stem, self._path.suffix))
        number = r"[._-]\d[\d._T-]*"
        pattern = re.compile(f"{name}{number}|{stem}{number}{suffix}")
        return [path for path in self._path.parent.iterdir() if pattern.fullmatch(path.name)]

    def _holder(self, length: int, checksum: int, *others: Path) -> Path | None:
        """The file that begins with these bytes."""
        for path in [*others, *self._rotated()]:
            with suppress(OSError), path.open("rb") as file:
                if zlib.crc32(file.read(length)) == checksum:
                    return path
        return None
