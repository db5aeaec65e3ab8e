"""Estimators for river: an anomaly detector, a feature transformer and a count forecaster."""

import logging
import math
from collections import OrderedDict, deque
from collections.abc import Hashable
from contextlib import suppress
from typing import Any

from river import base
from river.time_series.base import Forecaster

from streamhawkes import InputError, Model, OnlineLearning, WindowLearning, counts
from streamhawkes.stream import SingleStream

__all__ = ["CountForecaster", "EventAnomaly", "EventFeatures"]

_log = logging.getLogger(__name__)

# A larger residual is that of a wrong time, whose features would ruin a scaler for good.
_MOST_RESIDUAL = 1e6

_Features = dict[Hashable, Any]
_Learn = str | OnlineLearning | WindowLearning | None


class _OnEvents(base.Estimator):
    """An estimator whose samples are the events of one stream."""

    horizon: float | None = None
    forecast = "model"

    def __init__(
        self,
        model: Model | None = None,
        time: Hashable = "time",
        type: Hashable = "type",
        mark: Hashable = "mark",
        learn: _Learn = "online",
    ) -> None:
        self.model, self.time, self.type, self.mark, self.learn = model, time, type, mark, learn
        self._stream = SingleStream(model, learn, self.horizon, forecast=self.forecast)

    def __getstate__(self) -> dict[str, Any]:
        return {**_public(self), "format": 1, "stream": self._stream}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._stream = state.pop("stream" if state.pop("format", None) else "_follower")
        vars(self).update(state)

    @property
    def learnt_model(self) -> Model | None:
        """The model now; None while there is none."""
        return self._stream.model

    def learn_one(self, x: _Features) -> None:
        """Take an event."""
        model = self.model
        self._stream.learn(
            _feature(x, self.time, "time"),
            _feature(x, self.type, "type") if model and model.types else None,
            _feature(x, self.mark, "mark") if model and model.impact else None,
        )

    def _unit_test_skips(self) -> set[str]:
        # These drop features at random, and an event is nothing without its time.
        kinds = "emerging", "disappearing", "radically_disappearing"
        return {f"check_{kind}_features" for kind in kinds}


class EventAnomaly(_OnEvents, base.AnomalyDetector):
    """Scores how improbable an event's timing is: a burst, or the end of a silence.

    The score is 1 less a two-sided p-value. If the model is right, it passes 1 - a for a share a
    of the events, as a pipeline's alerts do. It is 0 while nothing is known.

    Args:
        model: where to start; with None, one is learnt.
        time: the feature with the event's time, as a number or a datetime.
        type, mark: the features with its type and its mark, if the model needs them.
        learn: ``"online"``, ``"window"``, ``"off"``, or their settings.

    >>> import streamhawkes as sh
    >>> detector = EventAnomaly(sh.Model(immigration=sh.Poisson(rate=1.0)), learn="off")
    >>> detector.learn_one({"time": 0.0})
    >>> [round(detector.score_one({"time": time}), 2) for time in (0.7, 9.0)]
    [0.01, 1.0]
    """

    def score_one(self, x: _Features) -> float:
        """The event's score, from the events before its time."""
        return 1.0 - self._stream.p_value(_feature(x, self.time, "time"))


class EventFeatures(_OnEvents, base.Transformer):
    """Turns an event's time into what the events before that time say about it.

    The features are `intensity`, `expected_wait`, `expected_count` and `residual`. One that is
    unknown or infinite is left out. They are the same before and after the event is learnt, also
    if other events are learnt in between, as when labels are delayed.

    Args:
        model, time, type, mark, learn: as for `EventAnomaly`.
        horizon: the time within which events are counted; by default the model's time scale.
        max_delay: the most events that may come between an event's prediction and its label.
        forecast: ``"adaptive"`` learns `expected_count` from what has followed earlier events.

    >>> import streamhawkes as sh
    >>> features = EventFeatures(sh.Model(immigration=sh.Poisson(rate=2.0)), learn="off", horizon=5)
    >>> features.learn_one({"time": 0.0})
    >>> features.transform_one({"time": 1.5})["expected_count"]
    10.0
    """

    def __init__(
        self,
        model: Model | None = None,
        time: Hashable = "time",
        type: Hashable = "type",
        mark: Hashable = "mark",
        learn: _Learn = "online",
        horizon: float | None = None,
        max_delay: int = 10_000,
        forecast: str = "model",
    ) -> None:
        self.forecast = forecast
        self.horizon, self.max_delay = horizon, _whole("max_delay", max_delay, 1)
        super().__init__(model, time, type, mark, learn)
        self._cache = _FeatureCache()

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"given": vars(self._cache)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._cache = _FeatureCache()
        vars(self._cache).update(state.pop("given", {}))
        super().__setstate__({"max_delay": 10_000, **state})

    def learn_one(self, x: _Features) -> None:
        """Take an event."""
        super().learn_one(x)
        self._cache.learn(x[self.time])

    def transform_one(self, x: _Features) -> _Features:
        """The features just before the event."""
        time = _feature(x, self.time, "time")
        if not isinstance(time, Hashable) or (found := self._cache.find(time)) is None:
            found = {
                k: value for k, value in self._stream.features(time).items() if math.isfinite(value)
            }
            found = found if found.get("residual", 0) <= _MOST_RESIDUAL else {}
            self._cache.keep(time, found, self.max_delay)
        return dict(found)


class _FeatureCache:
    """The features that were given, by time, for as long as their events' labels may come."""

    def __init__(self) -> None:
        self.waiting: OrderedDict[Any, _Features] = OrderedDict()
        self.learnt: OrderedDict[Any, _Features] = OrderedDict()
        self.last_asked: Any = None
        self.last_learnt: Any = None
        self.overflowed = self.warned = False

    def find(self, time: Any) -> _Features | None:
        """A time that has not been learnt is answered anew, unless it may be that of a tie."""
        if time in self.learnt:
            return self.learnt[time]
        return self.waiting.get(time) if time == self.last_asked else None

    def keep(self, time: Any, features: _Features, most: int) -> None:
        if isinstance(time, Hashable):
            kept = self.learnt if time == self.last_learnt else self.waiting
            kept[time], self.last_asked = features, time
            kept.move_to_end(time)
            if len(kept) > most + 1:
                kept.popitem(last=False)
                self.overflowed |= kept is self.waiting

    def learn(self, time: Any) -> None:
        if isinstance(time, Hashable) and time in self.waiting:
            # Labels come in order, so those of the events before it have come or never will.
            while (first := self.waiting.popitem(last=False))[0] != time:
                pass
            self.learnt = OrderedDict([first])
        elif time != self.last_learnt:
            self.last_asked = None
            if self.overflowed and not self.warned:
                self.warned = True
                _log.warning("features that were predicted with are forgotten; raise `max_delay`")
        self.last_learnt = time


class CountForecaster(Forecaster):
    """Forecasts counts in equal bins with an INARMA(p, q) process, refitted on a sliding window.

    Until there are ten bins for each parameter, the forecast is the mean so far. The process is
    that of Wheatley, Schatz and Sornette (2018), "The ARMA Point Process and its Estimation".

    Args:
        p, q: the lags of the self-excitation and of the bursts.
        window: the bins to refit on.
        every: the bins from one refit to the next.
        seed: for counts that are too large to fit exactly with q > 0.

    >>> forecaster = CountForecaster(p=2)
    >>> for count in (3, 0, 1, 4):
    ...     forecaster.learn_one(count)
    >>> forecaster.forecast(horizon=2)
    [2.0, 2.0]
    """

    def __init__(
        self, p: int = 1, q: int = 0, window: int = 1000, every: int = 50, seed: int | None = 0
    ) -> None:
        self.p, self.q, self.seed = _whole("p", p, 0), _whole("q", q, 0), seed
        self._least = 10 * (1 + self.p + self.q)
        self.window = _whole("window", window, self._least)
        self.every = _whole("every", every, 1)
        self._counts: deque[int] = deque(maxlen=self.window)
        self._model: counts.INARMA | None = None
        self._seen = 0

    def __getstate__(self) -> dict[str, Any]:
        learnt = {"counts": list(self._counts), "model": self._model, "seen": self._seen}
        return {**_public(self), "format": 1, **learnt}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # The first release pickled the attributes as they were.
        state = {name.removeprefix("_"): value for name, value in state.items()}
        CountForecaster.__init__(self, *(state[n] for n in ("p", "q", "window", "every", "seed")))
        self._counts.extend(state["counts"])
        self._model, self._seen = state["model"], state["seen"]

    @property
    def learnt_model(self) -> counts.INARMA | None:
        """The last fit; None while there is none."""
        return self._model

    def learn_one(self, y: float, x: dict[Any, Any] | None = None) -> None:
        """Take the next bin's count. Other features are not used."""
        self._counts.append(_whole("the count", y, 0))
        self._seen += 1
        if self._seen >= self._least and (self._seen - self._least) % self.every == 0:
            self._model = None
            if any(self._counts):
                found = counts.fit(list(self._counts), self.p, self.q, past="mean", seed=self.seed)
                self._model = found.model

    def forecast(self, horizon: int, xs: list[dict[Any, Any]] | None = None) -> list[float]:
        """The mean count in each of the next bins."""
        steps = _whole("horizon", horizon, 1)
        if self._model is None:
            return [sum(self._counts) / max(len(self._counts), 1)] * steps
        # Hidden immigrants are forgotten within far fewer bins than these.
        recent = list(self._counts)[-self._least :]
        ahead = counts.forecast(self._model, recent, steps, past="mean", paths=1, seed=self.seed)
        return list(ahead.mean.tolist())


def _public(estimator: object) -> dict[str, Any]:
    return {name: value for name, value in vars(estimator).items() if not name.startswith("_")}


def _feature(x: _Features, name: Hashable, role: str) -> Any:
    if name not in x:
        raise InputError(f"the sample has no feature {name!r}; name its {role} with `{role}`")
    return x[name]


def _whole(name: str, value: Any, least: int) -> int:
    with suppress(TypeError, ValueError, OverflowError):
        if least <= value == int(value):
            return int(value)
    raise InputError(f"{name} is {value!r}; give a whole number, {least} or more")
