"""An even grid in log x, on which smooth functions are tabulated and weighted sums are kept."""

import math

import numpy as np

from streamhawkes._numeric.jit import jit
from streamhawkes._types import Floats

STENCIL = 6
"""The nodes that stand for one value. The error is about (step x the function's log slope)^6."""


class LogGrid:
    """Nodes that cover [least, most], with room for a stencil at each end."""

    def __init__(self, least: float, most: float, step: float) -> None:
        self.origin, self.step = math.log(least) - 3 * step, step
        count = math.ceil((math.log(most) - self.origin) / step) + 4
        self.nodes = np.exp(self.origin + step * np.arange(count))

    def gather(self, values: Floats, weights: Floats) -> Floats:
        """Node weights such that sum(weights f(values)) = sum(result f(nodes)) for a smooth f."""
        totals = np.zeros(len(self.nodes))
        deposit(values, weights, self.origin, self.step, totals)
        return totals


@jit
def stencil(position: float) -> tuple[int, tuple[float, float, float, float, float, float]]:
    """The first of the nodes around a position, counted in steps, and their Lagrange weights."""
    cell = math.floor(position)
    x = position - cell
    left, middle, right = (x + 2) * (x + 1), x * (x - 1), (x - 2) * (x - 3)
    return cell - 2, (
        (x + 1) * middle * right * (-1 / 120),
        (x + 2) * middle * right * (1 / 24),
        left * (x - 1) * right * (-1 / 12),
        left * x * right * (1 / 12),
        left * middle * (x - 3) * (-1 / 24),
        left * middle * (x - 2) * (1 / 120),
    )


@jit
def deposit(values: Floats, weights: Floats, origin: float, step: float, totals: Floats) -> None:
    """Share each weight out among the nodes around its value, which the grid must cover."""
    for i in range(len(values)):
        if weights[i] > 1e-14:
            first, shares = stencil((math.log(values[i]) - origin) / step)
            for k in range(STENCIL):
                totals[first + k] += weights[i] * shares[k]
