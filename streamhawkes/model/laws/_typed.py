"""Poisson immigration of several named types of event."""

import math
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from streamhawkes.model._base import NotNegative, Parameters
from streamhawkes.model.laws._traits import Traits, traits_of


class MultiPoisson(Parameters):
    """Immigrants of several named types, each at its own constant rate."""

    kind: Literal["multi-poisson"] = Field(default="multi-poisson", repr=False)
    types: Annotated[tuple[str, ...], Field(min_length=1)]
    rates: tuple[NotNegative, ...]

    @model_validator(mode="after")
    def _paired(self) -> Self:
        if len(set(self.types)) != len(self.types) or len(self.types) != len(self.rates):
            raise ValueError("needs distinct types, and one rate for each")
        return self

    @property
    def mean_rate(self) -> float:
        """Immigrants of all types per time unit."""
        return math.fsum(self.rates)


@traits_of.register(MultiPoisson)
class _Traits(Traits):
    story = "Events arrive from outside {pace}, {every}."

    def __init__(self, law: MultiPoisson) -> None:
        super().__init__(law)
        self.family, self.names = "typed", ("Poisson", "Hawkes")
        self.steady_rates = law.rates
