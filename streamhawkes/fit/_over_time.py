"""A branching ratio that varies in time."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from streamhawkes._base import Floats, InputError, whole_number
from streamhawkes.fit._request import OPTIONS_OF
from streamhawkes.fit._run import run
from streamhawkes.fit.inference import FitResult

_SHAPE = ("decays", "exponent", "offset", "taper", "impact", "burst_decay")
_LEAST_EVENTS = 100


@dataclass(frozen=True, kw_only=True, eq=False)
class BranchingOverTime:
    """The branching ratio in consecutive stretches of the events.

    Attributes:
        starts, ends: each stretch's, on the model's clock: for dates, seconds since 1970.
        ratios: the estimates.
        standard_errors: theirs; inf where the events do not determine the ratio.
        p_value: of the chi-squared test that all the ratios are equal.
    """

    starts: Floats
    ends: Floats
    ratios: Floats
    standard_errors: Floats
    p_value: float


def branching_over_time(result: FitResult, parts: int | None = None) -> BranchingOverTime:
    """Refit the weights and the immigration on stretches that have equally many events.

    The kernel's time scales stay as they are. Each stretch has its own level of immigration, so a
    change of the rate is not taken for one of the ratio.

    Args:
        result: a fit that has a kernel.
        parts: how many stretches; by default one for each 1,000 events, from 2 to 20.

    >>> import streamhawkes as sh
    >>> kernel = sh.ExpSum(weights=[0.5], decays=[4.0])
    >>> model = sh.Model(immigration=sh.Poisson(rate=1), kernel=kernel)
    >>> len(branching_over_time(sh.fit(sh.simulate(model, 500, seed=1)), parts=3).ratios)
    3
    """
    from scipy.special import chdtrc

    if not isinstance(result, FitResult):
        raise InputError(f"give the result of a fit, not a {type(result).__name__}")
    if not result.standard_errors.get("branching_ratio"):
        raise InputError("the fit has no free branching ratio; fit a kernel, and leave it free")
    request, count = result.request, len(result.request.sample)
    parts = min(max(count // 1000, 2), 20) if parts is None else whole_number("parts", parts, 2)
    if count < _LEAST_EVENTS * parts:
        raise InputError(
            f"{count} events are too few for {parts} parts of {_LEAST_EVENTS}; give fewer `parts`"
        )
    shape = {name: value for name, value in result.parameters.items() if name.startswith(_SHAPE)}
    request = replace(request, initial=result.model, fixed={**shape, **request.fixed}, quiet=True)
    if request.rate in ("piecewise", "smooth"):
        options = {k: v for k, v in request.options.items() if k not in OPTIONS_OF[request.rate]}
        fixed = {k: v for k, v in request.fixed.items() if not k.startswith("rates[")}
        request = replace(request, rate="constant", options=options, fixed=fixed)
    rows = []
    for first, last in pairwise(np.linspace(0, count, parts + 1).astype(int).tolist()):
        windows = result.request.sample.between(first, last).windows
        refit = run(replace(request, windows=windows))
        start, end = windows[0].start, windows[-1].end
        span = start + windows[0].origin_ns / 1e9, end + windows[-1].origin_ns / 1e9
        rows.append([*span, refit.model.branching_ratio, refit.standard_errors["branching_ratio"]])
    starts, ends, ratios, errors = np.array(rows).T
    known = np.isfinite(errors) & (errors > 0)
    p_value = math.nan
    if known.sum() > 1:
        mean = np.average(ratios[known], weights=errors[known] ** -2)
        p_value = float(
            chdtrc(known.sum() - 1, np.sum(((ratios - mean)[known] / errors[known]) ** 2))
        )
    return BranchingOverTime(
        starts=starts, ends=ends, ratios=ratios, standard_errors=errors, p_value=p_value
    )
