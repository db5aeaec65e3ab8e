"""Plots of the model's own curves."""

import numpy as np
from matplotlib.axes import Axes

from streamhawkes._base import ModelError
from streamhawkes._numeric.laws import Law, hazards, residual_lives
from streamhawkes.model import Critical, ExpSum, Fleet, Histogram, Kernel, Omori, Spline
from streamhawkes.report._delays import Link, delay_quantiles, links
from streamhawkes.report._subject import Anatomy, Result, anatomy_of
from streamhawkes.report._words import labels, number
from streamhawkes.report.plots import _axes
from streamhawkes.report.plots._axes import BLUE, GREEN, GREY, ORANGE, SERIES

_MOST_PARTS = 8


def plot_kernel(ax: Axes, result: Result | Anatomy) -> None:
    """What an event adds to the intensity, on log axes. With types, the six strongest links."""
    subject = anatomy_of(result)
    names, found = labels(subject.model.types, 14), links(subject, len(SERIES))
    if not found:
        raise ModelError("the model has no self-excitation, so it has no kernel to plot")
    curves = [(found[0][2], "kernel", BLUE)]
    if names:
        curves = [
            (kernel, f"{names[source]} → {names[target]}", colour)
            for (source, target, kernel), colour in zip(found, SERIES, strict=False)
        ]
    _kernels(ax, subject, curves)


def plot_burst_kernel(ax: Axes, result: Result | Anatomy) -> None:
    """What a shot adds to the intensity under shot-noise immigration, on log axes."""
    subject = anatomy_of(result)
    if subject.burst is None:
        raise ModelError("the model has no bursts, so it has no burst kernel to plot")
    _kernels(ax, subject, [(subject.burst, "burst kernel", GREEN)])


def plot_renewal(ax: Axes, result: Result | Anatomy) -> None:
    """The hazard of the renewal law, beside the Poisson process of the same mean, on log axes."""
    subject = anatomy_of(result)
    if (gaps := subject.traits.gaps) is None:
        raise ModelError('the model has no renewal law to plot; fit `family="renewal"`')
    law = Law.named(*gaps)
    low, high = residual_lives(law, np.zeros(2), np.array([0.005, 7.0]))
    ages = np.geomspace(max(low, 1e-12 * high), high, 300)
    totals, logs = np.empty((2, len(ages)))
    hazards(law, ages, totals, logs)
    rates = np.r_[np.exp(logs), subject.model.immigration.mean_rate] * subject.pace[0]
    (line,) = ax.plot(ages, rates[:-1], color=ORANGE, linewidth=2)
    flat = ax.axhline(rates[-1], color=GREY, linestyle="--", linewidth=1)
    name = _axes.lengths(ax, ages[0], ages[-1], "time since the last arrival", subject.in_seconds)
    _axes.logarithmic(ax, "y", max(rates.min(), 1e-12 * rates.max()) / 1.5, rates.max() * 1.5)
    _axes.label(ax, name, f"arrivals per {subject.pace[1]}")
    _axes.legend(ax, [(line, f"{gaps[0]} hazard"), (flat, "Poisson, same mean")])


def plot_steady(ax: Axes, anatomy: Anatomy) -> None:
    """All that there is to say of a model without a curve of its own."""
    rate = number(anatomy.model.immigration.mean_rate * anatomy.pace[0])
    _axes.say_why_empty(
        ax, f"A steady {rate} events per {anatomy.pace[1]}, which set off no others"
    )


def plot_models(fleet: Fleet, ax: Axes, _: object) -> None:
    """Each model's branching ratio against its rate of arrivals from outside."""
    models = [*fleet.values(), *filter(None, [fleet.default])]
    rates = [model.immigration.mean_rate for model in models]
    ax.scatter(
        rates, [model.branching_ratio for model in models], 14, BLUE, alpha=0.7, linewidths=0
    )
    ax.set_xscale("log" if min(rates) > 0 else "linear")
    _axes.label(ax, "arrivals from outside per time unit", "branching ratio")


def _kernels(ax: Axes, subject: Anatomy, curves: list[tuple[Kernel | Link, str, str]]) -> None:
    ranges = np.array([_lags_shown(kernel, subject) for kernel, _, _ in curves])
    lags = np.geomspace(ranges.min(), ranges.max(), 500)
    entries, top, bottom, per = [], 0.0, np.inf, subject.pace[0]
    for (kernel, name, colour), (first, last) in zip(curves, ranges, strict=True):
        values = per * kernel(lags)
        entries.append((ax.plot(lags, values, color=colour, linewidth=2)[0], name))
        top = max(top, values.max())
        is_shown = (values > 0) & (first <= lags) & (lags <= last)
        bottom = min(bottom, values.min(where=is_shown, initial=np.inf))
    only, colour = curves[0][0] if len(curves) == 1 else None, curves[0][2]
    if isinstance(only, ExpSum | Critical) and 1 < len(only.weights) <= _MOST_PARTS:
        parts = per * np.exp(-np.outer(lags, only.decays)) * only.decays * only.weights
        entries.append((ax.plot(lags, parts, ":", color=colour, lw=1)[0], "its exponentials"))
    if isinstance(only, Histogram | Spline):
        deployed = per * only.as_exp_sum().kernel(lags)
        entries.append((ax.plot(lags, deployed, "--", color=GREY, lw=1)[0], "as deployed"))
    name = _axes.lengths(ax, lags[0], lags[-1], "lag", subject.in_seconds)
    _axes.logarithmic(ax, "y", max(bottom, 1e-16 * top) / 2, top * 2)
    _axes.label(ax, name, f"added events per {subject.pace[1]}")
    _axes.legend(ax, entries)


def _lags_shown(kernel: Kernel | Link, subject: Anatomy) -> tuple[float, float]:
    """Nearly all the offspring's lags; but a power law's tail stops where the record does."""
    low, high = delay_quantiles(kernel, [0.005, 0.999])
    if isinstance(kernel, Omori):
        low = min(low, kernel.offset / 10)
        high = min(high, max(subject.duration, 100 * kernel.offset))
    if isinstance(kernel, Histogram | Spline):
        low, high = min(low, kernel.edges[1] / 2), 1.3 * kernel.edges[-1]
    return low, high
