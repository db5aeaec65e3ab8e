"""What the lanes of one run share: its settings, its sinks, and the count of what they took."""

import logging
import time
from bisect import bisect_left
from collections import Counter
from collections.abc import Awaitable
from typing import Any

import polars as pl

from streamhawkes.io import DeadLetter, RecordBatch, Sink
from streamhawkes.io.sinks import files_of
from streamhawkes.stream._adapter import Write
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


class SharedByLanes:
    """The part of a run that its lanes use.

    Attributes:
        inputs: the options by which events are read, with which a stored state must agree.
        interval: the least seconds between two commits of a lane.
        scoring: whether lanes sum their log scores.
        partitions: how many the source has, those of other workers included.
        stopping: whether to commit and end.
        reasons: how many dead letters have had each.
    """

    def __init__(
        self, setup: Setup, inputs: dict[str, Any], interval: float, scoring: bool
    ) -> None:
        self.setup, self.inputs, self.interval, self.scoring = setup, inputs, interval, scoring
        self.sinks: dict[str, Sink] = {}
        self.partitions = 1
        self.stopping = False
        self.records = self.checkpoints = 0
        self.reasons: Counter[str] = Counter()
        self.first_letter: DeadLetter | None = None
        self.latencies, self.latency_sum = [0] * (len(LATENCIES) + 1), 0.0
        self._next_warning = 0.0
        self._sink_calls: list[float] = []  # When each that is under way began.

    @property
    def blocked_seconds(self) -> float:
        """How long the oldest call of a sink has been under way; 0 if there is none."""
        now = time.monotonic()
        return now - min(self._sink_calls.copy(), default=now)

    async def commit_sinks(self, sinks: dict[str, Sink]) -> dict[str, Any]:
        """Make what they have taken durable, and give their positions."""
        commits = {role: sink.commit for role, sink in sinks.items() if hasattr(sink, "commit")}
        return {role: await self._timed(commit()) for role, commit in commits.items()}

    def sinks_for(self, partition: int) -> dict[str, Sink]:
        """By role, a new sink for one partition, from each that keeps the partitions apart."""
        sinks = self.sinks.items()
        return {
            role: sink.for_partition(partition)
            for role, sink in sinks
            if hasattr(sink, "for_partition")
        }

    def resume_sinks(self, positions: dict[str, Any], rewind: bool) -> None:
        for role, sink in self.sinks.items():
            if resume := getattr(sink, "resume", None):
                position = positions.get(role)
                is_foreign = files_of(position) and not hasattr(sink, "is_at")
                resume(None if is_foreign else position, rewind)

    async def deliver(self, records: Records, arrived: float, write: Write | None) -> None:
        """Write and count records, whose events arrived at that monotonic time."""
        parts: dict[str, RecordBatch] = {"records": records}
        if records.dead_letters:
            parts["dead_letters"] = letters_as_records(records.dead_letters)
        if records.incidents is not None:
            parts["incidents"] = incidents_as_records(records.incidents)
        for role, part in parts.items():
            if (sink := self.sinks.get(role)) is not None:
                await self._timed(sink.write(part) if write is None else write(sink, part))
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

    async def _timed(self, call: Awaitable[Any]) -> Any:
        self._sink_calls.append(began := time.monotonic())
        try:
            return await call
        finally:
            self._sink_calls.remove(began)


def incidents_as_records(incidents: pl.DataFrame) -> RecordBatch:
    """The lines of incidents as a sink takes them. An id, a status and a time tell each apart."""
    identity = incidents.select(
        "key", pl.concat_str("id", "status", separator="/").alias("seq"), "time"
    )
    return RecordBatch(frame=incidents, identity=identity)


def letters_as_records(letters: tuple[DeadLetter, ...]) -> RecordBatch:
    """Dead letters as a sink takes them."""
    rows = [(dead.reason, dead.problem, dead.label, dead.place, dead.record) for dead in letters]
    return RecordBatch(frame=pl.DataFrame(rows, _LETTER, orient="row"))
