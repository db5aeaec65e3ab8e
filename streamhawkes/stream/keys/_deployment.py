"""Which model each key follows, and how."""

import logging
import math
from collections.abc import Collection, Iterable

from streamhawkes._base import StreamHawkesError
from streamhawkes.model import Fleet, Model
from streamhawkes.stream.keys._choose import BankPlan, Learn, tag_of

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
        self,
        fleet: Fleet | None,
        horizon: float | None,
        quantities: Collection[str],
        learn: Learn,
        alert_rate: float | None,
        further: tuple[float, ...] = (),
    ) -> None:
        self.fleet = fleet
        self.plans: dict[str, BankPlan] = {}
        self._by_model: dict[int, BankPlan] = {}
        named: list[tuple[str | None, Model | None]] = [(None, None)]
        if fleet is not None:
            named = [(None, fleet.default)] * (fleet.default is not None) + [*fleet.items()]
        for key, model in named:
            plan = BankPlan(model, horizon, quantities, learn, alert_rate, further)
            try:
                self._add(model, plan)
            except StreamHawkesError as error:
                if key is not None:
                    error.args = (f"the model of key {key!r}: {error}",)
                raise
        self.first = first = next(iter(self.plans.values()))
        self.tag = tag_of(sorted([key or "", self._by_model[id(own)].tag] for key, own in named))
        self.horizon = first.horizon if horizon is not None or not fleet else None
        if fleet and fleet.default is None and first.learning and not fleet.types:
            self._add(
                None, BankPlan(None, horizon, quantities, first.learning, alert_rate, further)
            )
        for plan in self.plans.values():
            plan.announce(alone=not fleet)
        if fleet and first.counts_within_its_own:
            _log.info("counting events within each key's model's time scale; `horizon` sets one")

    @property
    def models(self) -> Iterable[Model]:
        """The distinct ones."""
        return (plan.model for plan in self.plans.values() if plan.model is not None)

    @property
    def time_scale(self) -> float:
        """The longest that is finite; 0 if there is none."""
        return max((s for own in self.models if (s := own.time_scale) < math.inf), default=0.0)

    def plan_for(self, key: str | None) -> BankPlan | None:
        """None for a key that has no model and cannot learn one."""
        return self._by_model.get(id(None if self.fleet is None else self.fleet.model_for(key)))

    def _add(self, model: Model | None, plan: BankPlan) -> None:
        if plan.tag not in self.plans:
            plan.bank(plan.refitting(live=False))
        self._by_model[id(model)] = self.plans.setdefault(plan.tag, plan)
