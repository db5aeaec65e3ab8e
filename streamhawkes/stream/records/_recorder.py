"""The last stage of a processor: events in order go through the keys, and records come out."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import polars as pl
from numpy.typing import NDArray

from streamhawkes._base import Floats, InputError, Ints
from streamhawkes.filters import MEAN, Arrivals, scaled
from streamhawkes.io import DeadLetter, EventBatch
from streamhawkes.io.formats import BATCH_ROWS
from streamhawkes.stream.covariates import PresentValues, refusals_among
from streamhawkes.stream.keys import Admitted, Fate, Keys, Labels, Steps
from streamhawkes.stream.layers import Bins, Columns, Moments, runs_of
from streamhawkes.stream.order import Ticks, Timeline
from streamhawkes.stream.records._carried import Carried
from streamhawkes.stream.records._fields import SILENCE_COMPENSATOR, Fields
from streamhawkes.stream.records._records import RecordPiece

_log = logging.getLogger(__name__)

# A gap between events is checked if it has many ticks, and refused if it has more than the most.
_MANY_TICKS, _MOST_TICKS = 10**5, 10**7
# It is taken for a false leap of the clock, and its ticks are left out, if it lasts so many time
# scales and also is past that limit or longer than a year.
_LEAP_SCALES, _YEAR = 1e4, 3.2e7

Outcome: TypeAlias = RecordPiece | DeadLetter


class Recorder:
    """Makes a record an event; or with `ticks`, one for each key at each tick.

    Attributes:
        counts: events filtered and merged; and if `scoring`, those scored and their log score.
        present: each key's covariates, if the run has any.
        time_type: that of the last records' times, which a batch without records has too.
    """

    def __init__(
        self,
        keys: Keys,
        fields: Fields,
        labels: Labels,
        timeline: Timeline,
        *,
        keep: list[str],
        carried: Carried,
        tolerant: bool,
        scoring: bool,
        sums_marks: bool,
    ) -> None:
        self._keys, self._fields, self._labels, self.timeline = keys, fields, labels, timeline
        self._keep, self._tolerant, self._scoring = keep, tolerant, scoring
        self._checks_again = sums_marks  # A sum may be too large for the impact.
        self._carried = carried
        self.ticks: Ticks | None = None
        self.present: PresentValues | None = None
        self.counts: dict[str, Any] = {"events": 0, "merged": 0, "scored": 0, "log_score": 0.0}
        self.time_type: pl.DataType = pl.Int64()

    def roll_out(self, fields: Fields, labels: Labels) -> None:
        """Go on under other models, which have not checked the events that earlier stages hold."""
        self._fields, self._labels, self._checks_again = fields, labels, True

    def take(self, batch: EventBatch, offsets: Floats) -> Iterator[Outcome]:
        """The outcomes of events that were moved by `offsets` to spread their ties.

        Under covariates, some rows may only bring values. A tick sees those before it.
        """
        if self._checks_again and len(batch) and (refused := refusals_among(batch, self._labels)):
            yield from refused.values()
            usable = np.delete(np.arange(len(batch)), list(refused))
            batch, offsets = batch.take(usable), offsets[usable]
        if self.ticks is not None and len(batch) > 2:
            # A backlog makes no ticks, and the middle of the gaps is not moved by a wrong clock.
            times = np.maximum(self.timeline.elapsed(batch.times), self._keys.roster.newest)
            gaps = np.diff(np.maximum.accumulate(times))
            span = np.median(gaps) * len(gaps) if self._tolerant else gaps.sum()
            _limit_ticks(self.ticks.every, float(span), 10 * _MOST_TICKS)
        first, size, codes, present = 0, len(offsets), self._labels.codes(batch), self.present
        values = present.read(batch, offsets) if present and size else None
        if values is not None and not (self._keep or self._carried.amounts):
            batch = replace(batch, columns=None)  # It is cut at each tick, which polars makes dear.
        stop = size if values is None or not self._keys.incidents else 0
        while first < size:
            if first == stop and present and values is not None:
                self._tell_the_monitor(present, values.times.item(first))
                stop = first + present.changes.before_next(values, first)
            count = (
                stop - first if self.ticks is None else self.ticks.before_next(batch, first, stop)
            )
            if count == 0:
                yield from self.tick(batch.times.item(first), inclusive=False)
                continue
            rows: Ints | slice = slice(first, first := first + count)
            factors = None
            if present and values is not None:
                rows, factors = present.take(values, first - count, first)
            part = batch if count == size and isinstance(rows, slice) else batch.take(rows)
            yield from self._admit(part, offsets[rows], codes[rows], factors)
        if present:
            present.prune(self._keys.roster.slots)

    def _admit(
        self, batch: EventBatch, offsets: Floats, codes: Ints, factors: Floats | None
    ) -> Iterator[Outcome]:
        """Take events between two ticks. The roster may stop early, for keys to expire."""
        while size := len(offsets):
            admitted = self._keys.roster.admit(batch, offsets, codes)
            yield from self._take_admitted(batch, offsets, codes, factors, admitted)
            self._keys.expire()
            if (done := len(admitted.fates)) == size:
                return
            batch, offsets, codes = batch.take(slice(done, None)), offsets[done:], codes[done:]
            factors = None if factors is None else factors[done:]

    def tick(self, limit: Any, *, inclusive: bool) -> Iterator[RecordPiece]:
        """The records of the ticks before this time, in the events' own numbers."""
        ticks, roster = self.ticks, self._keys.roster
        assert ticks is not None
        most = max(BATCH_ROWS // max(len(roster), 1), 1)
        if ticks.until(limit) > _MANY_TICKS:
            self._skip_or_refuse(ticks, limit)
        while len(times := ticks.take(limit, most, inclusive=inclusive)):
            if len(closed := self.timeline.closed(times)):
                if closed[-1] == len(times) - 1:
                    opening = self.timeline.next_open(times)
                    ticks.skip(limit if opening is None else min(opening, limit))
                if not len(times := np.delete(times, closed)):
                    continue
            asked = ticks.keys_at(times)
            which, slots, waits, keys, seq = (
                roster.among(times, *asked) if asked else roster.at(times)
            )
            if not len(slots):
                ticks.skip(limit)  # Every key has expired.
                continue
            values = self._look(self._ticks_at(slots, times[which], waits, keys))
            piece = self._piece(values, keys, seq, ticks.written(times, which))
            if total := self._keys.total:
                used, which, sizes = np.unique(which, return_inverse=True, return_counts=True)
                values = total.look(times[used], which, self._fields.columns_of(values))
                piece = piece.with_total(np.cumsum(sizes) - 1, values, total.events)
            yield piece

    def wait(self, silence: float) -> None:
        """No event has come for so long, which the monitor has to know."""
        if incidents := self._keys.incidents:
            if self.present and (now := incidents.time_after(silence)) is not None:
                self._tell_the_monitor(self.present, self.present.on_axis(now).item())
            incidents.wait(silence)

    def peek(self, slot: int, now: NDArray[Any]) -> RecordPiece:
        """The record that a tick would give one key, with its time as `now` is. Nothing changes."""
        roster, slots = self._keys.roster, np.array([slot])
        seq, last = roster.clocks(slots)
        times = np.maximum(now, last)
        key = pl.Series([roster.name_of(slot)], dtype=pl.String)
        tick = self._ticks_at(slots, times, roster.silences(slots, times), key)
        columns = self._of_filters(tick, self._keys.bank.peek)
        alone = replace(tick, slots=np.zeros(1, np.int64))
        for layer in self._keys.layers:
            if layer.fields:
                layer.copy_for(slot).step(alone, columns)
        return RecordPiece(
            self._fields, columns.values, key, seq, pl.Series(times), self._labels.types,
            codes=None, keep=(), kept=None,
        )  # fmt: skip

    def nothing(self) -> RecordPiece:
        """The columns, without any record."""
        values = self._fields.evaluate(0, iter(())).values
        return self._piece(values, None, np.zeros(0, np.int64), pl.Series(dtype=self.time_type))

    def _tell_the_monitor(self, present: PresentValues, until: float) -> None:
        """Give it all keys' factors, at each time before this one at which covariates changed."""
        incidents, roster = self._keys.incidents, self._keys.roster
        assert incidents is not None
        while present.changes.next < until:
            time = present.changes.take(incidents.rescaling_pause)
            if len(roster):
                scales = present.scales_at(pl.Series(list(roster.slots), dtype=pl.String), time)
                incidents.rescale(roster.in_use(), present.in_open_time(time), scales)

    def _skip_or_refuse(self, ticks: Ticks, limit: Any) -> None:
        """Leave out the ticks of a false leap of the clock, and refuse any others that many."""
        span = float(np.diff(self.timeline.elapsed(np.r_[ticks.last, limit]))[0])
        scale = self._keys.roster.time_scale or (1.0 if self.counts["events"] > 1 else np.inf)
        is_absurd = span > _YEAR or span / ticks.every > _MOST_TICKS
        if self._tolerant and span > _LEAP_SCALES * scale and is_absurd:
            _log.warning("the feed's clock has leapt by %.6g, so those ticks are left out", span)
            ticks.skip(limit)
        else:
            _limit_ticks(ticks.every, span, _MOST_TICKS)

    def _take_admitted(
        self,
        batch: EventBatch,
        offsets: Floats,
        codes: Ints,
        factors: Floats | None,
        admitted: Admitted,
    ) -> Iterator[Outcome]:
        fates, slots, seq, gaps = admitted
        all_kept = not np.count_nonzero(fates)  # `Fate.KEPT` is 0.
        rows = slice(len(fates)) if all_kept else np.flatnonzero(fates <= Fate.MERGED)
        times, marks = batch.times[rows], None if batch.marks is None else batch.marks[rows]
        types = codes[rows] if self._labels.types else None
        factors = None if factors is None else factors[rows]
        clock = self.timeline.axis(times) + offsets[rows]
        arrivals = Arrivals(gaps[rows], clock, types, marks, factors)
        merged = fates.view(np.bool_) if all_kept else fates[rows] == Fate.MERGED.value
        inputs = {word: values[rows] for word, values in self._carried.numbers(batch).items()}
        moments = Moments(
            slots[rows], times, arrivals.gaps, arrivals, merged, self.ticks is None, inputs,
            factors=factors,
        )  # fmt: skip
        values = self._take(moments) if all_kept else self._take_in_lives(moments, fates[rows])
        if self._keys.incidents:
            self._keys.incidents.end_batch(batch)
        if (total := self._keys.total) and len(moments):
            of_total = total.take(moments, self._fields.columns_of(values))
        if (events := moments.unmerged) is not moments:
            rows, values = np.flatnonzero(fates < Fate.MERGED), values.compress(~merged, axis=1)
        self.counts["events"] += len(events)
        self.counts["merged"] += len(moments) - len(events)
        if len(events) and moments.are_recorded:
            kept = batch if len(events) == len(batch.times) else batch.take(rows)
            types = None if types is None else codes[rows]
            piece = self._piece(values, kept.keys, seq[rows], kept.written, types, kept.columns)
            piece.places = kept.places
            if total:
                each = np.arange(len(events))
                numbers = total.events - each[::-1]
                piece = piece.with_total(each, of_total.compress(~merged, axis=1), numbers)
            yield piece
        for row in () if all_kept else np.flatnonzero(fates > Fate.MERGED).tolist():
            yield self._keys.roster.refusal(batch, admitted, row)

    def _take_in_lives(self, moments: Moments, fates: NDArray[np.int8]) -> Floats:
        """Take each key up to where it starts anew, then up to where it does so again, ..."""
        if not (anew := np.isin(fates, (Fate.RETURNED, Fate.NEW_CLOCK))).any():
            return self._take(moments)
        frame = pl.DataFrame({"slot": moments.slots, "anew": anew})
        lives = frame.select(pl.col("anew").cum_sum().over("slot")).to_series().to_numpy()
        values = np.empty((len(self._fields.computed), len(moments)))
        moments = replace(moments, places=np.arange(len(moments)))
        for _, rows in runs_of(lives):
            self._keys.start_anew(moments.slots[rows[fates[rows] == Fate.RETURNED]])
            self._keys.restart_clocks(moments.slots[rows[fates[rows] == Fate.NEW_CLOCK]])
            values[:, rows] = self._take(moments[rows])
        return values

    def _take(self, moments: Moments) -> Floats:
        """Put events through the filters and then the layers, and give their columns' values."""
        events, bank = moments.unmerged, self._keys.bank
        assert events.arrivals is not None
        steps = bank.take(events.slots, events.arrivals) if len(events) else iter(())
        steps = self._scaled(steps, events.arrivals.factors)
        if events is not moments:
            bank.touch(moments.slots)
            places = np.flatnonzero(~moments.merged)
            steps = ((places[rows], step) for rows, step in steps)
        steps = self._scored(steps) if self._scoring else steps
        columns = self._fields.evaluate(len(moments), steps, recorded=moments.are_recorded)
        if self._labels.are_counts:
            usable, bins = self._keys.layers.find(Bins).read(moments, columns)
            of_bins = columns._replace(values=columns.values.take(usable, axis=1))
            self._step_layers(bins, of_bins)
            columns.values[:, usable] = of_bins.values
        else:
            self._step_layers(moments, columns)
        return columns.values

    def _step_layers(self, moments: Moments, columns: Columns) -> None:
        for layer in self._keys.layers if len(moments) else ():
            layer.step(moments, columns)

    def _ticks_at(
        self, slots: Ints, times: NDArray[Any], waits: Floats, keys: pl.Series
    ) -> Moments:
        factors = None if self.present is None else self.present.look(keys, times)
        return Moments.of_ticks(slots, times, waits, factors)

    def _look(self, ticks: Moments) -> Floats:
        """As `_take` for ticks, which change no filter."""
        bank = self._keys.bank
        columns = self._of_filters(ticks, bank.look)
        for layer in self._keys.layers:
            if len(changed := layer.changed_by(ticks)):
                bank.touch(changed)
            layer.step(ticks, columns)
        return columns.values

    def _of_filters(self, ticks: Moments, look: Callable[[Ints, Floats], Steps]) -> Columns:
        steps, factors = look(ticks.slots, ticks.gaps), ticks.factors
        if factors is not None and self.present and self.present.has_corrections:
            # A correction goes by the compensator since the last event, which the factors scale.
            pairs = zip(list(steps), look(ticks.slots, np.zeros(len(ticks))), strict=True)
            steps = (
                (rows, replace(step, outlook=step.outlook.since(past, ticks.gaps[rows])))
                for (rows, step), (_, before) in pairs
                for past in [before.outlook.scaled(factors[rows, MEAN])]
            )
        columns = self._fields.evaluate(len(ticks), self._scaled(steps, factors))
        if SILENCE_COMPENSATOR in columns.places:
            for rows, step in look(ticks.slots, np.zeros(len(ticks))):
                past = step.outlook if factors is None else step.outlook.scaled(factors[rows, MEAN])
                compensators, _ = past.ahead(np.arange(len(past)), ticks.gaps[rows])
                columns.of(SILENCE_COMPENSATOR)[0, rows] = compensators
        return columns

    def _scaled(self, steps: Steps, factors: Floats | None) -> Steps:
        if factors is None or self.present is None:
            return steps
        horizons = self.present.horizons
        return (
            (rows, replace(step, outlook=scaled(step.outlook, factors[rows], horizons)))
            for rows, step in steps
        )

    def _scored(self, steps: Steps) -> Steps:
        for rows, step in steps:
            if (updates := step.updates) is not None:
                scores = updates.log_score[updates.scored & np.isfinite(updates.log_score)]
                self.counts["scored"] += len(scores)
                self.counts["log_score"] += float(scores.sum())
            yield rows, step

    def _piece(
        self,
        values: Floats,
        keys: pl.Series | None,
        seq: Ints,
        time: pl.Series,
        codes: Ints | None = None,
        kept: pl.DataFrame | None = None,
    ) -> RecordPiece:
        self.time_type, types = time.dtype, self._labels.types
        return RecordPiece(self._fields, values, keys, seq, time, types, codes, self._keep, kept)


def _limit_ticks(every: float, span: float, most: int) -> None:
    if span / every > most:
        raise InputError(
            f"`every={every:g}` would make {span / every:.3g} ticks within a time of {span:.6g}, "
            f"and the limit is {most:,}; raise it, or set wrong times aside with `dead_letter`"
        )
