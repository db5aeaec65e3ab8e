"""Which plots the page shows for a model, how to read each, and their SVG."""

import io
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from streamhawkes._base import counted
from streamhawkes.model import Histogram, Spline
from streamhawkes.report import plots
from streamhawkes.report._delays import links
from streamhawkes.report._subject import Anatomy, Subject
from streamhawkes.report._words import number
from streamhawkes.report.page._html import Markup, tag

HALF, _WIDE = (4.7, 3.1), (10.0, 2.7)
# matplotlib takes these only from its global settings, so they are lent to one plot at a time.
_SETTINGS: dict[str, Any] = {"svg.fonttype": "none", "font.size": 9, "axes.unicode_minus": False}
_LOCK = threading.Lock()


class Panel(NamedTuple):
    """A plot with its words. One with a size in inches of its own goes across the page."""

    plot: Callable[[Axes, Any], None]
    title: str
    caption: str
    size: tuple[float, float] | None = None


def grid(subject: object, panels: Iterable[Panel], wide: bool = False) -> Markup:
    """Panels two abreast, or each across the page. An odd one out goes across too."""
    listed, figures = list(panels), []
    for panel in (panel for panel in listed if panel.size):
        picture = [tag("div", _svg(panel, subject, panel.size or _WIDE), kind="scroll roomy")]
        figures.append(_figure(panel, picture, "card wide"))
    listed = [panel for panel in listed if not panel.size]
    for place, panel in enumerate(listed, 1):
        picture, kind = [_svg(panel, subject, HALF)], "card"
        if wide or (place == len(listed) and place % 2):
            # Shrunk to a narrow window, the wide picture's text could not be read.
            large = tag("div", _svg(panel, subject, _WIDE), kind="large")
            picture, kind = [large, tag("div", *picture, kind="small")], "card wide"
        figures.append(_figure(panel, picture, kind))
    return tag("div", *figures, kind="plots")


def _figure(panel: Panel, picture: list[Markup], kind: str) -> Markup:
    caption = tag("figcaption", panel.caption)
    return tag("figure", tag("h3", panel.title), *picture, caption, kind=kind)


def activity(subject: Subject) -> Iterator[Panel]:
    """The intensity, from afar and close up."""
    edges = subject.timeline.edges
    if len(edges) > 15:
        yield Panel(
            plots.plot_intensity,
            "The whole record",
            f"Means over bins of {subject.length(edges[1])}. The intensity follows the events "
            "that came before it, so look for stretches in which it stays too high or low."
            + _deployed(subject),
        )
    yield Panel(
        plots.plot_close_up,
        "Event by event",
        "The intensity is the rate at which the model expects events at each instant, given all "
        "the earlier ones." + _deployed(subject),
    )


def structure(subject: Anatomy) -> Iterator[Panel]:
    """The parts that this model has."""
    model, excited = subject.model, bool(links(subject, 1))
    if excited and model.types:
        caption = "A cell is the mean number of events that one event sets off directly."
        if len(model.types) <= plots.MOST_NODES:
            caption = (
                "An arrow is the mean number of events that one event sets off directly. "
                f"Links below {plots.FAINTEST:.0%} of the strongest are left out."
            )
        if subject.links is not None:
            caption += " A link in grey may be chance, or may only stand in for another."
        elif subject.fit is not None:
            caption += " These are too many events or types to test here; links() tests them."
        count = len(model.types)
        size = (10.0, min(3.2 + 0.13 * count, 8.4)) if count > plots.MOST_NUMBERED else None
        yield Panel(plots.plot_network, "Which type excites which", caption, size)
    if excited:
        caption = "What one event adds to the intensity as time passes. "
        caption += (
            "Up to six of the strongest links are shown."
            if model.types
            else "On these axes an exponential is a shoulder and a power law is a straight line."
        )
        yield Panel(plots.plot_kernel, "The kernel", caption)
    if subject.burst:
        caption = "What one arrival from outside adds to the intensity, through its burst."
        yield Panel(plots.plot_burst_kernel, "The burst kernel", caption)
    if subject.traits.gaps:
        caption = (
            "The rate of the next arrival from outside. A falling curve means that arrivals "
            "bunch, and a rising one that they keep their distance."
        )
        yield Panel(plots.plot_renewal, "The renewal law", caption)
    if subject.traits.varies:
        caption = "The rate of arrivals from outside, before they set off anything."
        yield Panel(plots.plot_rate, "The outside rate", caption)
    if isinstance(subject, Subject) and (excited or subject.burst):
        caption = (
            "The probable cause of the events, in the light of the whole record. Each step holds "
            "the same number of events."
        )
        yield Panel(plots.plot_shares, "Outside against self-excited", caption)


def residuals() -> Iterator[Panel]:
    """What the two tests look at."""
    yield Panel(
        plots.plot_qq,
        "Residual Q-Q",
        "A residual is a gap, measured in the events that the model expected in it. Points above "
        "the line at the right are silences that the model thought too unlikely.",
    )
    yield Panel(
        plots.plot_autocorrelation,
        "Residual autocorrelation",
        "A run of bars above the band is clustering or a trend that the model has missed. "
        "One bar in twenty leaves the band by chance.",
    )


def forecasts(subject: Subject) -> Iterator[Panel]:
    """The forecasts after each event, against what followed."""
    replayed = subject.replayed
    count, means = counted(len(replayed.expected), "forecast"), ""
    if len(replayed.expected) and replayed.expected.max() < plots.EXPLODED:
        forecast, came = number(replayed.expected.mean()), number(replayed.arrived.mean())
        means = f" On average, {forecast} events were forecast and {came} came."
    yield Panel(
        plots.plot_count_calibration,
        "Counts within a horizon",
        f"{count}, each made just after an event, grouped by size.{means} "
        "Points below the line are forecasts that were too high." + _deployed(subject),
    )
    covered = [f"{np.mean(replayed.waits <= level):.1%}" for level in (0.5, 0.9, 0.99)]
    yield Panel(
        plots.plot_wait_coverage,
        "Waits for the next event",
        "The 50%, 90% and 99% quantiles held {}, {} and {} of the waits. ".format(*covered)
        + "Above zero, events came sooner than forecast."
        + _deployed(subject),
    )


def _deployed(subject: Subject) -> str:
    kernel = subject.model.kernel
    if not isinstance(kernel, Histogram | Spline):
        return ""
    return f" This is the model as deployed: {kernel.as_exp_sum()}."


def _svg(panel: Panel, subject: object, size: tuple[float, float]) -> Markup:
    """A plot of a size in inches, to stand inside the page and take its font and text colour."""
    drawn, salt = io.BytesIO(), {"svg.hashsalt": f"{panel.title} {size}"}
    with _LOCK, style.context(["default", _SETTINGS | salt]), warnings.catch_warnings():
        # The browser draws the text, and has fonts for scripts that matplotlib lacks.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = Figure(figsize=size)
        panel.plot(figure.add_subplot(), subject)
        # Left in place, a layout engine would make savefig draw everything twice.
        figure.tight_layout(pad=0.4)
        figure.set_layout_engine(None)
        figure.savefig(drawn, format="svg", transparent=True, dpi=144)
    root = ElementTree.fromstring(drawn.getvalue())
    for element in root.iter():
        # HTML needs no namespaces, and the groups' ids would repeat from one plot to the next.
        element.tag = element.tag.rpartition("}")[2]
        element.attrib = {key.rpartition("}")[2]: value for key, value in element.items()}
        if element.tag == "g":
            element.attrib.pop("id", None)
        if element.tag != "text":
            element.text = None
        element.tail = None
    for parent in (root, *root.findall("defs")):
        parent[:] = [child for child in parent if child.tag not in ("metadata", "style")]
    root.attrib = {"viewBox": root.attrib["viewBox"], "role": "img", "aria-label": panel.title}
    return Markup(ElementTree.tostring(root, "unicode"))
