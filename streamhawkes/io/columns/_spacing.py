"""The warning for rows that look like a metric's bins, and are about to be taken as events."""

import json
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from streamhawkes.io._reading import Reading, listing
from streamhawkes.io.columns._candidate import Candidate
from streamhawkes.io.columns._choice import Choice

# The rows are looked at when so many have come, and at most so many of them.
_LOOKS, _MOST_ROWS = (32, 1024), 1 << 16
# This share of at least so many gaps must be the usual one, give or take a tenth.
_EVEN_SHARE, _FEWEST_GAPS, _TOLERANCE = 0.8, 20, 0.1


class SpacingCheck:
    """It sees an input's first events."""

    def __init__(self, reading: Reading) -> None:
        self._reading, self._count = reading, 0
        self._times: list[NDArray[Any]] = []
        self._keys: list[pl.Series] = []
        self._looks = list(_LOOKS) if reading.mark is None else []

    def add(
        self, times: NDArray[Any], keys: pl.Series | None, choice: Choice, time: Candidate
    ) -> None:
        if not self._looks:
            return
        columns = [index for index in choice.whole_numbers if index not in time.columns]
        self._times.append(times[:_MOST_ROWS])
        self._keys += [] if keys is None else [keys[:_MOST_ROWS]]
        self._count += len(times)
        if columns and self._count < self._looks[0]:
            return
        self._looks = [look for look in self._looks if columns and look > self._count]
        if columns and _are_even(np.concatenate(self._times), self._keys):
            self._looks = []
            name = json.dumps(choice.names[columns[0]] or columns[0] + 1, ensure_ascii=False)
            advice = f"`count={name}`" if len(columns) == 1 else "`count`"
            self._reading.warn(
                "the rows are evenly spaced, and each is taken as one event; if they are bins with "
                f"counts in {listing(map(choice.title, columns), 5)}, stream them with {advice}"
            )
        if not self._looks:
            self._times, self._keys = [], []


def _are_even(times: NDArray[Any], keys: list[pl.Series]) -> bool:
    """Whether each key has its times at one spacing, with as many rows at each.

    Busy events on a coarse clock have evenly spaced times too, but more rows at some than others.
    """
    rows = pl.DataFrame({"time": times}).with_columns(key=pl.concat(keys) if keys else 0)
    distinct = rows.group_by("key", "time").len().sort("key", "time")
    gaps = distinct.with_columns(gap=pl.col("time").diff().over("key")).drop_nulls("gap")
    usual_gap, usual_rows = pl.col("gap").median(), pl.col("len").median()
    is_even = (pl.col("gap") / usual_gap - 1).abs() <= _TOLERANCE
    share = gaps.select((is_even & (pl.col("len") == usual_rows)).mean()).item()
    return len(gaps) >= _FEWEST_GAPS and bool(share >= _EVEN_SHARE)
