"""The bytes of a file that grows, through rotation by renaming or by copying and truncating."""

import logging
import os
import time
import zlib
from collections.abc import Callable, Generator, Iterator
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from streamhawkes.io._positions import HEAD_BYTES
from streamhawkes.io.follow._rotation import Rotation
from streamhawkes.io.formats import CHUNK_BYTES

_log = logging.getLogger(__name__)

_POLL_SECONDS = 0.02
_SCAN_SECONDS = 1.0
# A writer may add to the renamed file for so long after the new one has its first bytes.
_LINGER_SECONDS = 1.0
TAIL_BYTES = 256
NEXT_FILE = b""


def ends_of(file: BinaryIO, offset: int) -> tuple[bytes, bytes]:
    """The first and the last bytes before an offset, at which the file is then left."""
    file.seek(0)
    head = file.read(min(offset, HEAD_BYTES))
    return head, file.read(offset - file.seek(max(offset - TAIL_BYTES, 0)))


class Tail:
    """Reads one file after another, until `stopped()`."""

    def __init__(self, path: Path, rotation: Rotation, stopped: Callable[[], bool]) -> None:
        self._path, self._rotation, self._stopped = path, rotation, stopped
        self._left: BinaryIO | None = None

    def chunks(self, file: BinaryIO | None) -> Iterator[bytes]:
        """The bytes from this file on, or from the live one, with `NEXT_FILE` between two files."""
        try:
            if file is None and not self._path.exists():
                _log.info("waiting for %s", self._path)
            file = file or self._open(self._path)
            while file is not None:
                file, head = yield from self._read(file)
                if self._stopped():
                    return
                successor = self._rotation.leave(file, head)
                self._watch(file)
                if file := self._open(successor):
                    yield NEXT_FILE
        finally:
            self._watch(None)
            if file is not None:
                file.close()

    def _read(self, file: BinaryIO) -> Generator[bytes, None, tuple[BinaryIO, bytes]]:
        """Yield a file's bytes. Returns what then holds them, which may be a copy, and its head."""
        head, tail = ends_of(file, file.tell())
        leave_at, scan_at = None, 0.0
        while not self._stopped():
            offset, now = file.tell(), time.monotonic()
            self._check_left()
            # Looked for before the read, so that no line written in between is passed over.
            named = self._named()
            if named is None or not os.path.samestat(named, os.fstat(file.fileno())):
                if leave_at is None and named is not None and named.st_size:
                    leave_at = now + _LINGER_SECONDS
                if now >= scan_at and offset >= os.fstat(file.fileno()).st_size:
                    scan_at = now + _SCAN_SECONDS
                    leave_at = now if self._rotation.has_later(file, head) else leave_at
            file.seek(offset - len(tail))
            data = file.read(len(tail) + CHUNK_BYTES)
            if not data.startswith(tail):
                return (yield from self._read_copy(file, head, offset))
            if new := data[len(tail) :]:
                head, tail = head + new[: HEAD_BYTES - len(head)], data[-TAIL_BYTES:]
                yield new
            elif leave_at is not None and now >= leave_at:
                break
            else:
                time.sleep(_POLL_SECONDS)
        return file, head

    def _read_copy(
        self, file: BinaryIO, head: bytes, offset: int
    ) -> Generator[bytes, None, tuple[BinaryIO, bytes]]:
        """The rest of a truncated file, from the copy that was made of it."""
        path = self._rotation.holder(len(head), zlib.crc32(head), rotated=True)
        if path is None:
            _log.warning(
                "%s was truncated, and no copy of it is beside it, so its last lines may be lost",
                self._path,
            )
            return file, head
        with path.open("rb", 0) as copy:
            head = copy.read(HEAD_BYTES)
            copy.seek(offset)
            yield from iter(lambda: copy.read(CHUNK_BYTES), b"")
            file.close()
            return os.fdopen(os.dup(copy.fileno()), "rb", 0), head

    def _open(self, path: Path) -> BinaryIO | None:
        """The file, once it is there. A rotated one that has been renamed again is looked for."""
        while not self._stopped():
            with suppress(FileNotFoundError):
                return path.open("rb", 0)
            time.sleep(_POLL_SECONDS)
            if path != self._path and self._left is not None:
                path = self._rotation.leave(self._left, b"")
        return None

    def _named(self) -> os.stat_result | None:
        with suppress(FileNotFoundError):
            return self._path.stat()
        return None

    def _watch(self, file: BinaryIO | None) -> None:
        """Keep an eye on the file that has just been left, in place of the one before."""
        if self._left is not None:
            self._left.close()
        self._left = file

    def _check_left(self) -> None:
        if self._left is None:
            return
        stat, named = os.fstat(self._left.fileno()), self._named()
        if not stat.st_nlink or (named is not None and os.path.samestat(stat, named)):
            self._watch(None)
        elif stat.st_size > self._left.tell():
            self._rotation.warn_of_growth(stat)
            self._watch(None)
