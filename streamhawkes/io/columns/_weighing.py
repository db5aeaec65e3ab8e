"""Reading the rows in every proposed way, and taking the one that explains them clearly best."""

import json
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Any

import numpy as np
import polars as pl

from streamhawkes.io._reading import BadRow, Reading, Undecided, quote
from streamhawkes.io._words import span_of
from streamhawkes.io.columns import _witnesses as say
from streamhawkes.io.columns._choice import Choice
from streamhawkes.io.columns._recipe import Recipe, as_text
from streamhawkes.io.times import Clock, Way, compile_format, is_dated, kind_of, match_date

CLEAR, BEYOND_DOUBT = 3.0, 12.0
"""How far ahead a reading must be at the end of the rows, and before it."""

_ROUNDS = 6
# Of more rows than this, an even sample is tried, so that weighing costs little beside reading.
_MOST_ROWS = 1 << 15
_DAY = 86_400


@dataclass(frozen=True)
class Weighed:
    """A reading that was considered.

    Attributes:
        keywords: those that ask for it, as an error writes them.
        outcome: what the rows then are.
    """

    keywords: str
    outcome: str
    chosen: bool


@dataclass(eq=False)
class Proposal:
    """A recipe with a way to read what it makes, and how it has fared."""

    recipe: Recipe
    way: Way
    prior: float
    score: float = 0.0
    doubtful: bool = False
    trial: say.Trial | None = None
    unread: int = 0
    historic: bool = False


class Scales:
    """Weighs the readings of one input's time, on more of its rows each time."""

    def __init__(self, choice: Choice, reading: Reading, way: Way) -> None:
        self._choice, self._reading, self._way = choice, reading, way
        self._open: list[Proposal] | None = None
        self._all: list[Proposal] = []

    def only(self, frame: pl.DataFrame) -> Proposal | None:
        """The reading, if the first rows allow just one."""
        if self._open is None:
            self._all = [own for one in self._choice.recipes for own in self._ways(one, frame)]
            self._open = list(self._all)
        return self._all[0] if len(self._all) == 1 else None

    def weigh(self, frame: pl.DataFrame, semicolons: bool, *, last: bool) -> Proposal | None:
        """The reading of these first rows; None if later ones may yet tell.

        Raises:
            Undecided: if the rows are the last, and two readings explain them.
        """
        if only := self.only(frame):
            return only
        proposals = self._open or []
        if len(frame) > _MOST_ROWS:
            frame = frame[np.linspace(0, len(frame) - 1, _MOST_ROWS // 4).astype(np.int64)]
        for proposal in proposals:
            self._try(proposal, frame, semicolons)
        self._compare_spans(proposals)
        best = max(proposals, key=lambda own: own.score)
        if best.trial is None:
            return self._unsettled(self._all[0])
        # Of readings that give the same gaps, any will do; so the likeliest that may be taken is.
        alike = [own for own in proposals if self._is_like(own, best)]
        chosen = max(alike, key=lambda own: (not own.doubtful, own.score))
        if not last:
            if best.doubtful:
                return None
            self._open = [own for own in proposals if own.score > best.score - BEYOND_DOUBT]
            if len(self._open) > 1:
                return None
        rivals = [own for own in proposals if own.trial and own not in alike]
        rivals.sort(key=lambda own: -own.score)
        close = [own for own in rivals if own.score > best.score - CLEAR]
        if chosen.doubtful and not close:
            close = [own for own in rivals if not own.doubtful][:1]
        if close or chosen.doubtful:
            if not chosen.doubtful and all(_differ_in_order(chosen, own) for own in close):
                return self._unsettled(chosen)
            raise Undecided(0, self._doubt([chosen, *close], frame))
        others = [own for own in self._all if own.trial and own is not chosen and own.score > -40]
        self._reading.weighed = [
            Weighed(self.keywords(own), self._outcome(own), own is chosen)
            for own in (chosen, *sorted(others, key=lambda own: -own.score))
            if own is chosen or (not own.unread and self._outcome(own) != self._outcome(chosen))
        ]
        self._tell(chosen)
        return chosen if self._reading.finite else self._unsettled(chosen)

    def _unsettled(self, proposal: Proposal) -> Proposal:
        """The same without an order of day and month, which the dates then settle or ask for."""
        if proposal.way.order == "year-first":
            return proposal
        return replace(proposal, way=replace(proposal.way, order=self._way.order))

    def _ways(self, recipe: Recipe, frame: pl.DataFrame) -> Iterator[Proposal]:
        """The recipe with each way to read dates that leave something open."""
        way = replace(self._way, sense="gaps") if recipe.sense == "gaps" else self._way
        ways, found = [(way, 0.0)], self._first_date(recipe, frame)
        if found.get("first") and way.order is None and way.form is None:
            orders = {"day-first": 0.0, "month-first": 0.0}
            if len(found["first"]) == 2 == len(found.get("year") or ""):
                orders["year-first"] = 0.0 if found["dashes"] else -8.0
            ways = [(replace(way, order=order), prior) for order, prior in orders.items()]
        if found.get("month_name") and way.order is way.form is None and found["short"]:
            ways = [
                (replace(way, order="day-first"), 0.0),
                (replace(way, order="year-first"), -8.0),
            ]
        if found and not found["dated"] and way.turn is None and self._reading.finite:
            turns = {"same-day": 0.0, "next-day": -3.1, "previous-day": -3.2}
            ways = [(replace(way, turn=turn), prior) for turn, prior in turns.items()]
        if found.get("dated") and not found.get("year") and way.year is None:
            now = datetime.fromtimestamp(self._reading.written_at, UTC).year
            leap = (now - 1) // 4 * 4
            years = sorted({now, now - 1, now - 2, leap, leap - 1}, reverse=True)
            ways = [(replace(own, year=y), p + (y - now) / 10) for own, p in ways for y in years]
        for own, prior in ways:
            yield Proposal(recipe, own, recipe.prior + prior)

    def _first_date(self, recipe: Recipe, frame: pl.DataFrame) -> dict[str, Any]:
        """The parts of the first time that is written as a date or as a time of day."""
        if recipe.strict and len(recipe.parts) == 1:
            return {} if recipe.sense in ("gaps", "serial") else {"dated": False}
        for row in range(min(len(frame), 8)):
            try:
                time = recipe.compose(_getter(frame[row]))
            except BadRow:
                continue
            if time.dtype == pl.Time:
                return {"dated": False}
            if time.dtype.is_temporal() or time.has_nulls():
                continue
            text, form = " ".join(str(time[0]).split()), self._way.form
            if kind_of(text, form) in ("number", "epoch"):
                break
            if match := match_date(text[:80], compile_format(form) if form else None):
                dashes, short = "-" in text[:8], re.match(r"\d\d\W?[A-Za-z]+\W?\d\d(?![\d:])", text)
                return {
                    **match.groupdict(),
                    "dated": is_dated(match),
                    "dashes": dashes,
                    "short": short,
                }
        return {}

    def _try(self, proposal: Proposal, frame: pl.DataFrame, semicolons: bool) -> None:
        """Read the rows one way, without those that do not fit, and hear the witnesses."""
        choice, recipe, count = self._choice, proposal.recipe, len(frame)
        reading = self._reading.twin()
        proposal.trial, proposal.score = None, -math.inf
        for index in recipe.columns:
            column = frame[str(index)]
            empty = column.fill_null("") == "" if column.dtype == pl.String else column.is_null()
            frame = frame.filter(~empty) if empty.any() else frame
        for _ in range(_ROUNDS):
            if len(frame) < max(count * (0.98 if recipe.strict else 0.4), 1):
                return
            clock = Clock(reading)
            clock.way = proposal.way
            keys = None if choice.key is None else frame[str(choice.key)].cast(pl.String)
            try:
                raw = clock.read(recipe.compose(_getter(frame)), semicolons, keys)[0]
                break
            except BadRow as bad:
                keep = np.ones(len(frame), bool)
                keep[bad.rows] = False
                frame = frame.filter(keep)
        else:
            return
        others = {index: choice.names[index] for index in choice.watched}
        trial = proposal.trial = say.Trial(recipe, raw, keys, _getter(frame), others)
        score = proposal.prior + say.order(trial) + sum(own(trial) for own in recipe.witnesses)
        if unread := count - len(frame):
            score -= 6 + 40 * unread / count + 2 * math.log(unread)
        proposal.unread, proposal.doubtful = unread, recipe.doubtful
        proposal.historic = reading.historic
        if proposal.way.turn not in (self._way.turn, "same-day"):
            score += say.midnights(trial)
            proposal.doubtful |= say.is_overnight(trial)
        if proposal.way.order == "year-first":
            score += say.varied_days(trial)
        if proposal.way.year != self._way.year and raw.dtype.kind == "i":
            score -= 20 * (raw.max() / 1e9 > self._reading.written_at + 2 * _DAY)
        proposal.score = score

    def _compare_spans(self, proposals: list[Proposal]) -> None:
        """Where the year is open, the reading that packs the events closer is the likelier."""
        for recipe in self._choice.recipes:
            tried = {own: own.trial for own in proposals if own.recipe is recipe and own.trial}
            spans = {own: trial.span + 1 for own, trial in tried.items()}
            last = [span for own, span in spans.items() if own.way.order != "year-first"]
            for own, trial in tried.items():
                if own.way.year != self._way.year:
                    least = min(
                        span for one, span in spans.items() if one.way.order == own.way.order
                    )
                    own.score -= min(len(trial.raw) * math.log(spans[own] / least), 5)
                elif len(last) < len(spans):
                    span = spans[own] if own.way.order == "year-first" else min(last)
                    own.score -= min(3 * math.log(span / min(spans.values())), 18)

    def _is_like(self, one: Proposal, other: Proposal) -> bool:
        """Whether two readings give the same gaps. A live feed's first rows cannot show that."""
        if one is other:
            return True
        if one.trial is None or other.trial is None or one.unread != other.unread:
            return False
        if one.way.order != other.way.order or not (
            self._reading.finite or one.recipe is other.recipe
        ):
            return False
        split = any(role == "digits" for role, _ in (*one.recipe.parts, *other.recipe.parts))
        if split and kind_of(one.trial.column(one.recipe.columns[0])[0]) == "epoch":
            return False  # Even a lone epoch may have a decimal comma, or a column after it.
        return np.allclose(one.trial.times, other.trial.times, rtol=1e-13, atol=1e-9)

    def _tell(self, chosen: Proposal) -> None:
        way, note = chosen.way, self._reading.note
        if way.order != self._way.order and self._reading.finite:
            note(f"dates are {way.order}, which fits the rows best (see `time_format`)")
        if way.turn != self._way.turn and way.turn != "same-day":
            note("the times of day pass midnight, as their order shows (see `time_format`)")
        if chosen.recipe.sense not in (None, "number", self._way.sense):
            note(f"times are numbers of the form {chosen.recipe.sense} (see `time_format`)")

    def _doubt(self, proposals: list[Proposal], frame: pl.DataFrame) -> str:
        shown: dict[str, Proposal] = {}
        for own in proposals:
            shown.setdefault(self._outcome(own), own)
        first = as_text(frame[str(proposals[0].recipe.columns[0])])[0]
        ways = [f"{self.keywords(own)} for {text}" for text, own in shown.items()]
        rows = "the rows" if self._reading.finite else "the first rows"
        return f"{rows} do not settle how {quote(first)} is read; pass {'; or '.join(ways[:4])}"

    def _outcome(self, proposal: Proposal) -> str:
        assert proposal.trial is not None
        raw = proposal.trial.raw
        unsorted = ", out of order" if proposal.trial.against[0] else ""
        return f"times {span_of(raw.min(), raw.max(), proposal.historic)}{unsorted}"

    def keywords(self, proposal: Proposal) -> str:
        """The keywords that leave no other reading."""
        recipe, names = proposal.recipe, self._choice.names
        keywords: dict[str, Any] = {}
        if any(own.recipe.columns != recipe.columns for own in self._all):
            columns = [i for role, i in recipe.parts if role not in ("half", "zone")]
            usable = all(
                names[i] and "," not in names[i] and names.count(names[i]) == 1 for i in columns
            )
            keywords["time"] = ",".join(names[i] if usable else str(i + 1) for i in columns)
        way = replace(proposal.way, sense=recipe.sense or proposal.way.sense)
        if way != Way.of(self._reading.time_format):
            keywords["time_format"] = str(way)
        keywords |= recipe.options
        if not keywords:
            keywords["time"] = names[recipe.columns[0]] or str(recipe.columns[0] + 1)
        pairs = (
            f"`{name}={json.dumps(own, ensure_ascii=False)}`" for name, own in keywords.items()
        )
        return " ".join(pairs)


def _getter(frame: pl.DataFrame) -> Any:
    return lambda index: frame.get_column(str(index))


def _differ_in_order(one: Proposal, other: Proposal) -> bool:
    orders = {one.way.order, other.way.order}
    return one.recipe is other.recipe and orders == {"day-first", "month-first"}
