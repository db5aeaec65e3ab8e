"""Which covariates a run reads, from its table or from its feed, checked against its models."""

from dataclasses import replace

import numpy as np
import polars as pl

from streamhawkes._base import InputError, Ints
from streamhawkes.events import WORDS, missing_covariate
from streamhawkes.io import CovariateTable, DeadLetter, EventBatch, covariate_names, read_covariates
from streamhawkes.io.columns import IS_EVENT, label_of, values_of
from streamhawkes.learn import OnlineLearning
from streamhawkes.model import (
    Fleet,
    check_combination,
    columns_of,
    features_of,
    models_in,
    warn_of_combination,
)
from streamhawkes.stream._options import Options
from streamhawkes.stream.keys import Labels


class CovariatePlan:
    """It holds no state.

    Attributes:
        names: all the columns: those that were named, and those that the models need.
        of_feed: those of them that come in the feed's rows.
        table: the others, if there are any.
        half_lives: those of the columns that fade.
        labels: the columns that `select` gives.
    """

    def __init__(self, fleet: Fleet, options: Options) -> None:
        models = models_in(fleet)
        effects = [effect for model in models for effect in model.effects]
        self.names = tuple(dict.fromkeys(covariate_names(options.covariate) + columns_of(effects)))
        self.half_lives = {e.column: e.half_life for e in effects if e.half_life}
        if any(effect.half_life != self.half_lives.get(effect.column) for effect in effects):
            raise InputError("the models of a fleet must agree on the half-life of each covariate")
        self._numbers = {effect.column for effect in effects if effect.category is None}
        self.table: CovariateTable | None = None
        if options.covariates is not None:
            zone = options.time_zone or (fleet.clock.time_zone if fleet.clock else None)
            reading = options.table_reading or {"time_zone": zone}
            self.table = table = read_covariates(options.covariates, self.names, **reading)
            self.names = self.names or table.names
            table.require_numbers(self._numbers)
        in_table = () if self.table is None else self.table.names
        self.of_feed = tuple(name for name in self.names if name not in in_table)
        self.labels = [*map(label_of, self.of_feed), IS_EVENT] if self.of_feed else []
        is_online = options.learn == "online" or isinstance(options.learn, OnlineLearning)
        learn = "online" if is_online else False
        for features in {tuple(features_of(model).items()) for model in models}:
            check_combination(**dict(features) | {"covariates": True, "learn": learn})
        check_combination(
            covariate=bool(self.of_feed),
            ties="spread" if options.ties == "rounded" else options.ties,
            fading=bool(self.half_lives.keys() & self.of_feed),
        )

    @classmethod
    def of(cls, fleet: Fleet | None, options: Options) -> "CovariatePlan | None":
        """None for a run that has no use for covariates."""
        are_given = bool(options.covariate) or options.covariates is not None
        has_table = options.covariates is not None
        check_combination(covariates=has_table or None, known_ahead=bool(options.known_ahead))
        if fleet is None:
            check_combination(model=None, covariates=are_given)
            return None
        has_effects = any(model.effects for model in models_in(fleet))
        warn_of_combination(effects=has_effects or None, covariates=are_given)
        return cls(fleet, options) if has_effects or are_given else None

    def require_no_more(self, before: "CovariatePlan | None") -> None:
        """Refuse a rollout that needs a column of the feed which is not being read."""
        for name in self.of_feed:
            if before is None or name not in before.of_feed:
                raise InputError(
                    f"the new models need the covariate {name!r}, which this run does not read; "
                    "start it again, or name such columns beforehand in `covariate`"
                )

    def select(self, batch: EventBatch) -> tuple[list[pl.Series], dict[int, DeadLetter]]:
        """The feed's values and which rows are events; and the rows that are refused."""
        columns, chosen, refused = batch.columns, [], {}
        for name, label in zip(self.of_feed, self.labels, strict=False):
            if columns is not None and label in columns:
                values = columns[label]
            elif columns is not None and name in columns:  # A source that only passes columns on.
                values = pl.Series(label, values_of(columns[name])[0])
            else:
                raise InputError(f"{batch.where(0)}: {missing_covariate(name)}")
            chosen.append(values)
            for row in np.flatnonzero(values.to_numpy() >= WORDS) if name in self._numbers else ():
                problem = f"the covariate {name!r} has text where the model needs a number"
                refused[int(row)] = batch.dead_letter(int(row), "malformed", problem)
        if columns is not None and self.of_feed:
            all_events = pl.Series(IS_EVENT, np.ones(len(batch), np.bool_))
            chosen.append(columns.get_column(IS_EVENT, default=all_events))
        return chosen, refused


def events_among(rows: EventBatch) -> Ints | None:
    """The rows that are events, if some only bring values."""
    if rows.columns is None or IS_EVENT not in rows.columns:
        return None
    if (are_events := rows.columns[IS_EVENT]).dtype != pl.Boolean:
        are_events = are_events.ne_missing("false")  # Some were held by a run without the column.
    return None if are_events.all() else np.flatnonzero(are_events.to_numpy())


def refusals_among(rows: EventBatch, labels: Labels) -> dict[int, DeadLetter]:
    """The events that no model can take, by row. A row that only brings values is never one."""
    if (events := events_among(rows)) is None:
        return labels.refusals(rows)
    refused = labels.refusals(rows.take(events)) if len(events) else {}
    return {int(events[row]): letter for row, letter in refused.items()}


def as_no_events(batch: EventBatch, rows: Ints) -> EventBatch:
    """The batch, in which these rows only bring their values."""
    if batch.columns is None:
        return batch  # `select` refuses it.
    are_events = batch.columns.get_column(IS_EVENT, default=None)
    flags = np.ones(len(batch), np.bool_) if are_events is None else are_events.to_numpy().copy()
    flags[rows] = False
    return replace(batch, columns=batch.columns.with_columns(pl.Series(IS_EVENT, flags)))
