"""The processor: batches of events in, batches of records out; synchronous, with no I/O."""

import logging
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import polars as pl

from streamhawkes._base import (
    InputError,
    Ties,
    check_memory,
    one_thread_at_a_time,
    refuse_if_forked,
)
from streamhawkes.filters import Filter, State, held_at, new_state
from streamhawkes.io import DeadLetter, EventBatch, RecordBatch
from streamhawkes.io.formats import BATCH_ROWS
from streamhawkes.model import Model, Models, check_combination
from streamhawkes.monitor import Maintenance
from streamhawkes.stream._options import Horizons, Learn, Length, Options
from streamhawkes.stream._setup import Setup
from streamhawkes.stream._stages import Stages
from streamhawkes.stream.covariates import as_no_events, events_among, refusals_among
from streamhawkes.stream.order import (
    TIES_WAIT,
    Restart,
    Rewind,
    Verdict,
    ahead_of_the_feed,
    in_units,
)
from streamhawkes.stream.records import Outcome, RecordPiece, Records
from streamhawkes.stream.store import Saved

_log = logging.getLogger(__name__)

# Each small frame costs far more memory than its rows, so no more than this many wait to be joined.
_LOOSE_FRAMES = 256
_PLAIN_TYPES = (np.dtype(np.float64), np.dtype(np.int64))
_CLOSED = "it is outside the opening hours; `hours` or `calendar` sets others"


@dataclass(frozen=True, kw_only=True)
class Totals:
    """How much has been done since the stream began, also before a checkpoint.

    Attributes:
        records: records made.
        events: events that went into a state.
        merged: events that tied with the one before, and were counted with it.
        dead_letters: events that could not be used.
        keys: keys that have a state now.
        stale: events at which a covariate was stale or not known, once for each such covariate.
    """

    records: int
    merged: int
    keys: int
    events: int = 0
    dead_letters: int = 0
    stale: int = 0


class Processor:
    """Keeps one state a key and makes one record an event, however the events are batched.

    Args:
        model: one for all keys, a `Fleet` or a mapping with one for each, or the path of either.
            Each key starts at its first event, which is history.
        horizon: the time within which events are counted; by default the model's `time_scale`.
            With several, each field that depends on one has a column for each.
        emit: the records' fields, as names or as one string with commas.
        ties: ``"merge"``, ``"spread"`` or ``"error"``, for a key's events of one type and time.
            ``"rounded"`` spreads them too, and ``"sum"`` merges them and adds up their marks.
        tick: the clock's resolution, for spreading ties.
        learn: ``"off"``, ``"online"`` or ``"window"``, or an `OnlineLearning` or `WindowLearning`.
            By default a given model is frozen, and with none each key learns its own online.
        forecast: ``"adaptive"`` corrects the counts and their bounds by what has come since earlier
            forecasts, and ``"model"`` gives the model's own. By default they adapt if it learns.
        sum: a column whose total is forecast too, in the fields ``expected_sum`` and ``sum_q90``.
        total: also forecast all keys together, in records whose key is null.
        alert_rate: the share of events that a true model flags in the field ``alert``.
        live: whether the feed has no end, so that it must never wait for a refit.
        tolerant: whether an event that is refused becomes a dead letter, and not an error.
        lateness: hold each event until the feed is so far past it, and take them in order.
        reorder_limit: the most events to hold for that; by default 100,000.
        max_jump: an event that is further ahead of the feed waits until another confirms it.
        every: make a record for each key at each multiple of this time, instead of one an event.
        idle: forget a key that has been silent for longer.
        max_keys: the most keys at one time; by default a million.
        hours, time_zone, calendar: opening hours as for `fit`, in place of the model's own.
        keep: columns of the input to copy to the records, as names or one string with commas.
        false_alarms: watch for incidents, with so many false ones a key, such as ``"1/30d"``.
        fleet_incidents: whether all keys together may have one; not if these are a random few.
        maintenance: windows that the monitor leaves out, as ``"[KEY@]START/END"`` or tuples.
        count: the name of the column that was read as the marks, if each row is a bin of so many
            events. There is then no model.
        running_total: whether that column is a running total, which may reset.
        covariate: columns of the feed to read as covariates. Those that the model needs are read
            anyway, so this is for a model that a rollout may bring.
        covariates: a table of times and values, as for `fit`. `deploy` reads it again.
        known_ahead: whether that table is known in advance, so that counts follow its later rows.

    >>> import streamhawkes as sh
    >>> from streamhawkes.io import Decoder
    >>> processor = Processor(sh.Model(immigration=sh.Poisson(rate=2.0)), emit="seq,residual")
    >>> batch = Decoder("feed", "message").rows([{"time": 0.5}, {"time": 1.25}])
    >>> [records.frame.rows() for records in processor.process(batch)]
    [[(1, None), (2, 1.5)]]
    """

    _warned_of_open_time = False

    def __init__(
        self,
        model: Models | None,
        *,
        horizon: Horizons = None,
        emit: str | Iterable[str] | None = None,
        ties: Ties = "merge",
        tick: Length | None = None,
        learn: Learn = None,
        forecast: str | None = None,
        sum: str | int | None = None,
        total: bool = False,
        alert_rate: float | None = None,
        live: bool = False,
        tolerant: bool = False,
        lateness: Length | None = None,
        reorder_limit: int | None = None,
        max_jump: Length | None = None,
        every: Length | None = None,
        idle: Length | None = None,
        max_keys: int | None = None,
        hours: str | None = None,
        time_zone: str | None = None,
        calendar: str | None = None,
        keep: str | Iterable[str] | None = None,
        false_alarms: str | float | None = None,
        fleet_incidents: bool = True,
        maintenance: Maintenance = None,
        count: str | int | None = None,
        running_total: bool = False,
        covariate: str | Iterable[str] | None = None,
        covariates: Any = None,
        known_ahead: bool = False,
    ) -> None:
        self._stages = Stages(Setup(model, Options.among(locals())))

    @property
    def horizon(self) -> float | tuple[float, ...] | None:
        """The time within which events are counted, or several; None if each key has its own."""
        return self._stages.setup.horizon

    @property
    def totals(self) -> Totals:
        """What has been processed so far."""
        stages = self._stages
        return Totals(
            records=stages.records,
            events=stages.recorder.counts["events"],
            merged=stages.recorder.counts["merged"],
            dead_letters=stages.dead_letters,
            keys=len(stages.roster),
            stale=sum(list(present.stale.values())) if (present := stages.recorder.present) else 0,
        )

    def state(self, key: str | None = None) -> State:
        """A copy of one key's state. For dated events its times are seconds since 1970.

        With opening hours or a zone they are on the model's clock, so ask it about no dates.
        Under covariates, its model has no effects, and the rate that their latest values give.
        """
        if (state := self._stages.keys.state(key)) is None:
            raise InputError(f"no event has come for the key {key!r}")
        clock = self._stages.setup.clock
        if clock and (clock.closes or clock.time_zone) and not self._warned_of_open_time:
            self._warned_of_open_time = True
            _log.warning(
                "a key's state goes by the model's hours or zone, so its time is no date; ask it "
                "about state.time plus a length of open time"
            )
        if (present := self._stages.recorder.present) is None:
            return state
        held = new_state(held_at(state.model, present.factors_now(key)))
        held.restore(cast(Filter, state).snapshot())
        return held

    def model(self, key: str | None = None) -> Model | None:
        """One key's model now; None if it has had no event, or has not learnt a model yet."""
        return self._stages.keys.model(key)

    def models(self) -> dict[str | None, Model]:
        """Each key's model now."""
        found = ((key, self.model(key)) for key in list(self._stages.roster.slots))
        return {key: model for key, model in found if model is not None}

    def open_incidents(self) -> pl.DataFrame:
        """A row for each, with its counts so far. Any thread may ask."""
        if (incidents := self._stages.keys.incidents) is None:
            raise InputError("this run does not watch for incidents; pass `false_alarms`")
        return incidents.open_incidents()

    def deploy(self, models: Models) -> None:
        """Go on under other models, between two batches. A key whose model changes starts warm."""
        self._stages.deploy(self._stages.setup.with_models(models))

    def process(self, batch: EventBatch) -> Iterator[RecordBatch]:
        """Yield the batch's records; the last of them has its position.

        Unless it is tolerant, at an event that is refused it yields the records before it and then
        raises `InputError`; neither that event nor those after it have touched any state.
        """
        return self._gather(self._screen(batch), batch)

    def advance(self, silence: float) -> Iterator[RecordBatch]:
        """Yield what is due after so long without an event: held events, ticks and incidents."""
        return self._gather(self._advance(silence), None)

    def finish(self) -> Iterator[RecordBatch]:
        """Yield the records of the events that were still held when the stream ended."""
        return self._gather(self._finish(), None)

    def close(self) -> None:
        """Release the workers of learning. States and models can still be read."""
        if (refitting := self._stages.keys.bank.refitting) and refitting.workers:
            refitting.workers.close()

    def save(self, notes: Mapping[str, Any], inputs: Mapping[str, Any]) -> bytes:
        """All that the processor holds between two batches, in a form that is opaque.

        Args:
            notes: what else to keep, such as the source's position, as JSON can hold it.
            inputs: the options by which events are read, which must not change.
        """
        return self._stages.snapshot(notes, inputs).to_bytes()

    def restore(
        self, state: bytes, inputs: Mapping[str, Any], name: str, remedy: str
    ) -> dict[str, Any]:
        """Take up what `save` gave, in a processor that has seen nothing, and give its notes.

        Errors call the state `name`, and advise `remedy` if its events were other ones.
        It may have been made with other models, fields or rules.
        """
        saved = Saved.from_bytes(state, name)
        self._stages.restore(saved, inputs, name, remedy)
        return saved.notes

    def _screen(self, batch: EventBatch) -> Iterator[Outcome]:
        stages = self._stages
        yield from batch.dead_letters
        if not len(batch):
            return
        batch = _plain(batch)
        if stages.keys.total and batch.keys is None:
            check_combination(total=True, key=None)
        if stages.kind not in (None, batch.times.dtype.kind):
            raise InputError(
                f"{batch.where(0)}: the time {batch.written[0]} is not of the kind that came "
                "before, as dates and plain numbers do not mix; pass `time_unit` from the start"
            )
        if stages.kind is None:
            stages.kind, stages.recorder.time_type = batch.times.dtype.kind, batch.written.dtype
            stages.setup.check_unit(dated=stages.kind == "i")
        if len(closed := stages.setup.timeline.closed(batch.times)):
            events = events_among(batch)
            closed = closed if events is None else np.intersect1d(closed, events)
            yield from (batch.dead_letter(row, "closed", _CLOSED) for row in closed.tolist())
            if stages.setup.covariates and stages.setup.covariates.of_feed:
                batch = as_no_events(batch, closed)  # Their values hold from the next opening.
            elif not len(batch := batch.take(np.delete(np.arange(len(batch)), closed))):
                return
        batch, refused = stages.setup.carried.select(batch)
        if refused := dict(sorted((refused | refusals_among(batch, stages.setup.labels)).items())):
            usable = np.delete(np.arange(len(batch)), list(refused))
            batch = batch.take(usable if stages.setup.tolerant else slice(min(refused)))
        screened = stages.setup.tolerant or len(stages.watermark)
        yield from self._order(stages.watermark.screen(batch) if screened else [batch])
        yield from refused.values()

    def _order(self, verdicts: Iterable[Verdict]) -> Iterator[Outcome]:
        stages = self._stages
        for verdict in verdicts:
            if isinstance(verdict, DeadLetter):
                yield verdict
            elif isinstance(verdict, Restart):
                yield from self._release_ties()
                stages.start()
            elif isinstance(verdict, Rewind):
                yield from self._release_ties()
                ahead = stages.rewind(verdict.time)
                yield from (ahead_of_the_feed(ahead, row) for row in range(len(ahead)))
            elif len(verdict):
                yield from self._take(stages.reorder.add(verdict) if stages.reorder else verdict)

    def _take(self, batch: EventBatch) -> Iterator[Outcome]:
        stages = self._stages
        if stages.summer is not None and len(batch):
            batch = stages.summer.add(batch)
        if stages.spreader is None or not len(batch):
            return stages.recorder.take(batch, np.zeros(len(batch)))
        return stages.recorder.take(*stages.spreader.spread(batch))

    def _release_ties(self) -> Iterator[Outcome]:
        if (summer := self._stages.summer) is not None and len(batch := summer.release()):
            yield from self._stages.recorder.take(batch, np.zeros(len(batch)))

    def _advance(self, silence: float) -> Iterator[Outcome]:
        stages = self._stages
        reorder, ticks = stages.reorder, stages.recorder.ticks
        yield from self._order(stages.watermark.release(silence))
        if reorder is not None:
            yield from self._take(reorder.release(silence))
        if reorder is not None or silence >= TIES_WAIT:
            yield from self._release_ties()
        if ticks is not None and ticks.latest is not None:
            newest = ticks.latest.times[0].item() if reorder is None else reorder.newest
            now = newest + in_units(silence - (stages.setup.rules.lateness or 0), ticks.latest)
            yield from stages.recorder.tick(now, inclusive=False)
        stages.recorder.wait(silence)

    def _finish(self) -> Iterator[Outcome]:
        stages = self._stages
        yield from self._order(stages.watermark.finish())
        if stages.reorder is not None:
            yield from self._take(stages.reorder.release(math.inf))
        yield from self._release_ties()
        if stages.spreader is not None and (held := stages.spreader.finish()):
            yield from stages.recorder.take(*held)
        if (ticks := stages.recorder.ticks) is not None and ticks.latest is not None:
            yield from stages.recorder.tick(ticks.latest.times[0].item(), inclusive=True)
        if stages.keys.incidents:
            stages.keys.incidents.finish()

    def _gather(self, outcomes: Iterator[Outcome], batch: EventBatch | None) -> Iterator[Records]:
        """Do the work that gives the outcomes, where and while no other thread does any."""
        refuse_if_forked()
        check_memory()
        batches = self._in_batches(outcomes, batch)
        while True:
            with one_thread_at_a_time(self):
                records = next(batches, None)
            if records is None:
                return
            yield records

    def _in_batches(
        self, outcomes: Iterator[Outcome], batch: EventBatch | None
    ) -> Iterator[Records]:
        """The outcomes in batches of a bounded size. An error comes after the records before it."""
        pieces: list[RecordPiece] = []
        letters: list[DeadLetter] = []
        rows = 0
        try:
            for outcome in outcomes:
                if isinstance(outcome, DeadLetter):
                    if not (self._stages.setup.tolerant or outcome.reason == "closed"):
                        raise InputError(str(outcome))
                    letters.append(outcome)
                    continue
                if rows >= BATCH_ROWS or len(pieces) >= _LOOSE_FRAMES:
                    yield self._batch(pieces, letters, None)
                    pieces, letters, rows = [], [], 0
                pieces.append(outcome)
                rows += len(outcome)
        except InputError:
            if pieces or letters:
                yield self._batch(pieces, letters, None, self._stages.keys.new_incidents())
            raise
        incidents = self._stages.keys.new_incidents()
        if pieces or letters or batch is not None or incidents is not None:
            position = None if batch is None else batch.position
            yield self._batch(pieces, letters, position, incidents)

    def _batch(
        self,
        pieces: list[RecordPiece],
        letters: list[DeadLetter],
        position: Any,
        incidents: pl.DataFrame | None = None,
    ) -> Records:
        stages = self._stages
        records = Records.of(pieces or [stages.recorder.nothing()], position, letters, incidents)
        stages.records += records.size
        stages.dead_letters += len(letters)
        return records


def _plain(batch: EventBatch) -> EventBatch:
    """The events in the one kind of array for which code is compiled, whatever the source gave."""
    times, marks = batch.times, batch.marks
    if _is_plain(times) and (marks is None or (_is_plain(marks) and marks.dtype.kind == "f")):
        return batch
    times = np.array(times, np.int64 if times.dtype.kind == "i" else np.float64)
    return replace(batch, times=times, marks=None if marks is None else np.array(marks, float))


def _is_plain(array: np.ndarray) -> bool:
    return array.flags.carray and array.dtype in _PLAIN_TYPES
