"""The monitor as a layer: it turns the feed's times into open time, and notices into rows."""

import logging
import math
import zlib
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from streamhawkes._base import Arrays, Floats, InputError, Ints, Seconds, duration
from streamhawkes.events import as_stamps, schedule_of
from streamhawkes.io import EventBatch
from streamhawkes.monitor import (
    KINDS,
    REASONS,
    WATCH,
    Monitor,
    Notice,
    Roll,
    Window,
    rules_for,
    time_between,
    windows_of,
)
from streamhawkes.stream.layers._layer import Columns, Layer, Moments, RunSettings
from streamhawkes.stream.layers._slot_array import SlotArray
from streamhawkes.stream.order import in_units, written_like
from streamhawkes.stream.store import from_held_events, from_plain, held_events, plain

_log = logging.getLogger(__name__)

# A live feed may stall for so many seconds, or this share of a pace, before that is a silence.
_GRACE_SECONDS, _GRACE_PACES = 5.0, 0.1
# The rest of the rows of one time are awaited for this share of that.
_WAIT_FOR_TIES = 0.2
# New covariates cost a pass over all keys, so they are taken at most every five minutes of a day.
_RESCALING_PACES = 1 / 288
_RECENT_CLOSINGS = 500
_LEAST_BARE_SECONDS = 86_400.0  # A shorter budget without a unit has probably lost it.
_NO_SLOTS = np.zeros(0, np.int64)


class Incidents(Layer):
    """It writes no field. Its keys share a clock, so it does its work at `end_batch`.

    Attributes:
        slot_of: gives a key's slot, or None. Its owner sets it.
        partition: the number of the feed's part that this is, if it has several.
        has_all_keys: false if other keys of the feed go elsewhere, so that none is missed here.
    """

    name = "incidents"

    def __init__(self, run: RunSettings, key_of: Callable[[int], str | None]) -> None:
        super().__init__(run, key_of)
        self.slot_of: Callable[[str], int | None] = lambda key: None
        self.partition, self.has_all_keys = 0, True
        # The latest event, which also shows how times are written.
        self._sample: EventBatch | None = None
        self._latest: Any = -math.inf
        self._hours, self._awaited = self._hours_now(), 0
        self._parts: list[Moments] = []
        self._closings: deque[Notice] = deque(maxlen=_RECENT_CLOSINGS)
        self._is_new_budget = False
        self._is_complete = False  # Whether no more rows are awaited at the feed's latest time.
        self._monitor = Monitor(rules_for(1.0, None, None, dated=False), [])

    @classmethod
    def is_wanted(cls, run: RunSettings) -> bool:
        options = run.options
        if options.false_alarms is None:
            if options.maintenance:
                raise InputError("`maintenance` holds back incidents, so it goes with `incidents`")
            return False
        time_between(options.false_alarms)
        _windows(run)
        return True

    def blank_rows(self) -> Arrays:
        return {"watch": np.zeros((), WATCH), "due": np.array(math.inf)}

    def step(self, moments: Moments, columns: Columns) -> None:
        if moments.arrivals is not None:
            self._parts.append(moments)

    def end_batch(self, batch: EventBatch) -> None:
        """Take what `step` has been given of these events, in the feed's order."""
        parts, self._parts = self._parts, []
        if not parts:
            return
        if self._sample is None:
            self._sample = replace(batch.take(np.arange(1)), columns=None)
            self._follow_the_run()
        slots, times = _joined(parts, "slots"), _joined(parts, "times")
        self._latest = max(self._latest, times.max().item())
        roll, monitor, times = self._roll(slots), self._monitor, self.run.timeline.elapsed(times)
        if parts[0].counts is None:
            scales = None if parts[0].factors is None else _joined(parts, "scales")
            monitor.take_events(roll, slots, times, _joined(parts, "gaps"), scales)
        else:
            monitor.take_bins(
                roll, slots, times, _joined(parts, "counts"), _joined(parts, "widths")
            )
        if self._awaited and self.has_all_keys:
            monitor.check_absentees(roll, -math.inf)

    @property
    def rescaling_pause(self) -> float:
        """The least time from one call of `rescale` to the next."""
        return _RESCALING_PACES * self._monitor.rules.pace

    def rescale(self, slots: Ints, time: float, scales: Floats) -> None:
        """From this open time on, covariates put these factors on the rates of all the keys."""
        if self._sample is not None:
            self._monitor.rescale(self._roll(slots), slots, time, scales)

    def time_after(self, silence: float) -> NDArray[Any] | None:
        """How far the feed has surely come after such a silence, if past its latest event."""
        passed = silence - self._grace - duration("lateness", self.run.options.lateness or 0)
        if self._sample is None or self._latest == -math.inf or passed <= 0:
            return None
        return np.array([self._latest + in_units(passed, self._sample)])

    def wait(self, silence: float) -> None:
        """No event has come for so long."""
        if (now := self.time_after(silence)) is not None:
            roll, until = self._roll(), self.run.timeline.elapsed(now).item()
            self._monitor.pass_time(roll, until)
            if self._awaited and self.has_all_keys:
                self._monitor.check_absentees(roll, until)
        self._is_complete = silence >= _WAIT_FOR_TIES * self._grace or not self.run.options.live

    def finish(self) -> None:
        self._is_complete = True

    def changed(self) -> Ints:
        """The slots whose incidents have opened or closed since this was last asked."""
        slots, self._monitor.changed = self._monitor.changed, []
        return np.array(slots) if slots else _NO_SLOTS

    def release(self) -> pl.DataFrame | None:
        """The lines that are due, if there are any."""
        notices, self._is_complete = self._monitor.release(everything=self._is_complete), False
        self._closings.extend(notice for notice in notices if notice.line.reason)
        return self.as_rows(notices) if notices else None

    def open_incidents(self) -> pl.DataFrame:
        """Any thread may ask."""
        return self.as_rows(self._monitor.open_incidents(self._roll()))

    def open_and_recent(self) -> pl.DataFrame:
        """The same and the last closings of this process, with times in the feed's own numbers."""
        notices = [*self._closings.copy(), *self._monitor.open_incidents(self._roll())]
        return self.as_rows(notices).with_columns(
            time=self._instants([notice.line.time for notice in notices]),
            began=self._instants([notice.line.began for notice in notices]),
        )

    def as_rows(self, notices: list[Notice]) -> pl.DataFrame:
        lines = [notice.line for notice in notices]
        suffix = f"-{self.partition}" if self.partition else ""  # Each has a fleet of its own.
        texts = {
            "id": [notice.id + (suffix if notice.key is None else "") for notice in notices],
            "key": [notice.key for notice in notices],
            "status": ["closed" if line.reason else "open" for line in lines],
            "kind": [KINDS[line.kind] for line in lines],
        }
        return pl.DataFrame(texts, dict.fromkeys(texts, pl.String)).with_columns(
            time=self._written([line.time for line in lines]),
            began=self._written([line.began for line in lines]),
            observed=pl.Series([line.observed for line in lines], dtype=pl.Float64)
            .round()
            .cast(pl.Int64, strict=False),
            expected=pl.Series([line.expected for line in lines], dtype=pl.Float64),
            rarity=pl.Series([min(line.rarity, 1e300) for line in lines], dtype=pl.Float64),
            part_of=pl.Series(
                [notice.part_of and notice.part_of + suffix for notice in notices], dtype=pl.String
            ),
            reason=pl.Series([REASONS[line.reason] for line in lines], dtype=pl.String),
        )

    def drop(self, slots: Ints) -> None:
        self._monitor.end(self._roll(slots), slots)
        super().drop(slots)

    def on_return(self, slots: Ints) -> None:
        """`end_batch` sees to it, at its place in the feed."""

    def on_new_clock(self, slots: Ints) -> None:
        """The same."""

    def on_new_run(self) -> None:
        if (hours := self._hours_now()) != self._hours:
            _log.warning("the opening hours have changed, so the monitor learns each key anew")
            self.rewind(-math.inf)
            self._hours = hours
        if self._sample is not None:
            self._follow_the_run()

    def rewind(self, time: float) -> None:
        """The feed's clock goes back to this open time. Keys that are past it start anew."""
        watches = self._roll().watches
        self.drop(np.flatnonzero(watches["started"] & (watches["now"]["time"] > time)))
        self._monitor.start_anew(self._roll())
        self._latest, self._awaited = -math.inf, 0
        if self._sample is not None:
            self._follow_the_run()

    def restore(self, slots: Ints, snapshot: Arrays) -> None:
        super().restore(slots, snapshot)
        self._monitor.adopt(self._roll(slots), slots)
        if self._is_new_budget:
            self._roll().watches["history"]["refit_at"][slots] = 0.0

    def snapshot_shared(self) -> Arrays:
        monitor = self._monitor
        rest = [self._latest, self._hours, self._awaited, monitor.rules.between]
        books = plain([monitor.ledger.snapshot(), monitor.absentees.snapshot(), *rest])
        return {"books": books, **self._feed_columns(), **held_events(self._sample)}

    def restore_shared(self, snapshot: Arrays) -> None:
        monitor = self._monitor
        ledger, absent, self._latest, self._hours, self._awaited, between = from_plain(
            snapshot["books"]
        )
        monitor.ledger.restore(ledger)
        monitor.absentees.restore(absent)
        for name, column in self._feed_columns().items():
            if name in snapshot and snapshot[name].shape == column.shape:
                column[...] = snapshot[name]
        self._sample = from_held_events(snapshot)
        if self._sample is not None:
            self._follow_the_run()
            self._is_new_budget = between != monitor.rules.between

    @property
    def _grace(self) -> float:
        return min(_GRACE_SECONDS, _GRACE_PACES * self._monitor.rules.pace)

    def _follow_the_run(self) -> None:
        """Take up the run's rules and models, once it is known whether the times are dates."""
        assert self._sample is not None
        run, monitor, options = self.run, self._monitor, self.run.options
        assert options.false_alarms is not None
        between = time_between(options.false_alarms)
        dated = self._sample.times.dtype.kind == "i" or run.clock is not None
        if dated and not isinstance(between, Seconds) and between < _LEAST_BARE_SECONDS:
            _log.warning(
                "`false_alarms` has no unit, so it allows each key a false incident every "
                f"{between:g} s; for one in 30 days, give 1/30d"
            )
        idle = duration("idle", options.idle or 0)
        rules = rules_for(between, idle, schedule_of(run.clock), dated)
        monitor.rules = rules._replace(has_fleet=bool(options.fleet_incidents))
        monitor.windows = [self._in_open_time(window) for window in _windows(run)]
        awaited = {
            key: (model.mean_rate if model.mean_rate < math.inf else rate, rate)
            for key, model in (run.fleet or {}).items()
            if 0 < (rate := model.immigration.mean_rate) < math.inf
        }
        tag = 1 + zlib.crc32(repr(sorted(awaited)).encode()) if run.fleet else 0
        monitor.absentees.expect(awaited, anew=tag != self._awaited)
        self._awaited = tag or int(bool(monitor.absentees.open))

    def _in_open_time(self, window: Window) -> Window:
        assert self._sample is not None
        ends, dated = np.array([window.start, window.end]), self._sample.times.dtype.kind == "i"
        if isinstance(window.start, Seconds) != dated and not (self.run.clock and not dated):
            kind = "dates, as the events have" if dated else "plain numbers, as the times are"
            raise InputError(f"give the ends of each window of `maintenance` as {kind}")
        start, end = self.run.timeline.elapsed(as_stamps(ends) if dated else ends).tolist()
        return Window(start, end, window.key)

    def _written(self, open_times: list[float]) -> pl.Series:
        if self._sample is None:
            return pl.Series(dtype=pl.Float64)
        return written_like(self._sample, self._instants(open_times), step=None)

    def _instants(self, open_times: list[float]) -> NDArray[Any]:
        dated = self._sample is not None and self._sample.times.dtype.kind == "i"
        return self.run.timeline.instants(np.array(open_times, float), dated=dated)

    def _hours_now(self) -> int:
        """A number that changes whenever open time does."""
        schedule = schedule_of(self.run.clock)
        if schedule is None or not schedule.pauses:
            return 0
        return zlib.crc32(schedule.closes.tobytes(), zlib.crc32(schedule.opens.tobytes()))

    def _roll(self, slots: Ints = _NO_SLOTS) -> Roll:
        watches, dues = self.arrays["watch"].holding(slots), self.arrays["due"].holding(slots)
        return Roll(watches, dues, self.key_of, self.slot_of)

    def _feed_columns(self) -> Arrays:
        feeds = self._monitor.feeds
        return SlotArray(feeds[0], feeds).columns("feed", _NO_SLOTS)


def _joined(parts: list[Moments], name: str) -> NDArray[Any]:
    """One of their arrays, in the feed's order and in the form for which code is compiled."""
    if len(parts) == 1:
        return np.asarray(np.require(getattr(parts[0], name), requirements=["C", "W"]))
    order = np.argsort(np.concatenate([part.places for part in parts]))
    return np.asarray(np.concatenate([getattr(part, name) for part in parts])[order])


def _windows(run: RunSettings) -> list[Window]:
    zone = run.options.time_zone or (run.clock.time_zone if run.clock else None)
    return windows_of(run.options.maintenance, zone)
