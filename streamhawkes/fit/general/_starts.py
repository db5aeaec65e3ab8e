"""Starting models for a general fit."""

from collections.abc import Iterator

import numpy as np

from streamhawkes.fit._request import EXP_SUMS, SPLINES, Request
from streamhawkes.fit._sample import Sample
from streamhawkes.fit.search import best_exp_sum, time_scales
from streamhawkes.model import ExpSum, Model, MultiExpSum, Omori, Poisson, traits_of

_LEAST = 1e-3


def kernel_starts(request: Request, sample: Sample) -> Iterator[ExpSum | None]:
    """The plain Hawkes optimum, then kernels that leave a time scale to the immigration."""
    order = request.exponentials
    if order == 0:
        yield None
        return
    names = ("weights[", "decays[") if request.kernel in EXP_SUMS else ()
    fixed = {name: value for name, value in request.fixed.items() if name.startswith(names)}
    plain = best_exp_sum(sample, order, fixed)
    yield _stationary(plain.weights, plain.decays)
    richer = best_exp_sum(sample, order + 1)
    for j in range(order + 1):
        yield _stationary(np.delete(richer.weights, j), np.delete(richer.decays, j))
    if order == 1 and request.kernel not in SPLINES:
        for decay in time_scales(sample)[1::2]:
            yield ExpSum(weights=(0.3,), decays=(decay,))


def poisson_starts(request: Request, sample: Sample) -> Iterator[Model]:
    """Each of those kernels, with the Poisson immigration that gives the sample's rate."""
    for kernel in kernel_starts(request, sample):
        rate = sample.rate * (1 - (kernel.branching_ratio if kernel else 0))
        yield Model(immigration=Poisson(rate=rate), kernel=kernel)


def _stationary(weights: np.ndarray, decays: np.ndarray) -> ExpSum:
    weights = np.clip(weights, 0.02, 0.9)
    return ExpSum(weights=tuple(weights * min(1, 0.9 / weights.sum())), decays=tuple(decays))


def lifted(model: Model, sample: Sample) -> Model:
    """The model with no weight or rate near 0, from where a climb on a log scale cannot set out."""
    kernel, own = model.kernel, model.immigration
    if isinstance(kernel, Omori):
        kernel = kernel.model_copy(update={"weight": max(kernel.weight, _LEAST)})
    elif kernel is not None and not isinstance(kernel, MultiExpSum):
        weights = tuple(max(weight, _LEAST) for weight in kernel.weights)
        kernel = kernel.model_copy(update={"weights": weights})
    if isinstance(rate := traits_of(own).rate, float):
        own = own.model_copy(update={"rate": max(rate, _LEAST * sample.rate / 100)})
    return model.model_copy(update={"kernel": kernel, "immigration": own})
