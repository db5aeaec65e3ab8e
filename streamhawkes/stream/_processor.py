"""The processor: batches of events in, batches of records out; synchronous, with no I/O."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from streamhawkes._checks import duration
from streamhawkes._errors import InputError
from streamhawkes._types import Floats, Ties
from streamhawkes.filters import State
from streamhawkes.filters._updates import Arrivals
from streamhawkes.io import EventBatch, RecordBatch
from streamhawkes.io._ties import check_ties
from streamhawkes.model._model import Model, require_model
from streamhawkes.stream._banks import Learn, make_bank
from streamhawkes.stream._fields import Fields
from streamhawkes.stream._keys import Admitted, Keys, units_per_time
from streamhawkes.stream._labels import Labels
from streamhawkes.stream._spread import Spreader


@dataclass(frozen=True, kw_only=True)
class Totals:
    """How much a processor has done: records made, tied events merged, and keys seen."""

    records: int
    merged: int
    keys: int


class Processor:
    """Keeps one state a key and makes one record an event, however the events are batched.

    Args:
        model: the parameters. Each key starts at its first event, which is history.
        horizon: the time within which events are counted; by default the model's `time_scale`.
        emit: the records' fields, as names or as one string with commas.
        ties: ``"merge"``, ``"spread"`` or ``"error"``, for a key's events at one time.
        tick: the clock's resolution, for spreading ties.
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
    ) -> None:
        check_ties(ties, tick)
        self._model = None if model is None else require_model(model)
        self._fields = Fields(emit, model.types if model else (), alert_rate is not None)
        horizon = None if horizon is None else duration("horizon", horizon)
        self._bank = make_bank(model, horizon, self._fields.quantities, learn, alert_rate, live)
        self._merge = ties == "merge"
        self._spreader = Spreader(tick) if ties == "spread" else None
        self._keys = Keys(len(model.types) if model else 0)
        self._labels = Labels(self._model)
        self._records = self._merged = 0

    @property
    def horizon(self) -> float | None:
        """The time within which events are counted."""
        return self._bank.horizon

    @property
    def totals(self) -> Totals:
        """What has been processed so far."""
        return Totals(records=self._records, merged=self._merged, keys=len(self._keys.slots))

    def state(self, key: str | None = None) -> State:
        """A copy of one key's state. For dated events its times are seconds since 1970."""
        try:
            return self._bank.state(self._keys.slots[key])
        except KeyError:
            raise InputError(f"no event has come for the key {key!r}") from None

    def models(self) -> dict[str | None, Model]:
        """Each key's model now."""
        found = ((key, self._bank.model(slot)) for key, slot in self._keys.slots.items())
        return {key: model for key, model in found if model is not None}

    def process(self, batch: EventBatch) -> Iterator[RecordBatch]:
        """Yield the batch's records.

        At an event that is refused it yields the records before it, then raises `InputError`;
        neither that event nor those after it have touched any state.
        """
        fault = next(self._labels.faults(batch), None)
        good = batch if fault is None else replace(batch.take(np.arange(fault[0])), position=None)
        if self._spreader is None:
            yield from self._process(good, np.zeros(len(good)))
        else:
            yield from self._process(*self._spreader.spread(good))
        if fault is not None:
            raise InputError(f"{batch.where(fault[0])}: {fault[2]}")

    def finish(self) -> Iterator[RecordBatch]:
        """Yield the records of the events that were still held when the stream ended."""
        if self._spreader is not None and (held := self._spreader.finish()):
            yield from self._process(*held)

    def _rehearse(self) -> RecordBatch:
        """Load the compiled code on made-up events, so that the first real one does not wait.

        Returns a batch with the records' columns and no rows.
        """
        if self._model is None:
            none = pl.Series(dtype=pl.String)
            identity = {"key": none, "seq": none.cast(pl.Int64), "time": none.cast(pl.Int64)}
            return RecordBatch(frame=self._fields.frame(identity, []))
        twin = Processor(self._model, horizon=self.horizon, emit=self._fields.names)
        times = np.array([0, max(1, int(min(self.horizon or 1, 1e6) * 1e9))])
        (records,) = twin.process(self._labels.made_up(times))
        return RecordBatch(frame=records.frame.clear())

    def _process(self, batch: EventBatch, offsets: Floats) -> Iterator[RecordBatch]:
        codes = self._labels.codes(batch)
        admitted = self._keys.admit(batch, offsets, codes, self._merge)
        row, complete = admitted.stopped_at, admitted.stopped_at == len(batch)
        frame = self._frame(batch, offsets, admitted)
        self._records += len(frame)
        self._merged += row - len(frame)
        if complete or len(frame):
            yield RecordBatch(frame=frame, position=batch.position if complete else None)
        if not complete:
            raise self._refusal(batch, row)

    def _frame(self, batch: EventBatch, offsets: Floats, admitted: Admitted) -> pl.DataFrame:
        count = len(admitted.rows)
        clock = (batch.times / units_per_time(batch) + offsets)[admitted.rows]
        events = batch if count == len(batch) else batch.take(admitted.rows)
        no_keys = pl.Series(dtype=pl.String).clear(count)
        identity = {
            "key": no_keys if events.keys is None else events.keys,
            "seq": pl.Series(admitted.seq),
            "time": events.written,
        }
        codes = self._labels.codes(events)
        if self._labels.types:
            identity["type"] = pl.Series(self._labels.types).gather(codes)
        marks = events.marks if self._labels.marked else None
        arrivals = Arrivals(admitted.gaps, clock, codes if self._labels.types else None, marks)
        steps = self._bank.take(admitted.slots, arrivals)
        return self._fields.frame(identity, steps)

    def _refusal(self, batch: EventBatch, row: int) -> InputError:
        event = f"{batch.where(row)}: the time {batch.written[row]}"
        last = "the last event" + ("" if batch.keys is None else f" of key {batch.keys[row]!r}")
        if lateness := self._keys.lateness(batch, row):
            return InputError(
                f"{event} is {lateness:.6g} earlier than {last}; "
                "sort the feed, or pass --key if it mixes several streams"
            )
        return InputError(f"{event} ties with {last}; pass --ties merge or --ties spread")
