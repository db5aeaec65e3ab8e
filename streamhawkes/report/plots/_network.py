"""Which type of event excites which."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from numpy.typing import NDArray

from streamhawkes._base import Floats, ModelError
from streamhawkes.model import MultiExpSum
from streamhawkes.report._subject import Anatomy, Result, anatomy_of
from streamhawkes.report._words import labels
from streamhawkes.report.plots._axes import BLUE, GREY, LITERAL, SERIES, label, legend

MOST_NODES = 3
FAINTEST = 0.01
"""A link below this share of the strongest gets no arrow."""

MOST_NUMBERED = 7
_MOST_NAMED, _LONGEST_NAME = 40, 24


def plot_network(ax: Axes, result: Result | Anatomy) -> None:
    """The mean offspring of each type in each: arrows for up to three types, and else a matrix.

    Of a fit, a link that its test does not find real is grey.
    """
    subject = anatomy_of(result)
    kernel, types = subject.model.kernel, subject.model.types
    if not isinstance(kernel, MultiExpSum):
        raise ModelError("the model has no links between types to plot; fit it with `types`")
    draw = _arrows if len(types) <= MOST_NODES else _matrix
    draw(ax, labels(types, _LONGEST_NAME), kernel.branching_matrix, subject.doubted)


def _arrows(ax: Axes, names: list[str], matrix: Floats, doubted: NDArray[np.bool_]) -> None:
    """The nodes lie on the unit circle of the complex plane."""
    nodes = -np.exp(-2j * np.pi * np.arange(len(names)) / len(names))
    along, strongest = np.linspace(0, 1, 60), matrix.max()
    for target, source in np.argwhere(matrix > FAINTEST * strongest):
        a, b, weight = nodes[source], nodes[target], matrix[target, source]
        if source == target:
            path = a * (1.16 - 0.16 * np.exp(2j * np.pi * (0.11 + 0.77 * along)))
            place = a * 1.16 + (0.27j if abs(a.imag) < 0.5 else 0.36)
        else:
            path = a + (b - a) * (along + 0.2j * along * (1 - along))
            path = path[(np.abs(path - a) > 0.14) & (np.abs(path - b) > 0.16)]
            place = path[len(path) // 2] + _beside(1j * (b - a) / abs(b - a))
        width, colour = 0.6 + 3.4 * weight / strongest, SERIES[source]
        style = "-"
        if doubted[target, source]:
            width, colour, style = 0.8, GREY, ":"
        heading = (path[-1] - path[-3]) / abs(path[-1] - path[-3])
        size = 0.05 + 0.014 * width
        head = path[-1] + heading * size * np.array([0.3, -0.8 + 0.45j, -0.8 - 0.45j])
        body = path[np.abs(path - path[-1]) > 0.5 * size]
        ax.plot(body.real, body.imag, style, color=colour, linewidth=width, solid_capstyle="butt")
        ax.fill(head.real, head.imag, color=colour, linewidth=0)
        ax.text(place.real, place.imag, f"{weight:.2g}", color=colour, ha="center", va="center")
    dots = [ax.plot(z.real, z.imag, "o", color=SERIES[k], ms=13)[0] for k, z in enumerate(nodes)]
    legend(ax, list(zip(dots, names, strict=True)))
    reach = 1.2 if len(names) > 2 else 0.9
    ax.set(xlim=(-1.7, 1.7), ylim=(-reach, reach), aspect="equal")
    ax.set_axis_off()


def _beside(direction: complex) -> complex:
    """The step from a line to its label, which is wider than it is tall."""
    return complex(0.2 * direction.real, 0.13 * direction.imag)


def _matrix(ax: Axes, names: list[str], matrix: Floats, doubted: NDArray[np.bool_]) -> None:
    shades = LinearSegmentedColormap.from_list("links", [BLUE + "08", BLUE + "c0"])
    real, strongest = np.where(doubted, 0, matrix), matrix.max() or 1.0
    image = ax.imshow(real, shades, vmin=0, vmax=strongest, interpolation="nearest", aspect="auto")
    bar = ax.figure.colorbar(image, ax=ax, label="mean offspring")
    bar.ax.spines[:].set_visible(False)
    bar.ax.tick_params(color=GREY)
    label(ax, "an event of this type", "sets off this type")
    ax.grid(False)
    if len(names) <= MOST_NUMBERED:
        for (row, column), weight in np.ndenumerate(matrix):
            look: dict[str, Any] = (
                {"color": GREY, "style": "italic"} if doubted[row, column] else {}
            )
            ax.text(column, row, f"{weight:.2f}", ha="center", va="center", size="small", **look)
    else:
        rows, columns = np.nonzero(doubted & (matrix > 0))
        ax.scatter(columns, rows, 40 * matrix[rows, columns] / strongest, GREY, linewidths=0)
    if len(names) <= _MOST_NAMED:
        small = {"fontsize": "small", **LITERAL}
        ax.set_xticks(
            range(len(names)), names, rotation=45, ha="right", rotation_mode="anchor", **small
        )
        ax.set_yticks(range(len(names)), names, **small)
