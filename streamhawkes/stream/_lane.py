"""A processor as the event loop uses it: on a worker thread, with a clock for its commits."""

import asyncio
import threading
import time
from collections.abc import AsyncGenerator, Awaitable, Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from streamhawkes._base import InputError
from streamhawkes.filters import State
from streamhawkes.io import EventBatch, RecordBatch
from streamhawkes.learn import OnlineLearning
from streamhawkes.model import Model
from streamhawkes.stream._adapter import Write
from streamhawkes.stream._processor import Processor
from streamhawkes.stream.store import Saved

if TYPE_CHECKING:
    from streamhawkes.stream._run import PipelineRun

# Saving a large state is put off so that it takes at most this share of the time.
_SAVING_SHARE = 0.1
# A Kafka transaction has to end within a minute.
_LONGEST_PAUSE = 20.0
_PIECES_A_VISIT = 2


class ThreadedLane(Processor):
    """The `Lane` of a whole source, or of one partition.

    Attributes:
        position: the source's, after the last batch.
        newest: that batch's last time in seconds since 1970, if it is dated.
    """

    def __init__(self, run: "PipelineRun", write: Write | None = None) -> None:
        self._open(run.setup, run.scoring)
        self._run, self._write, self._lock = run, write, threading.Lock()
        self.position: Any = None
        self.unsaved, self._next_save = False, 0.0
        self.newest: float | None = None
        self._restored: dict[str, float] = {}

    @property
    def due(self) -> bool:
        return self.unsaved and time.monotonic() >= self._next_save

    @property
    def counts(self) -> dict[str, float]:
        """The running counts of this process alone, without those of a restored state."""
        refits = self._refitting.counters if self._refitting else {}
        counts = {**self._recorder.counts, **{f"bank.{name}": n for name, n in refits.items()}}
        return {name: own - self._restored.get(name, 0) for name, own in counts.items()}

    def find(self, *names: str | None) -> State | None:
        """The state of the first of these keys that has one."""
        with self._lock:
            return next((self.state(n) for n in names if n in self._recorder.keys.slots), None)

    def models(self) -> dict[str | None, Model]:
        with self._lock:
            return super().models()

    def close(self) -> None:
        with self._lock:
            super().close()

    def refits_owed(self) -> list[Callable[[], None]]:
        """For each key whose refit on a live source is still due, a call that does it at once."""
        return [own.refit_now for own in self._refitting.behind] if self._refitting else []

    def rehearse(self) -> None:
        """Load the compiled code on made-up events, so that the first real one does not wait."""
        setup, plan = self._setup, self._setup.plan
        # Window refits would start workers, so their stand-in does not learn.
        learn = plan.learning if isinstance(plan.learning, OnlineLearning) else None
        if learn or plan.model is not None:
            horizon, emit = self.horizon or 1.0, setup.fields.names
            stand_in = Processor(
                plan.model, horizon=horizon, emit=emit, learn=learn, tolerant=setup.tolerant
            )
            times = np.arange(3) * max(1, int(min(horizon, 1e6) * 1e9))
            list(stand_in.process(setup.labels.made_up(times)))

    def no_records(self) -> RecordBatch:
        """A batch with the records' columns and no rows."""
        return RecordBatch(frame=self._recorder.nothing().frame)

    async def feed(self, batch: EventBatch, arrived: float) -> AsyncGenerator[RecordBatch, None]:
        async for records in self.records_of(batch):
            await self._run.deliver(records, arrived, self._write)
            yield records

    async def wait(self, silent_since: float) -> AsyncGenerator[RecordBatch, None]:
        async for records in self.records_since(silent_since):
            await self._run.deliver(records, time.monotonic(), self._write)
            yield records

    def records_of(self, batch: EventBatch) -> AsyncGenerator[RecordBatch, None]:
        self.position, self.unsaved = batch.position, True
        if len(batch) and batch.times.dtype.kind == "i":
            self.newest = float(batch.times[-1]) / 1e9
        return self.off_loop(partial(self.process, batch))

    def records_since(self, silent_since: float) -> AsyncGenerator[RecordBatch, None]:
        return self.off_loop(partial(self.advance, time.monotonic() - silent_since))

    async def resume(self, state: bytes, name: str, remedy: str) -> Any:
        await self.take_up(await asyncio.to_thread(Saved.from_bytes, state, name), name, remedy)
        return self.position

    async def take_up(self, saved: Saved, name: str, remedy: str) -> None:
        def restore() -> None:
            with self._lock:
                self._restore(saved, self._run.inputs, name, remedy)
                self._restored = self.counts

        await asyncio.to_thread(restore)
        self.position = saved.notes["source"]

    async def commit(self, store: Callable[[bytes], Awaitable[None]]) -> None:
        began = time.monotonic()
        await self._run.commit_sinks()
        await store(await asyncio.to_thread((await self.snapshot()).to_bytes))
        self.committed(began)

    async def snapshot(self) -> Saved:
        """The state and the source's position. No batch may be under way."""

        def snapshot() -> Saved:
            with self._lock:
                return self._snapshot({"source": self.position}, self._run.inputs)

        began, self.unsaved = time.monotonic(), False
        saved = await asyncio.to_thread(snapshot)
        self._next_save = began + self._run.interval
        self._took(began)
        return saved

    def committed(self, began: float) -> None:
        """Count a commit that began at this monotonic time."""
        self._took(began)
        self._run.checkpoints += 1

    def _took(self, began: float) -> None:
        if self._run.interval:
            pause = min((time.monotonic() - began) / _SAVING_SHARE, _LONGEST_PAUSE)
            self._next_save = max(self._next_save, time.monotonic() + pause)

    async def off_loop(
        self, begin: Callable[[], Iterator[RecordBatch]]
    ) -> AsyncGenerator[RecordBatch, None]:
        """Do the work in few visits to a thread; its error comes after the records that it made."""
        made: list[RecordBatch] = []
        work: Iterator[RecordBatch] | None = None

        def collect() -> InputError | None:
            nonlocal work
            with self._lock:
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
