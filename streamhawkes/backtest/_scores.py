"""Loss, bias and coverage, with errors that allow for overlap.

Forecasts whose horizons overlap share their outcomes, and all keys share the weather. So a mean's
error comes from its spread between blocks of time, each with all the keys and several horizons
long: the method of batch means.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from streamhawkes._base import Floats, Ints
from streamhawkes.backtest._history import Origins, Times

LEVELS = {"count_q10": 0.1, "count_q50": 0.5, "count_q90": 0.9, "count_q99": 0.99}
"""The quantiles that are scored, by their fields."""

# In blocks of five horizons, the overlap between neighbours hides 3% of the error.
_BLOCK_HORIZONS, _MOST_BLOCKS, _FEWEST_BLOCKS = 5, 30, 3
_TRACE_POINTS, _TRACE_HORIZONS = 400, 100


class Estimate(NamedTuple):
    """A figure with its standard `error`, and the `margin` either side of its 95% interval.

    Both are nan if the scored part is too short to tell.
    """

    value: float
    error: float
    margin: float

    def exceeds(self, limit: float) -> bool:
        """Whether the whole interval is above a limit."""
        return self.value - self.margin > limit

    def is_under(self, limit: float) -> bool:
        """Whether the whole interval is below a limit."""
        return self.value + self.margin < limit


class Forecasts(NamedTuple):
    """For each origin: the expected count, and a column for each of `LEVELS`. nan is a null."""

    mean: Floats
    quantiles: Floats


class Trace(NamedTuple):
    """The last forecasts for the busiest key, to draw."""

    key: str | None
    times: Times
    came: Floats
    forecasts: Forecasts


@dataclass(frozen=True, kw_only=True)
class Score:
    """How one way to forecast did at one horizon.

    Attributes:
        loss: the mean pinball loss of log(1 + count), over the quantiles 0.1, 0.5, 0.9 and 0.99.
        loss_in_events: the same of the count itself.
        bias: all that was forecast over all that came, less 1.
        under_q10, over_q90, over_q99: the shares of outcomes past these bounds.
        nulls: how many forecasts had a null, which is scored as 0.
        loss_by_key, loss_by_block: its sums, by key and by block of time.
        trace: the last forecasts for the busiest key, with their `times` and what `came`.
    """

    loss: Estimate
    loss_in_events: Estimate
    bias: Estimate
    under_q10: Estimate
    over_q90: Estimate
    over_q99: Estimate
    nulls: int
    loss_by_key: Floats = field(repr=False)
    loss_by_block: Floats = field(repr=False)
    trace: Trace = field(repr=False)

    @property
    def misses(self) -> dict[str, tuple[Estimate, float]]:
        """For each bound, the share of outcomes past it and the share that is due."""
        return {
            "q10": (self.under_q10, 0.1),
            "q90": (self.over_q90, 0.1),
            "q99": (self.over_q99, 0.01),
        }

    @property
    def broken_bounds(self) -> list[str]:
        """Those that were passed clearly more often than is due."""
        return [name for name, (share, due) in self.misses.items() if share.exceeds(due)]

    def beside(self, other: "Score") -> Estimate:
        """This loss over another's, less 1. The error is that of the paired difference."""
        return ratio(self.loss_by_block - other.loss_by_block, other.loss_by_block)


@dataclass(frozen=True, kw_only=True)
class HorizonScores:
    """All that was scored at one horizon.

    Attributes:
        horizon: in seconds for dated events, and otherwise in the input's unit.
        forecasts: how many each side made.
        mean_count: of the events that came.
        half_life: that of the tuned moving average.
        scores: by name: ``"frozen"``, ``"refitted"``, ``"learning"``, ``"adaptive"``,
            ``"moving average"`` and ``"last week"``, as far as each could take part.
        forecasts_by_key: how many were for each of the result's `keys`.
        block_times: when each block of time begins, and when the last one ends.
    """

    horizon: float
    forecasts: int
    mean_count: float
    half_life: float
    scores: Mapping[str, Score]
    forecasts_by_key: Ints = field(repr=False)
    block_times: Times = field(repr=False)


class Outcomes:
    """What came after some origins, against which any forecasts from those can be scored."""

    def __init__(self, origins: Origins, came: Floats, length: Any, keys: list[Any]) -> None:
        self.origins, self.came, self._keys = origins, came, keys
        order = np.argsort(origins.opened, kind="stable")
        firsts = order[block_starts(origins.opened[order], _BLOCK_HORIZONS * length)]
        self.block_times = origins.times[np.r_[firsts, order[-1]]]
        self._blocks = np.searchsorted(origins.opened[firsts], origins.opened, "right") - 1
        self._busiest = int(np.bincount(origins.keys, came + 1e-9).argmax())
        rows = order[origins.keys[order] == self._busiest]
        rows = rows[origins.opened[rows[-1]] - origins.opened[rows] <= _TRACE_HORIZONS * length]
        self._traced = rows[:: math.ceil(len(rows) / _TRACE_POINTS)]

    def score(self, forecasts: Forecasts) -> Score:
        nulls = np.isnan(forecasts.mean) | np.isnan(forecasts.quantiles).any(axis=1)
        mean, quantiles = (np.nan_to_num(values) for values in forecasts)
        came, rows = self.came, self._traced
        loss = pinball(np.log1p(came), np.log1p(quantiles))
        q10, _, q90, q99 = quantiles.T
        return Score(
            loss=self._mean(loss),
            loss_in_events=self._mean(pinball(came, quantiles)),
            bias=ratio(self._sums(mean - came), self._sums(came)),
            under_q10=self._mean(came < q10),
            over_q90=self._mean(came > q90),
            over_q99=self._mean(came > q99),
            nulls=int(nulls.sum()),
            loss_by_key=np.bincount(self.origins.keys, loss, len(self._keys)).astype(float),
            loss_by_block=self._sums(loss),
            trace=Trace(
                key=self._keys[self._busiest],
                times=self.origins.times[rows],
                came=came[rows],
                forecasts=Forecasts(mean[rows], quantiles[rows]),
            ),
        )

    def _sums(self, values: Any) -> Floats:
        return np.bincount(self._blocks, values).astype(float)

    def _mean(self, values: Any) -> Estimate:
        return ratio(self._sums(values), self._sums(None))


def pinball(came: Floats, quantiles: Floats) -> Floats:
    """Each outcome's pinball loss, averaged over `LEVELS`."""
    levels, excess = np.array([*LEVELS.values()]), came[:, None] - quantiles
    return np.asarray(np.maximum(levels * excess, (levels - 1) * excess).mean(axis=1))


def block_starts(times: Times, shortest: Any) -> list[int]:
    """Cut sorted times into blocks of about equal size, none of them shorter than this."""
    starts, size = [0], math.ceil(len(times) / _MOST_BLOCKS)
    while (full := starts[-1] + size) < len(times):
        start = int(np.searchsorted(times, times[starts[-1]] + shortest))
        start = max(start, int(np.searchsorted(times, times[full - 1], "right")))
        if start == len(times) or times[-1] - times[start] < shortest / 2:
            break
        starts.append(start)
    return starts


def ratio(above: Floats, below: Floats) -> Estimate:
    """One total over another, from their sums in each block."""
    blocks, total = len(above), float(below.sum())
    if total == 0:
        return Estimate(math.inf if above.any() else 0.0, math.nan, math.nan)
    # An explosive model's forecasts are finite, but their sum and their squares need not be.
    with np.errstate(over="ignore", invalid="ignore"):
        value = float(above.sum()) / total
        if blocks < _FEWEST_BLOCKS:
            return Estimate(value, math.nan, math.nan)
        error = math.sqrt(np.sum((above - value * below) ** 2) * blocks / (blocks - 1)) / total
    return Estimate(value, error, error * float(stdtrit(blocks - 1, 0.975)))
