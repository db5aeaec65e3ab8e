"""A fitted network as frames: its links, and which of two types leads."""

import math
from itertools import combinations, product

import numpy as np
import polars as pl
from scipy import special

from streamhawkes._base import Floats, ModelError
from streamhawkes.fit.inference import FitResult, errors_within
from streamhawkes.fit.typed._link_tests import LinkTests
from streamhawkes.fit.typed._problem import Names
from streamhawkes.model import MultiExpSum, terms_of

_UNDETERMINED = 30.0
"""A weight with a larger error is not determined, and its interval has no end."""


def links(result: FitResult, level: float) -> pl.DataFrame:
    """The frame of `FitResult.links`."""
    kernel, types, reach = _kernel_of(result), result.model.types, errors_within(level)
    pairs = list(product(range(len(types)), repeat=2))
    weights, errors = kernel.branching_matrix.ravel(), _link_errors(result).ravel()
    p_values = _link_p_values(result).ravel()
    columns = {
        "source": [types[j] for _, j in pairs],
        "target": [types[i] for i, _ in pairs],
        "weight": weights,
        "low": np.maximum(weights - reach * errors, 0),
        "high": weights + reach * errors,
        "delay": _median_delays(kernel).ravel(),
        "p_value": p_values,
        "adjusted_p_value": _holm(p_values),
    }
    frame = pl.DataFrame(columns).fill_nan(None)
    frame = frame.with_columns(is_real=pl.col("adjusted_p_value") < 1 - level)
    return frame.sort("weight", descending=True, maintain_order=True)


def leads(result: FitResult, level: float) -> pl.DataFrame:
    """The frame of `FitResult.leads`."""
    kernel, types, reach = _kernel_of(result), result.model.types, errors_within(level)
    counts = result.request.sample.counts.astype(float)
    flows = kernel.branching_matrix * counts
    pairs = [
        (a, b) if flows[b, a] >= flows[a, b] else (b, a)
        for a, b in combinations(range(len(types)), 2)
    ]
    errors = result.errors_of_sums(
        [_weights(result, b, a, counts[a]) | _weights(result, a, b, -counts[b]) for a, b in pairs]
    )
    errors[errors > _UNDETERMINED * counts.max()] = math.inf
    forward, backward = (np.array([flows[p[::way]] for p in pairs], float) for way in (-1, 1))
    excess = forward - backward
    with np.errstate(divide="ignore", invalid="ignore"):
        p_values = np.where(errors > 0, 2 * special.ndtr(-excess / errors), math.nan)
    # An echo can have a large weight, so the leader's link must be real as well.
    of_links = np.nan_to_num(_link_p_values(result))
    p_values = np.maximum(p_values, [of_links[b, a] for a, b in pairs])
    columns = {
        "leader": pl.Series([types[a] for a, _ in pairs], dtype=pl.String),
        "follower": pl.Series([types[b] for _, b in pairs], dtype=pl.String),
        "forward": forward,
        "backward": backward,
        "low": excess - reach * errors,
        "high": excess + reach * errors,
        "p_value": p_values,
        "adjusted_p_value": _holm(p_values),
    }
    frame = pl.DataFrame(columns).fill_nan(None)
    frame = frame.with_columns(is_clear=pl.col("adjusted_p_value") < 1 - level)
    return frame.sort(pl.col("backward") - pl.col("forward"), maintain_order=True)


def _link_errors(result: FitResult) -> Floats:
    """Those of each target's and source's total weight."""
    count = len(result.model.types)
    sums = [_weights(result, i, j, 1.0) for i, j in product(range(count), repeat=2)]
    errors = result.errors_of_sums(sums).reshape(count, count)
    return np.where(errors < _UNDETERMINED, errors, math.inf)


def _link_p_values(result: FitResult) -> Floats:
    tests = LinkTests(result)
    if result.method != "rounded":
        return tests.p_values(tests.statistics())
    # Its events are one draw of the true times, and a refit on those would seem too sure.
    weights = _kernel_of(result).branching_matrix
    return tests.p_values((weights / np.maximum(_link_errors(result), 1e-100)) ** 2)


def _holm(p_values: Floats) -> Floats:
    """Holm's (1979) adjustment, which holds however the tests depend on each other."""
    order = np.argsort(p_values)[: np.count_nonzero(~np.isnan(p_values))]
    adjusted = p_values.copy()
    adjusted[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1)


def _median_delays(kernel: MultiExpSum) -> Floats:
    """The lag within which half of each link's children come; nan where it has none."""
    (w, b), totals = terms_of(kernel), kernel.branching_matrix
    low, high = np.log(0.01 / b.max(axis=2)), np.log(100 / b.min(axis=2))
    for _ in range(60):
        middle = (low + high) / 2
        is_short = (-np.expm1(-b * np.exp(middle)[..., None]) * w).sum(axis=2) < totals / 2
        low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
    return np.where(totals > 0, np.exp(low), math.nan)


def _weights(result: FitResult, target: int, source: int, factor: float) -> dict[str, float]:
    """One link's weights by name, each with this factor."""
    order = len(_kernel_of(result).weights[0][0])
    names = Names(result.model.types, order).link(target, source)
    return {f"weights{name}": factor for name in names}


def _kernel_of(result: FitResult) -> MultiExpSum:
    if not isinstance(kernel := result.model.kernel, MultiExpSum):
        raise ModelError("the model has no links between types; fit it with `types` and a kernel")
    return kernel
