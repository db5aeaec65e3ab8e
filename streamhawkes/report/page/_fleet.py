"""The page about a fleet: the keys side by side, and the odd ones first."""

from collections.abc import Iterator
from functools import partial

from matplotlib.axes import Axes

from streamhawkes._base import counted
from streamhawkes.fit.fleet import FIGURES, FleetCheck, KeyResult, figures_of
from streamhawkes.report.page._figures import Panel, grid
from streamhawkes.report.page._html import Markup, prose, tag
from streamhawkes.report.page._tables import folded

_MOST_KEYS = 3000


def fleet_sections(result: FleetCheck) -> Iterator[Markup]:
    """All that stands between the page's header and its footer."""
    ranked = result.ranked()
    odd = [(key, row) for key, row in ranked if row.odd or row.notes]
    said = (
        "A key is odd if its fit has a warning, if its residuals reject its model at 1% over all "
        "the keys together, or if its excitation is far from that of most others."
    )
    headline = f"{counted(len(odd), 'key')} to look at" if odd else "No key stands out"
    rows = [[key, f"{row.events:,}", prose("; ".join([*row.odd, *row.notes]))] for key, row in odd]
    table = [folded([("Key", "name"), ("Events", "num"), ("Why", "")], rows)] * bool(odd)
    tone = "card fair" if odd else "card good"
    yield tag("section", tag("h2", headline), tag("p", said), *table, kind=tone)
    yield tag("section", tag("h2", "The keys side by side"), grid(result, panels_of(result)))
    yield tag(
        "section", tag("h2", "All keys"), tag("div", key_table(result, _MOST_KEYS), kind="card")
    )


def panels_of(result: FleetCheck) -> list[Panel]:
    """The keys side by side."""
    keys = [row for _, row in result.ranked()[:_MOST_KEYS]]
    caption = "A point is a key, and the odd ones are red. "
    return [
        Panel(
            partial(_scatter, keys, "half_life", "branching_ratio"),
            "Excitation",
            f"{caption}Keys with few events lie close together, as they borrow from the others.",
        ),
        Panel(
            partial(_scatter, keys, "events", "gain"),
            "Gain over Poisson",
            f"{caption}The gain is in nats an event, over the key's own mean rate.",
        ),
    ]


def key_table(result: FleetCheck, most: int) -> Markup:
    """The figures of so many keys, the odd ones first."""
    columns = [("Key", "name"), ("Events", "num"), ("Model", ""), ("Family", "more")]
    columns += [(heading[0].upper() + heading[1:], "num") for heading in FIGURES.values()]
    rows = [
        [key, f"{row.events:,}", row.source, row.family, *figures_of(row)]
        for key, row in result.ranked()[:most]
    ]
    return folded(columns, rows, most, total=len(result.keys))


def _scatter(keys: list[KeyResult], across: str, up: str, axes: Axes, _: object) -> None:
    keys = [key for key in reversed(keys) if getattr(key, across) > 0]
    colours = ["#c0392b" if key.odd or key.notes else "#2a6fb0" for key in keys]
    x, y = ([getattr(key, name) for key in keys] for name in (across, up))
    axes.scatter(x, y, s=14, c=colours, alpha=0.7, linewidths=0)
    axes.set(xlabel=across.replace("_", "-"), ylabel=up.replace("_", " "))
    axes.set_xscale("log" if keys else "linear")
    axes.spines[["top", "right"]].set_visible(False)
