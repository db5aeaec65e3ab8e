"""The inverse compensator of a Hawkes process between two events."""

import math

from streamhawkes._base import Floats
from streamhawkes._numeric.jit import jit
from streamhawkes._numeric.vector import kept_and_lost

_TOLERANCE = 1e-14


@jit
def kernel_ahead(w: Floats, b: Floats, sums: Floats, u: float) -> tuple[float, float]:
    """The kernel's part of the compensator and of the intensity, after a silence of length u."""
    integral = excitation = 0.0
    for j in range(len(w)):
        kept, lost = kept_and_lost(b[j] * u)
        integral += w[j] * sums[j] * lost
        excitation += w[j] * sums[j] * b[j] * kept
    return integral, excitation


@jit
def hawkes_wait(mu: float, w: Floats, b: Floats, sums: Floats, level: float) -> float:
    """The u at which mu u + sum_j w_j A_j (1 - exp(-b_j u)) reaches `level`; inf if it never does.

    The function is concave, so Newton's steps from u = 0 rise to the root and never pass it.
    """
    if level <= 0.0:
        return 0.0
    due = intensity = 0.0
    for j in range(len(w)):
        due += w[j] * sums[j]
        intensity += w[j] * sums[j] * b[j]
    if level == math.inf or (mu == 0.0 and level >= due):
        return math.inf
    u = level / (mu + intensity)
    if mu > 0.0:
        u = max(u, (level - due) / mu)
    for _ in range(1000):
        integral, excitation = kernel_ahead(w, b, sums, u)
        missing = level - mu * u - integral
        if missing <= _TOLERANCE * level:
            break
        u += missing / (mu + excitation)
    return u
