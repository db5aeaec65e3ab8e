"""Immigration rates that vary with time. For dated events, time is seconds since 1970 UTC."""

from itertools import pairwise
from typing import Annotated, Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Discriminator, Field, Tag, model_validator

from streamhawkes._base import Floats
from streamhawkes._numeric.steps import Steps
from streamhawkes.model._base import Finite, NotNegative, Parameters, Positive


class _StepRate(Parameters):
    kind: str
    rates: Annotated[tuple[NotNegative, ...], Field(min_length=1)]

    def __call__(self, times: ArrayLike) -> Floats:
        """The rate just before these times."""
        return steps_of(self).before(times)

    @property
    def mean(self) -> float:
        """The mean rate over the period or the calibration window."""
        steps = steps_of(self)
        return float(np.average(steps.rates, weights=np.diff(steps.edges)))


class PiecewiseRate(_StepRate):
    """`rates[k]` from `edges[k]` to `edges[k + 1]`. Beyond the ends, the nearest rate holds.

    >>> PiecewiseRate(edges=[0, 10, 20], rates=[1, 3])([5, 25]).tolist()
    [1.0, 3.0]
    """

    kind: Literal["piecewise"] = Field(default="piecewise", repr=False)
    edges: tuple[Finite, ...]

    @model_validator(mode="after")
    def _bounded(self) -> Self:
        if len(self.edges) != len(self.rates) + 1 or any(a >= b for a, b in pairwise(self.edges)):
            raise ValueError("needs increasing edges, one more of them than there are rates")
        return self


class PeriodicRate(_StepRate):
    """`rates` over equal parts of a period, repeated for ever. One period begins at `phase`.

    For dated events, a period of 86,400 with no phase is the time of day in UTC.

    >>> PeriodicRate(period=24, rates=[1, 3])([6, 18, 30]).tolist()
    [1.0, 3.0, 1.0]
    """

    kind: Literal["periodic"] = Field(default="periodic", repr=False)
    period: Positive
    phase: Finite = 0.0

    @model_validator(mode="after")
    def _resolved(self) -> Self:
        if self.period < 1e-12 * abs(self.phase) * len(self.rates):
            raise ValueError("has a period that is lost beside its phase; give a smaller phase")
        return self


class SmoothRate(_StepRate):
    """A kernel-smoothed rate, held as `rates` over equal, short parts of (start, end].

    Beyond the ends, the nearest rate holds. `bandwidth` is the standard deviation of the Gaussian
    that smoothed it.

    >>> SmoothRate(start=0, end=10, bandwidth=40, rates=[1, 3]).mean
    2.0
    """

    kind: Literal["smooth"] = Field(default="smooth", repr=False)
    start: Finite
    end: Finite
    bandwidth: Positive

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.end <= self.start:
            raise ValueError("needs an end after its start")
        return self


def _kind(rate: Any) -> Any:
    return rate.get("kind") if isinstance(rate, dict) else getattr(rate, "kind", "constant")


Rate = Annotated[
    Annotated[NotNegative, Tag("constant")]
    | Annotated[PiecewiseRate, Tag("piecewise")]
    | Annotated[PeriodicRate, Tag("periodic")]
    | Annotated[SmoothRate, Tag("smooth")],
    Discriminator(_kind),
]


def steps_of(rate: float | _StepRate) -> Steps:
    """Any rate, a constant one too, as a step function."""
    if isinstance(rate, float):
        return Steps([0.0, 1.0], [rate])
    if isinstance(rate, PeriodicRate):
        edges = rate.phase + np.linspace(0, rate.period, len(rate.rates) + 1)
        return Steps(edges, rate.rates, periodic=True)
    if isinstance(rate, SmoothRate):
        return Steps(np.linspace(rate.start, rate.end, len(rate.rates) + 1), rate.rates)
    assert isinstance(rate, PiecewiseRate)
    return Steps(rate.edges, rate.rates)


def mean_of(rate: Rate) -> float:
    """A constant rate, or a varying one's mean."""
    return rate if isinstance(rate, float) else rate.mean


def with_rates(template: Rate, rates: Floats) -> Rate:
    """A rate with the template's steps and these values."""
    if isinstance(template, float):
        return float(rates[0])
    return template.model_copy(update={"rates": tuple(rates.tolist())})
