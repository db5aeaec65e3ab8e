"""Incidents that are planted in a key's history, to see how soon the monitor catches them."""

import math
import statistics
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from streamhawkes._base import Floats, Ints
from streamhawkes.backtest._history import History
from streamhawkes.backtest._request import Progress, in_time_order
from streamhawkes.backtest._walk import walk
from streamhawkes.io import EventBatch
from streamhawkes.stream import Processor

FACTORS = {"stops": 0.0, "falls to a third": 1 / 3, "triples": 3.0}
"""Each kind of planted incident, with what it does to the key's rate."""

_ONSETS, _TRIES = 20, 200
# A key is active if it had so many rows in so many lengths of an incident before the onset. To
# choose by its rows during the incident would favour keys that were surging anyway.
_FEWEST_ROWS, _LENGTHS_BEFORE = 25, 5


class Planted(NamedTuple):
    """One `kind` of planted incident: the `delays` from each onset to its catch, inf for a miss."""

    kind: str
    delays: tuple[float, ...]

    @property
    def caught(self) -> int:
        """How many opened an incident while they lasted."""
        return sum(map(math.isfinite, self.delays))

    @property
    def median_delay(self) -> float:
        """Of all that were planted, so inf unless half were caught."""
        return statistics.median_low(self.delays)


class Onset(NamedTuple):
    """Where one is planted: its open time, its key, and the history's rows while it lasts."""

    time: Any
    key: int
    start: int
    stop: int


def choose_onsets(
    history: History, first: Any, length: Any, taken: Sequence[tuple[int, Any, Any]]
) -> list[Onset]:
    """Seeded onsets from an open time on, each in a key that is known, active and otherwise calm.

    `taken` has the key and the two ends of each incident that is there without planting.
    """
    rng, onsets = np.random.default_rng(0), list[Onset]()
    opened, births = history.row_times, history.opened[history.starts[:-1]]
    for share in rng.random(_TRIES):
        time = first + type(length)(share * (history.end - length - first))
        ends = [time - _LENGTHS_BEFORE * length, time, time + length]
        earlier, start, stop = np.searchsorted(opened, ends, "right").tolist()
        before, during = (
            np.bincount(keys, minlength=len(history.keys))
            for keys in (history.row_keys[earlier:start], history.row_keys[start:stop])
        )
        is_fit = (before >= _FEWEST_ROWS) & (during > 0) & (births < first)
        is_fit[[key for key, began, end in taken if began <= time + length and end >= time]] = False
        if is_fit.any():
            # A bin is spoilt whole, so its incident began with the bin before.
            time = opened[start - 1] if history.is_binned else time
            onsets.append(Onset(time, int(rng.choice(np.flatnonzero(is_fit))), start, stop))
        if len(onsets) == _ONSETS:
            break
    return sorted(onsets)


def plant(
    history: History,
    onsets: Sequence[Onset],
    length: Any,
    new_processor: Callable[[], Processor],
    progress: Progress,
) -> tuple[Planted, ...]:
    """Each kind at each onset, one at a time, from the state that the true history left there."""
    delays: dict[str, list[float]] = {kind: [] for kind in FACTORS}
    rng, clean, done = np.random.default_rng(1), new_processor(), 0
    for place, onset in enumerate(onsets, 1):
        progress(f"planting incidents, {place} of {len(onsets)}")
        for _ in clean.process(history.rows.take(slice(done, onset.start))):
            pass
        state, done = clean.save({}, {}), onset.start
        for kind, factor in FACTORS.items():
            (trial := new_processor()).restore(state, {}, "the backtest's state", "")
            lines = walk(trial, _spoilt(history, onset, factor, rng)).incidents
            times = _openings(history, lines, history.keys[onset.key], is_surge=factor > 1)
            caught = (time - onset.time for time in times if 0 <= time - onset.time <= length)
            delays[kind].append(float(min(caught, default=math.inf)) / history.unit)
    return tuple(Planted(kind, tuple(found)) for kind, found in delays.items() if found)


def _openings(
    history: History, lines: pl.DataFrame | None, key: str | None, *, is_surge: bool
) -> Iterator[Any]:
    if lines is not None:
        is_like = pl.col("key").eq_missing(key) & ((pl.col("kind") == "surge") == is_surge)
        times = lines.filter(is_like, status="open")["time"].to_physical().to_numpy()
        yield from history.timeline.opened(times)[0]


def _spoilt(history: History, onset: Onset, factor: float, rng: np.random.Generator) -> EventBatch:
    """The rows while the incident lasts, and one more, which shows that the time has passed."""
    rows = history.rows.take(slice(onset.start, onset.stop + 1))
    hit = np.flatnonzero(history.row_keys[onset.start : onset.stop] == onset.key)
    if history.is_binned:
        return replace(rows, marks=_scaled(history, onset, hit, factor, rng))
    times = rows.times[hit]
    if factor < 1:
        distinct, which = np.unique(times, return_inverse=True)
        is_lost = rng.random(len(distinct))[which] >= factor
        return rows.take(np.delete(np.arange(len(rows)), hit[is_lost]))
    # Each gap gets further events, so the surge has the feed's own rhythm.
    copies = round(factor) - 1
    gaps = np.diff(times, prepend=times[0] - (history.row_times[onset.start + hit[0]] - onset.time))
    gaps[0] = min(gaps[0], times[0] - history.rows.times[onset.start - 1])
    earlier = (np.repeat(gaps, copies) * rng.random(copies * len(hit))).astype(times.dtype)
    added = rows.take(np.repeat(hit, copies))
    return in_time_order(EventBatch.concat([rows, replace(added, times=added.times - earlier)]))


def _scaled(
    history: History, onset: Onset, hit: Ints, factor: float, rng: np.random.Generator
) -> Floats:
    """The values of those rows, with the key's counts scaled and rounded at random."""
    assert history.rows.marks is not None
    values = history.rows.marks[onset.start : onset.stop + 1].copy()
    if not history.is_running_total:
        values[hit] = np.floor(values[hit] * factor + rng.random(len(hit)))
        return values
    last = history.rows.marks[: onset.start][history.row_keys[: onset.start] == onset.key][-1]
    counts = np.diff(values[hit], prepend=last).clip(0)
    values[hit] = last + np.cumsum(np.floor(counts * factor + rng.random(len(hit))))
    return values
