"""One stream's events, ready for a model."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from streamhawkes._base import Floats, Ints
from streamhawkes.events._covariates import Covariates

NANOSECONDS = 1_000_000_000


@dataclass(frozen=True, kw_only=True, eq=False)
class Events:
    """Increasing event times, as `read_events` gives them. They work as an array of times does.

    Only events of different types may share a time.

    Attributes:
        times: for dates and epoch numbers, seconds since `origin_ns`, which keeps the digits that
            a float epoch would lose. Other numbers are as the file has them.
        origin_ns: the instant of time 0, in nanoseconds since 1970 UTC; 0 for other numbers.
        unit: ``"s"`` when the times are known to be seconds; None when the unit is the feed's own.
        merged: how many events were dropped because they tied with the one before.
        type_names: the names of the types of event, if they have types.
        codes: each event's type, as an index into `type_names`.
        marks: each event's mark, if they have marks.
        tick: under ``ties="rounded"``, the clock's resolution; inf if the times do not show it.
        covariates: what `read_events` has read for `covariate` and `covariates`. A slice keeps all.

    >>> events = Events(times=np.array([0.0, 1.5, 4.0]), unit="s")
    >>> len(events), events[events.times > 1].times.tolist()
    (3, [1.5, 4.0])
    """

    times: Floats
    origin_ns: int = 0
    unit: str | None = None
    merged: int = 0
    type_names: tuple[str, ...] = ()
    codes: Ints | None = None
    marks: Floats | None = None
    tick: float | None = None
    covariates: Covariates | None = field(default=None, repr=False)

    @property
    def types(self) -> NDArray[np.str_] | None:
        """Each event's type, by name."""
        return None if self.codes is None else np.array(self.type_names, str)[self.codes]

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, index: Any) -> Any:
        """One time; or, for a slice or a mask, those events with the same origin."""
        picked = self.times[index]
        if np.ndim(picked) == 0:
            return picked
        codes = None if self.codes is None else self.codes[index]
        marks = None if self.marks is None else self.marks[index]
        return replace(self, times=picked, merged=0, codes=codes, marks=marks)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        return np.array(self.times, dtype=dtype, copy=copy)
