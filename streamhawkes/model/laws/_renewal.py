"""Immigration as a renewal process."""

import math
from typing import Any, Literal, Self

from pydantic import Field, model_validator

from streamhawkes.model._base import Parameters, Positive
from streamhawkes.model.laws._traits import Traits, traits_of

SHAPE_LIMITS = {"weibull": (0.05, 1e3), "gamma": (1e-3, 1e6), "lognormal": (1e-3, 8.0)}
"""Beyond these, a law is a fixed clock or spans more decades than a float has."""


class Renewal(Parameters):
    """Immigrants whose gaps are independent draws from one law. The clock starts at the start.

    `shape` and `scale` are those of scipy's `weibull_min`, `gamma` and `lognorm`. For the first
    two, a shape below 1 is bursty, 1 is Poisson, and above 1 is regular. With a kernel, this is
    the process of Wheatley, Filimonov and Sornette (arXiv:1407.7118).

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
        factor = self.shape if self.law == "gamma" else math.exp(self.shape**2 / 2)
        return 1 / (self.scale * factor)


@traits_of.register(Renewal)
class _Traits(Traits):
    def __init__(self, law: Renewal) -> None:
        super().__init__(law)
        name, meaning = f"{law.law.title()} renewal", "of the law of the gaps between arrivals"
        self.family, self.names = "renewal", (name, f"{name} Hawkes")
        self.gaps = law.law, law.shape, law.scale
        self.meanings = {"shape": ("", meaning), "scale": ("{}", meaning)}
        self.story = f"Events arrive from outside {_regularity(law)}, {{every}}."

    def faster(self, factor: float) -> Any:
        return self.law.model_copy(update={"scale": self.law.scale / factor})


def _regularity(renewal: Renewal) -> str:
    """By the gaps' squared coefficient of variation, which is 1 for the Poisson process."""
    k = renewal.shape
    if renewal.law == "weibull":
        spread = math.expm1(math.lgamma(1 + 2 / k) - 2 * math.lgamma(1 + 1 / k))
    else:
        spread = 1 / k if renewal.law == "gamma" else math.expm1(k * k)
    if 0.8 < spread < 1.25:
        return "about as irregularly as in a Poisson process"
    return f"more {'unevenly' if spread > 1 else 'regularly'} than in a Poisson process"
