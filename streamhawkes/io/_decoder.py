"""Between another system's messages or rows and our batches: what an adapter needs of io."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import groupby
from typing import Any

import numpy as np
import polars as pl

from streamhawkes.io._batch import NO_EVENTS, EventBatch
from streamhawkes.io._reading import Reading, quote
from streamhawkes.io.formats import MAX_LINE, Block, Converter, Items, JsonLines, as_feed, as_utf8
from streamhawkes.io.sinks import encode
from streamhawkes.io.times import Clock


class Decoder:
    """Reads the events of one live stream as those of a file are; a bad one is a dead letter.

    Args:
        name: the stream, as messages name it; nothing is logged for one without a name.
        counted: what its places count, such as offsets.
        settled: what `settled` gave when the stream was left.
        **input_options: `time`, `key`, `type`, `mark`, `where`, `time_unit`, `time_format` and
            `time_zone`, as for `read_events`.
    """

    def __init__(self, name: str, counted: str, settled: Any = None, **input_options: Any) -> None:
        self._reading = reading = Reading(
            name=name, counted=counted, finite=False, tolerant=True, unending=True, **input_options
        )
        self._clock = clock = Clock(reading)
        if settled is not None:
            clock.settle(settled)
        self._lines, self._converter = JsonLines(reading, True), Converter(reading, clock)
        self._items = Items(reading, clock)

    def settled(self) -> Any:
        """What the times so far have settled, such as their unit, as JSON can hold it."""
        return self._clock.settled()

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
        runs = groupby(batches, lambda batch: batch.written.dtype)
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
    head, value = _compact(fields)[:-1].encode(), value.strip()
    if not value.startswith(b"{"):
        return b'%s,"time":%s}' % (head, value)
    return head + (b"}" if value[1:].strip() == b"}" else b"," + value[1:])


def encode_records(frame: pl.DataFrame) -> list[bytes]:
    """Each record as one JSON object, as a line of a file has it."""
    return encode(frame, "jsonl").split(b"\n")[:-1]
