"""What a report is about, and the figures that its words and plots share."""

import math
from functools import cached_property
from typing import TypeAlias

import numpy as np

from streamhawkes._base import Floats, InputError
from streamhawkes.fit import FitResult
from streamhawkes.fit.inference import GoodnessOfFit, decluster_window
from streamhawkes.model import traits_of
from streamhawkes.report._replay import Replay, Timeline, replay
from streamhawkes.report._words import fitting_unit, length

CAUSES = ("from outside", "in bursts", "self-excited")

_LEAST_TESTED = 3
_EVENTS_AHEAD = 5
_PACES = ((1.0, "second"), (60.0, "minute"), (3600.0, "hour"), (86_400.0, "day"))


class Subject:
    """A model with its events. Each figure is computed once, when it is first needed.

    Attributes:
        fit: None if the model was only checked on these events.
        traits: what the law of immigration says about itself.
        burst: its burst kernel, if it has bursts that are not empty.
        in_seconds: whether the time unit is known to be the second.
    """

    def __init__(self, result: FitResult | GoodnessOfFit) -> None:
        self._result = result
        if isinstance(result, FitResult):
            self.model, self.windows = result.model, result.request.windows
        else:
            self.model, self.windows = result.tested
        self.fit = result if isinstance(result, FitResult) else None
        self.events, self.log_likelihood = result.events, result.log_likelihood
        self.traits = traits_of(self.model.immigration)
        self.burst = burst if (burst := self.traits.burst) and burst.branching_ratio > 0 else None
        self.in_seconds = any(window.in_seconds or window.origin_ns for window in self.windows)
        self.unit = "s" if self.in_seconds else "time unit"
        self.timeline = Timeline(self.windows)

    def length(self, value: float) -> str:
        """A length of time, in words."""
        return length(value, self.in_seconds)

    @cached_property
    def pace(self) -> tuple[float, str]:
        """The size and the name of the time per which plots give rates: a day for earthquakes."""
        if not self.in_seconds:
            return 1.0, self.unit
        busy = (pair for pair in _PACES if pair[0] * self.events >= 0.1 * self.timeline.duration)
        return next(busy, _PACES[-1])

    @cached_property
    def goodness(self) -> GoodnessOfFit | None:
        """The tests; None if there are too few events for them."""
        if isinstance(self._result, GoodnessOfFit):
            return self._result
        testable = len(self.timeline.events) >= _LEAST_TESTED
        return self._result.goodness_of_fit() if testable else None

    @cached_property
    def autocorrelations(self) -> Floats:
        """Those that the Ljung-Box test sums, from lag 1."""
        if self.goodness is None:
            return np.empty(0)
        parts = list(self.goodness.residuals_by_type.values()) or [self.goodness.residuals]
        values = -np.expm1(-np.concatenate(parts))
        values -= values.mean()
        sums = [values[k:] @ values[:-k] for k in range(1, self.goodness.lags + 1)]
        return np.asarray(np.array(sums) / (float(values @ values) or 1.0))

    @cached_property
    def causes(self) -> Floats:
        """For each of `CAUSES`, a row of each scored event's probability of it."""
        found = ((decluster_window(self.model, w), w.history) for w in self.windows)
        rows = [np.array([d.p_immigrant, d.p_burst, d.p_offspring])[:, skip:] for d, skip in found]
        # An event that the model calls impossible has no cause inside the model.
        causes = np.nan_to_num(np.hstack(rows))
        causes[0] = np.maximum(1 - causes[1:].sum(axis=0), 0)
        return causes

    @cached_property
    def shares(self) -> Floats:
        """The share of the events that each of `CAUSES` has."""
        return np.asarray(self.causes.sum(axis=1) / max(self.causes.shape[1], 1))

    @cached_property
    def horizon(self) -> float:
        """The time in which the next few events typically come, to one digit."""
        ahead = min(_EVENTS_AHEAD, max(len(self.timeline.events) // 4, 1))
        times = np.unique(np.r_[0.0, self.timeline.events])
        spans = times[ahead:] - times[:-ahead]
        typical = float(np.median(spans)) if len(spans) else math.inf
        longest = max(window.duration for window in self.windows)
        horizon = min(typical, longest / 4)
        size = fitting_unit(horizon)[0] if self.in_seconds else 1.0
        return size * float(f"{horizon / size:.0e}")

    @cached_property
    def replayed(self) -> Replay:
        """The replay at the default horizon."""
        return self.replay(self.horizon)

    def replay(self, horizon: float) -> Replay:
        """Its probes are the timeline's edges, and then the times of its close-up."""
        owners, times = self.timeline.locate(self.timeline.edges)
        owner, _, close = self.timeline.close_up
        owners = np.r_[owners, np.full(len(close), owner)]
        return replay(self.model, self.windows, owners, np.r_[times, close], horizon)


Result: TypeAlias = FitResult | GoodnessOfFit | Subject


def subject_of(result: Result) -> Subject:
    """The subject of a result. The page hands one subject to all its plots."""
    if isinstance(result, Subject):
        return result
    if not isinstance(result, FitResult | GoodnessOfFit):
        raise InputError(
            f"expected the result of fit or goodness_of_fit, not {type(result).__name__}; "
            "for a model, pass goodness_of_fit(model, times)"
        )
    return Subject(result)
