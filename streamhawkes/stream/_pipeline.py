"""The asyncio pipeline: a source, the processor on a worker thread, and a sink or a reader."""

import asyncio
import logging
import threading
from collections.abc import AsyncGenerator, Callable, Iterable, Iterator
from contextlib import aclosing
from functools import partial
from typing import Any

from streamhawkes._checks import whole_number
from streamhawkes._errors import InputError
from streamhawkes._types import Ties
from streamhawkes.filters import State
from streamhawkes.io import EventBatch, RecordBatch, open_sink, open_source
from streamhawkes.model import Model
from streamhawkes.stream._banks import Learn
from streamhawkes.stream._processor import Processor, Totals
from streamhawkes.stream._queue import ReadAhead

_log = logging.getLogger(__name__)

_RECORDS_A_TURN = 256


class Pipeline:
    """Streams a source through a model: `run` it into a sink, or read it with ``async for``.

    Args:
        source: a path, ``"-"`` for standard input, a `Source`, or any iterable or async iterable
            of times or of mappings that hold them.
        model, horizon, emit, ties, tick: as for `Processor`.
        queue_size: how many batches may wait between two stages.
        **input_options: how to read the source, as for `open_source`: `time`, `key`, `where`,
            `time_unit` and so on.

    >>> import asyncio, streamhawkes as sh
    >>> async def main():
    ...     model = sh.Model(immigration=sh.Poisson(rate=2.0))
    ...     async for record in Pipeline([0.5, 1.25], model, emit="seq,residual"):
    ...         print(record)
    >>> asyncio.run(main())
    {'seq': 1, 'residual': None}
    {'seq': 2, 'residual': 1.5}
    """

    def __init__(
        self,
        source: Any,
        model: Model | None = None,
        *,
        horizon: float | None = None,
        emit: str | Iterable[str] | None = None,
        ties: Ties = "merge",
        tick: float | None = None,
        learn: Learn = None,
        alert_rate: float | None = None,
        queue_size: int = 2,
        **input_options: Any,
    ) -> None:
        self._queue_size = whole_number("queue_size", queue_size, 1)
        self._source = open_source(source, **input_options)
        self._processor = Processor(
            model,
            horizon=horizon,
            emit=emit,
            ties=ties,
            tick=tick,
            learn=learn,
            alert_rate=alert_rate,
        )
        self._lock = threading.Lock()
        self._events: ReadAhead[EventBatch] | None = None
        self._started = self._stopping = False

    @property
    def horizon(self) -> float | None:
        """The time within which events are counted."""
        return self._processor.horizon

    @property
    def totals(self) -> Totals:
        """What has been processed so far."""
        return self._processor.totals

    def state(self, key: str | None = None) -> State:
        """A copy of one key's state. It may be a few batches ahead of the records delivered."""
        with self._lock:
            return self._processor.state(key)

    def models(self) -> dict[str | None, Model]:
        """Each key's model now."""
        with self._lock:
            return self._processor.models()

    def stop(self) -> None:
        """Read no more events. The run ends when those already read have their records."""
        self._stopping = True
        if self._events is not None:
            getattr(self._source, "stop", self._events.stop)()

    async def run(self, sink: Any = "-", *, format: str | None = None) -> Totals:
        """Write every record to a path, to ``"-"`` for standard output, or to a `Sink`."""
        opened = open_sink(sink, format=format)
        try:
            async with aclosing(self.batches()) as batches:
                async for records in batches:
                    await opened.write(records)
        finally:
            await opened.close()
        return self.totals

    async def batches(self) -> AsyncGenerator[RecordBatch, None]:
        """The records as data frames, which is much faster than one at a time."""
        if self._started:
            raise InputError("this pipeline has run already; make a new one")
        self._started = True
        async with aclosing(ReadAhead(self._records(), self._queue_size)) as ready:
            async for records in ready:
                yield records
        if self.totals.merged:
            _log.info("merged %d events that tied with the one before", self.totals.merged)

    async def __aiter__(self) -> AsyncGenerator[dict[str, Any], None]:
        async with aclosing(self.batches()) as batches:
            async for records in batches:
                for part in records.frame.iter_slices(_RECORDS_A_TURN):
                    for record in part.to_dicts():
                        yield record
                    # A reader that never awaits anything else must not starve the loop.
                    await asyncio.sleep(0)

    async def _records(self) -> AsyncGenerator[RecordBatch, None]:
        self._events = ReadAhead(self._source.batches(), self._queue_size)
        if self._stopping:
            self.stop()
        async with aclosing(self._events) as events:
            nothing = await asyncio.to_thread(self._processor._rehearse)
            async for batch in events:
                async for records in self._off_loop(partial(self._processor.process, batch)):
                    yield records
            async for records in self._off_loop(self._processor.finish):
                yield records
        if self.totals.records == 0:
            yield nothing

    async def _off_loop(
        self, work: Callable[[], Iterator[RecordBatch]]
    ) -> AsyncGenerator[RecordBatch, None]:
        """Do the work in one visit to a thread; its error comes after the records that it made."""
        made: list[RecordBatch] = []

        def collect() -> InputError | None:
            with self._lock:
                try:
                    made.extend(work())
                except InputError as error:
                    return error
            return None

        error = await asyncio.to_thread(collect)
        for records in made:
            yield records
        if error is not None:
            raise error
