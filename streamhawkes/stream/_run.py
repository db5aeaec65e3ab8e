"""One run of a pipeline: its lanes, their totals, and rollouts to all of them."""

import asyncio
import logging
import threading
from collections import Counter
from dataclasses import asdict
from typing import Any

from streamhawkes._base import counted
from streamhawkes.io import EventBatch
from streamhawkes.model import Fleet
from streamhawkes.stream._adapter import Write
from streamhawkes.stream._lane import ThreadedLane
from streamhawkes.stream._processor import Totals
from streamhawkes.stream._setup import Setup
from streamhawkes.stream._shared import SharedByLanes
from streamhawkes.stream.order import TIES_WAIT
from streamhawkes.stream.warming import warm_up

_log = logging.getLogger(__name__)

_WATCH_SECONDS = 0.1  # How often the monitor hears of a live feed's silence.


class PipelineRun(SharedByLanes):
    """The `Run` of a pipeline, with what its metrics and its status line read.

    Attributes:
        first: the lane of a source without partitions; with them, it stays empty.
        title: what the live page calls the feed.
    """

    def __init__(
        self, setup: Setup, inputs: dict[str, Any], interval: float, scoring: bool
    ) -> None:
        super().__init__(setup, inputs, interval, scoring)
        waits = [wait for wait in (setup.rules.every, setup.rules.lateness) if wait]
        self.pulse = min(max(min(waits) / 10, 0.005), 0.1) if waits and setup.live else None
        if setup.live and setup.rules.idle and not waits:
            self.pulse = 1.0  # The watermark may hold events.
        if setup.live and setup.options.false_alarms is not None:
            self.pulse = self.pulse or _WATCH_SECONDS
        if setup.live and setup.ties == "sum":
            self.pulse = min(self.pulse or TIES_WAIT, TIES_WAIT)
        self.ready = self.healthy = self.is_partitioned = False
        self.title: str | None = None
        self.backlog: int | None = None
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
        self.setup.deployment.announce_costs(has_ticks=self.setup.rules.every is not None)
        await asyncio.to_thread(warm_up, self.setup, lambda: self.stopping)
        self.ready = True

    def deploy(self, fleet: Fleet, columns: EventBatch | None) -> None:
        """Check other models against the events' columns, and then give them to every lane."""
        with self._deploying:
            setup, before = self.setup.with_models(fleet), self.setup
            lanes = list(self.lanes.values())
            if sample := next((lane.sample for lane in lanes if lane.sample), columns):
                setup.labels.refusals(sample)
            warm_up(setup)
            self.setup = setup
            for lane in lanes:
                lane.follow_the_run()
            _log_rollout(before.deployment.fleet, setup.deployment.fleet)

    def open(self, partition: int, write: Write | None = None) -> ThreadedLane:
        self.lanes[partition] = ThreadedLane(self, write, partition)
        return self.lanes[partition]

    async def drop(self, partition: int | None = None) -> None:
        for number in [n for n in self.lanes if n is not None and partition in (n, None)]:
            lane = self.lanes.pop(number)
            self._retired.update(lane.counts)
            await asyncio.to_thread(lane.close)
            await lane.close_sinks()


def _log_rollout(old: Fleet | None, new: Fleet | None) -> None:
    assert new is not None
    had = dict(old or {})
    added, gone = len(new.keys() - had.keys()), sorted(had.keys() - new.keys())
    same = sum(had.get(key) == model for key, model in new.items())
    _log.info(
        "deployed the models of %s (%d new, %d changed, %d as before, %d gone), and %s default",
        counted(len(new), "key"), added, len(new) - added - same, same, len(gone),
        "no" if new.default is None else "a",
    )  # fmt: skip
    if gone:
        _log.warning(
            "the new models leave out %s that had one, such as %r; was the folder whole?",
            counted(len(gone), "key"), gone[0],
        )  # fmt: skip
