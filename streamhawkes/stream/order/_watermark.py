"""The watermark: the feed's time, which no single key can move far.

It is the latest time that has been believed. An event that would take it far ahead of the other
keys waits until they reach it, or until most of the latest keys are as far ahead. Each key has one
vote, however much it sends. Where no other key has a say, only an absurd step waits, for the next
event to confirm it. A date that this machine's clock confirms never waits. An event that has leapt
is refused once its key is back, or the feed has long gone on without it. Events far behind go to
their keys and move nothing, unless most keys are at a time that the watermark skipped; then it
goes back.
"""

import math
import time as machine
from collections.abc import Callable, Iterable, Iterator
from itertools import groupby
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from streamhawkes._base import Arrays, nested, part_of
from streamhawkes.io import DeadLetter, EventBatch
from streamhawkes.stream.order import _votes as votes
from streamhawkes.stream.order._clocks import ABSURD_GAPS, EVENTS_TO_GO_BACK
from streamhawkes.stream.order._rules import Rules
from streamhawkes.stream.order._timeline import Timeline
from streamhawkes.stream.order._votes import NEW_FEED, Limits, Side, Watch
from streamhawkes.stream.order._waiting import Event, Waiting, key_hashes, restored, stored

# An event that has leapt waits for so many turns, and a tied vote on going back for so many events.
_TURNS_TO_WAIT, _EVENTS_TO_WAIT = 1000, 20
# On a live feed, a key that goes on alone is believed after so many seconds.
_SECONDS_TO_WAIT = 5.0
_NO_WATCH = Watch(math.inf, math.inf, np.zeros(0))


class Rewind(NamedTuple):
    """The watermark goes back to this time, in the events' numbers."""

    time: Any


class Restart:
    """The stream's very first event was absurd, so nothing that came of it is to be kept."""


Verdict: TypeAlias = EventBatch | DeadLetter | Rewind | Restart


class _Rows(NamedTuple):
    """Some rows of a batch that pass."""

    batch: EventBatch
    start: int
    stop: int


class Watermark:
    """Decides which events pass, and when. Its verdicts do not depend on their batches.

    Args:
        live: whether events come as they happen, so that none may wait long for a key that is dead.
        watched: whether a monitor follows the feed, which makes the keys share its clock.
    """

    def __init__(
        self, rules: Rules, time_scale: float, timeline: Timeline, *, live: bool, watched: bool
    ) -> None:
        self._is_shared = bool(rules.lateness or rules.every or rules.idle or watched)
        self._rules, self.time_scale, self._timeline, self._live = rules, time_scale, timeline, live
        self._feeds = NEW_FEED[None].copy()
        self._feed = self._feeds.view((np.void, self._feeds.dtype))[0]  # Quicker than a record.
        self._limits, self._moved_at = self._limits_for(np.zeros(0)), machine.monotonic()
        self._waiting, self._events_before_batch = Waiting(), 0
        self._first: Event | None = None
        self._verdicts: list[_Rows | DeadLetter | Rewind | Restart] = []

    def __len__(self) -> int:
        """How many events wait."""
        return len(self._waiting)

    def screen(self, batch: EventBatch) -> Iterator[Verdict]:
        """The verdicts on these events, and on any that waited for them, in order."""
        times, feed = self._timeline.elapsed(batch.times), self._feed
        self._limits, steps, row = self._limits_for(batch.times), feed["steps"], 0
        # Hashing costs a lone event much, and keys that share no clock seldom need it.
        is_hashed = self._limits.shared or len(self) > 0
        keys = key_hashes(batch) if is_hashed else np.zeros(len(times))
        while row < len(times):
            stop, side = votes.pass_usual(
                self._feeds, self._limits, self._watch(), times, keys, row
            )
            if stop - row == len(times):
                self._moved_at = machine.monotonic() if feed["steps"] > steps else self._moved_at
                return iter([batch])
            self._verdicts += [_Rows(batch, row, stop)] if stop > row else []
            if stop < len(times):
                if not is_hashed:
                    keys, is_hashed = key_hashes(batch), True
                    feed["last_key"] = keys[stop]
                number, turn = int(feed["events"]), int(feed["turns"])
                event = Event(times.item(stop), number, keys.item(stop), turn, batch, stop)
                self._judge(event, Side(side))
            row = stop + 1
        if feed["steps"] > steps:
            self._moved_at = machine.monotonic()
        self._wait_no_longer_for_dead_keys(machine.monotonic() - self._moved_at)
        return self._taken_verdicts()

    def release(self, silence: float) -> Iterator[Verdict]:
        """The same for a live feed that has been silent for so long, and so reaches some events."""
        self._feed["silence"] = max(self._feed["silence"], silence)
        self._let_pass(self._waiting.take_until(self._feed["time"] + silence), move=False)
        self._wait_no_longer_for_dead_keys(max(silence, machine.monotonic() - self._moved_at))
        if not self._live:
            self._end_micro_batch()
        return self._taken_verdicts()

    def finish(self) -> Iterator[Verdict]:
        """The verdicts on all that wait."""
        self._settle_all()
        return self._taken_verdicts()

    def follow(self, timeline: Timeline) -> None:
        """Start anew under other opening hours."""
        self._timeline, self._waiting = timeline, Waiting.of(self._waiting.snapshot(), timeline)
        self._forget_time()

    def load_code(self) -> None:
        """Make each compiled call, so that no wrong clock has to wait for its code."""
        feeds, limits, one = NEW_FEED[None].copy(), self._limits, np.zeros(1)
        votes.pass_usual(feeds, limits, _NO_WATCH, one, one, 0)
        votes.poll(feeds, limits, 0.0, 0.0, True)
        votes.advance(feeds, limits, 0.0, 0.0)
        votes.go_back(feeds, limits, 0.0)
        votes.steps(feeds, limits)

    def snapshot(self) -> Arrays:
        feed = {name: self._feeds[name] for name in NEW_FEED.dtype.names or ()}
        first = stored([self._first] if self._first else [])
        return nested({"feed": feed, "first": first}) | self._waiting.snapshot()

    def restore(self, arrays: Arrays) -> None:
        for name, value in part_of(arrays, "feed").items():
            self._feeds[name] = value
        self._events_before_batch = int(self._feed["events"])
        self._waiting = waiting = Waiting.of(arrays, self._timeline)
        self._first = next(iter(restored(part_of(arrays, "first"), self._timeline)), None)
        # Formats 1 and 2 did not say on which side an event waited.
        waiting.skipped += waiting.take_ahead(lambda held: held.time < self._feed["time"])

    def _watch(self) -> Watch:
        waiting = self._waiting
        if waiting.skipped or self._feed["events"] < EVENTS_TO_GO_BACK:
            return _NO_WATCH._replace(time=-math.inf)
        if not waiting:
            return _NO_WATCH
        time = min(heap[0].time for heap in (waiting.ahead, waiting.creeping) if heap)
        if not self._limits.shared:
            time = min(time, self._halfway_to(time))
        keys = np.fromiter(waiting.keys_ahead, float)
        return Watch(time, waiting.oldest_turn + _TURNS_TO_WAIT, keys)

    def _judge(self, event: Event, side: Side) -> None:
        if self._doubts_first_event(event):
            return
        if side == Side.SKIPPED:
            self._vote_on_going_back(event)
        else:
            if self._waiting.skipped and self._ends_tied_vote(event):
                self._pass_skipped()
            self._judge_forward(event, side)
        if event.turn - self._waiting.oldest_turn >= _TURNS_TO_WAIT:
            self._refuse(lambda held: event.turn - held.turn >= _TURNS_TO_WAIT)
        if len(self) > self._rules.reorder_limit:
            self._settle_all()

    def _judge_forward(self, event: Event, side: Side) -> None:
        """Hold an event that is far ahead, and take a vote; or let one pass that is not."""
        backers, against, middle, far = self._poll(event, back=False)
        if side == Side.CREEPING and against < 2:  # Of two keys, either may be right.
            self._feed["seconded"], side = math.nan, Side.AT
        if not self._limits.shared or (backers + against <= 1 and side != Side.LAGGING):
            self._judge_alone(event, side)
        elif side in (Side.AHEAD, Side.CREEPING):
            creeping = self._waiting.creeping
            if side == Side.CREEPING or (creeping and creeping[0].key == event.key):
                self._waiting.add_creeping(event)
            else:
                self._waiting.add_ahead(event)
            if backers > against:
                self._pass_until(middle + far)
        else:
            if side != Side.LAGGING:
                self._refuse_later_of_key(event, margin=far)
            self._pass_now(event, side)

    def _judge_alone(self, event: Event, side: Side) -> None:
        """With no vote to take, a step is confirmed by an event at least half as far ahead."""
        confirmed = [
            earlier.time
            for earlier in self._waiting.ahead + self._waiting.creeping
            if event.time >= self._halfway_to(earlier.time)
            and (earlier.key == event.key or not self._limits.shared)
        ]
        self._pass_until(max(confirmed, default=-math.inf))
        self._refuse_later_of_key(event, margin=0.0)
        absurd = votes.steps(self._feeds, self._limits)[1] + self._feed["silence"]
        if side == Side.AHEAD and event.time > self._feed["time"] + absurd:
            self._waiting.add_ahead(event)
        else:
            self._pass_now(event, side)

    def _vote_on_going_back(self, event: Event) -> None:
        self._waiting.skipped.append(event)
        backers, against, middle, far = self._poll(event, back=True)
        if backers <= against or len(self._waiting.skipped) < EVENTS_TO_GO_BACK:
            return
        skipped = self._waiting.take_skipped()
        target = max((e for e in skipped if e.time <= middle), default=min(skipped))
        votes.go_back(self._feeds, self._limits, target.time)
        self._verdicts.append(Rewind(target.batch.times[target.row].item()))
        self._waiting.add_ahead(*skipped)
        self._pass_until(target.time + far)

    def _poll(self, event: Event, *, back: bool) -> tuple[int, int, float, float]:
        return votes.poll(self._feeds, self._limits, event.time, event.key, back)

    def _ends_tied_vote(self, event: Event) -> bool:
        """No event may overtake one of its own key."""
        is_old = event.number - self._waiting.skipped[0].number > _EVENTS_TO_WAIT
        return is_old or any(earlier.key == event.key for earlier in self._waiting.skipped)

    def _doubts_first_event(self, event: Event) -> bool:
        """The first has nothing before it, so it passed. Two of its key far behind it undo that."""
        first, self._first = self._first, event if event.number == 1 else None
        may_be_unsorted = self._live or self._rules.lateness is not None
        if first is None or first.key != event.key or not may_be_unsorted:
            return False
        has_scale = self._rules.max_jump or self.time_scale or not math.isnan(self._limits.now)
        absurd = votes.steps(self._feeds, self._limits)[1]
        if not self._waiting.skipped:
            if first.time - event.time > (absurd if has_scale else ABSURD_GAPS * abs(event.time)):
                self._first, self._waiting.skipped = first, [event]
            return bool(self._waiting.skipped)
        second, behind = self._waiting.skipped[0], first.time - event.time
        # With no scale, the gap between the two that follow the first stands in.
        is_absurd = has_scale or 0 < ABSURD_GAPS * abs(event.time - second.time) < behind
        if not (is_absurd and event.time < self._halfway_to(second.time)):
            return False
        self._verdicts += [ahead_of_the_feed(first.batch, first.row), Restart()]
        self._forget_time()
        votes.go_back(self._feeds, self._limits, second.time)
        self._feed["first_time"] = second.time
        self._pass_skipped()
        self._pass_now(event, Side.AT)
        return True

    def _wait_no_longer_for_dead_keys(self, seconds: float) -> None:
        """Where nothing has leapt, a live feed takes the word of the keys that still speak."""
        if not self._live or seconds < _SECONDS_TO_WAIT:
            return
        self._pass_skipped()
        self._believe_lone_key()

    def _end_micro_batch(self) -> None:
        """There is no clock to wait by, so keys lose their say by a silence of a whole batch."""
        self._believe_lone_key()
        feed, before = self._feed, self._events_before_batch
        if len(self) and feed["last_at"] <= before <= feed["events"] - EVENTS_TO_GO_BACK:
            self._settle_all()
        self._events_before_batch = int(feed["events"])

    def _believe_lone_key(self) -> None:
        if self._waiting.creeping and self._is_unopposed(self._waiting.creeping[0]):
            self._settle_all()

    def _settle_all(self) -> None:
        """Believe what can wait no longer, but for the leaps that something speaks against."""
        self._pass_skipped()
        if not len(self):
            return
        some = (self._waiting.ahead or self._waiting.creeping)[0]
        self._limits = limits = self._limits_for(some.batch.times)
        far, absurd = votes.steps(self._feeds, limits)
        watermark, wild = self._feed["time"], limits.max_jump or ABSURD_GAPS * absurd
        wrong = {
            event.key
            for event in self._waiting.ahead
            if (event.time > watermark + far and not self._is_unopposed(event))
            or (event.time > watermark + wild and self._waiting.keys_ahead[event.key] == 1)
        }
        self._refuse(lambda held: held.key in wrong)
        if len(self):  # The keys that have said nothing all this while lose their votes.
            self._feed["heard"], self._feed["seconded"] = -math.inf, math.nan
        self._pass_until(math.inf)

    def _is_unopposed(self, event: Event) -> bool:
        """Whether neither a later event nor this machine's clock has sided with the watermark."""
        is_future = self._feed["time"] <= self._limits.now + votes.MINUTE < event.time
        return self._feed["last_at"] < event.number and not is_future

    def _halfway_to(self, time: float) -> float:
        return float(time / 2 + self._feed["time"] / 2)

    def _refuse(self, is_wrong: Callable[[Event], bool]) -> None:
        refused = self._waiting.take_ahead(is_wrong)
        self._verdicts += [ahead_of_the_feed(event.batch, event.row) for event in refused]

    def _refuse_later_of_key(self, event: Event, margin: float) -> None:
        if event.key in self._waiting.keys_ahead:
            self._refuse(lambda held: held.key == event.key and held.time > event.time + margin)

    def _pass_now(self, event: Event, side: Side) -> None:
        if side != Side.LAGGING:
            self._feed["last_at"] = event.number
        self._let_pass([*self._waiting.take_until(event.time), event], move=side != Side.LAGGING)

    def _pass_until(self, time: float) -> None:
        self._let_pass(self._waiting.take_until(time))

    def _pass_skipped(self) -> None:
        self._let_pass(self._waiting.take_skipped(), move=False)

    def _let_pass(self, events: Iterable[Event], *, move: bool = True) -> None:
        for event in events:
            if move:
                votes.advance(self._feeds, self._limits, event.time, event.key)
            self._verdicts.append(_Rows(event.batch, event.row, event.row + 1))

    def _taken_verdicts(self) -> Iterator[Verdict]:
        """Rows of one batch that pass in a row go on together, as each piece costs later stages."""
        verdicts, self._verdicts = self._verdicts, []
        for _, (*alike,) in groupby(verdicts, lambda v: id(v.batch if isinstance(v, _Rows) else v)):
            if isinstance(first := alike[0], _Rows):
                rows = [np.arange(v.start, v.stop) for v in alike if isinstance(v, _Rows)]
                yield first.batch.take(np.concatenate(rows))
            else:
                yield first

    def _forget_time(self) -> None:
        events, turns = self._feed["events"], self._feed["turns"]
        self._feeds[:], self._first = NEW_FEED, None
        self._feed["events"], self._feed["turns"] = events, turns

    def _limits_for(self, times: Any) -> Limits:
        rules = self._rules
        return Limits(
            shared=self._is_shared,
            lateness=rules.lateness or 0.0,
            max_jump=rules.max_jump or 0.0,
            time_scale=float(self.time_scale),
            now=self._timeline.now(times),
        )


def ahead_of_the_feed(events: EventBatch, row: int) -> DeadLetter:
    """The letter of an event that is ahead of the watermark."""
    problem = (
        f"the time {events.written[row]} is far ahead of the rest of the feed; correct its clock, "
        "or allow for the difference with `lateness` or `max_jump`"
    )
    return events.dead_letter(row, "future", problem)
