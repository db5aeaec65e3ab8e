"""The kernel's part of every filter: the sums A_j = sum_k exp(-b_j (t - t_k)) over past events."""

from functools import lru_cache

import numpy as np

from streamhawkes._numeric.jit import jit
from streamhawkes._numeric.response import count_response
from streamhawkes._numeric.vector import kept_and_lost
from streamhawkes._types import Floats
from streamhawkes.model._model import exponentials

shared_exponentials = lru_cache(maxsize=64)(exponentials)
"""A model's weights and decays, made once for all the states that follow it."""


@jit
def _excite(gaps: Floats, w: Floats, b: Floats, sums: Floats, out: Floats, history: Floats) -> None:
    """B_j = exp(-b_j D) A_j, then A_j = 1 + B_j.

    The rows of `out` get sum_j w_j b_j B_j, and sum_j w_j A_j (1 - exp(-b_j D)) with the A_j of
    the event before (Crowley's equations 8 and 11 print those of the event itself).
    """
    for i in range(len(gaps)):
        excitation = integral = 0.0
        for j in range(len(w)):
            kept, lost = kept_and_lost(b[j] * gaps[i])
            integral += w[j] * sums[j] * lost
            before = kept * sums[j]
            excitation += w[j] * b[j] * before
            sums[j] = 1.0 + before
            history[i, j] = sums[j]
        out[0, i] = excitation
        out[1, i] = integral


def excite(gaps: Floats, w: Floats, b: Floats, sums: Floats) -> tuple[Floats, Floats, Floats]:
    """Carry `sums` over the events, in place.

    Returns the excitation just before each event, its integral over each gap, and the sums just
    after each event.
    """
    out, history = np.empty((2, len(gaps))), np.empty((len(gaps), len(w)))
    _excite(gaps, w, b, sums, out, history)
    return out[0], out[1], history


def kernel_ahead_all(w: Floats, b: Floats, sums: Floats, waits: Floats) -> tuple[Floats, Floats]:
    """The kernel's part of the compensator and of the intensity, after each silence in `waits`."""
    lags = np.multiply.outer(waits, b)
    return -np.expm1(-lags) @ (w * sums), np.exp(-lags) @ (w * b * sums)


def counts_due(w: Floats, b: Floats, sums: Floats, horizon: float) -> tuple[Floats, float]:
    """Mean counts within the horizon: from each row of sums, and from a unit immigration rate."""
    per_sum, per_rate = _count_response(w.tobytes(), b.tobytes(), horizon)
    # einsum adds each row in one order, whatever the number of rows; BLAS does not.
    counts: Floats = np.einsum("ij,j->i", sums, per_sum)
    return (counts if per_rate < np.inf else np.where(sums.any(axis=1), np.inf, 0.0)), per_rate


@lru_cache(maxsize=256)
def _count_response(w: bytes, b: bytes, horizon: float) -> tuple[Floats, float]:
    return count_response(np.frombuffer(w), np.frombuffer(b), horizon)
