"""The line that shows on a terminal how a run is going."""

import time
from collections import deque
from typing import TYPE_CHECKING

from streamhawkes._base import counted

if TYPE_CHECKING:
    from streamhawkes.stream import WatchedPipeline

# At four refreshes a second, the rate is that of the last three seconds.
_READINGS = 12


class Status:
    """Gives the line anew at each call."""

    def __init__(self, pipeline: "WatchedPipeline") -> None:
        self._run = pipeline.figures
        self._readings: deque[tuple[float, float]] = deque(maxlen=_READINGS)

    def __call__(self) -> str:
        run, totals, counts = self._run, self._run.totals, self._run.counts
        if not (totals.events or totals.dead_letters):
            return "waiting for events" if run.ready else "starting; the first run compiles"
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
        parts += [f"{counted(run.backlog, 'message')} behind"] if run.backlog else []
        return " | ".join(parts if run.healthy else [*parts, "source unreachable"])
