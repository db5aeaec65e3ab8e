"""Poisson immigration, which makes the Hawkes process."""

from typing import Literal

from pydantic import Field

from streamhawkes.model._base import Parameters
from streamhawkes.model._rates import Rate, mean_of
from streamhawkes.model.laws._traits import Traits, traits_of


class Poisson(Parameters):
    """Immigrants that come independently, at a rate in events per time unit.

    The rate is a number (0 means no immigrants), a `PiecewiseRate`, a `PeriodicRate` or a
    `SmoothRate`.

    >>> Poisson(rate=2).mean_rate
    2.0
    """

    kind: Literal["poisson"] = Field(default="poisson", repr=False)
    rate: Rate

    @property
    def mean_rate(self) -> float:
        """Immigrants per time unit, on average."""
        return mean_of(self.rate)


@traits_of.register(Poisson)
class _Traits(Traits):
    story = "Events arrive from outside {pace}, {every}."

    def __init__(self, law: Poisson) -> None:
        super().__init__(law)
        self.family, self.names, self.rate = "hawkes", ("Poisson", "Hawkes"), law.rate
        self.steady_rates = (law.rate,) if isinstance(law.rate, float) else None
