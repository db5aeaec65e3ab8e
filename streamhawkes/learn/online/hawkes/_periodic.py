"""The step that learns a periodic rate."""

from typing import Any

import numpy as np

from streamhawkes._base import Floats
from streamhawkes.events import Window
from streamhawkes.learn.online._smoothing import BlockLaw
from streamhawkes.model import Immigration, steps_of, traits_of

_FLOOR = 1e-3


class PeriodicLaw(BlockLaw):
    """Its statistics are the immigrants in each step of the period, then the time spent there."""

    def __init__(self, immigration: Any) -> None:
        super().__init__(immigration)
        self._rates = np.array(immigration.rate.rates)

    def statistics(self, gap: float) -> list[float]:
        spent = np.full(len(self._rates), gap / len(self._rates))
        return [*(self._rates * spent), *spent]

    def step(
        self, window: Window, excitation: Floats, past: Floats, weight: float
    ) -> tuple[float, Floats, Floats, Immigration]:
        """A step that the block does not touch keeps its rate."""
        steps = steps_of(self.immigration.rate).shifted(window.origin_ns / 1e9)
        bins, spent = steps.bins(window.scored), steps.exposure(window.start, window.end)
        intensity = self._rates[bins] + excitation
        shares = np.where(intensity > 0, excitation / intensity, 0.0)
        value = float(np.log(np.maximum(intensity, 1e-300)).sum() - self._rates @ spent)
        totals = past + weight * np.r_[np.bincount(bins, 1 - shares, len(spent)), spent]
        (immigrants, exposure), mean = totals.reshape(2, -1), self.immigration.mean_rate
        # One immigrant at the present rate keeps a step that was barely touched from leaping.
        steady = weight / np.maximum(self._rates, _FLOOR * mean)
        rates = np.where(spent > 0, (immigrants + weight) / (exposure + steady), self._rates)
        rate = self.immigration.rate.model_copy(update={"rates": tuple(rates.tolist())})
        return value, shares, totals, self.immigration.model_copy(update={"rate": rate})

    def neutral(
        self, rate: float, gap: float, round_: float, present: list[float], decays: list[float]
    ) -> tuple[Immigration, list[float]]:
        factor = rate / (self.immigration.mean_rate or rate)
        return traits_of(self.immigration).faster(factor), decays
