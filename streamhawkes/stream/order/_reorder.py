"""A bounded buffer that puts events in order, within an allowed lateness."""

import heapq
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamhawkes._base import Arrays, Ints
from streamhawkes._numeric.jit import jit
from streamhawkes.io import NO_EVENTS, EventBatch
from streamhawkes.stream.order._rules import in_units
from streamhawkes.stream.store import from_held_events, from_plain, held_events, plain


class Reorder:
    """Lets an event out once the feed is `lateness` past it, or more than `limit` are held.

    It decides after each event, so the batches do not matter. Equal times keep their order.

    Attributes:
        held: the events that wait, in order.
        newest: the latest time so far.
    """

    def __init__(self, lateness: float, limit: int) -> None:
        self._lateness, self._limit = lateness, limit
        self.held = NO_EVENTS
        self.newest: Any = None

    def add(self, batch: EventBatch) -> EventBatch:
        """The events that these ones let out."""
        events = EventBatch.concat([self.held, batch])
        newest = events.times[0].item() if self.newest is None else self.newest
        order, lateness = np.empty(len(events), np.int64), in_units(self._lateness, batch)
        due, self.newest = _arrange(
            events.times, len(self.held), newest, lateness, self._limit, order
        )
        self.held = events.take(order[due:])
        return events.take(order[:due])

    def release(self, silence: float) -> EventBatch:
        """The events that are due when the feed has been silent for so long."""
        held = self.held
        if not len(held):
            return held
        limit = self.newest + in_units(silence - self._lateness, held)
        due = int(np.count_nonzero(held.times <= limit))
        self.held = held.take(slice(due, None))
        return held.take(slice(due))

    def rewind(self, time: Any) -> EventBatch:
        """Set the clock back, and give up the events that are then too far ahead."""
        held, self.newest = self.held, time
        kept = int(np.count_nonzero(held.times <= time + in_units(self._lateness, held)))
        self.held = held.take(slice(kept))
        return held.take(slice(kept, None))

    def snapshot(self) -> Arrays:
        return {**held_events(self.held), "newest": plain(self.newest)}

    def restore(self, arrays: Arrays) -> None:
        self.held, self.newest = from_held_events(arrays) or NO_EVENTS, from_plain(arrays["newest"])


@jit
def _arrange(
    times: NDArray[Any], held: int, newest: Any, lateness: Any, limit: int, order: Ints
) -> tuple[int, Any]:
    """Fill `order` with the rows that are due and then the others; give their number."""
    heap = [(times[row], row) for row in range(held)]  # What is sorted is a heap already.
    due = 0
    for row in range(held, len(times)):
        heapq.heappush(heap, (times[row], row))
        newest = max(newest, times[row])
        while len(heap) and (heap[0][0] <= newest - lateness or len(heap) > limit):
            order[due] = heapq.heappop(heap)[1]
            due += 1
    for place in range(due, len(times)):
        order[place] = heapq.heappop(heap)[1]
    return due, newest
