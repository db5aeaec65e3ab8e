"""What a fit returns, and what a user can ask of it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

from streamhawkes._base import (
    Floats,
    InputError,
    ModelError,
    Shown,
    counted,
    finite_number,
    require_choice,
)
from streamhawkes.fit._families import face_of
from streamhawkes.fit._request import Request
from streamhawkes.fit.inference._covariance import (
    ErrorSource,
    covariance_of,
    errors_of_sums,
)
from streamhawkes.fit.inference._goodness import GoodnessOfFit, assess, jsonable
from streamhawkes.fit.inference._skill import CountSkill, count_skill, skill_lines
from streamhawkes.fit.inference._words import explain, length
from streamhawkes.model import Critical, ExpSum, Model, MultiExpSum

if TYPE_CHECKING:
    import polars as pl

_SIGNED = ("impact", "effects[")

_NOT_LOGGED = ("weight", "branching_ratio", "burst_size", "burst_weight", "background")
"""These may well be 0, so their intervals are symmetric. The others' are so in the logarithm."""


@dataclass(frozen=True, kw_only=True)
class Ranked:
    """One candidate of an automatic choice.

    Attributes:
        name: the candidate, in words.
        family, order: what to pass to `fit` for it. The Poisson process is hawkes of order 0.
        free_parameters: how many it estimates.
        gain: its nats a held-out event over the Poisson process.
        standard_error: that of the difference between its gain and the chosen candidate's.
        chosen: whether it is the result.
        rate: what to pass to `fit` as `rate`.
    """

    name: str
    family: str
    order: int
    free_parameters: float
    gain: float
    standard_error: float
    chosen: bool
    rate: str = "constant"


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FitResult(Shown):
    """A fitted model, and how far to trust it.

    Attributes:
        model: the estimate.
        family: the family that was fitted.
        method: how it was fitted.
        log_likelihood: the model's, on the fitted events.
        parameters: the estimates by name, with the branching ratio.
        standard_errors: theirs, from the observed information: 0 for a parameter that was held
            fixed, and inf for one that the events do not determine.
        free_parameters: how many parameters were estimated.
        converged: whether the search ended at a maximum. If not, `warnings` says why.
        iterations: the steps of the final climb.
        warnings: what to know before quoting or deploying the model, the gravest first.
        trace: under EM, the log-likelihood before the final climb and after each of its cycles.
        ranking: under ``"auto"``, the candidates from the best forecaster to the worst.
        correction_gain: if the model has a correction, its nats an event over the base on the
            held-out events that chose its penalties, and their standard error. `parameters`,
            `warnings` and `ranking` are then about the base.
    """

    model: Model
    family: str
    method: str
    log_likelihood: float
    parameters: dict[str, float]
    standard_errors: dict[str, float]
    free_parameters: float
    converged: bool
    iterations: int
    warnings: tuple[str, ...]
    trace: tuple[float, ...] = field(default=(), repr=False)
    ranking: tuple[Ranked, ...] = field(default=(), repr=False)
    correction_gain: tuple[float, float] | None = field(default=None, repr=False)
    _request: Request = field(repr=False)
    _error_sources: tuple[ErrorSource, ...] = field(default=(), repr=False)

    def __repr__(self) -> str:
        verdict = "converged" if self.converged else "NOT CONVERGED"
        return (
            f"<{type(self).__name__}: {self.family} on {counted(self.events, 'event')}, branching "
            f"ratio {self.model.branching_ratio:.3g}, {verdict}, "
            f"{counted(len(self.warnings), 'warning')}>"
        )

    @property
    def request(self) -> Request:
        """The checked arguments. They serve tests and reports, and may change in any release."""
        return self._request

    @property
    def events(self) -> int:
        """How many events there were, after ties."""
        return sum(len(window.times) for window in self._request.windows)

    @property
    def covariance(self) -> Floats:
        """That of the estimates, with rows and columns in the order of `parameters`.

        Its diagonal is the square of `standard_errors`. An undetermined parameter has inf there,
        and nan beside it.
        """
        errors = {name: self.standard_errors[name] for name in self.parameters}
        return covariance_of(self._sources(), errors)

    @property
    def aic(self) -> float:
        """Akaike's criterion; lower is better."""
        return 2 * self.free_parameters - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, on the number of scored events; lower is better."""
        scored = sum(len(window.scored) for window in self._request.windows)
        return math.log(scored) * self.free_parameters - 2 * self.log_likelihood

    def goodness_of_fit(self, lags: int | None = None) -> GoodnessOfFit:
        """Test the model's residuals on the fitted events, allowing for the fit."""
        return assess(self.model, self._request.windows, lags, [*self._request.fixed.values()])

    def count_skill(self, horizon: float | None = None) -> CountSkill | None:
        """The count forecasts beside a constant; by default for a horizon of ten mean gaps."""
        return count_skill(self.model, self._request.windows, horizon)

    def interval(self, name: str = "branching_ratio", level: float = 0.95) -> tuple[float, float]:
        """A parameter's confidence interval, from its standard error."""
        require_choice("parameter", name, self.parameters)
        value, reach = self.parameters[name], errors_within(level) * self.standard_errors[name]
        if name.startswith(_SIGNED):
            return value - reach, value + reach
        if name.startswith(_NOT_LOGGED) or not reach < 10 * value:
            return max(value - reach, 0.0), value + reach
        return value * math.exp(-reach / value), value * math.exp(reach / value)

    def links(self, level: float = 0.95) -> "pl.DataFrame":
        """A row for each pair of types, the strongest first. Each link is tested by a refit.

        Returns:
            `source` and `target`; the `weight`, or mean number of direct children, with its
            interval from `low` to `high`; their median `delay`; the `p_value` of no link, and the
            `adjusted_p_value` that allows for the number of pairs; and `is_real`. If the model is
            right, then with probability `level` no absent link is called real. A link that was
            masked or fixed has no test.
        """
        frame: pl.DataFrame = face_of("typed").links(self, level)
        return frame

    def leads(self, level: float = 0.95) -> "pl.DataFrame":
        """A row for each two types, and whether one sets off more of the other than the reverse.

        Returns:
            `leader` and `follower`; how many of the fitted events the leader set off directly in
            the follower (`forward`) and the reverse (`backward`); the interval of the difference,
            from `low` to `high`; its `p_value` and `adjusted_p_value`; and `is_clear`.
        """
        frame: pl.DataFrame = face_of("typed").leads(self, level)
        return frame

    def errors_of_sums(self, sums: Sequence[Mapping[str, float]]) -> Floats:
        """The standard error of each sum, which is given as a factor for each of its parameters.

        It is huge for a sum that the events do not determine.
        """
        for name in {name for terms in sums for name in terms} - self.parameters.keys():
            require_choice("parameter", name, self.parameters)
        return errors_of_sums(self._sources(), sums)

    def _sources(self) -> tuple[ErrorSource, ...]:
        if not self._error_sources:
            raise ModelError("this result comes from a release without covariances; fit it again")
        return self._error_sources

    def to_dict(self) -> dict[str, Any]:
        """The result as plain values; `model` is the content of the model file."""
        names = (
            "family method events log_likelihood aic bic converged iterations free_parameters "
            "parameters standard_errors warnings"
        )
        figures = {name: jsonable(getattr(self, name)) for name in names.split()}
        figures["intervals"] = jsonable({name: self.interval(name) for name in self.parameters})
        figures["count_skill"] = jsonable((skill := self.count_skill()) and asdict(skill))
        if self.ranking:
            figures["ranking"] = jsonable([asdict(row) for row in self.ranking])
        if self.correction_gain:
            figures["correction_gain"] = jsonable(self.correction_gain)
        return {**figures, "model": self.model.to_dict()}

    def summary(self) -> str:
        """The estimates with their errors, the fit's figures and its warnings, for reading."""
        windows = self._request.windows
        count, dated = len(windows), self._request.sample.in_seconds
        source = f"{self.events:,} events" + (f" in {count:,} realisations" if count > 1 else "")
        source += f" over {length(self._request.sample.duration, dated)}"
        verdict = "converged" if self.converged else "NOT CONVERGED"
        if self.warnings:
            verdict += (
                ", with warnings (the gravest first)" if self.warnings[1:] else ", with a warning"
            )
        width = max(map(len, [*self.parameters, "log-likelihood"])) + 2
        lines = [
            f"{self.family} fit ({self.method}) to {source}: {verdict}",
            "",
            f"{'parameter':<{width}}{'estimate':>14}{'std. error':>14}  {'95% interval':<24}unit",
        ]
        for name, value in self.parameters.items():
            error = self.standard_errors[name]
            unit, meaning = explain(self.model, name, value, dated)
            shown = {0.0: "fixed", math.inf: "undetermined"}.get(error, f"{error:.3g}")
            span = "{:.4g} to {:.4g}".format(*self.interval(name)) * (0 < error < math.inf)
            unit += f"; {meaning}" * ("half-life" in meaning or "mean delay" in meaning)
            lines.append(f"{name:<{width}}{value:>14.6g}{shown:>14}  {span:<23} {unit}".rstrip())
        lines.append("")
        figures = {"log-likelihood": self.log_likelihood, "AIC": self.aic, "BIC": self.bic}
        lines += [f"{name:<{width}}{value:>14.5f}" for name, value in figures.items()]
        if self.correction_gain == (0, 0):
            lines.append(
                "No correction gains on held-out events, so it is zero until it is learnt."
            )
        elif self.correction_gain:
            lines.append(
                "The model has a correction, which gains {:.4f} nats a held-out event (std. error "
                "{:.4f}). The parameters and counts are its base's.".format(*self.correction_gain)
            )
        lines += skill_lines(self.count_skill(), windows)
        if not isinstance(self.model.kernel, ExpSum | Critical | MultiExpSum | None):
            lines.append(f"Deployed, {self.model.kernel.as_exp_sum()}.")
        if self.ranking:
            lines += ["", f"{'candidate':<44}{'held-out gain':>14}{'std. error':>12}"]
        for row in self.ranking:
            gain, spread = (
                format(x, ".4f" if abs(x) < 1e5 else ".3g") for x in (row.gain, row.standard_error)
            )
            lines.append(f"{row.name:<44}{gain:>14}{'chosen' if row.chosen else spread:>12}")
        return "\n".join(lines + [f"Warning: {warning}" for warning in self.warnings])


def errors_within(level: float) -> float:
    """How many standard errors an interval of this level reaches to either side."""
    if not 0 < finite_number("level", level) < 1:
        raise InputError(f"level is {level}; give a probability between 0 and 1")
    return NormalDist().inv_cdf((1 + level) / 2)
