"""The monitor of one feed: its compiled watches, with the bookkeeping around them."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamhawkes._base import Floats, Ints
from streamhawkes.monitor._absent import Absentees
from streamhawkes.monitor._bins import take_bins
from streamhawkes.monitor._events import take_events, take_scales
from streamhawkes.monitor._fleet import end_watches
from streamhawkes.monitor._ledger import Ledger, Notice
from streamhawkes.monitor._settings import Window, rules_for
from streamhawkes.monitor._state import (
    CONFIRMED,
    FEED,
    FLEET,
    NO_INCIDENT,
    NO_SLOT,
    STILL_OPEN,
    WATCH,
    Line,
    Rules,
)

_NO_SLOTS, _NONE = np.zeros(0, np.int64), np.zeros(0)
_MOST_SCALE = 1e3  # The baseline learns counts over their scale, so one near 0 would swamp it.


class Roll(NamedTuple):
    """The keys, whose rows the monitor's owner keeps.

    Attributes:
        watches, dues: a row of `WATCH` for each slot, and a time that is infinite at first.
        key_of, slot_of: from a slot to its key, and from a key to its slot or None.
    """

    watches: NDArray[Any]
    dues: Floats
    key_of: Callable[[int], str | None]
    slot_of: Callable[[str], int | None]


class Monitor:
    """Takes rows in the feed's order, and gives notices. All its times are open time.

    Attributes:
        feeds: the one row of `FEED`.
        changed: the slots whose incidents have opened or closed since its owner emptied it.
    """

    def __init__(self, rules: Rules, windows: list[Window]) -> None:
        self.rules, self.windows = rules, windows
        self.feeds, self.ledger, self.absentees = np.zeros(1, FEED), Ledger(), Absentees()
        self.changed: list[int] = []
        # A key that expires has lost its name by the time that its incident is closed.
        self._names: dict[int, str | None] = {}

    @property
    def clock(self) -> float:
        return float(self.feeds["clock"].item())

    def take_events(
        self, roll: Roll, slots: Ints, times: Floats, gaps: Floats, scales: Floats | None = None
    ) -> None:
        """At least one. `scales` multiply each key's expected rate, from its event on."""
        scales = _NONE if scales is None else _bounded(scales)
        self.absentees.begin(times.item(0))
        lines = take_events(*self._state(roll), slots, times, gaps, scales, -math.inf)
        self._note(roll, lines, self.clock)

    def rescale(self, roll: Roll, slots: Ints, time: float, scales: Floats) -> None:
        """Give all the keys new scales from this time on, as covariates have changed."""
        self.pass_time(roll, time)
        take_scales(self.feeds, roll.watches, roll.dues, slots, time, _bounded(scales))

    def take_bins(
        self, roll: Roll, slots: Ints, times: Floats, counts: Floats, widths: Floats
    ) -> None:
        lines = take_bins(*self._state(roll), slots, times, counts, widths, -math.inf)
        self._note(roll, lines, self.clock)

    def pass_time(self, roll: Roll, until: float) -> None:
        """A live feed has come so far with no row."""
        if self.feeds["binned"].item():
            lines = take_bins(*self._state(roll), _NO_SLOTS, _NONE, _NONE, _NONE, until)
        else:
            lines = take_events(*self._state(roll), _NO_SLOTS, _NONE, _NONE, _NONE, until)
        self._note(roll, lines, max(until, self.clock))

    def check_absentees(self, roll: Roll, until: float) -> None:
        if self.feeds["binned"].item():  # A missing bin says nothing.
            return

        def first_clock(key: str) -> float:
            slot = roll.slot_of(key)
            has_begun = slot is not None and roll.watches["baseline"]["hour"][slot] > 0
            return float(roll.watches["first_clock"][slot]) if has_begun else math.inf

        clock, starts = max(until, self.clock), self.feeds["starts"].item()
        for key, line in self.absentees.check(clock, starts, first_clock, self.rules, self.windows):
            self.ledger.add(key, line)

    def end(self, roll: Roll, slots: Ints) -> None:
        """Close the incidents of keys that are about to be forgotten."""
        if len(slots := slots[roll.watches["incident"]["kind"][slots] != NO_INCIDENT]):
            self._note(roll, end_watches(roll.watches, slots, self.rules), math.inf)

    def start_anew(self, roll: Roll) -> None:
        """Close the fleet's incident, and forget the feed's clock."""
        if self.feeds["fleet"]["incident"]["kind"].item() != NO_INCIDENT:
            fleets = self.feeds["fleet"].copy()
            self._note(roll, end_watches(fleets, np.zeros(1, np.int64), self.rules), math.inf)
        self.feeds = np.zeros(1, FEED)
        self.feeds["census"] = roll.watches["census"].max(initial=0) + 1

    def adopt(self, roll: Roll, slots: Ints) -> None:
        """Take up keys whose rows have been restored, perhaps under other rules."""
        roll.watches["slot"][slots] = slots
        self.feeds["next_due"] = roll.dues[slots] = -math.inf
        for slot in slots[roll.watches["incident"]["kind"][slots] != NO_INCIDENT].tolist():
            self._names[slot] = roll.key_of(slot)

    def release(self, *, everything: bool) -> list[Notice]:
        """The notices that no row can now come before."""
        if not self.ledger:
            return []
        is_alone = self.feeds["starts"].item() <= 1
        return self.ledger.release(
            math.inf if everything or is_alone else self.clock, self.rules.pace
        )

    def open_incidents(self, roll: Roll) -> list[Notice]:
        """Each as it stands now. Any thread may ask."""
        watches = [(key, roll.watches[slot]) for slot, key in list(self._names.items())]
        notices = [
            Notice(key, _as_it_stands(watch))
            for key, watch in [(None, self.feeds["fleet"][0]), *watches]
            if watch["incident"]["kind"] != NO_INCIDENT
        ]
        notices += [Notice(key, line) for key, line in list(self.absentees.open.items())]
        notices.sort(key=lambda notice: (notice.line.opened, notice.key or ""))
        return [self.ledger.explained(notice, self.rules.pace) for notice in notices]

    def _state(self, roll: Roll) -> tuple[NDArray[Any], NDArray[Any], Floats, Rules]:
        return self.feeds, roll.watches, roll.dues, self._rules(roll)

    def _rules(self, roll: Roll) -> Rules:
        if not self.windows:
            return self.rules
        starts, ends, keys = zip(*self.windows, strict=True)
        slots = [FLEET if key is None else roll.slot_of(key) for key in keys]
        return self.rules._replace(
            pause_slots=np.array([NO_SLOT if slot is None else slot for slot in slots], np.int64),
            pause_from=np.array(starts),
            pause_to=np.array(ends),
        )

    def _note(self, roll: Roll, lines: list[Line], latest: float) -> None:
        for line in lines:
            key = None
            if line.slot != FLEET:
                if line.reason == STILL_OPEN:
                    self._names[line.slot] = roll.key_of(line.slot)
                key = self._names[line.slot]
                if line.reason not in (STILL_OPEN, CONFIRMED):
                    del self._names[line.slot]
                self.changed.append(line.slot)
            self.ledger.add(key, line._replace(clock=min(line.clock, latest)))


def warm_up_the_monitor(*, binned: bool, scaled: bool) -> None:
    """Load all the compiled code that a feed of this kind can need."""
    monitor = Monitor(rules_for(1.0, None, None, dated=False), [])
    roll = Roll(np.zeros(0, WATCH), _NONE, str, lambda key: None)
    monitor.feeds["binned"] = binned
    monitor.pass_time(roll, 0.0)
    if scaled:
        monitor.rescale(roll, _NO_SLOTS, 0.0, _NONE)
    end_watches(roll.watches, _NO_SLOTS, monitor.rules)


def _bounded(scales: Floats) -> Floats:
    return np.clip(scales, 1 / _MOST_SCALE, _MOST_SCALE)


def _as_it_stands(watch: Any) -> Line:
    incident, now = watch["incident"], watch["now"]
    opened, onset = float(incident["opened"]), incident["onset"]
    return Line(
        slot=int(watch["slot"]),
        kind=int(incident["kind"]),
        reason=STILL_OPEN,
        clock=opened,
        time=opened,
        opened=opened,
        began=float(onset["time"]),
        observed=float(now["observed"] - onset["observed"]),
        expected=float(now["expected"] - onset["expected"]),
        rarity=float(incident["rarity"]),
        confirmed_from=float(incident["confirmed_from"]),
        confirmed_before=float(incident["confirmed_from"]),
    )
