"""The entry point: read, fit the training part, walk forward, and judge."""

import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import timedelta
from typing import Any

import numpy as np

from streamhawkes._base import (
    InputError,
    Seconds,
    StreamHawkesError,
    Ties,
    duration,
    finite_number,
    length_of_time,
    positive_time,
)
from streamhawkes.backtest._bins import BinnedHistory
from streamhawkes.backtest._commands import Commands
from streamhawkes.backtest._comparison import check_spans, compare, warnings_of
from streamhawkes.backtest._history import History, in_time_order
from streamhawkes.backtest._result import BacktestResult
from streamhawkes.backtest._verdict import verdict_of
from streamhawkes.backtest._walk import FIELDS, deployments, fit_training
from streamhawkes.events import check_ties
from streamhawkes.filters import clock_of, with_hours
from streamhawkes.io import EventBatch, Reading, read_whole
from streamhawkes.model import Models, as_fleet, check_combination
from streamhawkes.stream import horizons_of

_log = logging.getLogger(__name__)

Length = float | str | timedelta
_FEWEST_ROWS = 50


def backtest(
    source: Any,
    *,
    horizon: Length | Iterable[Length] | None = None,
    every: Length | None = None,
    train: float = 0.6,
    model: Models | None = None,
    family: str | None = None,
    order: int | None = None,
    period: Length | None = None,
    progress: Callable[[str], None] | None = None,
    count: str | int | None = None,
    running_total: bool = False,
    ties: Ties = "merge",
    tick: Length | None = None,
    hours: str | None = None,
    time_zone: str | None = None,
    calendar: str | None = None,
    time: str | int | Sequence[str | int] | None = None,
    key: str | int | None = None,
    type: str | int | None = None,
    mark: str | int | None = None,
    where: Mapping[Any, object] | None = None,
    match: str | None = None,
    time_unit: str | None = None,
    time_format: str | None = None,
    format: str | None = None,
    encoding: str | None = None,
) -> BacktestResult:
    """Walk forward through past events, and find which forecast of their counts to deploy.

    A frozen model, a refitted one, a learning one and the adaptive forecast each run through all
    the events, as `Pipeline` would run them. Their forecasts after the training part are scored
    beside those of a tuned moving average and of the same time last week.

    Args:
        source: files or data in memory, as for `read_events`.
        horizon: the time within which events are counted, or several such times.
        every: forecast for each key at each multiple of this time, instead of after each event.
        train: the share of the events, from the first on, that is training and is not scored.
        model: the model or fleet to start from, or its path. By default one is fitted to the
            training part, for each key if there are keys.
        family, order: those of that fit, as for `fit`; by default Hawkes with two exponentials.
        period: give that fit a periodic rate, with this period: a length, ``"day"`` or ``"week"``.
        progress: called now and then with a few words on what is being done.
        count, running_total: the column of counts, if each row is a bin of so many events, and
            whether it is a running total. Only the adaptive forecast takes bins. It forecasts after
            each, by default one bin ahead.
        ties, tick: what to do with a key's events of one time, and the clock's resolution.
        hours, time_zone, calendar: opening hours as for `fit`. Horizons are then in open time.
        time, key, type, mark: the columns that hold these, by name or number.
        where, match, time_unit, time_format, format, encoding: how to read, as for `read_events`.

    Returns:
        A `BacktestResult`. Print its `summary()`.

    >>> import streamhawkes as sh
    >>> kernel = sh.ExpSum(weights=[0.7], decays=[1.0])
    >>> times = sh.simulate(sh.Model(immigration=sh.Poisson(rate=0.5), kernel=kernel), 3000, seed=1)
    >>> scores = sh.backtest(times, horizon=2).horizons[0].scores
    >>> scores["frozen"].loss.value < scores["moving average"].loss.value
    True
    """
    reading = Reading.options_among(locals())
    progress = progress or (lambda _: None)
    horizons, every = horizons_of(horizon), None if every is None else duration("every", every)
    for name, length in [("every", every), *(("horizon", length) for length in horizons)]:
        if length is not None:
            positive_time(name, length)
    check_ties(ties, tick := length_of_time("tick", tick))
    if not 0 < finite_number("train", train) < 1:
        raise InputError(f"train is {train}; give a share between 0 and 1, such as 0.6")
    if not horizons and count is None:
        raise InputError("say how far ahead to forecast with `horizon`, such as 1h or 10s,5min")
    is_form_given = (family, order, period) != (None, None, None)
    if model is not None and is_form_given:
        raise InputError(
            "`family`, `order` and `period` say what to fit; leave out them or `model`"
        )
    check_combination(
        count=count is not None or None,
        running_total=bool(running_total),
        model=model is not None or is_form_given,
        types=type is not None,
        marks=mark is not None,
        ties=ties,
    )
    if count is not None and every is not None:
        raise InputError("with `count` a forecast is scored after each bin; leave out `every`")
    models = None
    if model is not None:
        models = as_fleet(model).mapped(lambda one: with_hours(one, hours, time_zone, calendar))
    zone = time_zone or (models.clock.time_zone if models is not None and models.clock else None)

    progress("reading")
    rows = _read(source, reading | {"time_zone": zone, "mark": mark if count is None else count})
    if rows.times.dtype.kind != "i" and any(isinstance(x, Seconds) for x in (*horizons, every)):
        raise InputError(
            "`horizon` or `every` has a unit, and the times are plain numbers; "
            "say their unit with `time_unit`, or give a plain number"
        )
    split = rows.times[int(train * len(rows))]

    # Without any of these, the learners start from nothing, as `run` does.
    is_model_needed = is_form_given or any(
        x is not None for x in (model, type, mark, hours, calendar)
    )
    opening = {"hours": hours, "calendar": calendar}
    form: dict[str, Any] = {
        "family": family,
        "order": 2 if family is None and order is None else order,
    }
    form |= {"rate": period and "periodic", "period": period, **opening}
    warnings = []
    if model is not None:
        warnings.append("if `model` was fitted to the scored events too, its scores are too good")
    elif count is None:
        training = rows.take(slice(int(np.searchsorted(rows.times, split))))
        try:
            models = fit_training(training, form | {"time_zone": zone}, ties, tick, progress)
        except StreamHawkesError as error:
            if is_model_needed:
                raise
            warnings.append(f"frozen and refitted are left out, as training has no fit: {error}")
        opening = {}  # The model remembers them.

    running: dict[str, Any] = {"count": count, "running_total": running_total, **opening}
    shared = {**running, "ties": ties, "tick": tick, "time_zone": zone}
    history: History
    if count is None:
        history = History(
            rows, None if models is None else models.clock, merges_ties=ties == "merge"
        )
    else:
        history = BinnedHistory(rows, clock_of(None, hours, zone, calendar), shared)
        horizons = horizons or (history.usual_width,)
    check_spans(history, split, horizons, every)
    shared |= {"horizon": horizons, "every": every}
    ways = deployments(models, shared, learners_take_models=is_model_needed)
    scored = compare(history, split, ways, shared, progress)
    warnings += warnings_of(scored, is_dated=history.is_dated)
    for warning in warnings:
        _log.warning("%s", warning)

    commands = Commands(source, reading | {"ties": None if ties == "merge" else ties, "tick": tick})
    running |= {"every": every, "horizon": horizons, "emit": FIELDS}
    return BacktestResult(
        events=len(history),
        is_binned=count is not None,
        keys=tuple(history.keys),
        split=split.item(),
        end=history.rows.times[-1].item(),
        every=None if every is None else float(every),
        horizons=scored,
        verdict=verdict_of(scored, in_seconds=history.is_dated),
        commands={name: commands.deploy(way, model, form, running) for name, way in ways.items()},
        warnings=tuple(warnings),
    )


def _read(source: Any, options: Mapping[str, Any]) -> EventBatch:
    rows = in_time_order(read_whole(source, Reading(name="", **options))[0])
    if len(rows) < _FEWEST_ROWS:
        raise InputError(f"a backtest needs {_FEWEST_ROWS} rows, and the input has {len(rows)}")
    return rows
