"""The page about a backtest: which to deploy, each horizon's scores, and the pages."""

from collections.abc import Iterator
from functools import partial

from streamhawkes.backtest import BASELINES, Alarms, BacktestResult, HorizonScores, Verdict, Wording
from streamhawkes.report import plots
from streamhawkes.report._words import number, visible
from streamhawkes.report.page._figures import Panel, grid
from streamhawkes.report.page._html import Markup, prose, table, tag
from streamhawkes.report.page._tables import folded

_COLUMNS = [
    ("Forecast", ""),
    ("Loss", "num more"),
    ("Beside the average", "num"),
    ("Bias", "num"),
    ("Under q10", "num more"),
    ("Over q90", "num"),
    ("Over q99", "num more"),
]


_PAGE_COLUMNS = [
    ("Key", "name"),
    ("Kind", ""),
    ("Began", ""),
    ("Paged after", "num"),
    ("Lasted", "num more"),
    ("Observed", "num more"),
    ("Expected", "num more"),
]
_METHOD = (
    "The loss is the mean pinball loss of log(1 + count) at q10, q50, q90 and q99. Each ± is that "
    "of a 95% interval, in percentage points for a share, and allows for forecasts that overlap. "
)


def backtest_parts(result: BacktestResult) -> tuple[str, list[Markup], str]:
    """The line under the page's heading, its sections, and its footer."""
    sections = [] if result.verdict is None else [*_forecasts(result, result.verdict)]
    sections += [] if result.alarms is None else _alarms(result.alarms, Wording(result))
    footer = f"{_METHOD * bool(result.horizons)}Written by streamhawkes."
    return Wording(result).about(), sections, footer


def summary_of(result: BacktestResult) -> Iterator[Markup]:
    """The verdict and the tables alone."""
    words = Wording(result)
    if (verdict := result.verdict) is not None:
        yield tag("p", str(verdict))
    for at in result.horizons:
        yield tag("p", words.caption(at))
        yield _scores(words, at)
    if result.alarms is not None:
        yield tag("p", ". ".join(words.paging(result.alarms)))


def panels_of(result: BacktestResult) -> Iterator[tuple[Panel, object]]:
    """The main plots, each with what it plots."""
    if result.verdict is not None:
        for at in result.horizons:
            ahead = f"{Wording(result).length(at.horizon)} ahead"
            for panel in _panels(at, result.verdict.deploy)[::2]:
                yield panel._replace(title=f"{panel.title}\n{ahead}"), at
    if result.alarms is not None:
        yield Panel(plots.plot_pages, "When it would have paged", ""), result.alarms


def _forecasts(result: BacktestResult, verdict: Verdict) -> Iterator[Markup]:
    is_beaten = verdict.winner in BASELINES
    tone = "poor" if is_beaten else "good" if verdict.is_clear and not verdict.cautions else "fair"
    said = [_sentence(verdict.reason), *verdict.cautions]
    said += ["To run streamhawkes all the same:"] * is_beaten
    commands = (tag("pre", line) for line in result.commands[verdict.deploy])
    heading = tag("h2", verdict.headline)
    yield tag("section", heading, tag("p", " ".join(said)), *commands, kind=f"card {tone}")
    if result.warnings:
        items = (tag("li", prose(_sentence(warning))) for warning in result.warnings)
        yield tag("section", tag("h3", "Limits of this test"), tag("ul", *items), kind="card fair")
    for at in result.horizons:
        heading = tag("h2", f"{Wording(result).length(at.horizon)} ahead")
        yield tag("section", heading, *_horizon(result, at, verdict.deploy))
    ways = [
        part
        for name, lines in result.commands.items()
        for part in (tag("h3", name.capitalize()), *(tag("pre", line) for line in lines))
    ]
    if len(result.commands) > 1:
        yield tag("section", tag("h2", "How to deploy each"), tag("div", *ways, kind="card"))


def _alarms(alarms: Alarms, words: Wording) -> Iterator[Markup]:
    headline, said = words.paging(alarms)
    card = tag(
        "div", tag("p", f"{said} To watch like this:"), tag("pre", alarms.command), kind="card"
    )
    caption = "Each mark is a page, over the events of all keys together."
    parts = [card, grid(alarms, [Panel(plots.plot_pages, "When it would have paged", caption)])]
    if alarms.pages:
        pages = folded(_PAGE_COLUMNS, [words.page(page) for page in alarms.pages])
        parts.append(tag("div", tag("h3", "The pages, the rarest first"), pages, kind="card"))
    close_ups = [
        Panel(
            partial(plots.plot_incident, page, activity),
            f"{page.kind.capitalize()} of {visible(words.whose(page), 40)}",
            f"From {words.stamp(page.began)}, {number(page.observed or 0)} events came where "
            f"{number(page.expected)} were due.",
        )
        for page, activity in alarms.close_ups
    ]
    yield tag("section", tag("h2", headline), *parts, grid(alarms, close_ups))
    parts = [tag("p", words.planting(alarms), kind="note")]
    columns = [("The key's rate", ""), ("Caught", "num"), ("Median delay", "num")]
    card = tag(
        "div", *[table(columns, words.catches(alarms))] * bool(alarms.planted), *parts, kind="card"
    )
    caption = "A line that ends below 100% missed the rest before the planted incident was over."
    panels = [Panel(plots.plot_catches, "How soon they were caught", caption)] * bool(
        alarms.planted
    )
    yield tag("section", tag("h2", "Planted incidents"), card, grid(alarms, panels))


def _horizon(result: BacktestResult, at: HorizonScores, deploy: str) -> Iterator[Markup]:
    words = Wording(result)
    note = (
        f"{words.caption(at)} Bias is all that was forecast over all that came, less 1. "
        "At most 10% are due under q10, 10% over q90 and 1% over q99; red is clearly more."
    )
    yield tag("div", _scores(words, at), tag("p", note, kind="note"), kind="card")
    yield grid(at, _panels(at, deploy))
    if result.keys != (None,):
        yield _keys(result, at)


def _scores(words: Wording, at: HorizonScores) -> Markup:
    rows = [
        [tag("b", name) if place == 0 else name, *map(_cell, cells)]
        for place, (name, *cells) in enumerate(words.scores(at))
    ]
    return table(_COLUMNS, rows)


def _panels(at: HorizonScores, deploy: str) -> list[Panel]:
    trace = at.scores[deploy].trace
    whose = "" if trace.key is None else f" for the busiest key, {visible(trace.key, 60)}"
    return [
        Panel(
            plots.plot_losses,
            "Who loses least",
            "Left of the line is better than the moving average. A whisker that crosses the line "
            "is a difference that may be chance.",
        ),
        Panel(
            plots.plot_losses_in_time,
            "When it was won or lost",
            "The loss beyond the moving average's, added up through the scored part. A steady "
            "slope is a lasting difference, and a step is one episode.",
        ),
        Panel(
            lambda ax, _: plots.plot_trace(ax, trace),
            f"The last forecasts{whose} ({deploy})",
            "A point is what came within the horizon after that moment. About one in ten is due "
            "above the darker band.",
        ),
    ]


def _keys(result: BacktestResult, at: HorizonScores) -> Markup:
    names = sorted(at.scores, key=lambda name: at.scores[name].loss.value)
    rows, wins = [], dict.fromkeys(names, 0)
    for key, losses in result.losses_by_key(at).items():
        wins[best := min(names, key=losses.__getitem__)] += 1
        cells = (tag("b" if name == best else "span", f"{losses[name]:.4f}") for name in names)
        rows.append([str(key), *cells])
    tally = ", ".join(f"{name} {count:,}" for name, count in wins.items() if count)
    columns = [("Key", "name"), *((name.capitalize(), "num") for name in names)]
    summary = tag("summary", f"The loss by key. Keys won: {tally}")
    return tag("details", summary, folded(columns, rows), kind="card")


def _cell(text: str) -> Markup:
    """A figure with a quieter margin, in red if it is a bound that does not hold."""
    value, sign, margin = text.removesuffix("!").partition(" ±")
    parts = tag("span", value, kind="broken" * text.endswith("!")), tag("small", sign + margin)
    return tag("span", *parts)


def _sentence(text: str) -> str:
    return f"{text[:1].upper()}{text[1:]}."
