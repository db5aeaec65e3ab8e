"""Positions in an input that can be read again: how many events came, and which."""

import zlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from streamhawkes._base import InputError
from streamhawkes.io._batch import EventBatch
from streamhawkes.io._reading import Reading


class Tally:
    """Gives batches their positions, after it has skipped to an earlier run's.

    Counting events, and not bytes, works alike for gzip, Parquet and files that must be sorted.
    """

    def __init__(self, reading: Reading, position: Any) -> None:
        self._reading = reading
        self._events = self._letters = 0
        self._checksums = [0, 0, 0, 0]
        self._target: dict[str, Any] | None = position
        if position is not None and not (isinstance(position, dict) and "checksums" in position):
            raise self._another()

    def count(self, batches: Iterator[EventBatch]) -> Iterator[EventBatch]:
        """What is new in the batches. Nothing comes until the old events have proved the same."""
        for batch in batches:
            if (target := self._target) is not None:
                events = target["events"] - self._events
                letters = target["letters"] - self._letters
                self._add(batch.take(slice(events)), min(letters, len(batch.dead_letters)))
                rest = batch.take(slice(events, None))
                batch = replace(rest, dead_letters=batch.dead_letters[letters:])
                if self._events < target["events"]:
                    if batch.dead_letters:
                        raise self._another()
                    continue
                if self._checksums != target["checksums"]:
                    raise self._another()
                if self._letters < target["letters"] and not len(batch):
                    continue
                self._target = None
            self._add(batch, len(batch.dead_letters))
            counts = {"events": self._events, "letters": self._letters}
            yield replace(batch, position={**counts, "checksums": self._checksums})

    def finish(self) -> None:
        """Refuse an input that has ended before the position."""
        if self._target is not None and self._events < self._target["events"]:
            raise self._another()

    def _add(self, batch: EventBatch, letters: int) -> None:
        self._events, self._letters = self._events + len(batch), self._letters + letters
        columns = (batch.times, batch.keys, batch.types, batch.marks)
        self._checksums = [
            checksum if column is None else zlib.crc32(_as_bytes(column), checksum)
            for column, checksum in zip(columns, self._checksums, strict=True)
        ]

    def _another(self) -> InputError:
        return self._reading.error(
            "the checkpoint is of another input, as this one does not begin with the same events; "
            "give that input, or use a new checkpoint folder"
        )


def _as_bytes(column: pl.Series | np.ndarray) -> bytes:
    if isinstance(column, np.ndarray) or not len(column):
        return np.asarray(column).tobytes()
    joined: bytes = column.str.join("\n").cast(pl.Binary).item()
    return joined + b"\n"
