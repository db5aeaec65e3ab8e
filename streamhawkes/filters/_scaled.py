"""Forecasts under covariates: those of the model, with the immigrants' part times a factor."""

from copy import copy
from functools import cached_property

import numpy as np

from streamhawkes._base import Floats, Ints
from streamhawkes._numeric.quantiles import Generating, Rung
from streamhawkes.filters._factors import AFTER
from streamhawkes.filters._outlook import Outlook


def scaled(outlook: Outlook, factors: Floats | None) -> Outlook:
    """The outlook if each moment's latest factor were to hold. `factors` are as in `Arrivals`."""
    return outlook if factors is None else ScaledOutlook(outlook, factors[:, AFTER, 0])


class ScaledOutlook(Outlook):
    """Of one type under Poisson immigration, whose forecasts are all linear in the rate."""

    def __init__(self, plain: Outlook, factors: Floats) -> None:
        self._plain, self._factors, self.sums = plain, factors, plain.sums

    @cached_property
    def scale(self) -> float:  # type: ignore[override]
        return float(getattr(self._plain, "scale", 1.0))

    def outside(self, moments: Ints, waits: Floats) -> tuple[Floats, Floats]:
        integrals, rates = self._plain.outside(moments, waits)
        return integrals * self._factors[moments], rates * self._factors[moments]

    def inside(self, moments: Ints, waits: Floats) -> tuple[Floats, Floats]:
        return self._plain.inside(moments, waits)

    def expected_count(self, horizon: float) -> Floats:
        whole, outside = self._plain.expected_count(horizon), self._calm.expected_count(horizon)
        with np.errstate(invalid="ignore"):
            counts = np.maximum(whole - outside, 0.0) + self._factors * outside
        return np.where(np.isinf(whole), whole, counts)

    def generating(self, horizon: float, rung: Rung, moments: Ints) -> Generating:
        plain, factors = (
            self._plain.generating(horizon, rung, moments),
            self._factors[moments, None],
        )
        exponent = (factors - 1) * plain.tables[plain.which, 0]
        return plain._replace(
            exponent=exponent + factors * plain.exponent if len(plain.exponent) else exponent
        )

    @cached_property
    def _calm(self) -> Outlook:
        """The same moments, had there been no events."""
        calm = copy(self._plain)
        calm.sums = np.zeros_like(self.sums)
        return calm
