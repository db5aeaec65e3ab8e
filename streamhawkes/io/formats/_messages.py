"""Events from messages that each hold one JSON value, as a broker delivers them."""

from collections.abc import Iterator

import numpy as np

from streamhawkes._base import Ints
from streamhawkes.io._batch import EventBatch
from streamhawkes.io._options import Reading
from streamhawkes.io.formats._jsonl import JsonLines
from streamhawkes.io.formats._lines import MAX_LINE, Block, as_utf8
from streamhawkes.io.formats._rows import Converter
from streamhawkes.io.times import Clock


class Messages:
    """Reads many messages at a time, as the lines of one block.

    Attributes:
        clock: what the times so far have settled, which belongs in a checkpoint.
    """

    def __init__(self, reading: Reading) -> None:
        self.reading, self.clock = reading, Clock(reading)
        self._lines, self._converter = JsonLines(reading), Converter(reading, self.clock)

    def feed(self, values: list[bytes], offsets: Ints) -> Iterator[EventBatch]:
        """The events of messages with these offsets, which increase."""
        if max(map(len, values), default=0) > MAX_LINE:
            fits = np.array([len(value) <= MAX_LINE for value in values])
            for row in np.flatnonzero(~fits):
                problem = "it is longer than the limit of 1 MiB; send one event a message"
                self.reading.refuse(problem, offsets[row], values[row])
            values, offsets = [value for value in values if len(value) <= MAX_LINE], offsets[fits]
        data = b"\n".join([*values, b""])
        if data.count(b"\n") > len(values):
            data = b"".join(value.replace(b"\n", b" ") + b"\n" for value in values)
        for rows in self._lines.feed(Block(as_utf8(data), 0, len(values), offsets)):
            yield from self._converter.feed(rows)
        yield from self._converter.letters()
