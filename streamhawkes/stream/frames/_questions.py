"""The user's own times, as a clock whose ticks are uneven and are each for some keys only."""

import math
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from streamhawkes._base import Ints
from streamhawkes.stream.order import Ticks


class Questions(Ticks):
    """Times, each with its key. A record's time is written as the number of its tick.

    Attributes:
        times: those of the ticks.
        asked: for each question in the order given, its `time` as that number, and its `key`.
    """

    def __init__(self, times: NDArray[Any], keys: pl.Series) -> None:
        super().__init__(1.0)
        self.every = math.inf  # No stretch of time holds too many of these.
        self.times, numbers = np.unique(times, return_inverse=True)
        self.asked = pl.DataFrame({"time": numbers, "key": keys})
        distinct = self.asked.unique().sort("time", "key")
        self._numbers, self._keys = distinct["time"].to_numpy(), distinct["key"]
        never = np.iinfo(np.int64).max if times.dtype.kind == "i" else math.inf
        self._with_end = np.append(self.times, never)

    def keys_at(self, times: NDArray[Any]) -> tuple[Ints, pl.Series]:
        numbers = np.searchsorted(self.times, times)
        first, stop = np.searchsorted(self._numbers, [numbers[0], numbers[-1] + 1])
        rows = first + np.flatnonzero(np.isin(self._numbers[first:stop], numbers))
        return np.searchsorted(numbers, self._numbers[rows]), self._keys[rows]

    def written(self, times: NDArray[Any], which: Ints) -> pl.Series:
        return pl.Series(np.searchsorted(self.times, times)[which])

    def until(self, limit: Any) -> int:
        """However many there are, the user has asked for each."""
        return 0

    def skip(self, limit: Any) -> None:
        """That one question has no answer says nothing of the next."""

    def _time(self, number: Any) -> Any:
        return self._with_end[number]

    def _count_before(self, time: Any) -> int:
        return int(np.searchsorted(self.times, time))
