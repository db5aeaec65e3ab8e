"""How the keys that start from one model are followed, and the quickest bank for that."""

import hashlib
import json
import logging
import math
from collections import Counter
from collections.abc import Collection
from dataclasses import asdict, replace
from functools import partial
from typing import TYPE_CHECKING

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
from streamhawkes.stream.keys._rows import FrozenRowsBank, OnlineRowsBank

if TYPE_CHECKING:
    from streamhawkes.learn import Learner
    from streamhawkes.learn.window import Refitting

_log = logging.getLogger(__name__)


class BankPlan:
    """It makes the keys' bank, and imports a learner's code only if that is used.

    Args:
        horizons: by default the model's time scale. With no model either, each key finds its own.
        learning: None if the model is frozen. With no model either, the rows are bins of counts.
        quantities: the fields that are computed.

    Attributes:
        tag: a digest of the model and the learner. A stored state serves only a plan with its tag.
        label: the tag, and what a stored linear forecast must agree with.
    """

    def __init__(
        self,
        model: Model | None,
        horizons: tuple[float, ...],
        learning: Learning | None,
        quantities: Collection[str] = (),
    ) -> None:
        self.model = model = None if model is None else require_model(model)
        if model is not None and not horizons:
            horizons = (model.time_scale if model.time_scale < math.inf else 1.0,)
        self.horizons, self.horizon = horizons, horizons[0] if horizons else None
        self.learning, self._quantities = learning, quantities
        self.linear, self.marked = "linear_count" in quantities, bool(model and model.impact)
        if model is not None:
            require_streamable(model, self.horizon)
            if isinstance(self.learning, WindowLearning):
                warn_of_combination(learn="window", **features_of(model))
        digest = model and hashlib.sha256(dynamics_of(model).encode()).hexdigest()
        self.tag = tag_of([digest, self.settings()])
        self.label = label_of(self.tag, self.linear, self.horizon, *horizons[1:])
        self._drops_predictor = isinstance(learning, OnlineLearning) and model and model.linear
        if model and self._drops_predictor:
            self.model = model.with_linear(None)

    def announce(self, alone: bool = True) -> None:
        """Log how the run's model differs from the given one. One plan of many says less."""
        if self.model and not isinstance(self.learning, OnlineLearning):
            deployed(self.model)
        elif alone and self._drops_predictor:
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
        assert horizon is not None
        if (rows := (blank := new_state(model)).rows()) is not None:
            bank: Bank = FrozenRowsBank(model, rows, horizon)
        else:
            bank = FrozenBank(blank, horizon)
        if self.linear and needs_predictor(model):
            return LinearBank(bank, model, self.horizons)
        return bank

    def _online(self, settings: OnlineLearning) -> Bank:
        from streamhawkes.learn.online import learns_in_blocks
        from streamhawkes.learn.online.hawkes import HawkesRows

        if self.model is None or not (learns_in_blocks(self.model) or self.model.correction):
            shared = HawkesRows(self.model, settings.half_life, settings.order)
            return OnlineRowsBank(
                shared, self.horizon, ratios="branching_ratio" in self._quantities
            )
        from streamhawkes.learn.online import BlockLearner, learner_of

        new = partial(learner_of, new_state(self.model).model, settings.half_life)
        if self.model.correction is None and isinstance(blank := new(), BlockLearner):
            return BlockBank(blank, self.horizons, self.linear)
        return LearningBank(new, self.horizons, self.linear)


def tag_of(values: object) -> str:
    """A digest of what JSON can hold."""
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()[:16]


def label_of(tag: str, linear: bool, *horizons: float | None) -> str:
    """A plan's tag; and if it keeps linear forecasts, their horizons."""
    return " ".join([tag, *map(str, horizons)]) if linear else tag
