"""Warnings about a fit to counts (cycles, trends, short series, misfit), each with its remedy."""

import math
from collections.abc import Iterator

import numpy as np

from streamhawkes._base import Floats
from streamhawkes._numeric.periodogram import LEAST_BINS, Periodogram, f_tail
from streamhawkes.counts._likelihood import Series

_MOST_BINS = 1 << 16
_NEAR_CRITICAL = 0.95
_LEVEL = 0.005


def advice(series: Series, point: Floats) -> list[str]:
    """The warnings, the gravest first."""
    ar = point[1 : 1 + series.p]
    ratio = float(ar.sum())
    memory = series.q + float(ar @ np.arange(1, series.p + 1)) / max(1 - ratio, 0.02)
    found = list(_rate(series, memory))
    if ratio >= _NEAR_CRITICAL:
        state = "not stationary" if ratio >= 1 else "near-critical, and long forecasts are unsure"
        found.append(f"ar sums to {ratio:.4g}, so the model is {state}; a trend also does this")
    elif not found and 25 * memory > len(series.counts):
        found.append(
            f"the series is short beside the model's memory of {memory:.2g} bins, so the estimates "
            "are biased and their errors unsure; give more counts"
        )
    return found + (list(_misfit(series, point)) if series.q == 0 else [])


def _rate(series: Series, memory: float) -> Iterator[str]:
    # The rise from an empty past is no trend.
    first = 0 if series.before else min(math.ceil(3 * memory), len(series.counts) // 4)
    counts = series.counts[first:][-_MOST_BINS:].astype(float)
    if len(counts) < LEAST_BINS or not counts.any():
        return
    periodogram = Periodogram(counts - counts.mean(), float(counts.sum()))
    effect = "which the model takes for clusters" if series.p + series.q else "and the model none"
    if peak := periodogram.cycle(len(counts) / 2):
        yield (
            f"the counts have a cycle of {len(counts) / peak.cycles:.4g} bins, {effect}; use bins "
            'of a whole cycle, or fit the events with `rate="periodic"`'
        )
    if change := periodogram.drift():
        yield (
            f"the counts have a trend, {effect}: the busiest part has {change:.3g} times the mean "
            'of the quietest; fit a shorter series, or the events with `rate="smooth"`'
        )


def _misfit(series: Series, point: Floats) -> Iterator[str]:
    """Without bursts each count is Poisson given the earlier ones, and has a Pearson residual."""
    counts, known, rate, _ = series.given(point)
    means = np.maximum(rate + known, 1e-12)[series.p :]
    if (size := len(means)) < LEAST_BINS + 2 * series.p:
        return
    misses = counts[series.p :] - means
    # The count stands in for its mean, which spares the statistic the noise of rare events.
    excess = float(np.mean((misses**2 - counts[series.p :]) / means))
    if excess > 0.1 and f_tail(1 + excess, size) < _LEVEL:
        yield (
            f"the counts vary {1 + excess:.3g} times as much as the model allows, so the errors "
            "are too small; add bursts with `q`, or use narrower bins"
        )
    residuals, lags = misses / np.sqrt(means), series.p + min(10, size // 5)
    sums = np.array([residuals[k:] @ residuals[:-k] for k in range(1, lags + 1)])
    statistic = size * float(np.sum((sums / (residuals @ residuals + 1e-300)) ** 2))
    if f_tail(statistic / (lags - series.p), lags - series.p) < _LEVEL:
        yield "the residuals are correlated, so the model lacks a lag; raise `p` or `q`"
