"""A learner whose champion changes at the end of each block of events; see `_champion.py`."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import Self

import numpy as np

from streamhawkes._base import Arrays, Floats, Ints, nested, part_of
from streamhawkes._numeric.jit import jit
from streamhawkes.filters import Arrivals, Filter, Outlook, Updates, new_state
from streamhawkes.learn._learner import CLOCK, MARK, History, Learner, Refresh, Stretch, rebuilt
from streamhawkes.learn.online._champion import MOST_ADVANTAGE, against_baseline
from streamhawkes.model import Model

_BLOCKS_A_REFRESH = 8


class BlockLearner(Learner):
    """The baseline and the champion each have an exact filter, and one of them serves forecasts.

    The baseline serves at first. A new model's forecasts need new tables, which are not worth
    making until it has scored better, and keys that share a model can be filtered together.
    """

    def __init__(self, model: Model, block: int) -> None:
        # The baseline's filter, and from the first block's end the champion's.
        self._states, self._block = [new_state(model)], block
        self._columns = 1 + (MARK if model.types or model.impact else CLOCK)
        self._history = History(4 * block, columns=self._columns)
        self._blocks = self._waiting = self._swaps = 0
        self._advantage, self.champion_serves = 0.0, False

    @property
    def model(self) -> Model:
        return self._states[self.champion_serves].model

    @property
    def version(self) -> int:
        return 1 + self._blocks + self._swaps

    @property
    def baseline(self) -> Filter:
        """The baseline's filter itself, for a caller of `follow`."""
        return self._states[0]

    @property
    def left_of_block(self) -> int:
        """The events that it has still to take before it learns."""
        return self._block - self._waiting

    def take(self, arrivals: Arrivals) -> Iterator[Stretch | Refresh]:
        at, most = 0, len(arrivals)
        while at < len(arrivals):
            # An event after which the model changes goes alone, as its forecasts are the next's.
            count = max(min(self._block - self._waiting - 1, len(arrivals) - at, most), 1)
            part, most = arrivals[at : at + count], len(arrivals)
            before = [state.copy() for state in self._states] if count > 1 else []
            updates, outlook = self._states[self.champion_serves].take(part)
            advantage, until_swap = self._compare(part, updates.log_score)
            if until_swap < count and before:  # Take again only the events before the swap.
                self._states, most = before, until_swap
                continue
            self._history.add(part, None)
            self._advantage, self._waiting, at = advantage, self._waiting + count, at + count
            swapped, new_champion, leapt = until_swap < count, False, False
            if swapped:
                self.champion_serves, self._swaps = not self.champion_serves, self._swaps + 1
            if self._waiting == self._block:
                leapt = self._end_block(updates.intensity.item(-1))
                new_champion = self.champion_serves
            if swapped or (new_champion and (leapt or self._blocks % _BLOCKS_A_REFRESH == 1)):
                yield Refresh(self.model, self._history.last()[:-1])
            outlook = self._renewed(outlook) if swapped or new_champion else outlook
            yield Stretch(slice(at - count, at), updates, outlook)

    def follow(self, arrivals: Arrivals, updates: Updates, rows: slice, versions: Ints) -> bool:
        """Learn from rows of one block, which `baseline` has taken and served; fill in `versions`.

        If the champion would take over among them, it gives up, and is of no more use.
        """
        part = arrivals[rows]
        self._advantage, until_swap = self._compare(part, updates.log_score[rows])
        if until_swap < len(part):
            return False
        self._history.add(part, None)
        versions[rows], self._waiting = self.version, self._waiting + len(part)
        if self._waiting == self._block:
            self._end_block(updates.intensity.item(rows.stop - 1))
            versions[rows.stop - 1] = self.version
        return True

    def learn_one(self, gap: float, time: float) -> float:
        """Take a later event with no type or mark, and return the intensity before it."""
        served = self.champion_serves
        intensity, score = self._states[served].score_one(gap, time)
        if len(self._states) > 1:
            other = self._states[not served].score_one(gap, time)[1]
            gain = score - other if served else other - score
            self._advantage, self.champion_serves = against_baseline(self._advantage, served, gain)
            self._swaps += self.champion_serves != served
        self._history.add_one(gap, time)
        self._waiting += 1
        if self._waiting == self._block:
            self._end_block(intensity)
        return intensity

    def state(self) -> Filter:
        return self._states[self.champion_serves].copy()

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        twin._states = [state.copy() for state in self._states]
        twin._history = self._history.copy()
        return twin

    @abstractmethod
    def _learn(self, table: Floats, /) -> tuple[Filter, int, bool]:
        """Learn from a block of kept events. It replaces what it changes, as copies share that.

        Returns the new model's filter after them; how many of them wait for the next block; and
        whether the model has leapt, and not only stepped.
        """

    def _renewed(self, old: Outlook) -> Outlook:
        """The serving model's outlook after an event that another has scored, with this outlook."""
        return self._states[self.champion_serves].outlook()

    def _end_block(self, intensity: float) -> bool:
        state, self._waiting, leapt = self._learn(self._history.last(self._block))
        state.amend(self.baseline.events, intensity=intensity)
        self._states, self._blocks = [self.baseline, state], self._blocks + 1
        return leapt

    def _compare(self, arrivals: Arrivals, scores: Floats) -> tuple[float, int]:
        """Give the other model the events that the serving one scored so; see `_until_a_swap`."""
        if len(self._states) == 1:
            return self._advantage, len(arrivals)
        others = self._states[not self.champion_serves].score(arrivals).log_score
        champion, baseline = (scores, others) if self.champion_serves else (others, scores)
        return _until_a_swap(self._advantage, self.champion_serves, champion, baseline)

    def _stored(self, *counts: float) -> Arrays:
        """Its part of a snapshot, with some more numbers. The arrays' names are released."""
        states = {"state": self._states[-1].snapshot()}
        states |= {"given": self.baseline.snapshot()} if len(self._states) > 1 else {}
        return {
            "counts": np.array([1 + self._blocks, self._waiting, *counts], float),
            "standing": np.array([self._advantage, self.champion_serves, self._swaps], float),
            "history": self._history.last().copy(),
            **nested(states),
        }

    def _resume(self, snapshot: Arrays, learnt: Model) -> list[float]:
        """Restore that part, and return those numbers."""
        version, waiting, *counts = snapshot["counts"].tolist()
        self._blocks, self._waiting = int(version) - 1, int(waiting)
        self._history = History(4 * self._block, snapshot["history"], self._columns)
        champion, baseline = new_state(learnt), new_state(self.baseline.model)
        champion.restore(part_of(snapshot, "state"))
        # Format 1 had only the champion, which goes on serving.
        advantage, serves, swaps = snapshot.get("standing", (MOST_ADVANTAGE, True, 0))
        self._advantage, self._swaps = float(advantage), int(swaps)
        self.champion_serves = bool(serves)
        if stored := part_of(snapshot, "given"):
            baseline.restore(stored)
        elif serves and len(self._history):
            baseline = rebuilt(baseline.model, self._history.last())
            baseline.amend(champion.events)
        self._states = [baseline, champion] if stored or serves else [champion]
        return list(counts)


@jit
def _until_a_swap(
    advantage: float, served: bool, champion: Floats, baseline: Floats
) -> tuple[float, int]:
    """The advantage after these log scores or at the first swap, and the events before that."""
    for n in range(len(baseline)):
        advantage, serves = against_baseline(advantage, served, champion[n] - baseline[n])
        if serves != served:
            return advantage, n
    return advantage, len(baseline)
