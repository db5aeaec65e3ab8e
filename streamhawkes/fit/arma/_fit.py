"""Fitting shot-noise immigration: the ARMA point process and its relatives."""

import logging
import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

from streamhawkes._base import InputError
from streamhawkes.fit._request import Request
from streamhawkes.fit._result import FitResult
from streamhawkes.fit._sample import Sample
from streamhawkes.fit.arma._options import Variant
from streamhawkes.fit.arma._part import ShotNoisePart, cut_likelihood
from streamhawkes.fit.arma.mcem import fit_by_mcem
from streamhawkes.fit.general import kernel_starts, rate_keywords, solve
from streamhawkes.fit.hawkes import best_exp_sum, time_scales
from streamhawkes.model import ExpSum, Model, ShotNoise

_log = logging.getLogger(__name__)


def fit_family(request: Request) -> FitResult:
    """Fit the family "arma", or "neyman-scott", which has no self-excitation."""
    if request.family == "neyman-scott":
        if request.order or request.kernel != "exp-sum":
            raise InputError("a Neyman-Scott process has no self-excitation; fit arma for a kernel")
        request = replace(request, order=0)
    variant = Variant.of(request)
    if request.method == "mcem" or "immigrants" in request.options:
        return fit_by_mcem(request, variant, _fit_exactly)
    return _fit_exactly(request, variant)


def keywords_like(model: Model) -> dict[str, Any]:
    """The keywords of `fit` that keep a model's kind of shot noise."""
    own = model.immigration
    assert isinstance(own, ShotNoise)
    return rate_keywords(own.rate) | {
        "family": "arma" if model.kernel else "neyman-scott",
        "burst_marks": own.marks or "none",
        "observed": own.observed,
        "background": own.background > 0,
    }


def _fit_exactly(request: Request, variant: Variant) -> FitResult:
    result = solve(
        request,
        lambda sample, rate: ShotNoisePart(sample, rate, variant, request.fixed),
        lambda sample: _starts(request, variant, sample),
    )
    searched = math.fsum(cut_likelihood(result.model, variant, w) for w in request.windows)
    size, decay = result.parameters["burst_size"], result.parameters["burst_decay"]
    at_limit = size > 0.4999 * variant.max_pending
    at_limit |= decay < 1.0001 * variant.slowest_decay(request.sample)
    if result.log_likelihood - searched < 0.01 and (result.converged or not at_limit):
        return result
    warning = (
        "the fit has not converged: it had to leave out histories with very many burst offspring "
        "pending; raise max_pending, or leave the large clusters to a kernel or a varying rate"
    )
    _log.log(logging.DEBUG if request.quiet else logging.WARNING, "%s", warning)
    return replace(result, converged=False, warnings=(*result.warnings, warning))


def _starts(request: Request, variant: Variant, sample: Sample) -> Iterator[Model]:
    """Bursts and self-excitation can swap their time scales, so each scale has its turn."""

    def start(kernel: ExpSum | None, size: float, decay: float) -> Model:
        outside = sample.rate * (1 - (kernel.branching_ratio if kernel else 0))
        size = request.fixed.get("burst_size", size + (not variant.observed))
        background = outside / 4 if variant.background else 0.0
        rate = (outside - background) / (size + variant.observed)
        burst = ExpSum(weights=(size,), decays=(decay,))
        return Model(immigration=variant.shots(rate, burst, 2.0, background), kernel=kernel)

    slowest = 2 * variant.slowest_decay(sample)
    plain, *others = islice(kernel_starts(request, sample), 1 + _order(request) + 1)
    if plain is None:
        decay = best_exp_sum(sample, 1, {}, "exp-sum", 60).decays[0]
        for factor in (1.0, 0.3, 0.05):
            yield start(None, 2.0, decay * factor)
    else:
        # Each of the other kernels is a richer Hawkes fit without one of its exponentials.
        richer = best_exp_sum(sample, len(others), {}, "exp-sum", 60)
        for kernel, weight, decay in zip(others, richer.weights, richer.decays, strict=True):
            size = min(weight / max(1 - richer.weights.sum(), 0.05), 8.0)
            yield start(kernel, max(size, 0.3), max(decay, slowest))
        halved = ExpSum(weights=tuple(0.6 * w for w in plain.weights), decays=plain.decays)
        for factor in (0.3, 3.0):
            yield start(halved, 2.0, max(plain.decays) * factor)
    for decay in time_scales(sample)[1::2]:
        if decay > slowest:
            yield start(plain, 0.5 if plain else 3.0, decay)


def _order(request: Request) -> int:
    exponentials = request.kernel in ("exp-sum", "critical")
    return 1 if request.order is None or not exponentials else request.order
