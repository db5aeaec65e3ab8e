"""Bursts as the exact filter sees them: the law of their size, and how fast their offspring come.

Under shot-noise immigration each immigrant, or shot, sets off a burst of offspring, which arrive
after exponential delays. `Pieces` cuts a silence wherever the rate of shots changes.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np

from streamhawkes._base import Floats, Ints, ModelError
from streamhawkes._numeric.steps import Steps
from streamhawkes.filters.arma._polynomials import padded
from streamhawkes.model import Critical, ExpSum, ShotNoise, single_decay

MAX_PENDING = 2**18
"""The most entries that the vector of pending offspring may have."""


class TooManyPendingError(ModelError):
    def __init__(self) -> None:
        super().__init__(
            f"more than {MAX_PENDING:,} burst offspring may be pending at once, which is the exact "
            "filter's limit; give the bursts a smaller size, a faster decay or lighter marks, or "
            "let a varying rate stand for bursts so large"
        )


def mark_shape(immigration: ShotNoise) -> float:
    """The gamma shape of the bursts' marks, which is infinite if they have none."""
    return math.inf if immigration.marks is None else immigration.mark_shape or 1.0


@dataclass(frozen=True)
class Bursts:
    """Sizes with a mean and a mark's shape, whose offspring each come at the rate `decay`.

    With a `cut`, the vector is cut off at that length, and the likelihood is a lower bound.
    """

    size: float
    decay: float
    shape: float
    observed: bool
    background: float
    cut: int = 2 * MAX_PENDING

    @classmethod
    def of(cls, immigration: ShotNoise) -> Self:
        """Refuses a burst kernel that has no exact filter."""
        kernel = immigration.kernel
        decay = single_decay(kernel)
        if decay is None:
            several = " of several decays" if isinstance(kernel, ExpSum | Critical) else ""
            raise ModelError(
                f"the burst kernel is {type(kernel).__name__}{several}, and only one exponential "
                "can be filtered exactly; convert the model with `exponential_bursts`, or "
                "estimate its likelihood with particle_likelihood(model, times)"
            )
        shape, size = mark_shape(immigration), kernel.branching_ratio
        return cls(size, decay, shape, immigration.observed, immigration.background)

    def sizes(self, depth: float) -> "Sizes":
        """The law of a burst's size, down to exp(-depth) of its largest term beyond 0."""
        sizes = _sizes(self.size, self.shape, depth)
        if len(sizes.logs) <= self.cut:
            return sizes
        chances = sizes.chances[: self.cut]
        return Sizes(sizes.logs[: self.cut], chances, padded(chances), sizes.ratio)


class Sizes(NamedTuple):
    """c_m = P(size = m): as logarithms, plain, and padded; and c_(m+1) / c_m if geometric, or 0."""

    logs: Floats
    chances: Floats
    taps: Floats
    ratio: float


@lru_cache(maxsize=32)
def _sizes(mean: float, shape: float, depth: float) -> Sizes:
    logs, count = np.zeros(1), 64
    while mean > 0:
        m = np.arange(count)
        # Poisson, or negative binomial: each term from the one before.
        steps = math.log(mean) - math.log1p(mean / shape) + np.log1p(m / shape) - np.log1p(m)
        logs = np.r_[0.0, np.cumsum(steps)]
        kept = np.flatnonzero(logs >= logs[1:].max() - depth)[-1] + 1
        if kept <= count:
            logs = logs[:kept] - np.logaddexp.reduce(logs[:kept])
            break
        if count >= MAX_PENDING:
            raise TooManyPendingError
        count *= 4
    chances = np.exp(logs)
    return Sizes(logs, chances, padded(chances), mean / (1 + mean) if shape == 1 else 0.0)


class Pieces(NamedTuple):
    """Silences, cut where the rate changes. Time is in units of a burst's mean delay.

    Attributes:
        edges: silence i has the pieces from edges[i] to edges[i + 1].
        rates, lengths: each piece's.
        behind: how long before the end of its silence each piece ends.
    """

    edges: Ints
    rates: Floats
    lengths: Floats
    behind: Floats

    @classmethod
    def of(cls, rate: Steps, ends: Floats, waits: Floats, decay: float) -> Self:
        """The silences of finite lengths that end at the given times."""
        count = len(rate.rates)
        if count == 1:
            rates = np.full(len(waits), rate.rates[0] / decay)
            return cls(np.arange(len(waits) + 1), rates, waits * decay, np.zeros(len(waits)))
        offsets, period = rate.edges - rate.edges[0], rate.edges[-1] - rate.edges[0]
        at = rate.fold(ends)[1]
        if rate.periodic:
            # Bursts from longer ago than this would have shown themselves.
            waits = np.minimum(waits, period + 40 / decay)
        laps, begins = rate.fold(at - waits + rate.edges[0], "right")
        last = rate.locate(at, "left")
        sizes = np.maximum(last - rate.locate(begins, "right") - laps.astype(int) * count, 0) + 1
        edges, owners = np.r_[0, np.cumsum(sizes)], np.repeat(np.arange(len(waits)), sizes)
        ranks = np.arange(len(owners)) - edges[owners]
        laps, k = np.divmod(last[owners] - ranks, count)
        behind = np.where(ranks == 0, 0.0, at[owners] - (laps * period + offsets[k + 1]))
        behind = np.clip(behind, 0, waits[owners])
        until = np.where(ranks == sizes[owners] - 1, waits[owners], np.roll(behind, -1))
        return cls(edges, rate.rates[k] / decay, (until - behind) * decay, behind * decay)


NO_PIECES = Pieces(np.zeros(0, np.int64), np.zeros(0), np.zeros(0), np.zeros(0))
"""Stands for the silences when immigrants are observed, so that none can come in one."""
