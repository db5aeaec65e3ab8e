"""Writing bytes to a file, a pipe or standard output without holding up the event loop or exit."""

import asyncio
import glob
import gzip
import io
import logging
import os
import stat
import sys
import threading
import time
import weakref
import zlib
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from functools import cached_property, partial
from pathlib import Path
from queue import SimpleQueue
from typing import IO, Any

from streamhawkes._base import InputError, check_writable, sync_file, sync_folder

_log = logging.getLogger(__name__)

# How long `close` waits for a cancelled write, so that a file does not end in mid-record.
_GRACE_SECONDS = 0.5
# How many of a file's last bytes a position vouches for.
_TAIL_BYTES = 1 << 16

_Jobs = SimpleQueue[tuple[Callable[[], None], Future[None]] | None]


class Output:
    """Unbuffered output. It opens its file, and so empties it, only at the first write.

    The file may be rotated. Writes are appended, so they follow a truncation, and they go to a new
    file at the path once the old one has been renamed or removed.

    Attributes:
        path: None for standard output.
        kept: how many bytes of an existing file stay, as a checkpoint vouches for them.
        header: the stored bytes that go first into an empty file, also after a rotation.
        header_due: whether they go before the next write in any case, as in a pipe.
    """

    def __init__(self, target: str | os.PathLike[str]) -> None:
        self.path = None if target == "-" or os.fspath(target) == "/dev/stdout" else Path(target)
        self.kept, self.header, self.header_due = 0, b"", False
        self._file: IO[Any] | None = None
        self._writing: Future[None] | None = None
        self._jobs: _Jobs = SimpleQueue()
        if self.path is not None:
            self.path = self.path.expanduser()
            check_writable(self.path, in_place=True)

    def pack(self, data: bytes) -> bytes:
        """The bytes as they are stored. Each write to a .gz file is a whole gzip member."""
        return gzip.compress(data, compresslevel=1, mtime=0) if self._packed else data

    def resume(self, position: list[int] | None, rewind: bool) -> None:
        """Continue the file after a restart.

        With `rewind` the source will repeat what followed the position, which `commit` gave, so the
        file is cut there. Otherwise only a last half line is cut.
        """
        path = self.path
        if path is None or (path.exists() and not path.is_file()):
            return
        if self._packed and not rewind:
            raise InputError(
                f"{path}: a gzip file cannot be continued after a crash unless the source can be "
                "read again; write it without .gz"
            )
        size = self.size
        if not rewind:
            while size and b"\n" not in (tail := _tail(path, size)):
                size -= len(tail)
            self.kept = size and size - len(tail.rpartition(b"\n")[2])
        elif position is not None and position[0]:
            if self.holds(position):
                self.kept = position[0]
            else:
                self._resume_rotated(path, position)

    def _resume_rotated(self, path: Path, position: list[int]) -> None:
        """Start the file anew, and cut from the rotated one the records that will come again."""
        for other in path.parent.glob(f"{glob.escape(path.name.partition('.')[0])}*"):
            if other.is_file() and os.access(other, os.R_OK) and _holds(other, position):
                if other.stat().st_size > position[0]:
                    os.truncate(other, position[0])
                _log.info("%s has been rotated to %s, so it starts anew", path, other)
                return
        if self.size:
            raise InputError(
                f"{path} is not the output that the checkpoint continues, whose first "
                f"{position[0]:,} bytes are written already; put that file back, move this one "
                "away, or write to another"
            )
        _log.warning(
            "%s has been rotated or removed, so it starts anew; after a kill, its first records "
            "may also end the old file", path,
        )  # fmt: skip

    @property
    def size(self) -> int:
        """The file's size; 0 if there is none."""
        return self.path.stat().st_size if self.path and self.path.is_file() else 0

    def holds(self, position: list[int] | None) -> bool:
        """Whether the file has what was written up to a position of `commit`."""
        return bool(self.path and position and self.size and _holds(self.path, position))

    def begins_with(self, text: bytes) -> bool:
        if not (self.path and self.size):
            return False
        with gzip.open(self.path) if self._packed else self.path.open("rb") as file:
            return file.read(len(text)) == text

    def finish(self) -> None:
        """Commit and close, when no write is under way."""
        self.commit()
        if self._file is not None:
            self._file.close()

    def commit(self) -> list[int] | None:
        """Put what was written on the disk, and give its length and a checksum of its end."""
        if self._file is not None or self.kept:
            self.write_now(b"")
        if self._file is None or self.path is None or not self.path.is_file():
            return None
        with self._named():
            sync_file(self._file.fileno())
            sync_folder(self.path.parent)
        end = os.fstat(self._file.fileno()).st_size
        self._file.seek(max(end - _TAIL_BYTES, 0))
        return [end, zlib.crc32(self._file.read(_TAIL_BYTES))]

    @cached_property
    def _packed(self) -> bool:
        return self.path is not None and self.path.suffix.lower() == ".gz"

    @contextmanager
    def _named(self) -> Iterator[None]:
        """Put the file's name in an error, such as that of a full disk."""
        try:
            yield
        except OSError as error:
            if self.path is not None:
                error.filename = os.fspath(self.path)
            raise

    async def write(self, data: bytes) -> None:
        await self.in_turn(partial(self.write_now, data))

    async def in_turn(self, work: Callable[[], None]) -> None:
        """Do some writing in a daemon thread. An executor's would block the exit at a full pipe."""
        if self._writing is None:
            threading.Thread(target=_serve, args=(self._jobs,), daemon=True).start()
            weakref.finalize(self, self._jobs.put, None)
        done = self._writing = Future[None]()
        done.set_running_or_notify_cancel()
        self._jobs.put((work, done))
        await asyncio.wrap_future(done)

    def write_now(self, data: bytes) -> None:
        """Write all the bytes, however long it takes."""
        with self._named():
            file = self._file = self._open() if self._file is None else self._current(self._file)
            if self.header_due or (self._is_regular(file) and not os.fstat(file.fileno()).st_size):
                data, self.header_due = self.header + data, False
            if isinstance(file, io.TextIOBase):
                file.write(str(data, "utf-8"))
            else:
                rest = memoryview(data)
                while rest:
                    count: int | None = file.write(rest)
                    if count is None:  # Someone has made the pipe non-blocking, and it is full.
                        time.sleep(0.005)
                    rest = rest[count or 0 :]
            file.flush()

    def _open(self) -> IO[Any]:
        if self.path is None:
            return _standard_output()
        if self.path.exists() and not self.path.is_file():
            return self.path.open("wb", 0)
        file = self.path.open("a+b", 0)
        file.truncate(self.kept)
        return file

    def _is_regular(self, file: IO[Any]) -> bool:
        return self.path is not None and stat.S_ISREG(os.fstat(file.fileno()).st_mode)

    def _current(self, file: IO[Any]) -> IO[Any]:
        """The open file; or a new one at the path, if that has been renamed or removed."""
        if self.path is None or not self._is_regular(file):
            return file
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(file.fileno()), self.path.stat()):
                return file
        with file:
            sync_file(file.fileno())
            return self.path.open("a+b", 0)

    async def close(self) -> None:
        if self._writing is not None and not self._writing.done():
            waiting = asyncio.wrap_future(self._writing)
            await asyncio.wait([waiting], timeout=_GRACE_SECONDS)
            if waiting.cancel():
                return
            waiting.exception()
        if self._file is not None and self.path is not None:
            self._file.close()


def _serve(jobs: _Jobs) -> None:
    for work, done in iter(jobs.get, None):
        try:
            done.set_result(work())
        except BaseException as error:
            done.set_exception(error)
        del work, done  # They hold the output, whose end is this thread's.


def _holds(path: Path, position: list[int]) -> bool:
    end, checksum = position
    return 0 < end <= path.stat().st_size and zlib.crc32(_tail(path, end)) == checksum


def _tail(path: Path, end: int) -> bytes:
    with path.open("rb") as file:
        return file.read(end - file.seek(max(end - _TAIL_BYTES, 0)))


def _standard_output() -> IO[Any]:
    """Standard output without Python's buffer, which would fail again at exit on a closed pipe."""
    sys.stdout.flush()
    try:
        return os.fdopen(sys.stdout.fileno(), "wb", 0, closefd=False)
    except OSError:
        return getattr(sys.stdout, "buffer", sys.stdout)
