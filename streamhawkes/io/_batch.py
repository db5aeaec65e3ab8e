"""What moves through a pipeline, and what stands at its two ends."""

import json
from collections.abc import AsyncGenerator, Callable, Sequence
from dataclasses import dataclass, replace
from operator import itemgetter, methodcaller
from typing import Any, Protocol, Self, TypeVar, runtime_checkable

import numpy as np
import polars as pl
from numpy.typing import NDArray

from streamhawkes._base import Floats, Ints

_Frame = TypeVar("_Frame", pl.DataFrame, pl.LazyFrame)


def join_frames(frames: Sequence[_Frame]) -> _Frame:
    """The frames as one. Numbers join decimals through their text, which keeps their digits."""
    schemas = [frame.collect_schema() for frame in frames]
    exact = {name: dtype for s in schemas for name, dtype in s.items() if dtype == pl.Decimal}
    if exact and any(schema != schemas[0] for schema in schemas):
        casts = [pl.col(name).cast(pl.String).cast(dtype) for name, dtype in exact.items()]
        frames = [frame.with_columns(casts) for frame in frames]
    return pl.concat(frames, how="vertical_relaxed")


@dataclass(frozen=True, kw_only=True)
class DeadLetter:
    """An event that could not be used.

    Attributes:
        reason: malformed, late, future, tie, type, mark, no-model, closed or key-limit.
        problem: what is wrong, and the remedy.
        label, place: where it is in the source, as in `EventBatch`.
        record: its text if it could not be read, and otherwise what was read, as JSON.
    """

    reason: str
    problem: str
    label: str
    place: int
    record: str

    def __str__(self) -> str:
        return f"{self.label} {self.place}: {self.problem}"


@dataclass(frozen=True, kw_only=True)
class EventBatch:
    """Events in the order in which they arrived. One without any may still carry a position.

    Attributes:
        times: int64 nanoseconds for dates, epoch numbers and numbers of a stated unit; otherwise
            finite float64 in the feed's own unit. All batches of a source have the same dtype.
        written: the times in the input's form, which the records give back.
        places: each event's number in the source (its line, row or offset), for error messages.
        label: what those numbers count, such as ``"trades.csv line"``.
        keys: the stream of each event, as text without nulls; None for a single stream.
        types: the type of each event, as text without nulls, if the events have types.
        marks: the finite mark of each event, if they have marks.
        position: where the source stands after this batch, in any form that JSON can hold. It
            travels to the sink with the batch's records.
        dead_letters: what the source could not read since its last batch.
        columns: the events' rows as the source has them, when they are to be passed on.

    >>> times = np.array([0.5, 2.0])
    >>> EventBatch(times=times, written=pl.Series(times), places=np.array([1, 2])).where(1)
    'event 2'
    """

    times: NDArray[Any]
    written: pl.Series
    places: Ints
    label: str = "event"
    keys: pl.Series | None = None
    types: pl.Series | None = None
    marks: Floats | None = None
    position: Any = None
    dead_letters: tuple[DeadLetter, ...] = ()
    columns: pl.DataFrame | None = None

    def __len__(self) -> int:
        return len(self.times)

    def where(self, row: int) -> str:
        """The place of one event, as an error message names it."""
        return f"{self.label} {self.places[row]}"

    def dead_letter(self, row: int, reason: str, problem: str) -> DeadLetter:
        """The event at this row as a dead letter."""
        columns = {"key": self.keys, "time": self.written, "type": self.types, "mark": self.marks}
        read = {name: column[row] for name, column in columns.items() if column is not None}
        record, place = json.dumps(read, default=str, ensure_ascii=False), int(self.places[row])
        return DeadLetter(
            reason=reason, problem=problem, label=self.label, place=place, record=record
        )

    def take(self, rows: NDArray[np.integer[Any]] | slice) -> Self:
        """The events at these rows, in that order, without the dead letters."""
        pick: Callable[[Any], Any] = itemgetter(rows)
        if isinstance(rows, slice) and (span := range(len(self.times))[rows]).step == 1:
            pick = methodcaller("slice", span.start, len(span))  # Brackets take polars far longer.
        return replace(
            self,
            times=self.times[rows],
            written=pick(self.written),
            places=self.places[rows],
            keys=None if self.keys is None else pick(self.keys),
            types=None if self.types is None else pick(self.types),
            marks=None if self.marks is None else self.marks[rows],
            columns=None if self.columns is None else pick(self.columns),
            dead_letters=(),
        )

    @classmethod
    def concat(cls, batches: Sequence[Self]) -> Self:
        """Consecutive batches of one source as one batch."""
        letters = tuple(letter for batch in batches for letter in batch.dead_letters)
        position = batches[-1].position
        batches = [batch for batch in batches if len(batch)] or batches[-1:]
        keys = [batch.keys for batch in batches if batch.keys is not None]
        types = [batch.types for batch in batches if batch.types is not None]
        marks = [batch.marks for batch in batches if batch.marks is not None]
        columns = [batch.columns for batch in batches if batch.columns is not None]
        written = [batch.written.to_frame("time") for batch in batches]
        return replace(
            batches[-1],
            times=np.concatenate([batch.times for batch in batches]),
            written=join_frames(written).to_series(),
            places=np.concatenate([batch.places for batch in batches]),
            keys=pl.concat(keys) if keys else None,
            types=pl.concat(types) if types else None,
            marks=np.concatenate(marks) if marks else None,
            columns=join_frames(columns) if columns else None,
            position=position,
            dead_letters=letters,
        )


NO_EVENTS = EventBatch(
    times=np.zeros(0), written=pl.Series([], dtype=pl.Int64), places=np.arange(0)
)


@dataclass(frozen=True, kw_only=True)
class RecordBatch:
    """The records of one batch of events.

    Attributes:
        frame: one row a record, perhaps none. What is undefined or infinite is null.
        position: the source's position after the events behind these records, so that a sink can
            commit both together.
        identity: the columns `key`, `seq` and `time`, whichever fields `frame` has. Together they
            tell a record from every other.
        dead_letters: the events that were set aside instead of getting a record.
        incidents: a row for each incident that has opened or closed; None if none has.
    """

    frame: pl.DataFrame
    position: Any = None
    identity: pl.DataFrame | None = None
    dead_letters: tuple[DeadLetter, ...] = ()
    incidents: pl.DataFrame | None = None


@runtime_checkable
class Source(Protocol):
    """Where events come from.

    It may also have `live`, false if it is sure to end; `stop()`, after which it yields what it
    has taken and ends; and `seek(position)`, which a checkpointed run calls first, with the
    position of the last batch that it saved or with None. For `keep`, `pass_columns()` asks it to
    fill each batch's `columns`, and `keep_columns(names)` then says which are wanted. For a
    model with covariates, `pass_covariates(names)` asks for those columns, in all rows.
    """

    def batches(self) -> AsyncGenerator[EventBatch, None]:
        """Yield events as soon as they are there, without waiting to fill a batch.

        It must not block the event loop. At a bad event it yields the good ones before it, then
        raises `InputError`. It releases what it holds when it is cancelled or closed.
        """
        ...


@runtime_checkable
class Sink(Protocol):
    """Where records go.

    It may also have ``async commit()``, which a checkpoint awaits: it makes what was written
    durable, and returns a position that JSON can hold. A checkpointed run first calls
    `resume(position, rewind)` if there is one; with `rewind`, all that was written after that
    position is about to be written again.
    """

    async def write(self, records: RecordBatch) -> None:
        """Deliver the records without blocking the event loop. Being slow slows the source."""
        ...

    async def close(self) -> None:
        """Finish the output. It is called once, after an error too."""
        ...
