"""The look that the plots share. Every colour reads on a light and on a dark ground."""

from __future__ import annotations

import datetime
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from streamhawkes._types import Floats
from streamhawkes.report._words import has_date, instant, number

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BLUE, ORANGE, GREEN, GREY = "#3b82d6", "#e07b27", "#2a9d78", "#8a919c"
SERIES = (BLUE, ORANGE, GREEN, "#c95fa8", "#8b72de", "#b59a1c")

LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
"""Text properties under which a name such as $x$ is not read as mathematics."""


def label(ax: Axes, x: str, y: str) -> None:
    """Name the axes, and quieten the frame."""
    ax.set_xlabel(x, **LITERAL)
    ax.set_ylabel(y, **LITERAL)
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[["left", "bottom"]].set_color(GREY)
    ax.tick_params(which="both", color=GREY)
    ax.grid(color=GREY, alpha=0.2, linewidth=0.6)
    ax.set_axisbelow(True)


def legend(ax: Axes, entries: Sequence[tuple[Any, str]], columns: int = 3) -> None:
    """A legend above the plot, where it hides nothing."""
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


def excuse(ax: Axes, reason: str) -> None:
    """Say why there is nothing to draw."""
    ax.text(0.5, 0.5, reason, ha="center", va="center", color=GREY, transform=ax.transAxes)
    ax.set_axis_off()


def logarithmic(ax: Axes, which: Literal["x", "y"], low: float, high: float) -> None:
    """A log scale between limits, labelled with plain numbers."""
    from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

    if high < 4 * low:
        low, high = low / 2, high * 2
    ax.set(**{f"{which}scale": "log", f"{which}lim": (low, high)})
    axis = ax.xaxis if which == "x" else ax.yaxis
    subs = (1.0, 2.0, 5.0) if high < 100 * low else (1.0,)
    axis.set_major_locator(LogLocator(subs=subs, numticks=7))
    axis.set_major_formatter(FuncFormatter(lambda value, _: number(value)))
    axis.set_minor_locator(NullLocator())


def heights(ax: Axes, values: Floats) -> None:
    """A y axis for rates: from 0, or logarithmic if their peaks would flatten the rest."""
    shown = values[np.isfinite(values) & (values > 0)]
    if not len(shown):
        return
    if shown.max() > 20 * np.median(shown):
        low = max(shown.min(), 1e-3 * np.median(shown))
        logarithmic(ax, "y", float(low) / 1.5, float(shown.max()) * 1.5)
    else:
        ax.set_ylim(0, 1.06 * shown.max())


def clock(ax: Axes, origin_ns: int, times: Floats) -> tuple[Any, str]:
    """Set the x axis for these times of one realisation. Returns them as drawn, and its name."""
    from matplotlib import dates
    from matplotlib.ticker import MaxNLocator

    most = max(4, math.floor(ax.bbox.width / ax.figure.dpi * 1.1))
    if not origin_ns:
        ax.xaxis.set_major_locator(MaxNLocator(most, steps=[1, 2, 5, 10]))
        ax.ticklabel_format(axis="x", scilimits=(-4, 7))
        return times, "time"
    if np.ptp(times) < 2:
        start = instant(origin_ns, times[0])
        day, _, time = str(start).partition("T")
        ax.xaxis.set_major_locator(MaxNLocator(most, steps=[1, 2, 5, 10]))
        return times - times[0], f"seconds after {day if has_date(origin_ns) else ''} {time}"
    utc, calendar = datetime.UTC, has_date(origin_ns)
    locator: Any = dates.AutoDateLocator(utc, minticks=2, maxticks=most + 1)  # type: ignore[no-untyped-call]
    formatter: Any = dates.ConciseDateFormatter(locator, utc, show_offset=calendar)  # type: ignore[no-untyped-call]
    formatter.formats[5] = formatter.zero_formats[5] = "%H:%M:%S"
    formatter.offset_formats[3:] = ["%Y-%m-%d"] * 3
    if not calendar:
        formatter.zero_formats[3] = "%H:%M"
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(formatter)
    drawn = instant(origin_ns, 0.0) + np.round(times * 1e6).astype("timedelta64[us]")
    return dates.date2num(drawn), "time (UTC)" if calendar else "time of day"  # type: ignore[no-untyped-call]
