"""The laws of a renewal process's gaps: their hazards, and draws from them."""

import math
from typing import NamedTuple

import numpy as np

from streamhawkes._numeric.jit import jit
from streamhawkes._numeric.vector import grow, log
from streamhawkes._types import Floats

NAMES = ("weibull", "gamma", "lognormal")
WEIBULL, GAMMA, LOGNORMAL = range(3)


class Law(NamedTuple):
    """A law as compiled code takes it; `shape` and `scale` are as in scipy.stats."""

    code: int
    shape: float
    scale: float

    @classmethod
    def named(cls, name: str, shape: float, scale: float) -> "Law":
        return cls(NAMES.index(name), float(shape), float(scale))

    @property
    def sharpness(self) -> float:
        """How much finer than an exponential's its features are in log x; at least 1."""
        return max(1.0, (self.shape, math.sqrt(self.shape), 1 / self.shape)[self.code])

    def draw(self, rng: np.random.Generator, size: int | tuple[int, int]) -> Floats:
        """Independent gaps."""
        if self.code == LOGNORMAL:
            return self.scale * rng.lognormal(0.0, self.shape, size)
        draw = rng.weibull if self.code == WEIBULL else rng.standard_gamma
        return self.scale * draw(self.shape, size)


@jit
def hazard(law: Law, age: float) -> tuple[float, float]:
    """The cumulative hazard at a finite age, and the log of the hazard."""
    code, k, scale = law
    x = age / scale
    if x == 0.0:
        if code == LOGNORMAL or k > 1.0:
            return 0.0, -math.inf
        return 0.0, math.inf if k < 1.0 else -math.log(scale)
    y = math.log(x)
    if code == WEIBULL:
        return math.exp(min(k * y, 690.0)), math.log(k / scale) + (k - 1.0) * y
    if code == GAMMA:
        total, log_hazard = _gamma(k, x, y)
        return total, log_hazard - math.log(scale)
    total, log_hazard = _normal(y / k)
    return total, log_hazard - math.log(k * scale) - y


@jit
def hazards(law: Law, ages: Floats, totals: Floats, log_hazards: Floats) -> None:
    """`hazard` at each of some positive ages."""
    code, k, scale = law
    if code == WEIBULL:
        per_scale, lead = 1.0 / scale, log(k / scale)
        for j in range(len(ages)):
            y = log(ages[j] * per_scale)
            totals[j] = grow(min(k * y, 690.0))
            log_hazards[j] = lead + (k - 1.0) * y
    else:
        for j in range(len(ages)):
            totals[j], log_hazards[j] = hazard(law, ages[j])


@jit
def residual_lives(law: Law, ages: Floats, levels: Floats) -> Floats:
    """The waits from each age over which the cumulative hazard rises by each level."""
    waits = np.empty(len(ages))
    for i in range(len(ages)):
        target = hazard(law, ages[i])[0] + levels[i]
        low, high = -700.0, 700.0
        for _ in range(60):
            middle = (low + high) / 2
            if hazard(law, ages[i] + min(law.scale * math.exp(middle), 1e300))[0] < target:
                low = middle
            else:
                high = middle
        waits[i] = law.scale * math.exp(high)
    return waits


@jit
def _gamma(k: float, x: float, y: float) -> tuple[float, float]:
    """By the series of the lower incomplete gamma function, or the fraction of the upper one.

    scipy's version underflows in the far tail, and numba cannot cache a call to it.
    """
    log_front = k * y - x - math.lgamma(k)
    if x < k + 1.0:
        term = total = 1.0 / k
        n = k
        while term > 1e-17 * total:
            n += 1.0
            term *= x / n
            total += term
        cumulative = -math.log1p(-math.exp(log_front) * total)
        return cumulative, log_front - y + cumulative
    # Lentz's method.
    b = x + 1.0 - k
    c, d = math.inf, 1.0 / b
    fraction = d
    for i in range(1, 100_000):
        a = -i * (i - k)
        b += 2.0
        d = 1.0 / (a * d + b)
        c = b + a / c
        fraction *= c * d
        if abs(c * d - 1.0) < 3e-16:
            break
    return -log_front - math.log(fraction), -math.log(fraction * x)


@jit
def _normal(z: float) -> tuple[float, float]:
    log_density = -z * z / 2 - math.log(2 * math.pi) / 2
    if z > 30.0:
        r = 1 / (z * z)
        series = r * (-1 + r * (3 + r * (-15 + r * (105 + r * (-945 + r * 10395)))))
        log_hazard = math.log(z) - math.log1p(series)
        return log_hazard - log_density, log_hazard
    tail = math.erfc(abs(z) / math.sqrt(2)) / 2
    cumulative = -math.log(tail) if z > 0 else -math.log1p(-tail)
    return cumulative, log_density + cumulative
