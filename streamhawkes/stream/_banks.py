"""Choosing the bank that a run needs."""

import logging
import math
from collections.abc import Collection

from streamhawkes._errors import InputError
from streamhawkes.filters._track import deployed
from streamhawkes.model import Model
from streamhawkes.stream._bank import Bank
from streamhawkes.stream._frozen import frozen_bank

_log = logging.getLogger(__name__)

Learn = str | None


def make_bank(
    model: Model | None,
    horizon: float | None,
    quantities: Collection[str],
    learn: Learn,
    alert_rate: float | None,
    live: bool,
) -> Bank:
    """The bank for a run whose records hold these quantities. `live` is for a feed with no end."""
    if model is None or learn not in (None, "off") or alert_rate is not None:
        raise InputError("give a model, and no learning")
    if horizon is None:
        horizon = model.time_scale if model.time_scale < math.inf else 1.0
        if {"expected_count", "linear_count"} & set(quantities):
            _log.info("counting events within a horizon of %.6g, the model's time scale", horizon)
    return frozen_bank(deployed(model), horizon)


def settings_of(learn: Learn, has_model: bool) -> dict[str, object]:
    """The settings of learning that decide the records, as plain values for a checkpoint."""
    return {"learn": learn or "off"}
