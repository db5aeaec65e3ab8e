"""Keeping one absurd timestamp from moving a stream's clock, after which all would be late."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from streamhawkes._base import Arrays, Floats, nested, part_of
from streamhawkes._numeric.jit import jit
from streamhawkes.io import DeadLetter, EventBatch
from streamhawkes.stream.order._timeline import Timeline
from streamhawkes.stream.store import from_held_events, held_events

_FACTOR = 1000.0
# How many events of other keys may pass a suspect before it is refused.
_PATIENCE = 1000
# A date within so many seconds of this machine's clock needs no other witness.
_NOW_SECONDS = 60.0
# With no model, dates may always be so many seconds ahead; and before their first gap, a day.
_LEAST_SECONDS, _FIRST_SECONDS = 60.0, 86_400.0

# The newest time, how many events have passed, how far they moved the clock, and how many did.
_NEWEST, _COUNT, _SPAN, _STEPS = range(4)

Verdict = EventBatch | DeadLetter | Literal["restart"]


@dataclass
class _Suspect:
    event: EventBatch
    time: float
    passed: float = 0


class JumpGuard:
    """Holds an event that is far ahead of the stream until the next ones show whether it is true.

    It is let through when another event is at least half as far ahead. It is refused when the next
    of its own key is not. The stream's very first event has nothing before it, so it passes; with
    `restarts`, the stream starts again if the next two of its key are both far behind it.
    """

    def __init__(
        self, max_jump: float | None, time_scale: float, timeline: Timeline, *, restarts: bool
    ) -> None:
        self.timeline = timeline
        self._max_jump, self.time_scale, self._restarts = max_jump, time_scale, restarts
        self._state = np.array([-math.inf, 0.0, 0.0, 0.0])
        self._suspects: list[_Suspect] = []
        self._first: EventBatch | None = None

    def screen(self, batch: EventBatch) -> Iterator[Verdict]:
        """The events that pass and the dead letters of those that do not, in order."""
        times, row, start = self.timeline.elapsed(batch.times), 0, 0
        while row < len(times):
            if self._state.item(_STEPS) and not self._suspects:
                row = _pass_near(times, row, self._max_jump or 0.0, self._least(batch), self._state)
                if row == len(times):
                    break
            verdicts, passes = self._judge(batch, row, float(times[row]))
            if verdicts or not passes:
                yield batch.take(slice(start, row))
                yield from verdicts
                start = row if passes else row + 1
            row += 1
        yield batch.take(slice(start, None)) if start else batch

    def finish(self) -> Iterator[Verdict]:
        """Judge the events that no witness has followed. Only a wild jump is refused."""
        suspects, self._suspects = self._suspects, []
        for suspect in suspects:
            wild = suspect.time - self._state[_NEWEST] > _FACTOR * self._limit(suspect.event)
            future = suspect.time > self.timeline.now(suspect.event.times) + _NOW_SECONDS
            refused = suspect.passed or wild or future or self._max_jump
            ahead = suspect.time > self._state[_NEWEST]
            yield self._refusal(suspect) if ahead and refused else self._let_through(suspect)

    def forget(self) -> None:
        """Start the clock anew."""
        self._state[:] = -math.inf, 0, 0, 0
        for suspect in self._suspects:
            suspect.time = float(self.timeline.elapsed(suspect.event.times)[0])

    def snapshot(self) -> Arrays:
        events = [suspect.event for suspect in self._suspects]
        suspects = held_events(EventBatch.concat(events) if events else None)
        passed = np.array([suspect.passed for suspect in self._suspects], float)
        parts = nested({"first": held_events(self._first), "suspects": suspects})
        return {"state": self._state.copy(), "passed": passed, **parts}

    def restore(self, arrays: Arrays) -> None:
        self._state = arrays["state"].copy()
        self._first = from_held_events(part_of(arrays, "first"))
        if events := from_held_events(part_of(arrays, "suspects")):
            times = self.timeline.elapsed(events.times)
            self._suspects = [
                _Suspect(events.take(np.array([row])), float(times[row]), passed)
                for row, passed in enumerate(arrays["passed"].tolist())
            ]

    def _judge(self, batch: EventBatch, row: int, now: float) -> tuple[list[Verdict], bool]:
        """What one more event shows about the suspects, and whether it passes itself."""
        verdicts: list[Verdict] = []
        suspects, self._suspects = self._suspects, []
        for suspect in suspects:
            halfway = suspect.time / 2 + self._state[_NEWEST] / 2
            suspect.passed += 1
            if suspect.time < self._state[_NEWEST]:
                behind = self._state[_NEWEST] - now
                # With no scale yet, the gap between the two that follow the first stands in.
                scaled = self._max_jump or self._least(batch)
                wild = scaled or 0 < _FACTOR * abs(now - suspect.time) < behind
                first = self._first
                if now < halfway and wild and first and _key(first, 0) == _key(batch, row):
                    wrong = _Suspect(first, self._state[_NEWEST])
                    self._state[:] = suspect.time, 0, 0, 0
                    verdicts += [self._refusal(wrong), "restart"]
                verdicts.append(self._let_through(suspect))
            elif now >= halfway:
                verdicts.append(self._let_through(suspect))
            elif _key(suspect.event, 0) == _key(batch, row) or suspect.passed > _PATIENCE:
                verdicts.append(self._refusal(suspect))
            else:
                self._suspects.append(suspect)
        jump, count = now - self._state[_NEWEST], self._state[_COUNT]
        far = count > 0 and jump > self._limit(batch)
        if (
            count == 1
            and self._restarts
            and jump < 0
            and self._first
            and _key(self._first, 0) == _key(batch, row)
        ):
            far = -jump > self._limit(batch, unscaled=_FACTOR * abs(now))
        if far and not (jump > 0 and abs(now - self.timeline.now(batch.times)) < _NOW_SECONDS):
            self._suspects.append(_Suspect(batch.take(np.array([row])), now))
            return verdicts, False
        self._first = None if count else batch.take(np.array([row]))
        _move(now, self._state)
        return verdicts, True

    def _least(self, batch: EventBatch) -> float:
        """The part of the limit that does not depend on the gaps so far."""
        if self.time_scale or not _is_dated(batch):
            return _FACTOR * self.time_scale
        return _LEAST_SECONDS if self._state[_STEPS] else _FIRST_SECONDS

    def _limit(self, batch: EventBatch, unscaled: float | None = None) -> float:
        if unscaled is None:
            # With no model, no dates and no gap yet, the time itself is the only hint of the unit.
            unscaled = _FACTOR * abs(self._state[_NEWEST]) or math.inf
        return self._max_jump or _reach(self._state, self._least(batch)) or unscaled

    def _let_through(self, suspect: _Suspect) -> EventBatch:
        self._first = None if self._state[_COUNT] else suspect.event
        _move(suspect.time, self._state)
        return suspect.event

    def _refusal(self, suspect: _Suspect) -> DeadLetter:
        ahead = suspect.time - self._state[_NEWEST]
        problem = (
            f"the time {suspect.event.written[0]} is {ahead:.6g} ahead of the events around it; "
            "correct the feed's clock, or raise `max_jump`"
        )
        return suspect.event.dead_letter(0, "future", problem)


def _key(batch: EventBatch, row: int) -> str | None:
    return None if batch.keys is None else str(batch.keys[row])


def _is_dated(batch: EventBatch) -> bool:
    return batch.times.dtype.kind == "i"


@jit
def _reach(state: Floats, least: float) -> float:
    """How far ahead an event may be. The longest silence is no guide, as one night would do."""
    return max(least, _FACTOR * state[_SPAN] / max(state[_STEPS], 1.0))


@jit
def _move(now: float, state: Floats) -> None:
    if state[_COUNT] > 0 and now > state[_NEWEST]:
        state[_SPAN] += now - state[_NEWEST]
        state[_STEPS] += 1
    state[_NEWEST], state[_COUNT] = max(state[_NEWEST], now), state[_COUNT] + 1


@jit
def _pass_near(times: Floats, row: int, max_jump: float, least: float, state: Floats) -> int:
    """Pass the events from this row on, and give the row of the first that may be too far."""
    while row < len(times) and times[row] - state[_NEWEST] <= (max_jump or _reach(state, least)):
        _move(times[row], state)
        row += 1
    return row
