"""The processor: batches of events in, batches of records out; synchronous, with no I/O."""

import hashlib
import math
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from streamhawkes._base import Arrays, InputError, Ties, duration, nested, part_of
from streamhawkes.events import check_ties
from streamhawkes.filters import State
from streamhawkes.io import DeadLetter, EventBatch, RecordBatch, join_frames
from streamhawkes.io.formats import BATCH_ROWS
from streamhawkes.model import Model, require_model
from streamhawkes.stream.keys import Keys, Labels, Learn, make_bank, settings_of
from streamhawkes.stream.order import JumpGuard, Reorder, Rules, Spreader, Ticks, Verdict, in_units
from streamhawkes.stream.records import Fields, Made, Outcome, States
from streamhawkes.stream.store import from_plain, plain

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
        check_ties(ties, tick)
        self._model = None if model is None else require_model(model)
        self._rules, self._labels = Rules(**rules), Labels(self._model)
        if ties == "spread" and self._rules.idle is not None:
            raise InputError("--ties spread waits for each key's next event; leave out --idle")
        self._fields = Fields(emit, self._labels.types, alert_rate is not None)
        horizon = None if horizon is None else duration("horizon", horizon)
        self._bank = make_bank(model, horizon, self._fields.quantities, learn, alert_rate, live)
        self._options: dict[str, Any] = {
            "horizon": self._bank.horizon,
            "emit": self._fields.names,
            "ties": ties,
            "tick": tick,
            "alert_rate": alert_rate,
            **asdict(self._rules),
        }
        self._learn, self._live, self._tolerant = learn, live, tolerant
        scale = model.time_scale if model is not None and model.time_scale < math.inf else 0.0
        unsorted = live or self._rules.lateness is not None
        self._guard = JumpGuard(self._rules.max_jump, scale, restarts=unsorted)
        self._records = self._dead_letters = 0
        self._kind: str | None = None
        self._states = States(self._bank, self._fields, self._labels, *self._start())

    @property
    def horizon(self) -> float | None:
        """The time within which events are counted."""
        return self._bank.horizon

    @property
    def totals(self) -> Totals:
        """What has been processed so far."""
        return Totals(
            records=self._records,
            events=self._states.counts["events"],
            merged=self._states.counts["merged"],
            dead_letters=self._dead_letters,
            keys=len(self._states.keys),
        )

    def state(self, key: str | None = None) -> State:
        """A copy of one key's state. For dated events its times are seconds since 1970."""
        if key not in self._states.keys.slots:
            raise InputError(f"no event has come for the key {key!r}")
        return self._bank.state(self._states.keys.slots[key])

    def models(self) -> dict[str | None, Model]:
        """Each key's model now."""
        found = ((key, self._bank.model(slot)) for key, slot in self._states.keys.slots.items())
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
        self._bank.close()

    def _twin(self) -> "Processor":
        """A processor with the same settings that has seen nothing."""
        modes: dict[str, Any] = {
            "learn": self._learn,
            "live": self._live,
            "tolerant": self._tolerant,
        }
        return Processor(self._model, **self._options | modes)

    def _settings(self) -> dict[str, Any]:
        """What a stored state must agree with. The limits may change from one run to the next."""
        model = self._model and hashlib.sha256(self._model.model_dump_json().encode()).hexdigest()
        limits = ("max_keys", "max_jump")
        options = {name: value for name, value in self._options.items() if name not in limits}
        return {"model": model, **options, **settings_of(self._learn, model is not None)}

    def _snapshot(self) -> Arrays:
        """All that the processor holds between two batches."""
        parts = {name: stage.snapshot() for name, stage in self._stages().items()}
        parts["bank"] = self._bank.snapshot(self._states.keys.in_use())
        totals = [self._records, self._dead_letters, self._kind, self._states.counts]
        return {"totals": plain(totals), **nested(parts)}

    def _restore(self, arrays: Arrays) -> None:
        """Take up a snapshot, in a processor that has seen nothing."""
        totals = from_plain(arrays["totals"])
        self._records, self._dead_letters, self._kind, self._states.counts = totals
        for name, stage in self._stages().items():
            stage.restore(part_of(arrays, name))
        if len(self._states.keys):
            self._bank.restore(self._states.keys.in_use(), part_of(arrays, "bank"))

    def _rehearse(self) -> RecordBatch:
        """Load the compiled code on made-up events, so that the first real one does not wait.

        Returns a batch with the records' columns and no rows.
        """
        # Window refits would start workers, so their twin does not learn. Nor has it cause to log.
        online = settings_of(self._learn, self._model is not None)["learn"] == "online"
        if online or self._model is not None:
            horizon = self.horizon or 1.0
            twin = Processor(
                self._model.with_linear(None) if online and self._model else self._model,
                horizon=horizon,
                emit=self._fields.names,
                learn=self._learn if online else "off",
                tolerant=self._tolerant,
            )
            times = np.arange(3) * max(1, int(min(horizon, 1e6) * 1e9))
            list(twin.process(self._labels.made_up(times)))
        return RecordBatch(frame=self._states.nothing().frame)

    def _start(self) -> tuple[Keys, Ticks | None]:
        """Make the stages that follow the stream's clock."""
        rules, ties = self._rules, self._options["ties"]
        self._reorder = Reorder(rules.lateness, rules.reorder_limit) if rules.lateness else None
        self._spreader = Spreader(self._options["tick"]) if ties == "spread" else None
        keys = Keys(len(self._labels.types), rules, merge=ties != "error", tolerant=self._tolerant)
        return keys, Ticks(rules.every) if rules.every else None

    def _stages(self) -> dict[str, JumpGuard | Reorder | Spreader | Keys | Ticks]:
        stages: dict[str, Any] = {
            "guard": self._guard,
            "reorder": self._reorder,
            "spreader": self._spreader,
            "keys": self._states.keys,
            "ticks": self._states.ticks,
        }
        return {name: stage for name, stage in stages.items() if stage is not None}

    def _screen(self, batch: EventBatch) -> Iterator[Outcome]:
        yield from batch.dead_letters
        if not len(batch):
            return
        if self._kind not in (None, batch.times.dtype.kind):
            raise InputError(
                f"{batch.where(0)}: the time {batch.written[0]} is not of the kind that came "
                "before, as dates and plain numbers do not mix; pass --time-unit from the start"
            )
        if self._kind is None:
            self._kind, self._states.time_type = batch.times.dtype.kind, batch.written.dtype
        faults = sorted({fault[0]: fault for fault in self._labels.faults(batch)}.values())
        letters = [batch.dead_letter(*fault) for fault in faults]
        if faults:
            rows = [row for row, _, _ in faults]
            usable = np.delete(np.arange(len(batch)), rows)
            batch = batch.take(usable if self._tolerant else slice(rows[0]))
        yield from self._follow(self._guard.screen(batch) if self._tolerant else [batch])
        yield from letters

    def _follow(self, verdicts: Iterable[Verdict]) -> Iterator[Outcome]:
        for verdict in verdicts:
            if isinstance(verdict, DeadLetter):
                yield verdict
            elif not isinstance(verdict, EventBatch):
                self._bank.drop(self._states.keys.in_use())
                self._states.keys, self._states.ticks = self._start()
            elif len(verdict):
                yield from self._take(self._reorder.add(verdict) if self._reorder else verdict)

    def _take(self, batch: EventBatch) -> Iterator[Outcome]:
        if self._spreader is None or not len(batch):
            return self._states.take(batch, np.zeros(len(batch)))
        return self._states.take(*self._spreader.spread(batch))

    def _advance(self, silence: float) -> Iterator[Outcome]:
        reorder, ticks = self._reorder, self._states.ticks
        if reorder is not None:
            yield from self._take(reorder.release(silence))
        if ticks is not None and ticks.latest is not None:
            newest = ticks.latest.times[0].item() if reorder is None else reorder.newest
            now = newest + in_units(silence - (self._rules.lateness or 0), ticks.latest)
            yield from self._states.tick(now, inclusive=False)

    def _finish(self) -> Iterator[Outcome]:
        yield from self._follow(self._guard.finish())
        if self._reorder is not None:
            yield from self._take(self._reorder.release(math.inf))
        if self._spreader is not None and (held := self._spreader.finish()):
            yield from self._states.take(*held)
        if (ticks := self._states.ticks) is not None and ticks.latest is not None:
            yield from self._states.tick(ticks.latest.times[0].item(), inclusive=True)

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
                    if not self._tolerant:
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
        made = made or [self._states.nothing()]
        frame, identity = made[0] if len(made) == 1 else map(join_frames, zip(*made, strict=True))
        self._records += len(frame)
        self._dead_letters += len(letters)
        return RecordBatch(
            frame=frame, identity=identity, position=position, dead_letters=tuple(letters)
        )
