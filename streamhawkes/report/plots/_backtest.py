"""A backtest's scores at one horizon."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from streamhawkes.backtest import BASELINES, MOVING_AVERAGE, HorizonScores, Trace
from streamhawkes.report.plots._axes import (
    BLUE,
    GREY,
    ORANGE,
    SERIES,
    clock,
    label,
    legend,
    say_why_empty,
)

_NAMES = ("adaptive", "learning", "refitted", "frozen")
_COLOURS = dict(zip(_NAMES, SERIES, strict=False))
# One side that explodes must not flatten the others.
_WORST_SHOWN = 1.5


def plot_losses(ax: Axes, at: HorizonScores) -> None:
    """Each loss beside the moving average's, with its 95% interval."""
    names = sorted(
        at.scores.keys() - {MOVING_AVERAGE}, key=lambda name: (-at.scores[name].loss.value, name)
    )
    excesses = [at.scores[name].beside(at.scores[MOVING_AVERAGE]) for name in names]
    values = np.minimum([excess.value for excess in excesses], _WORST_SHOWN)
    margins = [excess.margin if excess.value < _WORST_SHOWN else math.nan for excess in excesses]
    colours = [GREY if name in BASELINES else _COLOURS[name] for name in names]
    ax.barh(names, values, 0.6, xerr=margins, color=colours, alpha=0.6, ecolor=GREY, capsize=2.5)
    ax.axvline(0, color=GREY, linewidth=1)
    ax.set_ylim(-0.7, max(len(names), 3) - 0.3)
    ax.use_sticky_edges = False
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    ax.locator_params(axis="x", nbins=6)
    label(ax, "loss beside the moving average's", "")
    ax.grid(False, axis="y")


def plot_losses_in_time(ax: Axes, at: HorizonScores) -> None:
    """The same, summed from the start of the scored part."""
    average = at.scores[MOVING_AVERAGE].loss_by_block
    if len(average) < 3 or not average.any():
        return say_why_empty(ax, "the scored part is too short")
    x, name = time_axis(ax, at.block_times)
    lines = []
    for side, score in at.scores.items():
        if side != MOVING_AVERAGE:
            excess = np.r_[0, np.cumsum(score.loss_by_block - average)] / average.sum()
            colour, style = (GREY, "--") if side in BASELINES else (_COLOURS[side], "-")
            lines.append((ax.plot(x, excess, style, color=colour, linewidth=1.4)[0], side))
    ax.axhline(0, color=GREY, linewidth=1)
    ax.set_ylim(top=min(ax.get_ylim()[1], _WORST_SHOWN))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    label(ax, name, "extra loss so far")
    legend(ax, lines)


def plot_trace(ax: Axes, trace: Trace) -> None:
    """Some forecasts with their bounds, and what came."""
    x, name = time_axis(ax, trace.times)
    q10, median, q90, q99 = trace.forecasts.quantiles.T
    outer = ax.fill_between(x, q90, q99, color=BLUE, alpha=0.1, linewidth=0)
    inner = ax.fill_between(x, q10, q90, color=BLUE, alpha=0.28, linewidth=0)
    (line,) = ax.plot(x, median, color=BLUE, linewidth=1.1)
    (came,) = ax.plot(x, trace.came, ".", color=ORANGE, markersize=4, clip_on=False)
    ax.set_ylim(0, 1.05 * max(trace.came.max(), min(q99.max(), 2 * trace.came.max()), 1))
    ax.margins(x=0.005)
    label(ax, name, "events in the horizon")
    legend(ax, [(came, "came"), (line, "median"), (inner, "q10 to q90"), (outer, "to q99")])


def time_axis(ax: Axes, times: Any) -> tuple[Any, str]:
    """As `clock`, for times that are nanoseconds or plain numbers."""
    if times.dtype.kind != "i":
        return clock(ax, 0, times)
    origin = int(times[0]) or 1  # An origin of 0 would mean plain numbers.
    return clock(ax, origin, (times - origin) / 1e9)
