"""Choosing the bank that a run needs. A learner's code is imported only if it is used."""

import logging
import math
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import asdict
from functools import partial
from typing import TypeAlias

from streamhawkes._base import InputError, require_choice
from streamhawkes.filters import deployed, new_state
from streamhawkes.learn import OnlineLearning, WindowLearning
from streamhawkes.model import Model
from streamhawkes.stream.keys._alerts import DEFAULT_RATE, AlertBank, checked_rate
from streamhawkes.stream.keys._bank import Bank
from streamhawkes.stream.keys._frozen import frozen_bank

_log = logging.getLogger(__name__)
_aloud = ContextVar("aloud", default=True)
for _name in (__name__, deployed.__module__):
    logging.getLogger(_name).addFilter(lambda _: _aloud.get())

Learn: TypeAlias = str | OnlineLearning | WindowLearning | None


def make_bank(
    model: Model | None,
    horizon: float | None,
    quantities: Collection[str],
    learn: Learn,
    alert_rate: float | None,
    live: bool,
) -> Bank:
    """The bank for a run whose records hold these quantities. `live` is for a feed with no end."""
    settings, linear = _settings(learn, model is not None), "linear_count" in quantities
    rate = DEFAULT_RATE if alert_rate is None else checked_rate(alert_rate)
    counted = horizon is None and (linear or "expected_count" in quantities)
    if model is None and counted:
        _log.info("counting events within twice each key's first mean gap; --horizon sets another")
    if model is not None and horizon is None:
        horizon = model.time_scale if model.time_scale < math.inf else 1.0
        if counted:
            _log.info("counting events within a horizon of %.6g, the model's time scale", horizon)
    if isinstance(settings, OnlineLearning):
        bank = _online_bank(model, horizon, quantities, settings)
    elif isinstance(settings, WindowLearning):
        bank = _window_bank(model and deployed(model), horizon, linear, settings, live)
    else:
        assert model is not None
        assert horizon is not None
        bank = frozen_bank(deployed(model), horizon, linear)
    return AlertBank(bank, rate) if alert_rate is not None or "alert" in quantities else bank


@contextmanager
def quietly() -> Iterator[None]:
    """Within this, banks log nothing of their settings, which an earlier one has done."""
    token = _aloud.set(False)
    try:
        yield
    finally:
        _aloud.reset(token)


def settings_of(learn: Learn, has_model: bool) -> dict[str, object]:
    """The settings of learning that decide the records, as plain values for a checkpoint."""
    settings = _settings(learn, has_model)
    if settings is None:
        return {"learn": "off"}
    ignored = {"timeout", "workers", *["order"] * has_model}
    named = {f"learn.{k}": value for k, value in asdict(settings).items() if k not in ignored}
    return {"learn": "online" if isinstance(settings, OnlineLearning) else "window", **named}


def _settings(learn: Learn, has_model: bool) -> OnlineLearning | WindowLearning | None:
    if isinstance(learn, OnlineLearning | WindowLearning):
        if has_model and learn.order != type(learn).order:
            raise InputError("a model keeps its own order; leave out the order or the model")
        return learn
    learn = ("off" if has_model else "online") if learn is None else learn
    require_choice("way to learn", learn, ["off", "online", "window"])
    if learn != "off":
        return OnlineLearning() if learn == "online" else WindowLearning()
    if not has_model:
        raise InputError("there is no model and learning is off; pass --model, or --learn online")
    return None


def _online_bank(
    model: Model | None,
    horizon: float | None,
    quantities: Collection[str],
    settings: OnlineLearning,
) -> Bank:
    from streamhawkes.learn.online import learns_in_blocks
    from streamhawkes.learn.online.hawkes import HawkesRows
    from streamhawkes.stream.keys._online_rows import OnlineRowsBank

    if model is not None and model.linear is not None:
        _log.info("online EM sets the fitted linear predictor aside for the one its model implies")
        model = model.with_linear(None)
    if model is None or not learns_in_blocks(model):
        shared = HawkesRows(model, settings.half_life, settings.order)
        return OnlineRowsBank(shared, horizon, "branching_ratio" in quantities)
    from streamhawkes.learn.online import BlockLearner
    from streamhawkes.stream.keys._learners import LearnerBank

    new_learner = partial(BlockLearner, new_state(model).model, settings.half_life)
    return LearnerBank(new_learner, horizon, "linear_count" in quantities)


def _window_bank(
    model: Model | None, horizon: float | None, linear: bool, settings: WindowLearning, live: bool
) -> Bank:
    from streamhawkes.learn.window import COUNTERS, Refitting, WindowLearner, Workers
    from streamhawkes.stream.keys._learners import LearnerBank

    workers = Workers(settings.workers, settings.timeout) if live else None
    shared = Refitting(model, settings, linear, workers, Counter(dict.fromkeys(COUNTERS, 0)))
    # A model that cannot be streamed is refused now, and not at the first event.
    WindowLearner(shared)
    return LearnerBank(partial(WindowLearner, shared), horizon, linear, shared)
