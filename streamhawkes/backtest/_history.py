"""A whole input in time order, and how many events each key had between two moments."""

import logging
import math
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from streamhawkes._base import Floats, InputError, Ints, counted
from streamhawkes.events import schedule_of
from streamhawkes.io import EventBatch
from streamhawkes.model import Clock
from streamhawkes.stream.order import Timeline

_log = logging.getLogger(__name__)

Times = NDArray[Any]
"""Nanoseconds, or plain numbers, as a batch of events has them."""


class Origins(NamedTuple):
    """The moments from which forecasts are made.

    Attributes:
        keys: each one's index into the history's `keys`.
        times: as the events have them.
        opened: the same in open time.
        ahead: the index, among the history's events by key, of the first event that is to come.
    """

    keys: Ints
    times: Times
    opened: Times
    ahead: Ints

    def take(self, rows: NDArray[Any] | slice) -> "Origins":
        return Origins(*(column[rows] for column in self))


class History:
    """The rows that a run would use, and the events that it would count among them.

    Attributes:
        rows: in time order, without those that are out of hours.
        row_keys, row_times: each row's index into `keys`, and its open time.
        keys: their names; one None for a stream without keys.
        unit: how many numbers of open time make one unit of a horizon.
        opened: the events' open times, by key and then by time.
        starts: where each key's events begin in `opened`, and where the last key's end.
        end: the open time of the last row.
    """

    is_binned = is_running_total = False

    def __init__(self, rows: EventBatch, clock: Clock | None, *, merges_ties: bool) -> None:
        self.timeline = Timeline(schedule_of(clock))
        if len(closed := self.timeline.closed(rows.times)):
            if len(closed) == len(rows):
                raise InputError("no event is within the opening hours; check them and `time_zone`")
            _log.warning("left out %s outside the opening hours", counted(len(closed), "event"))
            rows = rows.take(np.delete(np.arange(len(rows)), closed))
        self.rows = rows
        self.keys: list[Any] = [None] if rows.keys is None else rows.keys.unique().sort().to_list()
        self.row_times, self.unit = self.timeline.opened(rows.times)
        self.row_keys, self.end = self.codes(rows.keys, len(rows)), self.row_times[-1]
        events = pl.DataFrame({"key": self.row_keys, "opened": self.row_times})
        events = events.with_columns(type=rows.types)
        if merges_ties:
            events = events.unique(maintain_order=True)
        events = events.sort("key", maintain_order=True)
        codes, self.opened = events["key"].to_numpy(), events["opened"].to_numpy()
        self.starts = np.searchsorted(codes, np.arange(len(self.keys) + 1))
        self._places = self._place(codes, self.opened)

    def __len__(self) -> int:
        return len(self.opened)

    @property
    def is_dated(self) -> bool:
        return self.rows.times.dtype.kind == "i"

    def codes(self, keys: pl.Series | None, count: int) -> Ints:
        """So many keys as indices into `keys`."""
        if keys is None or self.rows.keys is None:
            return np.zeros(count, np.int64)
        return keys.cast(pl.Enum(self.keys)).to_physical().to_numpy().astype(np.int64)

    def length(self, horizon: float) -> Any:
        """A length of time in the numbers of open time."""
        return round(horizon * self.unit) if self.opened.dtype.kind == "i" else horizon

    def open_time(self, time: Any) -> Any:
        """That of one time of the feed."""
        return self.timeline.opened(np.array([time]))[0][0]

    def totals(self, key: str | None, edges: Times) -> Floats:
        """The events between each two times of the feed: those of a key, or with None of all."""
        times = np.sort(self.opened[self._events_of(key)])
        return np.diff(times.searchsorted(self.timeline.opened(edges)[0])).astype(float)

    def origins(self, records: pl.DataFrame, *, on_ticks: bool) -> Origins:
        """The moments of records that have `key`, `seq` and `time`."""
        keys = self.codes(records["key"], len(records))
        times = records["time"].to_physical().to_numpy()
        opened = self.timeline.opened(times)[0]
        # Of events that share a time and all count, `seq` tells how many a record has seen.
        seen = self.starts[keys] + records["seq"].to_numpy()
        return Origins(keys, times, opened, self.after(keys, opened) if on_ticks else seen)

    def after(self, keys: Ints, opened: Times) -> Ints:
        """The index of each key's first event that is later than an open time."""
        return np.searchsorted(self._places, self._place(keys, opened), "right")

    def came(self, origins: Origins, horizon: float) -> Floats:
        """The events within the horizon of each origin."""
        stop = self.after(origins.keys, origins.opened + self.length(horizon))
        return np.asarray(stop - origins.ahead, float)

    def average_rate(self, origins: Origins, half_life: float, prior: float) -> Floats:
        """Each key's exponentially weighted rate so far.

        It is the sum of exp(-age / tau) over the key's events, divided by the integral of that
        weight over its life. A key counts as older by `prior`, so that its first event does not
        make an infinite rate.
        """
        tau = half_life / math.log(2)
        ages = (origins.opened - self.opened[self.starts[origins.keys]]) / (self.unit * tau)
        events = np.exp(self.log_sums(np.ones(len(self)), tau)[origins.ahead - 1] - ages)
        return np.asarray(events / (-tau * np.expm1(-(ages + prior / tau))))

    def log_sums(self, amounts: Floats, tau: float) -> Floats:
        """At each event, the log of its key's sum so far of amount * exp(the key's age / tau)."""
        with np.errstate(divide="ignore"):
            logs = np.log(amounts)
        for start, stop in zip(self.starts[:-1], self.starts[1:], strict=True):
            times = (self.opened[start:stop] - self.opened[start]) / (self.unit * tau)
            logs[start:stop] = np.logaddexp.accumulate(logs[start:stop] + times)
        return np.asarray(logs)

    def _events_of(self, key: str | None) -> slice:
        if key is None:
            return slice(None)
        # A key of the user's fleet has an incident if it never reports.
        code = self.keys.index(key) if key in self.keys else len(self.keys)
        return slice(self.starts[code], self.starts[min(code + 1, len(self.keys))])

    def _place(self, keys: Ints, opened: Times) -> Ints:
        """One number that orders by key and then by time, so that one search serves all keys."""
        return keys * (len(self.row_times) + 1) + self.row_times.searchsorted(opened, "right")
