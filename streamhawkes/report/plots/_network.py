"""Which type of event excites which."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap

from streamhawkes._base import Floats, ModelError
from streamhawkes.model import MultiExpSum
from streamhawkes.report._subject import Result, subject_of
from streamhawkes.report._words import visible
from streamhawkes.report.plots._axes import BLUE, GREY, LITERAL, SERIES, label, legend

MOST_NODES = 3
FAINTEST = 0.01
"""A link below this share of the strongest gets no arrow."""

_MOST_NAMED = 24
_MOST_NUMBERED = 7


def plot_network(ax: Axes, result: Result) -> None:
    """The mean offspring of each type in each: arrows for up to three types, and else a matrix."""
    model = subject_of(result).model
    if not isinstance(model.kernel, MultiExpSum):
        raise ModelError("the model has no links between types to plot; fit it with `types`")
    draw = _arrows if len(model.types) <= MOST_NODES else _matrix
    draw(ax, [visible(name, 14) for name in model.types], model.kernel.branching_matrix)


def _arrows(ax: Axes, names: list[str], matrix: Floats) -> None:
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
        heading = (path[-1] - path[-3]) / abs(path[-1] - path[-3])
        size = 0.05 + 0.014 * width
        head = path[-1] + heading * size * np.array([0.3, -0.8 + 0.45j, -0.8 - 0.45j])
        body = path[np.abs(path - path[-1]) > 0.5 * size]
        ax.plot(body.real, body.imag, color=colour, linewidth=width, solid_capstyle="butt")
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


def _matrix(ax: Axes, names: list[str], matrix: Floats) -> None:
    shades = LinearSegmentedColormap.from_list("links", [BLUE + "08", BLUE + "c0"])
    image = ax.imshow(matrix, shades, vmin=0, interpolation="nearest", aspect="auto")
    bar = ax.figure.colorbar(image, ax=ax, label="mean offspring")
    bar.ax.spines[:].set_visible(False)
    bar.ax.tick_params(color=GREY)
    label(ax, "an event of this type", "sets off this type")
    ax.grid(False)
    if len(names) <= _MOST_NUMBERED:
        for (row, column), weight in np.ndenumerate(matrix):
            ax.text(column, row, f"{weight:.2f}", ha="center", va="center", fontsize="small")
    if len(names) <= _MOST_NAMED:
        small = {"fontsize": "small", **LITERAL}
        ax.set_xticks(range(len(names)), names, rotation=45, ha="right", **small)
        ax.set_yticks(range(len(names)), names, **small)
