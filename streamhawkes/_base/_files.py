"""Writing a file so that a reader sees all of it or none of it."""

import errno
import os
import shutil
import stat
import sys
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from streamhawkes._base._errors import InputError

# What a file system says of a sync that it cannot do, as some network and container mounts do.
_UNSUPPORTED = {errno.EINVAL, errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOSYS, errno.ENOTTY}


def file_identity(file: str | os.PathLike[str] | int) -> Hashable:
    """What all the names of a file share; None for a pipe or a device, which holds nothing.

    Args:
        file: a path, to which there need be nothing yet; or an open file's descriptor.
    """
    if isinstance(file, int):
        found = os.fstat(file)
    else:
        try:
            found = (path := Path(file).expanduser()).stat()
        except OSError:
            return os.path.realpath(path)
    holds = stat.S_ISREG(found.st_mode) or stat.S_ISDIR(found.st_mode)
    return (found.st_dev, found.st_ino) if holds else None


def check_writable(
    path: Path | None, name: str = "", *, folder: bool = False, in_place: bool = False
) -> None:
    """Refuse a place that could not be written, before the work that would be lost.

    Args:
        name: what messages put before the path.
        folder: whether files are to be written in it.
        in_place: whether a file that is there will be opened, and not replaced.
    """
    if path is None:
        return
    shown = f"{name} {path}" if name else path
    if path.is_dir() and not folder:
        raise InputError(f"{shown} is a folder; give a file, such as {path / 'NAME'}")
    if path.exists() and not path.is_dir() and (in_place or not path.is_file()):
        if not os.access(path, os.W_OK):
            raise InputError(f"{shown}: permission denied; give another place")
        return
    parent = path if path.is_dir() else path.resolve().parent
    if not parent.is_dir():
        raise InputError(f"{shown}: there is no folder {parent}; make it")
    if not os.access(parent, os.W_OK | os.X_OK):
        raise InputError(f"{shown}: you may not write in {parent}; give another place")


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Open a file that takes the place of `path` only if the block ends without an error."""
    target = Path(path)
    if target.exists() and not target.is_file():
        # A device or a named pipe must be written to, not replaced.
        with target.open("wb") as file:
            yield file
        return
    target = target.resolve()
    draft = target.with_name(f".{target.name}.{os.urandom(4).hex()}.tmp")
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            sync_file(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        if error.filename == str(draft):
            error.filename = os.fspath(path)
        raise
    finally:
        draft.unlink(missing_ok=True)


def sync_file(descriptor: int) -> None:
    """Put what was written on the disk. On macOS, `fsync` alone leaves it in the drive's cache."""
    os.fsync(descriptor)
    if sys.platform == "darwin":
        import fcntl

        with _unless_refused_with(_UNSUPPORTED):
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)


def sync_folder(folder: Path) -> None:
    """Put a folder's list of names on the disk, where the system can. Windows opens no folder."""
    with _unless_refused_with(_UNSUPPORTED | {errno.EACCES, errno.EPERM, errno.EBADF}):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            sync_file(descriptor)
        finally:
            os.close(descriptor)


@contextmanager
def _unless_refused_with(codes: set[int]) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in codes:
            raise
