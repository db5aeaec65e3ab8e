"""A regular file's events in time order: streamed if they already are, and otherwise sorted."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl

from streamhawkes._errors import InputError
from streamhawkes.io._batch import EventBatch
from streamhawkes.io._clock import Clock
from streamhawkes.io._inputs import read_batches
from streamhawkes.io._reading import Reading
from streamhawkes.io._rows import BATCH_ROWS

# The check's own batches are kept up to this many events, so that most files are parsed once.
_KEPT_EVENTS = 1 << 20


class _OrderCheck:
    """Watches batches for an event that is earlier than the one before it of its key."""

    def __init__(self) -> None:
        self.fault: int | None = None
        self._latest = pl.DataFrame()

    def add(self, batch: EventBatch) -> None:
        if self.fault is not None:
            return
        frame = pl.DataFrame([pl.Series("time", batch.times), pl.Series("place", batch.places)])
        before = pl.col("time").shift()
        if batch.keys is not None:
            frame, before = frame.insert_column(0, batch.keys), before.over("key")
        if len(self._latest):
            frame = pl.concat([self._latest, frame])
        times = frame["time"].to_numpy()
        if (times[1:] < times[:-1]).any():
            self.fault = next(iter(frame.filter(pl.col("time") < before)["place"]), None)
        keyed = batch.keys is not None
        self._latest = frame.group_by("key").last().sort("time") if keyed else frame[-1:]


def in_order(
    path: Path, reading: Reading, clock: Clock, stopped: Callable[[], bool]
) -> Iterator[EventBatch]:
    """The file's events after one pass that checks their order and settles their written type."""
    check, error, count = _OrderCheck(), None, 0
    kept: list[EventBatch] | None = []
    try:
        for batch in read_batches(path, reading, clock):
            if stopped():
                return
            check.add(batch)
            count += len(batch)
            if kept and (count > _KEPT_EVENTS or kept[0].written.dtype != batch.written.dtype):
                kept = None
            if kept is not None:
                kept.append(batch)
    except InputError as fault:
        error = fault
    batches = _first(count, read_batches(path, reading, clock)) if kept is None else iter(kept)
    if check.fault is not None:
        reading.note(f"sorted the events, as {reading.counted} {check.fault} is out of order")
        batches = _sorted(batches, stopped)
    for batch in batches:
        if stopped():
            return
        yield batch
    if error is not None:
        raise error


def _first(count: int, batches: Iterator[EventBatch]) -> Iterator[EventBatch]:
    """Only the events that were checked, should the file have grown since."""
    for batch in batches:
        yield batch if len(batch) <= count else batch.take(np.arange(count))
        if (count := count - len(batch)) <= 0:
            return


def _sorted(batches: Iterator[EventBatch], stopped: Callable[[], bool]) -> Iterator[EventBatch]:
    parts = []
    for batch in batches:
        if stopped():
            return
        parts.append(batch)
    whole = EventBatch.concat(parts)
    del parts
    keys = None if whole.keys is None else whole.keys.rechunk()
    whole = replace(whole, written=whole.written.rechunk(), keys=keys)
    order = np.argsort(whole.times, kind="stable")
    for start in range(0, len(order), BATCH_ROWS):
        yield whole.take(order[start : start + BATCH_ROWS])
