"""Every way to forecast, scored on the same origins against the same outcomes."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from streamhawkes._base import InputError, StreamHawkesError, counted
from streamhawkes.backtest._baselines import LAST_WEEK, Baselines
from streamhawkes.backtest._bins import BinnedHistory, history_of
from streamhawkes.backtest._commands import command
from streamhawkes.backtest._history import History, Origins
from streamhawkes.backtest._request import Request
from streamhawkes.backtest._scores import HorizonScores, Outcomes, Score
from streamhawkes.backtest._walk import (
    FIELDS,
    Way,
    fit_training,
    forecasts_at,
    walk,
    ways_to_run,
)
from streamhawkes.backtest._words import span_in_words
from streamhawkes.stream import Processor

_ORDER = 2  # As in a run that has no model.
MOST_FORECASTS = 20_000_000
"""Those of one way to forecast, at all horizons, which are in memory together."""


class Comparison(NamedTuple):
    """The scores at each horizon, the commands for each way to run, and what limits the scores."""

    history: History
    horizons: tuple[HorizonScores, ...]
    commands: dict[str, tuple[str, ...]]
    warnings: list[str]


def compare(request: Request) -> Comparison:
    """Fit the training part, walk each way to run through the history, and score it after that."""
    rows, models, warnings = request.rows, request.models, []
    # Without any of these, the learners start from nothing, as `run` does.
    asked = [models, request.reading["type"], request.reading["mark"], *request.opening.values()]
    is_model_needed = request.has_form or any(option is not None for option in asked)
    is_model_needed = is_model_needed or request.has_covariates
    form = {**request.form, **request.opening}
    if form["family"] is None and form["order"] is None:
        form["order"] = _ORDER
    if models is not None:
        warnings.append("if `model` was fitted to the scored events too, its scores are too good")
    elif request.count is None:
        try:
            models = fit_training(request, form | {"time_zone": request.time_zone})
        except StreamHawkesError as error:
            if is_model_needed:
                raise
            warnings.append(f"frozen and refitted are left out, as training has no fit: {error}")
    history, horizons = history_of(request, rows, models), request.horizons
    if isinstance(history, BinnedHistory):
        horizons = horizons or (history.usual_width,)
    _check_spans(history, request.split, horizons, request.every)
    is_fitted = models is not request.models  # Such a model remembers its hours.
    running = {
        **({} if is_fitted else request.opening),
        "every": request.every,
        "horizon": horizons,
    }
    shared = request.processing | running
    ways = ways_to_run(models, shared, learners_take_models=is_model_needed)
    scores = _scores(request, history, ways, shared)
    fit = command("fit", request, {**form, "per_key": rows.keys is not None}, with_model=True)
    commands: dict[str, tuple[str, ...]] = {}
    for name, (start, keywords) in ways.items():
        keywords = {**keywords, **running, "known_ahead": request.known_ahead, "emit": FIELDS}
        run = command("run", request, keywords, with_model=start is not None)
        commands[name] = (fit, run) if is_fitted and start is not None else (run,)
    warnings += _caveats(scores, history)
    return Comparison(history, scores, commands, warnings)


def _check_spans(
    history: History, split: Any, horizons: Sequence[float], every: float | None
) -> None:
    """Refuse a horizon that does not fit into both parts, and more forecasts than memory holds."""
    if history.length(min(horizons)) == 0:
        raise InputError("a `horizon` is under a nanosecond, the finest that dates have; raise it")
    first, middle, last = history.timeline.elapsed(
        np.array([history.rows.times[0], split, history.rows.times[-1]])
    )
    for part, span in (("training", middle - first), ("scored", last - middle)):
        if span < 2 * max(horizons) + (every or 0):
            raise InputError(
                f"the {part} part lasts {span_in_words(span, history.is_dated)}, too short for "
                f"a `horizon` of {span_in_words(max(horizons), history.is_dated)}"
                f"{' at this `every`' if every else ''}; give a shorter one, more events, or "
                "another `train`"
            )
    count = len(history)
    if every is not None:
        births = history.opened[history.starts[:-1]]
        count = int(np.sum((history.end - births) / history.unit) / every)
    if count * len(horizons) > MOST_FORECASTS:
        raise InputError(
            f"this would make {count * len(horizons):,} forecasts, and the limit is "
            f"{MOST_FORECASTS:,}; give {'a longer ' if every else ''}`every`, fewer horizons, or "
            "fewer keys with `where`"
        )


def _scores(
    request: Request, history: History, ways: Mapping[str, Way], shared: Mapping[str, Any]
) -> tuple[HorizonScores, ...]:
    """`shared` are the keywords that every processor gets."""
    trials: list[_Trial] = []
    rows = request.feed[0] if request.has_covariates else history.rows
    for place, (name, (models, keywords)) in enumerate(ways.items(), 1):
        task = f"walking forward, {place} of {len(ways)}: {name}"
        processor = Processor(models, emit=FIELDS, **shared, **keywords)
        records = walk(processor, rows, task, request.progress).records
        # Which records a run makes depends on the events and the clock, and not on the model.
        if not trials:
            origins = history.origins(records, on_ticks=shared["every"] is not None)
            trials = [_Trial(history, origins, request.split, ahead) for ahead in shared["horizon"]]
        for index, trial in enumerate(trials):
            forecasts = forecasts_at(records.filter(trial.is_scored), index)
            trial.scores[name] = trial.outcomes.score(forecasts)
    request.progress("tuning the baselines")
    return tuple(trial.conclude(request.time_zone) for trial in trials)


def _caveats(horizons: Sequence[HorizonScores], history: History) -> Iterator[str]:
    """What limits the scores."""
    for at in horizons:
        place = span_in_words(at.horizon, history.is_dated)
        if at.mean_count == 0:
            yield f"no event came within {place} of any forecast, so those scores say nothing"
        if len(at.block_times) <= 8:
            errors = "unknown" if np.isnan(at.scores["adaptive"].loss.error) else "rough"
            yield f"the scored part has few horizons of {place}, so those errors are {errors}"
        for name, score in at.scores.items():
            if score.nulls > 0.01 * at.forecasts:
                yield (
                    f"{counted(score.nulls, f'{name} forecast')} of {at.forecasts:,} at {place} "
                    "had a null, as for a young key or an explosive model; those are scored as 0"
                )
    has_a_week = history.is_dated and np.ptp(history.rows.times / 1e9) > 7 * 86_400
    if has_a_week and any(LAST_WEEK not in at.scores for at in horizons):
        yield "the training part is too short to try the same time last week"


class _Trial:
    """One horizon. An origin is scored if it is after the split, and its horizon ends in time."""

    def __init__(self, history: History, origins: Origins, split: Any, horizon: float) -> None:
        self._history, self._horizon = history, horizon
        ends, came = origins.opened + history.length(horizon), history.came(origins, horizon)
        is_known = (ends <= history.end) & ~np.isnan(came)
        is_training = ends < history.open_time(split)
        self._training = origins.take(is_known & is_training)
        self.is_scored = is_known & (origins.times >= split)
        scored, came = origins.take(self.is_scored), came[self.is_scored]
        if not (len(scored.keys) and len(self._training.keys)):
            remedy = "a shorter `horizon` or `every`"
            if isinstance(history, BinnedHistory):
                width = span_in_words(history.usual_width, history.is_dated)
                remedy = f"a `horizon` of some whole bins of {width}, without a missing one"
            raise InputError(f"the training or the scored part has no forecast; give {remedy}")
        self.outcomes = Outcomes(scored, came, history.length(horizon), history.keys)
        self.scores: dict[str, Score] = {}

    def conclude(self, time_zone: str | None) -> HorizonScores:
        """The scores so far, and the baselines'."""
        outcomes = self.outcomes
        baselines = Baselines(self._history, self._training, self._horizon, time_zone)
        forecasts = baselines.forecasts(outcomes.origins)
        return HorizonScores(
            horizon=float(self._horizon),
            forecasts=len(outcomes.came),
            mean_count=float(outcomes.came.mean()),
            half_life=baselines.half_life,
            scores=self.scores | {name: outcomes.score(made) for name, made in forecasts.items()},
            forecasts_by_key=np.bincount(outcomes.origins.keys, minlength=len(self._history.keys)),
            block_times=outcomes.block_times,
        )
