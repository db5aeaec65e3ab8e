"""Online EM under immigration that hides something, which smooths over short blocks.

The backward pass over a block gives each event's chance of being the kernel's child, and the
immigration's own statistics. These join running averages, whose ratios are the new parameters.
"""

import logging
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from streamhawkes._base import Arrays, Floats, ModelError, family_module, nested, part_of
from streamhawkes._numeric.jit import jit
from streamhawkes._numeric.vector import kept_and_lost
from streamhawkes.events import Window
from streamhawkes.filters import Arrivals, Filter, new_state
from streamhawkes.learn._learner import (
    GAP,
    arrivals_of,
    decode,
    encode,
    window_of,
)
from streamhawkes.learn.online import _champion as rules
from streamhawkes.learn.online._blocks import BlockLearner
from streamhawkes.learn.online._champion import Age
from streamhawkes.model import (
    ExpSum,
    Immigration,
    Model,
    check_combination,
    exponentials,
    family_of,
    features_of,
    require_model,
    traits_of,
)

_log = logging.getLogger(__name__)

BLOCK = 256


class BlockLaw(ABC):
    """What online EM needs of an immigration that hides something.

    Attributes:
        immigration: the present law.
        parameters: how many of its numbers are learnt.
        block: the events in a block.
        lag: how many events before a long gap a block is best cut.
    """

    parameters, block, lag = 2, BLOCK, 0

    def __init__(self, immigration: Any) -> None:
        self.immigration = immigration

    @abstractmethod
    def statistics(self, gap: float) -> list[float]:
        """Averages for an event whose M-step is this law, if events are this far apart."""

    @abstractmethod
    def step(
        self, window: Window, excitation: Floats, past: Floats, weight: float
    ) -> tuple[float, Floats, Floats, Immigration]:
        """Smooth a block, given the excitation at its events.

        Returns the posterior's `value` and `p_offspring`; `past` plus `weight` times the block's
        statistics; and the law that these give.
        """

    @abstractmethod
    def neutral(
        self, rate: float, gap: float, round_: float, present: list[float], decays: list[float]
    ) -> tuple[Immigration, list[float]]:
        """A challenger's law, and its kernel's decays: those offered, or from the present ones."""


def learns_in_blocks(model: Model) -> bool:
    """Whether the immigration hides something, or has types whose rates vary.

    A model with no online EM is refused.
    """
    check_combination(ModelError, learn="online", **features_of(require_model(model)))
    traits = traits_of(model.immigration)
    if family_module(__package__, traits.family) is None:
        raise ModelError(
            f'online EM cannot learn {traits.family} immigration; use `learn="window"`'
        )
    return traits.steady_rates is None and traits.family != "hawkes"


def law_of(model: Model) -> BlockLaw:
    """The law of a model that learns in blocks, from its family's folder."""
    kind: type[BlockLaw] = family_module(__package__, family_of(model.immigration)).block_law
    return kind(model.immigration)


@dataclass(frozen=True, eq=False)
class Estimate:
    """A model, and the running averages for an event that it comes from.

    Attributes:
        kernel: rows of children, their delay, and parents; one column an exponential.
        outside: the immigration's own, as its `BlockLaw` lays them out.
        sums: the rows A and C of the kernel's sums, just after the next block's first event.
    """

    model: Model
    kernel: Floats
    outside: Floats
    sums: Floats
    age: Age

    @classmethod
    def of(cls, model: Model, gap: float, age: Age, sums: Floats | None = None) -> Self:
        """Statistics whose M-step is the model, for events that are this far apart on average."""
        (w, b), outside = exponentials(model), law_of(model).statistics(gap)
        sums = np.zeros((2, len(w))) if sums is None else sums
        return cls(model, np.array([w, w / b, np.ones(len(w))]), np.array(outside), sums, age)

    def step(self, window: Window, sizes: Floats, share: float) -> tuple[float, "Estimate"]:
        """The block's log-likelihood, and the estimate after it has replaced this share."""
        (w, b), count = exponentials(self.model), len(window.scored)
        sums = self.sums.copy()
        before, aged, due = carry_sums(window.gaps[1:], sizes, b, sums)
        excitation, weight = before @ (w * b), share / count
        law, past = law_of(self.model), (1 - share) * self.outside
        value, shares, outside, immigration = law.step(window, excitation, past, weight)
        _, _, parents = kernel = (1 - share) * self.kernel
        parts = weight * shares / np.maximum(excitation, 1e-300)
        parents += weight * due
        added = np.array([parts @ before, parts @ aged])
        weights, decays = kernel_m_step(np.array([w, b]), kernel, added, count / window.duration)
        model = Model(
            immigration=immigration,
            kernel=ExpSum(weights=weights.tolist(), decays=decays.tolist()) if len(w) else None,
            impact=self.model.impact,
        )
        return value - float(w @ due), Estimate(
            model, kernel, outside, sums, rules.older(self.age, float(count))
        )


def neutral(model: Model, round_: float, gap: float) -> Model:
    """A model of the same form that assumes only the mean gap. Rounds try other time scales."""
    present = exponentials(model)[1].tolist()
    order, decay = len(present), rules.neutral_decay(round_, gap)
    rate, decays = (0.6 if order else 1.0) / gap, [decay * k for k in rules.decay_ratios(order)]
    immigration, decays = law_of(model).neutral(rate, gap, round_, present, decays)
    kernel = ExpSum(weights=(0.4 / order,) * order, decays=tuple(decays)) if order else None
    return Model(immigration=immigration, kernel=kernel, impact=model.impact)


@jit
def ratio(above: float, below: float, least: float, most: float) -> float:
    """A quotient of statistics, within limits."""
    return min(max(above / max(below, 1e-300), least), most)


@jit
def kernel_m_step(present: Floats, kernel: Floats, added: Floats, rate: float) -> Floats:
    """Add a block's B and C to the children and their delay; give the new weights and decays."""
    new = present.copy()
    w, b, before, aged = new[0], new[1], added[0], added[1]
    children, delay, parents = kernel[0], kernel[1], kernel[2]
    for j in range(len(w)):
        children[j] += w[j] * b[j] * before[j]
        delay[j] += w[j] * b[j] * aged[j]
        w[j] = ratio(children[j], max(parents[j], 1e-9), 1e-5, 1e4)
        if children[j] > 1e-30:
            b[j] = ratio(children[j], delay[j], 1e-12 * rate, 1e18 * rate)
    return new


@jit
def carry_sums(
    gaps: Floats, sizes: Floats, b: Floats, sums: Floats
) -> tuple[Floats, Floats, Floats]:
    """B and C just before each event, and the parents that fell due. `sums` moves on in place."""
    before, aged = np.empty((len(gaps), len(b))), np.empty((len(gaps), len(b)))
    due, a, c = np.zeros(len(b)), sums[0], sums[1]
    for j in range(len(b)):
        for i in range(len(gaps)):
            kept, lost = kept_and_lost(b[j] * gaps[i]) if b[j] * gaps[i] < 345 else (0.0, 1.0)
            due[j] += lost * a[j]
            aged[i, j] = c[j] = kept * (c[j] + gaps[i] * a[j])
            before[i, j] = kept * a[j]
            a[j] = before[i, j] + (sizes[i] if len(sizes) else 1.0)
    return before, aged, due


class SmoothingLearner(BlockLearner):
    """It smooths each block under the champion and under the challenger.

    Smoothing starts each block as if a stream began there, so a block is cut where that is most
    nearly true: at the longest gap in its last quarter. The events after it wait for the next.
    """

    def __init__(self, model: Model, half_life: float | None) -> None:
        law, order = law_of(model), len(exponentials(model)[0])
        super().__init__(model, law.block)
        self._lag = law.lag
        self._schedule = rules.Schedule.of(law.parameters + 2 * order, half_life)
        age = Age(self._schedule.given_age, settled=True)
        self._champion = Estimate.of(model, rules.usual_gap(model), age)
        self._challenger: Estimate | None = None
        self._round = self._lead = self._trial = 0.0

    def warm(self, arrivals: Arrivals) -> None:
        # The last of these events begins the first block, which adds its own size to the sums.
        self.baseline.run_over(arrivals)
        self._history.add(last := arrivals[-1:], None)
        size = last.sizes(self.model).sum() if self.model.impact else 1.0
        sums = np.maximum(self.baseline.snapshot()["clock"][3:] - size, 0)
        self._champion = replace(self._champion, sums=np.array([sums, 0 * sums]))
        self._waiting = 1

    def snapshot(self) -> Arrays:
        named = {"own": self._champion, "rival": self._challenger}  # These names are released.
        estimates = nested({name: arrays_of(kept) for name, kept in named.items() if kept})
        return self._stored(self._round, self._lead, self._trial) | estimates

    def restore(self, snapshot: Arrays) -> None:
        self._champion, stored = _estimate(part_of(snapshot, "own")), part_of(snapshot, "rival")
        self._challenger = _estimate(stored) if stored else None
        self._round, self._lead, self._trial = self._resume(snapshot, self._champion.model)

    def _learn(self, table: Floats) -> tuple[Filter, int, bool]:
        quarter = 3 * self._block // 4
        cut = quarter + int(np.argmax(table[quarter:, GAP])) - self._lag
        window = window_of(table[: cut + 1, GAP], cap_longest=True)
        arrivals = arrivals_of(table, self.model, anew=True)
        sizes, gap = arrivals[1 : cut + 1].sizes(self.model), window.duration / cut
        if self._blocks == 0:
            first = arrivals[:1].sizes(self.model).sum() if len(sizes) else 1.0
            sums = self._champion.sums + np.array([[first], [0.0]])
            self._champion = replace(self._champion, sums=sums)
            self._start_round(gap)
        sums, won = self._champion.sums[0], False
        value, self._champion = self._step(self._champion, window, sizes)
        if self._challenger is not None:
            its_sums, handicap = self._challenger.sums[0], rules.handicap(self._round) * cut
            its_value, self._challenger = self._step(self._challenger, window, sizes)
            gain = its_value - value - handicap if its_value > -math.inf else -math.inf
            self._lead, self._trial = max(self._lead + gain, 0.0), self._trial + cut
            if won := self._lead >= rules.WINNING_LEAD:
                self._champion, sums = self._challenger, its_sums
            over = rules.is_over(self._round, self._lead, self._trial, self._schedule.trial)
            if over or gain == -math.inf:
                self._start_round(gap)
        state = new_state(self._champion.model)
        state.score(arrivals[:1])
        state.amend(1, sums=sums)
        state.run_over(arrivals[1:])
        return state, self._block - cut, won

    def _step(self, estimate: Estimate, window: Window, sizes: Floats) -> tuple[float, Estimate]:
        """A block that a model cannot explain at all leaves it as it was, and to its challenger."""
        least = self._schedule.least_step
        share = rules.renewed_share(estimate.age, least, float(len(window.scored)))
        try:
            with np.errstate(all="ignore"):
                value, new = estimate.step(window, sizes, share)
            if math.isfinite(value + new.kernel.sum() + new.outside.sum() + new.sums.sum()):
                return value, new
        except (ValueError, ArithmeticError) as error:
            _log.debug("a block of events taught nothing: %s", error)
        return -math.inf, estimate

    def _start_round(self, gap: float) -> None:
        self._round, self._lead, self._trial = self._round + 1, 0.0, 0.0
        champion, young = self._champion, Age(self._schedule.challenger_age, settled=False)
        if self._round > self._schedule.rounds:
            self._challenger = None
        elif rules.is_copy(self._round):
            self._challenger = Estimate.of(champion.model, gap, young, champion.sums)
        else:
            self._challenger = Estimate.of(neutral(champion.model, self._round, gap), gap, young)


def arrays_of(estimate: Estimate) -> Arrays:
    named = {name: np.array(getattr(estimate, name)) for name in ("kernel", "outside", "sums")}
    return {"model": encode(estimate.model), "age": np.array(estimate.age, float, ndmin=1), **named}


def _estimate(arrays: Arrays) -> Estimate:
    kernel, outside, sums = (np.array(arrays[name]) for name in ("kernel", "outside", "sums"))
    return Estimate(decode(arrays["model"]), kernel, outside, sums, Age.restored(*arrays["age"]))
