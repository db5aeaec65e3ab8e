"""A model that was fitted to epoch milliseconds or the like, as the same model in seconds."""

import math
from typing import Any

from streamhawkes.model._base import Parameters
from streamhawkes.model._correction import Correction
from streamhawkes.model._model import Model

_SECONDS = {"ms": 1e-3, "us": 1e-6, "ns": 1e-9}
# The fields, of any parameters, that are lengths of time and that are rates.
_LENGTHS = {
    "bandwidth",
    "edges",
    "end",
    "half_life",
    "offset",
    "period",
    "phase",
    "scale",
    "stale_after",
    "start",
    "support",
    "taper",
}
_RATES = {"background", "decays", "intercepts", "rate", "rates", "values"}


def in_seconds(model: Model) -> Model:
    """The model in seconds, if its clock has another unit; otherwise the model itself."""
    if model.clock is None or (unit := _SECONDS.get(model.clock.unit or "")) is None:
        return model
    scaled: Model = _scaled(model, 1.0, unit)
    return scaled.model_copy(update={"clock": model.clock.model_copy(update={"unit": "s"})})


def _scaled(value: Any, factor: float, unit: float) -> Any:
    """Numbers times a factor. In parameters, each field's name gives it, from the old unit."""
    if isinstance(value, Correction):  # Only the log of the gap has a unit.
        residual, gap, *mark = value.centres
        return value.model_copy(update={"centres": (residual, gap + math.log(unit), *mark)})
    if isinstance(value, Parameters):
        factors = dict.fromkeys(_LENGTHS, unit) | dict.fromkeys(_RATES, 1 / unit)
        fields = {name: _scaled(old, factors.get(name, 1.0), unit) for name, old in value}
        return type(value).model_construct(**fields)
    if isinstance(value, tuple):
        return tuple(_scaled(item, factor, unit) for item in value)
    return value * factor if isinstance(value, float) else value
