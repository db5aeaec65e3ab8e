"""A processor's settings, checked and announced once for all the lanes of a run."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from streamhawkes._base import InputError, Ties
from streamhawkes.events import check_ties
from streamhawkes.model import Models, as_fleet
from streamhawkes.stream.keys import Deployment, Labels, Learn
from streamhawkes.stream.order import Rules
from streamhawkes.stream.records import Fields


class Setup:
    """It takes the arguments of `Processor`, and holds no state."""

    def __init__(
        self,
        models: Models | None,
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
        self.ties, self.tick, self.live, self.tolerant = ties, tick, live, tolerant
        self.rules = Rules(**rules)
        if ties == "spread" and self.rules.idle is not None:
            raise InputError('`ties="spread"` waits for each key\'s next event; leave out `idle`')
        emit = emit if emit is None or isinstance(emit, str) else list(emit)
        fleet = None if models is None else as_fleet(models)
        self.fields = Fields(emit, () if fleet is None else fleet.types, alert_rate is not None)
        self.deployment = Deployment(fleet, horizon, self.fields.quantities, learn, alert_rate)
        self.labels = Labels(self.deployment)
        self._before, self._after = (horizon, emit, ties, tick), (alert_rate, live, tolerant, rules)

    def with_models(self, models: Models) -> "Setup":
        """The same settings for other models. A run that learns goes on learning."""
        learning = self.deployment.first.learning
        learn = learning and replace(learning, order=type(learning).order)
        return Setup(as_fleet(models), *self._before, learn, *self._after)
