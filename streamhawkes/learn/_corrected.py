"""Learning a corrected model, in a way that cannot lose much to leaving it alone.

Several experts score each event: the model as it was given, and corrections that learn at different
paces over the given base and over one that learns. The one that has lately scored best is followed.
"""

import copy
import math
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np

from streamhawkes._base import Arrays, nested, part_of
from streamhawkes.filters import Arrivals, Filter, Outlook, Updates, new_state
from streamhawkes.filters.corrected import STEPS, CorrectedState, Corrector
from streamhawkes.learn._learner import Learner, Refresh, Stretch
from streamhawkes.model import Model

_ROUND = 32
"""The events after which the leader may change."""


class _Expert(NamedTuple):
    base_learns: bool
    step_size: float


_EXPERTS = (
    _Expert(base_learns=False, step_size=0.0),  # The model as it was given
    *(_Expert(learns, size) for learns in (False, True) for size in STEPS),
)

_MARGIN, _MOST_BEHIND, _MOST_AN_EVENT = 1.0, 6.0, 50.0
"""Nats: the lead that takes over, the most that an expert has to make up, and an event's most."""


class CorrectedLearner:
    """`inner` learns the model's base. `half_life` is that of AdaGrad's sums of squares."""

    def __init__(self, model: Model, inner: Learner, half_life: float | None) -> None:
        self._given, self._inner, self._layer = model, inner, _layer_of(model)
        self._frozen, count = new_state(model.base), len(_EXPERTS)
        starts = [self._layer.learning(size, half_life) for _, size in _EXPERTS]
        weights, squares, self._paces = zip(*starts, strict=True)
        self._arrays = {
            "memories": np.tile(self._layer.blank, (count, 1, 1)),
            "weights": np.array(weights),
            "squares": np.array(squares),
            "standings": np.zeros(count),
            "scores": np.zeros((count, _ROUND)),
        }
        self._taken, self._leader, self._ratio = 0, 0, model.branching_ratio
        self._built: Model | None = None

    @property
    def version(self) -> int:
        """It rises with each round, although weights move with each event."""
        return 1 + max(self._taken - 1, 0) // _ROUND

    @property
    def model(self) -> Model:
        if self._leader == 0:
            return self._given
        if self._built is None:
            weights = self._arrays["weights"][self._leader]
            self._built = self._base().with_correction(self._layer.correction(weights))
        return self._built

    def take(self, arrivals: Arrivals) -> Iterator[Stretch | Refresh]:
        at = 0
        while at < len(arrivals):
            scorer, room = self._leader, _ROUND - self._taken % _ROUND
            if room == _ROUND:
                self._review()
            # A new leader's first forecast follows an event that the old one still scores.
            part = arrivals[at : at + (room if scorer == self._leader else 1)]
            for item in self._inner.take(part):
                if isinstance(item, Refresh):
                    yield item
                    continue
                first, last, _ = item.rows.indices(len(part))
                found = self._score(part[first:last], (item.updates, item.outlook))
                rows = slice(at + first, at + last)
                yield Stretch(rows, found[scorer][0], found[self._leader][1], self._ratio)
            at += len(part)

    def warm(self, arrivals: Arrivals) -> None:
        self._inner.warm(arrivals)
        memories = self._arrays["memories"]
        for chunk in arrivals.chunks():
            slots = np.zeros(len(chunk), np.int64)
            passed = self._layer.remember(chunk, self._frozen.take(chunk), memories[0], slots)
            self._layer.score(passed, memories[0], slots)
        memories[1:] = memories[0]

    def state(self) -> Filter:
        base = self._inner.state() if _EXPERTS[self._leader].base_learns else self._frozen.copy()
        return CorrectedState.over(self.model, base, self._arrays["memories"][self._leader])

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), _inner=copy.copy(self._inner), _frozen=self._frozen.copy())
        twin._arrays = {name: array.copy() for name, array in self._arrays.items()}
        return twin

    def snapshot(self) -> Arrays:
        arrays = {name: array.copy() for name, array in self._arrays.items()}
        arrays["counts"] = np.array([self._taken, self._leader, self._ratio], float)
        return arrays | nested({"inner": self._inner.snapshot(), "frozen": self._frozen.snapshot()})

    def restore(self, snapshot: Arrays) -> None:
        self._arrays = {name: np.array(snapshot[name]) for name in self._arrays}
        taken, leader, self._ratio = snapshot["counts"].tolist()
        self._taken, self._leader, self._built = int(taken), int(leader), None
        self._inner.restore(part_of(snapshot, "inner"))
        self._frozen.restore(part_of(snapshot, "frozen"))

    def close(self) -> None:
        self._inner.close()

    def _score(
        self, arrivals: Arrivals, learnt: tuple[Updates, Outlook]
    ) -> list[tuple[Updates, Outlook]]:
        """What each expert makes of some events of one round."""
        bases, arrays = (self._frozen.take(arrivals), learnt), self._arrays
        slots, place = np.zeros(len(arrivals), np.int64), self._taken % _ROUND
        found, memories = [], arrays["memories"]
        shared = memories.shape[2] - len(self._given.types)
        for e, (base, size) in enumerate(_EXPERTS):
            if e == 0 or base != _EXPERTS[e - 1].base_learns:
                passed = self._layer.remember(arrivals, bases[base], memories[e], slots)
            else:
                # Over one base, experts differ only in the types' last intensities.
                memories[e, :, :shared] = memories[e - 1, :, :shared]
            learning = (
                (arrays["weights"][e], arrays["squares"][e], self._paces[e]) if size else None
            )
            found.append(self._layer.score(passed, memories[e], slots, learning, not base))
            arrays["scores"][e, place : place + len(arrivals)] = found[e][0].log_score
        self._taken, self._built = self._taken + len(arrivals), None
        return found

    def _review(self) -> None:
        """Add the last round to the experts' totals, counted from the best; choose the leader."""
        scores, totals = self._arrays["scores"], self._arrays["standings"]
        scores = np.nan_to_num(scores, nan=-math.inf)
        totals += np.maximum(scores - scores.max(axis=0), -_MOST_AN_EVENT).sum(axis=1)
        totals[:] = np.maximum(totals - totals.max(), -_MOST_BEHIND)
        if totals[self._leader] < -_MARGIN:
            self._leader, self._built = int(totals.argmax()), None
        self._ratio = self._base().branching_ratio

    def _base(self) -> Model:
        """The model that the leader corrects."""
        base = self._inner.model if _EXPERTS[self._leader].base_learns else self._given
        assert base is not None
        return base


_layer_of = lru_cache(maxsize=64)(Corrector)
