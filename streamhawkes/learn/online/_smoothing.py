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
    CLOCK,
    GAP,
    arrivals_of,
    decode,
    encode,
    window_of,
)
from streamhawkes.learn.online import _champion as contest
from streamhawkes.learn.online._blocks import BlockLearner
from streamhawkes.model import (
    ExpSum,
    Immigration,
    Model,
    MultiExpSum,
    PeriodicRate,
    exponentials,
    family_of,
    require_model,
    traits_of,
)

_log = logging.getLogger(__name__)

BLOCK = 256


class BlockLaw(ABC):
    """What online EM needs of an immigration that hides something.

    Attributes:
        own: the present law.
        parameters: how many of its numbers are learnt.
        block: the events in a block.
        lag: how many events before a long gap a block is best cut.
    """

    parameters, block, lag = 2, BLOCK, 0

    def __init__(self, own: Any) -> None:
        self.own = own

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
    """Whether the immigration hides something, or varies. A model with no online EM is refused."""
    traits, kernel = traits_of(require_model(model).immigration), model.kernel
    remedy = 'refit it on a sliding window instead (`learn="window"`)'
    if family_module(__package__, traits.family) is None:
        raise ModelError(f"online EM cannot learn {traits.family} immigration; {remedy}")
    if not isinstance(kernel, ExpSum | MultiExpSum | None):
        raise ModelError(
            f"online EM learns a free sum of exponentials, and the kernel is "
            f"{type(kernel).__name__}; {remedy}, or start from kernel.as_exp_sum().kernel"
        )
    if traits.varies and not (isinstance(traits.rate, PeriodicRate) and traits.burst is None):
        raise ModelError(
            f"online EM learns a constant rate, or a periodic one without bursts, and the "
            f"rate is {type(traits.rate).__name__}; {remedy}, or start from a constant rate, which "
            "will follow the feed"
        )
    return traits.steady_rates is None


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
        age: the events that set the size of its steps.
    """

    model: Model
    kernel: Floats
    outside: Floats
    sums: Floats
    age: float

    @classmethod
    def of(cls, model: Model, gap: float, age: float, sums: Floats | None = None) -> Self:
        """Statistics whose M-step is the model, for events that are this far apart on average."""
        (w, b), outside = exponentials(model), law_of(model).statistics(gap)
        sums = np.zeros((2, len(w))) if sums is None else sums
        return cls(model, np.array([w, w / b, np.ones(len(w))]), np.array(outside), sums, age)

    def step(self, window: Window, sizes: Floats, share: float) -> tuple[float, "Estimate"]:
        """The block's log-likelihood, and the estimate after it has replaced this share."""
        (w, b), count = exponentials(self.model), len(window.scored)
        sums = self.sums.copy()
        before, aged, spent = _carry(window.gaps[1:], sizes, b, sums)
        excitation, weight = before @ (w * b), share / count
        law, past = law_of(self.model), (1 - share) * self.outside
        value, shares, outside, immigration = law.step(window, excitation, past, weight)
        kernel, new = (1 - share) * self.kernel, np.array([w, b])
        parts = weight * shares / np.maximum(excitation, 1e-300)
        _maximise(
            kernel, new, parts @ before, parts @ aged, weight * spent, count / window.duration
        )
        weights, decays = new
        model = Model(
            immigration=immigration,
            kernel=ExpSum(weights=weights.tolist(), decays=decays.tolist()) if len(w) else None,
            impact=self.model.impact,
        )
        return value - float(w @ spent), Estimate(
            model, kernel, outside, sums, contest.older(self.age, float(count))
        )


def neutral(model: Model, round_: float, gap: float) -> Model:
    """A model of the same form that assumes only the mean gap. Rounds try other time scales."""
    present = exponentials(model)[1].tolist()
    order, decay = len(present), contest.neutral_decay(round_, gap)
    rate, decays = (0.6 if order else 1.0) / gap, [decay * rung for rung in contest.ladder(order)]
    immigration, decays = law_of(model).neutral(rate, gap, round_, present, decays)
    kernel = ExpSum(weights=(0.4 / order,) * order, decays=tuple(decays)) if order else None
    return Model(immigration=immigration, kernel=kernel, impact=model.impact)


@jit
def ratio(above: float, below: float, least: float, most: float) -> float:
    """A quotient of statistics, within limits."""
    return min(max(above / max(below, 1e-300), least), most)


@jit
def _maximise(
    kernel: Floats, own: Floats, before: Floats, aged: Floats, spent: Floats, scale: float
) -> None:
    """Add a block to the kernel's statistics, and renew the rows of weights and decays in `own`."""
    for j in range(len(spent)):
        kernel[0, j] += own[0, j] * own[1, j] * before[j]
        kernel[1, j] += own[0, j] * own[1, j] * aged[j]
        kernel[2, j] += spent[j]
        own[0, j] = ratio(kernel[0, j], max(kernel[2, j], 1e-9), 1e-5, 1e4)
        if kernel[0, j] > 1e-30:
            own[1, j] = ratio(kernel[0, j], kernel[1, j], 1e-12 * scale, 1e18 * scale)


@jit
def _carry(gaps: Floats, sizes: Floats, b: Floats, sums: Floats) -> tuple[Floats, Floats, Floats]:
    """B and C just before each event, and the parents that fell due. `sums` moves on in place."""
    before, aged = np.empty((len(gaps), len(b))), np.empty((len(gaps), len(b)))
    spent = np.zeros(len(b))
    for j in range(len(b)):
        for i in range(len(gaps)):
            kept, lost = kept_and_lost(b[j] * gaps[i]) if b[j] * gaps[i] < 345 else (0.0, 1.0)
            spent[j] += lost * sums[0, j]
            aged[i, j] = sums[1, j] = kept * (sums[1, j] + gaps[i] * sums[0, j])
            before[i, j] = kept * sums[0, j]
            sums[0, j] = before[i, j] + (sizes[i] if len(sizes) else 1.0)
    return before, aged, spent


class SmoothingLearner(BlockLearner):
    """It smooths each block under the learnt model and under its challenger.

    Smoothing starts each block as if a stream began there, so a block is cut where that is most
    nearly true: at the longest gap in its last quarter. The events after it wait for the next.
    """

    def __init__(self, model: Model, half_life: float | None) -> None:
        law, order = law_of(model), len(exponentials(model)[0])
        super().__init__(model, law.block)
        self._lag = law.lag
        self._schedule = contest.Schedule.of(law.parameters + 2 * order, half_life)
        gap = model.time_scale * max(1 - model.branching_ratio, 0.05)
        self._own = Estimate.of(model, gap if gap < math.inf else 0.0, self._schedule.trusted)
        self._rival: Estimate | None = None
        self._round = self._lead = self._tried = 0.0

    def warm(self, arrivals: Arrivals) -> None:
        # The last of these events begins the first block, which adds its own size to the sums.
        self.baseline.run_over(arrivals)
        self._history.add(last := arrivals[-1:], None)
        size = last.sizes(self.model).sum() if self.model.impact else 1.0
        sums = np.maximum(self.baseline.snapshot()["clock"][3:] - size, 0)
        self._own, self._waiting = replace(self._own, sums=np.array([sums, 0 * sums])), 1

    def snapshot(self) -> Arrays:
        named = {"own": self._own, "rival": self._rival}
        estimates = nested({name: arrays_of(own) for name, own in named.items() if own})
        return self._stored(self._round, self._lead, self._tried) | estimates

    def restore(self, snapshot: Arrays) -> None:
        self._own, rival = _estimate(part_of(snapshot, "own")), part_of(snapshot, "rival")
        self._rival = _estimate(rival) if rival else None
        self._round, self._lead, self._tried = self._resume(snapshot, self._own.model)

    def _learn(self, table: Floats) -> tuple[Filter, int, bool]:
        quarter = 3 * self._block // 4
        cut = quarter + int(np.argmax(table[quarter:, GAP])) - self._lag
        varies = traits_of(self.model.immigration).varies
        window = window_of(table[: cut + 1, GAP], tame=not varies)
        if varies:
            window = replace(window, origin_ns=round(table[0, CLOCK] * 1e9))
        arrivals = arrivals_of(table, self.model, anew=True)
        sizes, gap = arrivals[1 : cut + 1].sizes(self.model), window.duration / cut
        if self._blocks == 0:
            first = arrivals[:1].sizes(self.model).sum() if len(sizes) else 1.0
            self._own = replace(self._own, sums=self._own.sums + np.array([[first], [0.0]]))
            self._challenge(gap)
        sums, won = self._own.sums[0], False
        value, self._own = self._step(self._own, window, sizes)
        if self._rival is not None:
            its_sums, handicap = self._rival.sums[0], contest.handicap(self._round) * cut
            its_value, self._rival = self._step(self._rival, window, sizes)
            gain = its_value - value - handicap if its_value > -math.inf else -math.inf
            self._lead, self._tried = max(self._lead + gain, 0.0), self._tried + cut
            if won := self._lead >= contest.WIN:
                self._own, sums = self._rival, its_sums
            standing = self._round, self._lead, self._tried, self._schedule.trial
            if gain == -math.inf or contest.is_over(*standing):
                self._challenge(gap)
        state = new_state(self._own.model)
        state.score(arrivals[:1])
        state.amend(1, sums=sums)
        state.run_over(arrivals[1:])
        return state, self._block - cut, won

    def _step(self, estimate: Estimate, window: Window, sizes: Floats) -> tuple[float, Estimate]:
        """A block that a model cannot explain at all leaves it as it was, and to its challenger."""
        least = self._schedule.least_step
        share = contest.renewed_share(estimate.age, least, float(len(window.scored)))
        try:
            with np.errstate(all="ignore"):
                value, new = estimate.step(window, sizes, share)
            if math.isfinite(value + new.kernel.sum() + new.outside.sum() + new.sums.sum()):
                return value, new
        except (ValueError, ArithmeticError) as error:
            _log.debug("a block of events taught nothing: %s", error)
        return -math.inf, estimate

    def _challenge(self, gap: float) -> None:
        self._round, self._lead, self._tried = self._round + 1, 0.0, 0.0
        own, young = self._own, self._schedule.young
        if self._round > self._schedule.rounds:
            self._rival = None
        elif contest.is_copy(self._round):
            self._rival = Estimate.of(own.model, gap, young, own.sums)
        else:
            self._rival = Estimate.of(neutral(own.model, self._round, gap), gap, young)


def arrays_of(estimate: Estimate) -> Arrays:
    named = {name: np.array(getattr(estimate, name)) for name in ("kernel", "outside", "sums")}
    return {"model": encode(estimate.model), "age": np.array([estimate.age]), **named}


def _estimate(arrays: Arrays) -> Estimate:
    kernel, outside, sums = (np.array(arrays[name]) for name in ("kernel", "outside", "sums"))
    return Estimate(decode(arrays["model"]), kernel, outside, sums, float(arrays["age"][0]))
