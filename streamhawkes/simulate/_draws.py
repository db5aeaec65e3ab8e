"""`Draws`: one simulation's random immigrants, marks and offspring, for any method and family."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from streamhawkes import model
from streamhawkes._base import Floats, Ints, ModelError, family_module
from streamhawkes._numeric.branching import (
    Budget,
    Delays,
    MarkDraws,
    exponential_delays,
    generations,
    poisson_arrivals,
    typed_arrivals,
)


@dataclass(frozen=True)
class Draws:
    """One simulation's window, its randomness, and the events that it may still draw."""

    start: float
    end: float
    rng: np.random.Generator
    budget: Budget

    def outside(self, law: model.Immigration) -> tuple[Floats, Floats]:
        """The unsorted times of the observed immigrants, and those of the burst offspring."""
        if (family := family_module(__package__, model.family_of(law))) is None:
            raise ModelError(f"{law.kind} immigration cannot be simulated; use another law")
        immigrants, bursts = family.outside(law, self)
        return immigrants, bursts

    def poisson(self, rate: model.Rate) -> Floats:
        """The unsorted times of a Poisson process."""
        steps, length = model.steps_of(rate), self.end - self.start
        times = poisson_arrivals(self.rng, steps, self.start, length, 1, self.budget)[0]
        times += self.start
        return times

    def typed(self, law: model.MultiPoisson) -> tuple[Floats, Ints]:
        """The unsorted times of the immigrants of several types, and their types."""
        rates, length = [model.steps_of(rate) for rate in law.rates], self.end - self.start
        waits, codes = typed_arrivals(self.rng, rates, self.start, length, 1, self.budget)
        return self.start + waits, codes

    def marks(self, impact: model.Impact | None) -> MarkDraws | None:
        """What draws the events' marks, if they have any."""
        if impact is None:
            return None
        return MarkDraws(self.rng, impact.marks, impact.probabilities, impact)

    def broods(
        self, roots: Floats, kernel: model.Kernel | None, marks: Callable[[int], Floats] | None
    ) -> Iterator[Floats]:
        """The times of each generation that descends from the roots."""
        ratio, delays = 0.0 if kernel is None else kernel.branching_ratio, _delays(kernel)
        for born, _ in generations(self.rng, roots, ratio, delays, self.end, self.budget, marks):
            yield born


def _delays(kernel: model.Kernel | None) -> Delays:
    """Exact draws of the delay from a parent to its child."""
    if kernel is None:
        return lambda rng, count: np.empty(count)
    if isinstance(kernel, model.Omori):
        return lambda rng, count: kernel.offset * rng.pareto(kernel.exponent - 1, count)
    if isinstance(kernel, model.Histogram | model.Spline):
        return lambda rng, count: model.basis_of(kernel).draw(rng, np.array(kernel.weights), count)
    return exponential_delays(np.array(kernel.weights), np.array(kernel.decays))
