"""The rotated files beside a followed one: which have been read, and which comes next."""

import logging
import os
import re
import zlib
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, TypeAlias

from streamhawkes.io._positions import HEAD_BYTES
from streamhawkes.io._reading import listing

_log = logging.getLogger(__name__)

Fingerprint: TypeAlias = list[int]
"""A finished file as a checkpoint holds it: its head's length and checksum, its inode and size."""

_DATED = re.compile(r"(?:19|20)\d\d\D?\d\d.*|\d{10,}")


@dataclass(frozen=True)
class Rotated:
    """A file as it was when it was looked at. `label` is the number or the date in its name."""

    path: Path
    label: str
    head: bytes
    stat: os.stat_result

    @property
    def fingerprint(self) -> Fingerprint:
        return [len(self.head), zlib.crc32(self.head), self.stat.st_ino, self.stat.st_size]

    @property
    def rank(self) -> list[int]:
        return [int(digits) for digits in re.findall(r"\d+", self.label)]

    def begins(self, length: int, checksum: int) -> bool:
        return len(self.head) >= length and zlib.crc32(self.head[:length]) == checksum

    def has(self, fingerprint: Fingerprint) -> bool:
        """Whether it is that file, perhaps grown. A header alone tells no file from another."""
        length, checksum, inode, _ = fingerprint
        if length == len(self.head):
            return self.begins(length, checksum)
        grown = inode == self.stat.st_ino and self.head.count(b"\n", 0, length) > 1
        return grown and self.begins(length, checksum)


class Rotation:
    """Finds the files that are still to be read by their contents, and orders them by name.

    Times of modification cannot do the first, as a writer may go back to an old file; nor can
    names, as some rotators count up and others down.

    Attributes:
        past: the files that came before the one that is being read.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        name, stem, suffix = map(re.escape, (path.name, path.stem, path.suffix))
        label = r"[._-](\d[\d._T-]*)"
        self._plain = re.compile(f"{name}{label}|{stem}{label}{suffix}")
        self._packed = re.compile(rf"(?:{self._plain.pattern})\.(?:gz|bz2|xz|zst|zip|lz4)")
        self.past: list[Fingerprint] = []

    def files(self) -> list[Rotated]:
        """The files named like events.csv.1, events.csv-20240102 or events.2024-01-02.csv."""
        found = [_look(path, label) for path, label in self._named(self._plain)]
        return [file for file in found if file is not None]

    def holder(self, length: int, checksum: int, *, rotated: bool = False) -> Path | None:
        """The file whose first `length` bytes have this checksum; with `rotated`, not the live one.

        A file that has been read already counts only if those bytes are all that it has.
        """
        live = None if rotated else _look(self._path, "")
        if live is not None and live.begins(length, checksum):
            return self._path
        alike = [file for file in self.files() if file.begins(length, checksum)]
        found = self._unread(alike) or [file for file in alike if file.stat.st_size == length]
        return max(found, key=lambda file: file.stat.st_size).path if found else None

    def start(self, file: BinaryIO | None) -> None:
        """Begin a new run at this file: all other rotated files count as read."""
        self.past = [other.fingerprint for other in self._besides(file)]

    def resume(self, file: BinaryIO, past: list[Fingerprint]) -> None:
        """Go on from a checkpoint, whose `past` lists the files that were read."""
        done = [other for other in self._besides(file) if any(map(other.has, past))]
        for other in done:
            if other.stat.st_size > max(size for *_, size in filter(other.has, past)):
                self.warn_of_growth(other.stat)
        self.past = [other.fingerprint for other in done]

    def has_later(self, file: BinaryIO, head: bytes) -> bool:
        """Whether a rotated file waits to be read after this one, which begins with `head`."""
        return bool(self._later(self.files(), os.fstat(file.fileno()), head))

    def leave(self, file: BinaryIO, head: bytes) -> Path:
        """Add this file to the past, and give the next: a rotated one, or else the live one."""
        stat, files = os.fstat(file.fileno()), self.files()
        current = next((rotated for rotated in files if os.path.samestat(stat, rotated.stat)), None)
        later = _in_order(current, self._later(files, stat, head), files)
        self.past = [rotated.fingerprint for rotated in files if rotated not in later]
        for path, _ in self._named(self._packed):
            with suppress(OSError):
                if current is not None and path.stat().st_mtime_ns > stat.st_mtime_ns:
                    _log.warning(
                        "%s is newer than %s, but compressed, so it is not read; "
                        "leave rotated files uncompressed until they have been", path, current.path,
                    )  # fmt: skip
        return later[0].path if later else self._path

    def warn_of_growth(self, stat: os.stat_result) -> None:
        """Say that a file of the past has new lines."""
        names = [rotated.path for rotated in self.files() if os.path.samestat(stat, rotated.stat)]
        _log.warning(
            "%s has grown since the run went on to the next file, and those lines are not read; "
            "have the writer reopen %s when it is rotated",
            names[0] if names else "a rotated file", self._path,
        )  # fmt: skip

    def _besides(self, file: BinaryIO | None) -> list[Rotated]:
        stat = None if file is None else os.fstat(file.fileno())
        return [old for old in self.files() if not (stat and os.path.samestat(stat, old.stat))]

    def _named(self, pattern: re.Pattern[str]) -> list[tuple[Path, str]]:
        with suppress(FileNotFoundError, NotADirectoryError):
            matches = ((path, pattern.fullmatch(path.name)) for path in self._path.parent.iterdir())
            return [(path, match[1] or match[2]) for path, match in matches if match]
        return []

    def _unread(self, files: list[Rotated]) -> list[Rotated]:
        exact = {(length, checksum) for length, checksum, *_ in self.past}
        changed = [rotated for rotated in files if tuple(rotated.fingerprint[:2]) not in exact]
        return [rotated for rotated in changed if not any(map(rotated.has, self.past))]

    def _later(self, files: list[Rotated], current: os.stat_result, head: bytes) -> list[Rotated]:
        """The unread files but for this one and any copy of it."""
        unread = (file for file in self._unread(files) if not head.startswith(file.head))
        return [file for file in unread if not os.path.samestat(current, file.stat)]


def _look(path: Path, label: str) -> Rotated | None:
    try:
        with path.open("rb") as file:
            return Rotated(path, label, file.read(HEAD_BYTES), os.fstat(file.fileno()))
    except (FileNotFoundError, IsADirectoryError):
        return None
    except PermissionError:
        _log.warning("%s may not be read, so it is passed over; change its permissions", path)
        return None


def _in_order(current: Rotated | None, later: list[Rotated], files: list[Rotated]) -> list[Rotated]:
    """The later files in order: by their names where those tell, and with a warning if not."""
    if not later:
        return later
    if all(_DATED.fullmatch(rotated.label) for rotated in later):
        later = sorted(later, key=lambda rotated: rotated.rank)
        if current is not None and _DATED.fullmatch(current.label) and later[0].rank < current.rank:
            _log.warning(
                "reading %s after %s, though it is dated earlier", later[0].path, current.path
            )
        return later
    if current is not None and all(rotated.label.isdecimal() for rotated in (current, *later)):
        steps = {int(rotated.label) - int(current.label): rotated for rotated in later}
        if len(steps) == len(later) and (min(steps) > 0 or max(steps) < 0):
            nearest = min(steps, key=abs)
            beyond = steps[nearest].path
            low, high = sorted((int(current.label), int(steps[nearest].label)))
            if sum([low] < rotated.rank < [high] for rotated in files) < high - low - 1:
                _log.warning("a file seems to be missing between %s and %s", current.path, beyond)
            return [steps[step] for step in sorted(steps, key=abs)]
    later = sorted(later, key=lambda rotated: rotated.stat.st_mtime_ns)
    if len(later) > 1:
        names = listing((rotated.path.name for rotated in later), 10)
        _log.warning("the names give no order, so reading %s as they were modified", names)
    return later
