"""The entry point for calibration."""

import re
from collections.abc import Mapping
from typing import Any

from streamhawkes._checks import whole_number
from streamhawkes._errors import InputError, require_choice
from streamhawkes._types import Ties
from streamhawkes.fit._conclude import conclude
from streamhawkes.fit._fixed import flatten, held
from streamhawkes.fit._result import FitResult
from streamhawkes.fit._sample import Sample
from streamhawkes.fit._search import best_exp_sum, best_omori
from streamhawkes.fit._shapes import OmoriShape, exp_sum_names
from streamhawkes.io._window import Bound, Observed, to_windows


def fit(
    times: Observed,
    family: str = "hawkes",
    *,
    order: int | None = None,
    method: str = "mle",
    start: Bound = None,
    end: Bound = None,
    kernel: str = "exp-sum",
    fixed: Mapping[str, Any] | None = None,
    ties: Ties = "error",
    max_iterations: int = 500,
) -> FitResult:
    """Calibrate a model. No starting values are needed, and the time unit does not matter.

    Args:
        times: sorted event times; or a list or mapping of independent realisations.
        family: ``"hawkes"``.
        order: the number of exponentials; 0 means no kernel. By default it is 1, or as many as
            `fixed` names.
        method: ``"mle"``.
        start: when observation began, for all realisations or for each. None means at the first
            event, which is then not scored.
        end: when it ended; None means at the last event.
        kernel: ``"exp-sum"``; ``"critical"``, a sum whose branching ratio is 1; or ``"omori"``.
        fixed: values to hold, by the names in the result's `parameters`, such as
            ``{"rate": 0.5, "decays[0]": 2.0}``. A list stands for its entries, with None for a
            free one: ``{"decays": [2.0, None]}``.
        ties: ``"error"``, ``"merge"`` or ``"spread"``.
        max_iterations: the limit on the final climb.

    >>> import streamhawkes as sh
    >>> kernel = sh.ExpSum(weights=[0.5], decays=[4.0])
    >>> times = sh.simulate(sh.Model(immigration=sh.Poisson(rate=1), kernel=kernel), 1e4, seed=1)
    >>> round(sh.fit(times).model.branching_ratio, 1)
    0.5
    """
    require_choice("family", family, ["hawkes"])
    require_choice("method", method, ["mle"])
    require_choice("kernel", kernel, ["exp-sum", "critical", "omori"])
    max_iterations = whole_number("max_iterations", max_iterations, 0)
    given = flatten(fixed)
    order = _order(order, kernel, given)
    names = list(OmoriShape.NAMES) if kernel == "omori" else exp_sum_names(order)
    values = held(given, ["rate", *names, *(["branching_ratio"] if order else [])])
    if kernel == "critical" and values.setdefault("branching_ratio", 1.0) != 1:
        raise InputError('a critical kernel has a branching ratio of 1; use kernel="exp-sum"')
    windows = to_windows(times, start, end, ties)
    scored, free = sum(len(window.scored) for window in windows), 1 + len(names) - len(values)
    if scored <= max(free, 0):
        raise InputError(
            f"too few events: {scored} after the start, to fit {free} parameters; "
            "give more events, or fit a smaller model"
        )
    sample = Sample.of(windows)
    if kernel == "omori":
        best = best_omori(sample, values, max_iterations)
    else:
        best = best_exp_sum(sample, order, values, kernel == "critical", max_iterations)
    return conclude(best.space, best.optimum, windows, family, method)


def _order(order: int | None, kernel: str, fixed: Mapping[str, object]) -> int:
    if order is None:
        named = (re.fullmatch(r"(?:weights|decays)\[(\d+)\]", name) for name in fixed)
        order = 1 + max((int(match[1]) for match in named if match), default=0)
    order = whole_number("order", order, 0 if kernel == "exp-sum" else 1)
    if kernel == "omori" and order != 1:
        raise InputError(f"order is {order}, but an Omori kernel has no order; leave it out")
    return order
