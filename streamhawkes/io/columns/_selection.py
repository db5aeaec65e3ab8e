"""Choosing how the time is read: try every candidate on the rows, and take a clear winner."""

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
from streamhawkes.io.columns import _evidence as evidence
from streamhawkes.io.columns._candidate import Candidate
from streamhawkes.io.columns._choice import Choice
from streamhawkes.io.columns._parts import as_text, compose
from streamhawkes.io.times import (
    TimeFormat,
    TimeReader,
    compile_format,
    is_dated,
    kind_of,
    match_date,
)

CLEAR, BEYOND_DOUBT = 3.0, 12.0
"""The lead in score that wins: once all the rows are in, and while more may come."""

# How often a trial drops the rows that it cannot read and tries again.
_ROUNDS = 6
# Of more rows than this, an even sample is tried, so that choosing costs little beside reading.
_MOST_ROWS = 1 << 15
_DAY = 86_400


@dataclass(eq=False)
class Interpretation:
    """A candidate's columns with one format for their values, such as day-first, and its result.

    Attributes:
        doubtful: whether it may be taken only if the user asks for it.
        trial: the rows as it reads them; None if it cannot read enough of them.
        unread: how many rows it cannot read.
        historic: whether it has found dates before 1678, so that its times are float seconds.
    """

    candidate: Candidate
    format: TimeFormat
    prior: float
    score: float = 0.0
    doubtful: bool = False
    trial: evidence.Trial | None = None
    unread: int = 0
    historic: bool = False


class TimeSelector:
    """Chooses among the interpretations of an input's time. It may be asked again on more rows."""

    def __init__(self, choice: Choice, reading: Reading, given: TimeFormat) -> None:
        self._choice, self._reading, self._given = choice, reading, given
        self._open: list[Interpretation] | None = None
        self._all: list[Interpretation] = []

    def only(self, frame: pl.DataFrame) -> Interpretation | None:
        """The interpretation, if the first rows allow just one."""
        if self._open is None:
            for candidate in self._choice.candidates:
                self._all += self._interpretations(candidate, frame)
            self._open = list(self._all)
        return self._all[0] if len(self._all) == 1 else None

    def select(self, frame: pl.DataFrame, semicolons: bool, *, last: bool) -> Interpretation | None:
        """The interpretation that these first rows show; None if later ones may yet tell.

        Args:
            semicolons: whether semicolons separate the fields, so that commas mark decimals.
            last: whether no more rows will come.

        Raises:
            Undecided: if the rows are the last, and two interpretations explain them.
        """
        if only := self.only(frame):
            return only
        entries = self._open or []
        if len(frame) > _MOST_ROWS:
            frame = frame[np.linspace(0, len(frame) - 1, _MOST_ROWS // 4).astype(np.int64)]
        for entry in entries:
            self._try(entry, frame, semicolons)
        self._compare_spans(entries)
        best = max(entries, key=lambda entry: entry.score)
        if best.trial is None:
            return self._unsettled(self._all[0])
        # Of readings that give the same gaps, any will do; so the likeliest that may be taken is.
        alike = [entry for entry in entries if self._is_like(entry, best)]
        chosen = max(alike, key=lambda entry: (not entry.doubtful, entry.score))
        if not last:
            if best.doubtful:
                return None
            self._open = [entry for entry in entries if entry.score > best.score - BEYOND_DOUBT]
            if len(self._open) > 1:
                return None
        rivals = [entry for entry in entries if entry.trial and entry not in alike]
        rivals.sort(key=lambda entry: -entry.score)
        close = [entry for entry in rivals if entry.score > best.score - CLEAR]
        if chosen.doubtful and not close:
            close = [entry for entry in rivals if not entry.doubtful][:1]
        if close or chosen.doubtful:
            if not chosen.doubtful and all(_differ_in_order(chosen, entry) for entry in close):
                return self._unsettled(chosen)
            raise Undecided(0, self._doubt([chosen, *close], frame))
        self._reading.alternatives = [
            (self.keywords(other), self._outcome(other))
            for other in sorted(self._all, key=lambda other: -other.score)
            if other.trial and other.score > -40 and not other.unread
            if self._outcome(other) != self._outcome(chosen)
        ]
        self._tell(chosen)
        return chosen if self._reading.finite else self._unsettled(chosen)

    def _unsettled(self, entry: Interpretation) -> Interpretation:
        """Leave the order of day and month open, for later dates to show or the user to give."""
        if entry.format.order == "year-first":
            return entry
        return replace(entry, format=replace(entry.format, order=self._given.order))

    def _interpretations(
        self, candidate: Candidate, frame: pl.DataFrame
    ) -> Iterator[Interpretation]:
        """The candidate with each order, year or passing of midnight that its dates leave open."""
        is_gaps = candidate.meaning == "gaps"
        format = replace(self._given, meaning="gaps") if is_gaps else self._given
        formats, found = [(format, 0.0)], self._first_date(candidate, frame)
        if found.get("first") and format.order is None and format.pattern is None:
            orders = {"day-first": 0.0, "month-first": 0.0}
            if len(found["first"]) == 2 == len(found.get("year") or ""):
                orders["year-first"] = 0.0 if found["dashes"] else -8.0
            formats = [(replace(format, order=order), prior) for order, prior in orders.items()]
        if found.get("month_name") and format.order is format.pattern is None and found["short"]:
            orders = {"day-first": 0.0, "year-first": -8.0}
            formats = [(replace(format, order=order), prior) for order, prior in orders.items()]
        if found and not found["dated"] and format.midnight is None and self._reading.finite:
            priors = {"same-day": 0.0, "next-day": -3.1, "previous-day": -3.2}
            formats = [(replace(format, midnight=word), prior) for word, prior in priors.items()]
        if found.get("dated") and not found.get("year") and format.year is None:
            now = datetime.fromtimestamp(self._reading.written_at, UTC).year
            leap = (now - 1) // 4 * 4
            years = sorted({now, now - 1, now - 2, leap, leap - 1}, reverse=True)
            formats = [
                (replace(format, year=year), prior + (year - now) / 10)
                for format, prior in formats
                for year in years
            ]
        for format, prior in formats:
            yield Interpretation(candidate, format, candidate.prior + prior)

    def _first_date(self, candidate: Candidate, frame: pl.DataFrame) -> dict[str, Any]:
        """The parts of the first time that is written as a date or as a time of day."""
        if candidate.strict and len(candidate.parts) == 1:
            return {} if candidate.meaning in ("gaps", "serial") else {"dated": False}
        for row in range(min(len(frame), 8)):
            try:
                time = compose(candidate.parts, _getter(frame[row]))
            except BadRow:
                continue
            if time.dtype == pl.Time:
                return {"dated": False}
            if time.dtype.is_temporal() or time.has_nulls():
                continue
            text, form = " ".join(str(time[0]).split()), self._given.pattern
            if kind_of(text, form) in ("number", "epoch"):
                break
            if match := match_date(text[:80], compile_format(form) if form else None):
                short = re.match(r"\d\d\W?[A-Za-z]+\W?\d\d(?![\d:])", text)
                signs = {"dated": is_dated(match), "dashes": "-" in text[:8], "short": short}
                return match.groupdict() | signs
        return {}

    def _try(self, entry: Interpretation, frame: pl.DataFrame, semicolons: bool) -> None:
        """Read the rows by one interpretation, without those that do not fit, and score it."""
        choice, candidate, count = self._choice, entry.candidate, len(frame)
        reading = self._reading.for_trial()
        entry.trial, entry.score = None, -math.inf
        for index in candidate.columns:
            column = frame[str(index)]
            empty = column.fill_null("") == "" if column.dtype == pl.String else column.is_null()
            frame = frame.filter(~empty) if empty.any() else frame
        for _ in range(_ROUNDS):
            if len(frame) < max(count * (0.98 if candidate.strict else 0.4), 1):
                return
            time_reader = TimeReader(reading)
            time_reader.format = entry.format
            keys = None if choice.key is None else frame[str(choice.key)].cast(pl.String)
            try:
                values = compose(candidate.parts, _getter(frame))
                raw, _ = time_reader.read(values, semicolons, keys)
                break
            except BadRow as bad:
                keep = np.ones(len(frame), bool)
                keep[bad.rows] = False
                frame = frame.filter(keep)
        else:
            return
        others = {index: choice.names[index] for index in choice.watched}
        trial = entry.trial = evidence.Trial(
            parts=candidate.parts, raw=raw, keys=keys, column=_getter(frame), others=others
        )
        score = entry.prior + evidence.order(trial)
        score += sum(scorer(trial) for scorer in candidate.scorers)
        if unread := count - len(frame):
            score -= 6 + 40 * unread / count + 2 * math.log(unread)
        entry.unread, entry.doubtful = unread, candidate.doubtful
        entry.historic = reading.historic
        if entry.format.midnight not in (self._given.midnight, "same-day"):
            score += evidence.midnights(trial)
            entry.doubtful |= evidence.is_overnight(trial)
        if entry.format.order == "year-first":
            score += evidence.varied_days(trial)
        if entry.format.year != self._given.year and raw.dtype.kind == "i":
            score -= 20 * (raw.max() / 1e9 > self._reading.written_at + 2 * _DAY)
        entry.score = score

    def _compare_spans(self, entries: list[Interpretation]) -> None:
        """Where the year is open, the reading that packs the events closer is the likelier."""
        for candidate in self._choice.candidates:
            tried = [entry for entry in entries if entry.candidate is candidate]
            spans = {entry: entry.trial.span + 1 for entry in tried if entry.trial}
            last = [span for entry, span in spans.items() if entry.format.order != "year-first"]
            for entry, span in spans.items():
                if entry.trial and entry.format.year != self._given.year:
                    alike = (other for other in spans if other.format.order == entry.format.order)
                    least = min(spans[other] for other in alike)
                    entry.score -= min(len(entry.trial.raw) * math.log(span / least), 5)
                elif len(last) < len(spans):
                    span = span if entry.format.order == "year-first" else min(last)
                    entry.score -= min(3 * math.log(span / min(spans.values())), 18)

    def _is_like(self, one: Interpretation, other: Interpretation) -> bool:
        """Whether two readings give the same gaps. A live feed's first rows cannot show that."""
        if one is other:
            return True
        if one.trial is None or other.trial is None or one.unread != other.unread:
            return False
        if one.format.order != other.format.order or not (
            self._reading.finite or one.candidate is other.candidate
        ):
            return False
        split = any(role == "digits" for role, _ in (*one.candidate.parts, *other.candidate.parts))
        if split and kind_of(one.trial.column(one.candidate.columns[0])[0]) == "epoch":
            return False  # Even a lone epoch may have a decimal comma, or a column after it.
        return np.allclose(one.trial.times, other.trial.times, rtol=1e-13, atol=1e-9)

    def _tell(self, chosen: Interpretation) -> None:
        """Note what was decided that the user did not ask for."""
        format, note = chosen.format, self._reading.note
        if format.order != self._given.order and self._reading.finite:
            note(f"dates are {format.order}, which fits the rows best (see `time_format`)")
        if format.midnight not in (self._given.midnight, "same-day"):
            note("the times of day pass midnight, as their order shows (see `time_format`)")
        if chosen.candidate.meaning not in (None, "number", self._given.meaning):
            note(f"times are numbers of the form {chosen.candidate.meaning} (see `time_format`)")

    def _doubt(self, entries: list[Interpretation], frame: pl.DataFrame) -> str:
        """The error that asks the user to choose among these."""
        shown: dict[str, Interpretation] = {}
        for entry in entries:
            shown.setdefault(self._outcome(entry), entry)
        first = as_text(frame[str(entries[0].candidate.columns[0])])[0]
        formats = [f"{self.keywords(entry)} for {text}" for text, entry in shown.items()]
        rows = "the rows" if self._reading.finite else "the first rows"
        return f"{rows} do not settle how {quote(first)} is read; pass {'; or '.join(formats[:4])}"

    def _outcome(self, entry: Interpretation) -> str:
        assert entry.trial is not None
        raw = entry.trial.raw
        unsorted = ", out of order" if entry.trial.against[0] else ""
        return f"times {span_of(raw.min(), raw.max(), entry.historic)}{unsorted}"

    def keywords(self, entry: Interpretation) -> str:
        """The options by which a user asks for this interpretation, as a message writes them."""
        candidate, names = entry.candidate, self._choice.names
        keywords: dict[str, Any] = {}
        if any(other.candidate.columns != candidate.columns for other in self._all):
            columns = [i for role, i in candidate.parts if role not in ("half", "zone")]
            usable = all(
                names[i] and "," not in names[i] and names.count(names[i]) == 1 for i in columns
            )
            keywords["time"] = ",".join(names[i] if usable else str(i + 1) for i in columns)
        format = replace(entry.format, meaning=candidate.meaning or entry.format.meaning)
        if format != TimeFormat.of(self._reading.time_format):
            keywords["time_format"] = str(format)
        keywords |= candidate.options
        if not keywords:
            keywords["time"] = names[candidate.columns[0]] or str(candidate.columns[0] + 1)
        pairs = (
            f"`{name}={json.dumps(value, ensure_ascii=False)}`" for name, value in keywords.items()
        )
        return " ".join(pairs)


def _getter(frame: pl.DataFrame) -> Any:
    return lambda index: frame.get_column(str(index))


def _differ_in_order(one: Interpretation, other: Interpretation) -> bool:
    orders = {one.format.order, other.format.order}
    return one.candidate is other.candidate and orders == {"day-first", "month-first"}
