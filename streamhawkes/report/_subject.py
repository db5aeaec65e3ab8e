"""What a report is about, and the figures that its words and plots share."""

import math
from functools import cached_property
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import NDArray

from streamhawkes._base import Floats, InputError
from streamhawkes.fit import FitResult
from streamhawkes.fit.inference import GoodnessOfFit, decluster_window
from streamhawkes.model import Model, MultiExpSum, traits_of
from streamhawkes.report._replay import Replay, Timeline, replay
from streamhawkes.report._words import fitting_unit, length

if TYPE_CHECKING:
    import polars as pl

CAUSES = ("from outside", "in bursts", "self-excited")

_LEAST_TESTED = 3
_EVENTS_AHEAD = 5
_SCALES_SHOWN = 1e4
_MOST_TYPES, _MOST_WORK = 40, 10**6
"""Links are tested up to so many types, and so many types times events: some seconds' work."""
_PACES = ((1.0, "second"), (60.0, "minute"), (3600.0, "hour"), (86_400.0, "day"))


class Anatomy:
    """A model, as far as it can be shown without any events.

    Attributes:
        traits: what the law of immigration says about itself.
        burst: its burst kernel, if it has bursts that are not empty.
        in_seconds: whether the time unit is known to be the second.
    """

    fit: FitResult | None = None

    def __init__(self, model: Model, in_seconds: bool | None = None) -> None:
        self.model, self.traits = model, traits_of(model.immigration)
        self.burst = burst if (burst := self.traits.burst) and burst.branching_ratio > 0 else None
        if in_seconds is None:
            in_seconds = model.clock is not None and model.clock.unit == "s"
        self.in_seconds, self.unit = in_seconds, "s" if in_seconds else "time unit"

    def length(self, value: float) -> str:
        """A length of time, in words."""
        return length(value, self.in_seconds)

    @property
    def duration(self) -> float:
        """The longest lag that is worth showing."""
        return _SCALES_SHOWN * self.model.time_scale

    @property
    def event_rate(self) -> float:
        return self.model.mean_rate

    @cached_property
    def pace(self) -> tuple[float, str]:
        """The size and the name of the time per which plots give rates: a day for earthquakes."""
        if not self.in_seconds:
            return 1.0, self.unit
        return next((pair for pair in _PACES if pair[0] * self.event_rate >= 0.1), _PACES[-1])

    @cached_property
    def links(self) -> "pl.DataFrame | None":
        """Those of a fit with types, tested; None if that would take long."""
        fit, types = self.fit, len(self.model.types)
        if fit is None or not isinstance(self.model.kernel, MultiExpSum):
            return None
        return fit.links() if types <= _MOST_TYPES and types * fit.events <= _MOST_WORK else None

    @cached_property
    def doubted(self) -> NDArray[np.bool_]:
        """For each target and source, whether the link was tested and not found real."""
        types = self.model.types
        doubted = np.zeros((len(types), len(types)), np.bool_)
        if self.links is not None:
            for source, target in self.links.filter(is_real=False)["source", "target"].rows():
                doubted[types.index(target), types.index(source)] = True
        return doubted


class Subject(Anatomy):
    """A model with its events. Each figure is computed once, when it is first needed.

    Attributes:
        fit: None if the model was only checked on these events.
    """

    def __init__(self, result: FitResult | GoodnessOfFit) -> None:
        self._result = result
        if isinstance(result, FitResult):
            model, self.windows, self.fit = result.model, result.request.windows, result
        else:
            model, self.windows = result.tested
        super().__init__(model, any(w.in_seconds or w.origin_ns for w in self.windows))
        self.events, self.log_likelihood = result.events, result.log_likelihood
        self.timeline = Timeline(self.windows)

    @property
    def duration(self) -> float:
        return self.timeline.duration

    @property
    def event_rate(self) -> float:
        return self.events / self.duration if self.duration else math.inf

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


def anatomy_of(result: Result | Anatomy) -> Anatomy:
    """For a plot that needs no events."""
    return result if isinstance(result, Anatomy) else subject_of(result)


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
