"""When the monitor is told of new covariates, which may have silenced its keys."""

import math

import numpy as np

from streamhawkes._base import Floats
from streamhawkes.filters import Rows
from streamhawkes.stream.order import count_up_to


class Changes:
    """An event brings the monitor its key's factor. These are the times for all the other values.

    They are on the axis of `Rows.times`, and follow from the rows' order alone, not from batches.

    Attributes:
        table: the times of the table's rows, in order.
    """

    def __init__(self) -> None:
        self.table: Floats = np.empty(0)
        self.start_anew()

    def start_anew(self) -> None:
        """The feed's clock has gone back, or is another."""
        self._told, self._earliest, self._untold = math.nan, -math.inf, math.inf

    @property
    def next(self) -> float:
        """When the monitor is to be told; infinite if no value is known to change."""
        row = self.table.searchsorted(self._told, "right")
        in_table = self.table.item(row) if row < len(self.table) else math.inf
        return max(min(in_table, self._untold), self._earliest)

    def before_next(self, rows: Rows, first: int) -> int:
        """How many rows from this one on come before that time, or at it. They are noted."""
        times = rows.times[first:]
        if math.isnan(self._told):
            self._told = times.item(0)
        count = count_up_to(times, self.next)
        if self._untold == math.inf and not (are_events := rows.are_events[first:][:count]).all():
            self._untold = times.item(row := int(are_events.argmin()))
            count = row + 1 + count_up_to(times[row + 1 :], self.next)
        return count

    def take(self, pause: float) -> float:
        """Give the next time. The one after it is at least `pause` later."""
        self._told = time = self.next
        self._earliest, self._untold = time + pause, math.inf
        return time

    def note_revision(self) -> None:
        """There are other models, or another table."""
        self._untold = min(self._untold, self._told)

    def snapshot(self) -> Floats:
        return np.array([self._told, self._earliest, self._untold])

    def restore(self, snapshot: Floats) -> None:
        self._told, self._earliest, self._untold = snapshot.tolist()
