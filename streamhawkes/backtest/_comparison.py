"""Every way to forecast, scored on the same origins against the same outcomes."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from streamhawkes._base import InputError, counted
from streamhawkes.backtest._baselines import LAST_WEEK, Baselines
from streamhawkes.backtest._bins import BinnedHistory
from streamhawkes.backtest._history import History, Origins
from streamhawkes.backtest._scores import HorizonScores, Outcomes, Score
from streamhawkes.backtest._walk import FIELDS, Deployment, Progress, forecasts_at, walk
from streamhawkes.backtest._words import span_in_words
from streamhawkes.stream import Processor

MOST_FORECASTS = 20_000_000
"""Those of one way to forecast, at all horizons, which are in memory together."""


def check_spans(
    history: History, split: Any, horizons: Sequence[float], every: float | None
) -> None:
    """Refuse a horizon that does not fit into both parts, and more forecasts than memory holds."""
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


def compare(
    history: History,
    split: Any,
    deployments: Mapping[str, Deployment],
    shared: Mapping[str, Any],
    progress: Progress,
) -> tuple[HorizonScores, ...]:
    """Walk each deployment through the history, and score it from `split` on.

    `shared` are the keywords that every processor gets, with the horizons and the time zone.
    """
    trials: list[_Trial] = []
    for place, (name, (models, keywords)) in enumerate(deployments.items(), 1):
        status = f"walking forward, {place} of {len(deployments)}: {name}"
        processor = Processor(models, emit=FIELDS, **shared, **keywords)
        records = walk(processor, history.rows, partial(_tell, progress, status))
        # Which records a run makes depends on the events and the clock, and not on the model.
        if not trials:
            origins = history.origins(records, on_ticks=shared["every"] is not None)
            trials = [_Trial(history, origins, split, horizon) for horizon in shared["horizon"]]
        for index, trial in enumerate(trials):
            forecasts = forecasts_at(records.filter(trial.is_scored), index)
            trial.scores[name] = trial.outcomes.score(forecasts)
    progress("tuning the baselines")
    return tuple(trial.conclude(shared["time_zone"]) for trial in trials)


def warnings_of(horizons: Sequence[HorizonScores], *, is_dated: bool) -> Iterator[str]:
    """What limits the scores."""
    for at in horizons:
        place = span_in_words(at.horizon, is_dated)
        if len(at.block_times) <= 8:
            errors = "unknown" if np.isnan(at.scores["adaptive"].loss.error) else "rough"
            yield f"the scored part has few horizons of {place}, so those errors are {errors}"
        for name, score in at.scores.items():
            if score.nulls > 0.01 * at.forecasts:
                yield (
                    f"{counted(score.nulls, f'{name} forecast')} of {at.forecasts:,} at {place} "
                    "had a null, as for a young key or an explosive model; those are scored as 0"
                )
    if is_dated and any(LAST_WEEK not in at.scores for at in horizons):
        yield "the training part is too short to try the same time last week"


def _tell(progress: Progress, status: str, done: float) -> None:
    progress(f"{status}, {done:.0%}")


class _Trial:
    """One horizon. An origin is scored if it is after the split, and its horizon ends in time."""

    def __init__(self, history: History, origins: Origins, split: Any, horizon: float) -> None:
        self._history, self._horizon = history, horizon
        ends, came = origins.opened + history.length(horizon), history.came(origins, horizon)
        is_known = (ends <= history.end) & ~np.isnan(came)
        is_training = ends < history.timeline.opened(np.array([split]))[0]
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
