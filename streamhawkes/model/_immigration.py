"""Immigration: the events that arrive from outside."""

import math
from typing import Literal, Self

from pydantic import Field, model_validator

from streamhawkes.model._base import NotNegative, Parameters, Positive
from streamhawkes.model._kernels import Kernel
from streamhawkes.model._rates import Rate, mean_of

SHAPE_LIMITS = {"weibull": (0.05, 1e3), "gamma": (1e-3, 1e6), "lognormal": (1e-3, 8.0)}
"""Beyond these, a law is a fixed clock or spans more decades than a float has."""


class Poisson(Parameters):
    """Immigrants that come independently, at a rate in events per time unit.

    The rate is a number (0 means no immigrants), a `PiecewiseRate`, a `PeriodicRate` or a
    `SmoothRate`.
    """

    kind: Literal["poisson"] = Field(default="poisson", repr=False)
    rate: Rate

    @property
    def mean_rate(self) -> float:
        """Immigrants per time unit, on average."""
        return mean_of(self.rate)


class Renewal(Parameters):
    """Immigrants whose gaps are independent draws from one law. The clock starts at the start.

    `shape` and `scale` are those of scipy's `weibull_min`, `gamma` and `lognorm`. For the first
    two, a shape below 1 is bursty, 1 is Poisson, and above 1 is regular.

    >>> Renewal(law="weibull", shape=0.5, scale=2.0).mean_rate
    0.25
    """

    kind: Literal["renewal"] = Field(default="renewal", repr=False)
    law: Literal["weibull", "gamma", "lognormal"] = "weibull"
    shape: Positive
    scale: Positive

    @model_validator(mode="after")
    def _representable(self) -> Self:
        least, most = SHAPE_LIMITS[self.law]
        if not least <= self.shape <= most:
            raise ValueError(f"a {self.law} shape must be {least:g} to {most:g}, not {self.shape}")
        return self

    @property
    def mean_rate(self) -> float:
        """Immigrants per time unit, in the long run."""
        if self.law == "weibull":
            return 1 / (self.scale * math.gamma(1 + 1 / self.shape))
        return 1 / (
            self.scale * (self.shape if self.law == "gamma" else math.exp(self.shape**2 / 2))
        )


class ShotNoise(Parameters):
    """Poisson immigrants that each set off a burst: the ARMA point process's moving average.

    Attributes:
        rate: the immigrants' rate, constant or varying as for `Poisson`.
        kernel: a burst's intensity. Its branching ratio is the mean burst size.
        marks: the law of the factor, with mean 1, that scales each burst; None for no such factor.
        mark_shape: the shape of gamma marks; exponential marks have shape 1.
        observed: whether the immigrants are themselves events of the stream.
        background: a further constant rate of events that set off no burst. It goes with
            immigrants that are not observed, and makes the dynamic contagion process.
    """

    kind: Literal["shot-noise"] = Field(default="shot-noise", repr=False)
    rate: Rate
    kernel: Kernel
    marks: Literal["exponential", "gamma"] | None = None
    mark_shape: Positive | None = None
    observed: bool = True
    background: NotNegative = 0.0

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.marks == "gamma") != (self.mark_shape is not None):
            raise ValueError('mark_shape goes with marks="gamma"; give both or neither')
        if self.background and self.observed:
            raise ValueError("a background rate goes with observed=False")
        return self

    @property
    def mean_rate(self) -> float:
        """Events per time unit that are not self-excited, on average."""
        return self.background + mean_of(self.rate) * (self.observed + self.kernel.branching_ratio)
