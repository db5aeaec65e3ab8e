"""The draws that the methods and the families share."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from streamhawkes._base import Floats, ModelError, family_module
from streamhawkes._numeric.arrivals import poisson_arrivals
from streamhawkes._numeric.branching import Budget, Delays, exponential_delays, generations
from streamhawkes.model import (
    Histogram,
    Immigration,
    Kernel,
    Omori,
    Rate,
    Spline,
    basis_of,
    family_of,
    steps_of,
)


@dataclass(frozen=True)
class Draws:
    """One simulation's window, its randomness, and the events that it may still draw."""

    start: float
    end: float
    rng: np.random.Generator
    budget: Budget

    def outside(self, law: Immigration) -> tuple[Floats, Floats]:
        """The unsorted times of the observed immigrants, and those of the burst offspring."""
        if (family := family_module(__package__, family_of(law))) is None:
            raise ModelError(f"{law.kind} immigration cannot be simulated; use another law")
        immigrants, bursts = family.outside(law, self)
        return immigrants, bursts

    def poisson(self, rate: Rate) -> Floats:
        """The unsorted times of a Poisson process."""
        steps, length = steps_of(rate), self.end - self.start
        return self.start + poisson_arrivals(self.rng, steps, self.start, length, 1, self.budget)[0]

    def broods(
        self, roots: Floats, kernel: Kernel | None, marks: Callable[[int], Floats] | None
    ) -> Iterator[Floats]:
        """The times of each generation that descends from the roots."""
        ratio, delays = 0.0 if kernel is None else kernel.branching_ratio, _delays(kernel)
        for born, _ in generations(self.rng, roots, ratio, delays, self.end, self.budget, marks):
            yield born


def _delays(kernel: Kernel | None) -> Delays:
    """Exact draws of the delay from a parent to its child."""
    if kernel is None:
        return lambda rng, count: np.empty(count)
    if isinstance(kernel, Omori):
        return lambda rng, count: kernel.offset * rng.pareto(kernel.exponent - 1, count)
    if isinstance(kernel, Histogram | Spline):
        return lambda rng, count: basis_of(kernel).draw(rng, np.array(kernel.weights), count)
    return exponential_delays(np.array(kernel.weights), np.array(kernel.decays))
