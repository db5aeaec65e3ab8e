"""Plots that hold the model against the events."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from streamhawkes._base import Floats, duration
from streamhawkes.report._subject import Result, subject_of
from streamhawkes.report.plots import _axes
from streamhawkes.report.plots._axes import BLUE, GREY

EXPLODED = 1e100
"""A forecast count above this is too large to average or to draw."""

_TOO_FEW = "too few events"
_BAND = "95% band"
_Z = 1.96
_BLOCKS = 40


def plot_qq(ax: Axes, result: Result) -> None:
    """The sorted residuals against the quantiles of Exp(1), with a pointwise 95% band."""
    from scipy.special import betaincinv

    goodness = subject_of(result).goodness
    if goodness is None:
        return _axes.say_why_empty(ax, _TOO_FEW)
    count = len(goodness.residuals)
    # Counted from the largest, so that the points lie evenly along the line and keep the tail.
    places = np.unique(np.geomspace(1, count, 300).round().astype(int))[::-1]
    if count <= 300:
        places = np.arange(count, 0, -1)
    found = np.sort(goodness.residuals)[count - places]
    high, wanted, low = -np.log(betaincinv(places, count + 1 - places, [[0.025], [0.5], [0.975]]))
    band = ax.fill_between(wanted, low, high, color=GREY, alpha=0.25, linewidth=0)
    ax.plot(wanted, wanted, color=GREY, linewidth=1)
    (dots,) = ax.plot(wanted, found, "o", color=BLUE, markersize=3, markeredgewidth=0)
    ax.set_xlim(left=0)
    ax.set_ylim(bottom=0)
    _axes.label(ax, "quantile of Exp(1)", "residual")
    return _axes.legend(ax, [(dots, "residuals"), (band, _BAND)])


def plot_autocorrelation(ax: Axes, result: Result) -> None:
    """The autocorrelations of 1 - exp(-residual), at the lags of the Ljung-Box test."""
    subject = subject_of(result)
    if subject.goodness is None:
        return _axes.say_why_empty(ax, _TOO_FEW)
    values, noise = subject.autocorrelations, _Z / len(subject.goodness.residuals) ** 0.5
    lags, reach = np.arange(1, len(values) + 1), max(2 * noise, 1.15 * np.abs(values).max())
    band = ax.axhspan(-noise, noise, color=GREY, alpha=0.25, linewidth=0)
    ax.axhline(0, color=GREY, linewidth=1)
    bars = ax.bar(lags, values, 0.5, color=BLUE)
    ax.set(xlim=(0.2, len(values) + 0.8), ylim=(-reach, reach))
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    _axes.label(ax, "lag (events)", "autocorrelation")
    return _axes.legend(ax, [(bars, "residuals"), (band, _BAND)])


def plot_count_calibration(ax: Axes, result: Result, *, horizon: float | None = None) -> None:
    """The events that came within a horizon after an event, against the number forecast.

    By default, the horizon is the time in which the next five events typically come.
    """
    subject = subject_of(result)
    replayed = subject.replayed if horizon is None else subject.replay(duration("horizon", horizon))
    if not len(replayed.expected):
        return _axes.say_why_empty(ax, _TOO_FEW)
    if not (replayed.expected < EXPLODED).all():
        return _axes.say_why_empty(ax, "the forecasts explode within the horizon")
    forecast, came, errors = calibration(replayed.expected, replayed.arrived)
    dots = ax.errorbar(forecast, came, _Z * errors, fmt="o", color=BLUE, ms=4.5, elinewidth=1.2)
    both = np.r_[forecast, came]
    low, high = 0.0, 1.08 * max(forecast.max(), (came + _Z * errors).max()) or 1.0
    if both.max() > 20 * both.min() > 0:
        low, high = both.min() / 1.5, both.max() * 1.5
        _axes.logarithmic(ax, "x", low, high)
        _axes.logarithmic(ax, "y", low, high)
    ax.set(xlim=(low, high), ylim=(low, high))
    (line,) = ax.plot([low, high], [low, high], color=GREY, linewidth=1, zorder=1)
    within = subject.length(subject.horizon if horizon is None else horizon)
    _axes.label(ax, f"events forecast within {within}", "events that came")
    return _axes.legend(ax, [(dots, "95% interval"), (line, "perfect")])


def plot_wait_coverage(ax: Axes, result: Result) -> None:
    """How much more often than promised the next event came within each quantile of its wait."""
    waits = np.sort(subject_of(result).replayed.waits)
    if not len(waits):
        return _axes.say_why_empty(ax, _TOO_FEW)
    levels = np.linspace(0, 1, 201)
    excess = 100 * (np.searchsorted(waits, levels, "right") / len(waits) - levels)
    noise = 100 * _Z * np.sqrt(levels * (1 - levels) / len(waits))
    band = ax.fill_between(100 * levels, -noise, noise, color=GREY, alpha=0.25, linewidth=0)
    ax.axhline(0, color=GREY, linewidth=1)
    (line,) = ax.plot(100 * levels, excess, color=BLUE, linewidth=1.6)
    reach = max(1.15 * np.abs(excess).max(), 1.5 * noise.max(), 1.0)
    ax.set(xlim=(0, 100), ylim=(-reach, reach))
    _axes.label(ax, "quantile of the forecast wait (%)", "actual minus promised (points)")
    return _axes.legend(ax, [(line, "waits"), (band, _BAND)])


def calibration(expected: Floats, arrived: Floats) -> tuple[Floats, Floats, Floats]:
    """For groups of like forecasts: their mean, the mean outcome, and the difference's error.

    Neighbouring horizons overlap, so the errors come from blocks of consecutive forecasts.
    """
    count = int(np.clip(len(expected) // 30, 1, 10))
    # Rounding must not part forecasts that are equal.
    rounded = np.round(expected / (expected.max() or 1.0), 12)
    cuts = np.quantile(rounded, np.arange(1, count) / count)
    groups = np.unique(np.searchsorted(cuts, rounded), return_inverse=True)[1]
    sizes = np.bincount(groups)
    forecast, came = np.bincount(groups, expected) / sizes, np.bincount(groups, arrived) / sizes
    blocks = int(np.clip(len(expected) // 20, 2, _BLOCKS))
    misses = np.zeros((len(sizes), blocks))
    places = groups, np.arange(len(expected)) * blocks // len(expected)
    np.add.at(misses, places, arrived - expected - (came - forecast)[groups])
    return forecast, came, np.sqrt((misses**2).sum(axis=1) * blocks / (blocks - 1)) / sizes
