"""The laws of a renewal process's gaps: their hazards, draws, and the log grid of their tables."""

import math
from typing import NamedTuple

import numpy as np

from streamhawkes._base import Floats
from streamhawkes._numeric.jit import jit, jit_inlined
from streamhawkes._numeric.vector import grow, log

NAMES = ("weibull", "gamma", "lognormal")
WEIBULL, GAMMA, LOGNORMAL = range(3)
_TABLE_SIZE = 1200

STENCIL = 6
"""The nodes that stand for one value. The error is about (step x the function's log slope)^6."""

_LAGRANGE = np.linalg.inv(np.vander(np.arange(-2.0, 4), increasing=True)).T.copy()
"""Row k has the coefficients of the polynomial that is 1 at node k - 2, and 0 at the others."""


class Law(NamedTuple):
    """A law as compiled code takes it; `shape` and `scale` are as in scipy.stats.

    The gamma and lognormal hazards are slow to compute, so `table` may hold the cumulative hazard
    and the log hazard at log ages from `origin` on, `step` apart. They are good to about 1e-12.
    """

    code: int
    shape: float
    scale: float
    origin: float = 0.0
    step: float = 1.0
    table: Floats = np.empty((0, 2))

    @classmethod
    def named(cls, name: str, shape: float, scale: float, *, tabulated: bool = True) -> "Law":
        law = cls(NAMES.index(name), float(shape), float(scale))
        if law.code == WEIBULL or not tabulated:
            return law
        # The table covers the ages at which candidates are common, as far as its size allows.
        step, oldest = 0.02 / law.sharpness, residual_lives(law, np.zeros(1), np.array([50.0]))[0]
        origin = math.log(oldest) - step * _TABLE_SIZE
        table = np.empty((2, _TABLE_SIZE))
        hazards(law, np.exp(origin + step * np.arange(_TABLE_SIZE)), table[0], table[1])
        return law._replace(origin=origin, step=step, table=np.ascontiguousarray(table.T))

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
    return _hazard(law.code, law.shape, law.scale, age)


@jit
def _hazard(code: int, k: float, scale: float, age: float) -> tuple[float, float]:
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
    code, k, scale = law.code, law.shape, law.scale
    if code == WEIBULL:
        per_scale, lead = 1.0 / scale, log(k / scale)
        for j in range(len(ages)):
            y = log(ages[j] * per_scale)
            totals[j] = grow(min(k * y, 690.0))
            log_hazards[j] = lead + (k - 1.0) * y
        return
    table, origin, per_step = law.table, law.origin, 1.0 / law.step
    for j in range(len(ages)):
        totals[j] = (log(ages[j]) - origin) * per_step
    for j in range(len(ages)):
        if 2.0 <= totals[j] < len(table) - 3:
            first, shares = stencil(totals[j])
            total = log_hazard = 0.0
            for node in range(STENCIL):
                total += shares[node] * table[first + node, 0]
                log_hazard += shares[node] * table[first + node, 1]
            totals[j], log_hazards[j] = total, log_hazard
        else:
            totals[j], log_hazards[j] = _hazard(code, k, scale, ages[j])


@jit
def power_of(law: Law) -> float:
    """The power of the age that the cumulative hazard is; 0 if it is none."""
    return law.shape if law.code == WEIBULL else 0.0


@jit
def rise(power: float, age: float, wait: float, before: float, after: float) -> float:
    """The cumulative hazard's rise over a wait, also where a power has outgrown the difference."""
    if power and before > 1e4:
        return min(before * math.expm1(power * math.log1p(wait / age)), 1e300)
    return after - before


@jit
def residual_lives(law: Law, ages: Floats, levels: Floats) -> Floats:
    """The waits from each age over which the cumulative hazard rises by each level."""
    waits = np.empty(len(ages))
    for i in range(len(ages)):
        before, low, high = hazard(law, ages[i])[0], -700.0, 700.0
        for _ in range(60):
            middle = (low + high) / 2
            wait = min(law.scale * math.exp(middle), 1e300)
            after = hazard(law, ages[i] + wait)[0]
            if rise(power_of(law), ages[i], wait, before, after) < levels[i]:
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
