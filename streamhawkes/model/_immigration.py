"""Immigration: the events that arrive from outside."""

from typing import Annotated, Literal

from pydantic import Field

from streamhawkes.model._base import NotNegative, Parameters


class Poisson(Parameters):
    """Immigrants at a constant rate, in events per time unit. A rate of 0 means none."""

    kind: Literal["poisson"] = Field(default="poisson", repr=False)
    rate: NotNegative

    @property
    def mean_rate(self) -> float:
        """Immigrants per time unit, in the long run."""
        return self.rate


Immigration = Annotated[Poisson, Field(discriminator="kind")]
