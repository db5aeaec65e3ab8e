"""One lane as another thread sees it, with its times as the API writes them."""

import math
import time
from http import HTTPStatus
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from streamhawkes._base import Floats, Ints
from streamhawkes.events import NANOSECONDS
from streamhawkes.serve import History, Refusal, Time
from streamhawkes.stream import layers
from streamhawkes.stream._lane import ThreadedLane
from streamhawkes.stream._run import PipelineRun

# How long a question waits for a batch to end.
_PATIENCE_SECONDS = 2.0


class LaneReader:
    """Reads a lane as of the moment at which it was made.

    Attributes:
        now: the feed's clock in its own numbers, as an array of one; empty before any event.
    """

    def __init__(self, partition: int | None, lane: ThreadedLane) -> None:
        self.partition, self.lane, self.stages = partition, lane, lane.stages
        self.now = self._now()

    @property
    def is_dated(self) -> bool:
        return self.stages.kind == "i"

    def slot_of(self, key: str | None) -> int | None:
        return self.stages.roster.slots.get(key)

    def forecast(self, key: str | None) -> dict[str, Any] | None:
        """The record that a tick would give now; None if the lane does not have the key."""
        with self.lane.between_batches(_PATIENCE_SECONDS) as is_between:
            if not is_between:
                raise Refusal(
                    HTTPStatus.SERVICE_UNAVAILABLE, "a long batch is under way; ask again"
                )
            self.now = self._now()
            if (slot := self.slot_of(key)) is None:
                return None
            piece = self.stages.recorder.peek(slot, self.now)
        (record,) = piece.dicts()
        if "time" in record:
            (record["time"],) = self.written(self.in_seconds(np.array([record["time"]])))
        return record

    def clocks(self, slots: Ints) -> tuple[Ints, Floats, Floats]:
        """These keys' counts of events, the times of their last, and the open time since then."""
        counts, times = self.stages.roster.clocks(slots)
        elapsed = self.stages.setup.timeline.elapsed
        now = elapsed(self.now)[0] if len(self.now) else math.nan
        return counts, self.in_seconds(times), np.maximum(now - elapsed(times), 0.0)

    def deviations(self, slots: Ints, silences: Floats) -> layers.Deviations:
        return self.lane.layers.find(layers.History).deviations(slots, silences)

    def staleness(self, slots: Ints) -> Floats:
        if self.stages.setup.run.is_binned:
            return np.full(len(slots), math.nan)
        return self.lane.layers.find(layers.Staleness).of(slots)

    def history(self, slot: int) -> History:
        (silence,) = self.clocks(np.array([slot]))[2]
        rows, horizon, is_last_open = self.lane.layers.find(layers.History).spans(slot, silence)
        return History(
            horizon=horizon,
            start=self.written(rows["start"]),
            count=rows["count"].tolist(),
            expected_count=rows["expected"].tolist(),
            low=rows["low"].tolist(),
            high=rows["high"].tolist(),
            is_last_open=is_last_open,
        )

    def in_seconds(self, times: NDArray[Any]) -> Floats:
        """From the feed's own numbers. Times that are no dates stay as they are."""
        return np.asarray(times / (NANOSECONDS if self.is_dated else 1.0))

    def written(self, seconds: ArrayLike) -> list[Time]:
        if not self.is_dated:
            return list(np.asarray(seconds).tolist())
        dates = np.rint(np.multiply(seconds, 1e6)).astype(np.int64).view("datetime64[us]")
        return list(np.datetime_as_string(dates, timezone="UTC").tolist())

    def _now(self) -> NDArray[Any]:
        """On a live feed the clock goes on through a silence, as it does for ticks."""
        stages, fed_at = self.stages, self.lane.fed_at
        setup, newest = stages.setup, stages.roster.newest
        if not math.isfinite(newest):
            return np.zeros(0)
        latest = setup.timeline.instants(np.array([newest]), dated=self.is_dated)
        if fed_at is None or not setup.live:
            return latest
        passed = time.time() - fed_at - (setup.rules.lateness or 0)
        passed = round(passed * NANOSECONDS) if self.is_dated else passed
        seen = latest[0] if stages.reorder is None else stages.reorder.newest
        return np.asarray(np.maximum(latest, seen + passed if math.isfinite(seen) else latest))


def readers_of(run: PipelineRun) -> list[LaneReader]:
    """One for each partition that this worker has, in order; or for the one lane."""
    lanes = sorted(run.lanes.copy().items(), key=lambda pair: -1 if pair[0] is None else pair[0])
    return [LaneReader(*pair) for pair in (lanes[1:] if run.is_partitioned else lanes)]
