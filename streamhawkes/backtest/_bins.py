"""A history whose rows are bins of counts. A bin that is missing is not a zero."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from streamhawkes._base import Floats, InputError
from streamhawkes.backtest._history import History, Origins, Times
from streamhawkes.backtest._request import Request
from streamhawkes.backtest._walk import walk
from streamhawkes.filters import clock_of
from streamhawkes.io import EventBatch
from streamhawkes.model import Clock, Fleet
from streamhawkes.stream import Processor

# A horizon ends on a bin if it is within this share of a width of it.
_JITTER = 0.125


class BinnedHistory(History):
    """Its events are the bins, with the counts and the widths that the processor finds for them.

    Args:
        keywords: the processor's, which say how to read the bins.

    Attributes:
        counts, widths: those of each bin in `opened`; nan where they are not known.
    """

    is_binned = True

    def __init__(self, rows: EventBatch, clock: Clock | None, keywords: Mapping[str, Any]) -> None:
        super().__init__(rows, clock, merges_ties=True)
        self.is_running_total = bool(keywords.get("running_total"))
        records = walk(Processor(None, emit="count,horizon", **keywords), self.rows).records
        places = self.origins(records, on_ticks=False).ahead - 1
        self.counts, self.widths = np.full((2, len(self)), np.nan)
        self.widths[places] = records["horizon"].cast(pl.Float64).to_numpy()
        self.counts[places] = records["count"].cast(pl.Float64).to_numpy()
        self.counts[np.isnan(self.widths)] = np.nan
        if np.isnan(self.counts).all():
            raise InputError("no key has two bins, so their width is not known; check `key`")
        gaps = np.diff(self.opened, prepend=self.opened[0]) / self.unit
        is_sound = (self.counts >= 0) & (gaps < 1.5 * self.widths)
        self._faults = np.r_[0, np.cumsum(~is_sound)]
        self._totals = np.r_[0, np.cumsum(np.nan_to_num(self.counts), dtype=np.longdouble)]

    @property
    def usual_width(self) -> float:
        return float(np.nanquantile(self.widths, 0.5, method="lower"))

    def came(self, origins: Origins, horizon: float) -> Floats:
        """The total of the bins in each horizon; nan unless they fill it, and the last is known."""
        widths = np.nan_to_num(self.widths[origins.ahead - 1]) * self.unit
        half, ends = (widths / 2).astype(self.opened.dtype), origins.opened + self.length(horizon)
        start, stop = (self.after(origins.keys, time + half) for time in (origins.opened, ends))
        is_filled = (stop > start) & (np.abs(self.opened[stop - 1] - ends) <= _JITTER * widths)
        is_filled &= self._faults[stop] == self._faults[start]
        is_filled &= self.counts[origins.ahead - 1] >= 0
        return np.where(is_filled, (self._totals[stop] - self._totals[start]).astype(float), np.nan)

    def totals(self, key: str | None, edges: Times) -> Floats:
        """The counts of the bins between each two times; nan where there is none."""
        events = self._events_of(key)
        is_known = self.counts[events] >= 0
        # Edges are often the times of bins, which jitter would put on either side.
        cells = self.timeline.opened(edges)[0] - self.length(self.usual_width / 2)
        times, counts = self.opened[events][is_known], self.counts[events][is_known]
        bins, totals = (np.histogram(times, cells, weights=w)[0] for w in (None, counts))
        return np.where(bins > 0, totals, np.nan)

    def average_rate(self, origins: Origins, half_life: float, prior: float) -> Floats:
        """The weighted counts over the weighted widths, of the bins that came."""
        tau, is_known = half_life / math.log(2), self.counts >= 0
        counts, widths = (
            self.log_sums(np.where(is_known, values, 0.0), tau)[origins.ahead - 1]
            for values in (self.counts, self.widths)
        )
        return np.asarray(np.exp(counts - widths))


def history_of(request: Request, rows: EventBatch, models: Fleet | None) -> History:
    """The history of events or of bins, on the clock of these models or else the request's."""
    clock = clock_of(None, time_zone=request.time_zone, **request.opening)
    if request.count is not None:
        return BinnedHistory(rows, clock, {**request.processing, **request.opening})
    return History(
        rows,
        clock if models is None else models.clock,
        merges_ties=request.ties in ("merge", "sum"),
    )
