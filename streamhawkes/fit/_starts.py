"""Starting kernels for a general fit."""

from collections.abc import Iterator

import numpy as np

from streamhawkes.fit._request import Request
from streamhawkes.fit._sample import Sample
from streamhawkes.fit._search import best_exp_sum, time_scales
from streamhawkes.model import ExpSum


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
