"""Summing the marks of ties on a stream, where a sum is known only once the feed has moved on."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from streamhawkes._base import Arrays
from streamhawkes.io import NO_EVENTS, EventBatch
from streamhawkes.stream.store import from_held_events, from_plain, held_events, plain

_log = logging.getLogger(__name__)

TIES_WAIT = 0.05
"""The seconds for which a live feed must be silent before its last time is taken to be complete."""

# A clock that has stuck must not fill the memory, so no sum has more rows than this.
_MOST_ROWS = 100_000


class MarkSummer:
    """Holds the rows of the feed's latest time. The first of each key and type gets their marks.

    The others pass too, to be merged like any ties.

    Args:
        amounts: columns whose numbers move to the first row too, as a bin is only that row.
    """

    def __init__(self, amounts: Sequence[str]) -> None:
        self._amounts, self._held, self._has_warned = amounts, NO_EVENTS, False
        # The last time that was released before the feed had moved on, and its keys and types.
        self._closed_at: float | None = None
        self._closed: set[tuple[str | None, ...]] = set()
        self._has_warned_of_rest = False

    def add(self, batch: EventBatch) -> EventBatch:
        """The events whose time is complete now."""
        if batch.marks is None:
            return batch
        self._warn_if_closed(batch)
        events = EventBatch.concat([self._held, batch])
        times, rows = events.times, np.arange(len(events))
        if not self._has_warned and events.keys is not None and (times[1:] < times[:-1]).any():
            self._has_warned = True
            _log.warning(
                "the feed is not in time order, and marks are summed only over ties that come "
                "together; sort it, or allow for that with `lateness`"
            )
        firsts = np.maximum.accumulate(np.where(np.r_[True, times[1:] != times[:-1]], rows, 0))
        firsts += (rows - firsts) // _MOST_ROWS * _MOST_ROWS
        complete = int(firsts[-1])
        self._held = events.take(slice(complete, None))
        return _summed(events.take(slice(complete)), firsts[:complete], self._amounts)

    def release(self) -> EventBatch:
        """The rest, as no more of their time are to come."""
        events, self._held = self._held, NO_EVENTS
        if len(events):
            if (time := events.times[0].item()) != self._closed_at:
                self._closed_at, self._closed = time, set()
            self._closed.update(_labels(events))
        return _summed(events, np.zeros(len(events), np.int64), self._amounts)

    def snapshot(self) -> Arrays:
        closed = plain([self._closed_at, sorted(self._closed, key=str)])
        return {**held_events(self._held), "closed": closed}

    def restore(self, arrays: Arrays) -> None:
        self._held = from_held_events(arrays) or NO_EVENTS
        if "closed" in arrays:
            self._closed_at, closed = from_plain(arrays["closed"])
            self._closed = set(map(tuple, closed))

    def _warn_if_closed(self, batch: EventBatch) -> None:
        if self._closed_at is None or self._has_warned_of_rest:
            return
        rows = np.flatnonzero(batch.times == self._closed_at)
        if len(rows) and not self._closed.isdisjoint(_labels(batch.take(rows))):
            self._has_warned_of_rest = True
            _log.warning(
                "a tied row came after its time had been summed, in a pause or at the end of an "
                "earlier input, so the sum lacks it; on a live feed, wait longer with `lateness`"
            )


def _labels(events: EventBatch) -> set[tuple[str | None, ...]]:
    """The pairs of a key and a type that they have."""
    columns = (events.keys, events.types)
    each = ([None] * len(events) if names is None else names.to_list() for names in columns)
    return set(zip(*each, strict=True))


def _summed(events: EventBatch, firsts: np.ndarray, amounts: Sequence[str]) -> EventBatch:
    """`firsts` has the first row of each event's time."""
    rows = np.arange(len(events))
    if events.marks is None or (is_first := firsts == rows).all():
        return events
    labels = {"time": firsts, "key": events.keys, "type": events.types}
    if events.keys is not None or events.types is not None:
        frame = pl.DataFrame({"row": rows, **labels})
        firsts = frame.select(pl.col("row").first().over(*labels)).to_series().to_numpy()
        is_first = firsts == rows
    if (columns := events.columns) is not None and amounts:
        given = columns.select(amounts).cast(pl.Float64).fill_null(0)
        moved = (pl.Series(part.name, np.bincount(firsts, part, len(part))) for part in given)
        columns = columns.with_columns(moved)
    sums = np.bincount(firsts, events.marks, len(events))
    return replace(events, marks=np.where(is_first, sums, events.marks), columns=columns)
