"""A backtest in words and tables, which the terminal and the page share."""

import math
import textwrap
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from streamhawkes._base import counted, printable
from streamhawkes.backtest._alarms import Alarms, Incident
from streamhawkes.backtest._baselines import BASELINES, MOVING_AVERAGE
from streamhawkes.backtest._scores import Estimate, HorizonScores
from streamhawkes.fit.inference import length, number

if TYPE_CHECKING:
    from streamhawkes.backtest._result import BacktestResult

_SCORE_HEADINGS = ["", "loss", "beside average", "bias", "under q10", "over q90", "over q99"]
_PAGE_HEADINGS = ["the rarest", "kind", "began", "paged after", "lasted", "observed", "expected"]
_WIDTH, _PAGES_SHOWN, _LONGEST_KEY = 100, 8, 24


def span_in_words(time: float, is_dated: bool) -> str:
    """A length of time. An hour and a day, which are common horizons, go by those names."""
    common: dict[float, str] = {0: "0 s", 60: "1 min", 3600: "1 h", 86_400: "1 day"}
    return (is_dated and common.get(time)) or length(time, is_dated)


class Wording:
    """The sentences and the cells of tables for one result."""

    def __init__(self, result: "BacktestResult") -> None:
        self._result = result

    def length(self, time: float) -> str:
        return span_in_words(time, self._result.is_dated)

    def stamp(self, time: int | float) -> str:
        """A time of the feed. Times without a date are on the first days of 1970."""
        if not self._result.is_dated:
            return number(time, 7)
        day, _, clock = str(np.datetime64(int(time) // 10**9, "s")).partition("T")
        return clock if abs(self._result.end) < 2 * 86_400e9 else f"{day} {clock}"

    def about(self) -> str:
        """What was tested."""
        result, stamp = self._result, self.stamp
        row = "bin" if result.is_binned else "event"
        keys = f" of {counted(len(result.keys), 'key')}" * (result.keys != (None,))
        zone = " UTC" * (result.is_dated and abs(result.end) >= 2 * 86_400e9)
        span = f"from {stamp(result.start)} to {stamp(result.end)}{zone}"
        when = f"after each {row}" if result.every is None else f"every {self.length(result.every)}"
        scored = f" Forecasts {when} are scored from {stamp(result.split)} on."
        return f"{counted(result.events, row)}{keys}, {span}.{scored * bool(result.horizons)}"

    def caption(self, at: HorizonScores) -> str:
        """What one horizon's table is of."""
        return (
            f"{counted(at.forecasts, 'forecast')}, after which {number(at.mean_count)} events came "
            f"on average. The moving average has a half-life of {self.length(at.half_life)}."
        )

    def scores(self, at: HorizonScores) -> Iterator[list[str]]:
        """The rows of that table, the least loss first. A bound that does not hold ends in !."""
        for name, score in sorted(at.scores.items(), key=lambda item: item[1].loss.value):
            margin = f" ±{score.loss.margin:.4f}" * math.isfinite(score.loss.margin)
            beside = _percent(score.beside(at.scores[MOVING_AVERAGE]), "+")
            yield [
                name,
                f"{score.loss.value:.4f}{margin}",
                beside * (name != MOVING_AVERAGE),
                _percent(score.bias, "+"),
                *(
                    _percent(share) + "!" * (bound in score.broken_bounds)
                    for bound, (share, _) in score.misses.items()
                ),
            ]

    def paging(self, alarms: Alarms) -> tuple[str, str]:
        """A headline on the pages, and what puts their number in its place."""
        pages, explained = len(alarms.pages), len(alarms.incidents) - len(alarms.pages)
        said = (
            f"The budget allows {number(alarms.allowed, 2)} false ones in this history, and real "
            "incidents come on top of those."
        )
        if explained:
            said += f" The fleet's incidents explain {explained:,} more of the keys' own."
        return f"At {alarms.false_alarms}, {counted(pages, 'incident')} would have paged", said

    def whose(self, incident: Incident) -> str:
        nobody = "the stream" if self._result.keys == (None,) else "the fleet"
        return nobody if incident.key is None else incident.key

    def page(self, incident: Incident) -> list[str]:
        """Its row in a table."""

        def since_onset(time: int | float) -> str:
            return self.length((time - incident.began) / (1e9 if self._result.is_dated else 1))

        return [
            self.whose(incident),
            incident.kind,
            self.stamp(incident.began),
            since_onset(incident.opened),
            "still open" if incident.closed is None else since_onset(incident.closed),
            "" if incident.observed is None else f"{incident.observed:,}",
            number(incident.expected),
        ]

    def planting(self, alarms: Alarms) -> str:
        """What was planted."""
        if not alarms.planted:
            return "Nothing was planted, as no key was both active and calm for long enough."
        return (
            f"Incidents of {self.length(alarms.planted_length)} were planted after "
            f"{self.stamp(self._result.split)}, one at a time, each in a key that was active and "
            "otherwise calm."
        )

    def catches(self, alarms: Alarms) -> Iterator[list[str]]:
        """A row for each kind of planted incident."""
        for planted in alarms.planted:
            median = planted.median_delay
            delay = self.length(median) if math.isfinite(median) else "not caught"
            yield [planted.kind, f"{planted.caught} of {len(planted.delays)}", delay]

    def summary(self) -> str:
        result = self._result
        paragraphs = [_wrapped(self.about()), *self._of_forecasts()]
        if result.alarms is not None:
            paragraphs += self._of_alarms(result.alarms)
        return "\n\n".join(paragraphs)

    def _of_forecasts(self) -> Iterator[str]:
        result = self._result
        for at in result.horizons:
            caption = _wrapped(f"{self.length(at.horizon)} ahead: {self.caption(at)}")
            yield f"{caption}\n{_aligned([_SCORE_HEADINGS, *self.scores(at)])}"
        if (verdict := result.verdict) is not None:
            yield (
                "The loss is the pinball loss of log(1 + count), and each ± is a 95% interval.\n"
                "At most 10%, 10% and 1% are due past the bounds; ! marks one that does not hold."
            )
            anyway = " To run streamhawkes all the same:" * (verdict.winner in BASELINES)
            yield _wrapped(f"{verdict}{anyway}")
            yield "\n".join(f"  {printable(line)}" for line in result.commands[verdict.deploy])

    def _of_alarms(self, alarms: Alarms) -> Iterator[str]:
        yield _wrapped(". ".join(self.paging(alarms)))
        if rows := [self.page(incident) for incident in alarms.pages[:_PAGES_SHOWN]]:
            rows = [[printable(key)[:_LONGEST_KEY], *cells] for key, *cells in rows]
            yield _aligned([_PAGE_HEADINGS, *rows])
        yield _wrapped(self.planting(alarms))
        if alarms.planted:
            yield _aligned([["the rate", "caught", "median delay"], *self.catches(alarms)])
        yield f"  {printable(alarms.command)}"


def _percent(estimate: Estimate, sign: str = "") -> str:
    if not abs(estimate.value) < 100:
        return "over 100x"
    margin = f" ±{100 * estimate.margin:.1f}" * math.isfinite(estimate.margin)
    return f"{estimate.value:{sign}.1%}{margin}"


def _wrapped(text: str) -> str:
    return textwrap.fill(printable(text), _WIDTH, break_on_hyphens=False)


def _aligned(rows: list[list[str]]) -> str:
    """A table whose first column is names, and whose others are figures."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])] for name, *cells in rows)
    return "\n".join("  ".join(line) for line in lines)
