"""Linux ends a process that is out of memory without a word, so a run stops itself before that."""

import math
import re
import time
from pathlib import Path

from streamhawkes._base._errors import StreamHawkesError

_SECONDS_BETWEEN_LOOKS = 0.25
# A run is stopped when less is left than this share of what it has taken. The share is of its own
# growth, so that what else fills the machine, or the process, does not stop a small run.
_RESERVE = 1 / 8
_LIMITS = ("sys/fs/cgroup/memory.max", "sys/fs/cgroup/memory/memory.limit_in_bytes")


class MemoryGuard:
    """Watches how much the process has taken since its first look, and how much is left."""

    def __init__(self, root: Path = Path("/")) -> None:
        self._root, self._least = root, math.inf
        figures = root / "proc/meminfo"
        can_tell = figures.exists() and "MemAvailable" in figures.read_text()
        self._next_look = 0.0 if can_tell else math.inf

    def check(self) -> None:
        """It costs nothing between its looks."""
        if (now := time.monotonic()) < self._next_look:
            return
        self._next_look = now + _SECONDS_BETWEEN_LOOKS
        held = self._bytes("proc/self/status", "RssAnon")
        free = self._bytes("proc/meminfo", "MemAvailable", "SwapFree")
        left, self._least = min(free, self._container_limit() - held), min(self._least, held)
        if max(left, 0) < _RESERVE * (taken := held - self._least):
            raise StreamHawkesError(
                f"memory is running out: the run has taken {taken / 1e6:,.0f} MB, and "
                f"{max(left, 0) / 1e6:,.0f} MB is left; keep fewer keys with `idle` or `max_keys`, "
                "give them a model or a learner that takes less, or add memory"
            )

    def _bytes(self, path: str, *names: str) -> int:
        text = (self._root / path).read_text()
        return 1024 * sum(map(int, re.findall(rf"(?:{'|'.join(names)}):\s+(\d+) kB", text)))

    def _container_limit(self) -> float:
        paths = [self._root / name for name in _LIMITS]
        texts = [path.read_text().strip() for path in paths if path.exists()]
        return min((int(text) for text in texts if text.isdecimal()), default=math.inf)


check_memory = MemoryGuard().check
