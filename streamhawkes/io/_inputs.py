"""Getting at the bytes of a file, a named pipe or standard input."""

import os
import select
import stat
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from streamhawkes.io._batch import EventBatch
from streamhawkes.io._reading import Reading
from streamhawkes.io.formats import CHUNK_BYTES, MAGIC, Converter, Parser, parquet_rows
from streamhawkes.io.times import Clock

_POLL_SECONDS = 0.05


def name_of(source: str | os.PathLike[str]) -> str:
    """An input as messages name it."""
    return "standard input" if source == "-" else os.fspath(source)


def path_of(source: str | os.PathLike[str]) -> Path | None:
    """The path to open; None for standard input."""
    return None if source == "-" or os.fspath(source) == "/dev/stdin" else Path(source).expanduser()


def is_regular(path: Path | None, reading: Reading) -> bool:
    """Whether the input is a file that can be read twice. It refuses one that is not there."""
    if path is None:
        return False
    with explained(reading):
        mode = path.stat().st_mode
    if stat.S_ISDIR(mode):
        raise reading.error("it is a folder; give one file")
    return stat.S_ISREG(mode)


def read_batches(path: Path | None, reading: Reading, clock: Clock) -> Iterator[EventBatch]:
    """All the events of an input, in its own order."""
    if path is not None and is_regular(path, reading) and reading.format in (None, "parquet"):
        with explained(reading), path.open("rb") as file:
            head = file.read(len(MAGIC))
        if head == MAGIC:
            converter = Converter(reading, clock)
            for rows in parquet_rows(path, reading):
                yield from converter.feed(rows)
            yield from converter.finish()
            return
    parser = Parser(reading, clock)
    for chunk in read_chunks(path, reading, reading.abandoned):
        yield from parser.feed([chunk])
    if not reading.abandoned():
        yield from parser.finish()


def read_chunks(
    path: Path | None, reading: Reading, stopped: Callable[[], bool]
) -> Iterator[bytes]:
    """The bytes as soon as they are there, until the end or until `stopped()`."""
    with explained(reading):
        if path is not None:
            # Without O_NONBLOCK, opening a named pipe would wait for its writer.
            flags = os.O_RDONLY | getattr(os, "O_NONBLOCK", 0) | getattr(os, "O_BINARY", 0)
            descriptor = os.open(path, flags)
            try:
                yield from _poll(descriptor, stopped)
            finally:
                os.close(descriptor)
            return
        if sys.stdin is None:
            raise reading.error("it is closed; give a file")
        try:
            descriptor = sys.stdin.fileno()
        except OSError:
            data = getattr(sys.stdin, "buffer", sys.stdin).read()
            yield data.encode() if isinstance(data, str) else data
        else:
            yield from _poll(descriptor, stopped)


def _poll(descriptor: int, stopped: Callable[[], bool]) -> Iterator[bytes]:
    """Read only what is ready, so that no read is left waiting to take bytes after a stop.

    It goes past `sys.stdin`, whose lock a waiting thread would hold while Python exits.
    """
    while not stopped():
        try:
            if os.name == "posix" and not select.select([descriptor], [], [], _POLL_SECONDS)[0]:
                continue
        except ValueError:
            # select cannot watch descriptors above 1023; a plain read still works on them.
            os.set_blocking(descriptor, True)
        if stopped() or not (chunk := os.read(descriptor, CHUNK_BYTES)):
            return
        yield chunk


@contextmanager
def explained(reading: Reading) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise reading.error(f"{(error.strerror or str(error)).lower()}; check the path") from None
