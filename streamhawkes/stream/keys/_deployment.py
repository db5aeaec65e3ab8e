"""Which model each key follows, and how."""

import logging
import math
from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable
from functools import cached_property, partial

from streamhawkes._base import StreamHawkesError
from streamhawkes.filters.hawkes import form_of
from streamhawkes.learn import WindowLearning
from streamhawkes.model import Model, dynamics_of, traits_of
from streamhawkes.stream._options import Learning
from streamhawkes.stream.keys._plan import BankPlan, tag_of
from streamhawkes.stream.layers import RunSettings

_log = logging.getLogger(__name__)


class Deployment:
    """A plan for each form of model that a bank can mix, and for each other distinct model.

    A model that cannot be streamed is refused here.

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
        self._by_model: dict[int, tuple[BankPlan, int]] = {}
        self._plan_of = partial(
            BankPlan, horizons=run.horizons, learning=learning, quantities=quantities
        )
        named: list[tuple[str | None, Model]] = []
        if fleet is not None:
            named = [*([(None, fleet.default)] if fleet.default else []), *fleet.items()]
        alike: dict[Hashable, list[tuple[str | None, Model]]] = defaultdict(list)
        for key, model in named:
            form = None if isinstance(learning, WindowLearning) else form_of(model)
            alike[form or dynamics_of(model)].append((key, model))
        for members in list(alike.values()) or [[]]:
            self._add(members)
        self.first = next(iter(self.plans.values()))
        places = [(key or "", *self._by_model[id(model)]) for key, model in named]
        tags = [[key, f"{plan.tags[number]:016x}"] for key, plan, number in places]
        self.tag = tag_of(sorted(tags) or [["", self.first.tag]])
        self.horizon = self.first.horizon if run.horizons or not fleet else None
        if fleet and fleet.default is None and learning and not fleet.types:
            self._add([])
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
        return (model for plan in self.plans.values() for model in plan.models)

    @cached_property
    def time_scale(self) -> float:
        """The longest that is finite; 0 if there is none."""
        return max((s for model in self.models if (s := model.time_scale) < math.inf), default=0.0)

    def plan_for(self, key: str | None) -> BankPlan | None:
        """None for a key that has no model and cannot learn one."""
        return found[0] if (found := self.place_of(key)) else None

    def place_of(self, key: str | None) -> tuple[BankPlan, int] | None:
        """That plan, and the number of the key's model in it."""
        return self._by_model.get(id(None if self.fleet is None else self.fleet.model_for(key)))

    def announce_costs(self, *, has_ticks: bool) -> None:
        """Say why a run is slow, if it is among the dearest that `benchmarks/pairs.py` finds."""
        reasons = []
        if has_ticks and isinstance(self.first.learning, WindowLearning):
            reasons.append("after window refits each key's model needs its own tables at each tick")
        for model in (plan.model for plan in self.plans.values() if plan.model):
            traits = traits_of(model.immigration)
            if traits.varies and traits.burst:
                reasons.append(
                    "bursts at a varying rate need a general integral for each mean wait"
                )
            if has_ticks and traits.burst:
                reasons.append("each key's pending bursts are moved on to each tick one by one")
            if traits.varies and model.types:
                reasons.append("types at varying rates are followed one key at a time")
            if model.correction and (model.types or traits.gaps or traits.burst):
                reasons.append("a correction over this family is followed one key at a time")
        for reason in dict.fromkeys(reasons):
            _log.info("a record may cost over 50 times that of a plain model, since %s", reason)

    def _add(self, members: list[tuple[str | None, Model]]) -> None:
        """Make the plan for these keys' models. With none, it is for keys that have no model."""
        models = [model for _, model in members]
        try:
            plan = self._plan_of(models)
            plan.bank(plan.refitting(live=False))
        except StreamHawkesError as error:
            for member in members if len(members) > 1 else ():
                self._add([member])  # The first that is refused is named.
            if members and (key := members[0][0]) is not None:
                error.args = (f"the model of key {key!r}: {error}",)
            raise
        self.plans[plan.tag] = plan
        numbers = dict(zip(map(id, models), plan.numbers, strict=True)) or {id(None): 0}
        self._by_model |= {identity: (plan, number) for identity, number in numbers.items()}
