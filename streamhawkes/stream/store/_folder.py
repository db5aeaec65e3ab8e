"""A folder of checkpoints: the last two, each written atomically, and a lock."""

import logging
import os
import sys
from pathlib import Path
from typing import BinaryIO

from streamhawkes._base import InputError, atomic_write, sync_folder
from streamhawkes.stream.store._saved import DamagedStateError, Saved

_log = logging.getLogger(__name__)


class Checkpoints:
    """Holds the folder for one process, until `close` or that process's end."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder).expanduser()
        if self.folder.is_file():
            raise InputError(f"{self.folder} is a file; give a folder for the checkpoints")
        self.folder.mkdir(parents=True, exist_ok=True)
        self._lock = (self.folder / "lock").open("ab")
        try:
            _lock(self._lock)
        except (BlockingIOError, PermissionError):
            self._lock.close()
            raise InputError(
                f"another process is using the checkpoint folder {self.folder}; "
                "stop it, or give this run a folder of its own"
            ) from None
        for draft in self.folder.glob(".*.checkpoint.*.tmp"):
            draft.unlink()
        self._number = 0

    def load(self) -> Saved | None:
        """The last checkpoint that is whole; None to start from the beginning."""
        found = self._stored()
        for number in sorted(found, reverse=True):
            try:
                saved = Saved.from_bytes(found[number].read_bytes(), str(found[number]))
            except DamagedStateError:
                _log.warning("%s is damaged; falling back to the one before it", found[number])
            else:
                self._number = number
                return saved
        if set(found) - {1}:
            raise InputError(
                f"every checkpoint in {self.folder} is damaged; "
                "restore the folder from a backup, or use a new one to start again"
            )
        return None

    def store(self, data: bytes) -> None:
        """Add a checkpoint, and keep only the one before it."""
        path = self.folder / f"{self._number + 1:012}.checkpoint"
        try:
            with atomic_write(path) as file:
                file.write(data)
            sync_folder(self.folder)
        except OSError as error:
            error.filename = os.fspath(path)
            raise
        self._number += 1
        for number, other in self._stored().items():
            if not self._number - 1 <= number <= self._number:
                other.unlink()

    def close(self) -> None:
        self._lock.close()

    def _stored(self) -> dict[int, Path]:
        paths = self.folder.glob("*.checkpoint")
        return {int(path.stem): path for path in paths if path.stem.isdecimal()}


def _lock(file: BinaryIO) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
