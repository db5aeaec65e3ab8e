"""Finding the files of an input, and getting at the bytes of a named pipe or standard input."""

import glob
import os
import re
import select
import stat
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from streamhawkes._base import counted
from streamhawkes.io._batch import EventBatch
from streamhawkes.io._reading import Reading
from streamhawkes.io.formats import CHUNK_BYTES, Parser, data_files, natural
from streamhawkes.io.times import TimeReader, kind_of

_POLL_SECONDS = 0.05


def are_paths(source: Any) -> bool:
    """Whether a source is a path or a list of them, and not data in memory."""
    if not isinstance(source, list | tuple):
        return isinstance(source, str | os.PathLike)
    if not source or not all(isinstance(item, str | os.PathLike) for item in source):
        return False
    first = source[0]
    if isinstance(first, os.PathLike):
        return True
    return kind_of(first) is None and bool(
        Path(first[:60]).exists() or re.search(r"\*|\.[a-z]\w*$", first)
    )


def name_of(source: Any) -> str:
    """A path, or a list of them, as messages name it."""
    if isinstance(source, list | tuple):
        return name_of(source[0]) + f" and {len(source) - 1:,} more" * (len(source) > 1)
    return "standard input" if source == "-" else str(os.fspath(source))


def path_of(source: Any) -> Path | None:
    """The path to open, of one that may be alone in a list; None for standard input."""
    source = source[0] if isinstance(source, list | tuple) else source
    return None if source == "-" or os.fspath(source) == "/dev/stdin" else Path(source).expanduser()


def files_of(source: Any, reading: Reading) -> list[Path] | None:
    """The regular files of paths, folders and globs, in natural order; None for a pipe."""
    sources = source if isinstance(source, list | tuple) else [source]
    found: dict[Path, Path] = {}
    for given in sources:
        reading.part = name_of(given)
        with explained(reading):
            files = _expanded(path_of(given), reading)
            if len(sources) > 1 and (files is None or reading.member is not None):
                raise reading.error(
                    "only whole regular files can be read with others; give it alone"
                )
            found |= {path.resolve(): path for path in files or ()}
    reading.part = None
    if not found:
        return None
    with explained(reading):
        reading.written_at = max(path.stat().st_mtime for path in found)
    paths = sorted(found.values(), key=natural)
    if len(paths) > 1:
        reading.note(f"read {counted(len(paths), 'file')} as one, from {paths[0]} to {paths[-1]}")
    return paths


def _expanded(path: Path | None, reading: Reading) -> list[Path] | None:
    if path is None:
        return None
    if path.is_dir():
        names = (file.relative_to(path).as_posix() for file in path.rglob("*") if file.is_file())
        return [path / name for name in data_files(names, reading)]
    if not path.exists():
        if archive := next((parent for parent in path.parents if parent.is_file()), None):
            reading.member = path.relative_to(archive).as_posix()
            return [archive]
        if re.search(r"[*?\[]", str(path)):
            matched = map(Path, glob.glob(str(path), recursive=True))  # noqa: PTH207
            if files := [file for file in matched if file.is_file()]:
                return files
            raise reading.error("no file fits this pattern; check it")
    return [path] if stat.S_ISREG(path.stat().st_mode) else None


def read_batches(
    source: Any, paths: Sequence[Path] | None, reading: Reading, time_reader: TimeReader
) -> Iterator[EventBatch]:
    """All the events of an input whose files are `paths`, or of a pipe, in its own order."""
    parser = Parser(reading, time_reader)
    for path in paths or ():
        reading.part = None if reading.member or path == path_of(reading.name) else str(path)
        with explained(reading):
            yield from parser.feed_file(path)
    reading.part = None
    if paths is None:
        for chunk in read_chunks(path_of(source), reading, reading.abandoned):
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
        except ValueError:  # select cannot watch descriptors above 1023; a plain read still works.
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
