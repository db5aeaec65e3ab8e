"""The report: one HTML page that loads nothing and runs nothing."""

import os
from collections.abc import Iterable, Iterator

from streamhawkes._base import atomic_write, counted
from streamhawkes.backtest import BacktestResult
from streamhawkes.filters import state_for
from streamhawkes.fit import FitResult
from streamhawkes.fit.fleet import FleetCheck
from streamhawkes.fit.inference import IN_WINDOW, GoodnessOfFit
from streamhawkes.model import Critical, DelayedExpSum, ExpSum
from streamhawkes.report._subject import Anatomy, Subject, subject_of
from streamhawkes.report._words import has_date, number, percent, stamp
from streamhawkes.report.page import _figures, _tables
from streamhawkes.report.page._backtest import backtest_parts
from streamhawkes.report.page._fleet import fleet_sections
from streamhawkes.report.page._html import Markup, prose, tag
from streamhawkes.report.page._style import CSS
from streamhawkes.report.page._verdict import compare, describe, verdict_of

_HEAD = Markup(
    '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
    '<meta http-equiv="Content-Security-Policy" '
    "content=\"default-src 'none'; style-src 'unsafe-inline'; img-src data:\">"
    f'<link rel="icon" href="data:,"><style>{CSS}</style>'
)


def write_report(
    result: FitResult | GoodnessOfFit | FleetCheck | BacktestResult,
    path: str | os.PathLike[str],
    *,
    title: str | None = None,
) -> None:
    """Write a self-contained HTML page about a fit, a check or a backtest, atomically.

    Args:
        result: what `fit`, `goodness_of_fit`, `check_fleet` or `backtest` returned.
        path: the file to write.
        title: the page's heading, such as the name of the feed.

    For example, ``write_report(fit(times), "fit.html", title="Trades")``.
    """
    page = html_of(result, title)
    with atomic_write(path) as file:
        file.write(page.encode())


def html_of(
    result: FitResult | GoodnessOfFit | FleetCheck | BacktestResult, title: str | None
) -> str:
    """The page. Each keyword that its advice names is alone in a ``code`` element."""
    if isinstance(result, BacktestResult):
        return _page(str(title or "Backtest"), *backtest_parts(result))
    if isinstance(result, FleetCheck):
        footer = "Rates and half-lives are in the models' time unit. Written by streamhawkes."
        return _page(str(title or "Fleet"), f"{result.headline()}.", fleet_sections(result), footer)
    subject = subject_of(result)
    # A model that has no exact filter is refused now, in the filter's own words.
    state_for(subject.model, subject.windows[0])
    heading = str(title or ("Model check" if subject.fit is None else "Model fit"))
    return _page(
        heading, about(subject), [*_summary(subject), *_sections(subject)], _footer(subject)
    )


def _page(heading: str, line: str, sections: Iterable[str], footer: str) -> str:
    header = tag("header", tag("h1", heading), tag("p", line))
    body = tag("body", header, tag("main", *sections), tag("footer", footer))
    page = tag("html", tag("head", _HEAD, tag("title", heading)), body, lang="en")
    return f"<!DOCTYPE html>\n{page}\n"


def about(subject: Subject) -> str:
    """The model and its events, in a line."""
    windows, events = subject.windows, counted(subject.events, "event")
    done = "checked on" if subject.fit is None else "fitted to"
    span = f"over {subject.length(subject.timeline.duration)}"
    if len(windows) > 1:
        span = f"in {len(windows):,} realisations, {span} in all"
    if (clock := subject.model.clock) and clock.closes:
        span = f"over {subject.length(subject.timeline.duration)} of open time"
        span += f" ({clock.calendar or clock.hours})"
    elif len(windows) == 1 or all(window.origin_ns for window in windows):
        first = min(windows, key=lambda window: window.origin_ns / 1e9 + window.start)
        last = max(windows, key=lambda window: window.origin_ns / 1e9 + window.end)
        span += f", from {stamp(first.origin_ns, first.start)} to {stamp(last.origin_ns, last.end)}"
        span += f" {(clock and clock.time_zone) or 'UTC'}" * has_date(first.origin_ns)
    merged = sum(window.merged for window in windows)
    ties = f" {counted(merged, 'tied row')} merged." if merged else ""
    return f"{name_of(subject)}, {done} {events} {span}.{ties}"


def name_of(subject: Anatomy) -> str:
    """The kind of process, in words."""
    model, kernel, rate, parts = subject.model, subject.model.kernel, subject.traits.rate, []
    family = subject.traits.names[kernel is not None]
    if model.types:
        parts.append(counted(len(model.types), "type"))
        parts += ["delayed links"] * isinstance(kernel, DelayedExpSum)
    elif isinstance(kernel, ExpSum | Critical):
        parts.append(counted(len(kernel.weights), "exponential"))
    elif kernel is not None:
        named = {"omori": "an Omori", "tapered-omori": "a tapered Omori"}
        parts.append(f"{named.get(kernel.kind, f'a {kernel.kind}')} kernel")
    if not (rate is None or isinstance(rate, float)):
        parts.append(f"a {rate.kind} rate")
    if model.impact is not None:
        parts.append(f"{model.impact.form} impact of marks")
    return f"{family} process" + (f" with {' and '.join(parts)}" if parts else "")


def _summary(subject: Subject) -> Iterator[Markup]:
    goodness, fit = subject.goodness, subject.fit
    tone, headline, reasons = verdict_of(subject)
    said = [describe(subject), *([compare(subject, goodness)] if goodness else [])]
    if fit is not None and not fit.converged:
        headline += "; the fit has not converged"
    elif fit is not None and fit.warnings and tone == "good":
        headline += ", but the fit has warnings"
    warnings = fit.warnings if fit else goodness.warnings if goodness else ()
    tone = "fair" if tone == "good" and warnings else tone
    # What undermines the estimates comes before what they say.
    if warnings:
        items = (tag("li", prose(f"{text[:1].upper()}{text[1:]}.")) for text in warnings)
        heading = "Warnings, the gravest first" if warnings[1:] else "Warning"
        yield tag("section", tag("h3", heading), tag("ul", *items), kind="card fair")
    paragraphs = (tag("p", text) for text in [*said, prose(reasons)])
    yield tag("section", tag("h2", headline), *paragraphs, kind=f"card {tone}")
    span = _tables.interval(fit, "branching_ratio") if fit else ""
    ratio = f"95% interval: {span}" if span else "offspring per event"
    if fit is not None and IN_WINDOW in fit.parameters:
        ratio = f"only {number(fit.parameters[IN_WINDOW])} at lags within the window"
    tiles = [
        ("Branching ratio", number(subject.model.branching_ratio), ratio),
        ("From outside", percent(subject.shares[0]), "of the events"),
    ]
    if goodness is not None:
        tiles += [
            ("Gain over Poisson", number(round(goodness.gain, 4)), "nats an event"),
            ("Worst miss on waits", f"{100 * goodness.ks_statistic:.2f}", "percentage points"),
        ]
    cards = (
        tag("div", tag("dt", name), tag("dd", value, tag("small", unit)), kind="card")
        for name, value, unit in tiles
    )
    yield tag("dl", *cards)


def _sections(subject: Subject) -> Iterator[str]:
    fit, goodness = subject.fit, subject.goodness
    figures = f"Log-likelihood {subject.log_likelihood:,.2f}."
    if fit is not None:
        figures += (
            f" AIC {fit.aic:,.2f}. BIC {fit.bic:,.2f}. Free parameters: "
            f"{number(fit.free_parameters)}. Method: {fit.method}. The errors assume that the "
            "model is right."
        )
    yield _section("Parameters", _card(_tables.parameter_table(subject), figures))
    if fit is not None and fit.ranking:
        note = (
            "Each candidate was fitted on earlier events and scored on later ones. The gain is in "
            "nats an event over the Poisson process, and the error is that of its difference from "
            "the chosen candidate's. A tie goes to the simpler model."
        )
        yield _section("Ranking", _card(_tables.ranking_table(fit.ranking), note))
    yield _section("Intensity", _figures.grid(subject, _figures.activity(subject), wide=True))
    if panels := list(_figures.structure(subject)):
        yield _section("What drives the events", _figures.grid(subject, panels))
    if subject.links is not None:
        real, tested = subject.links["is_real"].sum(), subject.links["is_real"].count()
        note = (
            f"{real} of {counted(tested, 'link')} are real. The p-values allow for their number: "
            "if the model is right, the chance that any of these is false is at most 5%."
        )
        yield _section("Real links", _card(_tables.link_table(subject), note))
    if goodness is None:
        return
    note = f"The mean residual is {goodness.residuals.mean():.3f}, where 1 is ideal."
    tables = [_card(_tables.goodness_table(goodness), note)]
    if goodness.residuals_by_type:
        note = "A type's residuals are for the gaps between its own events."
        note += " These p-values do not allow for the fit, so they are lenient." * goodness.fitted
        tables.append(_card(_tables.type_table(subject, goodness), note))
    yield _section("Residuals", *tables, _figures.grid(subject, _figures.residuals()))
    yield _section("Forecast calibration", _figures.grid(subject, _figures.forecasts(subject)))


def _section(heading: str, *content: Markup) -> Markup:
    return tag("section", tag("h2", heading), *content)


def _card(content: Markup, note: str) -> Markup:
    return tag("div", content, tag("p", note, kind="note"), kind="card")


def _footer(subject: Subject) -> str:
    text = (
        "Parameters are in seconds." if subject.in_seconds else "The time unit is the input's own."
    )
    if subject.fit is not None:
        text += " The residuals and forecasts are for the events that the model was fitted to."
    return f"{text} Written by streamhawkes."
