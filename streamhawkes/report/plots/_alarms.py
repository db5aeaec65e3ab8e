"""What a monitor would have paged for, and how soon it caught what was planted."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from streamhawkes.backtest import Activity, Alarms, Incident, span_in_words
from streamhawkes.report._words import fitting_unit
from streamhawkes.report.plots._axes import BLUE, GREEN, ORANGE, label, legend
from streamhawkes.report.plots._backtest import time_axis

_COLOURS = {"surge": ORANGE, "drop": GREEN, "silence": "#c95fa8"}


def plot_pages(ax: Axes, alarms: Alarms) -> None:
    """All the events, under a row of marks for each kind of page."""
    pages, entries = alarms.pages, []
    opened = _activity(ax, alarms.overview, [page.opened for page in pages], room=1.3)
    for row, (kind, colour) in enumerate(_COLOURS.items()):
        if len(x := opened[[page.kind == kind for page in pages]]):
            heights, across = np.full(len(x), 0.96 - 0.07 * row), ax.get_xaxis_transform()
            (marks,) = ax.plot(x, heights, "v", color=colour, markersize=4.5, transform=across)
            entries.append((marks, f"{kind} ({len(x):,})"))
    if entries:
        legend(ax, entries)


def plot_incident(incident: Incident, activity: Activity, ax: Axes, _: object) -> None:
    """The events around one incident."""
    closed = activity.edges[-1] if incident.closed is None else incident.closed
    began, opened, closed = _activity(ax, activity, [incident.began, incident.opened, closed])
    span = ax.axvspan(began, closed, color=_COLOURS[incident.kind], alpha=0.18, linewidth=0)
    line = ax.axvline(opened, color=_COLOURS[incident.kind], linewidth=1.4)
    legend(ax, [(span, incident.kind), (line, "paged")])


def plot_catches(ax: Axes, alarms: Alarms) -> None:
    """The share of each kind of planted incident that had been caught, by the time since onset."""
    is_dated, entries = alarms.overview.edges.dtype.kind == "i", []
    size, unit = fitting_unit(alarms.planted_length) if is_dated else (1.0, "time units")
    for planted, colour in zip(alarms.planted, reversed(_COLOURS.values()), strict=True):
        delays = np.sort(planted.delays)[: planted.caught]
        x = np.r_[0, delays, alarms.planted_length] / size
        shares = np.r_[np.arange(planted.caught + 1), planted.caught] / len(planted.delays)
        entries.append((ax.step(x, shares, where="post", color=colour)[0], planted.kind))
    ax.set(xlim=(0, alarms.planted_length / size), ylim=(0, 1.03))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    label(ax, f"time since the onset ({unit})", "caught")
    legend(ax, entries)


def _activity(
    ax: Axes, activity: Activity, times: Sequence[float], room: float = 1.06
) -> np.ndarray:
    """Draw the counts, and give those further times as they are drawn."""
    edges, counts = activity
    drawn, name = time_axis(ax, np.r_[edges, np.array(times, edges.dtype)])
    ax.stairs(counts, drawn[: len(edges)], fill=True, color=BLUE, alpha=0.6)
    ax.set(xlim=drawn[[0, len(counts)]], ylim=(0, room * max(np.nan_to_num(counts).max(), 1)))
    ax.locator_params(axis="y", integer=True)
    is_dated = edges.dtype.kind == "i"
    step = (edges[1] - edges[0]) / (1e9 if is_dated else 1)
    label(ax, name, f"events in {span_in_words(step, is_dated)}")
    return np.asarray(drawn[len(edges) :])
