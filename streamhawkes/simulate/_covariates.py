"""A model with effects under known covariates, which is one whose rate moves in known steps."""

from typing import Any

import numpy as np

from streamhawkes import io
from streamhawkes._base import InputError
from streamhawkes.events import NANOSECONDS, Covariates, missing_covariate, schedule_of
from streamhawkes.filters import AFTER, at_rates, covariates_for, factors_at, rates_of
from streamhawkes.model import Model, PiecewiseRate, columns_of, steps_of, traits_of


def under_covariates(model: Model, source: Any, start: float, end: float) -> Model:
    """The model without effects that has the same law between two times."""
    known, end = _read(model, source), max(end, np.nextafter(start, np.inf))
    steps = steps_of(traits_of(model.immigration).rate or 1.0)
    edges = covariates_for(model, known).edges(steps, start, end)
    factors = factors_at(model, known, edges[:-1])[0][:, AFTER].T
    table = rates_of(model)[:, steps.bins((edges[:-1] + edges[1:]) / 2)] * factors
    template = PiecewiseRate(edges=tuple(edges.tolist()), rates=(1.0,) * (len(edges) - 1))
    return at_rates(model, template, table).model_copy(update={"effects": ()})


def _read(model: Model, source: Any) -> Covariates:
    """The table, on the axis of the model's rate."""
    names, clock = columns_of(model.effects), model.clock
    if source is None:
        raise InputError(missing_covariate(names[0]))
    is_dated = clock is not None and clock.unit == "s"
    how = {"time_zone": clock.time_zone} if clock and is_dated else {}
    table = io.read_covariates(source, names, **how)
    if table.times.dtype.kind == "i" and clock and clock.unit not in (None, "s"):
        table = io.read_covariates(source, names, time_format="number")
    table.span_of(None)  # One stream cannot follow a table by key.
    times = table.times
    if times.dtype.kind == "i":
        schedule = schedule_of(clock)
        times = np.maximum.accumulate(schedule.axis(times) if schedule else times) / NANOSECONDS
    return Covariates(table.names, times, table.values, table.words)
