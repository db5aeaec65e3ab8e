"""A processor's settings, checked and announced once for all the lanes of a run."""

from dataclasses import fields, replace

from streamhawkes._base import InputError, Seconds, length_of_time
from streamhawkes.events import check_ties, schedule_of
from streamhawkes.filters import check_unit, clock_of, with_hours
from streamhawkes.io import covariate_names
from streamhawkes.model import Clock, Fleet, Models, as_fleet, check_combination, in_seconds
from streamhawkes.monitor import time_between
from streamhawkes.stream._options import Options, forecast_of, horizons_of, learning_of, names_of
from streamhawkes.stream.covariates import CovariatePlan
from streamhawkes.stream.keys import Deployment, Labels
from streamhawkes.stream.layers import RunSettings
from streamhawkes.stream.order import Rules, Timeline
from streamhawkes.stream.records import Carried, Fields, field_names


class Setup:
    """All that follows from the models and the options. It holds no state."""

    def __init__(self, models: Models | None, options: Options) -> None:
        self.live, self.tolerant = options.live, options.tolerant
        self.tick = length_of_time("tick", options.tick)
        check_ties(options.ties, self.tick)
        # The true times of a live feed are not known, and an even spread is the best guess.
        self.ties = "spread" if options.ties == "rounded" else options.ties
        given = {rule.name: getattr(options, rule.name) for rule in fields(Rules)}
        self.rules = Rules(**{name: value for name, value in given.items() if value is not None})
        if self.ties == "spread" and self.rules.idle is not None:
            raise InputError('`ties="spread"` waits for each key\'s next event; leave out `idle`')
        fleet, self.clock = _on_one_clock(models, options)
        self.timeline = Timeline(schedule_of(self.clock))
        self.keep = list(dict.fromkeys(names_of(options.keep or ())))
        if self.keep and self.rules.every:
            raise InputError("a record on the clock has no row of its own; leave out `keep`")
        options = replace(options, covariate=covariate_names(options.covariate))
        self.covariates = CovariatePlan.of(fleet, options)
        self.carried = Carried(
            self.keep, {"sum": options.sum}, self.covariates, tolerant=self.tolerant
        )
        horizons = horizons_of(options.horizon)
        binned = options.count is not None
        check_combination(
            count=binned or None,
            running_total=bool(options.running_total),
            model=fleet is not None,
            learn=options.learn not in (None, "off"),
            alert_rate=options.alert_rate is not None,
            ties=options.ties,
            forecast=options.forecast or False,
            total=bool(options.total),
            horizon=bool(horizons) or None,
            every=options.every is not None or None,
        )
        learning = None if binned else learning_of(options.learn, has_model=fleet is not None)
        emit = names_of("default" if options.emit is None else options.emit)
        if not isinstance(options.maintenance, str | None):
            options = replace(options, maintenance=list(options.maintenance))
        # An iterator among the options could not be read again at a rollout.
        self.options = replace(
            options,
            horizon=horizons or None,
            emit=emit,
            keep=self.keep,
            learn=learning or "off",
            forecast=forecast_of(options.forecast, is_learning=binned or learning is not None),
        )
        self.run = RunSettings(
            options=self.options,
            fields=field_names(
                emit,
                typed=fleet is not None and bool(fleet.types),
                binned=binned,
                alerts=options.alert_rate is not None,
                sums=options.sum is not None,
                several_horizons=len(horizons) > 1,
            ),
            horizons=horizons,
            clock=self.clock,
            timeline=self.timeline,
            local=schedule_of(self.clock) or schedule_of(Clock(time_zone=options.time_zone)),
            fleet=fleet,
            is_learning=learning is not None,
        )
        self.fields = Fields(self.run)
        self.deployment = Deployment(self.run, learning, self.fields.quantities)
        if self.fields.has_counts and not (horizons or binned):
            self.deployment.announce_horizon()
        self.labels = Labels(self.deployment, are_counts=binned)

    @property
    def horizon(self) -> float | tuple[float, ...] | None:
        return self.run.horizons if len(self.run.horizons) > 1 else self.deployment.horizon

    @property
    def hours(self) -> list[object]:
        """All that decides open time, as plain values."""
        return list((self.clock or Clock()).model_dump(mode="json", exclude={"unit"}).values())

    def check_unit(self, dated: bool) -> None:
        """Refuse lengths with a unit, and warn of a model with one, for times that have none."""
        check_unit(self.clock, dated)
        lengths = [*vars(self.rules).items(), ("tick", self.tick)]
        lengths += [("horizon", horizon) for horizon in self.run.horizons]
        if self.options.false_alarms is not None:
            lengths += [("false_alarms", time_between(self.options.false_alarms))]
        named = [name for name, length in lengths if isinstance(length, Seconds)]
        if named and not (dated or self.clock):
            raise InputError(
                f"`{named[0]}` has a unit, and the times are plain numbers; "
                "say their unit with `time_unit`, or give a plain number"
            )

    def with_models(self, models: Models) -> "Setup":
        """The same settings for other models. A run that learns goes on learning."""
        learning = self.deployment.first.learning
        learn = learning and replace(learning, order=type(learning).order)
        names = self.covariates.names if self.covariates else ()
        setup = Setup(as_fleet(models), replace(self.options, learn=learn, covariate=names))
        if setup.covariates:
            setup.covariates.require_no_more(self.covariates)
        return setup


def _on_one_clock(models: Models | None, options: Options) -> tuple[Fleet | None, Clock | None]:
    """The models and their clock, with the options' opening hours in place of their own."""
    fleet = None if models is None else as_fleet(models)
    if fleet is not None and fleet.clock and fleet.clock.unit:
        fleet = fleet.mapped(in_seconds)  # A run reads epochs as dates, whatever their unit.
    hours = options.hours, options.time_zone, options.calendar
    if options.hours is None and options.calendar is None:
        return fleet, None if fleet is None else fleet.clock
    if fleet is None:
        return None, clock_of(None, *hours)
    fleet = fleet.mapped(lambda model: with_hours(model, *hours))
    return fleet, fleet.clock
