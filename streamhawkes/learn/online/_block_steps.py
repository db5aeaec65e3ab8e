"""One step of online EM on a block of events whose immigration hides something.

The backward pass over the block gives each event's chance of being the kernel's child, and the
immigration's own statistics. These join running averages, whose ratios are the new parameters.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from streamhawkes._base import Floats
from streamhawkes._numeric.jit import jit
from streamhawkes._numeric.laws import Law, residual_lives
from streamhawkes._numeric.vector import kept_and_lost
from streamhawkes.events import Window
from streamhawkes.filters.arma import DEPTHS, Bursts, Filtered, smooth, visible_share
from streamhawkes.fit import Sample
from streamhawkes.fit.renewal import RenewalPart, renewal_at_rate
from streamhawkes.learn.online._contest import ladder, neutral_decay
from streamhawkes.model import ExpSum, Model, Renewal, ShotNoise, exponentials, mean_of, steps_of

_SLOWEST = 64
_SHAPES = {"weibull": (0.1, 100.0), "gamma": (0.05, 1e4), "lognormal": (0.01, 5.0)}
_LEVELS = np.exp(np.arange(-14, 3.6, 0.4))
_CHANCES = 0.4 * _LEVELS * np.exp(-_LEVELS)
"""A rule that integrates over a gap, by way of its cumulative hazard, which is Exp(1)."""


@dataclass(frozen=True, eq=False)
class Estimate:
    """A model, and the running averages for an event that it comes from.

    Attributes:
        kernel: rows of children, their delay, and parents; one column an exponential.
        outside: for renewal, the immigrants. For shot noise: the time, immigrants, bursts, their
            offspring, those that arrived, the time that they waited, and background events.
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
        (w, b), own = exponentials(model), model.immigration
        outside = [own.mean_rate * gap]
        if isinstance(own, ShotNoise):
            bursts, shots = Bursts.of(own), mean_of(own.rate) * gap
            born = shots * bursts.size
            outside = [gap, shots, shots, born, born, born / bursts.decay, own.background * gap]
        sums = np.zeros((2, len(w))) if sums is None else sums
        return cls(model, np.array([w, w / b, np.ones(len(w))]), np.array(outside), sums, age)

    def step(self, window: Window, sizes: Floats, share: float) -> tuple[float, "Estimate"]:
        """The block's log-likelihood, and the estimate after it has replaced this share."""
        (w, b), own, count = exponentials(self.model), self.model.immigration, len(window.scored)
        sums = self.sums.copy()
        before, aged, spent = _carry(window.gaps[1:], sizes, b, sums)
        excitation, weight = before @ (w * b), share / count
        past = (1 - share) * self.outside
        immigration: Renewal | ShotNoise
        if isinstance(own, Renewal):
            value, shares, outside, immigration = _renewal(own, window, excitation, past, weight)
        else:
            assert isinstance(own, ShotNoise)
            value, shares, outside, immigration = _shots(own, window, excitation, past, weight)
        parts = shares / np.maximum(excitation, 1e-300)
        kernel = (1 - share) * self.kernel + weight * np.array(
            [w * b * (parts @ before), w * b * (parts @ aged), spent]
        )
        children, delay, parents = kernel
        scale = count / window.duration
        weights = np.clip(children / np.maximum(parents, 1e-9), 1e-5, 1e4)
        decays = np.where(children > 1e-30, _ratio(children, delay, 1e-12 * scale, 1e18 * scale), b)
        model = Model(
            immigration=immigration,
            kernel=ExpSum(weights=weights.tolist(), decays=decays.tolist()) if len(w) else None,
            impact=self.model.impact,
        )
        return value - float(w @ spent), Estimate(model, kernel, outside, sums, self.age + count)


def neutral(model: Model, round_: float, gap: float) -> Model:
    """A model of the same form that assumes only the mean gap. Rounds try other time scales."""
    own, present = model.immigration, exponentials(model)[1].tolist()
    order, turn = len(present), int(round_) // 2
    decay, rate = neutral_decay(round_, gap), (0.6 if order else 1.0) / gap
    decays = [decay * rung for rung in ladder(order)]
    immigration: Renewal | ShotNoise
    if isinstance(own, Renewal):
        immigration = renewal_at_rate(own.law, 1.0, rate)
    else:
        assert isinstance(own, ShotNoise)
        decay *= 0.3
        if order and turn % 2:
            # A local optimum has the time scales of bursts and self-excitation the wrong way round.
            decays, swapped = present, turn // 2 % order
            decay, decays[swapped] = decays[swapped], Bursts.of(own).decay
            decay = max(decay, 1 / (_SLOWEST * gap))
        background = rate / 4 if own.background else 0.0
        burst = ExpSum(weights=(1.0 if own.observed else 2.0,), decays=(decay,))
        changes = {"rate": (rate - background) / 2, "kernel": burst, "background": background}
        immigration = own.model_copy(update=changes)
    kernel = ExpSum(weights=(0.4 / order,) * order, decays=tuple(decays)) if order else None
    return Model(immigration=immigration, kernel=kernel, impact=model.impact)


def _renewal(
    own: Renewal, window: Window, excitation: Floats, past: Floats, weight: float
) -> tuple[float, Floats, Floats, Renewal]:
    """The past enters the law's fit as the gaps that the present law expects.

    For the gamma and lognormal laws, those have exactly the past's sufficient statistics.
    """
    part = RenewalPart(own.law, Sample([window]), {})
    point = part.point_of(Model(immigration=own))
    found = part.expect(point, [excitation])
    lengths, ended, cut_off = found.statistics
    law = Law.named(own.law, own.shape, own.scale, tabulated=False)
    typical = np.maximum(residual_lives(law, np.zeros(len(_LEVELS)), _LEVELS), 1e-200 * own.scale)
    gaps = (
        np.concatenate([lengths, typical]),
        np.concatenate([ended, past[0] / weight * _CHANCES]),
        np.concatenate([cut_off, np.zeros(len(typical))]),
    )
    fitted = part.immigration(part.improve(point, gaps))
    least, most = _SHAPES[own.law]
    if not least <= fitted.shape <= most:
        fitted = own
    return found.value, found.p_offspring, past + weight * ended.sum(), fitted


def _shots(
    own: ShotNoise, window: Window, excitation: Floats, past: Floats, weight: float
) -> tuple[float, Floats, Floats, ShotNoise]:
    bursts, time, count = Bursts.of(own), window.duration, len(excitation)
    found = smooth(Filtered(bursts, steps_of(own.rate), window, excitation, True, DEPTHS[:2]))
    total, background = found.bursts, 0.0
    if not own.observed:
        # The events say nothing of immigrants whose bursts are empty.
        total += mean_of(own.rate) * time * (1 - visible_share(bursts))
        background = float(found.p_immigrant.sum())
    # The burst of the block's first event has a size, but that immigrant was the last block's.
    new = time, total - own.observed, total, found.offspring, found.arrived, found.waiting
    outside = past + weight * np.array([*new, background])
    gap, shots, total, offspring, arrived, waiting, background = outside
    # Slower or larger bursts would keep so many offspring pending that the filter crawls.
    size = float(_ratio(offspring, total, 1e-4, count))
    decay = float(_ratio(arrived, waiting, 4 / (count * gap), 1e18 / gap))
    changes = {
        "rate": float(max(shots, 1e-6) / gap),
        "kernel": ExpSum(weights=(size,), decays=(decay,)),
        "background": float(max(background, 1e-6) / gap) if own.background else 0.0,
    }
    return found.value, found.p_offspring, outside, own.model_copy(update=changes)


def _ratio(above: Floats, below: Floats, least: float, most: float) -> Floats:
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
