"""The last stage of a processor: events in order go into the keys' states, and records come out."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import polars as pl

from streamhawkes._base import Floats, InputError, Ints
from streamhawkes.filters import Arrivals
from streamhawkes.io import DeadLetter, EventBatch
from streamhawkes.io.formats import BATCH_ROWS
from streamhawkes.stream.keys import (
    MERGED,
    RETURNED,
    Admitted,
    FleetBank,
    Labels,
    Roster,
    Steps,
)
from streamhawkes.stream.order import Ticks, Timeline
from streamhawkes.stream.records._fields import Fields
from streamhawkes.stream.records._made import Made

_log = logging.getLogger(__name__)

# A gap of so many ticks is looked at, and one of so many is past the limit. It is taken for a false
# leap of the clock if it is of so many time scales, and past that limit or a year's seconds.
_MANY_TICKS, _MOST_TICKS, _LEAP, _YEAR = 10**5, 10**7, 1e4, 3.2e7


Outcome: TypeAlias = Made | DeadLetter


class Recorder:
    """Makes a record an event; or with `ticks`, one for each key at each tick.

    Attributes:
        counts: events filtered and merged; and if `scoring`, those scored and their log score.
        time_type: that of the last records' times, which a batch without records has too.
    """

    def __init__(
        self, bank: FleetBank, keys: Roster, fields: Fields, labels: Labels, scoring: bool
    ) -> None:
        self._bank, self._keys, self._fields, self._labels = bank, keys, fields, labels
        self.ticks: Ticks | None = None
        self.keep: list[str] = []
        self.timeline, self.tolerant, self._rolled = Timeline(None), False, False
        self.counts: dict[str, Any] = {"events": 0, "merged": 0, "scored": 0, "log_score": 0.0}
        self._scoring = scoring
        self.time_type: pl.DataType = pl.Int64()

    def roll_out(self, fields: Fields, labels: Labels) -> None:
        """Go on under other models, which have not checked the events that earlier stages hold."""
        self._fields, self._labels, self._rolled = fields, labels, True

    def take(self, batch: EventBatch, offsets: Floats) -> Iterator[Outcome]:
        """The outcomes of events that were moved by `offsets` to spread their ties."""
        if self._rolled and len(batch) and (refused := self._labels.refusals(batch)):
            yield from refused.values()
            usable = np.delete(np.arange(len(batch)), list(refused))
            batch, offsets = batch.take(usable), offsets[usable]
        if self.ticks is not None and len(batch) > 2:
            # The middle of the gaps is not moved by a wrong clock.
            gaps = np.diff(np.sort(self.timeline.elapsed(batch.times)))
            span = np.median(gaps) * len(gaps) if self.tolerant else gaps.sum()
            _limit_ticks(self.ticks.every, float(span), 10 * _MOST_TICKS)
        while size := len(offsets):
            count = size if self.ticks is None else self.ticks.before_next(batch)
            if count == 0:
                yield from self.tick(batch.times[0].item(), inclusive=False)
                continue
            part = batch if count == size else batch.take(slice(count))
            codes = self._labels.codes(part)
            admitted = self._keys.admit(part, offsets[:count], codes)
            yield from self._filter(part, offsets, codes, admitted)
            if len(expired := self._keys.expire()):
                self._bank.drop(expired)
            if (done := len(admitted.fates)) == size:
                return
            batch, offsets = batch.take(slice(done, None)), offsets[done:]

    def tick(self, limit: Any, *, inclusive: bool) -> Iterator[Made]:
        """The records of the ticks before this time, in the events' own numbers."""
        ticks = self.ticks
        assert ticks is not None
        assert ticks.latest is not None
        most = max(BATCH_ROWS // max(len(self._keys), 1), 1)
        if ticks.until(limit) > _MANY_TICKS:
            self._skip_or_refuse(ticks, limit)
        while len(times := ticks.take(limit, most, inclusive=inclusive)):
            if len(closed := self.timeline.closed(times)):
                if closed[-1] == len(times) - 1:
                    opening = self.timeline.next_open(times)
                    ticks.skip(limit if opening is None else min(opening, limit))
                if not len(times := np.delete(times, closed)):
                    continue
            moments, slots, waits, keys, seq = self._keys.at(times)
            if not len(slots):
                ticks.skip(limit)  # Every key has expired.
                continue
            time = ticks.written(times)[moments]
            steps = self._with_rows(self._bank.look(slots, waits), slots, self._keys.tallies(slots))
            yield self._made(keys, seq, time, None, steps)

    def nothing(self) -> Made:
        """The columns, without any record."""
        none = np.zeros(0, np.int64)
        return self._made(None, none, pl.Series(dtype=self.time_type), None, iter(()))

    def _skip_or_refuse(self, ticks: Ticks, limit: Any) -> None:
        """Leave out the ticks of a false leap of the clock, and refuse any others that many."""
        span = float(np.diff(self.timeline.elapsed(np.r_[ticks.last, limit]))[0])
        scale = self._keys.time_scale or (1.0 if self.counts["events"] > 1 else np.inf)
        if (
            self.tolerant
            and span > _LEAP * scale
            and (span > _YEAR or span / ticks.every > _MOST_TICKS)
        ):
            _log.warning("the feed's clock has leapt by %.6g, so those ticks are left out", span)
            ticks.skip(limit)
        else:
            _limit_ticks(ticks.every, span, _MOST_TICKS)

    def _filter(
        self, batch: EventBatch, offsets: Floats, codes: Ints, admitted: Admitted
    ) -> Iterator[Outcome]:
        fates, slots, seq, gaps, tallies = admitted
        # `KEPT` is 0.
        events, irregular = batch, fates.tobytes() != bytes(len(fates))
        if irregular or len(fates) < len(offsets):
            rows = np.flatnonzero(fates < MERGED) if irregular else slice(len(fates))
            self.counts["merged"] += int(np.count_nonzero(fates == MERGED))
            events, slots, seq, gaps = batch.take(rows), slots[rows], seq[rows], gaps[rows]
            fates, tallies, offsets, codes = fates[rows], tallies[rows], offsets[rows], codes[rows]
        self.counts["events"] += len(slots)
        types = codes if self._labels.types else None
        arrivals = Arrivals(gaps, self.timeline.axis(events.times) + offsets, types, events.marks)
        if irregular and (returned := fates == RETURNED).any():
            steps = self._in_lives(slots, arrivals, returned)
        else:
            steps = self._bank.take(slots, arrivals) if len(slots) else iter(())
        steps = self._scored(steps) if self._scoring else steps
        if self.ticks is not None:
            for _ in steps:
                pass
        elif len(slots):
            steps = self._with_rows(steps, slots, tallies)
            yield self._made(events.keys, seq, events.written, types, steps, events.columns)
        for row in np.flatnonzero(admitted.fates > MERGED).tolist() if irregular else ():
            yield self._keys.refusal(batch, admitted, row)

    def _in_lives(self, slots: Ints, arrivals: Arrivals, returned: np.ndarray) -> Steps:
        """Take every key's first life, then drop those that expired and take their second, ..."""
        frame = pl.DataFrame({"slot": slots, "returned": returned})
        lives = frame.select(pl.col("returned").cum_sum().over("slot")).to_series().to_numpy()
        order = np.argsort(lives, kind="stable")
        for own in np.split(order, np.flatnonzero(np.diff(lives[order])) + 1):
            self._bank.drop(slots[own[returned[own]]])
            for rows, step in self._bank.take(slots[own], arrivals[own]):
                yield own[rows], step

    def _with_rows(self, steps: Steps, slots: Ints, tallies: Floats) -> Steps:
        if "expected_rows" not in self._fields.quantities:
            return steps
        each = self._bank.rows_per_event(slots, tallies)
        return (
            (rows, replace(own, extras={**own.extras, "rows": each[rows]})) for rows, own in steps
        )

    def _scored(self, steps: Steps) -> Steps:
        for rows, step in steps:
            if (updates := step.updates) is not None:
                scores = updates.log_score[updates.scored & np.isfinite(updates.log_score)]
                self.counts["scored"] += len(scores)
                self.counts["log_score"] += float(scores.sum())
            yield rows, step

    def _made(
        self,
        keys: pl.Series | None,
        seq: Ints,
        time: pl.Series,
        codes: Ints | None,
        steps: Steps,
        kept: pl.DataFrame | None = None,
    ) -> Made:
        self.time_type, table = time.dtype, self._fields.table(len(seq), steps)
        types = self._labels.types
        return Made(self._fields, table, keys, seq, time, types, codes, self.keep, kept)


def _limit_ticks(every: float, span: float, most: int) -> None:
    if span / every > most:
        raise InputError(
            f"`every={every:g}` would make {span / every:.3g} ticks within a time of {span:.6g}, "
            f"and the limit is {most:,}; raise it, or set wrong times aside with `dead_letter`"
        )
