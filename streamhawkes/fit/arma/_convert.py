"""Turning any burst kernel into one exponential, so that the model can be deployed."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamhawkes._base import InputError, Seed, Ties, generator, whole_number
from streamhawkes.events import Bound, Observed, to_windows
from streamhawkes.filters import of_window
from streamhawkes.filters.arma import TooManyPendingError
from streamhawkes.fit.arma._particle import estimate
from streamhawkes.fit.arma._variant import median_delay, shot_noise_of
from streamhawkes.model import ExpSum, Model, single_decay, steps_of
from streamhawkes.simulate import simulate

_SIMULATED_EVENTS = 3000


@dataclass(frozen=True)
class Conversion:
    """A model whose bursts are exponential, and what was given up for that.

    Attributes:
        model: it differs from the original only in the shape of its burst kernel.
        area_error: the area between the two burst kernels over the burst size, at most 2.
        loss: the log-likelihood that is lost, in nats an event.
        standard_error: the loss's, from the particle filter.
    """

    model: Model
    area_error: float
    loss: float
    standard_error: float

    def __str__(self) -> str:
        return (
            f"one exponential misses {self.area_error:.1%} of the burst kernel's area, and loses "
            f"{self.loss:.2g} +/- {self.standard_error:.1g} nats an event"
        )


def exponential_bursts(
    model: Model,
    times: Observed | None = None,
    start: Bound = None,
    end: Bound = None,
    *,
    marks: Any = None,
    ties: Ties = "error",
    particles: int = 1000,
    seed: Seed = None,
) -> Conversion:
    """Replace the burst kernel by the exponential of the same size that forecasts best.

    Args:
        model: a model with shot-noise immigration, such as one that MCEM has fitted.
        times, start, end, marks, ties: the events on which the decay is chosen and the loss is
            measured, as for `log_likelihood`; by default, about 3,000 that the model simulates.
        particles: for the original's likelihood, as in `particle_likelihood`.
        seed: a number or a numpy generator.
    """
    from scipy.optimize import minimize_scalar

    shots, rng = shot_noise_of(model), generator(seed)
    particles, size = whole_number("particles", particles, 2), shots.kernel.branching_ratio
    if single_decay(shots.kernel) is not None:
        return Conversion(model, 0.0, 0.0, 0.0)
    if times is None:
        if not 0 < model.mean_rate < math.inf:
            raise InputError("the model has no steady rate to simulate at; pass events as `times`")
        start = float(steps_of(shots.rate).edges[0])
        end = start + _SIMULATED_EVENTS / model.mean_rate
        times = simulate(model, end, start=start, seed=rng)
    windows, median = to_windows(times, start, end, ties, marks=marks), median_delay(shots.kernel)

    def converted(x: float) -> Model:
        kernel = ExpSum(weights=(size,), decays=(math.exp(x) / median,))
        return model.model_copy(update={"immigration": shots.model_copy(update={"kernel": kernel})})

    def cost(x: float) -> float:
        try:
            return min(-math.fsum(of_window(converted(x), window) for window in windows), 1e100)
        except TooManyPendingError:
            return 1e100

    best = minimize_scalar(cost, bounds=(-3, 3), method="bounded", options={"xatol": 1e-3})
    lags = np.r_[0, median * np.geomspace(1e-6, 1e9, 4000)]
    misses = shots.kernel.integral(lags) + size * np.expm1(-math.exp(best.x) / median * lags)
    original = estimate(model, windows, rng, particles, 8)
    events = max(sum(len(window.scored) for window in windows), 1)
    return Conversion(
        converted(best.x),
        float(np.abs(np.diff(misses, append=0)).sum()) / size,
        (original.value + float(best.fun)) / events,
        original.standard_error / events,
    )
