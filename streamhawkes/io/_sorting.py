"""A regular file's events in time order: streamed if they already are, and otherwise sorted."""

import io
import json
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import asdict, replace
from itertools import chain, takewhile
from pathlib import Path
from typing import IO, Any, Literal

import numpy as np
import polars as pl

from streamhawkes._base import InputError
from streamhawkes.io._batch import NO_EVENTS, DeadLetter, EventBatch, join_frames
from streamhawkes.io._inputs import read_batches
from streamhawkes.io._reading import Reading
from streamhawkes.io._survey import Survey, on_one_scale
from streamhawkes.io.formats import BATCH_ROWS
from streamhawkes.io.times import Clock

# Up to so many events wait in memory while their order is checked; more, all in a temporary file.
_KEPT_EVENTS = 1 << 20
_ARRAYS = ("times", "places", "marks")
_COLUMNS = (*_ARRAYS, "written", "keys", "types")


Order = Literal["key", "time", "arrival"]
"""What a file is sorted for: each key's events in order, all events in order, or nothing."""


def in_order(
    paths: Sequence[Path], reading: Reading, clock: Clock, order: Order
) -> Iterator[EventBatch]:
    """The files' events after one pass that checks their order and settles their written type."""
    survey, error, stopped = Survey(reading), None, reading.abandoned
    with ExitStack() as stack:
        shelf = _Shelf(reading, stack)
        try:
            for batch in read_batches(None, paths, reading, clock):
                survey.add(batch)
                shelf.add(batch)
        except InputError as found:
            error = found
        if stopped():
            return
        if error is None:
            survey.tell()
        fault = survey.fall
        if fault is not None and reading.key is not None and order == "key":
            fault = _first_fall_within_a_key(takewhile(lambda _: not stopped(), shelf))
        batches = iter(shelf)
        if fault is not None and order != "arrival":
            place = fault.removeprefix(f"{reading.name} ")
            reading.note(f"sorted the events, as {place} is out of order")
            batches = _sorted(batches, stopped, f"{reading.name} event")
        yield from takewhile(lambda _: not stopped(), batches)
    if error is not None and not stopped():
        raise error


class _Shelf:
    """Batches that can be gone through again, all with the type of time that the last ones have."""

    def __init__(self, reading: Reading, stack: ExitStack) -> None:
        self._reading, self._stack = reading, stack
        self._kept: list[EventBatch] = []
        self._file: IO[bytes] | None = None
        self._sizes: list[tuple[int, int, int]] = []
        self._count = 0
        self._written = NO_EVENTS.written

    def add(self, batch: EventBatch) -> None:
        self._count += len(batch) + len(batch.dead_letters)
        self._written = batch.written.clear() if len(batch) else self._written
        self._kept.append(batch)
        while self._kept and self._count > _KEPT_EVENTS:
            self._store(self._kept.pop(0))

    def _store(self, batch: EventBatch) -> None:
        own = {name: column for name in _COLUMNS if (column := getattr(batch, name)) is not None}
        notes = json.dumps([batch.label, [asdict(one) for one in batch.dead_letters]]).encode()
        frames = [
            _packed(pl.DataFrame(own)),
            b"" if batch.columns is None else _packed(batch.columns),
        ]
        try:
            self._file = self._file or self._stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            self._file.writelines([notes, *frames])
            self._file.flush()
        except OSError as error:
            error.filename = tempfile.gettempdir()
            raise
        self._sizes.append((len(notes), len(frames[0]), len(frames[1])))

    def __iter__(self) -> Iterator[EventBatch]:
        for batch in chain(self._kept, self._stored()):
            last = self._written
            if batch.written.dtype != last.dtype and last.dtype.is_numeric() and len(batch):
                frames = [own.to_frame("time") for own in (batch.written, last)]
                batch = replace(batch, written=join_frames(frames).to_series())
            yield on_one_scale(batch, self._reading)

    def _stored(self) -> Iterator[EventBatch]:
        if (file := self._file) is None:
            return
        file.seek(0)
        for sizes in self._sizes:
            notes, events, rows = map(file.read, sizes)
            label, letters = json.loads(notes)
            own: dict[str, Any] = {
                one.name: one.to_numpy(writable=True) if one.name in _ARRAYS else one
                for one in pl.read_ipc(events)
            }
            yield EventBatch(
                **own,
                label=label,
                dead_letters=tuple(DeadLetter(**letter) for letter in letters),
                columns=pl.read_ipc(rows) if rows else None,
            )


def _packed(frame: pl.DataFrame) -> bytes:
    buffer = io.BytesIO()
    frame.write_ipc(buffer)
    return buffer.getvalue()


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
