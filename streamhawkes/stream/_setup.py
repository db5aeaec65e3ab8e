"""A processor's settings, checked and announced once for all the lanes of a run."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from streamhawkes._base import InputError, Seconds, Ties, length_of_time
from streamhawkes.events import check_ties, schedule_of
from streamhawkes.filters import check_unit, clock_of, with_hours
from streamhawkes.io import EventBatch
from streamhawkes.model import Clock, Models, as_fleet
from streamhawkes.stream.keys import Deployment, Labels, Learn
from streamhawkes.stream.order import Rules, Timeline
from streamhawkes.stream.records import Fields, Horizons, horizons_of


class Setup:
    """It takes the arguments of `Processor`, and holds no state."""

    def __init__(
        self,
        models: Models | None,
        horizon: Horizons,
        emit: str | Iterable[str] | None,
        ties: Ties,
        tick: float | None,
        learn: Learn,
        alert_rate: float | None,
        live: bool,
        tolerant: bool,
        rules: dict[str, Any],
    ) -> None:
        rules = dict(given := rules)
        hours, zone, calendar = (rules.pop(n, None) for n in ("hours", "time_zone", "calendar"))
        keep = rules.pop("keep", None) or ()
        check_ties(ties, tick := length_of_time("tick", tick))
        # The true times of a live feed are not known, and an even spread is the best guess.
        ties = "spread" if ties == "rounded" else ties
        self.ties, self.tick, self.live, self.tolerant = ties, tick, live, tolerant
        self.rules = Rules(**rules)
        if ties == "spread" and self.rules.idle is not None:
            raise InputError('`ties="spread"` waits for each key\'s next event; leave out `idle`')
        emit = emit if emit is None or isinstance(emit, str) else list(emit)
        fleet = None if models is None else as_fleet(models)
        if hours is None and calendar is None:
            self.clock = None if fleet is None else fleet.clock
        elif fleet is None:
            self.clock = clock_of(None, hours, zone, calendar)
        else:
            fleet = fleet.mapped(lambda own: with_hours(own, hours, zone, calendar))
            self.clock = fleet.clock
        self.timeline = Timeline(schedule_of(self.clock))
        self.keep = list(dict.fromkeys(keep.split(",") if isinstance(keep, str) else keep))
        if self.keep and self.rules.every:
            raise InputError("a record on the clock has no row of its own; leave out `keep`")
        self._horizons = horizons = horizons_of(horizon)
        types, first = () if fleet is None else fleet.types, horizons[0] if horizons else None
        self.fields = Fields(emit, types, alert_rate is not None, horizons)
        quantities = self.fields.quantities
        self.deployment = Deployment(fleet, first, quantities, learn, alert_rate, horizons[1:])
        self.labels = Labels(self.deployment)
        self._before = horizons or None, emit, ties, tick
        self._after = alert_rate, live, tolerant, given

    @property
    def horizon(self) -> float | tuple[float, ...] | None:
        return self._horizons if len(self._horizons) > 1 else self.deployment.horizon

    @property
    def hours(self) -> list[object]:
        """All that decides open time, as plain values."""
        return list((self.clock or Clock()).model_dump(mode="json", exclude={"unit"}).values())

    def with_kept(self, batch: EventBatch) -> EventBatch:
        """The events with only those columns of their input that the records copy."""
        if not self.keep:
            return batch if batch.columns is None else replace(batch, columns=None)
        if batch.columns is None:
            raise InputError("this source does not pass its columns on; leave out `keep`")
        if missing := [name for name in self.keep if name not in batch.columns]:
            raise InputError(
                f"{batch.where(0)}: there is no column {missing[0]!r} for `keep`; choose from "
                f"{', '.join(map(repr, batch.columns.columns[:30]))}"
            )
        return replace(batch, columns=batch.columns[self.keep])

    def check_unit(self, dated: bool) -> None:
        """Refuse lengths with a unit, and warn of a model with one, for times that have none."""
        check_unit(self.clock, dated)
        lengths = [*vars(self.rules).items(), ("tick", self.tick)]
        lengths += [("horizon", own) for own in self._horizons]
        named = [name for name, own in lengths if isinstance(own, Seconds)]
        if named and not (dated or self.clock):
            raise InputError(
                f"`{named[0]}` has a unit, and the times are plain numbers; "
                "say their unit with `time_unit`, or give a plain number"
            )

    def with_models(self, models: Models) -> "Setup":
        """The same settings for other models. A run that learns goes on learning."""
        learning = self.deployment.first.learning
        learn = learning and replace(learning, order=type(learning).order)
        return Setup(as_fleet(models), *self._before, learn, *self._after)
