"""The simple case, in which the user says which events are the immigrants."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamhawkes._base import InputError
from streamhawkes.fit._request import Request
from streamhawkes.fit._run import run
from streamhawkes.fit.arma._variant import Variant
from streamhawkes.fit.arma.mcem._sampled import Known
from streamhawkes.fit.general import kernel_starts
from streamhawkes.model import ExpSum, Model, traits_of


def known_immigrants(request: Request) -> list[Known] | None:
    """Each window's immigrants, and their marks over the mean of all; None if not given."""
    if "immigrants" not in request.options:
        return None
    flags = _each(request, "immigrants")
    for own, window in zip(flags, request.windows, strict=True):
        if not np.isin(own, (0, 1)).all():
            raise InputError("`immigrants` must be True or False for each event")
        if len(own) and not own[0]:
            raise InputError(
                f"the first event, at {window.times[0]}, has no earlier one to be its parent; "
                "mark it in `immigrants`, or begin the events at an immigrant"
            )
    chosen = [np.flatnonzero(f[w.history :]) for f, w in zip(flags, request.windows, strict=True)]
    if "immigrant_marks" not in request.options:
        return [(own, None) for own in chosen]
    marks = [m[f > 0] for m, f in zip(_each(request, "immigrant_marks"), flags, strict=True)]
    every = np.concatenate(marks)
    if len(bad := every[~((every > 0) & (every < np.inf))]):
        raise InputError(f"an immigrant has the mark {bad[0]}; give each a positive, finite one")
    return [(own, values / every.mean()) for own, values in zip(chosen, marks, strict=True)]


def known_start(request: Request, variant: Variant, known: list[Known]) -> Model:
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
