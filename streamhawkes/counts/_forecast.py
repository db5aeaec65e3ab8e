"""Drawing counts from a model, and forecasting those that follow a series."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

from streamhawkes._base import (
    EventLimitError,
    Floats,
    InputError,
    Ints,
    Seed,
    generator,
    whole_number,
)
from streamhawkes._numeric.jit import jit
from streamhawkes.counts._inarma import INARMA, MAX_BINS, require_inarma
from streamhawkes.counts._likelihood import Past, Series, point_of

_LARGEST = 1e15


@dataclass(frozen=True, eq=False)
class Forecast:
    """For each of the next bins, the mean count and a central interval, ends included."""

    mean: Floats
    lower: Ints
    upper: Ints


def simulate(model: INARMA, bins: int, *, seed: Seed = None, burn_in: int = 0) -> Ints:
    """The counts of so many bins from an empty past, after `burn_in` more that are left out.

    >>> simulate(INARMA(rate=1.0, ar=[0.5]), 100, seed=1).shape
    (100,)
    """
    skipped = whole_number("burn_in", burn_in, 0)
    p, q = len(require_inarma(model).ar), len(model.ma)
    total, rng = skipped + whole_number("bins", bins, 0), generator(seed)
    return _paths(model, np.zeros(p), np.zeros((1, q)), total, rng)[0, skipped:].astype(np.int64)


def forecast(
    model: INARMA,
    counts: ArrayLike,
    steps: int = 1,
    *,
    level: float = 0.9,
    past: Past = "empty",
    paths: int = 10_000,
    seed: Seed = None,
) -> Forecast:
    """Forecast the counts in the `steps` bins that follow a series.

    Returns a `Forecast`. Its mean is as exact as `log_likelihood`, which explains `past`. Its
    interval has the probability `level`, among so many `paths` drawn with the `seed`.

    >>> forecast(INARMA(rate=1.0, ar=[0.5]), [3, 6], steps=2).mean.tolist()
    [4.0, 3.0]
    """
    steps, paths = whole_number("steps", steps, 1), whole_number("paths", paths, 1)
    if not 0 < level < 1:
        raise InputError(f"level is {level}; give a probability between 0 and 1, such as 0.9")
    p, q, rng = len(require_inarma(model).ar), len(model.ma), generator(seed)
    series = Series(counts, p, q, past)
    found = series.filtered(point_of(model), rng)
    if q and found.value == -math.inf:
        raise InputError("the model cannot have made these counts; give it a positive rate")
    recent, states = np.r_[series.counts[::-1], np.full(p, series.before)][:p], found.states * 1.0
    states[:, len(series.counts) :] = model.rate * (series.before > 0)
    drawn = _paths(model, recent, rng.choice(states, paths, p=found.weights), steps, rng)
    tails = [(1 - level) / 2, (1 + level) / 2]
    lower, upper = np.quantile(drawn, tails, axis=0, method="inverted_cdf").astype(np.int64)
    mean = _paths(model, recent, (found.weights @ states)[None], steps, None)[0]
    return Forecast(mean, lower, upper)


def _paths(
    model: INARMA, recent: Floats, states: Floats, steps: int, rng: Generator | None
) -> Floats:
    """A path from each row of the last immigrants, latest first; with no `rng`, its mean."""
    if steps * len(states) > MAX_BINS:
        raise InputError(f"that would draw more than {MAX_BINS:,} counts; ask for fewer")
    ar, ma = np.array(model.ar, float), np.array(model.ma, float)
    out = np.empty((len(states), steps))
    if not _fill(model.rate, ar, ma, recent, states, rng or np.random.default_rng(0), not rng, out):
        raise EventLimitError(
            f"a count passed {_LARGEST:.0e}, as ar adds up to {ar.sum():.4g}; ask for fewer bins"
        )
    return out


@jit
def _fill(
    rate: float,
    ar: Floats,
    ma: Floats,
    recent: Floats,
    states: Floats,
    rng: Generator,
    expected: bool,
    out: Floats,
) -> bool:
    immigrants = np.empty(out.shape[1])
    for path in range(len(out)):
        for i in range(out.shape[1]):
            mean = 0.0
            for j in range(len(ar)):
                mean += ar[j] * (out[path, i - 1 - j] if j < i else recent[j - i])
            for k in range(len(ma)):
                mean += ma[k] * (immigrants[i - 1 - k] if k < i else states[path, k - i])
            if rate + mean > _LARGEST:
                return False
            immigrants[i] = rate if expected else rng.poisson(rate)
            out[path, i] = immigrants[i] + (mean if expected else rng.poisson(mean))
    return True
