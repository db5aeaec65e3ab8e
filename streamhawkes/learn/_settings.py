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
    """A value for `learn` of `Pipeline` or `Processor`: each key learns as `OnlineEM` does.

    Attributes:
        half_life: the events after which an event's weight has halved; None never forgets.
        order: the number of exponentials to learn, if there is no model to start from.

    >>> from streamhawkes import Pipeline
    >>> pipeline = Pipeline([0.5, 1.25, 1.5], learn=OnlineLearning(half_life=500, order=1))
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
    """A value for `learn` of `Pipeline` or `Processor`: each key is refitted on its latest events.

    Each refit is a `fit` that starts from the model in use. One that scores worse is dropped.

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

    >>> from streamhawkes import Pipeline
    >>> pipeline = Pipeline([0.5, 1.25, 1.5], learn=WindowLearning(size=2000, every=500))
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
        _settle(
            self,
            order=whole_number("order", self.order, 0, MOST_ORDER),
            size=whole_number("size", self.size, LEAST_EVENTS),
            delay=whole_number("delay", self.delay, 0),
            workers=whole_number("workers", self.workers, 1),
            every=None if self.every is None else whole_number("every", self.every, 1),
            timeout=positive_time("timeout", self.timeout),
            interval=None if self.interval is None else positive_time("interval", self.interval),
            drift=bool(self.drift),
        )
        if self.delay > self.size:
            raise InputError(f"delay is {self.delay}; give at most the window's size, {self.size}")
        require_choice("method", self.method, ["mle", "em", "complete-em"])


def _settle(settings: object, **values: object) -> None:
    """Keep checked values as plain Python ones, which a checkpoint can hold."""
    for name, value in values.items():
        object.__setattr__(settings, name, value)
