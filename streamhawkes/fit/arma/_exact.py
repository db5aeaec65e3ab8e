"""Fitting shot noise whose bursts are one exponential, by its exact likelihood."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

from streamhawkes.fit._request import Request
from streamhawkes.fit._sample import Sample
from streamhawkes.fit.arma._part import ShotNoisePart, cut_likelihood
from streamhawkes.fit.arma._variant import Variant
from streamhawkes.fit.general import kernel_starts, solve
from streamhawkes.fit.inference import FitResult
from streamhawkes.fit.search import best_exp_sum, time_scales
from streamhawkes.model import ExpSum, Model


def fit_exactly(request: Request, variant: Variant) -> FitResult:
    """The fit, with a warning if the limit on pending offspring has shaped it."""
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
        "pending; raise `max_pending`, or leave the large clusters to a kernel or a varying rate"
    )
    request.log(warning)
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
    plain, *others = islice(kernel_starts(request, sample), 1 + request.exponentials + 1)
    if plain is None:
        decay = best_exp_sum(sample, 1).decays[0]
        for factor in (1.0, 0.3, 0.05):
            yield start(None, 2.0, decay * factor)
    else:
        # Each of the other kernels is a richer Hawkes fit without one of its exponentials.
        richer = best_exp_sum(sample, len(others))
        for kernel, weight, decay in zip(others, richer.weights, richer.decays, strict=True):
            size = min(weight / max(1 - richer.weights.sum(), 0.05), 8.0)
            yield start(kernel, max(size, 0.3), max(decay, slowest))
        halved = ExpSum(weights=tuple(0.6 * w for w in plain.weights), decays=plain.decays)
        for factor in (0.3, 3.0):
            yield start(halved, 2.0, max(plain.decays) * factor)
    for decay in time_scales(sample)[1::2]:
        if decay > slowest:
            yield start(plain, 0.5 if plain else 3.0, decay)
