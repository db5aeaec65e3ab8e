"""The adaptive forecast of one stream's counts, for callers that have no rows of keys."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from streamhawkes._base import Arrays, Floats, require_choice
from streamhawkes.adaptive._calibration import scores_of
from streamhawkes.adaptive._passes import (
    EVENTS,
    TICKS,
    Batch,
    Forecasts,
    Target,
    even_paces,
    follow_rhythms,
    follow_series,
)
from streamhawkes.adaptive._rhythm import RHYTHM
from streamhawkes.adaptive._series import SERIES

_NONE = np.zeros(0)
_HOUR = 3600.0


def is_adaptive(forecast: str) -> bool:
    """Check the keyword `forecast`."""
    require_choice("forecast", forecast, ["adaptive", "model"])
    return forecast == "adaptive"


class Count(NamedTuple):
    """The forecast within one horizon: its mean, the chance of any event, and one quantile."""

    mean: float
    chance: float
    quantile: float


class LoneForecast:
    """It learns from the forecasts that it makes after events.

    Its methods take `seconds`, the moments' times since 1970 in UTC, or None if they have no dates.
    """

    def __init__(self, horizons: Sequence[float]) -> None:
        self.horizons = tuple(map(float, horizons))
        self._rhythm, self._series = np.zeros(1, RHYTHM), np.zeros((len(horizons), 1), SERIES)

    def take(self, gaps: Floats, seconds: Floats | None, opinions: Floats) -> Floats:
        """Take events, and give the mean after each. It and `opinions` have a row a horizon."""
        return np.array([out.means for out in self.follow(EVENTS, gaps, seconds, opinions, _NONE)])

    def look(
        self, which: int, wait: float, seconds: Floats | None, opinion: float, level: float = 0.5
    ) -> Count:
        """The forecast within one of the horizons, `wait` after the last event. Nothing changes."""
        opinions = np.full((len(self.horizons), 1), opinion)
        twin, scores = self.copy(), scores_of([level])
        out = twin.follow(TICKS, np.array([wait]), seconds, opinions, scores)[which]
        return Count(out.means.item(), out.chances.item(), out.quantiles.item())

    def copy(self) -> Self:
        twin = type(self)(self.horizons)
        twin.restore(self.snapshot())
        return twin

    def snapshot(self) -> Arrays:
        return {"rhythm": self._rhythm.copy(), "series": self._series.copy()}

    def restore(self, snapshot: Arrays) -> None:
        self._rhythm[:], self._series[:] = snapshot["rhythm"], snapshot["series"]

    def follow(
        self, kind: int, elapsed: Floats, seconds: Floats | None, opinions: Floats, scores: Floats
    ) -> list[Forecasts]:
        """Go through events or ticks, and give the forecasts within each horizon."""
        size, ones = len(elapsed), np.ones(len(elapsed))
        slots, merged = np.zeros(size, np.int64), np.zeros(size, np.bool_)
        batch = Batch(kind, slots, np.array(elapsed, float), _NONE, merged, are_recorded=True)
        horizons, paces = np.outer(self.horizons, ones), even_paces(len(self.horizons), size)
        if seconds is not None:
            follow_rhythms(self._rhythm, batch, ones, seconds / _HOUR, _HOUR, horizons, paces)
        made = []
        for which, rows in enumerate(self._series):
            blank = np.full((2 + len(scores), size), np.nan)
            made.append(Forecasts(blank[0], blank[1], scores, blank[2:]))
            target = Target(ones, True, horizons[which], opinions[which], needs_opinion=True)
            follow_series(rows, batch, paces, which, target, made[-1])
        return made
