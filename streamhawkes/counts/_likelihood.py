"""The likelihood of a series of counts, and what the counts say about their immigrants."""

import math
from typing import Literal, NamedTuple, get_args

import numpy as np
from numpy.typing import ArrayLike

from streamhawkes._base import Floats, Ints, Seed, generator, require_choice
from streamhawkes.counts import _passes
from streamhawkes.counts._inarma import INARMA, checked_counts, require_inarma

Past = Literal["empty", "mean"]

MAX_WORK = 2e7
"""The most ways, over all bins, to split q + 1 neighbouring counts that are summed exactly."""

_PARTICLES, _RUNS = 1000, 4


class Filtered(NamedTuple):
    """The log-likelihood with its Monte Carlo error, and the last q immigrants' weighted values."""

    value: float
    error: float
    states: Ints
    weights: Floats


class Series:
    """Checked counts, for models of given orders. A point is the rate, then ar, then ma.

    Attributes:
        before: the count that stands for those before the first.
        exact: whether the immigrants can be summed out.
    """

    def __init__(self, counts: ArrayLike, p: int, q: int, past: Past) -> None:
        require_choice("past", past, get_args(Past))
        self.counts, self.p, self.q = checked_counts(counts), p, q
        self.before = float(self.counts.mean()) if past == "mean" and len(self.counts) else 0.0
        logs = np.r_[np.zeros(q + 1), np.cumsum(np.log1p(self.counts))]
        states = np.exp(np.minimum(logs[q:] - logs[: len(logs) - q], 100)).round()
        self.exact = q == 0 or states[:-1] @ (self.counts + 1.0) <= MAX_WORK
        self._edges = np.r_[0, np.cumsum(states if self.exact else [])].astype(np.int64)

    def model(self, point: Floats) -> INARMA:
        rate, *weights = point.tolist()
        return INARMA(rate=rate, ar=tuple(weights[: self.p]), ma=tuple(weights[self.p :]))

    def given(self, point: Floats) -> _passes.Given:
        """What every pass takes first."""
        ar, ma, count = point[1 : 1 + self.p], point[1 + self.p :].copy(), len(self.counts)
        padded = np.r_[np.full(self.p, self.before), self.counts, 0]
        known = np.convolve(padded, np.r_[0, ar], "valid")[:count]
        known[: self.q] += point[0] * self._reach(ma)
        return self.counts, known, float(point[0]), ma

    def filtered(self, point: Floats, rng: np.random.Generator) -> Filtered:
        """Exactly if that is possible, and else by particles."""
        given, count = self.given(point), len(self.counts)
        if self.q == 0:
            return Filtered(self.expect(point)[0], 0.0, np.zeros((1, 0), np.int64), np.ones(1))
        if self.exact:
            scores, laws = _passes.forward(given, self._edges)
            weights = laws[self._edges[-2] :]
            states = np.empty((len(weights), self.q), np.int64)
            for state, row in enumerate(states):
                _passes.digits(self.counts, count, state, row)
            return Filtered(float(scores.sum()), 0.0, states, weights)
        runs = [_passes.particles(given, _PARTICLES, rng) for _ in range(_RUNS)]
        logs, draws = zip(*runs, strict=True)
        value, size = float(np.logaddexp.reduce(logs)) - math.log(_RUNS), _PARTICLES * _RUNS
        error = float(np.std(logs, ddof=1)) / _RUNS**0.5 if min(logs) > -math.inf else math.inf
        return Filtered(value, error, np.vstack(draws), np.full(size, 1 / size))

    def expect(self, point: Floats) -> tuple[float, Floats, Floats]:
        """The exact log-likelihood, and the two sides of its gradient."""
        counts, known, rate, _ = given = self.given(point)
        if self.q:
            scores, laws = _passes.forward(given, self._edges)
            if scores.sum() == -math.inf:
                return -math.inf, np.ones(len(point)), np.ones(len(point))
            means = _passes.backward(given, self._edges, scores, laws)
        else:
            from scipy.special import gammaln, xlogy

            scores = xlogy(counts, rate + known) - (rate + known) - gammaln(counts + 1)
            ratios = counts / np.maximum(rate + known, 1e-200)
            means = rate * ratios, ratios, np.empty(0)
        return float(scores.sum()), *self.sides(point, *means)

    def sides(
        self, point: Floats, immigrants: Floats, ratios: Floats, crossed: Floats
    ) -> tuple[Floats, Floats]:
        """The gradient is the first less the second; EM multiplies the point by their ratio."""
        count, rate, reach = len(self.counts), point[0], self._reach(point[1 + self.p :])
        padded, early = np.r_[np.full(self.p, self.before), self.counts], rate * (self.before > 0)
        lagged = [padded[self.p - j : self.p - j + count] for j in range(1, self.p + 1)]
        lags = range(1, self.q + 1)
        gains = np.r_[
            immigrants.sum() / max(rate, 1e-200) + reach @ ratios[: len(reach)],
            [ratios @ earlier for earlier in lagged],
            crossed + [early * ratios[:k].sum() for k in lags],
        ]
        costs = np.r_[
            count + reach.sum(),
            [earlier.sum() for earlier in lagged],
            [immigrants[:-k].sum() + early * min(k, count) for k in lags],
        ]
        return gains, costs

    def _reach(self, ma: Floats) -> Floats:
        """For each of the first bins, the offspring of one immigrant in every bin of the past."""
        return np.cumsum(ma[::-1])[::-1][: len(self.counts)] * (self.before > 0)


def point_of(model: INARMA) -> Floats:
    return np.array([model.rate, *model.ar, *model.ma])


def log_likelihood(
    model: INARMA, counts: ArrayLike, *, past: Past = "empty", seed: Seed = None
) -> float:
    """The log probability of the counts.

    It is exact unless the counts and q are too large for that; then a particle filter estimates it.

    Args:
        model: the parameters.
        counts: whole numbers, one a bin.
        past: ``"empty"`` if nothing came before the first bin; ``"mean"`` takes the earlier counts
            to be the series' mean, and their immigrants the rate.
        seed: for the particle filter.

    >>> log_likelihood(INARMA(rate=1.0), [0, 1])
    -2.0
    """
    series = Series(counts, len(require_inarma(model).ar), len(model.ma), past)
    return series.filtered(point_of(model), generator(seed)).value
