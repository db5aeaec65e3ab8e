"""Choosing the bank that a run needs. A learner's code is imported only if it is used."""

import hashlib
import json
import logging
import math
from collections import Counter
from collections.abc import Collection
from dataclasses import asdict, replace
from functools import partial
from typing import TYPE_CHECKING, TypeAlias

from streamhawkes._base import InputError, duration, require_choice
from streamhawkes.filters import deployed, new_state
from streamhawkes.learn import OnlineLearning, WindowLearning
from streamhawkes.linear import needs_predictor
from streamhawkes.model import (
    Model,
    dynamics_of,
    features_of,
    require_model,
    require_streamable,
    warn_of_combination,
)
from streamhawkes.stream.keys._alerts import DEFAULT_RATE, AlertBank, checked_rate
from streamhawkes.stream.keys._bank import Bank
from streamhawkes.stream.keys._learning import GuardedBank, LearningKey
from streamhawkes.stream.keys._linear import LinearBank
from streamhawkes.stream.keys._objects import FrozenBank, ObjectsBank
from streamhawkes.stream.keys._rows import FrozenRowsBank, OnlineRowsBank

if TYPE_CHECKING:
    from streamhawkes.learn import Learner
    from streamhawkes.learn.window import Refitting

_log = logging.getLogger(__name__)

Learn: TypeAlias = str | OnlineLearning | WindowLearning | None


class BankPlan:
    """How the keys that start from one model are followed. It makes their banks.

    Args:
        quantities: those that the records hold.
        further: the horizons after the first, for which a linear forecast is kept too.

    Attributes:
        horizon: the time within which events are counted; None if each key finds its own.
        learning: None if the model is frozen.
        tag: a digest of the model and the learner. A stored state serves only a plan with its tag.
        label: the tag, and what a stored linear forecast must agree with.
    """

    def __init__(
        self,
        model: Model | None,
        horizon: float | None,
        quantities: Collection[str],
        learn: Learn,
        alert_rate: float | None,
        further: tuple[float, ...] = (),
    ) -> None:
        self.model = model = None if model is None else require_model(model)
        self.horizon = None if horizon is None else duration("horizon", horizon)
        self.learning, self._quantities = _learning(learn, model is not None), quantities
        self._alert_rate = DEFAULT_RATE * ("alert" in quantities)
        if alert_rate is not None:
            self._alert_rate = checked_rate(alert_rate)
        self.linear, self.marked = "linear_count" in quantities, bool(model and model.impact)
        counts = self.linear or "expected_count" in quantities
        self.counts_within_its_own = counts and horizon is None
        if model is not None and horizon is None:
            self.horizon = model.time_scale if model.time_scale < math.inf else 1.0
        if model is not None:
            require_streamable(model, self.horizon)
            if isinstance(self.learning, WindowLearning):
                warn_of_combination(learn="window", **features_of(model))
        digest = model and hashlib.sha256(dynamics_of(model).encode()).hexdigest()
        self.tag = tag_of([digest, self.settings()])
        self.label = label_of(self.tag, self.linear, self.horizon, *further)
        self._further = further
        self._set_aside = isinstance(self.learning, OnlineLearning) and model and model.linear
        if model and self._set_aside:
            self.model = model.with_linear(None)

    def announce(self, alone: bool = True) -> None:
        """Log what the user did not choose. A plan that is one of many keeps to what is its own."""
        if alone and self.counts_within_its_own and self.model is None:
            _log.info(
                "counting events within twice each key's first mean gap; `horizon` sets another"
            )
        elif alone and self.counts_within_its_own:
            _log.info(
                "counting events within a horizon of %.6g, the model's time scale", self.horizon
            )
        if self.model and not isinstance(self.learning, OnlineLearning):
            deployed(self.model)
        elif alone and self._set_aside:
            _log.info(
                "online EM sets the fitted linear predictor aside for the one its model implies"
            )

    def settings(self) -> dict[str, object]:
        """The settings of learning that decide the records, as plain values for a checkpoint."""
        if (learning := self.learning) is None:
            return {"learn": "off"}
        ignored = {"timeout", "workers", *["order"] * (self.model is not None)}
        named = {f"learn.{k}": value for k, value in asdict(learning).items() if k not in ignored}
        return {"learn": "online" if isinstance(learning, OnlineLearning) else "window", **named}

    def refitting(self, live: bool) -> "Refitting | None":
        """What the keys of one bank share if they refit. `live` is for a feed with no end."""
        if not isinstance(settings := self.learning, WindowLearning):
            return None
        from streamhawkes.learn.window import COUNTERS, Refitting, Workers

        workers = Workers(settings.workers, settings.timeout) if live else None
        counters = Counter(dict.fromkeys(COUNTERS, 0))
        return Refitting(self.model, settings, self.linear, workers, counters)

    def bank(self, refitting: "Refitting | None") -> Bank:
        """The quickest bank for the plan. A model that it cannot stream is refused here."""
        if refitting is not None:
            from streamhawkes.learn.window import WindowLearner

            shared = replace(refitting, model=self.model and self.model.base)
            WindowLearner(shared)

            def new() -> "Learner":
                if self.model is None or self.model.correction is None:
                    return WindowLearner(shared)
                from streamhawkes.learn import CorrectedLearner

                return CorrectedLearner(self.model, WindowLearner(shared), shared.settings.size)

            bank: Bank = ObjectsBank(
                partial(LearningKey, new, self.horizon, self.linear, *self._further)
            )
        elif isinstance(self.learning, OnlineLearning):
            bank = self._online(self.learning)
        else:
            bank = self._frozen()
        return AlertBank(bank, self._alert_rate) if self._alert_rate else bank

    def _frozen(self) -> Bank:
        model, horizon = self.model, self.horizon
        assert model is not None
        assert horizon is not None
        if (rows := (blank := new_state(model)).rows()) is not None:
            bank: Bank = FrozenRowsBank(model, rows, horizon)
        else:
            bank = FrozenBank(blank, horizon)
        if self.linear and needs_predictor(model):
            return LinearBank(bank, model, horizon, *self._further)
        return bank

    def _online(self, settings: OnlineLearning) -> Bank:
        from streamhawkes.learn.online import learns_in_blocks
        from streamhawkes.learn.online.hawkes import HawkesRows

        if self.model is None or not (learns_in_blocks(self.model) or self.model.correction):
            shared = HawkesRows(self.model, settings.half_life, settings.order)
            return OnlineRowsBank(shared, self.horizon, "branching_ratio" in self._quantities)
        from streamhawkes.learn.online import BlockLearner, learner_of

        new = partial(learner_of, new_state(self.model).model, settings.half_life)
        if self.model.correction is None and isinstance(blank := new(), BlockLearner):
            assert self.horizon is not None
            return GuardedBank(blank, self.horizon, self.linear, *self._further)
        return ObjectsBank(partial(LearningKey, new, self.horizon, self.linear, *self._further))


def tag_of(values: object) -> str:
    """A digest of what JSON can hold."""
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()[:16]


def label_of(tag: str, linear: bool, *horizons: float | None) -> str:
    return " ".join([tag, *map(str, horizons)]) if linear else tag


def _learning(learn: Learn, has_model: bool) -> OnlineLearning | WindowLearning | None:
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
