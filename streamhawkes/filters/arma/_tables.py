"""What the filter and the forecasts derive from an ARMA model once, for all the states of it."""

import math
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from streamhawkes._base import Floats
from streamhawkes._numeric.fourier import Complexes
from streamhawkes._numeric.quantiles import Rung, pairs
from streamhawkes._numeric.response import Response, mean_decay
from streamhawkes._numeric.steps import Steps
from streamhawkes.filters._counting import Clusters, Memo
from streamhawkes.filters._kernel_sums import Exponentials
from streamhawkes.filters.arma._bursts import MAX_PENDING, Bursts
from streamhawkes.filters.arma._logarithms import compact
from streamhawkes.filters.arma._run import visible_share
from streamhawkes.filters.hawkes import FLAT, REACH

DEPTH = 69.0
"""A state trims the entries below exp(-DEPTH), about 1e-30, from the top of its vector."""

WIDENING = 1e3

DECAY, RATE, OBSERVED, BACKGROUND, SIZE, RATIO, VISIBLE, SCALE = range(8)
"""The law as numbers. VISIBLE is the rate of background events and of immigrants that show."""


class ArmaTables:
    """What the states of one model share.

    Attributes:
        constant: whether the rate is.
        steady: whether, besides, events never stop coming.
        numbers: the law as compiled code takes it, with the first rate.
        packed: the kernel, and those.
    """

    def __init__(self, bursts: Bursts, steps: Steps, kernel: Exponentials, scale: float) -> None:
        self.bursts, self.steps, self.kernel, self.scale = bursts, steps, kernel, scale
        (_, self.chances, self.taps, ratio), rate = bursts.sizes(DEPTH), float(steps.rates[0])
        visible = bursts.background + rate * visible_share(bursts)
        self.constant = len(steps.rates) == 1
        self.steady = self.constant and visible > 1e-290
        law = bursts.decay, rate, bursts.observed, bursts.background, bursts.size
        self.numbers = np.array([*law, ratio, visible, scale])
        self.packed = kernel.pack(*self.numbers.tolist())
        # Hidden immigrants make the hazard rise, and the trapezoid rule then needs a finer step.
        self.step = 0.4 if bursts.observed else 0.25
        self._memo = Memo()

    @cached_property
    def seeded(self) -> Floats:
        """The vector after an observed immigrant, with nothing before it."""
        return compact(self.bursts.sizes(DEPTH).logs)

    @cached_property
    def wide_grid(self) -> Floats:
        """A `grid` that also serves rates which are smaller or larger by a factor of `WIDENING`."""
        rates = self.steps.rates[self.steps.rates > 0]
        steps = Steps([0.0, 1.0, 2.0], [rates.min() / WIDENING, rates.max() * WIDENING])
        return ArmaTables(self.bursts, steps, self.kernel, self.scale).grid

    def of_rate(self, spans: ArrayLike) -> Floats:
        """The mean count within each span from a unit rate of immigrants."""
        bursts, response = self.bursts, self.kernel.response
        direct, pulse = response.of_rate(spans), _of_pulse(response, bursts.decay, spans)
        with np.errstate(invalid="ignore", over="ignore"):
            delayed = bursts.size * np.maximum(direct - pulse / bursts.decay, 0)
            return np.where(np.isinf(direct), direct, bursts.observed * direct + delayed)

    def counts(self, horizon: float) -> tuple[float, float]:
        """The mean count within the horizon from a pending offspring, and from constant rates."""
        return self._memo.of(horizon, self._counts)

    def _counts(self, horizon: float) -> tuple[float, float]:
        bursts, response = self.bursts, self.kernel.response
        steady = bursts.background * response.of_rate(horizon) if bursts.background else 0.0
        if self.constant:
            steady += self.steps.convolve(np.zeros(1), horizon, self.of_rate)[0]
        return float(_of_pulse(response, bursts.decay, horizon)), float(steady)

    def law(self, horizon: float, rung: Rung) -> tuple[Clusters, Complexes, Floats, Complexes]:
        """The clusters, and what they give the count's generating function.

        That is the exponent of a unit rate on the mesh, the background's exponent, and the factor
        of one pending offspring.
        """

        def solve() -> tuple[Clusters, Complexes, Floats, Complexes]:
            a, size, shape = self.bursts.decay, self.bursts.size, self.bursts.shape
            clusters = self.kernel.clusters(horizon, rung, a * (1 + size), 1 + math.sqrt(size) / 4)
            of_event = clusters.values
            pending = a * clusters.integral(of_event, a)
            logs = (
                size * pending if shape == math.inf else -shape * np.log(1 - size / shape * pending)
            )
            shot = np.expm1(logs) + self.bursts.observed * of_event * np.exp(logs)
            background = pairs(self.bursts.background * clusters.integral(of_event)[-1])
            return clusters, clusters.integral(shot), background, 1 + pending[-1]

        return self._memo.get((horizon, rung.period), solve)

    def reach(self, rates: Floats) -> Floats:
        """The waits beyond which the survival is negligible, at these constant rates."""
        bursts, m = self.bursts, np.arange(1, len(self.chances))
        late = 0.0 if bursts.observed else float((self.chances[1:] / m).sum()) / bursts.decay
        with np.errstate(divide="ignore"):
            return (REACH + rates * late) / (bursts.background + rates * visible_share(bursts))

    @cached_property
    def grid(self) -> Floats:
        """Rows: falling waits u; exp(-a u); a unit rate's compensator; w_j (1 - exp(-b_j u))."""
        w, b, bursts, rates = self.kernel.w, self.kernel.b, self.bursts, self.steps.rates
        reach = self.reach(rates)
        longest = reach[np.isfinite(reach)].max()
        outside = bursts.background + (1 + bursts.size) * rates.max()
        fastest = outside + 2 * MAX_PENDING * bursts.decay + 2.0**53 * (w @ b) + b.sum()
        steps = math.ceil((math.log(longest) - math.log(FLAT / fastest)) / self.step) + 8
        unit = waits = np.exp(math.log(longest) - self.step * np.arange(steps))
        if not bursts.observed:
            drains = bursts.decay * np.arange(1, len(self.chances))
            unit = np.array([u * (self.chances[1:] @ _lag(drains * u)) for u in waits])
        lost = -np.expm1(-np.outer(b, waits)) * w[:, None]
        return np.vstack([waits, np.exp(-bursts.decay * waits), unit, lost])


def _lag(z: Floats) -> Floats:
    """1 - (1 - exp(-z)) / z."""
    return np.where(z < 1e-4, z * (1 / 2 - z / 6), 1 - mean_decay(z))


def _of_pulse(response: Response, a: float, horizons: ArrayLike) -> Floats:
    """The count within each horizon from one pending offspring, with its descendants.

    A mode of the response with rate r adds a h^2 times the second divided difference of exp(-z)
    at 0, a h and r h, which holds where two of them meet.
    """
    h = np.asarray(horizons, dtype=float)[..., None]
    low, middle, high = np.sort(np.broadcast_arrays(0.0, a * h, response.rates * h), axis=0)
    near, far = middle - low, high - low
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        exact = (mean_decay(near) - np.exp(-near) * mean_decay(far - near)) / far
        series = 1 / 2 - (near + far) / 6 + (near * near + near * far + far * far) / 24
        modes = a * h * (h * np.exp(-low) * np.where(far < 1e-4, series, exact))
        bred = (response.heights * np.where(response.heights == 0, 0.0, modes)).sum(axis=-1)
    return np.asarray(bred - np.expm1(-a * h[..., 0]))
