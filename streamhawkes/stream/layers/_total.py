"""All keys together, as one more key that has no model: the adaptive layers, with a single row."""

import logging
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamhawkes._base import Arrays, Floats, InputError, Ints, nested, part_of
from streamhawkes.stream.layers._adaptive import AdaptiveCounts, AdaptiveSums
from streamhawkes.stream.layers._layer import Columns, Layer, Moments, RunSettings

_log = logging.getLogger(__name__)

_ONLY_SLOT = np.zeros(1, np.int64)
# An event that is counted later than this share of a horizon deserves a warning.
_TOO_LATE = 0.1


class Total(Layer):
    """It has nothing for any one key. Its methods give the values of records of their own.

    Its clock is the latest time of any key, and an event that is behind counts as if it came then.

    Attributes:
        events: how many all keys have had.
    """

    name = "total"

    def __init__(self, run: RunSettings, key_of: Callable[[int], str | None]) -> None:
        super().__init__(run, key_of)
        as_one = _as_one_key(run)
        kinds = (kind for kind in (AdaptiveCounts, AdaptiveSums) if kind.is_wanted(as_one))
        self._layers = [kind(as_one, lambda slot: None) for kind in kinds]
        for layer in self._layers:
            layer.needs_opinion = False
        self.events, self._has_warned = 0, False
        self._latest: NDArray[Any] = np.zeros(0)  # Its clock, once that is set.

    @classmethod
    def is_wanted(cls, run: RunSettings) -> bool:
        if not run.options.total:
            return False
        if not (AdaptiveCounts.is_wanted(as_one := _as_one_key(run)) or run.options.sum):
            raise InputError(
                f"`total` has none of the fields {', '.join(as_one.fields)}; "
                "add expected_count, count_q90 or p_event to `emit`"
            )
        return True

    @classmethod
    def needs(cls, run: RunSettings, *, recorded: bool) -> tuple[str, ...]:
        return ("expected_count",) if recorded else ("count",) * run.is_binned

    def blank_rows(self) -> Arrays:
        return {}

    def step(self, moments: Moments, columns: Columns) -> None:
        """Events must come in the feed's order, and bins as rows, so `take` has them instead."""

    def take(self, events: Moments, columns: Columns) -> Floats:
        """Count these events, and give the total's values after each."""
        if self.run.is_binned:  # A row that is no bin for its key adds nothing here either.
            (counts,) = columns.of("count")
            amounts = {word: values * ~np.isnan(counts) for word, values in events.inputs.items()}
            events = replace(events, counts=np.nan_to_num(counts), inputs=amounts)
        before = self._latest if len(self._latest) else events.times[:1]
        times = np.maximum.accumulate(np.concatenate([before, events.times]))
        opened, units = self.run.timeline.opened(times)
        self._latest = times[-1:].copy()
        self.events += len(events) - int(np.count_nonzero(events.merged))
        self._warn_if_late(opened[1:] - self.run.timeline.opened(events.times)[0], units)
        slots, gaps = np.zeros(len(events), np.int64), np.diff(opened) / units
        moments = replace(events, slots=slots, times=times[1:], gaps=gaps)
        return self._step(moments, columns, None)

    def look(self, times: NDArray[Any], which: Ints, columns: Columns) -> Floats:
        """Its values at these ticks. `which` has the tick of each of the keys' `columns`.

        The sum of the keys' expected counts is its first opinion.
        """
        before = self._latest if len(self._latest) else times[:1]
        opened, units = self.run.timeline.opened(np.concatenate([before, times]))
        slots, gaps = np.zeros(len(times), np.int64), (opened[1:] - opened[0]) / units
        means = columns.of("expected_count")
        sums = np.array([np.bincount(which, row) for row in np.where(means < math.inf, means, 0)])
        ticks = Moments.of_ticks(slots, times, gaps)
        return self._step(ticks, columns, np.where(sums > 0, sums, np.nan))

    def rewind(self) -> None:
        """The feed's clock was wrong. The next event sets it anew."""
        self._latest = np.zeros(0)
        for layer in self._layers:
            layer.on_new_clock(_ONLY_SLOT)

    def on_new_run(self) -> None:
        for layer in self._layers:
            layer.run = _as_one_key(self.run)

    def snapshot_shared(self) -> Arrays:
        rows = nested({layer.name: layer.snapshot(_ONLY_SLOT) for layer in self._layers})
        return {"latest": self._latest, "events": np.array([self.events]), **rows}

    def restore_shared(self, snapshot: Arrays) -> None:
        self._latest, self.events = snapshot["latest"].copy(), snapshot["events"].item()
        for layer in self._layers:
            layer.restore(_ONLY_SLOT, part_of(snapshot, layer.name))

    def _step(self, moments: Moments, like: Columns, opinions: Floats | None) -> Floats:
        columns = like._replace(values=np.full((len(like.values), len(moments)), np.nan))
        if opinions is not None:
            columns.of("expected_count")[:] = opinions
        if "horizon" in columns.places:
            columns.of("horizon")[:] = np.array(self.run.horizons)[:, None]
        for layer in self._layers:
            layer.step(moments, columns)
        return columns.values

    def _warn_if_late(self, delays: NDArray[Any], units: float) -> None:
        if not self._has_warned and delays.max() / units > _TOO_LATE * min(self.run.horizons):
            self._has_warned = True
            _log.warning(
                "an event is %.6g behind another key's, so the total counts it late; "
                "sort the feed, or allow for that with `lateness`", delays.max() / units,
            )  # fmt: skip


def _as_one_key(run: RunSettings) -> RunSettings:
    """The run as the total sees it: without types, and with each bin as so many tied events."""
    return run._replace(
        options=replace(run.options, forecast="adaptive", count=None),
        fields=tuple(name for name in run.fields if not name.endswith("_by_type")),
        fleet=None,
    )
