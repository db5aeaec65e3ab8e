"""What an exponential kernel implies for the future: its excitation, waits, and mean counts."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from streamhawkes._base import Floats, Ints
from streamhawkes._numeric.jit import jit
from streamhawkes._numeric.vector import kept_and_lost

_TOLERANCE = 1e-14


class Modes(NamedTuple):
    """Those of a `Response`, for sets of parameters. `by_sum[e, j]` are the heights for A_j = 1."""

    rates: Floats
    heights: Floats
    by_sum: Floats


def modes_of(w: Floats, b: Floats) -> Modes:
    """For a row of weights and one of decays in each set."""
    # With the fastest decay first, LAPACK finds the slow modes to full relative precision.
    sets, order = np.arange(len(b))[:, None], np.argsort(-b)
    v = np.sqrt(w * b)[sets, order, None]
    rates, axes = np.linalg.eigh(b[sets, order, None] * np.eye(b.shape[1]) - v * v.mT)
    along = (v * axes).sum(axis=1)
    return Modes(rates, along**2, (v * axes * along[:, None])[sets, np.argsort(order)])


class Response:
    """The mean effect of events and immigrants on later counts, at any branching ratio.

    The mean intensity is m = mu + sum_j w_j b_j a_j, with a_j' = m - b_j a_j. In the variables
    sqrt(w_j b_j) a_j that system is symmetric, so one eigendecomposition serves every horizon.

    Attributes:
        rates, heights: all generations of an event's descendants together have the intensity
            sum_i heights[i] exp(-rates[i] u) at a lag u after it.
    """

    def __init__(self, w: Floats, b: Floats) -> None:
        self.rates, self.heights, self._by_sum = (part[0] for part in modes_of(w[None], b[None]))

    def of_sums(self, horizon: float) -> Floats:
        """The count within the horizon for each unit of the sums A_j."""
        return _total(self._by_sum, horizon * mean_decay(self.rates * horizon))

    def of_event(self, horizons: ArrayLike) -> Floats:
        """An event and its descendants within each horizon after it."""
        x = np.asarray(horizons, dtype=float)[..., None]
        return 1 + _total(self.heights, x * mean_decay(x * self.rates))

    def of_rate(self, horizons: ArrayLike) -> Floats:
        """The count within each horizon from a unit rate of immigrants: `of_event`'s integral."""
        x = np.asarray(horizons, dtype=float)[..., None]
        z = x * self.rates
        small = np.abs(z) < 1e-3
        series = 1 / 2 - z * (1 / 6 - z * (1 / 24 - z / 120))
        share = np.where(small, series, (1 - mean_decay(z)) / np.where(small, 1, z))
        return np.asarray(x[..., 0] * (1 + _total(self.heights, x * share)))


def mean_decay(z: Floats) -> Floats:
    """(1 - exp(-z)) / z."""
    with np.errstate(over="ignore"):
        return np.where(z == 0, 1.0, -np.expm1(-z) / np.where(z == 0, 1.0, z))


def _total(heights: Floats, integrals: Floats) -> Floats:
    """The sum over modes, in which one that is absent adds nothing even if it would overflow."""
    with np.errstate(over="ignore"):
        return np.asarray((heights * np.where(heights == 0, 0.0, integrals)).sum(axis=-1))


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


@jit
def kernels_ahead(
    w: Floats, b: Floats, which: Ints, sums: Floats, moments: Ints, waits: Floats
) -> tuple[Floats, Floats]:
    """`kernel_ahead` from some moments. Moment n has the sums n and the parameters `which[n]`."""
    out = np.empty((2, len(waits)))
    for i, n in enumerate(moments):
        out[0, i], out[1, i] = kernel_ahead(w[which[n]], b[which[n]], sums[n], waits[i])
    return out[0], out[1]


@jit
def hawkes_waits(mu: Floats, w: Floats, b: Floats, which: Ints, sums: Floats, x: float) -> Floats:
    """`hawkes_wait` for the level x from each such moment."""
    out = np.empty(len(which))
    for n, e in enumerate(which):
        out[n] = hawkes_wait(mu[e], w[e], b[e], sums[n], x)
    return out


@jit
def add_lagged(
    nodes: Floats, step: float, times: Floats, codes: Ints, now: float, out: Floats
) -> None:
    """out[i] += G_ij(now - t) for each event (t, j), where G runs straight through the nodes."""
    for event in range(len(times) - 1, -1, -1):
        place = (now - times[event]) / step
        if place >= len(nodes) - 1:
            return
        k, j = int(place), codes[event]
        for i in range(len(out)):
            out[i] += nodes[k, i, j] + (place - k) * (nodes[k + 1, i, j] - nodes[k, i, j])
