"""A model or a result in a notebook: a card in the notebook's own style, and a figure."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from streamhawkes._base import counted
from streamhawkes.backtest import BacktestResult, Wording
from streamhawkes.fit import FitResult
from streamhawkes.fit.fleet import FleetCheck
from streamhawkes.fit.inference import GoodnessOfFit
from streamhawkes.model import Fleet, Model
from streamhawkes.report import plots
from streamhawkes.report._subject import Anatomy, Subject
from streamhawkes.report._words import number
from streamhawkes.report.page import _backtest, _figures, _fleet, _tables
from streamhawkes.report.page._figures import Panel
from streamhawkes.report.page._html import Markup, prose, tag
from streamhawkes.report.page._write import about, name_of

Showable: TypeAlias = Model | Fleet | FitResult | GoodnessOfFit | FleetCheck | BacktestResult

_MOST_ROWS = 200
"""A card is saved with its notebook, so it has no more."""

# Jupyter would set a name such as $x$ as mathematics.
_NO_MATHEMATICS = "tex2jax_ignore mathjax_ignore"


def card(shown: Showable) -> Markup:
    """What it is, its figures and its warnings. Nothing slow is computed."""
    heading, *parts = _parts(shown)
    if warnings := getattr(shown, "warnings", ()):
        parts.append(tag("ul", *(tag("li", tag("b", "Warning: "), prose(w)) for w in warnings)))
    return tag("div", tag("p", tag("b", heading)), *parts, kind=_NO_MATHEMATICS)


def overview(shown: Showable) -> Any:
    """The Axes of a new pyplot figure with its main plots, two abreast."""
    from matplotlib import pyplot

    panels = list(_panels(shown))
    columns, rows = min(len(panels), 2), (len(panels) + 1) // 2
    height = max((panel.size or _figures.HALF)[1] for panel, _ in panels) + 0.4
    figure = pyplot.figure(figsize=(5.5 * columns, height * rows), layout="constrained")
    for place, (panel, subject) in enumerate(panels, 1):
        ax = figure.add_subplot(rows, columns, place)
        panel.plot(ax, subject)
        legend = ax.get_legend()
        above = 0 if legend is None else legend.get_window_extent().height * 72 / figure.dpi
        ax.set_title(panel.title, loc="left", pad=above + 10, fontweight="bold", **plots.LITERAL)
    return np.array([ax for ax in figure.axes if ax.get_title("left")], object)


def _parts(shown: Showable) -> Sequence[str]:
    """A heading, and what stands under it."""
    if isinstance(shown, BacktestResult):
        return [Wording(shown).about(), *_backtest.summary_of(shown)]
    if isinstance(shown, FleetCheck):
        return [shown.headline(), _fleet.key_table(shown, _MOST_ROWS)]
    if isinstance(shown, Fleet):
        return [f"Models of {counted(len(shown), 'key')}", _model_table(shown)]
    if isinstance(shown, Model):
        return [name_of(anatomy := Anatomy(shown)), _tables.parameter_table(anatomy, _MOST_ROWS)]
    if isinstance(shown, GoodnessOfFit):
        gain = f"It gains {number(shown.gain)} nats an event over the Poisson process."
        return [about(Subject(shown)), _tables.goodness_table(shown), tag("p", gain)]
    figures = f"Log-likelihood {shown.log_likelihood:,.2f}. AIC {shown.aic:,.2f}."
    subject = Subject(shown)
    return [about(subject), _tables.parameter_table(subject, _MOST_ROWS), tag("p", figures)]


def _model_table(fleet: Fleet) -> Markup:
    named: list[tuple[str, Model]] = [*fleet.items()]
    named[:0] = [(tag("i", "any other key"), fleet.default)] if fleet.default else []
    rows = [
        [key, name_of(Anatomy(model)), number(model.mean_rate), number(model.branching_ratio)]
        for key, model in named[:_MOST_ROWS]
    ]
    columns = [("Key", "name"), ("Model", ""), ("Mean rate", "num"), ("Branching ratio", "num")]
    return _tables.folded(columns, rows, _MOST_ROWS, total=len(named))


def _panels(shown: Showable) -> Iterator[tuple[Panel, object]]:
    """Each with what it plots."""
    if isinstance(shown, BacktestResult):
        yield from _backtest.panels_of(shown)
    elif isinstance(shown, FleetCheck):
        yield from ((panel, shown) for panel in _fleet.panels_of(shown))
    elif isinstance(shown, Fleet):
        yield Panel(partial(plots.plot_models, shown), "The keys side by side", ""), None
    elif isinstance(shown, Model):
        steady = Panel(plots.plot_steady, "The outside rate", "")
        anatomy = Anatomy(shown)
        yield from ((panel, anatomy) for panel in [*_figures.structure(anatomy)] or [steady])
    else:
        subject = Subject(shown)
        checks = _figures.residuals() if subject.goodness else ()
        panels = *_figures.activity(subject), *_figures.structure(subject), *checks
        yield from ((panel, subject) for panel in panels)
