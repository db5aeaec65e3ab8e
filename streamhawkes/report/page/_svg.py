"""A plot as SVG that stands inside a page and takes the page's font and text colour."""

import io
import threading
import warnings
from collections.abc import Callable
from typing import Any
from xml.etree import ElementTree

from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from streamhawkes.report._subject import Subject
from streamhawkes.report.page._html import Markup

# matplotlib takes these only from its global settings, so they are lent to one plot at a time.
_SETTINGS: dict[str, Any] = {"svg.fonttype": "none", "font.size": 9, "axes.unicode_minus": False}
_LOCK = threading.Lock()


def render(
    plot: Callable[[Axes, Subject], None], subject: Subject, size: tuple[float, float], name: str
) -> Markup:
    """Draw a plot of a size in inches. `name` describes it to a screen reader."""
    drawn, salt = io.BytesIO(), {"svg.hashsalt": f"{name} {size}"}
    with _LOCK, style.context(["default", _SETTINGS | salt]), warnings.catch_warnings():
        # The browser draws the text, and has fonts for scripts that matplotlib lacks.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = Figure(figsize=size)
        plot(figure.add_subplot(), subject)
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
    root.attrib = {"viewBox": root.attrib["viewBox"], "role": "img", "aria-label": name}
    return Markup(ElementTree.tostring(root, "unicode"))
