"""One step of online EM on a block of events whose immigration hides something.

The backward pass over the block gives each event's chance of being the kernel's child, and the
immigration's own statistics. These join running averages, whose ratios are the new parameters.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from streamhawkes._base import Floats, ModelError, family_module
from streamhawkes._numeric.jit import jit
from streamhawkes._numeric.vector import kept_and_lost
from streamhawkes.events import Window
from streamhawkes.learn.online._contest import ladder, neutral_decay
from streamhawkes.model import (
    ExpSum,
    Immigration,
    Model,
    MultiExpSum,
    exponentials,
    family_of,
    require_model,
    traits_of,
)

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
    """Whether the immigration hides something. A model with no online EM is refused."""
    traits, kernel = traits_of(require_model(model).immigration), model.kernel
    remedy = 'refit it on a sliding window instead (`learn="window"`)'
    if (family := family_module(__package__, traits.family)) is None:
        raise ModelError(f"online EM cannot learn {traits.family} immigration; {remedy}")
    if not isinstance(kernel, ExpSum | MultiExpSum | None):
        raise ModelError(
            f"online EM learns a free sum of exponentials, and the kernel is "
            f"{type(kernel).__name__}; {remedy}, or start from kernel.as_exp_sum().kernel"
        )
    if not isinstance(traits.rate, float | None):
        raise ModelError(
            f"online EM learns a constant rate, and the rate is {type(traits.rate).__name__}; "
            f"{remedy}, or start from a constant rate, which will follow the feed"
        )
    return family.block_law is not None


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
        parts = shares / np.maximum(excitation, 1e-300)
        kernel = (1 - share) * self.kernel + weight * np.array(
            [w * b * (parts @ before), w * b * (parts @ aged), spent]
        )
        children, delay, parents = kernel
        scale = count / window.duration
        weights = np.clip(children / np.maximum(parents, 1e-9), 1e-5, 1e4)
        decays = np.where(children > 1e-30, ratio(children, delay, 1e-12 * scale, 1e18 * scale), b)
        model = Model(
            immigration=immigration,
            kernel=ExpSum(weights=weights.tolist(), decays=decays.tolist()) if len(w) else None,
            impact=self.model.impact,
        )
        return value - float(w @ spent), Estimate(model, kernel, outside, sums, self.age + count)


def neutral(model: Model, round_: float, gap: float) -> Model:
    """A model of the same form that assumes only the mean gap. Rounds try other time scales."""
    present = exponentials(model)[1].tolist()
    order, decay = len(present), neutral_decay(round_, gap)
    rate, decays = (0.6 if order else 1.0) / gap, [decay * rung for rung in ladder(order)]
    immigration, decays = law_of(model).neutral(rate, gap, round_, present, decays)
    kernel = ExpSum(weights=(0.4 / order,) * order, decays=tuple(decays)) if order else None
    return Model(immigration=immigration, kernel=kernel, impact=model.impact)


def ratio(above: Floats, below: Floats, least: float, most: float) -> Floats:
    """A quotient of statistics, within limits."""
    with np.errstate(over="ignore"):
        return np.clip(above / np.maximum(below, 1e-300), least, most)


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


def is_sound(value: float, estimate: Estimate) -> bool:
    """Whether a step gave numbers that can be built on."""
    parts = estimate.kernel, estimate.outside, estimate.sums
    return math.isfinite(value) and all(np.isfinite(part).all() for part in parts)
