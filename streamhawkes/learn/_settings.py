"""The settings that a pipeline's `learn` takes."""

from dataclasses import dataclass

from streamhawkes._base import (
    InputError,
    finite_number,
    pickle_by_public_name,
    positive_time,
    require_choice,
    whole_number,
)
from streamhawkes.model import MOST_ORDER

LEAST_EVENTS = 32
"""The fewest events on which a refit is tried."""


@dataclass(frozen=True, kw_only=True)
class OnlineLearning:
    """Online EM for each key, as `OnlineEM` does it.

    Attributes:
        half_life: the events after which an event's weight has halved; None never forgets.
        order: the number of exponentials to learn, if there is no model to start from.
    """

    half_life: float | None = 2000.0
    order: int = 2

    __reduce_ex__ = pickle_by_public_name

    def __post_init__(self) -> None:
        if self.half_life is not None and finite_number("half_life", self.half_life) < 1:
            raise InputError(
                f"half_life is {self.half_life}; give a number of events, 1 or more, or None"
            )
        _settle(self, half_life=self.half_life and float(self.half_life))
        _settle(self, order=whole_number("order", self.order, 0, MOST_ORDER))


@dataclass(frozen=True, kw_only=True)
class WindowLearning:
    """Refits on each key's latest events, each starting from the model in use.

    Attributes:
        size: the events in the window.
        every: the events from one refit to the next. By default a fifth of the size, or no limit
            if there is an interval.
        interval: the time from one refit to the next, on the events' own clock.
        delay: on a finite source, the events from a refit's request to its swap. A live source
            swaps as soon as the refit is ready.
        drift: whether a drift detector on the residuals may call a refit early.
        method: ``"mle"``, ``"em"`` or ``"complete-em"``, as for `fit`.
        order: the number of exponentials to learn, if there is no model to start from.
        timeout: on a live source, the seconds after which a refit is abandoned.
        workers: on a live source, the processes that refit.
    """

    size: int = 5000
    every: int | None = None
    interval: float | None = None
    delay: int = 16
    drift: bool = False
    method: str = "mle"
    order: int = 2
    timeout: float = 300.0
    workers: int = 1

    __reduce_ex__ = pickle_by_public_name

    def __post_init__(self) -> None:
        whole_number("order", self.order, 0, MOST_ORDER)
        least = {"size": LEAST_EVENTS, "delay": 0, "order": 0, "workers": 1}
        _settle(
            self, **{name: whole_number(name, getattr(self, name), least[name]) for name in least}
        )
        if self.every is not None:
            _settle(self, every=whole_number("every", self.every, 1))
        for name in ("timeout", *["interval"] * (self.interval is not None)):
            _settle(self, **{name: positive_time(name, getattr(self, name))})
        if self.delay > self.size:
            raise InputError(f"delay is {self.delay}; give at most the window's size, {self.size}")
        require_choice("method", self.method, ["mle", "em", "complete-em"])
        _settle(self, drift=bool(self.drift))


def _settle(settings: object, **values: object) -> None:
    """Keep checked values as plain Python ones, which a checkpoint can hold."""
    for name, value in values.items():
        object.__setattr__(settings, name, value)
