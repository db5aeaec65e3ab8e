"""The entry point."""

import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import timedelta
from typing import Any

from streamhawkes._base import Ties, duration, length_of_time, shown_progress
from streamhawkes.backtest._alarms import review_alarms
from streamhawkes.backtest._comparison import compare
from streamhawkes.backtest._request import Request
from streamhawkes.backtest._result import BacktestResult
from streamhawkes.backtest._verdict import verdict_of
from streamhawkes.io import Reading
from streamhawkes.model import Models
from streamhawkes.stream import horizons_of

_log = logging.getLogger(__name__)

Length = float | str | timedelta


def backtest(
    source: Any,
    *,
    horizon: Length | Iterable[Length] | None = None,
    every: Length | None = None,
    false_alarms: str | float | None = None,
    train: float = 0.6,
    model: Models | None = None,
    family: str | None = None,
    order: int | None = None,
    period: Length | None = None,
    progress: Callable[[str], None] | None = None,
    count: str | int | None = None,
    running_total: bool = False,
    covariate: str | Iterable[str] | None = None,
    covariates: Any = None,
    known_ahead: bool = False,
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
        false_alarms: also show what the monitor would have paged for at this budget, such as
            ``"1/30d"``, and how soon it catches planted incidents. It needs no `horizon`.
        train: the share of the events, from the first on, that is training and is not scored.
        model: the model or fleet to start from, or its path. By default one is fitted to the
            training part, for each key if there are keys.
        family, order: those of that fit, as for `fit`; by default Hawkes with two exponentials.
        period: give that fit a periodic rate, with this period: a length, ``"day"`` or ``"week"``.
        progress: called now and then with a few words on what is being done.
        count, running_total: the column of counts, if each row is a bin of so many events, and
            whether it is a running total. Only the adaptive forecast takes bins. It forecasts after
            each, by default one bin ahead.
        covariate, covariates: what is known from outside, as for `fit`. All ways then use a model.
        known_ahead: whether that table is known in advance, as for `Pipeline`.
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
    with shown_progress("backtest", progress) as tell:
        request = Request(
            source=source,
            reading=Reading.options_among(locals()),
            horizons=horizons_of(horizon),
            every=None if every is None else duration("every", every),
            false_alarms=false_alarms,
            train=train,
            model=model,
            form={"family": family, "order": order, "period": period},
            opening={"hours": hours, "calendar": calendar},
            count=count,
            running_total=running_total,
            covariates=covariates,
            known_ahead=known_ahead,
            ties=ties,
            tick=length_of_time("tick", tick),
            progress=tell,
        )
        alarms, comparison = None, compare(request) if request.scores_forecasts else None
        if false_alarms is not None:
            history, alarms = review_alarms(request)
    history, horizons, commands, warnings = comparison or (history, (), {}, [])
    for warning in warnings:
        _log.warning("%s", warning)
    return BacktestResult(
        events=len(history),
        is_binned=history.is_binned,
        keys=tuple(history.keys),
        start=history.rows.times[0].item(),
        split=request.split.item(),
        end=history.rows.times[-1].item(),
        every=request.every and float(request.every),
        horizons=horizons,
        verdict=verdict_of(horizons, in_seconds=history.is_dated) if horizons else None,
        commands=commands,
        alarms=alarms,
        warnings=tuple(warnings),
    )
