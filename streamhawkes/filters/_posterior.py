"""What caused each event of a window, judged with hindsight from all of its events."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from streamhawkes._base import Floats, Ints

IMMIGRANT, OFFSPRING, BURST = range(3)


@dataclass(frozen=True, eq=False)
class Posterior(ABC):
    """The smoothed causes of a window's scored events, given the kernel's excitation at each.

    Attributes:
        value: the log-likelihood, before the integral of the kernel's excitation is subtracted.
        p_immigrant: the probability that the event is an immigrant.
        p_offspring: the probability that it is the child of an event, through the kernel. What
            is left to 1 is the probability that it belongs to a burst.
    """

    value: float
    p_immigrant: Floats
    p_offspring: Floats

    @abstractmethod
    def sample(self, rng: np.random.Generator) -> Ints:
        """One joint draw of the causes: `IMMIGRANT`, `OFFSPRING` or `BURST` for each event."""


class IndependentPosterior(Posterior):
    """Under Poisson immigration the causes are independent, and the future adds nothing."""

    @classmethod
    def of(cls, rates: Floats, total: float, excitation: Floats) -> "IndependentPosterior":
        """From the rate at each event, and its integral over the window."""
        intensity = rates + excitation
        with np.errstate(divide="ignore"):
            value = float(np.log(intensity).sum()) - total
        # With no immigration, an excitation that has underflowed is still the only cause.
        offspring = np.where(rates > 0, excitation / np.maximum(intensity, 1e-300), 1.0)
        return cls(value, rates / np.maximum(intensity, 1e-300), offspring)

    def sample(self, rng: np.random.Generator) -> Ints:
        return np.where(rng.random(len(self.p_immigrant)) < self.p_immigrant, IMMIGRANT, OFFSPRING)
