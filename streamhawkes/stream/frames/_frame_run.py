"""A frame's events in time order through a processor, and each record back at its row."""

import logging
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from streamhawkes._base import InputError, Ints, counted
from streamhawkes.io import (
    NO_EVENTS,
    BuiltIn,
    EventBatch,
    Reading,
    RecordBatch,
    join_frames,
    read_in_memory,
)
from streamhawkes.io.formats import BATCH_ROWS
from streamhawkes.stream._lane import ThreadedLane
from streamhawkes.stream._pipeline import Pipeline
from streamhawkes.stream._run import PipelineRun
from streamhawkes.stream.covariates import as_no_events, events_among
from streamhawkes.stream.frames._questions import Questions
from streamhawkes.stream.records import Outcome, RecordPiece, Records

_log = logging.getLogger(__name__)

_MOST_ANSWERS = 10**8


class FrameRun(Pipeline):
    """It reads and checks as a pipeline does, and then drives a lane on this thread."""

    def __init__(
        self, rows: Any, model: Any, progress: Callable[[str], None], **options: Any
    ) -> None:
        super().__init__(rows, model, **options)
        self._release()
        assert isinstance(self._source, BuiltIn)
        self._reading, self._size, self._progress = self._source.reading, len(rows), progress
        self._events = _in_time_order(_read(rows, self._reading, "frame"))

    def on_the_clock(self) -> pl.DataFrame:
        """The records as a run gives them."""
        return _frame_of(self._records(self._events, _Lane(self._run)))

    def by_row(self) -> pl.DataFrame:
        """A record for each row. One that was merged has that of its event."""
        rows, setup = self._events, self._run.setup
        if len(closed := setup.timeline.closed(rows.times)):
            _log.warning("%s out of hours got no forecast", counted(len(closed), "row"))
            if setup.covariates and setup.covariates.of_feed:
                rows = as_no_events(rows, closed)
            else:
                rows = rows.take(np.delete(np.arange(len(rows)), closed))
        records = _frame_of(self._records(rows, lane := _Lane(self._run)))
        sources = _index_of(np.concatenate(lane.places), self._size)
        events = rows if (chosen := events_among(rows)) is None else rows.take(chosen)
        if len(records) < len(events):
            in_order = events.places - 1
            sources[in_order] = _filled_from_above(sources[in_order], events)
        records = _gathered(records, sources)
        if len(events) == len(self._events):
            return records
        return _with_identity(records, self._events, self._size)

    def at(self, asked: Any, *, has_keys: bool) -> tuple[pl.DataFrame, Ints | None]:
        """A record for each row of `asked`; or for each row and each key, with their rows."""
        reading, events = self._reading, self._events
        shared = ["time_unit", "time_format", "time_zone", *["time", "key"] * has_keys]
        alike = Reading(name="", **{name: getattr(reading, name) for name in shared})
        if alike.time_format == "gaps":  # Questions are times, though the events are their gaps.
            alike.time_format = "number"
        moments, rows = _read(asked, alike, "at"), None
        if len(moments) and len(events) and moments.times.dtype != events.times.dtype:
            raise InputError("`at` and the frame mix dates and plain numbers; give both alike")
        if events.keys is not None and not has_keys:
            names = events.keys.unique().sort()
            if (count := len(names) * len(moments)) > _MOST_ANSWERS:
                raise InputError(
                    f"`at` asks for {count:,} forecasts, one for each key at each time, and the "
                    f"limit is {_MOST_ANSWERS:,}; give it as a frame with the keys that you want"
                )
            rows, which = np.divmod(np.arange(count), len(names))
            moments = replace(moments.take(rows), keys=names[which], places=np.arange(count) + 1)
        keys = pl.Series(dtype=pl.String).clear(len(moments))
        questions = Questions(moments.times, keys if moments.keys is None else moments.keys)
        batches = self._records(events, _Lane(self._run, questions))
        identities = [batch.identity for batch in batches if batch.identity is not None]
        answered = join_frames(identities).with_row_index("source")
        found = questions.asked.join(
            answered.cast({"time": pl.Int64}),
            ["time", "key"], "left", nulls_equal=True, maintain_order="left",
        )  # fmt: skip
        return _with_identity(_frame_of(batches)[found["source"]], moments, len(moments)), rows

    def _records(self, events: EventBatch, lane: "_Lane") -> list[RecordBatch]:
        batches: list[RecordBatch] = []
        self._run.lanes = {None: lane}
        with closing(lane):
            for first in range(0, max(len(events), 1), BATCH_ROWS):
                self._progress(f"{first:,} of {len(events):,} rows")
                batches += lane.process(events.take(slice(first, first + BATCH_ROWS)))
            batches += lane.finish()
        self._conclude()
        return [batch for batch in batches if len(batch.frame)] or batches[:1]


class _Lane(ThreadedLane):
    """With questions for its ticks, if there are any. Those after the last event count too.

    Attributes:
        places: in pieces, those of the events that have had records, in the records' order.
    """

    def __init__(self, run: PipelineRun, questions: Questions | None = None) -> None:
        super().__init__(run)
        self.places, self._questions = [np.arange(0)], questions
        if questions is not None:
            self._stages.recorder.ticks = questions

    def _batch(self, pieces: list[RecordPiece], *others: Any, **named: Any) -> Records:
        self.places += [piece.places for piece in pieces if piece.places is not None]
        return super()._batch(pieces, *others, **named)

    def _finish(self) -> Iterator[Outcome]:
        yield from super()._finish()
        if (questions := self._questions) and questions.latest is not None and len(questions.times):
            yield from self._stages.recorder.tick(questions.times[-1].item(), inclusive=True)


def _frame_of(batches: list[RecordBatch]) -> pl.DataFrame:
    return join_frames([batch.frame for batch in batches])


def _read(rows: Any, reading: Reading, name: str) -> EventBatch:
    reading.name, reading.finite = name, True
    events = read_in_memory(rows, reading) if len(rows) else NO_EVENTS
    if len(events) and events.places.max() > len(rows):
        raise InputError(f"{name} has several times in one row; give each a row of its own")
    return events


def _in_time_order(events: EventBatch) -> EventBatch:
    """Rows of one time keep their order."""
    is_sorted = not (events.times[1:] < events.times[:-1]).any()
    return events if is_sorted else events.take(np.argsort(events.times, kind="stable"))


def _index_of(places: Ints, size: int) -> Ints:
    """For each row, where it stands among the places, which count from 1; -1 if it is absent."""
    found = np.full(size, -1)
    found[places - 1] = np.arange(len(places))
    return found


def _filled_from_above(sources: Ints, events: EventBatch) -> Ints:
    """Each -1 becomes the last entry before it of the same key and type."""
    labels = [column for column in (events.keys, events.types) if column is not None]
    filled = pl.when(pl.first() >= 0).then(pl.first()).forward_fill()
    table = pl.DataFrame({str(k): column for k, column in enumerate([sources, *labels])})
    filled = filled.over(table.columns[1:]) if labels else filled
    return table.select(filled.fill_null(-1)).to_series().to_numpy()


def _gathered(frame: pl.DataFrame, sources: Ints) -> pl.DataFrame:
    """Those rows, and nulls for each -1."""
    if len(sources) == len(frame) and (sources == np.arange(len(frame))).all():
        return frame
    rows = pl.Series(sources).cast(pl.UInt32, strict=False)
    # A column of nulls, as the keys of a single stream are, is dearest to gather and needs none.
    empty = [column.clear(len(rows)) for column in frame if column.null_count() == len(frame)]
    gathered = frame.drop(column.name for column in empty).rechunk()[rows]
    return pl.DataFrame([*gathered, *empty]).select(frame.columns)


def _with_identity(records: pl.DataFrame, rows: EventBatch, size: int) -> pl.DataFrame:
    """With each row's own key and time, also where it has no forecast."""
    of_rows = {"key": rows.keys, "time": rows.written}
    columns = {name: part for name, part in of_rows.items() if part is not None and name in records}
    if not columns:
        return records
    return records.with_columns(_gathered(pl.DataFrame(columns), _index_of(rows.places, size)))
