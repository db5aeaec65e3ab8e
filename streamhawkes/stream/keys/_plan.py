"""How the keys of one model, or of several of one form, are followed, and the quickest bank."""

import copy
import hashlib
import json
import logging
import math
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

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
from streamhawkes.stream._options import Learning
from streamhawkes.stream.keys._bank import Bank
from streamhawkes.stream.keys._frozen import FrozenBank
from streamhawkes.stream.keys._learning import BlockBank, LearningBank
from streamhawkes.stream.keys._linear import LinearBank
from streamhawkes.stream.keys._no_filters import NoFilters
from streamhawkes.stream.keys._rows import FrozenFleetBank, FrozenRowsBank

if TYPE_CHECKING:
    from streamhawkes.learn import Learner
    from streamhawkes.learn.window import Refitting

_log = logging.getLogger(__name__)


class BankPlan:
    """It makes the keys' bank, and imports a learner's code only if that is used.

    Args:
        models: none, one, or several that have one `form_of` and do not refit.
        horizons: by default each model's time scale. With no model either, each key finds its own.
        learning: None if the model is frozen. With no model either, the rows are bins of counts.
        quantities: the fields that are computed.

    Attributes:
        models: the distinct ones. `numbers` has the place among them of each that was given.
        model: the first, whose types and impact they all have.
        horizon: None if the keys have their own.
        tags: a digest of each model with the learner. A stored key goes on only under its own.
        tag: a digest of those.
        label: what a stored linear forecast must agree with; after the tag, if there is only one.
    """

    def __init__(
        self,
        models: Sequence[Model],
        horizons: tuple[float, ...],
        learning: Learning | None,
        quantities: Collection[str] = (),
    ) -> None:
        self.models, self.learning, self._quantities = list(models), learning, quantities
        settings = self.settings()
        digests = (hashlib.sha256(dynamics_of(require_model(model)).encode()) for model in models)
        tags = [tag_of([digest.hexdigest(), settings]) for digest in digests]
        by_tag = dict(sorted(dict(zip(tags[::-1], models[::-1], strict=True)).items()))
        places = {tag: number for number, tag in enumerate(by_tag)}
        self.models, self.numbers = list(by_tag.values()), [places[tag] for tag in tags]
        tags = list(by_tag) or [tag_of([None, settings])]
        self.tags, self.tag = tag_numbers(tags), tags[0] if len(tags) == 1 else tag_of(tags)
        self._horizons = np.array([horizons[0] if horizons else _usual(m) for m in self.models])
        self.horizons = horizons or ((self._horizons.item(),) if len(self.models) == 1 else ())
        self.horizon = self.horizons[0] if self.horizons else None
        for model, horizon in zip(self.models, self._horizons.tolist(), strict=True):
            require_streamable(model, horizon)
            if isinstance(learning, WindowLearning):
                warn_of_combination(learn="window", **features_of(model))
        self._drops_predictor = isinstance(learning, OnlineLearning) and models and models[0].linear
        if self._drops_predictor:
            self.models = [models[0].with_linear(None)]
        self.model = self.models[0] if models else None
        self.linear, self.marked = "linear_count" in quantities, bool(models and models[0].impact)
        self.label = ""
        if len(tags) == 1:
            self.label = label_of(self.tag, self.linear, self.horizon, *horizons[1:])

    def alone(self, number: int) -> "BankPlan":
        """The plan of one of its models."""
        if len(self.models) == 1:
            return self
        return BankPlan([self.models[number]], self.horizons, self.learning, self._quantities)

    def announce(self, alone: bool = True) -> None:
        """Log how the run's model differs from the given one. One plan of many says less."""
        if not isinstance(self.learning, OnlineLearning):
            for model in self.models:
                deployed(model)
        elif alone and self._drops_predictor:
            _log.info(
                "online EM sets the fitted linear predictor aside for the one its model implies"
            )

    def settings(self) -> dict[str, object]:
        """The settings of learning that decide the records, as plain values for a checkpoint."""
        if (learning := self.learning) is None:
            return {"learn": "off"}
        ignored = {"timeout", "workers", *["order"] * bool(self.models)}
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
            return self._window(refitting)
        return (
            self._online(self.learning)
            if isinstance(self.learning, OnlineLearning)
            else self._frozen()
        )

    def _window(self, refitting: "Refitting") -> Bank:
        from streamhawkes.learn import CorrectedLearner
        from streamhawkes.learn.window import WindowLearner

        shared = replace(refitting, model=self.model and self.model.base)
        WindowLearner(shared)  # It refuses what it cannot refit.

        def new() -> "Learner":
            if self.model is None or self.model.correction is None:
                return WindowLearner(shared)
            return CorrectedLearner(self.model, WindowLearner(shared), shared.settings.size)

        return LearningBank(new, self.horizons, self.linear)

    def _frozen(self) -> Bank:
        model, horizon = self.model, self.horizon
        if model is None:
            return NoFilters()
        if len(self.models) > 1:
            return FrozenFleetBank(self.models, horizon, self._horizons)
        assert horizon is not None
        if (rows := (blank := new_state(model)).rows()) is not None:
            bank: Bank = FrozenRowsBank([model], rows, horizon)
        else:
            bank = FrozenBank(blank, horizon)
        if self.linear and needs_predictor(model):
            return LinearBank(bank, model, self.horizons)
        return bank

    def _online(self, settings: OnlineLearning) -> Bank:
        from streamhawkes.learn.online import learns_in_blocks
        from streamhawkes.learn.online.hawkes import learning_rows
        from streamhawkes.stream.keys._online_rows import OnlineRowsBank

        if self.model is None or not (learns_in_blocks(self.model) or self.model.correction):
            shared = learning_rows(self.model, settings.half_life, settings.order)
            ratios = "branching_ratio" in self._quantities
            return OnlineRowsBank(self.models, shared, self.horizon, self._horizons, ratios=ratios)
        from streamhawkes.learn.online import BlockLearner, learner_of

        blank = learner_of(new_state(self.model).model, settings.half_life)
        if isinstance(blank, BlockLearner):
            return BlockBank(blank, self.horizons, self.linear)
        return LearningBank(partial(copy.copy, blank), self.horizons, self.linear)


def _usual(model: Model) -> float:
    """The horizon of a model for which the user gave none."""
    return scale if (scale := model.time_scale) < math.inf else 1.0


def tag_numbers(tags: Sequence[str]) -> NDArray[np.uint64]:
    """Tags as an array holds them. An empty one is 0."""
    return np.array([int(tag or "0", 16) for tag in tags], np.uint64)


def tag_of(values: object) -> str:
    """A digest of what JSON can hold."""
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()[:16]


def label_of(tag: str, linear: bool, *horizons: float | None) -> str:
    """A plan's tag; and if it keeps linear forecasts, their horizons."""
    return " ".join([tag, *map(str, horizons)]) if linear else tag
