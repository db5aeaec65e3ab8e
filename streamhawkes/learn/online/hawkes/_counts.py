"""Mean counts within a horizon for many sets of Hawkes parameters, in one compiled call."""

import math

import numpy as np

from streamhawkes._base import Floats, Ints
from streamhawkes._numeric.jit import jit


@jit
def responses(mu: Floats, w: Floats, b: Floats, sources: Ints, horizons: Floats) -> Floats:
    """Each type's mean count within the horizon: from the rates, then for a unit of each sum."""
    d, channels = w.shape[1:]
    out, size = np.empty((len(mu), d, 1 + channels)), 1 + channels + d
    system, result, scratch = np.empty((size, size)), np.empty((size, size)), np.empty((size, size))
    for e, horizon in enumerate(horizons):
        if d == 1 and 0 < channels <= 2:
            last = channels - 1
            pairs = w[e, 0, 0], b[e, 0], w[e, 0, last] * last, b[e, last] * last
            per_rate, first, second = _of_two(*pairs, horizon)
            out[e, 0, 0] = mu[e, 0] * per_rate if mu[e, 0] > 0 else 0.0
            out[e, 0, channels], out[e, 0, 1] = second, first
            continue
        # The variables are 1, the sums a and the counts N, with a' = m - b a and N' = m.
        system[:] = 0.0
        for i in range(d):
            system[1 + channels + i, 0] = mu[e, i] * horizon
            for c in range(channels):
                system[1 + channels + i, 1 + c] = w[e, i, c] * b[e, c] * horizon
        for c in range(channels):
            for k in range(1 + channels):
                system[1 + c, k] = system[1 + channels + sources[c], k]
            system[1 + c, 1 + c] -= b[e, c] * horizon
        _exp_minus_identity(system, 1 + channels, result, scratch)
        for i in range(d):
            for k in range(1 + channels):
                count = result[1 + channels + i, k]
                out[e, i, k] = math.inf if math.isnan(count) else count
    return out


@jit
def _of_two(
    w1: float, b1: float, w2: float, b2: float, horizon: float
) -> tuple[float, float, float]:
    """For two exponentials, diag(b) - v v' with v = sqrt(w b) has its modes in closed form."""
    v1, v2 = math.sqrt(w1 * b1), math.sqrt(w2 * b2)
    left, right, across = b1 - v1 * v1, b2 - v2 * v2, -v1 * v2
    tangent = 0.0
    if across != 0:
        half = (right - left) / (2 * across)
        tangent = math.copysign(1.0, half) / (abs(half) + math.sqrt(1 + half * half))
    cosine = 1 / math.sqrt(1 + tangent * tangent)
    sine, per_rate, first, second = tangent * cosine, horizon, 0.0, 0.0
    modes = (left - tangent * across, cosine, -sine), (right + tangent * across, sine, cosine)
    for rate, x, y in modes:
        z, height = max(rate * horizon, -700.0), (v1 * x + v2 * y) * horizon
        if height != 0:
            once = -math.expm1(-z) / z if z != 0 else 1.0
            twice = (1 - once) / z if abs(z) > 1e-3 else 1 / 2 - z * (1 / 6 - z / 24)
            per_rate += height * height * twice
            first, second = first + v1 * x * height * once, second + v2 * y * height * once
    return per_rate, first, second


@jit
def _exp_minus_identity(matrix: Floats, width: int, result: Floats, scratch: Floats) -> None:
    """exp(matrix) - I by scaling and squaring, where only the first columns are not 0."""
    halvings = max(0, math.frexp(np.abs(matrix).max() * width)[1] + 4)
    matrix *= 0.5**halvings
    result[:] = 0.0
    for step in range(-8, halvings):
        # Horner's rule for the series, R = (M + M R) / k, and then R = 2 R + R R.
        left = matrix if step < 0 else result
        lead, factor = (1.0, -1.0 / step) if step < 0 else (2.0, 1.0)
        for i in range(len(matrix)):
            for j in range(width):
                total = lead * left[i, j]
                for k in range(width):
                    total += left[i, k] * result[k, j]
                scratch[i, j] = total * factor
        for i in range(len(matrix)):
            for j in range(width):
                result[i, j] = scratch[i, j]
