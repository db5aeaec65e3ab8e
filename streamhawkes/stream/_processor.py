"""The processor: batches of events in, batches of records out; synchronous, with no I/O."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamhawkes._base import InputError, Ties, nested, part_of
from streamhawkes.filters import State
from streamhawkes.io import DeadLetter, EventBatch, RecordBatch, join_frames
from streamhawkes.io.formats import BATCH_ROWS
from streamhawkes.model import Model
from streamhawkes.stream._setup import Setup
from streamhawkes.stream.keys import Learn, Roster
from streamhawkes.stream.order import JumpGuard, Reorder, Spreader, Ticks, Verdict, in_units
from streamhawkes.stream.records import Made, Outcome, Recorder
from streamhawkes.stream.store import Saved, from_plain, plain

# Each small frame costs far more memory than its rows, so no more than this many wait to be joined.
_LOOSE_FRAMES = 256


@dataclass(frozen=True, kw_only=True)
class Totals:
    """How much has been done since the stream began, also before a checkpoint.

    Attributes:
        records: records made.
        events: events that went into a state.
        merged: events that tied with the one before, and were counted with it.
        dead_letters: events that could not be used.
        keys: keys that have a state now.
    """

    records: int
    merged: int
    keys: int
    events: int = 0
    dead_letters: int = 0


class Processor:
    """Keeps one state a key and makes one record an event, however the events are batched.

    Args:
        model: the parameters. Each key starts at its first event, which is history.
        horizon: the time within which events are counted; by default the model's `time_scale`.
        emit: the records' fields, as names or as one string with commas.
        ties: ``"merge"``, ``"spread"`` or ``"error"``, for a key's events of one type and time.
        tick: the clock's resolution, for spreading ties.
        learn: how each key's model follows its events.
        alert_rate: the share of events that a true model flags in the field ``alert``.
        live: whether the feed has no end, so that it must never wait for a refit.
        tolerant: whether an event that is refused becomes a dead letter, and not an error.
        **rules: `lateness`, `reorder_limit`, `max_jump`, `every`, `idle` and `max_keys`, as in
            `Pipeline`.
    """

    def __init__(
        self,
        model: Model | None,
        *,
        horizon: float | None = None,
        emit: str | Iterable[str] | None = None,
        ties: Ties = "merge",
        tick: float | None = None,
        learn: Learn = None,
        alert_rate: float | None = None,
        live: bool = False,
        tolerant: bool = False,
        **rules: Any,
    ) -> None:
        self._open(
            Setup(model, horizon, emit, ties, tick, learn, alert_rate, live, tolerant, rules)
        )

    @property
    def horizon(self) -> float | None:
        """The time within which events are counted."""
        return self._setup.plan.horizon

    @property
    def totals(self) -> Totals:
        """What has been processed so far."""
        return Totals(
            records=self._records,
            events=self._recorder.counts["events"],
            merged=self._recorder.counts["merged"],
            dead_letters=self._dead_letters,
            keys=len(self._recorder.keys),
        )

    def state(self, key: str | None = None) -> State:
        """A copy of one key's state. For dated events its times are seconds since 1970."""
        if key not in self._recorder.keys.slots:
            raise InputError(f"no event has come for the key {key!r}")
        return self._bank.state(self._recorder.keys.slots[key])

    def models(self) -> dict[str | None, Model]:
        """Each key's model now."""
        found = ((key, self._bank.model(slot)) for key, slot in self._recorder.keys.slots.items())
        return {key: model for key, model in found if model is not None}

    def process(self, batch: EventBatch) -> Iterator[RecordBatch]:
        """Yield the batch's records; the last of them has its position.

        Unless it is tolerant, at an event that is refused it yields the records before it and then
        raises `InputError`; neither that event nor those after it have touched any state.
        """
        return self._gather(self._screen(batch), batch)

    def advance(self, silence: float) -> Iterator[RecordBatch]:
        """Yield what is due when no event has come for so long: held events, and ticks."""
        return self._gather(self._advance(silence), None)

    def finish(self) -> Iterator[RecordBatch]:
        """Yield the records of the events that were still held when the stream ended."""
        return self._gather(self._finish(), None)

    def close(self) -> None:
        """Release the workers of learning. States and models can still be read."""
        if self._refitting and self._refitting.workers:
            self._refitting.workers.close()

    def save(self, notes: Mapping[str, Any], inputs: Mapping[str, Any]) -> bytes:
        """All that the processor holds between two batches, in a form that is opaque.

        Args:
            notes: what else to keep, such as the source's position, as JSON can hold it.
            inputs: the options by which events are read, which must not change.
        """
        return self._snapshot(notes, inputs).to_bytes()

    def restore(
        self, state: bytes, inputs: Mapping[str, Any], name: str, remedy: str
    ) -> dict[str, Any]:
        """Take up what `save` gave, in a processor that has seen nothing, and give its notes.

        Errors call the state `name`, and advise `remedy` if it does not fit the processor.
        """
        saved = Saved.from_bytes(state, name)
        self._restore(saved, inputs, name, remedy)
        return saved.notes

    def _open(self, setup: Setup, scoring: bool = False) -> None:
        self._setup, model, rules = setup, setup.model, setup.rules
        self._refitting = setup.plan.refitting(setup.live)
        self._bank = bank = setup.plan.bank(self._refitting)
        scale = model.time_scale if model is not None and model.time_scale < math.inf else 0.0
        unsorted = setup.live or rules.lateness is not None
        self._guard = JumpGuard(rules.max_jump, scale, restarts=unsorted)
        self._records = self._dead_letters = 0
        self._kind: str | None = None
        self._recorder = Recorder(bank, setup.fields, setup.labels, scoring, *self._start())

    def _snapshot(self, notes: Mapping[str, Any], inputs: Mapping[str, Any]) -> Saved:
        parts = {name: stage.snapshot() for name, stage in self._stages().items()}
        parts["bank"] = self._bank.snapshot(self._recorder.keys.in_use())
        totals = [self._records, self._dead_letters, self._kind, self._recorder.counts]
        arrays = {name: own.copy() for name, own in nested(parts).items()}
        settings = {**self._setup.stored(), **inputs}
        return Saved(settings, dict(notes), {"totals": plain(totals), **arrays})

    def _restore(self, saved: Saved, inputs: Mapping[str, Any], name: str, remedy: str) -> None:
        saved.require({**self._setup.stored(), **inputs}, name, remedy)
        totals = from_plain(saved.arrays["totals"])
        self._records, self._dead_letters, self._kind, self._recorder.counts = totals
        for part, stage in self._stages().items():
            stage.restore(part_of(saved.arrays, part))
        if len(self._recorder.keys):
            self._bank.restore(self._recorder.keys.in_use(), part_of(saved.arrays, "bank"))

    def _start(self) -> tuple[Roster, Ticks | None]:
        """Make the stages that follow the stream's clock."""
        setup, rules, ties = self._setup, self._setup.rules, self._setup.ties
        self._reorder = Reorder(rules.lateness, rules.reorder_limit) if rules.lateness else None
        self._spreader = Spreader(setup.tick) if ties == "spread" else None
        types = len(setup.labels.types)
        keys = Roster(types, rules, merge=ties != "error", tolerant=setup.tolerant)
        return keys, Ticks(rules.every) if rules.every else None

    def _stages(self) -> dict[str, JumpGuard | Reorder | Spreader | Roster | Ticks]:
        stages: dict[str, Any] = {
            "guard": self._guard,
            "reorder": self._reorder,
            "spreader": self._spreader,
            "keys": self._recorder.keys,
            "ticks": self._recorder.ticks,
        }
        return {name: stage for name, stage in stages.items() if stage is not None}

    def _screen(self, batch: EventBatch) -> Iterator[Outcome]:
        yield from batch.dead_letters
        if not len(batch):
            return
        if self._kind not in (None, batch.times.dtype.kind):
            raise InputError(
                f"{batch.where(0)}: the time {batch.written[0]} is not of the kind that came "
                "before, as dates and plain numbers do not mix; pass `time_unit` from the start"
            )
        if self._kind is None:
            self._kind, self._recorder.time_type = batch.times.dtype.kind, batch.written.dtype
        faults = sorted({fault[0]: fault for fault in self._setup.labels.faults(batch)}.values())
        letters = [batch.dead_letter(*fault) for fault in faults]
        if faults:
            rows = [row for row, _, _ in faults]
            usable = np.delete(np.arange(len(batch)), rows)
            batch = batch.take(usable if self._setup.tolerant else slice(rows[0]))
        yield from self._follow(self._guard.screen(batch) if self._setup.tolerant else [batch])
        yield from letters

    def _follow(self, verdicts: Iterable[Verdict]) -> Iterator[Outcome]:
        for verdict in verdicts:
            if isinstance(verdict, DeadLetter):
                yield verdict
            elif not isinstance(verdict, EventBatch):
                self._bank.drop(self._recorder.keys.in_use())
                self._recorder.keys, self._recorder.ticks = self._start()
            elif len(verdict):
                yield from self._take(self._reorder.add(verdict) if self._reorder else verdict)

    def _take(self, batch: EventBatch) -> Iterator[Outcome]:
        if self._spreader is None or not len(batch):
            return self._recorder.take(batch, np.zeros(len(batch)))
        return self._recorder.take(*self._spreader.spread(batch))

    def _advance(self, silence: float) -> Iterator[Outcome]:
        reorder, ticks = self._reorder, self._recorder.ticks
        if reorder is not None:
            yield from self._take(reorder.release(silence))
        if ticks is not None and ticks.latest is not None:
            newest = ticks.latest.times[0].item() if reorder is None else reorder.newest
            now = newest + in_units(silence - (self._setup.rules.lateness or 0), ticks.latest)
            yield from self._recorder.tick(now, inclusive=False)

    def _finish(self) -> Iterator[Outcome]:
        yield from self._follow(self._guard.finish())
        if self._reorder is not None:
            yield from self._take(self._reorder.release(math.inf))
        if self._spreader is not None and (held := self._spreader.finish()):
            yield from self._recorder.take(*held)
        if (ticks := self._recorder.ticks) is not None and ticks.latest is not None:
            yield from self._recorder.tick(ticks.latest.times[0].item(), inclusive=True)

    def _gather(
        self, outcomes: Iterator[Outcome], batch: EventBatch | None
    ) -> Iterator[RecordBatch]:
        """The outcomes in batches of a bounded size. An error comes after the records before it."""
        made: list[Made] = []
        letters: list[DeadLetter] = []
        rows = 0
        try:
            for outcome in outcomes:
                if isinstance(outcome, DeadLetter):
                    if not self._setup.tolerant:
                        raise InputError(str(outcome))
                    letters.append(outcome)
                    continue
                if rows >= BATCH_ROWS or len(made) >= _LOOSE_FRAMES:
                    yield self._batch(made, letters, None)
                    made, letters, rows = [], [], 0
                made.append(outcome)
                rows += len(outcome.frame)
        except InputError:
            if made or letters:
                yield self._batch(made, letters, None)
            raise
        if made or letters or batch is not None:
            yield self._batch(made, letters, None if batch is None else batch.position)

    def _batch(self, made: list[Made], letters: list[DeadLetter], position: Any) -> RecordBatch:
        made = made or [self._recorder.nothing()]
        frame, identity = made[0] if len(made) == 1 else map(join_frames, zip(*made, strict=True))
        self._records += len(frame)
        self._dead_letters += len(letters)
        return RecordBatch(
            frame=frame, identity=identity, position=position, dead_letters=tuple(letters)
        )
