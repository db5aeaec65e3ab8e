"""Monte Carlo EM for shot noise with any burst kernel (Wheatley, Schatz and Sornette, 2018)."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamhawkes._base import Floats, InputError, generator, positive_time, whole_number
from streamhawkes.filters import of_window
from streamhawkes.filters.arma import MAX_PENDING
from streamhawkes.fit._optimise import inverse_curvature
from streamhawkes.fit._request import Request
from streamhawkes.fit._run import run
from streamhawkes.fit.arma._exact import ShotNoisePart
from streamhawkes.fit.arma._particle import LikelihoodEstimate, estimate
from streamhawkes.fit.arma._variant import Variant
from streamhawkes.fit.arma.mcem._chain import MOVES
from streamhawkes.fit.arma.mcem._exact_check import ExactCheck, exact_start
from streamhawkes.fit.arma.mcem._sampled import BurstKernel, Known, SampledPart
from streamhawkes.fit.general import Problem, SmoothPart, form_of, kernel_starts, rate_part
from streamhawkes.fit.inference import (
    ErrorSource,
    FitResult,
    advice,
    errors_of,
    jacobian_of,
    jsonable,
    unit_errors,
    with_marks,
)
from streamhawkes.model import ExpSum, Model, SmoothRate, traits_of

_SAMPLES = 20

_PRECISION = 0.25
"""The iterations go on until each Monte Carlo error is this share of the standard error."""

_FIRST_CHECK, _CHECK_EVERY = 60, 10

_NO_GAIN = 2e-3
"""A coordinate that has gained fewer nats than this over half the iterations may drift on."""


@dataclass(frozen=True, kw_only=True, repr=False)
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
        return super().to_dict() | {name: jsonable(getattr(self, name)) for name in names}

    def summary(self) -> str:
        """The estimates with their errors, the fit's figures and its warnings, for reading."""
        lines = [super().summary()]
        if self.acceptance_rates:
            rates = ", ".join(f"{move} {rate:.1%}" for move, rate in self.acceptance_rates.items())
            lines.append(f"{self.iterations} iterations; accepted: {rates}.")
        if self.log_likelihood_error:
            lines.append(f"The log-likelihood is an estimate, +/- {self.log_likelihood_error:.2g}.")
        return "\n".join(lines)


@dataclass(frozen=True, eq=False)
class _Iterates:
    """Where the iterations have gone.

    Attributes:
        points: the start, and the point after each iteration.
        gradients: the log-likelihood's at all but the last, from the samples.
        point, p_immigrant: the estimates.
        settled: whether the gradient is zero, as far as the samples can tell.
    """

    points: Floats
    gradients: Floats
    point: Floats
    p_immigrant: Floats
    settled: bool

    def noise(self, hessian: Floats, held: int) -> Floats:
        """A matrix whose rows' squares add up to the estimate's Monte Carlo variance.

        The estimate is off the maximum by the inverse Hessian times the true gradient there. The
        samples give that gradient, up to an error that their spread shows.
        """
        gradients = _second_half(self.gradients)[:, held:]
        points = _second_half(self.points[:-1])[:, held:]
        if len(points) < 2:
            return np.zeros((0, len(hessian)))
        mean = gradients.mean(axis=0)
        misses = gradients - mean - (points - points.mean(axis=0)) @ hessian
        # A chain goes on from one iteration to the next, so neighbours' errors are alike.
        size = math.isqrt(len(misses))
        batches = np.add.reduceat(misses, np.arange(0, len(misses), size))
        inverse = inverse_curvature(hessian, 1e-3)
        return np.asarray(np.vstack([mean, batches / (len(misses) - size)]) @ inverse)


def fit_by_mcem(request: Request, variant: Variant) -> MCEMResult:
    """Fit by MCEM, which is plain EM if the immigrants and their marks are known."""
    sample, fixed, rng = request.sample, request.fixed, generator(request.seed)
    samples = whole_number("samples", request.options.get("samples", _SAMPLES), 1)
    known = _known_immigrants(request)
    start = _start(request, variant, known)
    shots, rate, held, extra = variant.nearest(start, sample), rate_part(request, sample), 0, 0.0
    if request.rate == "smooth":
        smoothed = shots.rate.bandwidth if isinstance(shots.rate, SmoothRate) else None
        bandwidth = positive_time("bandwidth", request.options.get("bandwidth", smoothed))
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
    hessian, check = None, ExactCheck(request, variant, known is None and not held)
    for found in _iterate(problem, part, point, request, held):
        last = len(found.points) > request.max_iterations
        # Slow progress along a ridge is lost in the samples' noise, and not in the exact filter.
        if found.settled and not last and check.still_climbs(problem.model(found.point)):
            continue
        if hessian is None:
            request.progress("measuring the curvature")
            hessian = _hessian_at(measured, found, held)
        parameters, jacobian = problem.parameters(found.point), jacobian_of(problem, found.point)
        errors = errors_of(parameters, jacobian[:, held:], hessian)
        source = ErrorSource(list(parameters), jacobian[:, held:] @ unit_errors(hessian))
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
    errors, of_marks = with_marks(request, model, parameters, errors)
    free = len(point) - held + extra
    fault = check.fault(model, likelihood) if found.settled else None
    if not (found.settled and (noise <= np.array(list(errors.values()))).all()):
        fault = (
            f"its estimates still drift after {len(found.points) - 1} iterations; raise "
            "`max_iterations` or `samples`, or fix some parameters"
        )
    warnings = [
        *([f"the fit has not converged: {fault}"] if fault else []),
        *_warnings(variant, errors),
        *advice(request, model, parameters, errors, free),
    ]
    request.log(*warnings)
    return MCEMResult(
        model=model,
        family=request.family,
        method=request.method,
        log_likelihood=likelihood.value,
        parameters=parameters,
        standard_errors=errors,
        free_parameters=free,
        converged=fault is None,
        iterations=len(found.points) - 1,
        warnings=tuple(warnings),
        _request=request,
        _error_sources=(source, *of_marks),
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
        return _known_start(request, variant, known)
    request.progress("looking for a start")
    return exact_start(request, variant)


def _warnings(variant: Variant, errors: dict[str, float]) -> Iterator[str]:
    if loose := [name for name, error in errors.items() if error == math.inf]:
        yield f"the events do not determine {', '.join(loose[:6])}; a simpler model may do as well"
    if not variant.exact:
        yield (
            "this burst kernel has no exact filter; to deploy it, convert it with "
            "`exponential_bursts`"
        )


def _iterate(
    problem: Problem, part: SampledPart, point: Floats, request: Request, held: int
) -> Iterator[_Iterates]:
    """Alternate E and M steps. Yield whenever they have settled, and at the limit.

    The first `held` coordinates are smoothed and not maximised, so their gradient is no sign.
    """
    points, gradients = [point], np.empty((0, len(point)))
    # One sum for each few iterations, as far back as the second half reaches.
    sums: dict[int, Floats] = {}
    for number in range(1, max(request.max_iterations, 1) + 1):
        request.progress(f"MCEM iteration {number}")
        found = problem.expect(point)[1]
        gradient, following = (
            problem.gradient(point, found),
            problem.improve(point, found, complete=False),
        )
        point = following if request.max_iterations else point
        last = number >= request.max_iterations
        points.append(point)
        gradients = np.vstack([gradients, gradient])
        if not part.random:
            settled = bool(np.abs(gradient * (following - points[-2])).sum() < 1e-8)
            if settled or last:
                yield _Iterates(np.array(points), gradients, point, part.p_immigrant, settled)
                return
            continue
        block = (number - 1) // _CHECK_EVERY
        sums[block] = sums.get(block, 0.0) + part.p_immigrant
        sums.pop(block // 2 - 1, None)
        if last or (number >= _FIRST_CHECK and number % _CHECK_EVERY == 0):
            recent = _second_half(np.array(points[:-1]) if number > 1 else point[None])
            slopes = _second_half(gradients)[:, held:]
            settled = number >= _FIRST_CHECK and _settled(recent[:, held:], slopes)
            if settled or last:
                shares = np.asarray(sum(sums.values())) / (number - min(sums) * _CHECK_EVERY)
                yield _Iterates(np.array(points), gradients, recent.mean(axis=0), shares, settled)


def _second_half(rows: Floats) -> Floats:
    return rows[len(rows) // 2 :]


def _settled(points: Floats, gradients: Floats) -> bool:
    mean = gradients.mean(axis=0)
    noise = np.diff(gradients, axis=0).std(axis=0) / math.sqrt(2 * len(gradients))
    gains = np.abs(mean * (points[-1] - points[0]))
    return bool(((np.abs(mean) <= 2 * noise) | (gains < _NO_GAIN)).all())


def _hessian_at(problem: Problem, found: _Iterates, held: int) -> Floats:
    """From differences of the gradient, with the first `held` coordinates taken as known.

    A sampled gradient is noisy, so its steps are about a standard error long, along the axes that
    a first, rough round has found.
    """
    point, part = found.point, problem.immigration
    sampled = part if isinstance(part, SampledPart) and part.random else None
    lengths = np.full(len(point), 1e-3)
    if sampled:
        lengths = np.clip(10 * _second_half(found.points).std(axis=0), 3e-3, 0.3)
    axes, hessian = np.diag(lengths)[held:], np.zeros((len(point) - held,) * 2)

    def gradient(at: Floats, count: int) -> Floats:
        slopes = [problem.value_and_gradient(at)[1] for _ in range(count)]
        # The first E-step only lets the chain catch up.
        return np.asarray(np.mean(slopes[count > 1 :], axis=0))

    for count in ((3, 7) if sampled else (1,)) if len(axes) else ():
        changes = np.array([gradient(point + a, count) - gradient(point - a, count) for a in axes])
        curve = (changes @ axes.T + axes @ changes.T) / 4
        inverse = np.linalg.inv(axes[:, held:])
        hessian = inverse @ curve @ inverse.T
        curvatures, turns = np.linalg.eigh(-curve)
        axes = (turns * 1.5 / np.sqrt(np.abs(curvatures) + 1e-9)).T @ axes
        axes /= np.maximum(np.abs(axes).max(axis=1, keepdims=True) / 0.5, 1)
    return hessian


def _known_immigrants(request: Request) -> list[Known] | None:
    """Each window's immigrants, and their marks over the mean of all; None if not given."""
    if "immigrants" not in request.options:
        return None
    flags = _each(request, "immigrants")
    for flagged, window in zip(flags, request.windows, strict=True):
        if not np.isin(flagged, (0, 1)).all():
            raise InputError("`immigrants` must be True or False for each event")
        if len(flagged) and not flagged[0]:
            raise InputError(
                f"the first event, at {window.times[0]}, has no earlier one to be its parent; "
                "mark it in `immigrants`, or begin the events at an immigrant"
            )
    chosen = [np.flatnonzero(f[w.history :]) for f, w in zip(flags, request.windows, strict=True)]
    if "immigrant_marks" not in request.options:
        return [(rows, None) for rows in chosen]
    marks = [m[f > 0] for m, f in zip(_each(request, "immigrant_marks"), flags, strict=True)]
    every = np.concatenate(marks)
    if len(bad := every[~((every > 0) & (every < np.inf))]):
        raise InputError(f"an immigrant has the mark {bad[0]}; give each a positive, finite one")
    return [(rows, values / every.mean()) for rows, values in zip(chosen, marks, strict=True)]


def _known_start(request: Request, variant: Variant, known: list[Known]) -> Model:
    """A start whose bursts have the time scale of the lags since the last immigrant."""
    lags, alone = [], []
    for window, (chosen, _) in zip(request.windows, known, strict=True):
        times = np.r_[window.times[: window.history], window.scored[chosen]]
        others = np.delete(window.scored, chosen)
        lags.append(others - times[np.searchsorted(times, others) - 1])
        alone.append(replace(window, times=times, marks=None))
    delays, count = np.concatenate(lags), sum(len(window.times) for window in alone)
    if not len(delays):
        raise InputError("every event is an immigrant, so there are no bursts; fit hawkes, order 0")
    rate: Any = count / request.sample.duration
    if request.rate == "smooth":
        options = {k: v for k, v in request.options.items() if k == "bandwidth"}
        plain = replace(
            request, windows=alone, family="hawkes", method="mle", kernel="exp-sum", order=0,
            fixed={}, initial=None, options=options, quiet=True,
        )  # fmt: skip
        rate = traits_of(run(plain).model.immigration).rate
    kernel = next(kernel_starts(request, request.sample.thinned(4000)))
    if kernel is not None:
        kernel = ExpSum(weights=tuple(w / 2 for w in kernel.weights), decays=kernel.decays)
    burst = ExpSum(weights=(len(delays) / count / 2,), decays=(0.7 / float(np.median(delays)),))
    return Model(immigration=variant.shots(rate, burst, 1.0, 0.0), kernel=kernel)


def _each(request: Request, name: str) -> list[NDArray[Any]]:
    """An option with one entry an event, laid out as the times are."""
    given, windows = request.options[name], request.windows
    try:
        parts = list(given.values() if isinstance(given, Mapping) else given)
        parts = parts if parts and np.ndim(parts[0]) else [given]
        arrays = [np.asarray(part, dtype=float) for part in parts]
    except (TypeError, ValueError):
        raise InputError(f"`{name}` must have a number or a flag for each event") from None
    if [part.shape for part in arrays] != [window.times.shape for window in windows]:
        counts = ", ".join(str(len(window.times)) for window in windows[:5])
        raise InputError(
            f"`{name}` must have one entry for each event, laid out as times is: "
            f"{counts} after ties"
        )
    return arrays
