"""The events that the kernel does not cause: immigrants and their bursts."""

import numpy as np

from streamhawkes._base import Floats
from streamhawkes._numeric.arrivals import poisson_arrivals, renewal_arrivals
from streamhawkes._numeric.branching import Budget, Delays, exponential_delays, generations
from streamhawkes._numeric.laws import Law
from streamhawkes.model import (
    Histogram,
    Kernel,
    Omori,
    Poisson,
    Rate,
    Renewal,
    ShotNoise,
    Spline,
    basis_of,
    steps_of,
)


def outside_events(
    immigration: Poisson | Renewal | ShotNoise,
    start: float,
    end: float,
    rng: np.random.Generator,
    budget: Budget,
) -> tuple[Floats, Floats]:
    """The unsorted times of the observed immigrants, and those of the burst offspring."""

    def poisson(rate: Rate) -> Floats:
        return start + poisson_arrivals(rng, steps_of(rate), start, end - start, 1, budget)[0]

    if isinstance(immigration, Poisson):
        return poisson(immigration.rate), np.empty(0)
    if isinstance(immigration, Renewal):
        law = Law.named(immigration.law, immigration.shape, immigration.scale)
        waits, _ = renewal_arrivals(rng, law, law.draw(rng, 1), end - start, budget)
        return start + waits, np.empty(0)
    shots, burst = poisson(immigration.rate), immigration.kernel
    shape = immigration.mark_shape or 1.0
    marks = (lambda count: rng.gamma(shape, 1 / shape, count)) if immigration.marks else None
    broods = generations(rng, shots, burst.branching_ratio, delays_of(burst), end, budget, marks)
    offspring = next((born for born, _ in broods), np.empty(0))
    return shots if immigration.observed else poisson(immigration.background), offspring


def delays_of(kernel: Kernel | None) -> Delays:
    """Exact draws of the delay from a parent to its child."""
    if kernel is None:
        return lambda rng, count: np.empty(count)
    if isinstance(kernel, Omori):
        return lambda rng, count: kernel.offset * rng.pareto(kernel.exponent - 1, count)
    if isinstance(kernel, Histogram | Spline):
        return lambda rng, count: basis_of(kernel).draw(rng, np.array(kernel.weights), count)
    return exponential_delays(np.array(kernel.weights), np.array(kernel.decays))
