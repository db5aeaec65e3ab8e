"""Simulation by the inverse compensator: each gap is where it reaches an Exp(1) level."""

import math

import numpy as np

from streamhawkes._numeric.branching import Budget
from streamhawkes._numeric.inverse import hawkes_wait
from streamhawkes._numeric.jit import jit
from streamhawkes._types import Floats
from streamhawkes.model._model import Model, exponentials


def by_inversion(
    model: Model, start: float, end: float, rng: np.random.Generator, budget: Budget
) -> Floats:
    """Sorted event times from `start` to `end`."""
    w, b = exponentials(model)
    sums, elapsed, parts, size = np.zeros(len(w)), 0.0, [], 256
    while True:
        draws = rng.standard_exponential(size)
        count = _draw(draws, model.immigration.rate, w, b, sums, elapsed, end - start)
        budget.spend(count)
        parts.append(draws[:count])
        if count < size:
            return start + np.concatenate(parts)
        elapsed, size = float(draws[-1]), min(2 * size, 1 << 16)


@jit
def _draw(
    draws: Floats, mu: float, w: Floats, b: Floats, sums: Floats, time: float, end: float
) -> int:
    """Turn Exp(1) levels into event times, in place, and count those up to `end`."""
    for i in range(len(draws)):
        gap = hawkes_wait(mu, w, b, sums, draws[i])
        time += gap
        if time > end:
            return i
        draws[i] = time
        for j in range(len(w)):
            sums[j] = 1.0 + sums[j] * math.exp(-b[j] * gap)
    return len(draws)
