"""Puts the openings and closings of all keys in order, and ties them to the fleet's incidents."""

import hashlib
from typing import Any, NamedTuple

from streamhawkes.monitor._fleet import MOST_EXCUSED
from streamhawkes.monitor._state import CONFIRMED, FLEET, STILL_OPEN, SURGE, Line

_FLEET_INCIDENTS_KEPT = 64
_MOST_HELD = 2000  # A stored state has to fit in one of Kafka's messages.


class Notice(NamedTuple):
    """A line with its key, which is None for the fleet, and the incident that explains it."""

    key: str | None
    line: Line
    part_of: str | None = None

    @property
    def id(self) -> str:
        """The same for an incident's two lines, and in any run on the same events."""
        named = f"{self.key!r} {self.line.kind} {float(self.line.opened)!r}"
        return hashlib.blake2b(named.encode(), digest_size=8).hexdigest()


class Ledger:
    """Lines wait here until the feed's clock has passed them.

    So the keys that go wrong in one bin, or one tick of the clock, all come after the fleet's
    incident, however the rows were batched.
    """

    def __init__(self) -> None:
        self._held: list[Notice] = []
        self._of_fleet: list[Notice] = []  # The last line of each of its latest incidents.

    def __len__(self) -> int:
        return len(self._held)

    def add(self, key: str | None, line: Line) -> None:
        self._held.append(Notice(key, line))

    def release(self, before: float, pace: float) -> list[Notice]:
        """The lines from before a time on the feed's clock, in order of time and then of key."""
        self._held.sort(key=lambda held: (held.line.clock, held.line.slot != FLEET, held.key or ""))
        count = sum(held.line.clock < before for held in self._held)
        if len(self._held) - count > _MOST_HELD:
            count = len(self._held)
        due, self._held, released = self._held[:count], self._held[count:], []
        for notice in due:
            if notice.line.reason == CONFIRMED:
                released += self._opened_again(notice, pace)
                continue
            if notice.line.slot == FLEET:
                others = [other for other in self._of_fleet if other.id != notice.id]
                self._of_fleet = [*others, notice][-_FLEET_INCIDENTS_KEPT:]
            released.append(self.explained(notice, pace))
        return released

    def explained(self, notice: Notice, pace: float) -> Notice:
        """With the fleet's first incident that goes the same way and overlaps its evidence.

        A mild one may be open for days, and must not hide a key that fails in the meantime.
        """
        line = notice.line
        for fleet in self._of_fleet if line.slot != FLEET else ():
            is_open, end = fleet.line.reason == STILL_OPEN, fleet.line.time
            overlaps = is_open or max(line.began, line.opened - pace, line.confirmed_from) < end
            same_way = (line.kind == SURGE) == (fleet.line.kind == SURGE)
            is_later = line.began > fleet.line.opened + pace
            is_news = is_later and _is_mild(fleet.line) and not _is_mild(line)
            if same_way and overlaps and line.opened >= fleet.line.began and not is_news:
                return notice._replace(part_of=fleet.id)
        return notice

    def _opened_again(self, notice: Notice, pace: float) -> list[Notice]:
        """A key that is still wrong when the fleet has recovered needs a page after all."""
        key, line, _ = notice
        before = Notice(key, line._replace(confirmed_from=line.confirmed_before))
        if self.explained(before, pace).part_of and not self.explained(notice, pace).part_of:
            return [Notice(key, line._replace(reason=STILL_OPEN))]
        return []

    def snapshot(self) -> list[Any]:
        """As JSON can hold it."""
        return [[[key, line] for key, line, _ in part] for part in (self._held, self._of_fleet)]

    def restore(self, snapshot: list[Any]) -> None:
        self._held, self._of_fleet = (
            [Notice(key, Line(*line)) for key, line in part] for part in snapshot
        )


def _is_mild(line: Line) -> bool:
    return line.expected / MOST_EXCUSED < line.observed < line.expected * MOST_EXCUSED
