"""The kernel's part of every filter: the sums A_j = sum_k exp(-b_j (t - t_k)) over past events."""

from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from streamhawkes._base import Floats, Ints
from streamhawkes._numeric.channels import Channels
from streamhawkes._numeric.jit import jit
from streamhawkes._numeric.response import Response
from streamhawkes._numeric.vector import kept_and_lost
from streamhawkes.model import Model, exponentials


class Excited(NamedTuple):
    """The kernel's effect on some events.

    Attributes:
        excitation: its part of the intensity just before each event.
        integral: its part of the compensator over each gap.
        sums: the sums just after each event, one row an event.
    """

    excitation: Floats
    integral: Floats
    sums: Floats


class Exponentials:
    """A kernel's weights and decays, and what all the states that follow it share."""

    def __init__(self, w: Floats, b: Floats) -> None:
        self.w, self.b = w, b
        self._last_horizon: tuple[float, Floats] | None = None

    @cached_property
    def response(self) -> Response:
        """The mean counts that it breeds."""
        return Response(self.w, self.b)

    def excite(
        self, gaps: Floats, sizes: Floats, slots: Ints, rows: Floats, column: int = 0
    ) -> Excited:
        """Carry the sums of mixed streams, which are in their rows from a column on, in place.

        Each event adds its size, or 1 if `sizes` is empty.
        """
        out, history = np.empty((2, len(gaps))), np.empty((len(gaps), len(self.w)))
        _excite(gaps, sizes, self.w, self.b, slots, rows, column, out, history)
        return Excited(out[0], out[1], history)

    def descendants(self, sums: Floats, horizon: float) -> Floats:
        """The mean number of events within the horizon that each row of sums breeds."""
        known = self._last_horizon
        if known is None or known[0] != horizon:
            known = self._last_horizon = horizon, self.response.of_sums(horizon)
        return weighted_rows(sums, known[1])


@lru_cache(maxsize=64)
def kernel_of(model: Model) -> Exponentials:
    """The exponentials of a model's kernel. With types, they are those of all types together."""
    w, b = exponentials(model)
    if model.types:
        channels = Channels(w, b)
        return Exponentials(channels.weights.sum(axis=0), channels.decays)
    return Exponentials(w, b)


@jit
def weighted_rows(rows: Floats, weights: Floats) -> Floats:
    """rows @ weights, with 0 x inf = 0. Unlike BLAS, it rounds the same for any number of rows."""
    out = np.zeros(len(rows))
    for i in range(len(rows)):
        for j in range(len(weights)):
            if rows[i, j] != 0.0:
                out[i] += rows[i, j] * weights[j]
    return out


@jit
def _excite(
    gaps: Floats,
    sizes: Floats,
    w: Floats,
    b: Floats,
    slots: Ints,
    rows: Floats,
    column: int,
    out: Floats,
    history: Floats,
) -> None:
    """B_j = exp(-b_j D) A_j, then A_j = size + B_j.

    The rows of `out` get sum_j w_j b_j B_j, and sum_j w_j A_j (1 - exp(-b_j D)) with the A_j of
    the event before (Crowley's equations 8 and 11 print those of the event itself).
    """
    for i in range(len(gaps)):
        excitation = integral = 0.0
        size, slot = sizes[i] if len(sizes) else 1.0, slots[i]
        for j in range(len(w)):
            kept, lost = kept_and_lost(b[j] * gaps[i])
            integral += w[j] * rows[slot, column + j] * lost
            before = kept * rows[slot, column + j]
            excitation += w[j] * b[j] * before
            history[i, j] = rows[slot, column + j] = size + before
        out[0, i] = excitation
        out[1, i] = integral
