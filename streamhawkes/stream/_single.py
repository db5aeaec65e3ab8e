"""One stream that is asked about each event before it learns from it."""

import logging
import math
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from streamhawkes._base import (
    ByPublicName,
    InputError,
    ModelError,
    duration,
    finite_number,
    one_thread_at_a_time,
)
from streamhawkes.adaptive import LoneForecast, is_adaptive
from streamhawkes.filters import Arrivals, checked_marks, unknown_type, without_hours
from streamhawkes.model import Fleet, Model, check_combination, require_model
from streamhawkes.stream._options import Learn, learning_of
from streamhawkes.stream.keys import BankPlan, Step
from streamhawkes.stream.layers import BURST_GAPS, p_value
from streamhawkes.stream.order import clocks

_log = logging.getLogger(__name__)

# A first time is from a clock that was not set if the gap after it is so many of the next.
_UNSET_GAPS = 1e7
_SLOT = np.zeros(1, np.int64)
_EPOCH, _SECOND = datetime(1970, 1, 1, tzinfo=UTC), timedelta(seconds=1)


class Instant(NamedTuple):
    """The events at one time: its gap from the time before, its clock, and their marks by type."""

    gap: float
    clock: float
    marks: dict[int, float]


class SingleStream:
    """Answers about a time from the events before it, whether or not its own have been learnt.

    The model gets an event only once a later time has been seen. That keeps an event out of its
    own features, and gives tied events the same ones. It can be pickled.

    A time is a number, or a `datetime`, which counts in seconds and is UTC if it has no zone.
    Times must not go back. But an event is dropped, with a warning, if the next time shows that
    its own was absurd.

    Args:
        model: the model to start from; with None, one is learnt.
        learn: ``"off"``, ``"online"`` or ``"window"``, or an `OnlineLearning` or `WindowLearning`.
        horizon: the time within which events are counted; by default the model's `time_scale`.
        forecast: with ``"adaptive"``, ``expected_count`` is learnt from what has come after earlier
            events. It is then of the events that follow one at this time.

    >>> import streamhawkes as sh
    >>> stream = SingleStream(sh.Model(immigration=sh.Poisson(rate=2.0)))
    >>> stream.learn(0.5)
    >>> stream.features(1.25)["residual"]
    1.5
    """

    def __init__(
        self,
        model: Model | None,
        learn: Learn = None,
        horizon: float | None = None,
        *,
        forecast: str = "model",
    ) -> None:
        self._is_adaptive = is_adaptive(forecast)
        self._adaptive: LoneForecast | None = None  # It begins when the horizon is known.
        self._model, self._learn, self._horizon = model, learn, horizon
        check_combination(ModelError, lone_state=True, per_key=isinstance(model, Fleet))
        plan = BankPlan(
            [] if model is None else [without_hours(require_model(model))],
            () if horizon is None else (duration("horizon", horizon),),
            learning_of(learn, has_model=model is not None),
        )
        plan.announce()
        self._bank = plan.bank(plan.refitting(live=False))
        self._time: float | datetime | None = None
        self._before: float | datetime | None = None  # That of the bank's last event.
        self._span, self._gaps = 0.0, 0
        self._held: Instant | None = None
        self._released: list[int] = []
        self._recent = [math.inf] * (BURST_GAPS - 1)

    @property
    def model(self) -> Model | None:
        """The model now; None while there is none."""
        return self._bank.model(0) if self._released else self._model

    def learn(self, time: float | datetime, type: object = None, mark: Any = None) -> None:
        """Take an event. One of the same type at the same time is merged with it."""
        time, (code, mark) = _checked(time), self._labels(type, mark)
        with one_thread_at_a_time(self):
            gap = self._gap_to(time)
            if self._held is None:
                if gap == 0 and code in self._released:
                    return
                clock = (time - _EPOCH) / _SECOND if isinstance(time, datetime) else time
                self._before, self._time, self._held = self._time, time, Instant(gap, clock, {})
            self._held.marks.setdefault(code, mark)

    def features(self, time: float | datetime) -> dict[str, float]:
        """The forecasts just before an event at this time, and its residual; none with no model."""
        with one_thread_at_a_time(self):
            gap = self._gap_to(time := _checked(time))
            if (step := self._look(gap)) is None:
                return {}
            count = float(step.outlook.expected_count(step.horizon)[0])
            if self._adaptive is not None:
                count = self._adapt(self._adaptive.copy(), step, [gap], time)
            return {
                "intensity": float(step.outlook.ahead(_SLOT, np.zeros(1))[1][0]),
                "expected_wait": float(step.outlook.expected_wait()[0]),
                "expected_count": count,
                "residual": self._residual(gap),
            }

    def p_value(self, time: float | datetime) -> float:
        """The least `alert_rate` at which an event at this time would be flagged."""
        with one_thread_at_a_time(self):
            gap = self._gap_to(_checked(time))
            residual = self._residual(gap) if gap > 0 else math.inf
        return p_value(residual, residual + sum(self._recent)) if residual < math.inf else 1.0

    def __reduce__(self) -> tuple[Any, ...]:
        state = {
            "format": 1,
            "time": self._time,
            "held": self._held and tuple(self._held),
            "pace": (self._before, self._span, self._gaps),
            "released": self._released,
            "recent": self._recent,
            "bank": self._bank.snapshot(_SLOT) if self._released else None,
            "adaptive": self._adaptive and (self._adaptive.horizons, self._adaptive.snapshot()),
        }
        settings: dict[str, Any] = {
            "model": self._model,
            "learn": self._learn,
            "horizon": self._horizon,
        }
        settings |= {"forecast": "adaptive"} if self._is_adaptive else {}
        return partial(ByPublicName("streamhawkes.stream:SingleStream"), **settings), (), state

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "format" not in state:  # The first release pickled the attributes as they were.
            state = {name.removeprefix("_"): value for name, value in state.items()}
            SingleStream.__init__(self, state["model"], state["learn"], state["horizon"])
        self._time, self._held = state["time"], state["held"] and Instant(*state["held"])
        self._released, self._recent = state["released"], state["recent"]
        self._before, self._span, self._gaps = state.get("pace", (None, 0.0, 1))
        if self._released:
            self._bank.restore(_SLOT, state["bank"])
        if adaptive := state.get("adaptive"):
            self._adaptive = LoneForecast(adaptive[0])
            self._adaptive.restore(adaptive[1])

    def _gap_to(self, time: float | datetime) -> float:
        """The time since the bank's last event, after giving it those that are before this time."""
        if self._time is None:
            return 0.0
        if isinstance(time, datetime) and isinstance(self._time, datetime):
            gap = (time - self._time) / _SECOND
        elif isinstance(time, float) and isinstance(self._time, float):
            gap = time - self._time
        else:
            raise InputError(f"the time {time} is not like the last, {self._time}; use one form")
        if gap < 0 and self._is_absurd(time, -gap):
            _log.warning("dropping the event at %s, far ahead of the next, at %s", self._time, time)
            self._time, self._held = self._before, None
            return self._gap_to(time)
        if gap < 0:
            raise InputError(
                f"the time {time} is earlier than the last event, at {self._time}; "
                "events must come in order, so sort them or drop the late ones"
            )
        if self._held is not None:
            if gap == 0:
                return self._held.gap
            far = max(_UNSET_GAPS * max(gap, self._scale()), abs(self._held.clock) / 2)
            if not self._gaps and self._held.gap > far:
                _log.warning("dropping the event at %s, far behind the next two", self._before)
                self._bank.drop(_SLOT)
                self._held, self._released = self._held._replace(gap=0.0), []
            self._release(self._held)
        return gap

    def _scale(self) -> float:
        """A usual gap; 0 if there is no telling."""
        scale = self._model.time_scale if self._model else 0.0
        return max(scale if scale < math.inf else 0.0, self._span / max(self._gaps, 1))

    def _is_absurd(self, time: Any, behind: float) -> bool:
        """Whether the held event is, given the next time and how far behind it that is."""
        if self._held is None or (self._released and (self._before is None or time < self._before)):
            return False
        dated = isinstance(time, datetime)
        since: Any = 0 if self._before is None else time - self._before
        hint = (since / _SECOND if dated and since else since) or (60.0 if dated else abs(time))
        return bool(behind > clocks.ABSURD_GAPS * (self._scale() or hint or 1.0))

    def _release(self, held: Instant) -> None:
        if held.gap > 0:
            self._span, self._gaps = self._span + held.gap, self._gaps + 1
            self._recent = [*self._recent[1:], self._residual(held.gap)]
        model, count = self._model, len(held.marks)
        arrivals = Arrivals(
            np.array([held.gap] + [0.0] * (count - 1)),
            np.full(count, held.clock),
            np.array(list(held.marks), np.int64) if model and model.types else None,
            np.array(list(held.marks.values())) if model and model.impact else None,
        )
        if self._is_adaptive and (step := self._look(held.gap)) is not None:
            self._adaptive = self._adaptive or LoneForecast(np.ravel(step.horizon).tolist())
            self._adapt(self._adaptive, step, arrivals.gaps, self._time)
        for _ in self._bank.take(np.zeros(count, np.int64), arrivals):
            pass
        self._held, self._released = None, [*held.marks, *self._released * (held.gap == 0)]

    @staticmethod
    def _adapt(forecast: LoneForecast, before: Step, gaps: ArrayLike, time: object) -> float:
        """Give it the events of one time, with the model's count from just before them."""
        gaps = np.asarray(gaps, float)
        opinions = np.full((1, len(gaps)), before.outlook.expected_count(before.horizon)[0])
        seconds = np.full(len(gaps), time.timestamp()) if isinstance(time, datetime) else None
        return float(forecast.take(gaps, seconds, opinions)[0, -1])

    def _look(self, wait: float) -> Step | None:
        steps = self._bank.look(_SLOT, np.array([wait])) if self._released else ()
        return next((step for _, step in steps if len(step.outlook)), None)

    def _residual(self, gap: float) -> float:
        step = self._look(0.0)
        return math.inf if step is None else float(step.outlook.ahead(_SLOT, np.array([gap]))[0][0])

    def _labels(self, type: object, mark: Any) -> tuple[int, float]:
        model, code = self._model, 0
        if model and model.types:
            if (name := str(type)) not in model.types:
                raise InputError(unknown_type(model, name))
            code = model.types.index(name)
        if not (model and model.impact):
            return code, 0.0
        mark = finite_number("the mark", mark)
        checked_marks(model, np.array([mark]), 1)
        return code, mark


def _checked(time: Any) -> float | datetime:
    if isinstance(time, datetime):
        return time.astimezone(UTC) if time.tzinfo else time.replace(tzinfo=UTC)
    try:
        return finite_number("the time", time)
    except InputError:
        parse = ", as datetime.fromisoformat makes of a text" if isinstance(time, str) else ""
        raise InputError(
            f"the time is {time!r}; give a finite number or a datetime{parse}"
        ) from None
