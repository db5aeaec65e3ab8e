"""The watermark: the feed's time, which no single key can move far.

It is the latest time that has been believed. An event that would take it far ahead of the other
keys waits until they reach it, or until most of the latest keys are as far ahead. Each key has one
vote, however much it sends. Where no other key has a say, only an absurd step waits, for the next
event to confirm it. A date that this machine's clock confirms never waits. An event that has leapt
is refused once its key is back, or the feed has long gone on without it. Events far behind go to
their keys and move nothing, unless most keys are at a time that the watermark skipped; then it
goes back.
"""

import heapq
import math
import time as machine
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import groupby
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from streamhawkes._base import Arrays, Floats, nested, part_of
from streamhawkes.io import DeadLetter, EventBatch
from streamhawkes.stream.order import _votes as votes
from streamhawkes.stream.order._clocks import ABSURD_GAPS, EVENTS_TO_GO_BACK
from streamhawkes.stream.order._rules import Rules
from streamhawkes.stream.order._timeline import Timeline
from streamhawkes.stream.order._votes import NEW_FEED, Limits, Side, Watch
from streamhawkes.stream.store import from_held_events, held_events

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


class _Event(NamedTuple):
    """One row of a batch. Events sort by their time, and then by their number in the feed."""

    time: float
    number: int
    key: float
    turn: int
    batch: EventBatch
    row: int


class _Rows(NamedTuple):
    """Some rows of a batch that pass."""

    batch: EventBatch
    start: int
    stop: int


class Watermark:
    """Decides which events pass, and when. Its verdicts do not depend on their batches.

    Args:
        live: whether events come as they happen, so that none may wait long for a key that is dead.
    """

    def __init__(self, rules: Rules, time_scale: float, timeline: Timeline, *, live: bool) -> None:
        self._rules, self.time_scale, self._timeline, self._live = rules, time_scale, timeline, live
        self._feeds = NEW_FEED[None].copy()
        self._feed = self._feeds.view((np.void, self._feeds.dtype))[0]  # Quicker than a record.
        self._limits, self._moved_at = self._limits_for(np.zeros(0)), machine.monotonic()
        # The events that wait, by their side. The first two are heaps.
        self._ahead: list[_Event] = []
        self._creeping: list[_Event] = []
        self._skipped: list[_Event] = []
        self._keys_ahead: Counter[float] = Counter()
        self._review_turn = math.inf
        self._first: _Event | None = None
        self._verdicts: list[_Rows | DeadLetter | Rewind | Restart] = []

    def __len__(self) -> int:
        """How many events wait."""
        return len(self._ahead) + len(self._creeping) + len(self._skipped)

    def screen(self, batch: EventBatch) -> Iterator[Verdict]:
        """The verdicts on these events, and on any that waited for them, in order."""
        times, feed = self._timeline.elapsed(batch.times), self._feed
        self._limits, steps, row = self._limits_for(batch.times), feed["steps"], 0
        # Hashing costs a lone event much, and keys that share no clock seldom need it.
        is_hashed = self._limits.shared or len(self) > 0
        keys = _hashes(batch) if is_hashed else np.zeros(len(times))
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
                    keys, is_hashed = _hashes(batch), True
                    feed["last_key"] = keys[stop]
                number, turn = int(feed["events"]), int(feed["turns"])
                event = _Event(times.item(stop), number, keys.item(stop), turn, batch, stop)
                self._judge(event, Side(side))
            row = stop + 1
        if feed["steps"] > steps:
            self._moved_at = machine.monotonic()
        self._wait_no_longer_for_dead_keys(machine.monotonic() - self._moved_at)
        return self._taken_verdicts()

    def release(self, silence: float) -> Iterator[Verdict]:
        """The same for a live feed that has been silent for so long, and so reaches some events."""
        self._feed["silence"] = max(self._feed["silence"], silence)
        self._let_pass(self._reached(self._feed["time"] + silence), move=False)
        self._wait_no_longer_for_dead_keys(max(silence, machine.monotonic() - self._moved_at))
        return self._taken_verdicts()

    def finish(self) -> Iterator[Verdict]:
        """The verdicts on all that wait."""
        self._settle_all()
        return self._taken_verdicts()

    def follow(self, timeline: Timeline) -> None:
        """Start anew under other opening hours."""
        waiting, self._timeline = self.snapshot(), timeline
        self._reached(math.inf)
        self._forget_time()
        self.restore({name: waiting[name] for name in waiting if not name.startswith("feed/")})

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
        first = [] if self._first is None else [self._first]
        groups = {"ahead": self._ahead, "creeping": self._creeping, "skipped": self._skipped}
        waiting = {name: _stored(events) for name, events in {**groups, "first": first}.items()}
        return nested({"feed": feed, **waiting})

    def restore(self, arrays: Arrays) -> None:
        for name, value in part_of(arrays, "feed").items():
            self._feeds[name] = value
        ahead, creeping, self._skipped, first = (
            self._restored(part_of(arrays, name))
            for name in ("ahead", "creeping", "skipped", "first")
        )
        self._creeping, self._first = sorted(creeping), next(iter(first), None)
        # Formats 1 and 2 did not say on which side an event waited.
        self._skipped += [event for event in ahead if event.time < self._feed["time"]]
        self._hold_ahead(event for event in ahead if not event.time < self._feed["time"])

    def _watch(self) -> Watch:
        if self._skipped or self._feed["events"] < EVENTS_TO_GO_BACK:
            return _NO_WATCH._replace(time=-math.inf)
        if not len(self):
            return _NO_WATCH
        time = min(heap[0].time for heap in (self._ahead, self._creeping) if heap)
        if not self._limits.shared:
            time = min(time, self._halfway_to(time))
        return Watch(time, self._review_turn, np.fromiter(self._keys_ahead, float))

    def _judge(self, event: _Event, side: Side) -> None:
        if self._doubts_first_event(event):
            return
        if side == Side.SKIPPED:
            self._vote_on_going_back(event)
        else:
            if self._skipped and self._ends_tied_vote(event):
                self._pass_skipped()
            self._judge_forward(event, side)
        if event.turn >= self._review_turn:
            self._refuse(e for e in self._ahead if event.turn - e.turn >= _TURNS_TO_WAIT)
        if len(self) > self._rules.reorder_limit:
            self._settle_all()

    def _judge_forward(self, event: _Event, side: Side) -> None:
        feed, limits = self._feed, self._limits
        is_far = side in (Side.AHEAD, Side.CREEPING)
        backers, against, middle = votes.poll(self._feeds, limits, event.time, event.key, False)
        far = votes.steps(self._feeds, limits)[0]
        if not limits.shared or (backers + against <= 1 and side != Side.LAGGING):
            self._judge_alone(event, side)
        elif is_far and not (side == Side.CREEPING and against < 2):
            if side == Side.CREEPING or (self._creeping and self._creeping[0].key == event.key):
                heapq.heappush(self._creeping, event)
            else:
                self._hold_ahead([event])
            if backers > against:
                self._let_pass(self._reached(middle + far))
        else:
            if side == Side.CREEPING:  # Between two keys there is no telling which is right.
                feed["seconded"] = math.nan
            if side != Side.LAGGING and event.key in self._keys_ahead:
                self._refuse_later_of_key(event, margin=far)
            self._pass_now(event, side)

    def _judge_alone(self, event: _Event, side: Side) -> None:
        """With no vote to take, a step is confirmed by an event at least half as far ahead."""
        confirmed = [
            earlier.time
            for earlier in self._ahead + self._creeping
            if event.time >= self._halfway_to(earlier.time)
            and (earlier.key == event.key or not self._limits.shared)
        ]
        self._let_pass(self._reached(max(confirmed, default=-math.inf)))
        self._refuse_later_of_key(event, margin=0.0)
        absurd = votes.steps(self._feeds, self._limits)[1] + self._feed["silence"]
        if side == Side.AHEAD and event.time > self._feed["time"] + absurd:
            self._hold_ahead([event])
        else:
            self._feed["seconded"] = math.nan
            self._pass_now(event, side)

    def _vote_on_going_back(self, event: _Event) -> None:
        self._skipped.append(event)
        backers, against, middle = votes.poll(self._feeds, self._limits, event.time, 0.0, True)
        if backers <= against or len(self._skipped) < EVENTS_TO_GO_BACK:
            return
        skipped, self._skipped = self._skipped, []
        target = max((e for e in skipped if e.time <= middle), default=min(skipped))
        votes.go_back(self._feeds, self._limits, target.time)
        self._verdicts.append(Rewind(target.batch.times[target.row].item()))
        self._hold_ahead(skipped)
        self._let_pass(self._reached(target.time + votes.steps(self._feeds, self._limits)[0]))

    def _ends_tied_vote(self, event: _Event) -> bool:
        """No event may overtake one of its own key."""
        is_old = event.number - self._skipped[0].number > _EVENTS_TO_WAIT
        return is_old or any(earlier.key == event.key for earlier in self._skipped)

    def _doubts_first_event(self, event: _Event) -> bool:
        """The first has nothing before it, so it passed. Two of its key far behind it undo that."""
        first, self._first = self._first, event if event.number == 1 else None
        may_be_unsorted = self._live or self._rules.lateness is not None
        if first is None or first.key != event.key or not may_be_unsorted:
            return False
        has_scale = self._rules.max_jump or self.time_scale or not math.isnan(self._limits.now)
        absurd = votes.steps(self._feeds, self._limits)[1]
        if not self._skipped:
            if first.time - event.time > (absurd if has_scale else ABSURD_GAPS * abs(event.time)):
                self._first, self._skipped = first, [event]
            return bool(self._skipped)
        second, behind = self._skipped[0], first.time - event.time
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
        if self._creeping and self._is_unopposed(self._creeping[0]):
            self._settle_all()

    def _settle_all(self) -> None:
        """Believe what can wait no longer, but for the leaps that something speaks against."""
        self._pass_skipped()
        if not len(self):
            return
        self._limits = limits = self._limits_for((self._ahead + self._creeping)[0].batch.times)
        far, absurd = votes.steps(self._feeds, limits)
        watermark, wild = self._feed["time"], limits.max_jump or ABSURD_GAPS * absurd
        wrong = {
            event.key
            for event in self._ahead
            if (event.time > watermark + far and not self._is_unopposed(event))
            or (event.time > watermark + wild and self._keys_ahead[event.key] == 1)
        }
        self._refuse(event for event in self._ahead if event.key in wrong)
        if len(self):  # The keys that have said nothing all this while lose their votes.
            self._feed["heard"], self._feed["seconded"] = -math.inf, math.nan
        self._let_pass(self._reached(math.inf))

    def _is_unopposed(self, event: _Event) -> bool:
        """Whether neither a later event nor this machine's clock has sided with the watermark."""
        is_future = self._feed["time"] <= self._limits.now + votes.MINUTE < event.time
        return self._feed["last_at"] < event.number and not is_future

    def _halfway_to(self, time: float) -> float:
        return float(time / 2 + self._feed["time"] / 2)

    def _hold_ahead(self, events: Iterable[_Event]) -> None:
        for event in events:
            heapq.heappush(self._ahead, event)
            self._keys_ahead[event.key] += 1
            self._review_turn = min(self._review_turn, float(event.turn + _TURNS_TO_WAIT))

    def _reached(self, time: float) -> list[_Event]:
        """Take out the events that wait, up to this time, in the order of their arrival."""
        events = []
        while self._ahead and self._ahead[0].time <= time:
            events.append(heapq.heappop(self._ahead))
        self._keys_ahead -= Counter(event.key for event in events)
        while self._creeping and self._creeping[0].time <= time:
            events.append(heapq.heappop(self._creeping))
        return sorted(events, key=lambda event: event.number)

    def _refuse(self, events: Iterable[_Event]) -> None:
        refused, waiting = {event.number: event for event in events}, self._ahead
        self._ahead, self._keys_ahead, self._review_turn = [], Counter(), math.inf
        self._hold_ahead(event for event in waiting if event.number not in refused)
        for _, event in sorted(refused.items()):
            self._verdicts.append(ahead_of_the_feed(event.batch, event.row))

    def _refuse_later_of_key(self, event: _Event, margin: float) -> None:
        self._refuse(e for e in self._ahead if e.key == event.key and e.time > event.time + margin)

    def _pass_now(self, event: _Event, side: Side) -> None:
        if side != Side.LAGGING:
            self._feed["last_at"] = event.number
        self._let_pass([*self._reached(event.time), event], move=side != Side.LAGGING)

    def _pass_skipped(self) -> None:
        self._let_pass(self._skipped, move=False)
        self._skipped = []

    def _let_pass(self, events: Iterable[_Event], *, move: bool = True) -> None:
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
            shared=bool(rules.lateness or rules.every or rules.idle),
            lateness=rules.lateness or 0.0,
            max_jump=rules.max_jump or 0.0,
            time_scale=float(self.time_scale),
            now=self._timeline.now(times),
        )

    def _restored(self, arrays: Arrays) -> list[_Event]:
        if (batch := from_held_events(arrays)) is None:
            return []
        times = self._timeline.elapsed(batch.times)
        columns = times, arrays["numbers"], _hashes(batch), arrays["turns"]
        rows = zip(*(column.tolist() for column in columns), strict=True)
        return [
            _Event(time, number, key, turn, batch, row)
            for row, (time, number, key, turn) in enumerate(rows)
        ]


def ahead_of_the_feed(events: EventBatch, row: int) -> DeadLetter:
    """The letter of an event that is ahead of the watermark."""
    problem = (
        f"the time {events.written[row]} is far ahead of the rest of the feed; correct its clock, "
        "or allow for the difference with `lateness` or `max_jump`"
    )
    return events.dead_letter(row, "future", problem)


def _hashes(batch: EventBatch) -> Floats:
    if batch.keys is None:
        return np.zeros(len(batch))
    return (batch.keys.hash().to_numpy() >> 11).astype(float)


def _stored(events: list[_Event]) -> Arrays:
    if not (events := sorted(events, key=lambda event: event.number)):
        return {}
    pieces = [[*alike] for _, alike in groupby(events, lambda event: id(event.batch))]
    batches = [piece[0].batch.take(np.array([event.row for event in piece])) for piece in pieces]
    numbers, turns = np.array([(event.number, event.turn) for event in events]).T
    return {**held_events(EventBatch.concat(batches)), "numbers": numbers, "turns": turns}
