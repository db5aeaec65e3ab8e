"""The INARMA process's parameters, and the counts that it describes."""

import math

import numpy as np
from numpy.typing import ArrayLike

from streamhawkes._base import Floats, InputError, Ints, ModelError, finite_number, positive_time
from streamhawkes.model import NotNegative, Parameters

MAX_BINS = 10**8


class INARMA(Parameters):
    """X_l = e_l + sum_k ma[k-1] o e_(l-k) + sum_j ar[j-1] o X_(l-j), where a o n is Poisson(a n).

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
