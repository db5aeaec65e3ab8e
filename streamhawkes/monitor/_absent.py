"""Keys that are awaited, because they have a model, and have never reported."""

import math
from bisect import bisect_left
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeAlias

from streamhawkes.monitor._settings import Window
from streamhawkes.monitor._state import EXPIRED, NO_SLOT, RECOVERED, SILENT, STILL_OPEN, Line, Rules

Awaited: TypeAlias = Mapping[str, tuple[float, float]]
"""For each key, the rate of its events and that of its independent clusters."""

# A model may know nothing of nights. So the silence must be so many times as long as the model
# calls for, and last this share of a pace.
_MARGIN, _LEAST_PACES = 2.0, 0.25


class Absentees:
    """They have no watch and no history, so the silence is judged by the model's rate.

    Attributes:
        open: the opening line of each one's incident.
    """

    def __init__(self) -> None:
        self.open: dict[str, Line] = {}
        self._since = self._judged = math.nan
        self._awaited: Awaited = {}
        self._deadlines: list[tuple[float, str]] | None = None
        self._starts = -1

    def expect(self, awaited: Awaited, *, anew: bool) -> None:
        """Await these keys; if `anew`, from the next time on."""
        self._awaited, self._deadlines, self._starts = awaited, None, -1
        if anew:
            self._since = math.nan

    def begin(self, clock: float) -> None:
        """Start the wait at this time, unless it is under way."""
        if math.isnan(self._since):
            self._since = self._judged = clock

    def check(
        self,
        clock: float,
        starts: int,
        first_clock: Callable[[str], float],
        rules: Rules,
        windows: list[Window],
    ) -> Iterator[tuple[str, Line]]:
        """The lines that are due before `clock`.

        Args:
            starts: how many keys have begun so far. While that stands still, none has turned up.
            first_clock: gives when a key first reported, or infinity.
        """
        self.begin(clock)
        if self._deadlines is None:
            self._deadlines = sorted(
                (self._deadline(key, rules, windows), key) for key in self._awaited
            )
        first, last = (bisect_left(self._deadlines, (time,)) for time in (self._judged, clock))
        for due, key in self._deadlines[first:last]:
            if first_clock(key) > due and due < self._since + rules.idle and key not in self.open:
                expected = self._awaited[key][0] * (due - self._since)
                self.open[key] = line = Line(
                    slot=NO_SLOT, kind=SILENT, reason=STILL_OPEN, clock=due, time=due, opened=due,
                    began=self._since, observed=0.0, expected=expected, rarity=rules.between,
                    confirmed_from=-math.inf, confirmed_before=-math.inf,
                )  # fmt: skip
                self._starts = -1
                yield key, line
        self._judged = max(self._judged, clock)
        if starts != self._starts or clock > self._since + rules.idle:
            self._starts = starts
            yield from self._close(clock, first_clock, rules.idle)

    def snapshot(self) -> list[Any]:
        """As JSON can hold it."""
        return [self._since, self._judged, self.open]

    def restore(self, snapshot: list[Any]) -> None:
        self._since, self._judged, lines = snapshot
        self.open = {key: Line(*line) for key, line in lines.items()}

    def _close(
        self, clock: float, first_clock: Callable[[str], float], idle: float
    ) -> Iterator[tuple[str, Line]]:
        for key, line in list(self.open.items()):
            came = first_clock(key)
            expiry = line.began + idle if key in self._awaited else self._since
            if came <= clock or expiry < clock:
                del self.open[key]
                time = max(min(came, expiry), line.opened)
                expected = line.expected * (time - line.began) / (line.opened - line.began)
                reason = RECOVERED if came <= expiry else EXPIRED
                yield key, line._replace(reason=reason, clock=time, time=time, expected=expected)

    def _deadline(self, key: str, rules: Rules, windows: list[Window]) -> float:
        rate = self._awaited[key][1]
        wait = _MARGIN * math.log(max(rate * rules.between, math.e**3)) / rate
        due = self._since + max(wait, _LEAST_PACES * rules.pace)
        for start, end, paused in sorted(windows, key=lambda window: window.start):
            if paused in (None, key) and start < due and end > self._since:
                due += end - max(start, self._since)
        return due
