"""What a backtest found."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from streamhawkes._base import Shown, counted
from streamhawkes.backtest._alarms import Alarms
from streamhawkes.backtest._baselines import MOVING_AVERAGE
from streamhawkes.backtest._scores import HorizonScores, Score
from streamhawkes.backtest._verdict import Verdict
from streamhawkes.backtest._words import Wording
from streamhawkes.fit.inference import jsonable

_FIGURES = ("loss", "loss_in_events", "bias", "under_q10", "over_q90", "over_q99")


@dataclass(frozen=True, kw_only=True)
class BacktestResult(Shown):
    """The scores of each way to forecast, which to deploy, and what would have paged.

    Attributes:
        events: how many there were, after ties.
        is_binned: whether those were bins of counts.
        keys: their names; one None for a stream without keys.
        start, split, end: the first row's time, the end of training, and the last row's time:
            nanoseconds since 1970, or the input's numbers.
        every: the time between forecasts; None if there was one after each event.
        horizons: a `HorizonScores` for each.
        verdict: its `deploy` names the best way to run, and its `winner` that or a baseline that
            lost less. As text it is the sentence that says so. None without horizons.
        commands: for each way to run, the command lines that deploy it as it was tested.
        alarms: None unless `false_alarms` was given.
        warnings: what limits the result.
    """

    events: int
    is_binned: bool
    keys: tuple[str | None, ...] = field(repr=False)
    start: int | float
    split: int | float
    end: int | float
    every: float | None
    horizons: tuple[HorizonScores, ...]
    verdict: Verdict | None
    commands: Mapping[str, tuple[str, ...]]
    alarms: Alarms | None
    warnings: tuple[str, ...]

    def __repr__(self) -> str:
        found = [self.verdict.headline] if self.verdict else []
        found += [counted(len(self.alarms.pages), "page")] if self.alarms else []
        found += [counted(len(self.warnings), "warning")]
        rows = counted(self.events, "bin" if self.is_binned else "event")
        return f"<BacktestResult on {rows}: {'; '.join(found)}>"

    @property
    def is_dated(self) -> bool:
        """Whether its times are nanoseconds since 1970, and its lengths of time seconds."""
        return isinstance(self.split, int)

    def summary(self) -> str:
        """The tables, the verdict and the commands, as text."""
        return Wording(self).summary()

    def losses_by_key(self, at: HorizonScores) -> dict[str | None, dict[str, float]]:
        """Each key's mean loss under each way to forecast, the keys with most forecasts first."""
        counts, scores = at.forecasts_by_key, at.scores.items()
        return {
            self.keys[key]: {name: score.loss_by_key[key] / counts[key] for name, score in scores}
            for key in np.argsort(-counts, kind="stable")
            if counts[key]
        }

    def to_dict(self) -> dict[str, Any]:
        """The figures as JSON can hold them. What is undefined or infinite is None."""
        verdict = self.verdict
        found: dict[str, Any] = jsonable(
            {
                "events": self.events,
                "keys": len(self.keys),
                **{name: self._written(getattr(self, name)) for name in ("start", "split", "end")},
                "every": self.every,
                "horizons": [self._of_horizon(at) for at in self.horizons],
                "deploy": verdict and verdict.deploy,
                "winner": verdict and verdict.winner,
                "is_clear": verdict and verdict.is_clear,
                "verdict": verdict and str(verdict),
                "commands": dict(self.commands),
                "alarms": self.alarms and self._of_alarms(self.alarms),
                "warnings": self.warnings,
            }
        )
        return found

    def _written(self, time: int | float | None) -> str | float | None:
        if time is None or not self.is_dated:
            return time
        return str(np.datetime_as_string(np.datetime64(int(time), "ns"), "us", "UTC"))

    def _of_horizon(self, at: HorizonScores) -> dict[str, Any]:
        def figures(score: Score) -> dict[str, Any]:
            estimates = {name: getattr(score, name) for name in _FIGURES}
            estimates["beside_average"] = score.beside(at.scores[MOVING_AVERAGE])
            plain = {name: estimate._asdict() for name, estimate in estimates.items()}
            return plain | {"broken_bounds": score.broken_bounds, "nulls": score.nulls}

        return {
            "horizon": at.horizon,
            "forecasts": at.forecasts,
            "mean_count": at.mean_count,
            "half_life": at.half_life,
            "scores": {name: figures(score) for name, score in at.scores.items()},
            "loss_by_key": None if self.keys == (None,) else self.losses_by_key(at),
        }

    def _of_alarms(self, alarms: Alarms) -> dict[str, Any]:
        times = ("began", "opened", "closed")
        return {
            "false_alarms": alarms.false_alarms,
            "allowed": alarms.allowed,
            "pages": len(alarms.pages),
            "incidents": [
                one._asdict() | {name: self._written(getattr(one, name)) for name in times}
                for one in alarms.incidents
            ],
            "planted_length": alarms.planted_length,
            "planted": [
                {"caught": kind.caught, "median_delay": kind.median_delay, **kind._asdict()}
                for kind in alarms.planted
            ],
            "command": alarms.command,
        }
