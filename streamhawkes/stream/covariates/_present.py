"""Each key's present covariates, and the factors that they put on its rate."""

import logging
import math
from collections import Counter
from collections.abc import Container
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from streamhawkes._base import Arrays, Floats, Ints
from streamhawkes.events import NANOSECONDS, Covariates
from streamhawkes.filters import AFTER, MEAN, Factors, FactorStates, Rows, Table, stale_warning
from streamhawkes.io import EventBatch
from streamhawkes.io.columns import label_of
from streamhawkes.model import models_in
from streamhawkes.stream.covariates._changes import Changes
from streamhawkes.stream.covariates._plan import CovariatePlan, events_among
from streamhawkes.stream.keys import Slots
from streamhawkes.stream.layers import RunSettings, SlotArray, runs_of
from streamhawkes.stream.order import Rules
from streamhawkes.stream.store import from_plain, plain

_log = logging.getLogger(__name__)

_FEWEST_TO_PRUNE = 1024
_STALE_TO_WARN = 100


class PresentValues:
    """Takes rows in their final order, and gives the factors of those that are events.

    Its times count from the first row's, in open time, so that they keep their digits.

    Attributes:
        stale: for each column, the events at which it was stale or not known.
        horizons: those that the user gave.
        changes: when the monitor, if there is one, is told of new values.
    """

    _table: tuple[Table, dict[str, tuple[int, int]]] | None

    def __init__(self, plan: CovariatePlan, run: RunSettings, rules: Rules) -> None:
        self._slots, self._rules, self._prune_at = Slots(), rules, _FEWEST_TO_PRUNE
        self._states = FactorStates(plan.names, max(len(run.types), 1))
        self._rows = SlotArray(self._states.blank)
        self._origin: Any = None
        self.stale: Counter[str] = Counter()
        self.changes = Changes()
        self._follow(plan, run)

    def on_axis(self, times: NDArray[Any]) -> Floats:
        """The feed's times as those here, which begin at the first that it is given."""
        opened, units = self._run.timeline.opened(times)
        if self._origin is None:
            self._origin = opened[0].item() if units != 1 else 0.0
        if self._table is None:
            self._table = self._read_table(dated=times.dtype.kind == "i")
            if self._run.options.false_alarms is not None:
                self.changes.table = np.sort(self._table[0].times)
        return np.asarray((opened - self._origin) / units)

    def in_open_time(self, time: float) -> float:
        return float(time + self._origin / NANOSECONDS)

    def read(self, rows: EventBatch, offsets: Floats) -> Rows:
        """What `take` needs of a batch, whose ties were spread by `offsets`."""
        slots, chosen = self._slots.find(rows.keys, len(rows)), events_among(rows)
        are_events = np.full(len(rows), chosen is None)
        if chosen is not None:
            are_events[chosen] = True
        values = np.full((len(rows) * bool(self._plan.of_feed), len(self._plan.names)), np.nan)
        for name in self._plan.of_feed:
            assert rows.columns is not None
            values[:, self._plan.names.index(name)] = rows.columns[label_of(name)].cast(float)
        return self._moments(slots, rows.times, offsets, are_events, values)

    def take(self, rows: Rows, first: int, stop: int) -> tuple[Ints | slice, Floats]:
        """Take some of those rows. Gives the events among them, and their factors."""
        part = _some(rows, slice(first, stop))
        factors, stale = self._walk(self._rows.holding(part.slots), part, part.slots)
        self._count(stale)
        if part.are_events.all():
            return slice(first, stop), self._with_ahead(factors, part, part.slots)
        part = _some(
            part._replace(values=part.values[:0]), events := np.flatnonzero(part.are_events)
        )
        return first + events, self._with_ahead(factors[events], part, part.slots)

    def look(self, keys: pl.Series | None, times: NDArray[Any]) -> Floats:
        """The factors of some keys at later times, each key's in order. Nothing changes."""
        slots, nothing = self._slots.find(keys, len(times)), np.empty((0, len(self._plan.names)))
        distinct, places = slots, np.arange(len(slots))
        if times[0] != times[-1]:  # Several ticks, so a key has several rows.
            distinct, places = np.unique(slots, return_inverse=True)
        moments = self._moments(places, times, 0.0, np.zeros(len(times), np.bool_), nothing)
        factors, _ = self._walk(self._rows[distinct], moments, slots)
        return self._with_ahead(factors, moments, slots)

    def scales_at(self, keys: pl.Series, time: float) -> Floats:
        """Distinct keys' factors just after a time, as the mean over types. Nothing changes."""
        slots, times = self._slots.find(keys, len(keys)), np.full(len(keys), time)
        nothing, are_events = np.empty((0, len(self._plan.names))), np.zeros(len(keys), np.bool_)
        moments = Rows(np.arange(len(keys)), times, times, are_events, nothing)
        return np.asarray(self._walk(self._rows[slots], moments, slots)[0][:, AFTER].mean(axis=1))

    def factors_now(self, key: str | None) -> Floats:
        """One key's, for each type. Any thread may ask."""
        slot = self._slots.slots.get(key)
        return self._states.factors_now(
            self._states.blank if slot is None else self._rows.peek(slot)
        )

    def unseen(self) -> list[str]:
        """The feed's columns of which no key has had a value."""
        known = self._states.has_values(self._rows.rows)
        return [name for name in self._plan.of_feed if not known[self._plan.names.index(name)]]

    def prune(self, in_use: Container[str | None]) -> None:
        """Now and then, forget the keys without events that are idle, or far too many."""
        if len(self._slots.slots) < self._prune_at:
            return
        times = self._states.times(self._rows.rows)
        oldest = float(np.nanmax(times)) - (self._rules.idle or math.inf)
        oldest = math.inf if len(self._slots.slots) > 2 * self._rules.max_keys else oldest
        keys = self._slots.slots.items()
        gone = np.array([s for key, s in keys if key not in in_use and times[s] < oldest], np.int64)
        self._slots.forget(gone)
        self._rows.clear(gone)
        self._models.clear(gone)
        self._prune_at = max(2 * len(self._slots.slots), _FEWEST_TO_PRUNE)

    def deploy(self, plan: CovariatePlan, run: RunSettings) -> None:
        """Go on under other models, or another table."""
        saved = self.snapshot()
        self._follow(plan, run)
        self.restore(saved)
        self.changes.note_revision()

    def snapshot(self) -> Arrays:
        slots = np.array(list(self._slots.slots.values()), np.int64)
        about = [self._states.names, self._states.types, self._origin, self._hours, self.stale]
        return {
            "rows": self._rows[slots],
            "keys": plain(list(self._slots.slots)),
            "about": plain(about),
            "changes": self.changes.snapshot(),
        }

    def restore(self, arrays: Arrays) -> None:
        """Values are kept by their columns' names, whatever the models, the table and the hours."""
        names, types, origin, hours, stale = from_plain(arrays["about"])
        slots = np.array([self._slots.slot(key) for key in from_plain(arrays["keys"])], np.int64)
        self._states = FactorStates(self._plan.names, max(len(self._run.types), 1))
        same_clock, rows = hours == self._hours, SlotArray(self._states.blank)
        rows[slots] = self._states.adopted(arrays["rows"], FactorStates(names, types), same_clock)
        self._rows, self._origin, self.stale = rows, origin if same_clock else None, Counter(stale)
        self.changes.start_anew()
        if same_clock and "changes" in arrays:
            self.changes.restore(arrays["changes"])

    def _follow(self, plan: CovariatePlan, run: RunSettings) -> None:
        self._plan, self._run, self.horizons = plan, run, run.horizons
        self._table = None
        self._hours = run.clock and run.clock.model_dump_json(exclude={"unit"})
        self.has_corrections = any(model.correction for model in models_in(run.fleet))
        self._models, self._spans = SlotArray(np.array(-1)), SlotArray(np.zeros(2, np.int64))
        self._numbers: dict[int, int] = {}
        self._factors: list[tuple[Factors, tuple[float, ...]]] = []

    def _moments(
        self, slots: Ints, times: NDArray[Any], offsets: Any, are_events: Any, values: Floats
    ) -> Rows:
        clock = self._run.timeline.axis(times) + offsets
        return Rows(slots, self.on_axis(times) + offsets, clock, are_events, values)

    def _read_table(self, *, dated: bool) -> tuple[Table, dict[str, tuple[int, int]]]:
        """The table on this stream's axis, and the rows of each of its keys."""
        plan, table = self._plan, self._plan.table
        parts, count = [Covariates((), np.empty(0), np.empty((0, 0)))], 0
        spans: dict[str, tuple[int, int]] = {}
        if table is not None:
            opened, units = self._run.timeline.opened(table.times_like(dated=dated))
            times, parts = (opened - self._origin) / units, []
            used = [name for name in table.names if name in plan.names]
            for key, (first, last) in (table.spans or {"": (0, len(times))}).items():
                known = Covariates(table.names, times[first:last], table.values[first:last])
                parts.append(known := known.only(used).faded(plan.half_lives))
                spans[key] = count, (count := count + len(known.times))
        columns = np.array([plan.names.index(name) for name in parts[0].names], np.int64)
        times, values = (
            np.concatenate([getattr(p, n) for p in parts]) for n in ("times", "values")
        )
        return Table(times, values, columns, np.empty((0, 2), np.int64)), spans

    def _walk(self, states: Floats, rows: Rows, slots: Ints) -> tuple[Floats, Ints]:
        """Each row under its key's model. `slots` are the keys', and `rows.slots` the states'."""
        assert self._table is not None
        numbers, spans = self._settle(slots), self._spans.rows
        if rows.slots is not slots:
            spans = np.empty((len(states), 2), np.int64)
            spans[rows.slots] = self._spans.rows[slots]
        table, idle = self._table[0]._replace(spans=spans), self._rules.idle or math.inf
        if len(self._factors) == 1:
            return self._factors[0][0].along(states, rows, table, idle)
        factors = np.empty((len(slots), 3, self._states.types))
        stale = np.zeros(len(self._plan.names), np.int64)
        for number, some in runs_of(numbers):
            factors[some], more = self._factors[number][0].along(
                states, _some(rows, some), table, idle
            )
            stale += more
        return factors, stale

    def _settle(self, slots: Ints) -> Ints:
        """The number of each key's model. A new key is given that, and its rows of the table."""
        assert self._table is not None
        numbers, spans, table = self._models[slots], self._spans.holding(slots), self._plan.table
        for slot in dict.fromkeys(slots[numbers < 0].tolist()):
            key, fleet = self._slots.names[slot], self._run.fleet
            assert fleet is not None
            # A key without a model is refused later on, so any will do here.
            model = fleet.model_for(key) or next(iter(fleet.values()))
            if id(model) not in self._numbers:
                self._numbers[id(model)] = len(self._factors)
                horizons = self._run.horizons or (model.time_scale,)
                self._factors.append((Factors(model, self._plan.names), horizons))
            self._models.rows[slot] = self._numbers[id(model)]
            if table is not None:
                table.span_of(key)  # It refuses events without keys, if the table has them.
                spans[slot] = self._table[1].get(str(key) if table.spans else "", (0, 0))
        return self._models.rows[slots]

    def _with_ahead(self, factors: Floats, moments: Rows, slots: Ints) -> Floats:
        """If the table is known in advance, add the mean factor over each horizon."""
        if not self._run.options.known_ahead:
            return factors
        count, numbers = len(slots), self._models.rows[slots]
        horizons = np.array([horizons for _, horizons in self._factors])[numbers]
        each = moments._replace(
            slots=np.arange(count), are_events=np.zeros(count, np.bool_), values=moments.values[:0]
        )
        # With only the table's columns known, a factor is their part of the whole.
        start = np.tile(self._states.blank, (count, 1))
        of_feed = factors[:, AFTER] / self._walk(start, each, slots)[0][:, AFTER]
        ends = (each._replace(times=each.times + h, clock=each.clock + h) for h in horizons.T)
        means = [self._walk(start.copy(), end, slots)[0][:, MEAN] * of_feed for end in ends]
        return np.concatenate([factors, np.stack(means, axis=1)], axis=1)

    def _count(self, stale: Ints) -> None:
        for column in np.flatnonzero(stale).tolist():
            name = self._plan.names[column]
            before, self.stale[name] = self.stale[name], self.stale[name] + int(stale[column])
            if before < _STALE_TO_WARN <= self.stale[name] and self._run.options.live:
                _log.warning("%s", stale_warning(name, self.stale[name]))


def _some(rows: Rows, chosen: Ints | slice) -> Rows:
    values = rows.values[chosen] if len(rows.values) else rows.values
    return Rows(
        rows.slots[chosen], rows.times[chosen], rows.clock[chosen], rows.are_events[chosen], values
    )
