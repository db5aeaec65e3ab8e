"""What one would do without streamhawkes: a moving average, or the same time last week.

Each gives one number, its guess. The training part shows what came after such guesses, and so makes
a guess into a mean and quantiles. Nothing after the training part tunes them.
"""

import math
from typing import NamedTuple

import numpy as np

from streamhawkes._base import Floats
from streamhawkes.backtest._history import History, Origins
from streamhawkes.backtest._scores import LEVELS, Forecasts, pinball
from streamhawkes.events import NANOSECONDS, schedule_of
from streamhawkes.model import Clock

BASELINES = MOVING_AVERAGE, LAST_WEEK = "moving average", "last week"

_HALF_LIVES = 2.0 ** np.arange(-6, 11)
"""Those that are tried, in horizons."""

_WEEK = 7 * 86_400 * NANOSECONDS
_MOST_TRAINING = 50_000
# Guesses are grouped by size. Each group needs so many outcomes that do not overlap.
_GROUP_OUTCOMES, _MOST_GROUPS = 60, 12


class Calibration(NamedTuple):
    """What came after guesses of each size.

    Attributes:
        scale: all that came over all that was guessed.
        sizes: the mean of log(1 + guess) in each group.
        offsets: each group's quantiles of log(1 + count) - log(1 + guess).
    """

    scale: float
    sizes: Floats
    offsets: Floats

    @classmethod
    def of(cls, guesses: Floats, came: Floats, groups: int) -> "Calibration":
        sizes = np.log1p(guesses)
        edges = np.quantile(sizes, np.arange(1, groups) / groups)
        labels = np.searchsorted(edges, sizes)
        members = [labels == label for label in np.unique(labels)]
        excess = np.log1p(came) - sizes
        return cls(
            scale=float(came.sum() / guesses.sum()) if guesses.any() else 1.0,
            sizes=np.array([sizes[rows].mean() for rows in members]),
            offsets=np.array([np.quantile(excess[rows], [*LEVELS.values()]) for rows in members]),
        )

    def forecasts(self, guesses: Floats) -> Forecasts:
        """Beyond the sizes that it has seen, the quantiles grow in proportion to the guess."""
        sizes = np.log1p(guesses)
        logs = [sizes + np.interp(sizes, self.sizes, offsets) for offsets in self.offsets.T]
        return Forecasts(self.scale * guesses, np.expm1(np.column_stack(logs)).round().clip(0))


class Baselines:
    """Both baselines at one horizon.

    Args:
        training: origins whose horizons end within the training part.
        time_zone: that in which a week ago has the same time of day.

    Attributes:
        half_life: the moving average's, which lost least in training.
    """

    def __init__(
        self, history: History, training: Origins, horizon: float, time_zone: str | None
    ) -> None:
        self._history, self._horizon = history, horizon
        self._local = schedule_of(Clock(time_zone=time_zone))
        if len(training.keys) > _MOST_TRAINING:
            # At random, since a regular stride could fall on the same keys at every tick.
            rows = np.random.default_rng(0).choice(len(training.keys), _MOST_TRAINING, False)
            training = training.take(rows)
        self._training, self._came = training, history.came(training, horizon)
        periods = np.column_stack([training.keys, training.opened // history.length(horizon)])
        self._groups = min(len(np.unique(periods, axis=0)) // _GROUP_OUTCOMES, _MOST_GROUPS) or 1
        self.half_life = float(min(horizon * _HALF_LIVES, key=self._training_loss))

    def forecasts(self, origins: Origins) -> dict[str, Forecasts]:
        """Last week takes part only if the training part has dates and looks back that far."""
        guesses = self._average(origins, self.half_life)
        found = {MOVING_AVERAGE: self._tuned(self.half_life)[0].forecasts(guesses)}
        earlier = self._last_week(self._training)
        if (known := ~np.isnan(earlier)).mean() < 0.25:
            return found
        groups = math.ceil(self._groups * known.mean())
        calibration = Calibration.of(earlier[known], self._came[known], groups)
        earlier = self._last_week(origins)
        # The average stands in for a key that is under a week old, and for missing bins.
        guesses = np.where(np.isnan(earlier), guesses, earlier)
        return found | {LAST_WEEK: calibration.forecasts(guesses)}

    def _average(self, origins: Origins, half_life: float) -> Floats:
        return self._horizon * self._history.average_rate(origins, half_life, prior=self._horizon)

    def _tuned(self, half_life: float) -> tuple[Calibration, Floats]:
        guesses = self._average(self._training, half_life)
        return Calibration.of(guesses, self._came, self._groups), guesses

    def _training_loss(self, half_life: float) -> float:
        calibration, guesses = self._tuned(half_life)
        quantiles = calibration.forecasts(guesses).quantiles
        return float(pinball(np.log1p(self._came), np.log1p(quantiles)).mean())

    def _last_week(self, origins: Origins) -> Floats:
        """The count from the same local time, the fewest weeks ago that are wholly past; or nan."""
        history, counts = self._history, np.full(len(origins.keys), np.nan)
        length, now = history.length(self._horizon), origins.times
        span = int(history.rows.times[-1]) - int(history.rows.times[0])
        waiting = np.full(len(counts), history.is_dated)
        for weeks in range(1, span // _WEEK + 1):
            if not waiting.any():
                break
            then = now - weeks * _WEEK
            if self._local is not None:
                then += (self._local.axis(now) - now) - (self._local.axis(then) - then)
            opened = history.timeline.opened(then)[0]
            is_past = waiting & (opened + length <= origins.opened)
            waiting &= ~is_past
            rows = is_past & (opened >= history.opened[history.starts[origins.keys]])
            keys, opened = origins.keys[rows], opened[rows]
            earlier = Origins(keys, then[rows], opened, history.after(keys, opened))
            counts[rows] = history.came(earlier, self._horizon)
        return counts
