"""The entry point for forecasts on a frame."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import date
from typing import Any

import numpy as np

from streamhawkes._base import InputError, Ties, shown_progress
from streamhawkes.events import is_table
from streamhawkes.model import Models
from streamhawkes.stream._options import Horizons, Learn, Length, names_of
from streamhawkes.stream.frames._frame_run import FrameRun
from streamhawkes.stream.frames._kinds import as_rows, like


def forecast(
    frame: Any,
    model: Models | None = None,
    *,
    at: Any = None,
    horizon: Horizons = None,
    emit: str | Iterable[str] | None = None,
    ties: Ties = "merge",
    tick: Length | None = None,
    learn: Learn = None,
    forecast: str | None = None,
    sum: str | int | None = None,
    total: bool = False,
    alert_rate: float | None = None,
    every: Length | None = None,
    idle: Length | None = None,
    max_keys: int | None = None,
    hours: str | None = None,
    time_zone: str | None = None,
    calendar: str | None = None,
    keep: str | Iterable[str] | None = None,
    count: str | int | None = None,
    running_total: bool = False,
    covariate: str | Iterable[str] | None = None,
    covariates: Any = None,
    known_ahead: bool = False,
    time: str | int | Sequence[str | int] | None = None,
    key: str | int | None = None,
    type: str | int | None = None,
    mark: str | int | None = None,
    where: Mapping[Any, object] | None = None,
    time_unit: str | None = None,
    time_format: str | None = None,
    progress: Callable[[str], None] | None = None,
) -> Any:
    """The record that a run would make at each row of a frame, from that row and earlier ones.

    The rows may be in any order. One that ties with an earlier row shares its record and `seq`.
    One that `where` or the opening hours leave out gets nulls. It needs no event loop.

    Args:
        frame: a pandas, polars or Arrow frame with a row for each event; or a column of times.
        model: one for all keys, a `Fleet` or a mapping with one for each, or the path of either.
            With none, each key learns its own.
        at: answer at these times instead, from the events up to and at each. A frame with the
            columns `time` and `key` name gets a row for each of its own; a column of times gets
            a row for each time and key. Before a key's first event the answer is null.
        horizon: the time within which events are counted, or several such times.
        emit: the records' fields, as names or as one string with commas.
        ties, tick: ``"merge"`` a key's events of one time, or ``"error"``. To ``"sum"`` their marks
            or ``"spread"`` them over the clock's tick depends on the later rows of that tick.
        learn: ``"off"``, ``"online"`` or ``"window"``, or an `OnlineLearning` or `WindowLearning`.
        forecast: ``"adaptive"`` corrects the counts and their bounds by what has come since earlier
            forecasts, and ``"model"`` gives the model's own. By default they adapt if it learns.
        sum: a column whose total is forecast too, in the fields ``expected_sum`` and ``sum_q90``.
        total: with `every`, also forecast all keys together, in rows whose key is null.
        alert_rate: the share of events that a true model flags in the field ``alert``.
        every: give a row for each key at each multiple of this time, instead of one an event.
        idle: forget a key that has been silent for longer.
        max_keys: the most keys at one time; by default a million.
        hours, time_zone, calendar: opening hours as for `fit`, in place of the model's own.
        keep: columns to copy from the frame, or from `at`; as names or one string with commas.
        count: the column of counts, if each row is a bin of so many events. There is then no model.
        running_total: whether that column is a running total, which may reset.
        covariate: columns of the frame to read as covariates. Those that the model needs are read
            anyway, also from the rows that `where` leaves out.
        covariates: a table of times and values, as for `fit`.
        known_ahead: whether that table is known in advance, so that counts follow its later rows.
        time, key, type, mark: the columns that hold these, by name or number.
        where, time_unit, time_format: how to read, as for `read_events`.
        progress: called now and then with how far it has come. By default a notebook shows that.

    Returns:
        A frame of the same kind, with the same order and index. A list or an array gives polars.

    >>> import polars as pl, streamhawkes as sh
    >>> model = sh.Model(immigration=sh.Poisson(rate=2.0))
    >>> sh.forecast(pl.DataFrame({"time": [1.25, 0.5, 1.25]}), model, emit="seq,residual").rows()
    [(2, 1.5), (1, None), (2, 1.5)]
    """
    options = {name: value for name, value in locals().items() if name not in _NOT_OF_A_RUN}
    rows, kept = as_rows(frame, "frame"), list(dict.fromkeys(names_of(keep or ())))
    with shown_progress("forecasting", progress) as tell:
        if every is not None:
            if at is not None:
                raise InputError("`at` and `every` both say when to forecast; leave one out")
            return like(frame, FrameRun(rows, model, tell, **options, keep=kept).on_the_clock())
        if total:
            raise InputError(
                "`total` adds rows of its own, so it needs `every`; for all keys together at each "
                "row, leave out `key`"
            )
        if at is None:
            return like(frame, FrameRun(rows, model, tell, **options).by_row(), frame, keep=kept)
        at = [at] if np.isscalar(at) or isinstance(at, date) else at
        # Records are then made at ticks, as with `every`. The questions say when those are.
        run = FrameRun(rows, model, tell, **options | {"every": 1.0})
        records, of_rows = run.at(as_rows(at, "`at`"), has_keys=is_table(at))
        return like(frame, records, at, of_rows, kept)


_NOT_OF_A_RUN = ("frame", "model", "at", "keep", "progress")
