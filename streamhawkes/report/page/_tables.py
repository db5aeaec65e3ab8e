"""The page's tables."""

import math

import numpy as np

from streamhawkes.fit import Ranked
from streamhawkes.fit.inference import TEST_LEVEL, GoodnessOfFit
from streamhawkes.report._subject import Subject
from streamhawkes.report._words import number, percent
from streamhawkes.report.page._html import Markup, join, table, tag
from streamhawkes.report.page._parameters import explain, parameters_of

_OPEN_ROWS = 16
_MOST_ROWS = 3000


def parameter_table(subject: Subject) -> Markup:
    """The estimates, their errors if they were fitted, and their units."""
    fit = subject.fit
    named = parameters_of(subject.model) if fit is None else fit.parameters
    columns = [("Parameter", "name"), ("Estimate" if fit else "Value", "num")]
    columns += [("Std. error", "num")] * (fit is not None) + [("Unit", "soft"), ("Meaning", "more")]
    rows = []
    for name, value in named.items():
        errors = [] if fit is None else [_error(fit.standard_errors[name])]
        rows.append([name, number(value, 4), *errors, *explain(subject, name, value)])
    if len(rows) > _OPEN_ROWS:
        # The steps of a varying rate must not push the rest out of sight.
        rows.sort(key=lambda row: (row[0] != "branching_ratio", row[0].startswith("rates[")))
    return _folded(columns, rows)


def ranking_table(ranking: tuple[Ranked, ...]) -> Markup:
    """The candidates of an automatic choice, with a bar for each one's gain."""
    best = max((row.gain for row in ranking if math.isfinite(row.gain)), default=0.0)
    rows = []
    for row in ranking:
        share = row.gain / best if best > 0 and row.gain > 0 else 0.0
        bar = tag("span", kind="bar chosen" if row.chosen else "bar", style=f"width:{share:.1%}")
        name = join([tag("b", row.name), tag("span", "chosen", kind="pill")])
        rows.append(
            [
                name if row.chosen else row.name,
                number(row.free_parameters),
                f"{round(row.gain, 4) + 0.0:.4f}" if abs(row.gain) < 1e4 else number(row.gain),
                "" if row.chosen else _error(row.standard_error) if row.standard_error else "0",
                bar,
            ]
        )
    columns = [("Candidate", ""), ("Parameters", "num more"), ("Held-out gain", "num")]
    return table([*columns, ("Std. error", "num"), ("", "bars more")], rows)


def goodness_table(goodness: GoodnessOfFit) -> Markup:
    """The two tests."""
    tests = (
        (
            "Kolmogorov-Smirnov",
            "Are the residuals Exp(1)?",
            goodness.ks_statistic,
            goodness.ks_p_value,
        ),
        (
            f"Ljung-Box, {goodness.lags} lags",
            "Are they uncorrelated?",
            goodness.ljung_box_statistic,
            goodness.ljung_box_p_value,
        ),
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
            rows.append(
                [name, f"{len(residuals):,}", percent(outside[code] / len(residuals)), *figures]
            )
    headings = "Scored events", "From outside", "Mean residual", "KS distance", "p-value"
    return _folded([("Type", "name"), *((heading, "num") for heading in headings)], rows)


def p_value(p: float) -> str:
    """Digits far out in the tail mean nothing."""
    return "< 0.0001" if p < 1e-4 else number(p, 2)


def _error(error: float) -> str:
    return {0.0: "fixed", math.inf: "undetermined"}.get(error) or f"± {number(error, 2)}"


def _folded(columns: list[tuple[str, str]], rows: list[list[str]]) -> Markup:
    """A table whose later rows open on a click."""
    if len(rows) <= _OPEN_ROWS + 4:
        return table(columns, rows)
    rest = rows[_OPEN_ROWS:_MOST_ROWS]
    words = f"{len(rest):,} more"
    if len(rows) > _MOST_ROWS:
        words += f"; the last {len(rows) - _MOST_ROWS:,} are too many to show"
    more = tag("details", tag("summary", words), table(columns, rest))
    return join([table(columns, rows[:_OPEN_ROWS]), more])
