"""Monte Carlo EM for shot noise with any burst kernel (Wheatley, Schatz and Sornette, 2018)."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from streamhawkes._base import Floats, generator, whole_number
from streamhawkes.filters import of_window
from streamhawkes.filters.arma import MAX_PENDING
from streamhawkes.fit._request import Request
from streamhawkes.fit.arma._exact import fit_exactly
from streamhawkes.fit.arma._part import ShotNoisePart
from streamhawkes.fit.arma._particle import LikelihoodEstimate, estimate
from streamhawkes.fit.arma._variant import Variant
from streamhawkes.fit.arma.mcem._bursts import BurstKernel
from streamhawkes.fit.arma.mcem._chain import MOVES
from streamhawkes.fit.arma.mcem._known import known_immigrants, known_start
from streamhawkes.fit.arma.mcem._loop import Iterates, hessian_at, iterate
from streamhawkes.fit.arma.mcem._sampled import Known, SampledPart
from streamhawkes.fit.general import Problem, SmoothPart, checked_bandwidth, form_of, rate_part
from streamhawkes.fit.inference import FitResult, advice, errors_of, jacobian_of, plain
from streamhawkes.model import Model, SmoothRate

_SAMPLES = 20
_START_EVENTS = 4000

_PRECISION = 0.25
"""The iterations go on until each Monte Carlo error is this share of the standard error."""


@dataclass(frozen=True, kw_only=True)
class MCEMResult(FitResult):
    """A fit by MCEM. The estimates are means over the second half of the iterations.

    Attributes:
        traces: each parameter's value at the start and after each iteration.
        monte_carlo_errors: how far each estimate may be from the maximum, as a standard error.
        acceptance_rates: the share of proposals accepted, for each kind of move that was made.
        p_immigrant: each scored event's probability of being an immigrant, or, if those are
            hidden, a background event; one realisation after another.
        log_likelihood_error: 0 if the likelihood is exact; else the particle filter's.
    """

    traces: dict[str, Floats] = field(repr=False, compare=False)
    monte_carlo_errors: dict[str, float]
    acceptance_rates: dict[str, float]
    p_immigrant: Floats = field(repr=False, compare=False)
    log_likelihood_error: float

    def to_dict(self) -> dict[str, Any]:
        """The result as plain values; `model` is the content of the model file."""
        names = "monte_carlo_errors", "acceptance_rates", "log_likelihood_error"
        return super().to_dict() | {name: plain(getattr(self, name)) for name in names}

    def summary(self) -> str:
        """The estimates with their errors, the fit's figures and its warnings, for reading."""
        lines = [super().summary()]
        if self.acceptance_rates:
            rates = ", ".join(f"{move} {rate:.1%}" for move, rate in self.acceptance_rates.items())
            lines.append(f"{self.iterations} iterations; accepted: {rates}.")
        if self.log_likelihood_error:
            lines.append(f"The log-likelihood is an estimate, +/- {self.log_likelihood_error:.2g}.")
        return "\n".join(lines)


def fit_by_mcem(request: Request, variant: Variant) -> MCEMResult:
    """Fit by MCEM, which is plain EM if the immigrants and their marks are known."""
    sample, fixed, rng = request.sample, request.fixed, generator(request.seed)
    samples = whole_number("samples", request.options.get("samples", _SAMPLES), 1)
    known = known_immigrants(request)
    start = _start(request, variant, known)
    shots, rate, held, extra = variant.nearest(start, sample), rate_part(request, sample), 0, 0.0
    if request.rate == "smooth":
        own = shots.rate.bandwidth if isinstance(shots.rate, SmoothRate) else None
        bandwidth = checked_bandwidth(request.options.get("bandwidth", own))
        rate = SmoothPart(sample, bandwidth)
        held, extra = len(rate.bounds[0]), rate.freedom
        request = replace(request, options={**request.options, "bandwidth": bandwidth})
    burst = BurstKernel(request, variant, shots.kernel)
    part = SampledPart(request, rate, burst, variant, known, rng)
    part.samples, problem = samples, Problem(sample, part, form_of(request))
    point = problem.point_of(start)
    request.check_parameters(problem.parameters(point), len(point) - held)
    measured = problem
    if variant.exact and known is None:
        uncut = ShotNoisePart(sample, rate, replace(variant, max_pending=MAX_PENDING), fixed)
        measured = Problem(sample, uncut, problem.kernel)
    hessian = None
    for found in iterate(problem, part, point, request, held):
        if hessian is None:
            request.progress("measuring the curvature")
            hessian = hessian_at(measured, found, held)
        parameters, jacobian = problem.parameters(found.point), jacobian_of(problem, found.point)
        errors = errors_of(parameters, jacobian[:, held:], hessian)
        noise = np.linalg.norm(found.noise(hessian, held) @ jacobian[:, held:].T, axis=0)
        if (noise <= _PRECISION * np.array(list(errors.values()))).all():
            break
    model, noise = problem.model(found.point), noise * part.random
    rates = {move: int(a) / int(p) for move, (p, a) in zip(MOVES, part.moves, strict=True) if p}
    traces = np.array([list(problem.parameters(at).values()) for at in found.points])
    request.progress("the likelihood")
    if variant.exact:
        likelihood = LikelihoodEstimate(math.fsum(of_window(model, w) for w in sample.windows), 0.0)
    else:
        likelihood = estimate(model, sample.windows, rng, 500, 6)
    warnings = [*_warnings(found, variant, errors), *advice(request, model, errors)]
    request.log(*warnings)
    return MCEMResult(
        model=model,
        family=request.family,
        method=request.method,
        log_likelihood=likelihood.value,
        parameters=parameters,
        standard_errors=errors,
        free_parameters=len(point) - held + extra,
        converged=found.settled,
        iterations=len(found.points) - 1,
        warnings=tuple(warnings),
        _request=request,
        traces=dict(zip(parameters, traces.T, strict=True)),
        monte_carlo_errors=dict(zip(parameters, noise.tolist(), strict=True)),
        acceptance_rates=rates,
        p_immigrant=found.p_immigrant,
        log_likelihood_error=likelihood.standard_error,
    )


def _start(request: Request, variant: Variant, known: list[Known] | None) -> Model:
    """The user's model; or an exact fit with exponential bursts, which tries both time orders."""
    initial, smooth = request.initial, request.rate == "smooth"
    if initial is not None and (not smooth or "bandwidth" in request.options):
        return initial
    if known is not None:
        return known_start(request, variant, known)
    request.progress("looking for a start")
    kept = ("burst_size", "burst_decay") if variant.exact else ()
    fixed = {
        name: value
        for name, value in request.fixed.items()
        if name in kept or not name.startswith(("burst_", "mark_shape"))
    }
    sample = request.sample.thinned(_START_EVENTS) if request.rate == "constant" else request.sample
    rough = replace(
        request, windows=sample.windows, method="mle", fixed=fixed, max_iterations=30, quiet=True
    )
    marks = "exponential" if variant.marks else None
    return fit_exactly(rough, replace(variant, marks=marks)).model


def _warnings(found: Iterates, variant: Variant, errors: dict[str, float]) -> Iterator[str]:
    if not found.settled:
        yield (
            f"the fit has not converged: its estimates still drift after {len(found.points) - 1} "
            "iterations; raise `max_iterations`, or fix some parameters"
        )
    if loose := [name for name, error in errors.items() if error == math.inf]:
        yield f"the events do not determine {', '.join(loose[:6])}; a simpler model may do as well"
    if not variant.exact:
        yield (
            "this burst kernel has no exact filter; to deploy it, convert it with "
            "`exponential_bursts`"
        )
