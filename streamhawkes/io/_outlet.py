"""Writing bytes to a file, a pipe or standard output without holding up the event loop or exit."""

import asyncio
import gzip
import io
import os
import sys
import threading
import time
from concurrent.futures import Future
from pathlib import Path
from typing import IO, Any

from streamhawkes._errors import InputError

# How long `close` waits for a cancelled write, so that a file does not end in mid-record.
_GRACE_SECONDS = 0.5


class Outlet:
    """Unbuffered output. It opens its file, and so empties it, only at the first write.

    Attributes:
        path: None for standard output.
    """

    def __init__(self, target: str | os.PathLike[str]) -> None:
        self.path = None if target == "-" or os.fspath(target) == "/dev/stdout" else Path(target)
        self._file: IO[Any] | None = None
        self._writing: Future[None] | None = None
        if self.path is not None:
            self.path = self.path.expanduser()
            _check_writable(self.path)

    def pack(self, data: bytes) -> bytes:
        """The bytes as they are stored. Each write to a .gz file is a whole gzip member."""
        packed = self.path is not None and self.path.suffix.lower() == ".gz"
        return gzip.compress(data, compresslevel=1, mtime=0) if packed else data

    async def write(self, data: bytes) -> None:
        """Write in a daemon thread, which a full pipe may hold for ever."""
        earlier, done = self._writing, Future[None]()
        done.set_running_or_notify_cancel()
        self._writing = done

        def work() -> None:
            try:
                if earlier is not None:
                    earlier.exception()
                self.write_now(data)
            except BaseException as error:
                done.set_exception(error)
            else:
                done.set_result(None)

        threading.Thread(target=work, daemon=True).start()
        await asyncio.wrap_future(done)

    def write_now(self, data: bytes) -> None:
        """Write all the bytes, however long it takes."""
        if self._file is None:
            self._file = _standard_output() if self.path is None else self.path.open("wb", 0)
        if isinstance(self._file, io.TextIOBase):
            self._file.write(data.decode())
        else:
            rest = memoryview(data)
            while rest:
                count: int | None = self._file.write(rest)
                if count is None:  # Someone has made the pipe non-blocking, and it is full.
                    time.sleep(0.005)
                rest = rest[count or 0 :]
        self._file.flush()

    async def close(self) -> None:
        if self._writing is not None and not self._writing.done():
            waiting = asyncio.wrap_future(self._writing)
            await asyncio.wait([waiting], timeout=_GRACE_SECONDS)
            if waiting.cancel():
                return
            waiting.exception()
        if self._file is not None and self.path is not None:
            self._file.close()


def _standard_output() -> IO[Any]:
    """Standard output without Python's buffer, which would fail again at exit on a closed pipe."""
    sys.stdout.flush()
    try:
        return os.fdopen(sys.stdout.fileno(), "wb", 0, closefd=False)
    except OSError:
        return getattr(sys.stdout, "buffer", sys.stdout)


def _check_writable(path: Path) -> None:
    if path.is_dir():
        raise InputError(f"{path} is a folder; give the name of a file to write")
    if not path.parent.is_dir():
        raise InputError(f"cannot write {path}: there is no folder {path.parent}; create it")
    if not os.access(path if path.exists() else path.parent, os.W_OK):
        raise InputError(f"cannot write {path}: permission denied; give another path")
