"""Starting kernels for a general fit."""

from collections.abc import Iterator

import numpy as np

from streamhawkes.fit._request import Request
from streamhawkes.fit._sample import Sample
from streamhawkes.fit.hawkes import best_exp_sum, time_scales
from streamhawkes.model import ExpSum, Model, MultiExpSum, Omori, Poisson, ShotNoise

_LEAST = 1e-3


def kernel_starts(request: Request, sample: Sample) -> Iterator[ExpSum | None]:
    """The plain Hawkes optimum, then kernels that leave a time scale to the immigration."""
    exponentials = request.kernel in ("exp-sum", "critical")
    order = 1 if request.order is None or not exponentials else request.order
    if order == 0:
        yield None
        return
    names = ("weights[", "decays[") if exponentials else ()
    fixed = {name: value for name, value in request.fixed.items() if name.startswith(names)}
    plain = best_exp_sum(sample, order, fixed, "exp-sum", 60)
    yield _stationary(plain.weights, plain.decays)
    richer = best_exp_sum(sample, order + 1, {}, "exp-sum", 60)
    for j in range(order + 1):
        yield _stationary(np.delete(richer.weights, j), np.delete(richer.decays, j))
    if order == 1 and request.kernel not in ("histogram", "spline"):
        for decay in time_scales(sample)[1::2]:
            yield ExpSum(weights=(0.3,), decays=(decay,))


def _stationary(weights: np.ndarray, decays: np.ndarray) -> ExpSum:
    weights = np.clip(weights, 0.02, 0.9)
    return ExpSum(weights=tuple(weights * min(1, 0.9 / weights.sum())), decays=tuple(decays))


def lifted(model: Model, sample: Sample) -> Model:
    """The model with no weight or rate near 0, from where a climb on a log scale cannot set out."""
    kernel, own = model.kernel, model.immigration
    if isinstance(kernel, Omori):
        kernel = kernel.model_copy(update={"weight": max(kernel.weight, _LEAST)})
    elif kernel is not None and not isinstance(kernel, MultiExpSum):
        kernel = kernel.model_copy(
            update={"weights": tuple(max(w, _LEAST) for w in kernel.weights)}
        )
    if isinstance(own, Poisson | ShotNoise) and isinstance(own.rate, float):
        own = own.model_copy(update={"rate": max(own.rate, _LEAST * sample.rate / 100)})
    return model.model_copy(update={"kernel": kernel, "immigration": own})
