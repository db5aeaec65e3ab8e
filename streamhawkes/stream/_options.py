"""The keywords that decide a processor's records, as the user gave them."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from datetime import timedelta
from typing import Any, Self, TypeAlias

from streamhawkes._base import InputError, Ties, duration, require_choice
from streamhawkes.adaptive import is_adaptive
from streamhawkes.learn import OnlineLearning, WindowLearning
from streamhawkes.monitor import Maintenance

Length: TypeAlias = float | str | timedelta
"""A length of time: a number in the model's unit, or one with a unit, such as ``"5min"``."""

Horizons: TypeAlias = Length | Iterable[Length] | None
Learning: TypeAlias = OnlineLearning | WindowLearning
Learn: TypeAlias = str | Learning | None

_NUMBER = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*")


@dataclass(frozen=True, kw_only=True)
class Options:
    """`Processor` says what each means, and `Setup` checks them."""

    horizon: Horizons = None
    emit: str | Iterable[str] | None = None
    ties: Ties = "merge"
    tick: Length | None = None
    learn: Learn = None
    forecast: str | None = None
    sum: str | int | None = None
    total: bool = False
    alert_rate: float | None = None
    live: bool = False
    tolerant: bool = False
    lateness: Length | None = None
    reorder_limit: int | None = None
    max_jump: Length | None = None
    every: Length | None = None
    idle: Length | None = None
    max_keys: int | None = None
    hours: str | None = None
    time_zone: str | None = None
    calendar: str | None = None
    keep: str | Iterable[str] | None = None
    false_alarms: str | float | None = None
    fleet_incidents: bool = True
    maintenance: Maintenance = None
    count: str | int | None = None
    running_total: bool = False
    covariate: str | Iterable[str] | None = None
    covariates: Any = None
    known_ahead: bool = False
    table_reading: Mapping[str, Any] | None = None
    metrics: int | str | None = None
    serve: int | str | None = None
    gauges: str | Iterable[str] | None = None

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> Self:
        """The options among the arguments of a call."""
        names = [field.name for field in fields(cls)]
        return cls(**{name: arguments[name] for name in names if name in arguments})


def names_of(given: str | Iterable[str]) -> list[str]:
    """Names that were given as a list, or as one string with commas."""
    return given.split(",") if isinstance(given, str) else list(given)


def horizons_of(given: Horizons) -> tuple[float, ...]:
    """None, one or several lengths of time, each once."""
    if given is None:
        return ()
    if isinstance(given, str):
        given = [float(word) if _NUMBER.fullmatch(word) else word for word in given.split(",")]
    each = given if isinstance(given, Iterable) and getattr(given, "shape", None) != () else [given]
    if not (horizons := tuple(dict.fromkeys(duration("horizon", length) for length in each))):
        raise InputError("horizon is []; give one length of time, or several")
    return horizons


def forecast_of(forecast: str | None, *, is_learning: bool) -> str:
    """Whose counts the records have. By default they adapt if the model does."""
    adapts = is_learning if forecast is None else is_adaptive(forecast)
    return "adaptive" if adapts else "model"


def learning_of(learn: Learn, *, has_model: bool) -> Learning | None:
    """The settings of the learner that `learn` asks for; None for a frozen model."""
    if isinstance(learn, OnlineLearning | WindowLearning):
        if has_model and learn.order != type(learn).order:
            raise InputError("a model keeps its own order; leave out `order` or `model`")
        return learn
    learn = ("off" if has_model else "online") if learn is None else learn
    require_choice("way to learn", learn, ["off", "online", "window"])
    if learn != "off":
        return OnlineLearning() if learn == "online" else WindowLearning()
    if not has_model:
        raise InputError('there is no model and learning is off; pass `model`, or `learn="online"`')
    return None
