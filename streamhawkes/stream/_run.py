"""What the lanes of one run share: the sinks, and the running figures."""

import asyncio
import logging
import threading
import time
from bisect import bisect_left
from collections import Counter
from dataclasses import asdict
from typing import Any

import polars as pl

from streamhawkes.io import DeadLetter, EventBatch, RecordBatch, Sink
from streamhawkes.io.sinks import files_of
from streamhawkes.model import Models
from streamhawkes.stream._adapter import Write
from streamhawkes.stream._lane import ThreadedLane
from streamhawkes.stream._processor import Totals
from streamhawkes.stream._rehearsal import rehearse
from streamhawkes.stream._setup import Setup
from streamhawkes.stream.records import Records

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


class PipelineRun:
    """The `Run` of a pipeline, with what its metrics and its status line read.

    Attributes:
        inputs: the options by which events are read, with which a stored state must agree.
        interval: the least seconds between two commits of a lane.
        first: the lane of a source without partitions; with them, it stays empty.
        scoring: whether lanes sum their log scores.
    """

    def __init__(
        self, setup: Setup, inputs: dict[str, Any], interval: float, scoring: bool
    ) -> None:
        self.setup, self.inputs, self.interval, self.scoring = setup, inputs, interval, scoring
        self.sinks: dict[str, Sink] = {}
        waits = [wait for wait in (setup.rules.every, setup.rules.lateness) if wait]
        self.pulse = min(max(min(waits) / 10, 0.005), 0.1) if waits and setup.live else None
        self.stopping = self.ready = self.healthy = False
        self.backlog: int | None = None
        self.partitions = 1
        self.exactly_once: bool | None = None
        self.incidents: Counter[str] = Counter()
        self.records = self.checkpoints = 0
        self.reasons: Counter[str] = Counter()
        self.first_letter: DeadLetter | None = None
        self.latencies, self.latency_sum = [0] * (len(LATENCIES) + 1), 0.0
        self._retired: Counter[str] = Counter()
        self._next_warning, self._deploying = 0.0, threading.Lock()
        self.first = ThreadedLane(self)
        self.lanes: dict[int | None, ThreadedLane] = {None: self.first}

    @property
    def totals(self) -> Totals:
        """The sum over the lanes."""
        total: Counter[str] = Counter()
        for lane in list(self.lanes.values()):
            total.update(asdict(lane.totals))
        return Totals(**total)

    @property
    def counts(self) -> Counter[str]:
        """The lanes' running counts in this process, also of those that it has given up."""
        total = self._retired.copy()
        for lane in list(self.lanes.values()):
            total.update(lane.counts)
        return total

    async def prepare(self) -> None:
        await asyncio.to_thread(rehearse, self.setup, lambda: self.stopping)
        self.ready = True

    def deploy(self, models: Models, columns: EventBatch | None) -> None:
        """Check other models against the events' columns, and then give them to every lane."""
        with self._deploying:
            setup, lanes = self.setup.with_models(models), list(self.lanes.values())
            if sample := next((lane.sample for lane in lanes if lane.sample), columns):
                setup.labels.refusals(sample)
            rehearse(setup)
            self.setup = setup
            for lane in lanes:
                lane.follow_the_run()

    def open(self, partition: int, write: Write | None = None) -> ThreadedLane:
        self.lanes[partition] = ThreadedLane(self, write)
        return self.lanes[partition]

    async def drop(self, partition: int | None = None) -> None:
        for name in [own for own in self.lanes if own is not None and partition in (own, None)]:
            lane = self.lanes.pop(name)
            self._retired.update(lane.counts)
            await asyncio.to_thread(lane.close)

    async def commit_sinks(self) -> dict[str, Any]:
        """Make what the sinks have taken durable, and give their positions."""
        sinks = self.sinks.items()
        return {role: await sink.commit() for role, sink in sinks if hasattr(sink, "commit")}

    def resume_sinks(self, positions: dict[str, Any], rewind: bool) -> None:
        for role, sink in self.sinks.items():
            if resume := getattr(sink, "resume", None):
                position = positions.get(role)
                is_foreign = files_of(position) and not hasattr(sink, "is_at")
                resume(None if is_foreign else position, rewind)

    async def deliver(self, records: Records, arrived: float, write: Write | None) -> None:
        """Write and count records, whose events arrived at that monotonic time."""
        for role in ("records", "dead_letters") if records.dead_letters else ("records",):
            if (sink := self.sinks.get(role)) is not None:
                part = records if role == "records" else letters_as_records(records.dead_letters)
                await (sink.write(part) if write is None else write(sink, part))
        now, count = time.monotonic(), records.size
        self.records += count
        self.latencies[bisect_left(LATENCIES, now - arrived)] += count
        self.latency_sum += (now - arrived) * count
        for letter in records.dead_letters:
            self.first_letter = self.first_letter or letter
            self.reasons[letter.reason] += 1
            if self.reasons.total() <= _FIRST_WARNINGS or now >= self._next_warning:
                self._next_warning = now + _SECONDS_A_WARNING
                _log.warning("dead letter %d: %s", self.reasons.total(), letter)


def letters_as_records(letters: tuple[DeadLetter, ...]) -> RecordBatch:
    """Dead letters as a sink takes them."""
    rows = [(own.reason, own.problem, own.label, own.place, own.record) for own in letters]
    return RecordBatch(frame=pl.DataFrame(rows, _LETTER, orient="row"))
