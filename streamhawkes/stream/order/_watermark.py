"""The feed's clock, which no single key can move.

Lateness, ticks and idleness all go by the latest time of any key. So an event that is far ahead of
that waits here until the feed catches up, or until most of the keys that have lately had events are
there too. And when most of them go back into the last leap, the clock goes back with them.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from streamhawkes._base import Arrays, Floats, Ints
from streamhawkes._numeric.jit import jit
from streamhawkes.io import NO_EVENTS, DeadLetter, EventBatch
from streamhawkes.stream.order._timeline import Timeline
from streamhawkes.stream.store import from_held_events, held_events

# So many of the latest keys vote, each for so many events after its own last.
_VOTERS, _TERM = 9, 200
# A far event waits for so many others; and so many on one side settle a vote among few keys.
_PATIENCE, _ENOUGH = 1000, 20
# "Far" is so many of the feed's mean gaps.
_GAPS = 20.0
# A date within so many seconds of this machine's clock needs no other witness.
_NOW_SECONDS = 60.0

# The clock; its first time, and the ends of its last leap; the mean and the number of its steps;
# the events seen; and how long a live feed has been silent.
_CLOCK, _FIRST, _FROM, _TO, _GAP, _STEPS, _SEEN, _SILENCE = range(8)
# A voter's key, its latest time and when that came; a waiting event's row, when it came, and
# whether the feed has gone on behind it.
_KEY, _TIME, _WHEN = range(3)
_ROW, _SINCE, _PASSED = range(3)
_PASS, _REFUSE, _REWIND = range(3)


class Rewind(NamedTuple):
    """The feed's clock goes back to this time, in the events' numbers."""

    time: Any


class Watermark:
    """Its verdicts depend on the order of the events, and not on their batches.

    Args:
        least: no step up to this is far.
    """

    def __init__(self, least: float, time_scale: float, timeline: Timeline) -> None:
        self._least, self.time_scale, self.timeline = least, time_scale, timeline
        self._held, self._waiting = NO_EVENTS, np.zeros((0, 3), np.int64)
        self.forget()

    def forget(self) -> None:
        """Start the clock anew."""
        self._state = np.array([math.nan, 0, 0, 0, 0, 0, 0, 0])
        self._voters = np.full((_VOTERS, 3), -math.inf)
        self._waiting[:, _SINCE] = 0

    def screen(self, batch: EventBatch) -> Iterator[EventBatch | DeadLetter | Rewind]:
        """The events that pass, the letters of those that do not, and the rewinds, in order."""
        held = len(self._held)
        events = EventBatch.concat([self._held, batch.take(slice(None))]) if held else batch
        times, size = self.timeline.elapsed(events.times), len(events)
        keys = (
            np.zeros(size)
            if events.keys is None
            else (events.keys.hash().to_numpy() >> 11).astype(float)
        )
        waiting = np.zeros((min(size, _PATIENCE + 2), 3), np.int64)
        waiting[:held], verdicts = self._waiting, np.empty((2 * size, 2), np.int64)
        limits = self._least, self.time_scale, self.timeline.now(events.times)
        count, held = _vote(
            times, keys, held, *limits, self._state, self._voters, waiting, verdicts
        )
        self._hold(events, waiting[:held])
        (rows, fates), start = verdicts[:count].T, 0
        if count == size and not fates.any() and (np.diff(rows) > 0).all():
            yield events
            return
        for at in np.flatnonzero(fates).tolist():
            yield events.take(rows[start:at].copy())
            row, start = int(rows[at]), at + 1
            yield (
                ahead_of_the_feed(events, row)
                if fates[at] == _REFUSE
                else Rewind(events.times[row].item())
            )
        yield events.take(rows[start:].copy())

    def release(self, silence: float) -> EventBatch:
        """The events that a live feed has reached by being silent for so long."""
        state, events = self._state, self._held
        state[_SILENCE] = silence
        if not len(events):
            return events
        times = self.timeline.elapsed(events.times)
        due = times <= state[_CLOCK] + silence
        self._hold(events, self._waiting[~due])
        return events.take(np.flatnonzero(due))

    def finish(self) -> Iterator[EventBatch | DeadLetter]:
        """A key whose events the feed has gone on behind is refused; any other is believed."""
        events, passed = self._held, self._waiting[:, _PASSED] > 0
        self._hold(events, self._waiting[:0])
        if events.keys is not None:
            passed = events.keys.is_in(events.keys.filter(passed).implode()).to_numpy()
        yield events.take(np.flatnonzero(~passed))
        yield from (ahead_of_the_feed(events, row) for row in np.flatnonzero(passed).tolist())

    def snapshot(self) -> Arrays:
        arrays = {"state": self._state, "voters": self._voters, "waiting": self._waiting}
        return arrays | held_events(self._held)

    def restore(self, arrays: Arrays) -> None:
        self._state, self._voters, self._waiting = (
            arrays[n].copy() for n in ("state", "voters", "waiting")
        )
        self._held = from_held_events(arrays) or NO_EVENTS

    def _hold(self, events: EventBatch, waiting: Ints) -> None:
        self._held = events.take(waiting[:, _ROW].copy()) if len(waiting) else NO_EVENTS
        self._waiting = np.c_[np.arange(len(waiting)), waiting[:, 1:]]


def ahead_of_the_feed(events: EventBatch, row: int) -> DeadLetter:
    """The letter of an event that is ahead of the feed."""
    problem = (
        f"the time {events.written[row]} is far ahead of the rest of the feed; correct its clock, "
        "or allow for the difference with `lateness`"
    )
    return events.dead_letter(row, "future", problem)


@jit
def _vote(
    times: Floats,
    keys: Floats,
    held: int,
    least: float,
    time_scale: float,
    now: float,
    state: Floats,
    voters: Floats,
    waiting: Ints,
    verdicts: Ints,
) -> tuple[int, int]:
    """Judge the events after the `held` ones. Returns the verdicts' number, and that still held."""
    count, first = 0, held
    for row in range(first, len(times)):
        time = times[row]
        state[_SEEN] += 1
        _enrol(voters, keys[row], time, state[_SEEN])
        if math.isnan(state[_CLOCK]):
            state[_CLOCK] = state[_FIRST] = state[_FROM] = state[_TO] = time
        clock = state[_CLOCK]
        far = max(least, _GAPS * state[_GAP] if state[_STEPS] >= 8 else time_scale)
        ahead = time > clock + far + state[_SILENCE] and not abs(time - now) < _NOW_SECONDS
        behind = _is_behind(state, time, far)
        waits, reached = ahead or behind, time
        if waits:
            voting, side, middle = _poll(voters, state, far, ahead)
            alike = 1
            for k in range(held):
                alike += (times[waiting[k, _ROW]] > clock) == ahead
            settled = side >= 3 or alike >= _ENOUGH
            if ahead and 2 * side >= voting and (settled or side == voting):
                waits = time > middle + far
                reached = middle if waits else time
            elif behind and voting == 1 and clock - time < _GAPS * time_scale:
                waits = False
            elif behind and 2 * side > voting and (settled or (side == voting and alike >= 3)):
                verdicts[count, 0], verdicts[count, 1] = row, _REWIND
                state[_CLOCK] = state[_FROM] = state[_TO] = time
                state[_FIRST] = min(state[_FIRST], time)
                count, waits = count + 1, False
            elif behind and (2 * side < voting or alike >= _ENOUGH):
                waits = False
            elif ahead or behind:
                reached = -math.inf
        near, kept = not waits and time >= state[_CLOCK] - far, 0
        for k in range(held):
            other = waiting[k, _ROW]
            is_ahead = times[other] > state[_CLOCK] + far
            expired = state[_SEEN] - waiting[k, _SINCE] > _PATIENCE
            disowned = near and keys[other] == keys[row] and times[other] > time + far
            if (is_ahead and disowned) or (expired and times[other] > max(state[_CLOCK], reached)):
                verdicts[count, 0], verdicts[count, 1] = other, _REFUSE
            elif times[other] <= reached or expired:
                verdicts[count, 0], verdicts[count, 1] = other, _PASS
                _move(state, times[other], far)
            else:
                waiting[k, _PASSED] |= near and is_ahead
                for column in range(3):
                    waiting[kept, column] = waiting[k, column]
                kept += 1
                continue
            count += 1
        held = kept
        if waits:
            waiting[held, _ROW], waiting[held, _SINCE], waiting[held, _PASSED] = (
                row,
                state[_SEEN],
                0,
            )
            held += 1
        else:
            verdicts[count, 0], verdicts[count, 1] = row, _PASS
            count += 1
            _move(state, time, far)
    return count, held


@jit
def _enrol(voters: Floats, key: float, time: float, seen: float) -> None:
    seat = 0
    for k in range(_VOTERS):
        if voters[k, _KEY] == key:
            seat = k
            break
        if voters[k, _WHEN] < voters[seat, _WHEN]:
            seat = k
    voters[seat, _KEY], voters[seat, _TIME], voters[seat, _WHEN] = key, time, seen


@jit
def _is_behind(state: Floats, time: float, far: float) -> bool:
    """Events that are sent again do not count: the clock has been through their times."""
    return bool(time < state[_FIRST] - far or state[_FROM] < time < state[_TO] - far)


@jit
def _poll(voters: Floats, state: Floats, far: float, ahead: bool) -> tuple[int, int, float]:
    """How many keys vote; how many are far on this side; and the lower median of those."""
    voting, side, times = 0, 0, np.full(_VOTERS, math.inf)
    for k in range(_VOTERS):
        if state[_SEEN] - voters[k, _WHEN] <= _TERM:
            voting += 1
            time = voters[k, _TIME]
            if time > state[_CLOCK] + far if ahead else _is_behind(state, time, far):
                at, side = side, side + 1
                while at and times[at - 1] > time:
                    times[at], at = times[at - 1], at - 1
                times[at] = time
    return voting, side, times[max(side - 1, 0) // 2]


@jit
def _move(state: Floats, time: float, far: float) -> None:
    """A leap counts in the mean gap as no more than a far step, and is noted as open to doubt."""
    step = time - state[_CLOCK]
    if step > 0:
        if step > far and step > 2 * state[_TO] - state[_FROM] - state[_CLOCK]:
            state[_FROM], state[_TO] = state[_CLOCK], time
        state[_STEPS] += 1
        state[_GAP] += ((min(step, 2 * far) if far > 0 else step) - state[_GAP]) / min(
            state[_STEPS], 1000
        )
        state[_CLOCK], state[_SILENCE] = time, 0.0
