"""What a run has, whichever source drives it: its lanes, its sinks and its running figures."""

import asyncio
import logging
import time
from bisect import bisect_left
from collections import Counter
from collections.abc import AsyncGenerator, Hashable
from dataclasses import asdict
from typing import Any, Protocol, runtime_checkable

import polars as pl

from streamhawkes.io import DeadLetter, RecordBatch, Sink
from streamhawkes.stream._lane import Lane
from streamhawkes.stream._processor import Processor, Totals
from streamhawkes.stream.keys import quietly

_log = logging.getLogger(__name__)

LATENCIES = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0)
"""The upper ends of the buckets of latency, in seconds."""

_FIRST_WARNINGS, _SECONDS_A_WARNING = 5, 10.0
_LETTER = {
    "reason": pl.String,
    "problem": pl.String,
    "source": pl.String,
    "place": pl.Int64,
    "record": pl.String,
}


class Job:
    """One run of a pipeline.

    Attributes:
        processor: the one of a source without partitions; those of partitions are its twins.
        sinks: by role, ``"records"`` and ``"dead_letters"``; either may be absent.
        pulse: how often a silent live source must let its lanes advance, in seconds; or None.
        healthy: whether the source can be read.
        backlog: how many messages wait at the source, if it knows.
        partitions: how many the source has, also those of other workers.
    """

    def __init__(self, processor: Processor, inputs: dict[str, Any], interval: float) -> None:
        self.processor, self.interval = processor, interval
        self._inputs = inputs
        self.lanes: dict[Hashable, Lane] = {}
        self.sinks: dict[str, Sink] = {}
        waits = [wait for wait in (processor._rules.every, processor._rules.lateness) if wait]
        self.pulse = min(max(min(waits) / 10, 0.005), 0.1) if waits and processor._live else None
        self.stopping = self.ready = self.healthy = self.scoring = False
        self.backlog: int | None = None
        self.partitions = 1
        self.records = self.checkpoints = 0
        self.reasons: Counter[str] = Counter()
        self.first_letter: DeadLetter | None = None
        self.latencies, self.latency_sum = [0] * (len(LATENCIES) + 1), 0.0
        self._retired: Counter[str] = Counter()
        self._next_warning = 0.0

    @property
    def totals(self) -> Totals:
        """The sum over the lanes."""
        total: Counter[str] = Counter()
        for processor in [lane.processor for lane in list(self.lanes.values())] or [self.processor]:
            total.update(asdict(processor.totals))
        return Totals(**total)

    @property
    def counts(self) -> Counter[str]:
        """The lanes' running counts in this process, also of those that it has given up."""
        total = self._retired.copy()
        for lane in list(self.lanes.values()):
            total.update(lane.counts)
        return total

    @property
    def lag(self) -> float | None:
        """How many seconds ago the last dated event happened."""
        times = [lane.newest for lane in list(self.lanes.values()) if lane.newest is not None]
        return time.time() - max(times) if times else None

    async def rehearse(self) -> RecordBatch:
        """Load the compiled code, and give the records' columns."""
        nothing = await asyncio.to_thread(self.processor._rehearse)
        self.ready = True
        return nothing

    def open_lane(self, name: Hashable) -> Lane:
        """A lane that has seen nothing; `name` is None for a source without partitions."""
        with quietly():
            processor = self.processor if name is None else self.processor._twin()
        processor._states.scoring = self.scoring
        self.lanes[name] = Lane(processor, processor._settings() | self._inputs, self.interval)
        return self.lanes[name]

    async def drop_lane(self, name: Hashable) -> None:
        """Give up a lane, whose events now go elsewhere."""
        lane = self.lanes.pop(name)
        self._retired.update(lane.counts)
        await asyncio.to_thread(lane.close)

    def parts(self, records: RecordBatch) -> list[tuple[Sink, RecordBatch]]:
        """What each sink is to get of a batch."""
        parts = [(self.sinks["records"], records)] if "records" in self.sinks else []
        if records.dead_letters and "dead_letters" in self.sinks:
            parts.append((self.sinks["dead_letters"], letters_as_records(records.dead_letters)))
        return parts

    def delivered(self, records: RecordBatch, arrived: float) -> None:
        """Count records that the sinks have taken, whose events arrived at that monotonic time."""
        now, count = time.monotonic(), len(records.frame)
        self.records += count
        self.latencies[bisect_left(LATENCIES, now - arrived)] += count
        self.latency_sum += (now - arrived) * count
        for letter in records.dead_letters:
            self.first_letter = self.first_letter or letter
            self.reasons[letter.reason] += 1
            if self.reasons.total() <= _FIRST_WARNINGS or now >= self._next_warning:
                self._next_warning = now + _SECONDS_A_WARNING
                _log.warning("dead letter %d: %s", self.reasons.total(), letter)


@runtime_checkable
class Partitioned(Protocol):
    """A source that drives a job itself, as it stores the states beside its partitions."""

    def _drive(self, job: Job) -> AsyncGenerator[RecordBatch, None]:
        """Yield records that the sinks have taken, until the job is stopping."""
        ...


def letters_as_records(letters: tuple[DeadLetter, ...]) -> RecordBatch:
    """Dead letters as a sink takes them."""
    rows = [(own.reason, own.problem, own.label, own.place, own.record) for own in letters]
    return RecordBatch(frame=pl.DataFrame(rows, _LETTER, orient="row"))
