"""Learning a corrected model, in a way that cannot lose much to leaving it alone.

Several experts score each event: the model as it was given, and corrections that learn at different
paces over the given base and over one that learns. The one that has lately scored best is followed.
"""

import copy
import math
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Self

import numpy as np

from streamhawkes._base import Arrays, Floats, Ints, nested, part_of
from streamhawkes._numeric.jit import jit
from streamhawkes.filters import Arrivals, Filter, Updates, new_state
from streamhawkes.filters.corrected import STEPS, CorrectedState, Corrector, Learning
from streamhawkes.learn._learner import Learner, Refresh, Stretch
from streamhawkes.model import Model

_ROUND = 32
"""The events after which the leader may change."""

# Expert 0 is the model as it was given. One follows for each step over the given base, and then one
# for each step over the base that learns.
_STEP_SIZES = (*STEPS, *STEPS)
_EXPERTS, _FIRST_ON_LEARNT = 1 + len(_STEP_SIZES), 1 + len(STEPS)

_MARGIN, _MOST_BEHIND, _MOST_AN_EVENT = 1.0, 6.0, 50.0
"""Nats: the lead that takes over, the most that an expert has to make up, and an event's most."""

_TIE = 1e-9
"""Until the base has learnt, its experts differ from the given base's by mere rounding."""


class CorrectedLearner(Learner):
    """`inner` learns the model's base. `half_life` is that of AdaGrad's sums of squares.

    Its arrays have a row for each expert; the `moves` and `squares`, for each that learns. Experts
    over one base share the first one's memory, but for the types' last intensities. `standings`
    are their log scores up to the last review, counted from the best, and `gains` those since.
    """

    def __init__(self, model: Model, inner: Learner, half_life: float | None) -> None:
        self._given, self._inner, self._layer = model, inner, _layer_of(model)
        self._frozen = new_state(model.base)
        self._paces = [self._layer.pace(size, half_life) for size in _STEP_SIZES]
        self._arrays = {
            "memories": np.tile(self._layer.blank, (_EXPERTS, 1, 1)),
            "moves": np.zeros((_EXPERTS - 1, *self._layer.shape_of_moves)),
            "squares": np.zeros((_EXPERTS - 1, *self._layer.shape_of_moves)),
            "standings": np.zeros(_EXPERTS),
            "gains": np.zeros(_EXPERTS),
        }
        self._taken = self._leader = 0

    @property
    def version(self) -> int:
        """It rises with each round, although weights move with each event."""
        return 1 + max(self._taken - 1, 0) // _ROUND

    @property
    def base(self) -> Model:
        """The model that the leader corrects."""
        base = self._inner.model if self._leader >= _FIRST_ON_LEARNT else self._frozen.model
        assert base is not None
        return base

    @property
    def model(self) -> Model:
        return self._model_later()(self.base)

    def take(self, arrivals: Arrivals) -> Iterator[Stretch | Refresh]:
        for item in self._inner.take(arrivals):
            yield item if isinstance(item, Refresh) else self._correct(arrivals[item.rows], item)

    def warm(self, arrivals: Arrivals) -> None:
        self._inner.warm(arrivals)
        memories = self._arrays["memories"]
        for chunk in arrivals.chunks():
            slots = np.zeros(len(chunk), np.int64)
            passed = self._layer.remember(chunk, self._frozen.take(chunk), memories[0], slots)
            self._layer.score(passed, memories[0], slots)
        memories[1:] = memories[0]

    def state(self) -> Filter:
        return self.state_later()()

    def state_later(self) -> Callable[[], Filter]:
        on_learnt, memories = self._leader >= _FIRST_ON_LEARNT, self._arrays["memories"]
        base = self._inner.state_later() if on_learnt else self._frozen.copy().copy
        memory, model = memories[_FIRST_ON_LEARNT * on_learnt].copy(), self._model_later()
        memory[:, self._layer.intensities] = memories[self._leader, :, self._layer.intensities]

        def state() -> Filter:
            inner = base()
            return CorrectedState.over(model(inner.model), inner, memory)

        return state

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), _inner=copy.copy(self._inner), _frozen=self._frozen.copy())
        twin._arrays = {name: array.copy() for name, array in self._arrays.items()}
        return twin

    def snapshot(self) -> Arrays:
        arrays = {name: array.copy() for name, array in self._arrays.items()}
        arrays["counts"] = np.array([self._taken, self._leader], float)
        return arrays | nested({"inner": self._inner.snapshot(), "frozen": self._frozen.snapshot()})

    def restore(self, snapshot: Arrays) -> None:
        self._taken, self._leader = map(int, snapshot["counts"][:2])
        arrays = snapshot | self._from_format_2(snapshot) if "weights" in snapshot else snapshot
        self._arrays = {name: np.array(arrays[name], order="C") for name in self._arrays}
        self._inner.restore(part_of(snapshot, "inner"))
        self._frozen.restore(part_of(snapshot, "frozen"))

    def close(self) -> None:
        self._inner.close()

    def _correct(self, events: Arrivals, learnt: Stretch) -> Stretch:
        """Give each expert some events, which the base that learns has taken."""
        layer, arrays, count = self._layer, self._arrays, len(events)
        memories, slots = arrays["memories"], np.zeros(count, np.int64)
        passed = (
            layer.remember(events, self._frozen.take(events), memories[0], slots),
            layer.remember(events, learnt[1:3], memories[_FIRST_ON_LEARNT], slots),
        )
        learning = [None, *map(Learning, arrays["moves"], arrays["squares"], self._paces)]
        each = [
            layer.rescore(passed[expert >= _FIRST_ON_LEARNT], memories[expert], slots, its_own)
            for expert, its_own in enumerate(learning)
        ]
        results, intensities, moved = map(np.array, zip(*each, strict=True))
        leaders = _leaders(
            results[:, 2].copy(), self._taken, self._leader, arrays["standings"], arrays["gains"]
        )
        # A new leader's first forecast follows an event that the old one still scores.
        scorers, forecasters, moments = leaders[:-1], leaders[1:], np.arange(count)
        intensity, residual, log_score = results[scorers, :, moments].T.copy()
        of_given = passed[0].updates
        p_immigrant = np.where(
            scorers >= _FIRST_ON_LEARNT, learnt.updates.p_immigrant, of_given.p_immigrant
        )
        on_learnt = forecasters >= _FIRST_ON_LEARNT
        outlook = layer.learnt_outlook(
            *passed, on_learnt, moved[forecasters, moments], intensities[forecasters, moments]
        )
        ratios = np.full(count, self._frozen.model.branching_ratio)
        if on_learnt.any():
            ratios = np.where(on_learnt, self._inner.branching_ratios(learnt), ratios)
        versions = 1 + (self._taken + moments) // _ROUND
        self._taken, self._leader = self._taken + count, int(leaders[-1])
        updates = Updates(intensity, residual, log_score, p_immigrant, of_given.scored)
        return Stretch(learnt.rows, updates, outlook, ratios, versions)

    def _model_later(self) -> Callable[[Model], Model]:
        """What gives the present leader's model, from its base."""
        if self._leader == 0:
            return lambda _: self._given
        moves = self._arrays["moves"][self._leader - 1].tobytes()
        return lambda base: _corrected(base, self._layer, moves)

    def _from_format_2(self, snapshot: Arrays) -> Arrays:
        """That had each expert's whole weights, and the log scores of the round under way."""
        scores = snapshot["scores"][:, : (self._taken - 1) % _ROUND + 1].clip(min=-1e300)
        scores = np.nan_to_num(scores, nan=-1e300)
        return {
            "moves": np.array([*map(self._layer.moves_to, snapshot["weights"][1:])]),
            "squares": snapshot["squares"][1:].transpose(0, 2, 1),
            "gains": np.maximum(scores - scores.max(axis=0), -_MOST_AN_EVENT).sum(axis=1),
        }


@jit
def _leaders(scores: Floats, taken: int, leader: int, standings: Floats, gains: Floats) -> Ints:
    """The leader before these events, and after each. `scores` has a row for each expert."""
    leaders = np.empty(1 + scores.shape[1], np.int64)
    leaders[0] = leader
    for n in range(scores.shape[1]):
        if (taken + n) % _ROUND == 0:
            best = 0
            for expert in range(_EXPERTS):
                standings[expert], gains[expert] = standings[expert] + gains[expert], 0.0
                best = expert if standings[expert] > standings[best] + _TIE else best
            top = standings[best]
            for expert in range(_EXPERTS):
                standings[expert] = max(standings[expert] - top, -_MOST_BEHIND)
            leader = best if standings[leader] < -_MARGIN else leader
        leaders[n + 1], top = leader, -math.inf
        for expert in range(_EXPERTS):
            top = scores[expert, n] if scores[expert, n] > top else top
        # An event that no expert can explain counts for none.
        for expert in range(_EXPERTS if math.isfinite(top) else 0):
            behind = top - scores[expert, n]
            gains[expert] -= behind if behind < _MOST_AN_EVENT else _MOST_AN_EVENT
    return leaders


@lru_cache(maxsize=64)
def _corrected(base: Model, layer: Corrector, moves: bytes) -> Model:
    """A model takes more room than all that its learner holds, so only the latest are kept."""
    return base.with_correction(
        layer.correction(np.frombuffer(moves).reshape(layer.shape_of_moves))
    )


_layer_of = lru_cache(maxsize=64)(Corrector)
