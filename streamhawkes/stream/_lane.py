"""One processor as the event loop uses it: on a worker thread, with a clock for its checkpoints."""

import asyncio
import threading
import time
from collections.abc import AsyncGenerator, Callable, Iterator
from functools import partial
from typing import Any

from streamhawkes._base import InputError
from streamhawkes.io import EventBatch, RecordBatch
from streamhawkes.stream._processor import Processor
from streamhawkes.stream.store import Saved

# Saving a large state is put off so that it takes at most this share of the time.
_SAVING_SHARE = 0.1
# A Kafka transaction has to end within a minute.
_LONGEST_PAUSE = 20.0
_PIECES_A_VISIT = 2


class Lane:
    """The events of one source, or of one partition.

    Attributes:
        lock: held while the processor works.
        position: the source's, after the last batch.
        unsaved: whether anything has happened since the last `save`.
        arrived: when the last batch did, on the monotonic clock.
        newest: its last event's time in seconds since 1970, if it is dated.
    """

    def __init__(self, processor: Processor, settings: dict[str, Any], interval: float) -> None:
        self.processor, self.lock = processor, threading.Lock()
        self.position: Any = None
        self.unsaved, self.arrived = False, time.monotonic()
        self.newest: float | None = None
        self._settings, self._interval, self._next_save = settings, interval, 0.0
        self._restored: dict[str, float] = {}

    @property
    def due(self) -> bool:
        """Whether it is time for a checkpoint."""
        return self.unsaved and time.monotonic() >= self._next_save

    @property
    def counts(self) -> dict[str, float]:
        """The running counts of this process alone, without those of a restored state."""
        refits = {f"bank.{name}": own for name, own in self.processor._bank.counters().items()}
        counts = {**self.processor._states.counts, **refits}
        return {name: own - self._restored.get(name, 0) for name, own in counts.items()}

    def process(self, batch: EventBatch) -> AsyncGenerator[RecordBatch, None]:
        self.position, self.unsaved, self.arrived = batch.position, True, time.monotonic()
        if len(batch) and batch.times.dtype.kind == "i":
            self.newest = float(batch.times[-1]) / 1e9
        return self._off_loop(partial(self.processor.process, batch))

    def advance(self, since: float) -> AsyncGenerator[RecordBatch, None]:
        """What is due after a silence since that moment on the monotonic clock."""
        return self._off_loop(partial(self.processor.advance, time.monotonic() - since))

    def finish(self) -> AsyncGenerator[RecordBatch, None]:
        return self._off_loop(self.processor.finish)

    async def save(self) -> Saved:
        """The state and the source's position. No batch may be under way."""

        def snapshot() -> Saved:
            with self.lock:
                arrays = {name: own.copy() for name, own in self.processor._snapshot().items()}
            return Saved({"settings": self._settings, "source": self.position}, arrays)

        began, self.unsaved = time.monotonic(), False
        saved = await asyncio.to_thread(snapshot)
        self._next_save = began + self._interval
        self.took(time.monotonic() - began)
        return saved

    def took(self, seconds: float) -> None:
        """Note how long some part of saving took."""
        if self._interval:
            pause = min(seconds / _SAVING_SHARE, _LONGEST_PAUSE)
            self._next_save = max(self._next_save, time.monotonic() + pause)

    async def restore(self, saved: Saved, name: str, remedy: str) -> None:
        """Take up a saved state, which messages call `name`, if it has the same settings."""

        def restore() -> None:
            with self.lock:
                self.processor._restore(saved.arrays)
                self._restored = self.counts

        saved.require(self._settings, name, remedy)
        await asyncio.to_thread(restore)
        self.position = saved.notes["source"]

    def close(self) -> None:
        with self.lock:
            self.processor.close()

    async def _off_loop(
        self, begin: Callable[[], Iterator[RecordBatch]]
    ) -> AsyncGenerator[RecordBatch, None]:
        """Do the work in few visits to a thread; its error comes after the records that it made."""
        made: list[RecordBatch] = []
        work: Iterator[RecordBatch] | None = None

        def collect() -> InputError | None:
            nonlocal work
            with self.lock:
                try:
                    work = work or begin()
                    for records in work:
                        made.append(records)
                        if len(made) == _PIECES_A_VISIT:
                            break
                except InputError as error:
                    return error
            return None

        while True:
            error = await asyncio.to_thread(collect)
            self.unsaved |= bool(made)
            for records in made:
                yield records
            if error is not None:
                raise error
            if len(made) < _PIECES_A_VISIT:
                return
            made.clear()
