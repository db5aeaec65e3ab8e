"""Driving a run from a source without partitions, and the order in which a checkpoint commits."""

import asyncio
import logging
import os
import time
from collections.abc import AsyncGenerator
from contextlib import AsyncExitStack, aclosing, closing, suppress
from typing import Any, cast

from streamhawkes._base import counted
from streamhawkes.io import BuiltIn, EventBatch, RecordBatch, Source, resume_source
from streamhawkes.io.sinks import cut_back
from streamhawkes.stream._queue import ReadAhead
from streamhawkes.stream._run import PipelineRun
from streamhawkes.stream._shared import incidents_as_records, letters_as_records
from streamhawkes.stream.records import Records
from streamhawkes.stream.store import Changes, Checkpoints

_log = logging.getLogger(__name__)

_SECONDS_TO_DRAIN = 5.0


class Driver:
    """Reads, processes and writes at the same time, with a bounded queue between each two.

    What has changed is copied between two batches, and queues behind their records. It commits so:

    1. the records and dead letters before it are written;
    2. the sinks put them on the disk, and give their positions;
    3. the changes and all the positions go into the older checkpoint, in one transaction;
    4. that is renamed to the next number, which is the commit.

    A rerun cuts the sinks back to the positions of the last checkpoint, so no step can be undone
    by halves. A live feed waits for none of this but step 2: its changes are copied in short slices
    of time, and steps 3 and 4 run on a thread beside it.

    Attributes:
        unread: whether a reader has been given only a part of the last batch.
    """

    def __init__(
        self,
        source: Source,
        run: PipelineRun,
        folder: str | os.PathLike[str] | None,
        queue_size: int,
    ) -> None:
        self._source, self._run, self._folder = source, run, folder
        self._lane, self._queue_size, self._delivered = run.first, queue_size, 0
        self.unread = self._with_reader = self._half_written = self._fed = False
        self._events: ReadAhead[EventBatch] | None = None
        self._with_incidents = 0
        self._outputs_to_cut: dict[str, Any] = {}
        self._saves_beside = run.setup.live and run.interval > 0
        self._storing: asyncio.Future[None] | None = None

    def stop(self) -> None:
        if self._events is not None:
            getattr(self._source, "stop", self._events.stop)()

    async def drive(self) -> AsyncGenerator[RecordBatch, None]:
        """Yield the records once the sinks have them."""
        run, folder = self._run, self._folder
        async with AsyncExitStack() as stack:
            if folder is not None:
                self._checkpoints = stack.enter_context(
                    closing(await asyncio.to_thread(Checkpoints, folder))
                )
                await self._resume(self._checkpoints)
                stack.push_async_callback(self._until_stored)
                stack.push_async_exit(self._checkpoint_if_abandoned)
            run.healthy = True
            ready = ReadAhead(self._records_and_changes(), self._queue_size)
            stack.push_async_callback(ready.aclose)
            # A record that can be made again counts only once the reader asks for the next.
            repeatable = "records" not in run.sinks and hasattr(self._source, "seek")
            try:
                async for item, arrived in ready:
                    if await self._pass_on(item, arrived):
                        self._with_reader = repeatable
                        yield cast(RecordBatch, item)
                        self._with_reader = False
            except asyncio.CancelledError:
                saves = folder is not None and "records" in run.sinks
                if saves and not (run.stopping or self._half_written):
                    await self._drain(ready)
                raise
            await self._until_stored()
            if folder is not None and self._lane.unsaved:  # A sink had a backlog.
                await self._commit(await self._lane.changes(), is_last=True)
            if "dead_letters" in run.sinks and not run.totals.dead_letters:
                await run.sinks["dead_letters"].write(letters_as_records(()))
            if "incidents" in run.sinks and not self._with_incidents:
                nothing = self._lane.open_incidents().clear()
                await run.sinks["incidents"].write(incidents_as_records(nothing))

    async def _pass_on(self, item: Records | Changes, arrived: float) -> bool:
        """Write records or commit changes, and say whether a reader should see the item."""
        self._half_written = True
        while self._outputs_to_cut:
            role, position = self._outputs_to_cut.popitem()
            await asyncio.to_thread(cut_back, position, self._run.sinks.get(role))
        if isinstance(item, Changes):
            await self._commit(item)
        else:
            await self._run.deliver(item, arrived, None)
            self._delivered += item.size + len(item.dead_letters)
            self._with_incidents += item.incidents is not None
        self._half_written = False
        if isinstance(item, Changes):
            return False
        has_news = item.size or item.dead_letters or item.incidents is not None
        return bool(has_news or item.identity is None)

    async def _drain(self, ready: ReadAhead[tuple[Records | Changes, float]]) -> None:
        """End as a stopped run does, with a checkpoint, if that takes little time."""
        self._run.stopping = True
        self.stop()
        with suppress(TimeoutError):
            async with asyncio.timeout(_SECONDS_TO_DRAIN):
                async for item, arrived in ready:
                    await self._pass_on(item, arrived)

    async def _checkpoint_if_abandoned(self, kind: type[BaseException] | None, *_: object) -> None:
        """Commit for a run that is cancelled or closed, unless a record has not been delivered."""
        lane, totals = self._lane, self._lane.totals
        if kind not in (asyncio.CancelledError, GeneratorExit):
            return
        behind = self._delivered < totals.records + totals.dead_letters
        behind |= self._with_incidents < lane.with_incidents
        unsafe = behind or lane.busy or self._half_written or self._with_reader or self.unread
        if self._fed and not unsafe:
            await self._commit(await lane.changes())

    async def _resume(self, checkpoints: Checkpoints) -> None:
        saved = await asyncio.to_thread(checkpoints.load)
        if saved is not None:
            name = f"the checkpoint in {checkpoints.folder}"
            await self._lane.take_up(saved, name, "use a new checkpoint folder")
            totals = self._lane.totals
            self._delivered = totals.records + totals.dead_letters
            _log.info("resuming from %s, after %s", name, counted(totals.records, "record"))
        self._lane.note_forgotten_keys()
        rewind = resume_source(self._source, self._lane.position)
        self._run.resume_sinks(saved.notes["sinks"] if saved else {}, rewind)
        # The run of a copied folder must not touch the outputs of the original's.
        if saved and rewind and saved.notes.get("folder") == str(checkpoints.home):
            self._outputs_to_cut = dict(saved.notes["sinks"])

    async def _changes_if_due(self) -> Changes | None:
        """A live feed's next copy begins only once the last one is stored."""
        if not self._saves_beside:
            return await self._lane.changes() if self._lane.due else None
        if self._storing is not None and not self._storing.done():
            return None
        await self._until_stored()
        return await self._lane.changes_in_slices() if self._lane.due else None

    async def _commit(self, changes: Changes, *, is_last: bool = False) -> None:
        def store() -> None:
            began = time.monotonic()
            self._checkpoints.store(changes)
            self._lane.committed(began, changes.round)

        await self._until_stored()
        changes.head.notes["sinks"] = await self._lane.commit_sinks(is_last=is_last)
        changes.head.notes["folder"] = str(self._checkpoints.home)
        self._storing = asyncio.get_running_loop().run_in_executor(None, store)
        if is_last or not self._saves_beside:
            await self._until_stored()

    async def _until_stored(self) -> None:
        """Raises the last commit's error. A cancellation waits, so the lock outlasts a write."""
        if (storing := self._storing) is None:
            return
        try:
            await asyncio.shield(storing)
        finally:
            if not storing.done():
                await asyncio.wait([storing])
        if self._storing is storing:
            self._storing = None

    async def _records_and_changes(self) -> AsyncGenerator[tuple[Records | Changes, float], None]:
        """Records and snapshots in their order, each with the time at which its cause arrived."""
        run, lane, saving = self._run, self._lane, self._folder is not None
        # Only a regular file is read meanwhile: its order is checked before its first event comes.
        if not (meanwhile := isinstance(self._source, BuiltIn) and self._source.reading.finite):
            await run.prepare()
        self._events = ReadAhead(self._source.batches(), self._queue_size)
        if run.stopping:
            self.stop()
        async with aclosing(self._events) as events:
            if meanwhile:
                await run.prepare()
            nothing = lane.no_records()
            # The clock waits for a first batch, which shows that a resumed source is the same one.
            silent_since = None
            while True:
                pulse = None if silent_since is None else run.pulse
                has_to_save = saving and (lane.unsaved or self._storing is not None)
                wait = min(filter(None, [pulse, has_to_save and lane.patience]), default=None)
                if wait and not await events.ready_within(wait):
                    if pulse and silent_since:
                        async for records in lane.records_since(silent_since):
                            yield records, time.monotonic()
                    if saving and (changes := await self._changes_if_due()):
                        yield changes, 0.0
                    continue
                try:
                    batch = await anext(events, None)
                except Exception:
                    # With no checkpoint to keep them, the held events would fail with the source.
                    if not saving:
                        async for records in lane.work(lane.finish):
                            yield records, time.monotonic()
                    elif lane.unsaved:
                        yield await lane.changes(), 0.0
                    raise
                if batch is None:
                    break
                self._fed = True
                async for records in lane.records_of(batch):
                    yield records, events.read_at
                silent_since = time.monotonic()
                if saving and (changes := await self._changes_if_due()):
                    yield changes, 0.0
        # What a stopped run holds stays in its checkpoint, as more events may yet come before it.
        if ended := not (saving and run.stopping):
            async for records in lane.work(lane.finish):
                yield records, time.monotonic()
        if run.totals.records == 0:
            yield nothing, time.monotonic()
        if saving and (ended or lane.unsaved):
            yield await lane.changes(), 0.0
