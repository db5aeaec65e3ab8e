"""The page's tables, and the names of the parameters in them."""

import math
from collections.abc import Iterator

import numpy as np

from streamhawkes.fit import FitResult, Ranked
from streamhawkes.fit.inference import TEST_LEVEL, GoodnessOfFit, explain
from streamhawkes.fit.typed import Names
from streamhawkes.model import (
    Kernel,
    Model,
    MultiExpSum,
    Omori,
    TaperedOmori,
    components,
    named_coefficients,
    traits_of,
)
from streamhawkes.report._subject import Anatomy, Subject
from streamhawkes.report._words import number, percent
from streamhawkes.report.page._html import Markup, join, table, tag

_OPEN_ROWS = 16
_MOST_ROWS = 3000


def parameter_table(subject: Anatomy, most: int = _MOST_ROWS) -> Markup:
    """The estimates, their errors if they were fitted, and their units."""
    fit = subject.fit
    named = parameters_of(subject.model) if fit is None else fit.parameters
    columns = [("Parameter", "name"), ("Estimate" if fit else "Value", "num")]
    columns += [("Std. error", "num"), ("95% interval", "num more")] * (fit is not None)
    columns += [("Unit", "soft"), ("Meaning", "more")]
    rows = []
    for name, value in named.items():
        errors = [] if fit is None else [_error(fit.standard_errors[name]), interval(fit, name)]
        words = explain(subject.model, name, value, subject.in_seconds)
        rows.append([name, number(value, 4), *errors, *words])
    if len(rows) > _OPEN_ROWS:
        # The steps of a varying rate must not push the rest out of sight.
        rows.sort(key=lambda row: (row[0] != "branching_ratio", row[0].startswith("rates[")))
    return folded(columns, rows, most)


def interval(fit: FitResult, name: str) -> str:
    """A parameter's 95% interval; nothing if it was fixed, or is undetermined."""
    if not 0 < fit.standard_errors.get(name, 0) < math.inf:
        return ""
    return " to ".join(map(number, fit.interval(name)))


def link_table(subject: Subject) -> Markup:
    """The links that were found real, under their whole names."""
    assert subject.links is not None
    rows = [
        [
            link["source"],
            link["target"],
            number(link["weight"]),
            f"{number(link['low'])} to {number(link['high'])}",
            subject.length(link["delay"]),
            p_value(link["adjusted_p_value"]),
        ]
        for link in subject.links.filter("is_real").rows(named=True)
    ]
    columns = [("From", ""), ("To", ""), ("Offspring", "num"), ("95% interval", "num more")]
    return folded([*columns, ("Median delay", "num"), ("p-value", "num more")], rows)


def ranking_table(ranking: tuple[Ranked, ...]) -> Markup:
    """The candidates of an automatic choice, with a bar for each one's gain."""
    best = max((row.gain for row in ranking if math.isfinite(row.gain)), default=0.0)
    rows = []
    for row in ranking:
        share = row.gain / best if best > 0 and row.gain > 0 else 0.0
        bar = tag("span", kind="bar chosen" if row.chosen else "bar", style=f"width:{share:.1%}")
        name = join([tag("b", row.name), tag("span", "chosen", kind="pill")])
        gain = f"{round(row.gain, 4) + 0.0:.4f}" if abs(row.gain) < 1e4 else number(row.gain)
        error = "" if row.chosen else _error(row.standard_error) if row.standard_error else "0"
        figures = number(row.free_parameters), gain, error
        rows.append([name if row.chosen else row.name, *figures, bar])
    columns = [("Candidate", ""), ("Parameters", "num more"), ("Held-out gain", "num")]
    return table([*columns, ("Std. error", "num"), ("", "bars more")], rows)


def goodness_table(goodness: GoodnessOfFit) -> Markup:
    """The two tests."""
    ks = goodness.ks_statistic, goodness.ks_p_value
    box = goodness.ljung_box_statistic, goodness.ljung_box_p_value
    tests = (
        ("Kolmogorov-Smirnov", "Are the residuals Exp(1)?", *ks),
        (f"Ljung-Box, {goodness.lags} lags", "Are they uncorrelated?", *box),
    )
    columns = [("Test", ""), ("Question", "more"), ("Statistic", "num"), ("p-value", "num")]
    rows = [
        [name, question, number(statistic), p_value(p), "rejects" if p < TEST_LEVEL else "passes"]
        for name, question, statistic, p in tests
    ]
    return table([*columns, (f"At {TEST_LEVEL:.0%}", "")], rows)


def type_table(subject: Subject, goodness: GoodnessOfFit) -> Markup:
    """Each type's events, and how well the model fits them."""
    from scipy import stats

    codes = np.concatenate([w.codes[w.history :] for w in subject.windows if w.codes is not None])
    outside = np.bincount(codes, subject.causes[0])
    rows = []
    for code, (name, residuals) in enumerate(goodness.residuals_by_type.items()):
        if len(residuals):
            test = stats.kstest(residuals, "expon")
            figures = f"{residuals.mean():.3f}", number(test.statistic, 2), p_value(test.pvalue)
            share = percent(outside[code] / len(residuals))
            rows.append([name, f"{len(residuals):,}", share, *figures])
    headings = "Scored events", "From outside", "Mean residual", "KS distance", "p-value"
    return folded([("Type", "name"), *((heading, "num") for heading in headings)], rows)


def p_value(p: float) -> str:
    """Digits far out in the tail mean nothing."""
    return "< 0.0001" if p < 1e-4 else number(p, 2)


def _error(error: float) -> str:
    return {0.0: "fixed", math.inf: "undetermined"}.get(error) or f"± {number(error, 2)}"


def folded(
    columns: list[tuple[str, str]], rows: list[list[str]], most: int = _MOST_ROWS, total: int = 0
) -> Markup:
    """A table whose later rows open on a click. They may be the first of a larger `total`."""
    if len(rows) <= _OPEN_ROWS + 4:
        return table(columns, rows)
    rest, total = rows[_OPEN_ROWS:most], max(total, len(rows))
    words = f"{len(rest):,} more"
    if total > most:
        words += f"; the last {total - most:,} are too many to show"
    more = tag("details", tag("summary", words), table(columns, rest))
    return join([table(columns, rows[:_OPEN_ROWS]), more])


def parameters_of(model: Model) -> dict[str, float]:
    """A model's parameters, under the names that a fit gives them."""
    traits, kernel = traits_of(model.immigration), model.kernel
    named = traits.parameters()
    if model.types:
        named |= _typed(model)
    if kernel is not None:
        if not isinstance(kernel, MultiExpSum):
            named |= _kernel(kernel)
        named["branching_ratio"] = model.branching_ratio
    if model.impact is not None:
        named["impact"] = model.impact.coefficient
    return named | named_coefficients(model.effects, model.types)


def _kernel(kernel: Kernel) -> Iterator[tuple[str, float]]:
    if isinstance(kernel, Omori | TaperedOmori):
        names = ("weight", "exponent", "offset", "taper")
        yield from ((name, value) for name, value in kernel if name in names)
        return
    for name in ("weights", "decays"):
        yield from ((f"{name}[{k}]", value) for k, value in enumerate(getattr(kernel, name, ())))


def _typed(model: Model) -> Iterator[tuple[str, float]]:
    weights, decays = components(model)
    names = Names(model.types, weights.shape[2])
    for code, row in enumerate(weights):
        yield from zip(names.weights(code), row.ravel().tolist(), strict=True)
    if (decays == decays[0, 0]).all():
        yield from zip(names.decays(None), decays[0, 0].tolist(), strict=True)
    else:
        for code, row in enumerate(decays):
            yield from zip(names.decays(code), row.ravel().tolist(), strict=True)
