"""A regular file's events in time order: streamed if they already are, and otherwise sorted."""

import pickle
import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import takewhile
from pathlib import Path
from typing import IO, Literal

import numpy as np
import polars as pl

from streamhawkes._base import InputError
from streamhawkes.io._batch import NO_EVENTS, EventBatch, join_frames
from streamhawkes.io._inputs import read_batches
from streamhawkes.io._reading import Reading
from streamhawkes.io._survey import Survey, on_one_scale
from streamhawkes.io.formats import BATCH_ROWS
from streamhawkes.io.times import TimeReader

# So many bytes of events wait in memory while their order is checked; more wait on disk.
_IN_MEMORY = 1 << 25

Order = Literal["key", "time", "arrival"]
"""What a file is sorted for: each key's events in order, all events in order, or nothing."""


def in_order(
    paths: Sequence[Path], reading: Reading, time_reader: TimeReader, order: Order
) -> Iterator[EventBatch]:
    """The files' events after one pass that checks their order and settles their written type."""
    survey, error, stopped = Survey(reading), None, reading.abandoned
    with tempfile.SpooledTemporaryFile(_IN_MEMORY) as file:
        spool = _Spool(reading, file)
        try:
            for batch in read_batches(None, paths, reading, time_reader):
                survey.add(batch)
                spool.add(batch)
        except InputError as found:
            error = found
        if stopped():
            return
        if error is None:
            survey.tell()
        fault = survey.fall
        if fault is not None and reading.key is not None and order == "key":
            fault = _first_fall_within_a_key(takewhile(lambda _: not stopped(), spool))
        batches = iter(spool)
        if fault is not None and order != "arrival":
            place = fault.removeprefix(f"{reading.name} ")
            reading.note(f"sorted the events, as {place} is out of order")
            batches = _sorted(batches, stopped, f"{reading.name} event")
        yield from takewhile(lambda _: not stopped(), batches)
    if error is not None and not stopped():
        raise error


class _Spool:
    """Holds batches in a nameless temporary file, so that they can be gone through again.

    Written times may widen down a file, as from integers to decimals. All come back as the widest.
    """

    def __init__(self, reading: Reading, file: IO[bytes]) -> None:
        self._reading, self._file = reading, file
        self._count, self._written = 0, NO_EVENTS.written

    def add(self, batch: EventBatch) -> None:
        try:
            pickle.dump(batch, self._file)
            self._file.flush()
        except OSError as error:
            error.filename = tempfile.gettempdir()
            raise
        self._count += 1
        self._written = batch.written.clear() if len(batch) else self._written

    def __iter__(self) -> Iterator[EventBatch]:
        self._file.seek(0)
        for _ in range(self._count):
            batch, last = pickle.load(self._file), self._written
            if batch.written.dtype != last.dtype and last.dtype.is_numeric() and len(batch):
                frames = [column.to_frame("time") for column in (batch.written, last)]
                batch = replace(batch, written=join_frames(frames).to_series())
            yield on_one_scale(batch, self._reading)


def _first_fall_within_a_key(batches: Iterator[EventBatch]) -> str | None:
    latest: list[pl.DataFrame] = []
    for batch in filter(len, batches):
        frame = pl.DataFrame({"key": batch.keys, "time": batch.times, "place": batch.places})
        frame = pl.concat([*latest, frame])
        for place in frame.filter(pl.col("time") < pl.col("time").shift().over("key"))["place"]:
            return f"{batch.label} {place}"
        latest = [frame.group_by("key").last()]
    return None


def _sorted(
    batches: Iterator[EventBatch], stopped: Callable[[], bool], label: str
) -> Iterator[EventBatch]:
    """The events sorted. Those of several files are then numbered under one `label`."""
    parts = []
    for batch in batches:
        if stopped():
            return
        parts.append(batch)
    whole = EventBatch.concat(parts)
    if len({batch.label for batch in parts if len(batch)}) > 1:
        whole = replace(whole, label=label, places=np.arange(1, len(whole) + 1))
    del parts
    if whole.dead_letters:
        yield replace(NO_EVENTS, dead_letters=whole.dead_letters)
    keys = None if whole.keys is None else whole.keys.rechunk()
    whole = replace(whole, written=whole.written.rechunk(), keys=keys)
    order = np.argsort(whole.times, kind="stable")
    for start in range(0, len(order), BATCH_ROWS):
        yield whole.take(order[start : start + BATCH_ROWS])
