"""Any burst kernel: its likelihood by a particle filter, and its nearest exact form.

A particle is one history of the immigrants. It holds their bursts' intensity as sums of
exponentials, or, under a non-parametric kernel, as a list of those within the kernel's support.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamhawkes._base import Floats, InputError, Ints, Seed, Ties, generator, whole_number
from streamhawkes._numeric.jit import jit
from streamhawkes._numeric.vector import decay, dot, largest
from streamhawkes.events import Bound, Observed, Window
from streamhawkes.filters import checked_codes, excitation_of, of_window, windows_for
from streamhawkes.filters.arma import NO_PIECES, Pieces, TooManyPendingError, mark_shape
from streamhawkes.fit.arma._exact import on_clock
from streamhawkes.fit.arma._variant import median_delay, shot_noise_of
from streamhawkes.model import (
    ExpSum,
    Histogram,
    Model,
    ShotNoise,
    Spline,
    basis_of,
    check_combination,
    single_decay,
    steps_of,
)
from streamhawkes.simulate import simulate

_MOST_DRAWS = 1e9
_SIMULATED_EVENTS = 3000
_Particles = tuple[Floats, Floats, Ints, Floats, Floats]

_AGE, _MARK = range(2)
"""What a particle's list holds of each immigrant."""


@dataclass(frozen=True)
class LikelihoodEstimate:
    """A log-likelihood from Monte Carlo, and the standard error that comes from the draws alone."""

    value: float
    standard_error: float


def particle_likelihood(
    model: Model,
    times: Observed,
    start: Bound = None,
    end: Bound = None,
    *,
    marks: Any = None,
    ties: Ties = "error",
    particles: int = 1000,
    runs: int = 8,
    seed: Seed = None,
) -> LikelihoodEstimate:
    """Estimate `log_likelihood` for shot-noise immigration with any burst kernel.

    Args:
        model, times, start, end, marks, ties: as for `log_likelihood`.
        particles: in each run. A run's variance grows as the events over the particles; once
            the standard error is above 1 or so, the estimate is also too low.
        runs: independent filters, whose spread gives the error.
        seed: a number or a numpy generator.

    >>> import streamhawkes as sh
    >>> burst = sh.ExpSum(weights=[1, 1], decays=[2, 8])
    >>> model = sh.Model(immigration=sh.ShotNoise(rate=1, kernel=burst))
    >>> particle_likelihood(model, [0.0, 0.1, 0.3, 2.0], seed=1).standard_error < 0.1
    True
    """
    particles, runs = whole_number("particles", particles, 2), whole_number("runs", runs, 2)
    windows = windows_for(model, times, start, end, ties, marks=marks)
    return estimate(model, windows, generator(seed), particles, runs)


def estimate(
    model: Model, windows: list[Window], rng: np.random.Generator, particles: int, runs: int
) -> LikelihoodEstimate:
    """`particle_likelihood` for checked arguments."""
    shots = shot_noise_of(model)
    check_combination(covariates=bool(model.effects), particle_likelihood=True)
    logs = np.sum([_of_window(model, shots, w, rng, particles, runs) for w in windows], axis=0)
    # Each run's likelihood is unbiased; its logarithm is not.
    value = float(np.logaddexp.reduce(logs)) - math.log(runs)
    if not np.isfinite(logs).all():
        return LikelihoodEstimate(value, math.inf)
    # The error is that of the log of a lognormal mean.
    variance = float(np.var(logs, ddof=1))
    error = math.sqrt(variance / runs + variance**2 / (2 * (runs - 1)))
    return LikelihoodEstimate(value, error)


def _of_window(
    model: Model, shots: ShotNoise, window: Window, rng: np.random.Generator, size: int, runs: int
) -> Floats:
    checked_codes(model, window.codes, window.types, 0)
    excitation, integral = excitation_of(model, window)
    rate, kernel, unit = on_clock(shots.rate, window), shots.kernel, 1 / (window.duration or 1.0)
    due = float(rate.integral(window.start, window.duration))
    integral += shots.background * window.duration + due * shots.observed
    gaps, pieces = np.r_[window.gaps[window.history :], window.tail], NO_PIECES
    if not shots.observed:
        if due * size * runs > _MOST_DRAWS:
            raise InputError(
                f"the model has {due:.3g} hidden immigrants in the window, too many to draw for "
                "each particle; check its rate and the time unit, or use fewer `particles`"
            )
        pieces = Pieces.of(rate, np.r_[window.scored, window.end], gaps, unit)
        pieces = Pieces(pieces.edges, pieces.rates * unit, *(x / unit for x in pieces[2:]))
    w, b, edges, areas = np.empty(0), np.empty(0), np.zeros(1), np.empty((0, 1))
    if isinstance(kernel, Histogram | Spline):
        edges, areas = basis_of(kernel).edges, basis_of(kernel).integral_pieces @ kernel.weights
    else:
        terms = kernel.as_exp_sum().kernel
        w, b = np.array(terms.weights), np.array(terms.decays)
    rates = rate.before(window.scored) * shots.observed, excitation + shots.background
    law = mark_shape(shots), kernel.branching_ratio, float(window.history and shots.observed)
    found = [_run(gaps, *rates, pieces, law, (w, b, edges, areas), size, rng) for _ in range(runs)]
    return np.array([value - integral for value in found])


@jit
def _run(
    gaps: Floats,
    immigrant_rates: Floats,
    other_rates: Floats,
    pieces: Pieces,
    law: tuple[float, float, float],
    kernel: tuple[Floats, Floats, Floats, Floats],
    size: int,
    rng: np.random.Generator,
) -> float:
    """One filter; the last gap ends with no event. The rates are those at each event.

    A particle's log weight falls by its bursts' compensator: their whole size at birth, less what
    is still `due`. An event is taken for an immigrant with its probability given the particle.
    """
    w, b, edges, areas = kernel
    (shape, whole, seeded), listed = law, len(areas) > 0
    sums, lists, counts = np.zeros((size, len(w))), np.zeros((size, 4, 2)), np.zeros(size, np.int64)
    logs, due, heights, total = np.zeros(size), np.zeros(size), np.zeros(size), 0.0
    jumps, kept = w * b, np.empty(len(w))
    for i in range(len(gaps)):
        for j in range(len(w)):
            kept[j] = decay(b[j] * gaps[i])
        hidden = range(pieces.edges[i], pieces.edges[i + 1]) if len(pieces.edges) else range(0)
        for k in range(size):
            outside = immigrant_rates[i - 1] if i else seeded
            if outside > 0 and (
                i == 0 or rng.random() * (outside + other_rates[i - 1] + heights[k]) < outside
            ):
                mark = _mark(shape, rng)
                lists = _add(sums, lists, counts, k, b, 0.0, mark, listed)
                due[k] += mark * whole
            for j in range(len(w)):
                sums[k, j] *= kept[j]
            for j in range(counts[k]):
                lists[k, j, _AGE] += gaps[i]
            for piece in hidden:
                age = rng.standard_exponential() / pieces.rates[piece]
                while age < pieces.lengths[piece]:
                    mark, lag = _mark(shape, rng), pieces.behind[piece] + age
                    lists = _add(sums, lists, counts, k, b, lag, mark, listed)
                    due[k] += mark * whole
                    age += rng.standard_exponential() / pieces.rates[piece]
            if listed:
                left, heights[k] = _from_list(lists, counts, k, edges, areas, whole)
            else:
                left, heights[k] = dot(w, sums[k]), dot(jumps, sums[k])
            logs[k], due[k] = logs[k] - due[k] + left, left
            if i < len(gaps) - 1:
                logs[k] += math.log(immigrant_rates[i] + other_rates[i] + heights[k])
        top = largest(logs)
        if top == -math.inf:
            return top
        mass = square = 0.0
        for k in range(size):
            weight = decay(min(top - logs[k], 400.0))
            mass, square = mass + weight, square + weight * weight
        if mass * mass < 0.5 * size * square or i == len(gaps) - 1:
            total += top + math.log(mass / size)
            _resample(logs, top, mass, rng.random(), (sums, lists, counts, due, heights))
    return total


@jit
def _mark(shape: float, rng: np.random.Generator) -> float:
    return rng.gamma(shape, 1 / shape) if shape < math.inf else 1.0


@jit
def _add(
    sums: Floats, lists: Floats, counts: Ints, k: int, b: Floats, age: float, y: float, listed: bool
) -> Floats:
    """Give particle k an immigrant; returns the lists, which may have had to grow."""
    for j in range(len(b)):
        sums[k, j] += y * decay(b[j] * age)
    if listed:
        if counts[k] == lists.shape[1]:
            lists = np.concatenate((lists, lists), axis=1)
        lists[k, counts[k], _AGE], lists[k, counts[k], _MARK] = age, y
        counts[k] += 1
    return lists


@jit
def _from_list(
    lists: Floats, counts: Ints, k: int, edges: Floats, areas: Floats, whole: float
) -> tuple[float, float]:
    """Particle k's offspring that are due, and its intensity. Spent immigrants are dropped."""
    left, height, count = 0.0, 0.0, 0
    for j in range(counts[k]):
        age, mark = lists[k, j, _AGE], lists[k, j, _MARK]
        if age < edges[-1]:
            lists[k, count, _AGE], lists[k, count, _MARK], count, cell = age, mark, count + 1, 0
            while age >= edges[cell + 1]:
                cell += 1
            width, area, slope = edges[cell + 1] - edges[cell], 0.0, 0.0
            x = (age - edges[cell]) / width
            for power in range(areas.shape[1] - 1, -1, -1):
                slope, area = slope * x + area, area * x + areas[cell, power]
            left, height = left + mark * (whole - area), height + mark * max(slope, 0.0) / width
    counts[k] = count
    return left, height


@jit
def _resample(logs: Floats, top: float, mass: float, shift: float, particles: _Particles) -> None:
    """Systematic resampling, in place: further copies take the places of particles with none."""
    sums, lists, counts, due, heights = particles
    size, reached, taken, empty = len(logs), 0.0, 0, 0
    copies = np.empty(size, np.int64)
    for k in range(size):
        reached += decay(min(top - logs[k], 400.0))
        now = min(int(reached / mass * size + shift), size)
        copies[k], taken, logs[k] = now - taken, now, 0.0
    for k in range(size):
        for _ in range(copies[k] - 1):
            while copies[empty] > 0:
                empty += 1
            copies[empty], counts[empty] = 1, counts[k]
            due[empty], heights[empty] = due[k], heights[k]
            for j in range(sums.shape[1]):
                sums[empty, j] = sums[k, j]
            for j in range(counts[k]):
                lists[empty, j, _AGE], lists[empty, j, _MARK] = (
                    lists[k, j, _AGE],
                    lists[k, j, _MARK],
                )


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

    >>> import streamhawkes as sh
    >>> burst = sh.ExpSum(weights=[1, 1], decays=[2, 8])
    >>> model = sh.Model(immigration=sh.ShotNoise(rate=1, kernel=burst))
    >>> exponential_bursts(model, [0.0, 0.1, 0.3, 2.0], seed=1).model.immigration.kernel.weights
    (2.0,)
    """
    from scipy.optimize import minimize_scalar

    shots, rng = shot_noise_of(model), generator(seed)
    check_combination(covariates=bool(model.effects), exponential_bursts=True)
    particles, size = whole_number("particles", particles, 2), shots.kernel.branching_ratio
    if single_decay(shots.kernel) is not None:
        return Conversion(model, 0.0, 0.0, 0.0)
    if times is None:
        if not 0 < model.mean_rate < math.inf:
            raise InputError("the model has no steady rate to simulate at; pass events as `times`")
        start = float(steps_of(shots.rate).edges[0])
        end = start + _SIMULATED_EVENTS / model.mean_rate
        times = simulate(model, end, start=start, seed=rng)
    windows = windows_for(model, times, start, end, ties, marks=marks)
    median = median_delay(shots.kernel)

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
