"""One run of a pipeline: its lanes, their totals, and rollouts to all of them."""

import asyncio
import threading
from collections import Counter
from dataclasses import asdict
from typing import Any

from streamhawkes.io import EventBatch
from streamhawkes.model import Models
from streamhawkes.stream._adapter import Write
from streamhawkes.stream._lane import ThreadedLane
from streamhawkes.stream._processor import Totals
from streamhawkes.stream._setup import Setup
from streamhawkes.stream._shared import SharedByLanes
from streamhawkes.stream._warm_up import warm_up


class PipelineRun(SharedByLanes):
    """The `Run` of a pipeline, with what its metrics and its status line read.

    Attributes:
        first: the lane of a source without partitions; with them, it stays empty.
    """

    def __init__(
        self, setup: Setup, inputs: dict[str, Any], interval: float, scoring: bool
    ) -> None:
        super().__init__(setup, inputs, interval, scoring)
        waits = [wait for wait in (setup.rules.every, setup.rules.lateness) if wait]
        self.pulse = min(max(min(waits) / 10, 0.005), 0.1) if waits and setup.live else None
        self.stopping = self.ready = self.healthy = False
        self.backlog: int | None = None
        self.partitions = 1
        self.exactly_once: bool | None = None
        self.incidents: Counter[str] = Counter()
        self._retired: Counter[str] = Counter()
        self._deploying = threading.Lock()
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
        await asyncio.to_thread(warm_up, self.setup, lambda: self.stopping)
        self.ready = True

    def deploy(self, models: Models, columns: EventBatch | None) -> None:
        """Check other models against the events' columns, and then give them to every lane."""
        with self._deploying:
            setup, lanes = self.setup.with_models(models), list(self.lanes.values())
            if sample := next((lane.sample for lane in lanes if lane.sample), columns):
                setup.labels.refusals(sample)
            warm_up(setup)
            self.setup = setup
            for lane in lanes:
                lane.follow_the_run()

    def open(self, partition: int, write: Write | None = None) -> ThreadedLane:
        self.lanes[partition] = ThreadedLane(self, write)
        return self.lanes[partition]

    async def drop(self, partition: int | None = None) -> None:
        for number in [n for n in self.lanes if n is not None and partition in (n, None)]:
            lane = self.lanes.pop(number)
            self._retired.update(lane.counts)
            await asyncio.to_thread(lane.close)
