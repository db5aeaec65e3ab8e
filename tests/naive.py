"""Slow, obvious twins of the fast recursions: direct sums and quadrature."""

import math
from itertools import pairwise

import numpy as np
from scipy import integrate


def excitation(model, times, t):
    if model.kernel is None:
        return 0.0
    times = np.asarray(times)
    return math.fsum(model.kernel(t - times[times < t]))


def kernel_integral(model, times, begin, end):
    if model.kernel is None:
        return 0.0
    times = np.asarray(times)
    return math.fsum(model.kernel.integral(end - times) - model.kernel.integral(begin - times))


def intensity(model, times, t):
    return model.immigration.rate + excitation(model, times, t)


def compensator(model, times, begin, end):
    return model.immigration.rate * (end - begin) + kernel_integral(model, times, begin, end)


def log_likelihood(model, times, start, end):
    logs = math.fsum(math.log(intensity(model, times, t)) for t in times if t > start)
    return logs - compensator(model, times, start, end)


def integral_from_zero(function, shortest, longest):
    """Adaptive quadrature, one decade at a time."""
    edges = [0, *np.geomspace(shortest, longest, int(math.log10(longest / shortest)) + 2)]
    return math.fsum(
        integrate.quad(function, a, b, epsrel=1e-9, limit=400)[0] for a, b in pairwise(edges)
    )


def mean_wait(model, times):
    lags = times[-1] - np.asarray(times)
    due = model.kernel.integral

    def survival(u):
        return math.exp(-model.immigration.rate * u - np.sum(due(lags + u) - due(lags)))

    return integral_from_zero(
        survival, 1e-3 / max(model.kernel.decays), 50 / model.immigration.rate
    )


def expected_count(model, times, horizon):
    """The mean intensity's differential equation, by a stiff solver."""
    w, b = np.array(model.kernel.weights), np.array(model.kernel.decays)

    def slopes(_, y):
        mean = model.immigration.rate + (w * b) @ y[:-1]
        return np.r_[mean - b * y[:-1], mean]

    sums = np.exp(-np.outer(b, times[-1] - np.asarray(times))).sum(axis=1)
    path = integrate.solve_ivp(
        slopes, (0, horizon), np.r_[sums, 0], "LSODA", rtol=1e-11, atol=1e-13
    )
    return path.y[-1, -1]


def slope(function, point, step=1e-5):
    """Central differences, one row a coordinate."""
    steps = step * np.eye(len(point))
    return np.array([(function(point + h) - function(point - h)) / (2 * step) for h in steps])


def staleness(compensators, half_life):
    """The divergence of a fading table of the gaps' classes from even odds, less chance's."""
    chances = 1 - np.exp(-compensators)
    weights = 0.5 ** (np.arange(len(chances))[::-1] / half_life)
    edges = np.linspace(0, 1, 4), np.linspace(0, 1, 9)
    table = np.histogram2d(np.r_[0, chances[:-1]], chances, edges, weights=weights)[0]
    ratios = np.where(table > 0, 8 * table / table.sum(axis=1, keepdims=True), 1)
    by_chance = 21 / 2 * np.sum(weights**2) / weights.sum() ** 2
    return max(np.sum(table * np.log(ratios)) / weights.sum() - by_chance, 0)
