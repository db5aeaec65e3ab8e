"""A processor as the event loop uses it: it works on a thread, and knows when a commit is due.

Commits are numbered in *rounds*, and the bank notes the round in which each key last changed.
"""

import asyncio
import math
import threading
import time
from collections.abc import AsyncGenerator, Awaitable, Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, cast

import numpy as np

from streamhawkes._base import InputError
from streamhawkes.io import EventBatch, RecordBatch, Sink
from streamhawkes.model import check_combination
from streamhawkes.stream._adapter import StoreChanges, Write
from streamhawkes.stream._processor import Processor
from streamhawkes.stream._shared import SharedByLanes
from streamhawkes.stream._stages import Stages
from streamhawkes.stream.covariates import PresentValues
from streamhawkes.stream.layers import Stack
from streamhawkes.stream.records import Records
from streamhawkes.stream.store import SLICE_SECONDS, Changes, KeysCopy, Saved

# Saving a large state is put off so that it takes at most this share of the time.
_SAVING_SHARE = 0.1
# A Kafka transaction has to end within a minute.
_LONGEST_PAUSE = 20.0
# The batches of records that one visit to a thread makes before they are passed on.
_PIECES_A_VISIT = 2
# A thread would keep the loop from the interpreter for about as long.
_LONGEST_ON_LOOP = 0.01
# The little batches that must have been quicker than that on a thread: at first, when tables are
# still being built, and after one that was not.
_FIRST_TRIALS, _LATER_TRIALS = 16, 256


class ThreadedLane(Processor):
    """The `Lane` of a whole source, or of one partition.

    Attributes:
        position: the source's, after the last batch.
        newest: `fed_at` less the open time by which the feed was then behind, if it is dated.
        fed_at: when its last events had been processed, on this machine's clock.
        with_incidents: how many of its batches of records have had any.
        busy: whether a batch is under way, or was left half done.
        sample: one event, which shows the columns that all have.
    """

    def __init__(
        self, run: SharedByLanes, write: Write | None = None, partition: int | None = None
    ) -> None:
        self._stages = Stages(run.setup, scoring=run.scoring)
        self._run, self._write, self._lock = run, write, threading.Lock()
        if self._stages.keys.incidents:
            self._stages.keys.incidents.partition = partition or 0
        self._sinks = {} if partition is None else run.sinks_for(partition)
        self.position: Any = None
        self.unsaved = self.busy = False
        self.with_incidents = 0
        self.newest: float | None = None
        self.fed_at: float | None = None
        self.sample: EventBatch | None = None
        self._restored_counts: dict[str, float] | None = {}
        self._next_save, self._trials = 0.0, _FIRST_TRIALS
        self._last_round = self._round_before_last = 0
        self._forgotten: dict[int, list[str | None]] = {}
        self._resumed_keys: list[str | None] = []
        self._copy: KeysCopy | None = None

    @property
    def due(self) -> bool:
        return self.unsaved and time.monotonic() >= self._next_save

    @property
    def patience(self) -> float:
        """The seconds for which a silent feed may be awaited before a look at `due`."""
        return SLICE_SECONDS if self._copy else self._run.interval

    @property
    def counts(self) -> dict[str, float]:
        """The running counts of this process alone, without those of a restored state."""
        counts, restored = self._counts(), self._restored_counts
        return {} if restored is None else {k: n - restored.get(k, 0) for k, n in counts.items()}

    def __contains__(self, key: str | None) -> bool:
        return key in self._stages.roster.slots

    def close(self) -> None:
        with self._lock:
            super().close()

    @property
    def layers(self) -> Stack:
        return self._stages.keys.layers

    @property
    def stages(self) -> Stages:
        return self._stages

    @contextmanager
    def between_batches(self, patience: float) -> Iterator[bool]:
        """Hold the next batch back during a block; unless one goes on for so many seconds."""
        is_held = self._lock.acquire(timeout=patience)
        try:
            yield is_held
        finally:
            if is_held:
                self._lock.release()
                if self._run.setup is not self._stages.setup:  # A rollout came meanwhile.
                    self.follow_the_run()

    @property
    def present(self) -> PresentValues | None:
        return self._stages.recorder.present

    def refits_owed(self) -> list[Callable[[], None]]:
        """For each key whose refit on a live source is still due, a call that does it at once."""
        refitting = self._stages.keys.bank.refitting
        return [learner.refit_now for learner in refitting.behind] if refitting else []

    def follow_the_run(self) -> None:
        """Take up the run's models now, unless a batch is under way; its end will do that."""
        if self._lock.acquire(blocking=False):
            try:
                if not self.busy:
                    self._follow_the_run()
            finally:
                self._lock.release()

    def no_records(self) -> Records:
        """A batch with the records' columns and no rows."""
        return Records(frame=self._stages.recorder.nothing().frame())

    async def feed(self, batch: EventBatch, arrived: float) -> AsyncGenerator[RecordBatch, None]:
        async for records in self.records_of(batch):
            await self._run.deliver(records, arrived, self._write_to)
            yield records

    async def wait(self, silent_since: float) -> AsyncGenerator[RecordBatch, None]:
        async for records in self.records_since(silent_since):
            await self._run.deliver(records, time.monotonic(), self._write_to)
            yield records

    def records_of(self, batch: EventBatch) -> AsyncGenerator[Records, None]:
        self.position, self.unsaved = batch.position, True
        if self.sample is None and len(batch):
            self.sample = batch.take(np.arange(1))
        return self.work(partial(self._process_and_note_lag, batch), batch)

    def records_since(self, silent_since: float) -> AsyncGenerator[Records, None]:
        return self.work(partial(self.advance, time.monotonic() - silent_since))

    async def resume(
        self, state: bytes, name: str, remedy: str, records: Iterable[tuple[str | None, bytes]] = ()
    ) -> Any:
        saved = await asyncio.to_thread(Saved.from_bytes, state, name)
        await asyncio.to_thread(saved.add_records, records)
        await self.take_up(saved, name, remedy)
        self._resumed_keys = list(self._stages.roster.slots)
        for role, sink in self._sinks.items():
            if resume := getattr(sink, "resume", None):
                resume(saved.notes.get("sinks", {}).get(role), False)
        return self.position

    async def take_up(self, saved: Saved, name: str, remedy: str) -> None:
        def restore() -> None:
            with self._lock:
                self._restored_counts = None  # Or a scrape would see the restored counts as new.
                self._stages.restore(saved, self._run.inputs, name, remedy)
                self._restored_counts = self._counts()

        await asyncio.to_thread(restore)
        self.position = saved.notes["source"]

    async def commit(self, store: Callable[[bytes], Awaitable[None]]) -> None:
        def snapshot() -> Saved:
            with self._lock:
                return self._stages.snapshot({"source": self.position}, self._run.inputs)

        began, self.unsaved = time.monotonic(), False
        self._next_save = began + self._run.interval
        saved = await asyncio.to_thread(snapshot)
        await self._commit_partitions_sinks(saved)
        await store(await asyncio.to_thread(saved.to_bytes))
        self.committed(began)

    async def commit_changes(self, store: StoreChanges, *, everything: bool = False) -> None:
        began = time.monotonic()
        changes = await self.changes(-1 if everything else self._last_round)
        await self._commit_partitions_sinks(changes.head)
        await store(await asyncio.to_thread(changes.head.to_bytes), changes.records)
        self._resumed_keys = []
        self.committed(began, changes.round)

    async def commit_sinks(self, *, is_last: bool = False) -> dict[str, Any]:
        """Make what the sinks have taken durable, and give their positions.

        A position that holds a backlog calls for another commit, or a restart would send it again.
        """
        sinks = self._run.sinks | self._sinks
        for sink in sinks.values():
            if (is_last or self._run.stopping) and hasattr(sink, "flush"):
                await sink.flush()
            self.unsaved |= bool(getattr(sink, "backlog", 0))
        return await self._run.commit_sinks(sinks)

    async def close_sinks(self) -> None:
        """Close those that only this partition has."""
        for sink in self._sinks.values():
            await sink.close()

    async def _commit_partitions_sinks(self, saved: Saved) -> None:
        """Only the position of a sink that no other partition writes to can be stored with it."""
        positions = await self.commit_sinks()
        saved.notes["sinks"] = {role: positions.get(role) for role in self._sinks}

    async def _write_to(self, sink: Sink, records: RecordBatch) -> None:
        for role, of_partition in self._sinks.items():
            sink = of_partition if sink is self._run.sinks[role] else sink
        await (sink.write(records) if self._write is None else self._write(sink, records))

    def note_forgotten_keys(self) -> None:
        """From now on, `changes` lists them."""
        self._stages.roster.forgotten = []

    async def changes(self, since: int | None = None) -> Changes:
        """What has changed since a round, or the commit before the last, between two batches."""
        changes = await asyncio.to_thread(self._copy_changes, since, in_slices=False)
        assert changes is not None
        return changes

    async def changes_in_slices(self) -> Changes | None:
        """The same, for a feed that must not wait. After None, ask again when that is `due`."""
        return await asyncio.to_thread(self._copy_changes, None, in_slices=True)

    def committed(self, began: float, round: int = 0) -> None:
        """Count a commit that began at this monotonic time."""
        self._put_off_next_save(time.monotonic() - began)
        self._round_before_last, self._last_round = self._last_round, round
        self._run.checkpoints += 1

    def _copy_changes(self, since: int | None, *, in_slices: bool) -> Changes | None:
        stages, roster = self._stages, self._stages.roster
        since = self._round_before_last if since is None else since
        with self._lock:
            # A copy that fails on its way is not taken up again.
            copy, self._copy = self._copy or KeysCopy(stages, since), None
            if not copy.go_on(in_slices=in_slices):
                self._copy, self._next_save = copy, time.monotonic() + SLICE_SECONDS
                return None
            self.unsaved = False
            self._next_save = time.monotonic() + self._run.interval
            self._put_off_next_save(copy.seconds)
            self._forgotten = {n: keys for n, keys in self._forgotten.items() if n > since}
            self._forgotten[copy.round], roster.forgotten = roster.forgotten or [], []
            # Until a partition's first commit, no list of forgotten keys is kept.
            for keys in [*self._forgotten.values(), self._resumed_keys]:
                copy.records.update((key, None) for key in keys if key not in roster.slots)
            head = stages.head({"source": self.position}, self._run.inputs)
            return Changes(head, copy.records, len(roster), copy.round)

    def _counts(self) -> dict[str, float]:
        refits = refitting.counters if (refitting := self._stages.keys.bank.refitting) else {}
        return {**self._stages.recorder.counts, **{f"bank.{k}": n for k, n in refits.items()}}

    def _process_and_note_lag(self, batch: EventBatch) -> Iterator[RecordBatch]:
        """Note the feed's clock after the batch. Unlike its last time, that has been checked."""
        yield from self.process(batch)
        if len(batch):
            stages, now = self._stages, time.time()
            age = stages.setup.timeline.now(batch.times) - stages.roster.newest
            self.newest, self.fed_at = now - age if math.isfinite(age) else None, now

    def _follow_the_run(self) -> None:
        if self._stages.keys.total:
            check_combination(total=True, partitions=self._run.partitions > 1)
        if self._stages.keys.incidents:
            self._stages.keys.incidents.has_all_keys = self._run.partitions == 1
        if (setup := self._run.setup) is not self._stages.setup:
            self._stages.deploy(setup)

    def _put_off_next_save(self, seconds_taken: float) -> None:
        if self._run.interval:
            pause = min(seconds_taken / _SAVING_SHARE, _LONGEST_PAUSE)
            self._next_save = max(self._next_save, time.monotonic() + pause)

    async def _on_thread_unless_quick(
        self, collect: Callable[[], InputError | None], batch: EventBatch | None
    ) -> InputError | None:
        """Call it on a thread; or here, if batches like this take less time than that visit."""
        stages = self._stages
        if batch is None or self._run.setup is not stages.setup or not stages.is_little(batch):
            return await asyncio.to_thread(collect)

        def timed() -> InputError | None:
            began, error = time.thread_time(), collect()
            is_quick = time.thread_time() - began < _LONGEST_ON_LOOP
            self._trials = self._trials - 1 if is_quick else _LATER_TRIALS
            return error

        if self._trials > 0 or self._lock.locked():
            return await asyncio.to_thread(timed)
        stages.keys.bank.is_quick = True
        try:
            return timed()
        finally:
            stages.keys.bank.is_quick = False

    async def work(
        self, begin: Callable[[], Iterator[RecordBatch]], batch: EventBatch | None = None
    ) -> AsyncGenerator[Records, None]:
        """Do the work in few visits to a thread; its error comes after the records that it made."""
        made: list[Records] = []
        work: Iterator[RecordBatch] | None = None

        def collect() -> InputError | None:
            nonlocal work
            with self._lock:
                try:
                    if work is None:
                        self._follow_the_run()
                        work = begin()
                    for records in work:
                        self.with_incidents += records.incidents is not None
                        made.append(cast("Records", records))
                        if len(made) == _PIECES_A_VISIT:
                            break
                except InputError as error:
                    return error
            return None

        self.busy = True
        while True:
            error = await self._on_thread_unless_quick(collect, batch if work is None else None)
            self.unsaved |= bool(made)
            for records in made:
                yield records
            if error is not None:
                raise error
            if len(made) < _PIECES_A_VISIT:
                break
            made.clear()
        self.busy = False
        if self._run.setup is not self._stages.setup:
            await asyncio.to_thread(self.follow_the_run)
