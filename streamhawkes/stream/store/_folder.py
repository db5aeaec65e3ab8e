"""A folder with the last two checkpoints, each an SQLite database with a row for each key.

The two take turns. A commit brings the older one up to date in one transaction, and then renames it
to the next number, so the last one is never touched.
"""

import errno
import logging
import os
import shutil
import sqlite3
import sys
import time
import zlib
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from itertools import chain, islice
from pathlib import Path
from typing import BinaryIO, NamedTuple
from weakref import WeakValueDictionary

from streamhawkes._base import InputError, sync_folder
from streamhawkes.stream.store._saved import DamagedStateError, Saved

_log = logging.getLogger(__name__)

DAMAGE = (DamagedStateError, sqlite3.DatabaseError)

_TABLES = """
CREATE TABLE head (number INTEGER, keys INTEGER, state BLOB);
CREATE TABLE keys (name BLOB PRIMARY KEY, checksum INTEGER, record BLOB);
"""
_DELETE = "DELETE FROM keys WHERE name IN (VALUES {rows})"
_PUT = """
INSERT INTO keys VALUES {rows}
ON CONFLICT (name) DO UPDATE SET checksum = excluded.checksum, record = excluded.record
"""
# After each statement, its thread has to wait for the interpreter, which a busy feed has.
_ROWS_A_STATEMENT = 256
_SECONDS_TO_LET_GO = 10.0
_held: WeakValueDictionary[Path, "Checkpoints"] = WeakValueDictionary()


class Changes(NamedTuple):
    """What a commit is to write.

    Attributes:
        head: all that belongs to no one key.
        records: those of the keys that have changed; None for one that has been forgotten.
        keys: how many keys that leaves.
        round: the last of the bank's rounds that they cover.
    """

    head: Saved
    records: Mapping[str | None, bytes | None]
    keys: int
    round: int


class Checkpoints:
    """Holds the folder for one process, until `close` or that process's end."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder).expanduser()
        if self.folder.is_file():
            raise InputError(f"{self.folder} is a file; give a folder for the checkpoints")
        self.folder.mkdir(parents=True, exist_ok=True)
        # A run of this process whose reader has left may still be taking its last checkpoint.
        self.home, deadline = self.folder.resolve(), time.monotonic() + _SECONDS_TO_LET_GO
        while self.home in _held and time.monotonic() < deadline:
            time.sleep(0.01)
        self._lock = (self.folder / "lock").open("ab")
        try:
            _lock(self._lock)
        except (BlockingIOError, PermissionError):
            self._lock.close()
            raise InputError(
                f"another process is using the checkpoint folder {self.folder}; "
                "stop it, or give this run a folder of its own"
            ) from None
        _held[self.home] = self
        for draft in self.folder.glob(".*.tmp"):
            draft.unlink()
        self._number = 0
        # The databases that are known to be whole, oldest first.
        self._whole: list[Path] = []

    def load(self) -> Saved | None:
        """The last checkpoint that is whole; None to start from the beginning."""
        found = checkpoints_in(self.folder)
        for number, path in sorted(found.items(), reverse=True):
            try:
                saved = read_checkpoint(path)
            except DAMAGE:
                _log.warning("%s is damaged; falling back to the one before it", path)
            else:
                self._number, self._whole = number, [path] * _is_database(path)
                return saved
        if set(found) - {1}:
            raise InputError(
                f"every checkpoint in {self.folder} is damaged; "
                "restore the folder from a backup, or use a new one to start again"
            )
        return None

    def store(self, changes: Changes) -> None:
        """Commit what has changed since the checkpoint before the last.

        Until there is a last one in this format, that must be every key.
        """
        number, draft = self._number + 1, self.folder / ".draft.tmp"
        path = self.folder / f"{number:012}.checkpoint"
        try:
            with _as_os_error(path):
                older = self._whole.pop(0) if len(self._whole) == 2 else None
                if older is None or not _update_if_whole(older, changes, number):
                    if self._whole:
                        shutil.copyfile(self._whole[-1], draft)
                    _update(older := draft, changes, number, new=not self._whole)
                _journal(path).unlink(missing_ok=True)
                older.replace(path)
                sync_folder(self.folder)
        finally:
            draft.unlink(missing_ok=True)
        self._number, self._whole = number, [*self._whole, path]
        for other, old in checkpoints_in(self.folder).items():
            if not number - 1 <= other <= number:
                old.unlink()
                _journal(old).unlink(missing_ok=True)

    def close(self) -> None:
        self._lock.close()
        _held.pop(self.home, None)


def checkpoints_in(folder: Path) -> dict[int, Path]:
    """By their numbers."""
    return {int(path.stem): path for path in folder.glob("*.checkpoint") if path.stem.isdecimal()}


def _is_database(path: Path) -> bool:
    """In format 1, a checkpoint was one piece."""
    with path.open("rb") as file:
        return file.read(6) == b"SQLite"


def read_checkpoint(path: Path) -> Saved:
    """All that it holds. If any of it is not as it was written, this raises one of `DAMAGE`."""
    if not _is_database(path):
        return Saved.from_bytes(path.read_bytes(), str(path))
    with closing(sqlite3.connect(path)) as database:
        head = database.execute("SELECT * FROM head").fetchone()
        # One whose number is not its name's was written, and its run was killed before the rename.
        if not head or head[0] != int(path.stem) or not isinstance(head[2], bytes):
            raise DamagedStateError
        saved = Saved.from_bytes(head[2], str(path))

        def records() -> Iterator[tuple[str | None, bytes]]:
            for name, checksum, record in database.execute("SELECT * FROM keys"):
                if not (type(name) is type(record) is bytes and _crc(name, record) == checksum):
                    raise DamagedStateError
                yield name[1:].decode() if name else None, record

        saved.add_records(records())
        if sum(len(piece.names) for piece in saved.keys) != head[1]:
            raise DamagedStateError
        if database.execute("PRAGMA integrity_check(1)").fetchone() != ("ok",):
            raise DamagedStateError
    return saved


def _update(path: Path, changes: Changes, number: int, new: bool = False) -> None:
    with closing(sqlite3.connect(path)) as database:
        # A draft counts for nothing until it is renamed.
        database.execute(f"PRAGMA journal_mode = {'OFF' if path.suffix == '.tmp' else 'DELETE'}")
        database.execute("PRAGMA synchronous = FULL")
        database.execute("PRAGMA fullfsync = ON")  # For macOS; see `sync_file`.
        if new:
            database.executescript(_TABLES)
        with database:
            database.execute("DELETE FROM head")
            head = number, changes.keys, changes.head.to_bytes()
            database.execute("INSERT INTO head VALUES (?, ?, ?)", head)
            records = changes.records.items()
            _execute(database, _DELETE, ((_name(key),) for key, record in records if not record))
            named = ((_name(key), record) for key, record in records if record)
            _execute(database, _PUT, ((name, _crc(name, record), record) for name, record in named))


def _execute(
    database: sqlite3.Connection, statement: str, rows: Iterator[tuple[object, ...]]
) -> None:
    while some := list(islice(rows, _ROWS_A_STATEMENT)):
        row = f"({','.join('?' * len(some[0]))})"
        database.execute(statement.format(rows=",".join([row] * len(some))), [*chain(*some)])


def _update_if_whole(path: Path, changes: Changes, number: int) -> bool:
    try:
        _update(path, changes, number)
    except sqlite3.DatabaseError as error:
        if error.sqlite_errorcode & 0xFF in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR):
            raise
        _log.warning("%s is damaged (%s); making it again from the last checkpoint", path, error)
        return False
    return True


@contextmanager
def _as_os_error(path: Path) -> Iterator[None]:
    try:
        yield
    except sqlite3.Error as error:
        number = errno.ENOSPC if error.sqlite_errorcode == sqlite3.SQLITE_FULL else errno.EIO
        raise OSError(number, f"{os.strerror(number)} ({error})", os.fspath(path)) from None
    except OSError as error:
        error.filename = os.fspath(path)
        raise


def _journal(path: Path) -> Path:
    return path.with_name(f"{path.name}-journal")


def _name(key: str | None) -> bytes:
    return b"" if key is None else b"=" + key.encode()


def _crc(name: bytes, record: bytes) -> int:
    return zlib.crc32(record, zlib.crc32(name))


def _lock(file: BinaryIO) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
