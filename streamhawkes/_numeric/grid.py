"""An even grid in log x, on which smooth functions are tabulated and weighted sums are kept."""

import math

import numpy as np

from streamhawkes._base import Floats
from streamhawkes._numeric.jit import jit, jit_inlined
from streamhawkes._numeric.vector import log

STENCIL = 6
"""The nodes that stand for one value. The error is about (step x the function's log slope)^6."""

_LAGRANGE = np.linalg.inv(np.vander(np.arange(-2.0, 4), increasing=True)).T.copy()
"""Row k has the coefficients of the polynomial that is 1 at node k - 2, and 0 at the others."""


class LogGrid:
    """Nodes that cover [least, most], with room for a stencil at each end."""

    def __init__(self, least: float, most: float, step: float) -> None:
        self.origin, self.step = math.log(least) - 3 * step, step
        count = math.ceil((math.log(most) - self.origin) / step) + 4
        self.nodes = np.exp(self.origin + step * np.arange(count))


@jit_inlined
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
    """Share each weight out among the nodes around its value, which the grid must cover.

    A weighted sum of a smooth function can then be taken over the nodes. Neighbouring values are
    often in one cell, so their moments are summed before they are shared. `values` is overwritten.
    """
    for i in range(len(values)):
        values[i] = (log(values[i]) - origin) * (1.0 / step)
    i = 0
    while i < len(values):
        cell = math.floor(values[i])
        m0 = m1 = m2 = m3 = m4 = m5 = 0.0
        while i < len(values) and 0.0 <= values[i] - cell < 1.0:
            x, w = values[i] - cell, weights[i]
            w2 = w * (x * x)
            w4 = w2 * (x * x)
            m0, m1, m2, m3, m4, m5 = m0 + w, m1 + w * x, m2 + w2, m3 + w2 * x, m4 + w4, m5 + w4 * x
            i += 1
        for k in range(STENCIL if m0 > 1e-14 else 0):
            c = _LAGRANGE[k]
            low, high = c[0] * m0 + c[1] * m1 + c[2] * m2, c[3] * m3 + c[4] * m4 + c[5] * m5
            totals[cell - 2 + k] += low + high
