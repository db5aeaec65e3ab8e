"""The events that the watermark holds back."""

import heapq
import math
from collections import Counter
from collections.abc import Callable
from itertools import groupby
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from streamhawkes._base import Arrays, Floats, nested, part_of
from streamhawkes.io import EventBatch
from streamhawkes.stream.order._timeline import Timeline
from streamhawkes.stream.store import from_held_events, held_events

_BY_ARRIVAL = attrgetter("number")


class Event(NamedTuple):
    """One row of a batch. Events sort by their open time, and then by their number in the feed."""

    time: float
    number: int
    key: float
    turn: int
    batch: EventBatch
    row: int


class Waiting:
    """Whatever is taken out of it comes in the order of arrival.

    Attributes:
        ahead, creeping: heaps of the events on those sides of the watermark (see `Side`).
        skipped: the events on that side, in the order of arrival.
        keys_ahead: how many of `ahead` each key has.
        oldest_turn: none of `ahead` came in an earlier turn.
    """

    def __init__(self) -> None:
        self.ahead: list[Event] = []
        self.creeping: list[Event] = []
        self.skipped: list[Event] = []
        self.keys_ahead: Counter[float] = Counter()
        self.oldest_turn = math.inf

    def __len__(self) -> int:
        return len(self.ahead) + len(self.creeping) + len(self.skipped)

    def add_ahead(self, *events: Event) -> None:
        for event in events:
            heapq.heappush(self.ahead, event)
            self.keys_ahead[event.key] += 1
            self.oldest_turn = min(self.oldest_turn, float(event.turn))

    def add_creeping(self, event: Event) -> None:
        heapq.heappush(self.creeping, event)

    def take_until(self, time: float) -> list[Event]:
        """The events ahead or creeping, up to this time."""
        events = []
        while self.ahead and self.ahead[0].time <= time:
            events.append(event := heapq.heappop(self.ahead))
            self.keys_ahead[event.key] -= 1
            if not self.keys_ahead[event.key]:
                del self.keys_ahead[event.key]
        while self.creeping and self.creeping[0].time <= time:
            events.append(heapq.heappop(self.creeping))
        return sorted(events, key=_BY_ARRIVAL)

    def take_ahead(self, is_chosen: Callable[[Event], bool]) -> list[Event]:
        events = sorted(self.ahead, key=_BY_ARRIVAL)
        self.ahead, self.keys_ahead, self.oldest_turn = [], Counter(), math.inf
        self.add_ahead(*(event for event in events if not is_chosen(event)))
        return [event for event in events if is_chosen(event)]

    def take_skipped(self) -> list[Event]:
        events, self.skipped = self.skipped, []
        return events

    def snapshot(self) -> Arrays:
        sides = {"ahead": self.ahead, "creeping": self.creeping, "skipped": self.skipped}
        return nested({side: stored(events) for side, events in sides.items()})

    @classmethod
    def of(cls, snapshot: Arrays, timeline: Timeline) -> "Waiting":
        waiting = cls()
        waiting.add_ahead(*restored(part_of(snapshot, "ahead"), timeline))
        waiting.creeping = sorted(restored(part_of(snapshot, "creeping"), timeline))
        waiting.skipped = restored(part_of(snapshot, "skipped"), timeline)
        return waiting


def key_hashes(batch: EventBatch) -> Floats:
    """Numbers that stand for the events' keys, and that a float holds exactly."""
    if batch.keys is None:
        return np.zeros(len(batch))
    return np.asarray(batch.keys.hash().to_numpy() >> 11, float)


def stored(events: list[Event]) -> Arrays:
    if not (events := sorted(events, key=_BY_ARRIVAL)):
        return {}
    pieces = [[*alike] for _, alike in groupby(events, lambda event: id(event.batch))]
    batches = [piece[0].batch.take(np.array([event.row for event in piece])) for piece in pieces]
    numbers, turns = np.array([(event.number, event.turn) for event in events]).T
    return {**held_events(EventBatch.concat(batches)), "numbers": numbers, "turns": turns}


def restored(arrays: Arrays, timeline: Timeline) -> list[Event]:
    if (batch := from_held_events(arrays)) is None:
        return []
    columns = timeline.elapsed(batch.times), arrays["numbers"], key_hashes(batch), arrays["turns"]
    rows = zip(*(column.tolist() for column in columns), strict=True)
    return [
        Event(time, number, key, turn, batch, row)
        for row, (time, number, key, turn) in enumerate(rows)
    ]
