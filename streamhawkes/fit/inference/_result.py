"""What a fit returns."""

import math
from dataclasses import asdict, dataclass, field
from typing import Any

from streamhawkes.fit._request import Request
from streamhawkes.fit.inference._goodness import GoodnessOfFit, assess, plain
from streamhawkes.model import Histogram, Model, Omori, Spline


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
    """

    name: str
    family: str
    order: int
    free_parameters: float
    gain: float
    standard_error: float
    chosen: bool


@dataclass(frozen=True, kw_only=True, eq=False)
class FitResult:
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
        warnings: what a user should know before deploying the model.
        trace: under EM, the log-likelihood before the final climb and after each of its cycles.
        ranking: under ``"auto"``, the candidates from the best forecaster to the worst.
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
    _request: Request = field(repr=False)

    @property
    def request(self) -> Request:
        """The checked arguments. They serve tests and reports, and may change in any release."""
        return self._request

    @property
    def events(self) -> int:
        """How many events there were, after ties."""
        return sum(len(window.times) for window in self._request.windows)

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
        """Test the model's residuals on the fitted events."""
        return assess(self.model, self._request.windows, lags)

    def to_dict(self) -> dict[str, Any]:
        """The result as plain values; `model` is the content of the model file."""
        names = (
            "family method events log_likelihood aic bic converged iterations free_parameters "
            "parameters standard_errors warnings"
        )
        figures = {name: plain(getattr(self, name)) for name in names.split()}
        if self.ranking:
            figures["ranking"] = plain([asdict(row) for row in self.ranking])
        return {**figures, "model": self.model.to_dict()}

    def summary(self) -> str:
        """The estimates with their errors, the fit's figures and its warnings, for reading."""
        count = len(self._request.windows)
        source = f"{self.events:,} events" + (f" in {count:,} realisations" if count > 1 else "")
        verdict = "converged" if self.converged else "NOT CONVERGED"
        width = max(map(len, [*self.parameters, "log-likelihood"])) + 2
        lines = [
            f"{self.family} fit ({self.method}) to {source}: {verdict}",
            "",
            f"{'parameter':<{width}}{'estimate':>14}{'std. error':>14}",
        ]
        for name, value in self.parameters.items():
            error = self.standard_errors[name]
            shown = {0.0: "fixed", math.inf: "undetermined"}.get(error, f"{error:.3g}")
            lines.append(f"{name:<{width}}{value:>14.6g}{shown:>14}")
        lines.append("")
        figures = {"log-likelihood": self.log_likelihood, "AIC": self.aic, "BIC": self.bic}
        lines += [f"{name:<{width}}{value:>14.5f}" for name, value in figures.items()]
        if isinstance(self.model.kernel, Omori | Histogram | Spline):
            lines.append(f"Deployed, {self.model.kernel.as_exp_sum()}.")
        if self.ranking:
            lines += ["", f"{'candidate':<34}{'held-out gain':>14}{'std. error':>12}"]
        for row in self.ranking:
            shown = "chosen" if row.chosen else f"{row.standard_error:.4f}"
            lines.append(f"{row.name:<34}{row.gain:>14.4f}{shown:>12}")
        return "\n".join(lines + [f"Warning: {warning}" for warning in self.warnings])
