"""A learner whose model changes at the end of each block, held against the model it was given."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Self

import numpy as np

from streamhawkes._base import Arrays, Floats, Ints, nested, part_of
from streamhawkes._numeric.jit import jit
from streamhawkes.filters import Arrivals, Filter, Outlook, Updates, new_state
from streamhawkes.learn._learner import History, Refresh, Stretch, rebuilt
from streamhawkes.learn.online._champion import MOST_AHEAD, judge
from streamhawkes.model import Model

_BLOCKS_A_REFRESH = 8


class BlockLearner(ABC):
    """The given model and the learnt one each have an exact filter, and the leader forecasts.

    The given model leads at first. A new model's forecasts need new tables, which are not worth
    making until it has scored better, and keys that share a model can be filtered together.

    Attributes:
        leads: whether the learnt model does.
    """

    def __init__(self, model: Model, block: int) -> None:
        # The given model's filter, and from the first block's end the learnt one's.
        self._states, self._block, self._history = [new_state(model)], block, History(4 * block)
        self._blocks = self._waiting = self._swaps = 0
        self._standing, self.champion_serves = 0.0, False

    @property
    def model(self) -> Model:
        return self._states[self.champion_serves].model

    @property
    def version(self) -> int:
        return 1 + self._blocks + self._swaps

    @property
    def baseline(self) -> Filter:
        """The given model's filter itself, for a caller of `follow`."""
        return self._states[0]

    def take(self, arrivals: Arrivals) -> Iterator[Stretch | Refresh]:
        at, most = 0, len(arrivals)
        while at < len(arrivals):
            # An event after which the model changes goes alone, as its forecasts are the next's.
            count = max(min(self._block - self._waiting - 1, len(arrivals) - at, most), 1)
            part, most = arrivals[at : at + count], len(arrivals)
            before = [state.copy() for state in self._states] if count > 1 else []
            updates, outlook = self._states[self.champion_serves].take(part)
            standing, calm = self._judge(part, updates.log_score)
            if calm < count and before:
                self._states, most = before, calm
                continue
            self._history.add(part, None)
            self._standing, self._waiting, at = standing, self._waiting + count, at + count
            changed = stale = calm < count
            if changed:
                self.champion_serves, self._swaps = not self.champion_serves, self._swaps + 1
            if self._waiting == self._block:
                leapt = self._end_block(self.baseline.events, updates.intensity.item(-1))
                changed |= self.champion_serves
                stale |= self.champion_serves and (leapt or self._blocks % _BLOCKS_A_REFRESH == 1)
            if stale:
                yield Refresh(self.model, self._history.last()[:-1])
            outlook = self._renewed(outlook) if changed else outlook
            yield Stretch(slice(at - count, at), updates, outlook)

    def follow(self, arrivals: Arrivals, updates: Updates, rows: slice, versions: Ints) -> bool:
        """Learn from these rows, which `given` has taken while it leads, and fill in `versions`.

        If the learnt model would take over among them, it gives up, and is of no more use.
        """
        at = rows.start
        while at < rows.stop:
            end = min(at + self._block - self._waiting, rows.stop)
            part = arrivals[at:end]
            self._standing, calm = self._judge(part, updates.log_score[at:end])
            if calm < end - at:
                return False
            self._history.add(part, None)
            versions[at:end], self._waiting, at = self.version, self._waiting + end - at, end
            if self._waiting == self._block:
                self._end_block(
                    self.baseline.events - (rows.stop - end), updates.intensity.item(end - 1)
                )
                versions[end - 1] = self.version
        return True

    def learn_one(self, gap: float, time: float) -> float:
        """Take a later event with no type or mark, and return the intensity before it."""
        intensity, score = self._states[self.champion_serves].score_one(gap, time)
        if len(self._states) > 1:
            gain = self._states[not self.champion_serves].score_one(gap, time)[1] - score
            self._standing, leads = judge(
                self._standing, self.champion_serves, -gain if self.champion_serves else gain
            )
            self.champion_serves, self._swaps = leads, self._swaps + (leads != self.champion_serves)
        self._history.add_one(gap, time)
        self._waiting += 1
        if self._waiting == self._block:
            self._end_block(self.baseline.events, intensity)
        return intensity

    def state(self) -> Filter:
        return self._states[self.champion_serves].copy()

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        twin._states, twin._history = [own.copy() for own in self._states], self._history.copy()
        return twin

    def close(self) -> None:  # noqa: B027
        """Nothing runs in the background."""

    @abstractmethod
    def warm(self, arrivals: Arrivals) -> None: ...

    @abstractmethod
    def snapshot(self) -> Arrays: ...

    @abstractmethod
    def restore(self, snapshot: Arrays) -> None: ...

    @abstractmethod
    def _learn(self, table: Floats, /) -> tuple[Filter, int, bool]:
        """Learn from a block of kept events. It replaces what it changes, as copies share that.

        Returns the new model's filter after them; how many of them wait for the next block; and
        whether the model has leapt, and not only stepped.
        """

    def _renewed(self, old: Outlook) -> Outlook:
        """The leader's outlook after an event that another model has scored, with this outlook."""
        return self._states[self.champion_serves].outlook()

    def _end_block(self, events: int, intensity: float) -> bool:
        state, self._waiting, leapt = self._learn(self._history.last(self._block))
        state.amend(events, intensity=intensity)
        self._states, self._blocks = [self.baseline, state], self._blocks + 1
        return leapt

    def _judge(self, arrivals: Arrivals, scores: Floats) -> tuple[float, int]:
        """Give the model that is behind the events to which the leader gave these scores."""
        if len(self._states) == 1:
            return self._standing, len(arrivals)
        behind = self._states[not self.champion_serves].score(arrivals).log_score
        learnt, given = (scores, behind) if self.champion_serves else (behind, scores)
        return _until_a_swap(self._standing, self.champion_serves, learnt, given)

    def _stored(self, *counts: float) -> Arrays:
        """Its part of a snapshot, with some more numbers."""
        states = {"state": self._states[-1].snapshot()}
        states |= {"given": self.baseline.snapshot()} if len(self._states) > 1 else {}
        return {
            "counts": np.array([1 + self._blocks, self._waiting, *counts], float),
            "standing": np.array([self._standing, self.champion_serves, self._swaps], float),
            "history": self._history.last().copy(),
            **nested(states),
        }

    def _resume(self, snapshot: Arrays, learnt: Model) -> list[float]:
        """Restore that part, and return those numbers."""
        version, waiting, *counts = snapshot["counts"].tolist()
        self._blocks, self._waiting = int(version) - 1, int(waiting)
        self._history = History(4 * self._block, snapshot["history"])
        state, given = new_state(learnt), new_state(self.baseline.model)
        state.restore(part_of(snapshot, "state"))
        # A learner that was stored with no standing had only its learnt model, which leads on.
        standing, leads, swaps = snapshot.get("standing", (MOST_AHEAD, 1, 0))
        self._standing, self.champion_serves, self._swaps = float(standing), bool(leads), int(swaps)
        if stored := part_of(snapshot, "given"):
            given.restore(stored)
        elif leads and len(self._history):
            given = rebuilt(given.model, self._history.last())
            given.amend(state.events)
        self._states = [given, state] if stored or leads else [state]
        return list(counts)


@jit
def _until_a_swap(standing: float, leads: bool, learnt: Floats, given: Floats) -> tuple[float, int]:
    """The standing after these log scores or at the first swap, and the events before that swap."""
    for i in range(len(given)):
        standing, now = judge(standing, leads, learnt[i] - given[i])
        if now != leads:
            return standing, i
    return standing, len(given)
