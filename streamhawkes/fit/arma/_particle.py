"""The likelihood of shot noise with any burst kernel, estimated by a particle filter.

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
from streamhawkes.events import Bound, Observed, Window, to_windows
from streamhawkes.filters import checked_codes, excitation_of
from streamhawkes.filters.arma import NO_PIECES, Pieces, mark_shape
from streamhawkes.fit.arma._exact import on_clock
from streamhawkes.fit.arma._variant import shot_noise_of
from streamhawkes.model import Histogram, Model, ShotNoise, Spline, basis_of

_MOST_DRAWS = 1e9
_Particles = tuple[Floats, Floats, Ints, Floats, Floats]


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
    """
    particles, runs = whole_number("particles", particles, 2), whole_number("runs", runs, 2)
    windows = to_windows(times, start, end, ties, marks=marks)
    return estimate(model, windows, generator(seed), particles, runs)


def estimate(
    model: Model, windows: list[Window], rng: np.random.Generator, particles: int, runs: int
) -> LikelihoodEstimate:
    """`particle_likelihood` for checked arguments."""
    shots = shot_noise_of(model)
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
    rates = np.array([rate.before(window.scored) * shots.observed, excitation + shots.background])
    law = mark_shape(shots), kernel.branching_ratio, float(window.history and shots.observed)
    found = [_run(gaps, rates, pieces, law, (w, b, edges, areas), size, rng) for _ in range(runs)]
    return np.array([value - integral for value in found])


@jit
def _run(
    gaps: Floats,
    rates: Floats,
    pieces: Pieces,
    law: tuple[float, float, float],
    kernel: tuple[Floats, Floats, Floats, Floats],
    size: int,
    rng: np.random.Generator,
) -> float:
    """One filter; the last gap ends with no event. `rates` has the immigrants' and the others'.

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
            own = rates[0, i - 1] if i else seeded
            if own > 0 and (i == 0 or rng.random() * (own + rates[1, i - 1] + heights[k]) < own):
                mark = _mark(shape, rng)
                lists = _add(sums, lists, counts, k, b, 0.0, mark, listed)
                due[k] += mark * whole
            for j in range(len(w)):
                sums[k, j] *= kept[j]
            for j in range(counts[k]):
                lists[k, j, 0] += gaps[i]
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
                logs[k] += math.log(rates[0, i] + rates[1, i] + heights[k])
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
        lists[k, counts[k], 0], lists[k, counts[k], 1] = age, y
        counts[k] += 1
    return lists


@jit
def _from_list(
    lists: Floats, counts: Ints, k: int, edges: Floats, areas: Floats, whole: float
) -> tuple[float, float]:
    """Particle k's offspring that are due, and its intensity. Spent immigrants are dropped."""
    left, height, count = 0.0, 0.0, 0
    for j in range(counts[k]):
        age, mark = lists[k, j, 0], lists[k, j, 1]
        if age < edges[-1]:
            lists[k, count, 0], lists[k, count, 1], count, cell = age, mark, count + 1, 0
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
                lists[empty, j, 0], lists[empty, j, 1] = lists[k, j, 0], lists[k, j, 1]
