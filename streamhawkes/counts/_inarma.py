"""The INARMA process: its parameters, its counts, their correlations, and its point process."""

import math

import numpy as np
from numpy.typing import ArrayLike

from streamhawkes._base import (
    Floats,
    InputError,
    Ints,
    ModelError,
    finite_number,
    positive_time,
    whole_number,
)
from streamhawkes.model import (
    Histogram,
    Kernel,
    Model,
    MultiExpSum,
    NotNegative,
    Parameters,
    Poisson,
    ShotNoise,
    traits_of,
    uncorrected,
)

MAX_BINS = 10**8

_MOST_LAGS = 1000
_COVERED = 0.999


class INARMA(Parameters):
    """X_l = e_l + sum_k ma[k-1] o e_(l-k) + sum_j ar[j-1] o X_(l-j), where a o n is Poisson(a n).

    This model of the count X_l in bin l is the discrete form of the ARMA point process (Wheatley,
    Schatz and Sornette, 2018).

    Attributes:
        rate: the mean of the Poisson number e_l of immigrants in a bin.
        ar: an event's mean number of children 1, 2, ..., p bins later.
        ma: an immigrant's mean number of burst offspring 1, 2, ..., q bins later.

    >>> INARMA(rate=1.0, ar=[0.5], ma=[1.5, 0.5]).mean
    6.0
    """

    rate: NotNegative
    ar: tuple[NotNegative, ...] = ()
    ma: tuple[NotNegative, ...] = ()

    @property
    def mean(self) -> float:
        """The mean count in the long run; infinite if the process is not stationary."""
        left = 1 - math.fsum(self.ar)
        return self.rate * (1 + math.fsum(self.ma)) / left if left > 0 else math.inf


def bin_events(
    times: ArrayLike, width: float, start: float | None = None, end: float | None = None
) -> Ints:
    """The number of events in each of the bins [start + k width, start + (k + 1) width).

    The last bin takes in `end`, so it is short unless the width divides the window. By default
    the window runs from the first event to the last. Tied events all count.

    >>> bin_events([0.2, 0.2, 1.0, 3.9], 1.0, start=0, end=4).tolist()
    [2, 1, 0, 1]
    """
    times, width = _numbers("times", times), positive_time("width", width)
    if not len(times) and (start is None or end is None):
        raise InputError("there are no events, so the window is unknown; pass `start` and `end`")
    start = finite_number("start", times.min() if start is None else start)
    end = finite_number("end", times.max() if end is None else end)
    if end < start:
        raise InputError(f"end = {end} is before start = {start}; swap them")
    if len(outside := np.flatnonzero((times < start) | (times > end))):
        raise InputError(
            f"times[{outside[0]}] = {times[outside[0]]} is outside [{start}, {end}]; "
            "leave it out, or widen the window"
        )
    if (end - start) / width > MAX_BINS:
        raise InputError(f"a width of {width} makes more than {MAX_BINS:,} bins; give a wider one")
    # A time that is on an edge but for rounding, such as 0.3 with a width of 0.1, is on it.
    slack = min(4 * math.ulp(max(abs(start), abs(end))) / width, 1e-3)
    count = max(math.ceil((end - start) / width - slack), 1)
    bins = np.minimum(((times - start) / width + slack).astype(np.int64), count - 1)
    return np.bincount(bins, minlength=count)


def checked_counts(counts: ArrayLike) -> Ints:
    """A series of whole numbers, none negative."""
    values = _numbers("counts", counts)
    if len(bad := np.flatnonzero((values < 0) | (values > 1e15) | (values % 1 != 0))):
        raise InputError(
            f"counts[{bad[0]}] is {values[bad[0]]}; give whole numbers, zero or more "
            "(bin_events makes them from times)"
        )
    return values.astype(np.int64)


def require_inarma(model: object) -> INARMA:
    """Refuse anything but a model, such as the fit that holds one."""
    if not isinstance(model, INARMA):
        raise ModelError(
            f"expected an INARMA, not {type(model).__name__}; pass INARMA(rate=..., ar=..., "
            "ma=...), a fit's .model, or from_model(model, width)"
        )
    return model


def _numbers(name: str, values: ArrayLike) -> Floats:
    try:
        if np.asarray(values).dtype.kind in "mM":
            raise TypeError
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers; read dates with read_events") from None
    if array.ndim != 1:
        raise InputError(f"{name} has the shape {array.shape}; give one series")
    if len(bad := np.flatnonzero(~np.isfinite(array))):
        raise InputError(f"{name}[{bad[0]}] is {array[bad[0]]}; give finite numbers")
    return array


def from_model(model: Model, width: float, p: int | None = None, q: int | None = None) -> INARMA:
    """The INARMA process that a point process's counts approach as the bins narrow.

    Lag k gets the children that come between k - 1/2 and k + 1/2 widths later. Lag 1 also gets the
    earlier ones, and the last lag the later ones, so the mean count is exact at any width.

    Args:
        model: Poisson or unmarked, observed shot-noise immigration at a constant rate.
        width: the length of a bin.
        p, q: the lags of the self-excitation and of the bursts; by default as many as hold 99.9%
            of the children, up to 1,000.

    >>> from_model(Model(immigration=Poisson(rate=2.0)), width=0.5).rate
    1.0
    """
    law, kernel = uncorrected(model, "a count model").immigration, model.kernel
    width = positive_time("width", width)
    rate, burst = traits_of(law).rate, traits_of(law).burst
    if (
        not isinstance(rate, float)
        or not dict(_immigration(rate, burst)).items() <= dict(law).items()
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
    """The point process, with histogram kernels, whose `from_model` at this width is this model.

    >>> to_model(INARMA(rate=1.0, ar=[0.5]), width=0.5).mean_rate
    4.0
    """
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


def acf(source: INARMA | ArrayLike, lags: int = 20) -> Floats:
    """The autocorrelation at the lags 0 to `lags`: a model's own, or that of a series of counts.

    >>> acf(INARMA(rate=1.0, ar=[0.5]), 2).round(3).tolist()
    [1.0, 0.5, 0.25]
    """
    lags = whole_number("lags", lags, 0)
    covariances = _of_model(source, lags) if isinstance(source, INARMA) else _sampled(source, lags)
    if covariances[0] <= 0:
        raise InputError("the counts never change, so they have no correlations")
    return np.asarray(covariances / covariances[0])


def pacf(source: INARMA | ArrayLike, lags: int = 20) -> Floats:
    """The partial autocorrelation at the lags 0 to `lags`, of a model or of a series of counts.

    >>> pacf(INARMA(rate=1.0, ar=[0.5]), 1).round(3).tolist()
    [1.0, 0.5]
    """
    correlations = acf(source, lags)
    partial, weights, variance = np.ones(len(correlations)), np.empty(0), 1.0
    for k in range(1, len(correlations)):  # Durbin and Levinson's recursion.
        partial[k] = last = (correlations[k] - weights @ correlations[k - 1 : 0 : -1]) / variance
        weights, variance = np.r_[weights - last * weights[::-1], last], variance * (1 - last**2)
    return partial


def _sampled(counts: ArrayLike, lags: int) -> Floats:
    values = checked_counts(counts)
    if lags >= len(values):
        raise InputError(f"lags is {lags}, but there are only {len(values)} counts; give fewer")
    spectrum = np.fft.rfft(values - values.mean(), 2 * len(values))
    return np.fft.irfft(np.abs(spectrum) ** 2)[: lags + 1]


def _of_model(model: INARMA, lags: int) -> Floats:
    """X_l - sum ar X is the immigrants' moving average, plus the thinnings' white noise.

    That noise has the variance mean - rate, and is uncorrelated with the immigrants.
    """
    if model.mean == math.inf:
        raise ModelError(f"ar adds up to {sum(model.ar):.4g}; only below 1 are there correlations")
    ar, ma, p, q = np.array(model.ar), np.r_[1.0, model.ma], len(model.ar), len(model.ma)
    driving = model.rate * np.correlate(ma, ma, "full")
    driving[q] += model.mean - model.rate
    # Yule and Walker's equations give the autoregression's covariances under unit noise.
    system, ranks = np.eye(p + 1), np.arange(p + 1)
    for j in range(p):
        system[ranks, np.abs(ranks - j - 1)] -= ar[j]
    unit = np.r_[np.linalg.solve(system, ranks == 0), np.zeros(lags + q)]
    for k in range(p + 1, len(unit)):
        unit[k] = ar @ unit[k - 1 : k - p - 1 : -1]
    return np.convolve(unit[np.abs(np.arange(-q, lags + q + 1))], driving, "valid")
