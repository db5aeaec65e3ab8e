"""Driving a run from a source without partitions, and the order in which a checkpoint commits."""

import asyncio
import logging
import os
import time
from collections.abc import AsyncGenerator
from contextlib import aclosing, closing, nullcontext

from streamhawkes._base import counted
from streamhawkes.io import EventBatch, RecordBatch, Source
from streamhawkes.stream._queue import ReadAhead
from streamhawkes.stream._run import PipelineRun, letters_as_records
from streamhawkes.stream.store import Checkpoints, Saved

_log = logging.getLogger(__name__)


class Driver:
    """Reads, processes and writes at the same time, with a bounded queue between each two.

    A snapshot is taken between two batches and queues behind their records. It commits so:

    1. the records and dead letters before it are written;
    2. the sinks put them on the disk, and give their positions;
    3. the snapshot and all the positions go into a draft, which is put on the disk;
    4. the draft is renamed, which is the commit;
    5. the checkpoint before the last one is removed.

    A rerun cuts the sinks back to the positions of the last checkpoint, so no step can be undone
    by halves.
    """

    def __init__(
        self,
        source: Source,
        run: PipelineRun,
        folder: str | os.PathLike[str] | None,
        queue_size: int,
    ) -> None:
        self._source, self._run, self._folder, self._queue_size = source, run, folder, queue_size
        self._lane = run.first
        self._events: ReadAhead[EventBatch] | None = None

    def stop(self) -> None:
        if self._events is not None:
            getattr(self._source, "stop", self._events.stop)()

    async def drive(self) -> AsyncGenerator[RecordBatch, None]:
        """Yield the records once the sinks have them."""
        run, folder = self._run, self._folder
        with nullcontext() if folder is None else closing(Checkpoints(folder)) as checkpoints:
            if checkpoints is not None:
                await self._resume(checkpoints)
            run.healthy = True
            async with aclosing(ReadAhead(self._work(), self._queue_size)) as ready:
                async for item, arrived in ready:
                    if isinstance(item, RecordBatch):
                        await run.deliver(item, arrived, None)
                        if len(item.frame) or item.dead_letters or item.identity is None:
                            yield item
                    elif checkpoints is not None:
                        await self._commit(checkpoints, item)
            if "dead_letters" in run.sinks and not run.totals.dead_letters:
                await run.sinks["dead_letters"].write(letters_as_records(()))

    async def _resume(self, checkpoints: Checkpoints) -> None:
        saved = await asyncio.to_thread(checkpoints.load)
        if saved is not None:
            name = f"the checkpoint in {checkpoints.folder}"
            await self._lane.take_up(saved, name, "use a new checkpoint folder")
            records = counted(self._run.totals.records, "record")
            _log.info("resuming from %s, after %s", name, records)
        if seek := getattr(self._source, "seek", None):
            seek(self._lane.position)
        self._run.resume_sinks(saved.notes["sinks"] if saved else {}, seek is not None)

    async def _commit(self, checkpoints: Checkpoints, saved: Saved) -> None:
        saved.notes["sinks"], began = await self._run.commit_sinks(), time.monotonic()
        storing = asyncio.ensure_future(
            asyncio.to_thread(lambda: checkpoints.store(saved.to_bytes()))
        )
        try:
            await asyncio.shield(storing)
        finally:
            await asyncio.wait([storing])  # The lock must outlast the write.
        self._lane.committed(began)

    async def _work(self) -> AsyncGenerator[tuple[RecordBatch | Saved, float], None]:
        """Records and snapshots in their order, each with the time at which its cause arrived."""
        run, lane, saving = self._run, self._lane, self._folder is not None
        self._events = ReadAhead(self._source.batches(), self._queue_size)
        if run.stopping:
            self.stop()
        async with aclosing(self._events) as events:
            await run.prepare()
            nothing = lane.no_records()
            # The clock waits for a first batch, which shows that a resumed source is the same one.
            silent_since = None
            while True:
                pulse = None if silent_since is None else run.pulse
                try:
                    wait = pulse or (run.interval or None if saving and lane.unsaved else None)
                    async with asyncio.timeout(wait) as waiting:
                        batch = await anext(events, None)
                except TimeoutError:
                    if not waiting.expired():
                        raise
                    if pulse and silent_since:
                        async for records in lane.records_since(silent_since):
                            yield records, time.monotonic()
                except Exception:
                    # With no checkpoint to keep them, the held events would fail with the source.
                    if not saving:
                        async for records in lane.off_loop(lane.finish):
                            yield records, time.monotonic()
                    raise
                else:
                    if batch is None:
                        break
                    async for records in lane.records_of(batch):
                        yield records, events.read_at
                    silent_since = time.monotonic()
                if saving and lane.due:
                    yield await lane.snapshot(), 0.0
        # What a stopped run holds stays in its checkpoint, as more events may yet come before it.
        if ended := not (saving and run.stopping):
            async for records in lane.off_loop(lane.finish):
                yield records, time.monotonic()
        if run.totals.records == 0:
            yield nothing, time.monotonic()
        if saving and (ended or lane.unsaved):
            yield await lane.snapshot(), 0.0
