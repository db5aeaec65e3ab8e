"""Rows that are bins of counts: how wide each key's bins are, and what each bin holds.

A bin that is missing says nothing about its time, so the layers above get only the bins that came,
each with its width. A row whose width or count is not known gets a record, and teaches nothing.
"""

import logging
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from streamhawkes._base import Arrays, Floats, Ints, record
from streamhawkes._numeric.jit import jit, jit_inlined
from streamhawkes.stream.layers._layer import Columns, Field, Layer, Moments, RunSettings

_log = logging.getLogger(__name__)

_BLANK = record(
    width=math.nan,
    gaps=0,  # How many the key has had.
    shorter=0.0,  # A gap that may be the true width, and a fading count of how often it has come.
    shorter_votes=0.0,
    longer=0.0,  # Another, and how many times in a row it has come.
    longer_run=0,
    unseen=0.0,  # The time since the last bin that was passed on.
    last_value=math.nan,
    rises=0,  # How often the values have risen, less a penalty for each fall.
)
# Gaps within this share of each other are the same, whatever jitter or months do to them.
_TOLERANCE = 0.25
# The shortest of so many first gaps is the width. After them, a stray row does not change it.
_FIRST_GAPS = 4
_VOTES_TO_NARROW, _VOTES_FADE = 2.5, 0.9
# A long gap is missing bins, unless it comes so many times in a row.
_RUN_TO_WIDEN = 24
# Counts fall about as often as they rise. A running total falls only at a reset, which is to below
# this share, and has many rises for each.
_RISES_OF_A_TOTAL, _RISES_A_RESET, _RESET_SHARE = 100, 10, 0.5
_FALLS_OF_NO_TOTAL = 5


class Bins(Layer):
    """It turns rows into the bins that the other layers take."""

    name = "bins"
    fields: ClassVar = {"count": Field(), "horizon": Field(by_horizon=True)}

    def __init__(self, run: RunSettings, key_of: Callable[[int], str | None]) -> None:
        super().__init__(run, key_of)
        self._warned: set[str] = set()

    @classmethod
    def is_wanted(cls, run: RunSettings) -> bool:
        return run.is_binned

    def blank_rows(self) -> Arrays:
        return {"spacing": _BLANK}

    def read(self, rows: Moments, columns: Columns) -> tuple[Ints, Moments]:
        """Which of these rows are bins that can be used, and those as the layers take them."""
        assert rows.arrivals is not None
        assert rows.arrivals.marks is not None
        values, is_total = rows.arrivals.marks, self.run.options.running_total
        keys = self.arrays["spacing"].holding(rows.slots)
        counts, widths, gaps, rises = _read(
            rows.slots, rows.gaps, values, rows.merged, is_total, keys
        )
        self._warn(
            rows.slots[rows.merged & (self.run.options.ties != "sum")],
            "has several rows at one time, and only the first counts; if they are different "
            'series pass `key`, and if they are parts of one bin pass `ties="sum"`',
        )
        self._warn(
            rows.slots[values % 1 > 0],
            "has fractions; they are taken as numbers of events, so check that it is no gauge, and "
            "that no point in it marks thousands",
        )
        if is_total:
            self._warn(
                rows.slots[rises <= -_FALLS_OF_NO_TOTAL * _RISES_A_RESET],
                "often falls, as a running total does not, and each fall is a missing bin; leave "
                "out `running_total`, or pass `key` if it holds several totals",
            )
        else:
            self._warn(
                rows.slots[rises >= _RISES_OF_A_TOTAL],
                "rises like a running total; if it is one, pass `running_total=True`",
            )
        if "count" in columns.places:
            columns.of("count")[0] = counts
        usable = np.flatnonzero((widths > 0) & (counts >= 0))
        return usable, replace(
            rows[usable], gaps=gaps[usable], counts=counts[usable], widths=widths[usable]
        )

    def step(self, moments: Moments, columns: Columns) -> None:
        """Without a horizon of the user's, a key's forecast is of its next bin."""
        if "horizon" in columns.places:
            widths = moments.widths
            widths = self.arrays["spacing"][moments.slots]["width"] if widths is None else widths
            horizons = self.run.horizons
            columns.of("horizon")[:] = np.array(horizons)[:, None] if horizons else widths

    def _warn(self, slots: Ints, problem: str) -> None:
        if len(slots) and problem not in self._warned:
            self._warned.add(problem)
            whose = "" if (key := self.key_of(int(slots[0]))) is None else f" of key {key!r}"
            _log.warning("the column %r%s %s", self.run.options.count, whose, problem)


@jit
def _read(
    slots: Ints,
    gaps: Floats,
    values: Floats,
    merged: NDArray[np.bool_],
    is_total: bool,
    keys: NDArray[Any],
) -> tuple[Floats, Floats, Floats, Ints]:
    """Each row's count and width, or nan; the time since its key's last bin; and its `rises`."""
    size = len(slots)
    counts, widths = np.full(size, math.nan), np.full(size, math.nan)
    elapsed, rises = np.zeros(size), np.zeros(size, np.int64)
    for row, slot in enumerate(slots):
        if merged[row]:
            continue
        key, gap, value = keys[slot], gaps[row], values[row]
        if gap > 0:
            _follow_width(key, gap)
        increase = value - key.last_value
        if is_total:  # Only the falls are of interest then, so it stays below 0.
            key.rises = min(key.rises + (-_RISES_A_RESET if increase < 0 else 1), 0)
        elif increase > 0:
            key.rises += 1
        elif increase < 0:
            may_be_reset = value < _RESET_SHARE * key.last_value
            key.rises = max(key.rises - _RISES_A_RESET, 0) if may_be_reset else 0
        if not is_total:
            counts[row] = value
        elif increase >= 0:  # What came just before a reset is lost, so that bin is missing.
            is_one_bin = gap <= (1 + _TOLERANCE) * key.width
            counts[row] = increase if is_one_bin else np.rint(increase * key.width / gap)
        widths[row], elapsed[row], rises[row] = key.width, key.unseen + gap, key.rises
        key.last_value = value
        key.unseen = 0.0 if key.width > 0 and counts[row] >= 0 else elapsed[row]
    return counts, widths, elapsed, rises


@jit_inlined
def _follow_width(key: Any, gap: float) -> None:
    key.gaps += 1
    key.shorter_votes *= _VOTES_FADE
    if _is_about(gap, key.width):
        key.longer_run = 0
    elif gap > key.width:
        key.longer_run = key.longer_run + 1 if _is_about(gap, key.longer) else 1
        key.longer = gap
        if key.longer_run >= _RUN_TO_WIDEN:
            key.width = gap
    else:
        key.shorter_votes = key.shorter_votes + 1 if _is_about(gap, key.shorter) else 1.0
        key.shorter, key.longer_run = gap, 0
        if key.gaps <= _FIRST_GAPS or key.shorter_votes >= _VOTES_TO_NARROW:
            key.width = gap


@jit_inlined
def _is_about(gap: float, other: float) -> bool:
    return abs(gap - other) <= _TOLERANCE * other
