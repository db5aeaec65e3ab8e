"""A regular file's events in time order: streamed if they already are, and otherwise sorted."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import takewhile
from pathlib import Path
from typing import Literal

import numpy as np
import polars as pl

from streamhawkes._base import InputError
from streamhawkes.io._batch import NO_EVENTS, EventBatch
from streamhawkes.io._inputs import read_batches
from streamhawkes.io._reading import Reading
from streamhawkes.io.formats import BATCH_ROWS
from streamhawkes.io.times import Clock

# The check's own batches are kept up to this many events, so that most files are parsed once.
_KEPT_EVENTS = 1 << 20


Order = Literal["key", "time", "arrival"]
"""What a file is sorted for: each key's events in order, all events in order, or nothing."""


def in_order(path: Path, reading: Reading, clock: Clock, order: Order) -> Iterator[EventBatch]:
    """The file's events after one pass that checks their order and settles their written type."""
    fault, error, count, letters, keyed = None, None, 0, 0, False
    kept: list[EventBatch] | None = []
    last, stopped = NO_EVENTS, reading.abandoned
    try:
        for batch in read_batches(path, reading, clock):
            if stopped():
                return
            count, letters = count + len(batch), letters + len(batch.dead_letters)
            if len(batch):
                if fault is None:
                    fault = _first_fall(last, batch)
                if len(last) and last.written.dtype != batch.written.dtype:
                    kept = None
                last, keyed = batch, batch.keys is not None
            if count + letters > _KEPT_EVENTS:
                kept = None
            if kept is not None:
                kept.append(batch)
    except InputError as found:
        error = found

    def again() -> Iterator[EventBatch]:
        if kept is not None:
            return iter(kept)
        reading.letters.clear()
        return _first(count, letters, read_batches(path, reading, clock))

    if fault is not None and keyed and order == "key":
        fault = _first_fall_within_a_key(takewhile(lambda _: not stopped(), again()))
    batches = again()
    if fault is not None and order != "arrival":
        reading.note(f"sorted the events, as {reading.counted} {fault} is out of order")
        batches = _sorted(batches, stopped)
    for batch in batches:
        if stopped():
            return
        yield batch
    if error is not None:
        raise error


def _first_fall(before: EventBatch, batch: EventBatch) -> int | None:
    """The place of the first event that is earlier than the one before it."""
    if len(before) and batch.times[0] < before.times[-1]:
        return int(batch.places[0])
    falls = batch.times[1:] < batch.times[:-1]
    return int(batch.places[falls.argmax() + 1]) if falls.any() else None


def _first_fall_within_a_key(batches: Iterator[EventBatch]) -> int | None:
    latest: list[pl.DataFrame] = []
    for batch in filter(len, batches):
        frame = pl.DataFrame({"key": batch.keys, "time": batch.times, "place": batch.places})
        frame = pl.concat([*latest, frame])
        for place in frame.filter(pl.col("time") < pl.col("time").shift().over("key"))["place"]:
            return int(place)
        latest = [frame.group_by("key").last()]
    return None


def _first(count: int, letters: int, batches: Iterator[EventBatch]) -> Iterator[EventBatch]:
    """Only the events and dead letters that were checked, should the file have grown since."""
    for batch in batches:
        yield replace(batch.take(slice(count)), dead_letters=batch.dead_letters[:letters])
        count, letters = max(count - len(batch), 0), max(letters - len(batch.dead_letters), 0)
        if not (count or letters):
            return


def _sorted(batches: Iterator[EventBatch], stopped: Callable[[], bool]) -> Iterator[EventBatch]:
    parts = []
    for batch in batches:
        if stopped():
            return
        parts.append(batch)
    whole = EventBatch.concat(parts)
    del parts
    if whole.dead_letters:
        yield replace(NO_EVENTS, dead_letters=whole.dead_letters)
    keys = None if whole.keys is None else whole.keys.rechunk()
    whole = replace(whole, written=whole.written.rechunk(), keys=keys)
    order = np.argsort(whole.times, kind="stable")
    for start in range(0, len(order), BATCH_ROWS):
        yield whole.take(order[start : start + BATCH_ROWS])
