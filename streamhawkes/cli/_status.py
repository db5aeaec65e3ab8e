"""The line that shows on a terminal how a run is going."""

import time
from collections import deque
from typing import TYPE_CHECKING

from streamhawkes._base import counted

if TYPE_CHECKING:
    from streamhawkes.stream import Pipeline

# At four refreshes a second, the rate is that of the last three seconds.
_READINGS = 12


class Status:
    """Gives the line anew at each call."""

    def __init__(self, pipeline: "Pipeline") -> None:
        self._job = pipeline._job
        self._readings: deque[tuple[float, float]] = deque(maxlen=_READINGS)

    def __call__(self) -> str:
        job, totals, counts = self._job, self._job.totals, self._job.counts
        if not (totals.events or totals.dead_letters):
            return "waiting for events" if job.ready else "starting; the first run compiles"
        self._readings.append((now := time.monotonic(), counts["events"]))
        then, before = self._readings[0]
        rate = (counts["events"] - before) / (now - then or 1)
        optional = {
            "key": totals.keys if totals.keys > 1 else 0,
            "dead letter": totals.dead_letters,
            "refit": counts["bank.refits"],
        }
        parts = [counted(totals.records, "record"), f"{rate:,.0f} events/s"]
        parts += [counted(int(count), name) for name, count in optional.items() if count]
        parts += [f"{counted(job.backlog, 'message')} behind"] if job.backlog else []
        return " | ".join(parts if job.healthy else [*parts, "source unreachable"])
