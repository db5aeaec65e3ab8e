"""A processor's settings, checked and announced once for all the lanes of a run."""

import hashlib
from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

from streamhawkes._base import InputError, Ties
from streamhawkes.events import check_ties
from streamhawkes.model import Model
from streamhawkes.stream.keys import BankPlan, Labels, Learn
from streamhawkes.stream.order import Rules
from streamhawkes.stream.records import Fields


class Setup:
    """It takes the arguments of `Processor`, and holds no state."""

    def __init__(
        self,
        model: Model | None,
        horizon: float | None,
        emit: str | Iterable[str] | None,
        ties: Ties,
        tick: float | None,
        learn: Learn,
        alert_rate: float | None,
        live: bool,
        tolerant: bool,
        rules: dict[str, Any],
    ) -> None:
        check_ties(ties, tick)
        self.model, self.ties, self.tick, self._alert_rate = model, ties, tick, alert_rate
        self.live, self.tolerant = live, tolerant
        self.labels, self.rules = Labels(model), Rules(**rules)
        if ties == "spread" and self.rules.idle is not None:
            raise InputError(
                """`ties="spread"` waits for each key's next event; leave out `idle`"""
            )
        self.fields = Fields(emit, self.labels.types, alert_rate is not None)
        self.plan = BankPlan(model, horizon, self.fields.quantities, learn, alert_rate)

    def stored(self) -> dict[str, Any]:
        """What a stored state must agree with. The limits may change from one run to the next."""
        model = self.model and hashlib.sha256(self.model.model_dump_json().encode()).hexdigest()
        limits = ("max_keys", "max_jump")
        return {
            "model": model,
            "horizon": self.plan.horizon,
            "emit": self.fields.names,
            "ties": self.ties,
            "tick": self.tick,
            "alert_rate": self._alert_rate,
            **{name: value for name, value in asdict(self.rules).items() if name not in limits},
            **self.plan.settings(),
        }
