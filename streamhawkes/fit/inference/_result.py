"""What a fit returns: from an optimum to standard errors, and the warnings that it deserves."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, Protocol

import numpy as np

from streamhawkes._base import Floats, InputError
from streamhawkes.filters import of_window
from streamhawkes.fit._optimise import Optimum
from streamhawkes.fit._request import Request
from streamhawkes.fit._sample import Sample
from streamhawkes.fit.inference._goodness import GoodnessOfFit, assess, plain
from streamhawkes.model import Critical, ExpSum, Histogram, Model, MultiExpSum, Omori, Spline

_FLAT = 1e-3
"""The curvature, in nats, below which the events do not determine a direction."""

_NEAR_CRITICAL = 0.95
_HEAVY_TIES = 0.1
_PARTS = 4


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


class Space(Protocol):
    """The models that a fit chose among."""

    bounds: tuple[Floats, Floats]

    def model(self, point: Floats) -> Model: ...
    def parameters(self, point: Floats) -> dict[str, float]: ...


def conclude(
    space: Space, optimum: Optimum, request: Request, extra: float = 0, trace: Sequence[float] = ()
) -> FitResult:
    """The result of a search. `extra` counts the parameters that were estimated outside it."""
    if optimum.value == -math.inf:
        raise InputError(
            "the fixed parameters make an event impossible; with a rate of 0, leave out `start` "
            "so that the first event is history"
        )
    point = optimum.point
    parameters, jacobian = space.parameters(point), jacobian_of(space, point)
    at_limit = (point <= space.bounds[0]) | (point >= space.bounds[1])
    # A limit where the likelihood is flat, such as a weight of 0, is a maximum like any other.
    pressed = jacobian[:, at_limit & (np.abs(optimum.gradient) > 1e-4)]
    return result_of(
        request,
        space.model(point),
        parameters,
        errors_of(parameters, jacobian, optimum.hessian),
        free=len(point) + extra,
        converged=optimum.converged,
        iterations=optimum.iterations,
        stuck=[name for name, row in zip(parameters, pressed, strict=True) if row.any()],
        trace=trace,
    )


def result_of(
    request: Request,
    model: Model,
    parameters: dict[str, float],
    errors: dict[str, float],
    *,
    free: float,
    converged: bool,
    iterations: int,
    stuck: Sequence[str] = (),
    trace: Sequence[float] = (),
    value: float | None = None,
) -> FitResult:
    """A result with its warnings, which are also logged. `stuck` parameters are at a limit.

    `value` is the model's log-likelihood, if the search has it exactly.
    """
    if value is None:
        value = math.fsum(of_window(model, window) for window in request.windows)
    warnings = []
    if not converged:
        warnings.append(
            f"the fit has not converged after {iterations} iterations; "
            "raise `max_iterations`, lower `order`, or fix some parameters"
        )
    if stuck:
        warnings.append(
            f"the fit has not converged: the likelihood still rises at the limit of {stuck[0]}; "
            "the events may have a trend, or need another kernel"
        )
    if loose := [name for name, error in errors.items() if error == math.inf]:
        shown = ", ".join(loose[:6]) + (f" and {len(loose) - 6} more" if len(loose) > 6 else "")
        warnings.append(f"the events do not determine {shown}; a simpler model may do as well")
    warnings += advice(request, model, errors)
    request.log(*warnings)
    return FitResult(
        model=model,
        family=request.family,
        method=request.method,
        log_likelihood=value,
        parameters=parameters,
        standard_errors=errors,
        free_parameters=free,
        converged=converged and not stuck,
        iterations=iterations,
        warnings=tuple(warnings),
        trace=tuple(map(float, trace)),
        _request=request,
    )


def jacobian_of(space: Space, point: Floats) -> Floats:
    """The change in each named parameter with each coordinate of the point."""

    def values(at: Floats) -> Floats:
        return np.array(list(space.parameters(at).values()))

    here = values(point)
    jacobian = np.zeros((len(here), len(point)))
    for k, step in enumerate(1e-5 * np.eye(len(point))):
        jacobian[:, k] = (values(point + step) - values(point - step)) / 2e-5
    return np.where(np.abs(jacobian) > 1e-9 * np.abs(here[:, None]), jacobian, 0.0)


def errors_of(parameters: dict[str, float], jacobian: Floats, hessian: Floats) -> dict[str, float]:
    """The delta method on the inverse of the observed information."""
    curvatures, axes = np.linalg.eigh(-hessian)
    variances = (jacobian @ axes) ** 2 / np.maximum(np.abs(curvatures), 1e-12)
    loose = np.sqrt(variances[:, np.abs(curvatures) < _FLAT].sum(axis=1))
    return {
        name: math.sqrt(row.sum()) if spread <= 20 * abs(value) else math.inf
        for (name, value), row, spread in zip(parameters.items(), variances, loose, strict=True)
    }


def advice(request: Request, model: Model, errors: Mapping[str, float]) -> Iterator[str]:
    """Signs that a fit which has converged should still not be taken at its word, with remedies."""
    ratio, sample = model.branching_ratio, request.sample
    meant = ratio >= _NEAR_CRITICAL and errors.get("branching_ratio") == 0
    if ratio >= _NEAR_CRITICAL and not meant:
        state = "not stationary" if ratio >= 1 else "near-critical, and long forecasts are unsure"
        yield (
            f"the branching ratio is {ratio:.4g}, so the model is {state}; a trend or a daily "
            'pattern also does this, so try `rate="smooth"`, `rate="periodic"` or '
            '`family="renewal"`'
        )
    if request.rate == "constant" and not meant and (change := _trend(sample)):
        yield (
            f"the events have a trend: the busiest quarter of the window has {change:.3g} times "
            'the events of the quietest; try `rate="smooth"` or a shorter window, or deploy with '
            '`learn="online"`'
        )
    merged, kept = sum(window.merged for window in sample.windows), len(sample)
    if merged > _HEAVY_TIES * (merged + kept):
        yield (
            f"{merged / (merged + kept):.0%} of the rows were ties and were merged, so the model "
            'counts distinct times; use a finer clock, or `ties="spread"`, to count rows'
        )
    if _fastest_decay(model) * (tick := sample.shortest_gap) > 0.2 and _on_a_clock(sample):
        yield (
            f"a decay is at the clock's resolution of {tick:.3g}, so it describes the clock as "
            "much as the events; lower `order`, or fix the decays"
        )


def _fastest_decay(model: Model) -> float:
    kernel = model.kernel
    if isinstance(kernel, ExpSum | Critical | MultiExpSum):
        return float(np.max(kernel.decays, where=np.array(kernel.weights) > 1e-3, initial=0))
    return 1 / kernel.offset if isinstance(kernel, Omori) else 0.0


def _on_a_clock(sample: Sample) -> bool:
    """Whether the shortest gap recurs, as the tick of a clock does."""
    return int(np.count_nonzero(np.abs(sample.gaps / sample.shortest_gap - 1) < 0.01)) >= 5


def _trend(sample: Sample) -> float | None:
    """The busiest quarter's events over the quietest's, unless brief clusters explain it."""
    window = max(sample.windows, key=lambda window: len(window.times))
    if len(window.times) < 200:
        return None
    edges = np.linspace(window.start, window.end, 16 * _PARTS + 1)
    counts = np.diff(np.searchsorted(window.times, edges, "right"))
    quarters = counts.reshape(_PARTS, -1).sum(axis=1)
    # Differences of neighbours measure the noise of a count, and are blind to a slow change.
    noise = math.sqrt(16 * max(np.mean(np.diff(np.sqrt(counts)) ** 2) / 2, 0.25))
    spread = np.ptp(np.sqrt(counts).reshape(_PARTS, -1).sum(axis=1)) / noise
    change = quarters.max() / max(quarters.min(), 1)
    return float(change) if spread > 7 and change > 1.5 else None
