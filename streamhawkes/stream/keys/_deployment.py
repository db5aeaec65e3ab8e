"""Which model each key follows, and how."""

import logging
import math
from collections.abc import Collection, Iterable

from streamhawkes._base import StreamHawkesError
from streamhawkes.model import Model
from streamhawkes.stream._options import Learning
from streamhawkes.stream.keys._plan import BankPlan, tag_of
from streamhawkes.stream.layers import RunSettings

_log = logging.getLogger(__name__)


class Deployment:
    """A plan for each distinct model. A model that cannot be streamed is refused here.

    Attributes:
        fleet: None if every key starts with no model; and false if all follow its default.
        first: some plan; all share its way of learning.
        horizon: None if each key has its own.
        tag: a digest of all that decides the keys' states.
    """

    def __init__(
        self, run: RunSettings, learning: Learning | None, quantities: Collection[str]
    ) -> None:
        self.fleet = fleet = run.fleet
        self.plans: dict[str, BankPlan] = {}
        self._by_model: dict[int, BankPlan] = {}
        named: list[tuple[str | None, Model | None]] = [(None, None)]
        if fleet is not None:
            named = [(None, fleet.default)] * (fleet.default is not None) + [*fleet.items()]
        for key, model in named:
            plan = BankPlan(model, run.horizons, learning, quantities)
            try:
                self._add(model, plan)
            except StreamHawkesError as error:
                if key is not None:
                    error.args = (f"the model of key {key!r}: {error}",)
                raise
        self.first = next(iter(self.plans.values()))
        self.tag = tag_of(
            sorted([key or "", self._by_model[id(model)].tag] for key, model in named)
        )
        self.horizon = self.first.horizon if run.horizons or not fleet else None
        if fleet and fleet.default is None and learning and not fleet.types:
            self._add(None, BankPlan(None, run.horizons, learning, quantities))
        for plan in self.plans.values():
            plan.announce(alone=not fleet)

    def announce_horizon(self) -> None:
        """Log the horizon of a run whose user gave none."""
        if self.fleet:
            _log.info("counting events within each key's model's time scale; `horizon` sets one")
        elif self.horizon is None:
            _log.info(
                "counting events within twice each key's first mean gap; `horizon` sets another"
            )
        else:
            _log.info(
                "counting events within a horizon of %.6g, the model's time scale", self.horizon
            )

    @property
    def models(self) -> Iterable[Model]:
        """The distinct ones."""
        return (plan.model for plan in self.plans.values() if plan.model is not None)

    @property
    def time_scale(self) -> float:
        """The longest that is finite; 0 if there is none."""
        return max((s for model in self.models if (s := model.time_scale) < math.inf), default=0.0)

    def plan_for(self, key: str | None) -> BankPlan | None:
        """None for a key that has no model and cannot learn one."""
        return self._by_model.get(id(None if self.fleet is None else self.fleet.model_for(key)))

    def _add(self, model: Model | None, plan: BankPlan) -> None:
        if plan.tag not in self.plans:
            plan.bank(plan.refitting(live=False))
        self._by_model[id(model)] = self.plans.setdefault(plan.tag, plan)
