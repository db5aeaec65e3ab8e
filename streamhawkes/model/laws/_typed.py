"""Poisson immigration of several named types of event."""

import math
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from streamhawkes._base import Floats
from streamhawkes.model._base import Parameters
from streamhawkes.model._rates import PeriodicRate, PiecewiseRate, Rate, mean_of, with_rates
from streamhawkes.model.laws._traits import Traits, traits_of


class MultiPoisson(Parameters):
    """Immigrants of several named types, each at its own rate.

    A rate is a number, a `PiecewiseRate`, a `PeriodicRate` or a `SmoothRate`. Those that vary must
    be of one class and have the same steps.

    >>> MultiPoisson(types=["buy", "sell"], rates=[1, 2]).mean_rate
    3.0
    """

    kind: Literal["multi-poisson"] = Field(default="multi-poisson", repr=False)
    types: Annotated[tuple[str, ...], Field(min_length=1)]
    rates: tuple[Rate, ...]

    @model_validator(mode="after")
    def _paired(self) -> Self:
        if len(set(self.types)) != len(self.types) or len(self.types) != len(self.rates):
            raise ValueError("needs distinct types, and one rate for each")
        if len({with_rates(rate, np.zeros(len(rate.rates))) for rate in _varying(self)}) > 1:
            raise ValueError("the rates that vary must be of one class, and have the same steps")
        return self

    @property
    def mean_rate(self) -> float:
        """Immigrants of all types per time unit, on average."""
        return math.fsum(map(mean_of, self.rates))


def _varying(law: MultiPoisson) -> list[Any]:
    return [rate for rate in law.rates if not isinstance(rate, float)]


def rate_table(law: MultiPoisson) -> tuple[Rate, Floats]:
    """The rate of all types together, and a row for each type with its rate in each step."""
    template = next(iter(_varying(law)), 0.0)
    table = np.empty((len(law.rates), 1 if isinstance(template, float) else len(template.rates)))
    for row, rate in zip(table, law.rates, strict=True):
        row[:] = rate if isinstance(rate, float) else rate.rates
    return with_rates(template, table.sum(axis=0)), table


def from_rate_table(types: tuple[str, ...], template: Rate, table: Floats) -> MultiPoisson:
    """The law with these rows of rates, on the steps of a template."""
    return MultiPoisson(types=types, rates=tuple(with_rates(template, row) for row in table))


@traits_of.register(MultiPoisson)
class _Traits(Traits):
    story = "Events arrive from outside {pace}, {every}."

    def __init__(self, law: MultiPoisson) -> None:
        super().__init__(law)
        self.family, self.names = "typed", ("Poisson", "Hawkes")
        if _varying(law):
            self.rate = rate_table(law)[0]
        else:
            self.steady_rates = tuple(map(mean_of, law.rates))

    def parameters(self) -> dict[str, float]:
        rows = zip(self.law.types, rate_table(self.law)[1].tolist(), strict=True)
        if isinstance(self.rate, PiecewiseRate | PeriodicRate):
            return {f"rates[{name}][{k}]": rate for name, row in rows for k, rate in enumerate(row)}
        return {} if self.varies else {f"rate[{name}]": row[0] for name, row in rows}
