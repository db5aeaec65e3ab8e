"""What a backtest found, for a program and for a person."""

import math
import textwrap
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from streamhawkes._base import counted, printable
from streamhawkes.backtest._baselines import BASELINES, MOVING_AVERAGE
from streamhawkes.backtest._scores import Estimate, HorizonScores, Score
from streamhawkes.backtest._verdict import Verdict
from streamhawkes.backtest._words import aligned, span_in_words
from streamhawkes.fit.inference import jsonable, number

_FIGURES = ("loss", "loss_in_events", "bias", "under_q10", "over_q90", "over_q99")
_HEADINGS = ["loss", "beside average", "bias", "under q10", "over q90", "over q99"]


@dataclass(frozen=True, kw_only=True)
class BacktestResult:
    """The scores of each way to forecast, and which to deploy.

    Attributes:
        events: how many there were, after ties.
        is_binned: whether those were bins of counts.
        keys: their names; one None for a stream without keys.
        split, end: when scoring began and ended: nanoseconds since 1970, or the input's numbers.
        every: the time between forecasts; None if there was one after each event.
        horizons: a `HorizonScores` for each.
        verdict: its `deploy` names the best way to run, and its `winner` that or a baseline that
            lost less. As text it is the sentence that says so.
        commands: for each way to run, the command lines that deploy it as it was tested.
        warnings: what limits the result.
    """

    events: int
    is_binned: bool
    keys: tuple[str | None, ...] = field(repr=False)
    split: int | float
    end: int | float
    every: float | None
    horizons: tuple[HorizonScores, ...]
    verdict: Verdict
    commands: Mapping[str, tuple[str, ...]]
    warnings: tuple[str, ...]

    @property
    def is_dated(self) -> bool:
        return isinstance(self.split, int)

    def length(self, time: float) -> str:
        """A length of time, in words."""
        return span_in_words(time, self.is_dated)

    def written(self, time: int | float) -> str | float:
        """A time of the feed as ISO 8601 in UTC, or as the plain number that it is."""
        return f"{np.datetime64(int(time) // 10**9, 's')}Z" if self.is_dated else time

    def stamp(self, time: int | float) -> str:
        """The same for a sentence. Times without a date are on the first days of 1970."""
        if not self.is_dated:
            return number(time, 7)
        day, _, clock = str(self.written(time)).removesuffix("Z").partition("T")
        return clock if abs(self.end) < 2 * 86_400e9 else f"{day} {clock}"

    def headline(self) -> str:
        """What was scored."""
        row = "bin" if self.is_binned else "event"
        keys = f" of {counted(len(self.keys), 'key')}" * (self.keys != (None,))
        when = f"after each {row}" if self.every is None else f"every {self.length(self.every)}"
        return (
            f"{counted(self.events, row)}{keys}. Forecasts {when} were scored from "
            f"{self.stamp(self.split)} to {self.stamp(self.end)}; the rest was training."
        )

    def caption(self, at: HorizonScores) -> str:
        """What one horizon's table is of."""
        return (
            f"{counted(at.forecasts, 'forecast')}, after which {number(at.mean_count)} events came "
            f"on average. The moving average has a half-life of {self.length(at.half_life)}."
        )

    def rows(self, at: HorizonScores) -> Iterator[tuple[str, list[str]]]:
        """One horizon's table, the least loss first: each name with its figures as text."""
        for name, score in sorted(at.scores.items(), key=lambda item: item[1].loss.value):
            beside = score.beside(at.scores[MOVING_AVERAGE])
            margin = f" ±{score.loss.margin:.4f}" * math.isfinite(score.loss.margin)
            cells = [f"{score.loss.value:.4f}{margin}"]
            cells += [
                "" if name == MOVING_AVERAGE else _percent(beside, "+"),
                _percent(score.bias, "+"),
            ]
            cells += [
                _percent(share) + "!" * (bound in score.broken_bounds)
                for bound, (share, _) in score.misses.items()
            ]
            yield name, cells

    def summary(self) -> str:
        """The tables, the verdict and the commands, as text."""
        lines = textwrap.wrap(self.headline(), 100)
        for at in self.horizons:
            lines += [
                "",
                *textwrap.wrap(f"{self.length(at.horizon)} ahead: {self.caption(at)}", 100),
            ]
            lines += aligned([["", *_HEADINGS], *([name, *cells] for name, cells in self.rows(at))])
        lines += [
            "",
            "The loss is the pinball loss of log(1 + count), and each ± is a 95% interval.",
            "At most 10%, 10% and 1% are due past the bounds; ! marks one that does not hold.",
            "",
            *textwrap.wrap(str(self.verdict), 100),
        ]
        if self.verdict.winner in BASELINES:
            lines.append("To run streamhawkes all the same:")
        lines += ["", *(f"  {printable(line)}" for line in self.commands[self.verdict.deploy])]
        return "\n".join(lines)

    def to_dict(self) -> dict[str, Any]:
        """The figures as JSON can hold them. What is undefined or infinite is None."""
        found: dict[str, Any] = jsonable(
            {
                "events": self.events,
                "keys": len(self.keys),
                "split": self.written(self.split),
                "end": self.written(self.end),
                "every": self.every,
                "horizons": [self._horizon_as_dict(at) for at in self.horizons],
                "deploy": self.verdict.deploy,
                "winner": self.verdict.winner,
                "is_clear": self.verdict.is_clear,
                "verdict": str(self.verdict),
                "commands": dict(self.commands),
                "warnings": self.warnings,
            }
        )
        return found

    def losses_by_key(self, at: HorizonScores) -> dict[str | None, dict[str, float]]:
        """Each key's mean loss under each way to forecast, the keys with most forecasts first."""
        counts = at.forecasts_by_key
        return {
            self.keys[key]: {
                name: float(score.loss_by_key[key] / counts[key])
                for name, score in at.scores.items()
            }
            for key in np.argsort(-counts, kind="stable")
            if counts[key]
        }

    def _horizon_as_dict(self, at: HorizonScores) -> dict[str, Any]:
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


def _percent(estimate: Estimate, sign: str = "") -> str:
    if not abs(estimate.value) < 100:
        return "over 100x"
    margin = f" ±{100 * estimate.margin:.1f}" * math.isfinite(estimate.margin)
    return f"{estimate.value:{sign}.1%}{margin}"
