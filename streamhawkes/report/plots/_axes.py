"""The look that the plots share. Every colour reads on a light and on a dark ground."""

import datetime
import math
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from streamhawkes._base import Floats
from streamhawkes.report._words import has_date, instant, length, number

BLUE, ORANGE, GREEN, GREY = "#3b82d6", "#e07b27", "#2a9d78", "#8a919c"
SERIES = (BLUE, ORANGE, GREEN, "#c95fa8", "#8b72de", "#b59a1c")

LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
"""Text properties under which a name such as $x$ is not read as mathematics."""

_LENGTH_MARKS = (
    *((10.0**power, length(10.0**power, True)) for power in range(-9, 2)),
    (60.0, "1 min"),
    (600.0, "10 min"),
    (3600.0, "1 h"),
    (21_600.0, "6 h"),
    (86_400.0, "1 day"),
    (604_800.0, "1 week"),
    (2_629_800.0, "1 month"),
    (31_557_600.0, "1 year"),
    (315_576_000.0, "10 years"),
)


def label(ax: Axes, x: str, y: str) -> None:
    """Name the axes, and quieten the frame."""
    ax.set_xlabel(x, **LITERAL)
    ax.set_ylabel(y, **LITERAL)
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[["left", "bottom"]].set_color(GREY)
    ax.tick_params(which="both", color=GREY)
    ax.grid(color=GREY, alpha=0.2, linewidth=0.6)
    ax.set_axisbelow(True)


def legend(ax: Axes, entries: Sequence[tuple[Any, str]]) -> None:
    """A legend above the plot, where it hides nothing, in as many columns as fit."""
    points = 72 * ax.bbox.width / ax.figure.dpi
    ems = points / ax.xaxis.label.get_fontproperties().get_size_in_points()
    widths, columns = [len(name) for _, name in entries], len(entries)
    while columns > 1 and sum(0.55 * p.max() + 2.5 for p in np.array_split(widths, columns)) > ems:
        columns -= 1
    # matplotlib drops an entry whose label starts with an underscore, so the labels come after.
    made = ax.legend(
        [artist for artist, _ in entries],
        ["-"] * len(entries),
        loc="lower left",
        bbox_to_anchor=(0, 1.01),
        ncols=columns,
        frameon=False,
        borderaxespad=0,
        borderpad=0.1,
        handlelength=1.2,
        handletextpad=0.5,
        columnspacing=1.2,
    )
    for text, (_, name) in zip(made.get_texts(), entries, strict=True):
        text.set(text=name, **LITERAL)


def say_why_empty(ax: Axes, reason: str) -> None:
    """Say why there is nothing to draw."""
    ax.text(0.5, 0.5, reason, ha="center", va="center", color=GREY, transform=ax.transAxes)
    ax.set_axis_off()


def logarithmic(ax: Axes, which: Literal["x", "y"], low: float, high: float) -> None:
    """A log scale between limits, labelled with plain numbers."""
    if high < 4 * low:
        low, high = low / 2, high * 2
    # Limits first: to scale itself to values that all but underflow, matplotlib would reach 0.
    ax.set(**{f"{which}lim": (low, high)})
    ax.set(**{f"{which}scale": "log"})
    axis = ax.xaxis if which == "x" else ax.yaxis
    subs = (1.0, 2.0, 5.0) if high < 100 * low else (1.0,)
    axis.set_major_locator(LogLocator(subs=subs, numticks=7))
    axis.set_major_formatter(FuncFormatter(_tick))
    axis.set_minor_locator(NullLocator())


def lengths(ax: Axes, low: float, high: float, name: str, in_seconds: bool) -> str:
    """A logarithmic x axis for lengths of time. Returns its name."""
    logarithmic(ax, "x", low, high)
    if not in_seconds:
        return f"{name} (time units)"
    marks = [(value, text) for value, text in _LENGTH_MARKS if low <= value <= high]
    if len(marks) < 3:
        return f"{name} (s)"
    values, texts = zip(*marks[:: math.ceil(len(marks) / 6)], strict=True)
    ax.set_xticks(values, texts)
    return name


def heights(ax: Axes, values: Floats, usual: Floats) -> None:
    """A y axis for rates: from 0, or logarithmic if their peaks would flatten the usual ones."""
    shown = values[(values > 1e-200) & (values < 1e200)]
    if not len(shown):
        return
    typical = np.median(usual[usual > 0]) if (usual > 0).any() else 0.0
    if shown.max() > 20 * typical:
        low = max(shown.min(), 1e-3 * typical, 1e-9 * shown.max())
        logarithmic(ax, "y", float(low) / 1.5, float(shown.max()) * 1.5)
    else:
        ax.set_ylim(0, 1.06 * shown.max())
        ax.yaxis.set_major_formatter(_tick)


def _tick(value: float, _: object) -> str:
    return number(value) if value < 1e5 else f"{value:.3g}".replace("e+0", "e").replace("e+", "e")


def clock(ax: Axes, origin_ns: int, times: Floats) -> tuple[Any, str]:
    """Set the x axis for these times of one realisation. Returns them as drawn, and its name."""
    most = max(4, math.floor(ax.bbox.width / ax.figure.dpi * 1.4))
    if not origin_ns:
        ax.xaxis.set_major_locator(MaxNLocator(most, steps=[1, 2, 5, 10]))
        far_from_zero = bool(np.ptp(times) < 1e-5 * abs(times[0]))
        ax.ticklabel_format(axis="x", scilimits=(-4, 7), useOffset=far_from_zero)
        return times, "time"
    if np.ptp(times) < 2:
        day, _, time = str(instant(origin_ns, times[0])).partition("T")
        ax.xaxis.set_major_locator(MaxNLocator(most, steps=[1, 2, 5, 10]))
        return times - times[0], f"seconds after {day if has_date(origin_ns) else ''} {time}"
    utc, calendar = datetime.UTC, has_date(origin_ns)
    locator: Any = dates.AutoDateLocator(utc, minticks=3, maxticks=most + 1)  # type: ignore[no-untyped-call]
    # Among the default steps, some spans find none that gives so few ticks.
    steps = [1, 2, 5, 10, 20, 30, 60]
    locator.intervald[dates.SECONDLY] = locator.intervald[dates.MINUTELY] = steps
    locator.intervald[dates.HOURLY].append(24)
    locator.intervald[dates.MONTHLY].append(12)
    formatter: Any = dates.ConciseDateFormatter(locator, utc, show_offset=calendar)  # type: ignore[no-untyped-call]
    formatter.formats[5] = formatter.zero_formats[5] = "%H:%M:%S"
    formatter.offset_formats[3:] = ["%Y-%m-%d"] * 3
    if not calendar:
        formatter.zero_formats[3] = "%H:%M"
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(formatter)
    drawn = instant(origin_ns, 0.0) + np.round(times * 1e6).astype("timedelta64[us]")
    return dates.date2num(drawn), "time (UTC)" if calendar else "time of day"  # type: ignore[no-untyped-call]
