"""Autocorrelations and partial autocorrelations, of a series or of a model."""

import math

import numpy as np
from numpy.typing import ArrayLike

from streamhawkes._base import Floats, InputError, ModelError, whole_number
from streamhawkes.counts._inarma import INARMA, checked_counts


def acf(source: INARMA | ArrayLike, lags: int = 20) -> Floats:
    """The autocorrelation at the lags 0 to `lags`: a model's own, or that of a series of counts.

    >>> acf(INARMA(rate=1.0, ar=[0.5]), 2).round(3).tolist()
    [1.0, 0.5, 0.25]
    """
    lags = whole_number("lags", lags, 0)
    covariances = _of_model(source, lags) if isinstance(source, INARMA) else _sampled(source, lags)
    if covariances[0] <= 0:
        raise InputError("the counts never change, so they have no correlations")
    return np.asarray(covariances / covariances[0])


def pacf(source: INARMA | ArrayLike, lags: int = 20) -> Floats:
    """The partial autocorrelation at the lags 0 to `lags`, by Durbin and Levinson's recursion."""
    correlations = acf(source, lags)
    partial, weights, variance = np.ones(len(correlations)), np.empty(0), 1.0
    for k in range(1, len(correlations)):
        partial[k] = last = (correlations[k] - weights @ correlations[k - 1 : 0 : -1]) / variance
        weights, variance = np.r_[weights - last * weights[::-1], last], variance * (1 - last**2)
    return partial


def _sampled(counts: ArrayLike, lags: int) -> Floats:
    values = checked_counts(counts)
    if lags >= len(values):
        raise InputError(f"lags is {lags}, but there are only {len(values)} counts; give fewer")
    spectrum = np.fft.rfft(values - values.mean(), 2 * len(values))
    return np.fft.irfft(np.abs(spectrum) ** 2)[: lags + 1]


def _of_model(model: INARMA, lags: int) -> Floats:
    """X_l - sum ar X is the immigrants' moving average, plus the thinnings' white noise.

    That noise has the variance mean - rate, and is uncorrelated with the immigrants.
    """
    if model.mean == math.inf:
        raise ModelError(f"ar adds up to {sum(model.ar):.4g}; only below 1 are there correlations")
    ar, ma, p, q = np.array(model.ar), np.r_[1.0, model.ma], len(model.ar), len(model.ma)
    driving = model.rate * np.correlate(ma, ma, "full")
    driving[q] += model.mean - model.rate
    # Yule and Walker's equations give the autoregression's covariances under unit noise.
    system, ranks = np.eye(p + 1), np.arange(p + 1)
    for j in range(p):
        system[ranks, np.abs(ranks - j - 1)] -= ar[j]
    unit = np.r_[np.linalg.solve(system, ranks == 0), np.zeros(lags + q)]
    for k in range(p + 1, len(unit)):
        unit[k] = ar @ unit[k - 1 : k - p - 1 : -1]
    return np.convolve(unit[np.abs(np.arange(-q, lags + q + 1))], driving, "valid")
