"""How something that is known from outside scales the immigrants' rate."""

from collections.abc import Iterable
from typing import Annotated, Self

from pydantic import Field, model_validator

from streamhawkes.model._base import Finite, Parameters, Positive

MOST_LOG_FACTOR = 60.0
"""All effects together never move the log of the rate further, so that it stays a usable number."""


class Effect(Parameters):
    """The immigrants' rate is multiplied by ``exp(coefficient * (value - centre))``.

    The value is the latest that is known of a covariate. Until one is, the factor is 1.

    Attributes:
        column: the covariate's name.
        coefficient: the change in the log of the rate for one unit of the column. With types, it
            may be one for each type.
        category: if given, the value is 1 while the column has this text, and otherwise 0.
        centre: the value at which the rate is the model's own. A fit takes the mean over time.
        low, high: a value beyond these counts as the nearer of them. A fit takes those it saw.
        half_life: if given, each value marks a moment, and fades from then on at this pace.
        stale_after: a value that has not been renewed for longer is counted as stale.

    >>> Effect(column="sky", category="rain", coefficient=-0.5).name
    'sky=rain'
    """

    column: Annotated[str, Field(min_length=1)]
    coefficient: Finite | tuple[Finite, ...]
    category: str | None = None
    centre: Finite = 0.0
    low: Finite | None = None
    high: Finite | None = None
    half_life: Positive | None = None
    stale_after: Positive | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.low is not None and self.high is not None and self.low > self.high:
            raise ValueError("`low` is above `high`")
        if self.category is not None and self.half_life is not None:
            raise ValueError("only a number can fade; give `category` or `half_life`")
        return self

    @property
    def name(self) -> str:
        """As in a fit's parameter ``effects[NAME]``."""
        return self.column if self.category is None else f"{self.column}={self.category}"


def columns_of(effects: Iterable[Effect]) -> tuple[str, ...]:
    """The covariates that some effects need, each once."""
    return tuple(dict.fromkeys(effect.column for effect in effects))


def named_coefficients(effects: Iterable[Effect], types: tuple[str, ...]) -> dict[str, float]:
    """The coefficients under the names that a fit gives them."""
    named: dict[str, float] = {}
    for effect in effects:
        if isinstance(each := effect.coefficient, tuple):
            pairs = zip(types, each, strict=True)
            named |= {f"effects[{effect.name}][{kind}]": value for kind, value in pairs}
        else:
            named[f"effects[{effect.name}]"] = each
    return named
