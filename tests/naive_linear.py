"""Slow, obvious twins of the linear methods: sums over all pairs, and closed forms."""

import numpy as np
from scipy import integrate

import streamhawkes as sh
from streamhawkes._numeric.branching import Budget
from streamhawkes.simulate._draws import Draws
from streamhawkes.simulate._signed import by_signed_thinning

TWO_TYPES = sh.Model(
    immigration=sh.MultiPoisson(types=("a", "b"), rates=(0.5, 1.5)),
    kernel=sh.MultiExpSum(weights=[[0.3, 0.05], [0.4, 0.2]], decays=[[2.0, 3.0], [4.0, 2.5]]),
)
"""No symmetry, in the rates, the weights or the decays, can hide a transposed matrix."""


def damped_sine(lags):
    """The kernel of the linear-prediction paper's Example 2."""
    return np.exp(-3 * lags) * np.sin(6 * lags)


def simulate_signed(predictor, end, seed, limit=10**7):
    return by_signed_thinning(
        predictor, Draws(0.0, end, np.random.default_rng(seed), Budget(limit, 0.0))
    )


def counts_after(times, at, horizon):
    return np.searchsorted(times, at + horizon, "right") - np.searchsorted(times, at, "right")


def binned_covariance(realisations, step, cells, size):
    """Mean products of centred counts, bin by bin. A realisation is (times, codes, duration)."""
    events = sum(np.bincount(codes, minlength=size) for _, codes, _ in realisations)
    rates = events / sum(duration for *_, duration in realisations)
    products, exposure = np.zeros((cells, size, size)), np.zeros(cells)
    for times, codes, duration in realisations:
        ticks = (times / step).astype(int)
        starts = step * np.arange(int(duration / step) + 1)
        widths = np.minimum(duration - starts, step)
        counts = np.zeros((len(starts), size))
        np.add.at(counts, (ticks, codes), 1)
        centred = counts - np.outer(widths, rates)
        for k in range(1, min(cells, len(starts))):
            products[k] += centred[k:].T @ centred[:-k]
            exposure[k] += widths[k:] @ widths[:-k]
        for t, tick, i in zip(times, ticks, codes, strict=True):
            products[0, i] += np.bincount(codes[(ticks == tick) & (times < t)], minlength=size)
            products[0, i] -= rates * (t - starts[tick])
            products[0, :, i] -= rates * (starts[tick] + widths[tick] - t)
        products[0] += np.outer(rates, rates) * (widths @ widths) / 2
        exposure[0] += widths @ widths / 2
    return products / exposure[:, None, None]


def rate_after_events(times, codes, size, edges, end, blocks=50):
    """For each block of time: events (bin, i, j) of type i in a bin of lags after one of type j.

    The counts are per unit of lag and of time, so their mean is C + L L^T.
    """
    reach = end - edges[-1]
    out = np.zeros((blocks, len(edges) - 1, size, size))
    for i, j in np.ndindex(size, size):
        firsts = times[(codes == j) & (times < reach)]
        found = np.diff(np.searchsorted(times[codes == i], firsts[:, None] + edges, "right"))
        np.add.at(out[:, :, i, j], (firsts / reach * blocks).astype(int), found)
    return out / np.diff(edges)[:, None, None] / (reach / blocks)


def arma_covariance(mu, gamma, a, eta, b, lags):
    """The closed form for unmarked bursts and one decay on each side."""
    rate, r, q = mu * (1 + gamma) / (1 - eta), b * (1 - eta), mu * gamma * a * (1 + gamma / 2)
    own = (b**2 - r**2) / (2 * r) * (rate + 2 * a * q / (a**2 - r**2))
    return own * np.exp(-r * lags) + q * (b**2 - a**2) / (r**2 - a**2) * np.exp(-a * lags)


def count_variance(covariance, rate, horizon):
    """The variance of the count in a window, from the covariance density."""
    inner = integrate.quad(lambda u: (horizon - u) * covariance(u), 0, horizon, limit=200)[0]
    return rate * horizon + 2 * inner
