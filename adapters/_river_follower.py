"""One stream of river's samples, followed through a bank."""

import math
from collections.abc import Hashable, Mapping
from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple

import numpy as np

from streamhawkes._base import InputError, duration, finite_number
from streamhawkes.filters import Arrivals, checked_marks, unknown_type
from streamhawkes.model import Model, require_model
from streamhawkes.stream.keys import RUN, Learn, Step, make_bank, p_value

_SLOT = np.zeros(1, np.int64)
_EPOCH, _SECOND = datetime(1970, 1, 1, tzinfo=UTC), timedelta(seconds=1)


class _Instant(NamedTuple):
    """The events at one time: its gap from the time before, its clock, and their marks by type."""

    gap: float
    clock: float
    marks: dict[int, float]


class Follower:
    """The bank gets an event only once a later time has been seen.

    A river pipeline updates a transformer before it transforms. Holding the event back keeps it
    out of its own features, and gives tied events the same ones.
    """

    def __init__(
        self,
        model: Model | None,
        names: tuple[Hashable, Hashable, Hashable],
        learn: Learn,
        horizon: float | None,
    ) -> None:
        self._model, self._names = None if model is None else require_model(model), names
        self._learn, self._horizon = learn, horizon and duration("horizon", horizon)
        self._bank = make_bank(model, self._horizon, (), learn, None, False)
        self._time: float | datetime | None = None
        self._held: _Instant | None = None
        self._released: list[int] = []
        self._recent = [math.inf] * (RUN - 1)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_bank": self._bank.snapshot(_SLOT) if self._released else None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._bank = make_bank(self._model, self._horizon, (), self._learn, None, False)
        if self._released:
            self._bank.restore(_SLOT, state["_bank"])

    def model(self) -> Model | None:
        """The model now."""
        return self._bank.model(0) if self._released else self._model

    def learn(self, x: Mapping[Hashable, Any]) -> None:
        """Take an event. One of the same type at the same time is merged with it."""
        time, (code, mark) = self._time_of(x), self._labels_of(x)
        gap = self._gap_to(time)
        if self._held is None:
            if gap == 0 and code in self._released:
                return
            clock = (time - _EPOCH) / _SECOND if isinstance(time, datetime) else time
            self._time, self._held = time, _Instant(gap, clock, {})
        self._held.marks.setdefault(code, mark)

    def features(self, x: Mapping[Hashable, Any]) -> dict[str, float]:
        """The forecasts just before the event, and its residual."""
        gap = self._gap_to(self._time_of(x))
        if (step := self._look(gap)) is None:
            return {}
        return {
            "intensity": float(step.outlook.ahead(_SLOT, np.zeros(1))[1][0]),
            "expected_wait": float(step.outlook.expected_wait()[0]),
            "expected_count": float(step.outlook.expected_count(step.horizon)[0]),
            "residual": self._residual(gap),
        }

    def p_value(self, x: Mapping[Hashable, Any]) -> float:
        """The least rate of alerts at which the event would be flagged."""
        gap = self._gap_to(self._time_of(x))
        residual = self._residual(gap) if gap > 0 else math.inf
        return p_value(residual, residual + sum(self._recent)) if residual < math.inf else 1.0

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
        if gap < 0:
            raise InputError(
                f"the time {time} is earlier than the last event, at {self._time}; "
                "events must come in order, so sort them or drop the late ones"
            )
        if self._held is not None:
            if gap == 0:
                return self._held.gap
            self._release(self._held)
        return gap

    def _release(self, held: _Instant) -> None:
        if held.gap > 0:
            self._recent = [*self._recent[1:], self._residual(held.gap)]
        model, count = self._model, len(held.marks)
        arrivals = Arrivals(
            np.array([held.gap] + [0.0] * (count - 1)),
            np.full(count, held.clock),
            np.array(list(held.marks), np.int64) if model and model.types else None,
            np.array(list(held.marks.values())) if model and model.impact else None,
        )
        for _ in self._bank.take(np.zeros(count, np.int64), arrivals):
            pass
        self._held, self._released = None, [*held.marks, *self._released * (held.gap == 0)]

    def _look(self, wait: float) -> Step | None:
        steps = self._bank.look(_SLOT, np.array([wait])) if self._released else ()
        return next((step for _, step in steps if len(step.outlook)), None)

    def _residual(self, gap: float) -> float:
        step = self._look(0.0)
        return math.inf if step is None else float(step.outlook.ahead(_SLOT, np.array([gap]))[0][0])

    def _time_of(self, x: Mapping[Hashable, Any]) -> float | datetime:
        time = _feature(x, self._names[0], "time")
        if isinstance(time, datetime):
            return time.astimezone(UTC) if time.tzinfo else time.replace(tzinfo=UTC)
        try:
            return finite_number("the time", time)
        except InputError:
            parse = ", as datetime.fromisoformat makes of a text" if isinstance(time, str) else ""
            raise InputError(
                f"the time {self._names[0]!r} is {time!r}; "
                f"give a finite number or a datetime{parse}"
            ) from None

    def _labels_of(self, x: Mapping[Hashable, Any]) -> tuple[int, float]:
        model, code, mark = self._model, 0, 0.0
        if model and model.types:
            if (name := str(_feature(x, self._names[1], "type"))) not in model.types:
                raise InputError(unknown_type(model, name))
            code = model.types.index(name)
        if model and model.impact:
            mark = finite_number("the mark", _feature(x, self._names[2], "mark"))
            checked_marks(model, np.array([mark]), 1)
        return code, mark


def _feature(x: Mapping[Hashable, Any], name: Hashable, role: str) -> Any:
    if name not in x:
        raise InputError(f"the sample has no feature {name!r}; name its {role} with {role}=")
    return x[name]
