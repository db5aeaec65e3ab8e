"""Forecasts under covariates, where each moment has its own factor on each type's rate.

Waits come from a set of parameters for each moment. Counts are linear in the rates, so they come
from the sets that the moments share, which are solved only once.
"""

from collections.abc import Iterator

import numpy as np

from streamhawkes._base import Floats, Ints
from streamhawkes._numeric.quantiles import Generating, Rung
from streamhawkes.filters._kernel_sums import products
from streamhawkes.filters.hawkes._by_row import RowOutlook
from streamhawkes.filters.hawkes._parameters import Parameters
from streamhawkes.filters.hawkes._varying import VaryingOutlook, VaryingParameters

_RATES_AT_ONCE = 1 << 18


class ScaledRowOutlook(RowOutlook):
    """At constant rates."""

    def __init__(
        self, sets: Parameters, which: Ints, sums: Floats, befores: Floats | None, factors: Floats
    ) -> None:
        super().__init__(sets.scaled(which, factors), np.arange(len(which)), sums, befores)
        self._shared, self._numbers, self._factors = sets, which, factors

    def generating(self, horizon: float, rung: Rung, moments: Ints) -> Generating:
        which, sums, exponent = self._numbers[moments], self.sums[moments], 0.0
        for code, sets in enumerate(self._shared.by_type):
            law = sets.generating(horizon, rung, which, sums)
            exponent += self._factors[moments, code, None] * law.tables[law.which, 0]
        return law._replace(exponent=exponent - law.tables[law.which, 0])

    def scaled(self, factors: Floats) -> "ScaledRowOutlook":
        return ScaledRowOutlook(self._shared, self._numbers, self.sums, self._befores, factors)

    def _count(self, horizon: float) -> Floats:
        counts = [sets.counts(horizon) for sets in self._shared.by_type]
        table = np.concatenate([*(c[..., :1] for c in counts), counts[0][..., 1:]], axis=2)
        return products(table, self._numbers, np.hstack([self._factors, self.sums]))


class ScaledVaryingOutlook(VaryingOutlook):
    """Of one type, at a rate that moves in steps."""

    def __init__(
        self, sets: VaryingParameters, which: Ints, sums: Floats, positions: Floats, factors: Floats
    ) -> None:
        super().__init__(sets, which, sums, positions)
        self._factors = factors

    def outside(self, moments: Ints, waits: Floats) -> tuple[Floats, Floats]:
        integrals, rates = super().outside(moments, waits)
        return integrals * self._factors[moments], rates * self._factors[moments]

    def expected_count(self, horizon: float) -> Floats:
        """A factor on the rate is one on the whole count, if the sums are divided by it."""
        sums = self.sums / self._factors[:, None]
        plain = VaryingOutlook(self._sets, self._which, sums, self._positions)
        return np.asarray(self._factors * plain.expected_count(horizon))

    def generating(self, horizon: float, rung: Rung, moments: Ints) -> Generating:
        law = super().generating(horizon, rung, moments)
        return law._replace(exponent=law.exponent * self._factors[moments, None])

    def expected_wait(self) -> Floats:
        return np.concatenate([part.expected_wait() for part in self._one_by_one()])

    def inverse_compensator(self, level: float) -> Floats:
        return np.concatenate([part.inverse_compensator(level) for part in self._one_by_one()])

    def _one_by_one(self) -> Iterator[VaryingOutlook]:
        """The moments in parts, with a set of parameters for each."""
        size = max(_RATES_AT_ONCE // self._sets.rates.shape[1], 1)
        for first in range(0, max(len(self), 1), size):
            rows = slice(first, first + size)
            which = self._which[rows]
            sets = self._sets.with_rates(which, self._sets.rates[which] * self._factors[rows, None])
            yield VaryingOutlook(
                sets, np.arange(len(which)), self.sums[rows], self._positions[rows]
            )
