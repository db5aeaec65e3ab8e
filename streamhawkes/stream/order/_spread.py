"""Spreading ties on a stream, where the size of a tied group is known only when it has ended."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamhawkes._base import Arrays, Floats, InputError
from streamhawkes.io import EventBatch
from streamhawkes.stream.order._rules import units_per_time
from streamhawkes.stream.store import from_held_events, from_plain, held_events, plain


@dataclass
class _LastTime:
    """A key's latest time, and the rows of the held events that repeat it."""

    time: float
    shortest_gap: float = math.inf
    repeats: list[int] = field(default_factory=list)


class Spreader:
    """Places the m events of one time at 0, 1/m, 2/m, ... of a tick after it.

    The first keeps its time and passes at once. The repeats wait for their key's next time.
    Without a given tick, it is the shortest gap that the key has had so far.
    """

    def __init__(self, tick: float | None) -> None:
        self._tick = tick
        self._last_times: dict[str | None, _LastTime] = {}
        self._waiting: dict[str | None, _LastTime] = {}
        self._held: EventBatch | None = None

    def spread(self, batch: EventBatch) -> tuple[EventBatch, Floats]:
        """The events that can be placed now, and how far each is moved."""
        keys = [None] * len(batch) if batch.keys is None else batch.keys.to_list()
        first = 0 if self._held is None else len(self._held)
        events = batch if self._held is None else EventBatch.concat([self._held, batch])
        units, placed = units_per_time(batch), []
        for row, (key, time) in enumerate(zip(keys, batch.times.tolist(), strict=True), first):
            last = self._last_times.get(key)
            if last is None:
                self._last_times[key] = _LastTime(time)
            elif time == last.time:
                last.repeats.append(row)
                self._waiting[key] = last
                continue
            elif time > last.time:
                gap = (time - last.time) / units
                last.time, last.shortest_gap = time, min(last.shortest_gap, gap)
                placed += self._release(key, gap, events)
            placed.append((row, 0.0))
        held: list[int] = []
        for last in self._waiting.values():
            held += last.repeats
            last.repeats = list(range(len(held) - len(last.repeats), len(held)))
        self._held = events.take(np.array(held)) if held else None
        return _gather(events, placed)

    def finish(self) -> tuple[EventBatch, Floats] | None:
        """The repeats that are still waiting when the stream ends."""
        events, self._held = self._held, None
        if events is None:
            return None
        groups = [self._release(key, math.inf, events) for key in list(self._waiting)]
        return _gather(replace(events, position=None), list(chain.from_iterable(groups)))

    def snapshot(self) -> Arrays:
        """The repeats that wait. The other keys' last times are stored with those keys."""
        clocks = [(key, c.time, c.shortest_gap, c.repeats) for key, c in self._waiting.items()]
        return {**held_events(self._held), "clocks": plain([clocks, list(self._waiting)])}

    def shortest_gaps(self, keys: Iterable[str | None]) -> Floats:
        return np.array([self._last_times[key].shortest_gap for key in keys])

    def add(self, keys: Iterable[str | None], times: NDArray[Any], shortest_gaps: Floats) -> None:
        """Take up stored keys."""
        for key, time, gap in zip(keys, times.tolist(), shortest_gaps.tolist(), strict=True):
            self._last_times.setdefault(key, _LastTime(time, gap))

    def restore(self, arrays: Arrays) -> None:
        clocks, waiting = from_plain(arrays["clocks"])
        self._last_times = {key: _LastTime(*last) for key, *last in clocks}
        self._waiting = {key: self._last_times[key] for key in waiting}
        self._held = from_held_events(arrays)

    def _release(self, key: str | None, room: float, events: EventBatch) -> list[tuple[int, float]]:
        last = self._waiting.pop(key, None)
        if last is None:
            return []
        rows, last.repeats = last.repeats, []
        tick = min(self._tick or last.shortest_gap, room)
        if tick == math.inf:
            raise InputError(
                f"{events.where(rows[0])}: all events of this stream have the same time, so the "
                "tick to spread them over is unknown; pass `tick`"
            )
        return [(row, tick * k / (len(rows) + 1)) for k, row in enumerate(rows, 1)]


def _gather(events: EventBatch, placed: list[tuple[int, float]]) -> tuple[EventBatch, Floats]:
    rows = np.array([row for row, _ in placed], np.int64)
    return events.take(rows), np.array([offset for _, offset in placed], float)
