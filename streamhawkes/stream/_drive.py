"""Driving a job from a source without partitions, and the order in which a checkpoint commits."""

import asyncio
import logging
import os
import time
from collections.abc import AsyncGenerator
from contextlib import aclosing, closing, nullcontext

from streamhawkes._base import counted
from streamhawkes.io import EventBatch, RecordBatch, Source
from streamhawkes.stream._job import Job, letters_as_records
from streamhawkes.stream._queue import ReadAhead
from streamhawkes.stream.store import Checkpoints, Saved

_log = logging.getLogger(__name__)


class Drive:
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
        self, source: Source, job: Job, folder: str | os.PathLike[str] | None, queue_size: int
    ) -> None:
        self._source, self._job, self._folder, self._queue_size = source, job, folder, queue_size
        self._events: ReadAhead[EventBatch] | None = None

    def stop(self) -> None:
        if self._events is not None:
            getattr(self._source, "stop", self._events.stop)()

    async def run(self) -> AsyncGenerator[RecordBatch, None]:
        """Yield the records once the sinks have them."""
        job, folder = self._job, self._folder
        self._lane = job.open_lane(None)
        with nullcontext() if folder is None else closing(Checkpoints(folder)) as checkpoints:
            if checkpoints is not None:
                await self._resume(checkpoints)
            job.healthy = True
            async with aclosing(ReadAhead(self._work(), self._queue_size)) as ready:
                async for item, arrived in ready:
                    if isinstance(item, RecordBatch):
                        for sink, part in job.parts(item):
                            await sink.write(part)
                        job.delivered(item, arrived)
                        if len(item.frame) or item.dead_letters or item.identity is None:
                            yield item
                    elif checkpoints is not None:
                        await self._commit(checkpoints, item)
            if "dead_letters" in job.sinks and not job.totals.dead_letters:
                await job.sinks["dead_letters"].write(letters_as_records(()))

    async def _resume(self, checkpoints: Checkpoints) -> None:
        saved = await asyncio.to_thread(checkpoints.load)
        if saved is not None:
            name = f"the checkpoint in {checkpoints.folder}"
            await self._lane.restore(saved, name, "use a new checkpoint folder")
            records = counted(self._job.totals.records, "record")
            _log.info("resuming from %s, after %s", name, records)
        if seek := getattr(self._source, "seek", None):
            seek(self._lane.position)
        for role, sink in self._job.sinks.items():
            if resume := getattr(sink, "resume", None):
                resume(saved and saved.notes["sinks"].get(role), seek is not None)

    async def _commit(self, checkpoints: Checkpoints, saved: Saved) -> None:
        sinks = self._job.sinks.items()
        positions = {role: await sink.commit() for role, sink in sinks if hasattr(sink, "commit")}
        saved.notes["sinks"], began = positions, time.monotonic()
        storing = asyncio.ensure_future(
            asyncio.to_thread(lambda: checkpoints.store(saved.to_bytes()))
        )
        try:
            await asyncio.shield(storing)
        finally:
            await asyncio.wait([storing])  # The lock must outlast the write.
        self._lane.took(time.monotonic() - began)
        self._job.checkpoints += 1

    async def _work(self) -> AsyncGenerator[tuple[RecordBatch | Saved, float], None]:
        """Records and snapshots in their order, each with the time at which its cause arrived."""
        job, lane, saving = self._job, self._lane, self._folder is not None
        self._events = ReadAhead(self._source.batches(), self._queue_size)
        if job.stopping:
            self.stop()
        async with aclosing(self._events) as events:
            nothing = await job.rehearse()
            # The clock waits for a first batch, which shows that a resumed source is the same one.
            silent_since = None
            while True:
                pulse = None if silent_since is None else job.pulse
                try:
                    wait = pulse or (job.interval or None if saving and lane.unsaved else None)
                    async with asyncio.timeout(wait) as waiting:
                        batch = await anext(events, None)
                except TimeoutError:
                    if not waiting.expired():
                        raise
                    if pulse and silent_since:
                        async for records in lane.advance(silent_since):
                            yield records, time.monotonic()
                except Exception:
                    # With no checkpoint to keep them, the held events would fail with the source.
                    if not saving:
                        async for records in lane.finish():
                            yield records, time.monotonic()
                    raise
                else:
                    if batch is None:
                        break
                    async for records in lane.process(batch):
                        yield records, events.read_at
                    silent_since = time.monotonic()
                if saving and lane.due:
                    yield await lane.save(), 0.0
        # What a stopped run holds stays in its checkpoint, as more events may yet come before it.
        if ended := not (saving and job.stopping):
            async for records in lane.finish():
                yield records, time.monotonic()
        if job.totals.records == 0:
            yield nothing, time.monotonic()
        if saving and (ended or lane.unsaved):
            yield await lane.save(), 0.0
