"""Positions in an input that can be read again, and how one input takes over from another."""

import logging
import zlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from streamhawkes._base import InputError
from streamhawkes.io._batch import NO_EVENTS, DeadLetter, EventBatch
from streamhawkes.io._reading import Reading

_log = logging.getLogger(__name__)

HEAD_BYTES = 1 << 16
"""A file is known by so many of its first bytes, as rotation changes its name or its inode."""

_REMEMBERED = 400
_ANEW = "or use a new checkpoint folder"


class PositionCounter:
    """Gives each batch its position, and after a restart skips the events that were read before.

    A position counts events and dead letters, with checksums of the events. Unlike a count of
    bytes, that works alike for gzip, Parquet and files that must be sorted. An input is the one
    that a position is of if it has one of its paths or its first event. Any other input takes over
    from its start, provided that the old one was read to its end.

    Args:
        position: where an earlier run stopped, or None.
    """

    def __init__(self, reading: Reading, position: Any, paths: Sequence[Path] = ()) -> None:
        self._reading, self._names = reading, _names(paths)
        if position is not None and not is_built_in(position):
            raise reading.error(f"the checkpoint is of another input; give that input, {_ANEW}")
        self._events = self._letters = 0
        self._checksums, self._sums = [0, 0, 0, 0], [0, 0, 0, 0]
        self._first: int | None = None
        self._waiting: tuple[DeadLetter, ...] = ()
        # The first event's checksum of each input that has been taken over from.
        self._before: list[int] = (position or {}).get("before", [])
        # The position to skip to, until it is reached.
        self._target: dict[str, Any] | None = position if "events" in (position or {}) else None
        self._same_path = shares_a_path(position, paths)
        # Whether only the first event can tell if this is the old input under a new name.
        self._in_doubt = bool(self._target and position.get("ended") and not self._same_path)

    def count(self, batches: Iterator[EventBatch]) -> Iterator[EventBatch]:
        """What is new in the batches. Nothing comes until the old events have proved the same."""
        for batch in batches:
            if self._first is None and len(batch):
                self._identify(batch.take(slice(1)))
                batch = replace(batch, dead_letters=self._waiting + batch.dead_letters)
                self._waiting = ()
            if self._in_doubt:
                self._waiting += batch.dead_letters
                continue
            if (target := self._target) is not None:
                events = target["events"] - self._events
                letters = target["letters"] - self._letters
                self._add(batch.take(slice(events)), min(letters, len(batch.dead_letters)))
                rest = batch.take(slice(events, None))
                batch = replace(rest, dead_letters=batch.dead_letters[letters:])
                if self._events < target["events"]:
                    if batch.dead_letters:
                        raise self._mismatch()
                    continue
                # A file that was sorted comes in its own order once it is followed.
                reordered = target.get("ended") and self._sums == target["sums"]
                if self._checksums != target["checksums"] and not reordered:
                    raise self._mismatch()
                if self._letters < target["letters"] and not len(batch):
                    continue
                self._target = None
            self._add(batch, len(batch.dead_letters))
            yield replace(batch, position=self._position())

    def counts(self) -> list[Any] | None:
        """All that has been counted, once there has been an event, for `skip_to`."""
        counts = [self._events, self._letters, self._checksums, self._sums, self._first]
        return None if self._first is None else counts

    def skip_to(self, counts: list[Any]) -> None:
        """Go on as if the batches up to these counts had come."""
        self._events, self._letters, self._checksums, self._sums, self._first = counts

    def finish(self) -> None:
        """Refuse an input that has ended before the position."""
        if self._target and not self._in_doubt and self._events < self._target["events"]:
            raise self._mismatch()

    def rotated(self) -> dict[str, Any]:
        """The position at which the next file of a followed one starts."""
        return self._target if self._target and self._in_doubt else {"before": self._before}

    def end(self, notes: dict[str, Any]) -> EventBatch:
        """The last batch of an input that has been read to its end, whose position says so."""
        self.finish()
        if self._in_doubt:
            return replace(NO_EVENTS, position=self._target, dead_letters=self._waiting)
        return replace(NO_EVENTS, position=self._position() | notes | {"ended": True})

    def _position(self) -> dict[str, Any]:
        return {
            "events": self._events,
            "letters": self._letters,
            "checksums": self._checksums,
            "sums": self._sums,
            "input": self._reading.name,
            "names": self._names,
            "first": self._first,
            "before": self._before,
        }

    def _identify(self, event: EventBatch) -> None:
        """Tell from the first event whether this input is the position's, new, or an old one."""
        columns = (event.times, event.keys, event.types, event.marks)
        self._first = zlib.crc32(
            b"".join(_as_bytes(column) for column in columns if column is not None)
        )
        if self._first in self._before and self._first != (self._target or {}).get("first"):
            raise self._reading.error(
                "the checkpoint has read this input already, and has gone on to another since; "
                f"give the present input, {_ANEW}"
            )
        if self._in_doubt and self._target and self._first != self._target["first"]:
            self._before = taken_over(self._target, self._reading.name)["before"]
            self._target = None
        self._in_doubt = False

    def _add(self, batch: EventBatch, letters: int) -> None:
        self._events, self._letters = self._events + len(batch), self._letters + letters
        self._checksums, self._sums = list(self._checksums), list(self._sums)
        for index, column in enumerate((batch.times, batch.keys, batch.types, batch.marks)):
            if column is not None and len(column):
                data = _as_bytes(column)
                self._checksums[index] = zlib.crc32(data, self._checksums[index])
                added = _sum(data, np.uint64 if isinstance(column, np.ndarray) else np.uint8)
                self._sums[index] = (self._sums[index] + added) % 2**48

    def _mismatch(self) -> InputError:
        target = self._target or {}
        if "input" not in target:
            remedy = "give that input, and let the run finish before it goes on to another"
        elif self._same_path or self._first == target["first"]:
            remedy = "put it back as it was, give new events a file of their own"
        else:
            return _unfinished(target, self._reading.name)
        return self._reading.error(
            "the checkpoint is of another input, as this one does not begin with the same events; "
            f"{remedy}, {_ANEW}"
        )


def is_built_in(position: Any) -> bool:
    """Whether a position is one of this module's, and not that of a user's own source."""
    return isinstance(position, dict) and ("checksums" in position or set(position) == {"before"})


def shares_a_path(position: Any, paths: Sequence[Path]) -> bool:
    return is_built_in(position) and not set(_names(paths)).isdisjoint(position.get("names", ()))


def extent(path: Path) -> list[Any]:
    """A file's path and size, and the length and checksum of its head."""
    with path.open("rb") as file:
        head = file.read(HEAD_BYTES)
        return [str(path.resolve()), file.seek(0, 2), len(head), zlib.crc32(head)]


def taken_over(position: dict[str, Any], name: str) -> dict[str, Any]:
    """The position at which the input of this name starts, after another's last position."""
    if "events" not in position:
        return position
    if "input" not in position:
        _log.warning("the checkpoint does not say whether its input was read to the end")
        return {"before": []}
    if not position.get("ended"):
        raise _unfinished(position, name)
    if last := position.get("last"):
        with suppress(OSError), Path(last[0]).open("rb") as file:
            if zlib.crc32(file.read(last[2])) == last[3] and file.seek(0, 2) > last[1]:
                raise InputError(
                    f"{name}: {last[0]} has grown since the checkpoint read it; run on that input "
                    f"again first, or move it away if its new lines are not wanted"
                )
    _log.info("%s takes over from %s, which was read to its end", name, position["input"])
    return {"before": [*position["before"], position["first"]][-_REMEMBERED:]}


def _unfinished(position: dict[str, Any], name: str) -> InputError:
    return InputError(
        f"{name}: the checkpoint is of another input, {position['input']}, which has not been read "
        f"to its end; run on that until it ends, without following it, {_ANEW}"
    )


def _names(paths: Sequence[Path]) -> list[int]:
    return [zlib.crc32(bytes(path.absolute())) for path in paths]


def _sum(data: bytes, dtype: type[np.unsignedinteger[Any]]) -> int:
    """A checksum that does not depend on the order of the items."""
    items = np.frombuffer(data, dtype)
    if dtype is np.uint64:
        items = (items ^ (items >> 29)) * np.uint64(0x9E3779B97F4A7C15) >> 16
    return int(items.sum(dtype=np.uint64))


def _as_bytes(column: pl.Series | np.ndarray) -> bytes:
    if isinstance(column, np.ndarray):
        return column.tobytes()
    joined: bytes = column.str.join("\n").cast(pl.Binary).item()
    return joined + b"\n"
