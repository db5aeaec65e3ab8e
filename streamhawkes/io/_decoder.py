"""Between another system's messages or rows and our batches: what an adapter needs of io."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import groupby
from typing import Any

import numpy as np
import polars as pl

from streamhawkes.io._batch import NO_EVENTS, EventBatch
from streamhawkes.io._reading import Column, Reading, TimeColumns, Where, quote
from streamhawkes.io.formats import MAX_LINE, Block, Converter, Items, JsonLines, as_feed, as_utf8
from streamhawkes.io.sinks import encode
from streamhawkes.io.times import TimeReader


class Decoder:
    """Turns an adapter's messages or frames into events, by the rules by which files are read.

    Use one for each stream, since it remembers what earlier times have shown, such as their unit.
    A bad message becomes a dead letter of the batch, and never an error.

    Args:
        name: the stream, as errors name it; nothing is logged for one without a name.
        counted: the word for a message's number in errors, such as "offset".
        settled: to go on after a restart, what `settled()` gave before it.
        time, key, type, mark, where, time_unit, time_format, time_zone: as for `read_events`.
        whole_rows: whether a batch also has all the plain fields of its messages, as `columns`.
        keep: with `whole_rows`, only these fields, with their JSON types and null where absent.
        covariate: the fields that a model's effects need. Messages that `where` leaves out are then
            passed on too, for their values alone.

    >>> decoder = Decoder("trades", "offset", key="symbol")
    >>> (batch,) = decoder.messages([b'{"time": 1.5, "symbol": "A"}'], places=[7])
    >>> batch.times.tolist(), batch.keys.to_list()
    ([1.5], ['A'])
    """

    def __init__(
        self,
        name: str,
        counted: str,
        settled: Any = None,
        *,
        time: TimeColumns | None = None,
        key: Column | None = None,
        type: Column | None = None,
        mark: Column | None = None,
        where: Where | None = None,
        time_unit: str | None = None,
        time_format: str | None = None,
        time_zone: str | None = None,
        whole_rows: bool = False,
        keep: Sequence[str] = (),
        covariate: Sequence[str] = (),
    ) -> None:
        options = Reading.options_among(locals())
        self._reading = reading = Reading(finite=False, tolerant=True, unending=True, **options)
        self._time_reader = time_reader = TimeReader(reading)
        if settled is not None:
            time_reader.settle(settled)
        self._lines = JsonLines(reading, messages=True)
        self._converter = Converter(reading, time_reader)
        self._items = Items(reading, time_reader)

    def settled(self) -> Any:
        """What the times so far have settled, such as their unit, as JSON can hold it."""
        return self._time_reader.settled()

    def rows(self, frame: Any) -> EventBatch:
        """The events of a polars or pandas data frame."""
        items: Any = as_feed(frame)
        return EventBatch.concat([NO_EVENTS, *self._items.feed(items)])

    def messages(
        self,
        values: Sequence[bytes],
        places: Sequence[int],
        decode: Callable[[bytes], Any] | None = None,
        fields: Sequence[Mapping[str, Any]] | None = None,
    ) -> list[EventBatch]:
        """The events of messages that each hold a JSON object or a time, as one batch or more.

        Args:
            values: the messages.
            places: the messages' numbers, which increase.
            decode: makes a mapping or a time of a value that is not JSON. It may raise.
            fields: more fields for each message, such as those of its envelope.
        """
        if decode is not None:
            values = [self._as_json(decode, *pair) for pair in zip(values, places, strict=True)]
            rows = [row for row, value in enumerate(values) if value]
            values, places = [values[row] for row in rows], [places[row] for row in rows]
            fields = fields and [fields[row] for row in rows]
        if fields:
            values = [_joined(*pair) for pair in zip(fields, values, strict=True)]
        batches = list(self._read(values, np.array(places, np.int64))) or [NO_EVENTS]
        runs = groupby(
            batches, lambda batch: (batch.written.dtype, getattr(batch.columns, "dtypes", None))
        )
        return [EventBatch.concat(list(run)) for _, run in runs]

    def _read(self, values: Sequence[bytes], places: np.ndarray) -> Iterator[EventBatch]:
        """Many messages at a time, as the lines of one block."""
        if max(map(len, values), default=0) > MAX_LINE:
            fits = np.array([len(value) <= MAX_LINE for value in values])
            for row in np.flatnonzero(~fits).tolist():
                problem = "it is longer than the limit of 1 MiB; send one event a message"
                self._reading.refuse(problem, places[row], values[row])
            values, places = [value for value in values if len(value) <= MAX_LINE], places[fits]
        data = b"\n".join([*values, b""])
        if data.count(b"\n") > len(values):
            data = b"".join(value.replace(b"\n", b" ") + b"\n" for value in values)
        for rows in self._lines.feed(Block(as_utf8(data), 0, len(values), places)):
            yield from self._converter.feed(rows)
        yield from self._converter.letters()

    def _as_json(self, decode: Callable[[bytes], Any], value: bytes, place: int) -> bytes:
        try:
            return json.dumps(decode(value), default=str).encode()
        except Exception as error:  # The user's decoder may raise anything at a bad message.
            problem = f"decode raised {type(error).__name__}: {quote(error)}; check the message"
            self._reading.refuse(problem, place, value)
            return b""


_compact = json.JSONEncoder(ensure_ascii=False, separators=(",", ":")).encode


def _joined(fields: Mapping[str, Any], value: bytes) -> bytes:
    """A JSON object with more fields, without parsing it. A bare value becomes its time."""
    head, value = _compact(fields)[:-1].encode(), value.strip()
    if not value.startswith(b"{"):
        return b'%s,"time":%s}' % (head, value)
    return head + (b"}" if value[1:].strip() == b"}" else b"," + value[1:])


def encode_records(frame: pl.DataFrame) -> list[bytes]:
    """Each row of a `RecordBatch.frame` as one JSON object, as a file's line has it, for a sink.

    >>> encode_records(pl.DataFrame({"seq": [1], "intensity": [0.5]}))
    [b'{"seq":1,"intensity":0.5}']
    """
    return encode(frame, "jsonl").split(b"\n")[:-1]
