"""Simulation as a branching process: the immigrants, then generation after generation."""

import numpy as np

from streamhawkes._numeric.branching import Budget, Delays, exponential_delays, generations
from streamhawkes._types import Floats
from streamhawkes.model import Omori
from streamhawkes.model._model import Model, exponentials


def by_branching(
    model: Model, start: float, end: float, rng: np.random.Generator, budget: Budget
) -> Floats:
    """Sorted event times from `start` to `end`."""
    count = budget.draw_count(rng, model.immigration.rate * (end - start))
    immigrants = rng.uniform(start, end, count)
    offspring = generations(rng, immigrants, model.branching_ratio, _delays(model), end, budget)
    times = np.concatenate([immigrants, *(born for born, _ in offspring)])
    times.sort()
    return times


def _delays(model: Model) -> Delays:
    kernel = model.kernel
    if isinstance(kernel, Omori):
        return lambda rng, count: kernel.offset * rng.pareto(kernel.exponent - 1, count)
    return exponential_delays(*exponentials(model))
