"""One stream's event times, ready for a model."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from streamhawkes._types import Floats

NANOSECONDS = 1_000_000_000


@dataclass(frozen=True, kw_only=True, eq=False)
class Events:
    """Strictly increasing event times, as `read_events` gives them. They work as an array does.

    Attributes:
        times: for dates and epoch numbers, seconds since `origin_ns`, which keeps the digits that
            a float epoch would lose. Other numbers are as the file has them.
        origin_ns: the instant of time 0, in nanoseconds since 1970 UTC; 0 for other numbers.
        unit: ``"s"`` when the times are known to be seconds; None when the unit is the feed's own.
        merged: how many events were dropped because they tied with the one before.
    """

    times: Floats
    origin_ns: int = 0
    unit: str | None = None
    merged: int = 0

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, index: Any) -> Any:
        """One time; or, for a slice or a mask, those events with the same origin."""
        picked = self.times[index]
        if np.ndim(picked) == 0:
            return picked
        return Events(times=picked, origin_ns=self.origin_ns, unit=self.unit)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        return np.array(self.times, dtype=dtype, copy=copy)
