"""Plots against time."""

import numpy as np
from matplotlib.axes import Axes

from streamhawkes._base import Floats, ModelError
from streamhawkes.model import MultiPoisson, PeriodicRate, steps_of
from streamhawkes.report._subject import CAUSES, Anatomy, Result, Subject, anatomy_of, subject_of
from streamhawkes.report._words import percent, stamp, visible
from streamhawkes.report.plots import _axes
from streamhawkes.report.plots._axes import BLUE, GREEN, GREY, ORANGE, SERIES

_MOST_DIVIDERS = 40


def plot_intensity(ax: Axes, result: Result) -> None:
    """The events' rate and the model's mean intensity, in equal bins over the whole record."""
    subject = subject_of(result)
    edges, events = subject.timeline.edges, subject.timeline.events
    widths = np.diff(edges) / subject.pace[0]
    counts = np.diff(np.r_[0, np.searchsorted(events, edges[1:-1], "right"), len(events)])
    modelled = np.diff(subject.replayed.compensator[: len(edges)]) / widths
    x, name = _along(ax, subject, edges)
    bars = ax.stairs(counts / widths, x, fill=True, color=GREY, alpha=0.4, linewidth=0)
    line = ax.stairs(modelled, x, baseline=None, color=BLUE, linewidth=1.2)
    _axes.heights(ax, np.r_[modelled, counts / widths], modelled)
    _axes.label(ax, name, f"events per {subject.pace[1]}")
    _axes.legend(ax, [(bars, "events"), (line, "model's intensity")])


def plot_close_up(ax: Axes, result: Result) -> None:
    """The intensity over 60 events from the middle of the record, with a tick at each event."""
    subject = subject_of(result)
    owner, rows, times = subject.timeline.close_up
    window, intensity = subject.windows[owner], subject.replayed.intensity
    intensity = intensity[len(subject.timeline.edges) :] * subject.pace[0]
    if not len(times):
        return _axes.say_why_empty(ax, "no time passes between these events")
    events = window.times[rows]
    first = min(times[0], events.min(initial=np.inf))
    drawn, name = _axes.clock(ax, window.origin_ns, np.r_[first, times, events])
    x, ticks = drawn[1 : len(times) + 1], drawn[len(times) + 1 :]
    entries = [(ax.plot(x, intensity, color=BLUE, linewidth=1.1)[0], "intensity")]
    kinds = [(np.ones(len(events), bool), "events", GREY)]
    if window.codes is not None and len(window.types) <= len(SERIES):
        named = enumerate(window.types)
        kinds = [(window.codes[rows] == k, visible(kind, 14), SERIES[k]) for k, kind in named]
    for chosen, kind, colour in kinds:
        place = ticks[chosen], np.full(chosen.sum(), 0.035)
        rug = ax.plot(*place, "|", color=colour, markersize=9, transform=ax.get_xaxis_transform())
        entries.append((rug[0], kind))
    ax.margins(x=0.01)
    # A hazard may be unbounded just after an event, so the scale is set by what lasts a while.
    lasting = intensity[np.diff(times, prepend=first) > 1e-7 * (times[-1] - first)]
    _axes.heights(ax, lasting, np.interp(np.linspace(first, times[-1], 500), times, intensity))
    # The events' ticks get a strip of their own below the curve.
    low, high = ax.get_ylim()
    ax.set_ylim(low * (low / high) ** 0.08 if ax.get_yscale() == "log" else -0.1 * high, high)
    _axes.label(ax, name, f"events per {subject.pace[1]}")
    _axes.legend(ax, entries)


def plot_shares(ax: Axes, result: Result) -> None:
    """The shares of the events that came from outside, in bursts and by self-excitation."""
    subject = subject_of(result)
    events = subject.timeline.events
    if not len(events):
        return _axes.say_why_empty(ax, "no events after the start")
    bins = int(np.clip(len(events) // 25, 1, 60))
    cuts = np.arange(bins + 1) * len(events) // bins
    shares = np.add.reduceat(subject.causes, cuts[:-1], axis=1) / np.diff(cuts)
    x, name = _along(ax, subject, np.r_[0, events[cuts[1:-1]], subject.timeline.duration])
    floor, entries = np.zeros(bins), []
    for k, colour in enumerate((ORANGE, GREEN, BLUE)):
        if k == 0 or subject.shares[k] > 1e-9:
            top = floor + 100 * shares[k]
            band = ax.stairs(top, x, baseline=floor, fill=True, color=colour, alpha=0.75, lw=0)
            entries.append((band, f"{CAUSES[k]} {percent(subject.shares[k])}"))
            floor = top
    ax.set_ylim(0, 100)
    _axes.label(ax, name, "% of events")
    _axes.legend(ax, entries)


def plot_rate(ax: Axes, result: Result | Anatomy) -> None:
    """The rate of Poisson immigrants or shots: over one period if it has one, else the record."""
    subject = anatomy_of(result)
    if (rate := subject.traits.rate) is None:
        kind = subject.model.immigration.kind
        raise ModelError(f"{kind} immigration has no one rate to plot against time")
    if isinstance(rate, PeriodicRate):
        x, name = np.linspace(0, rate.period, 1441), "time into the period"
        moments = rate.phase + (x[1:] + x[:-1]) / 2
        if subject.in_seconds and rate.period == 86_400:
            moments = (x[1:] + x[:-1]) / 2
            x, name = x / 3600, "hour of the day (UTC)"
            ax.set_xticks(range(0, 25, 3))
        elif subject.in_seconds:
            name += " (s)"
        ax.set_xlim(x[0], x[-1])
    elif not isinstance(subject, Subject):
        x, name = steps_of(rate).edges, "time (s)" if subject.in_seconds else "time"
        moments = (x[1:] + x[:-1]) / 2
    else:
        edges = np.linspace(0, subject.timeline.duration, 1001)
        owners, times = subject.timeline.locate((edges[1:] + edges[:-1]) / 2)
        origins = np.array([window.origin_ns / 1e9 for window in subject.windows])
        moments = times + origins[owners]
        x, name = _along(ax, subject, edges)
    law = subject.model.immigration
    if isinstance(law, MultiPoisson) and len(law.types) <= len(SERIES):
        each = (
            np.array([steps_of(of_type).before(moments) for of_type in law.rates]) * subject.pace[0]
        )
        entries = [
            (ax.stairs(row, x, baseline=None, color=colour, linewidth=1.6), visible(kind, 14))
            for row, kind, colour in zip(each, law.types, SERIES, strict=False)
        ]
        values = each.ravel()
        _axes.legend(ax, entries)
    else:
        values = steps_of(rate).before(moments) * subject.pace[0]
        ax.stairs(values, x, fill=True, color=ORANGE, alpha=0.15, linewidth=0)
        ax.stairs(values, x, baseline=None, color=ORANGE, linewidth=1.6)
    _axes.heights(ax, values, values)
    _axes.label(ax, name, f"arrivals per {subject.pace[1]}")


def _along(ax: Axes, subject: Subject, positions: Floats) -> tuple[Floats, str]:
    """Set the x axis for rising positions that span the timeline; as `_axes.clock`."""
    windows, starts = subject.windows, subject.timeline.starts
    if len(windows) == 1:
        x, name = _axes.clock(ax, windows[0].origin_ns, windows[0].start + positions)
    else:
        x, name = _axes.clock(ax, 0, positions)[0], f"{len(windows):,} realisations, end to end"
        if len(windows) <= _MOST_DIVIDERS:
            ax.vlines(starts[1:-1], 0, 1, GREY, "dotted", lw=1, transform=ax.get_xaxis_transform())
        if subject.in_seconds:
            most = max(2, int(ax.bbox.width / ax.figure.dpi / 1.2))
            marks = np.linspace(0, starts[-1], most, endpoint=False)
            picked = np.unique(np.searchsorted(starts[:-1], marks, "right") - 1)
            picked = picked[np.diff(starts[picked], append=np.inf) > 0.7 * marks[1]]
            stamps = [stamp(windows[k].origin_ns, windows[k].start) for k in picked]
            ax.set_xticks(starts[picked], [text.replace(" ", "\n") for text in stamps])
    ax.set_xlim(x[0], x[-1])
    return x, name
