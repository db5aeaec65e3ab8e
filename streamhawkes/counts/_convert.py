"""Between a point process and the INARMA process of its counts."""

import numpy as np

from streamhawkes._base import ModelError, positive_time, whole_number
from streamhawkes.counts._inarma import INARMA, require_inarma
from streamhawkes.model import (
    Histogram,
    Kernel,
    Model,
    MultiExpSum,
    Poisson,
    ShotNoise,
    require_model,
    traits_of,
)

_MOST_LAGS = 1000
_COVERED = 0.999


def from_model(model: Model, width: float, p: int | None = None, q: int | None = None) -> INARMA:
    """The INARMA process that a point process's counts approach as the bins narrow.

    Lag k gets the children that come between k - 1/2 and k + 1/2 widths later. Lag 1 also gets the
    earlier ones, and the last lag the later ones, so the mean count is exact at any width.

    Args:
        model: Poisson or unmarked, observed shot-noise immigration at a constant rate.
        width: the bins'.
        p, q: the lags of the self-excitation and of the bursts; by default as many as hold 99.9%
            of the children, up to 1,000.
    """
    own, kernel = require_model(model).immigration, model.kernel
    width = positive_time("width", width)
    rate, burst = traits_of(own).rate, traits_of(own).burst
    if (
        not isinstance(rate, float)
        or not dict(_immigration(rate, burst)).items() <= dict(own).items()
        or isinstance(kernel, MultiExpSum)
        or model.impact is not None
    ):
        raise ModelError(
            "only Poisson or observed shot-noise immigration at a constant rate, with no marks or "
            "types, has an INARMA form; for another model, fit the counts of its simulated events"
        )
    ar, ma = _lags(kernel, width, "p", p), _lags(burst, width, "q", q)
    return INARMA(rate=rate * width, ar=ar, ma=ma)


def to_model(model: INARMA, width: float) -> Model:
    """The point process with histogram kernels of which `from_model` gives this model back."""
    require_inarma(model)
    width = positive_time("width", width)

    def kernel(weights: tuple[float, ...]) -> Histogram | None:
        edges = 0.0, *((np.arange(len(weights)) + 1.5) * width).tolist()
        return Histogram(edges=edges, weights=weights) if weights else None

    immigration = _immigration(model.rate / width, kernel(model.ma))
    return Model(immigration=immigration, kernel=kernel(model.ar))


def _immigration(rate: float, burst: Kernel | None) -> Poisson | ShotNoise:
    """The only law that an INARMA process can stand for."""
    return ShotNoise(rate=rate, kernel=burst) if burst else Poisson(rate=rate)


def _lags(kernel: Kernel | None, width: float, name: str, count: int | None) -> tuple[float, ...]:
    total = kernel.branching_ratio if kernel else 0.0
    count = None if count is None else whole_number(name, count, int(total > 0))
    if kernel is None or total == 0:
        return (0.0,) * (count or 0)
    within = kernel.integral((np.arange(count or _MOST_LAGS) + 1.5) * width)
    count = count or min(int(np.searchsorted(within, _COVERED * total)) + 1, _MOST_LAGS)
    return tuple(np.maximum(np.diff(within[: count - 1], prepend=0, append=total), 0).tolist())
