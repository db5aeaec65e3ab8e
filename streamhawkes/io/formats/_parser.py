"""The one parser of bytes: fed chunks that are cut anywhere, it yields the events they finish."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from streamhawkes.io._batch import EventBatch
from streamhawkes.io._reading import Reading
from streamhawkes.io.formats._delimited import Delimited
from streamhawkes.io.formats._jsonl import JsonLines
from streamhawkes.io.formats._layout import Header
from streamhawkes.io.formats._lines import MAX_LINE, NO_LINES, Block, Lines
from streamhawkes.io.formats._packed import Growth, Inflater, codec_of
from streamhawkes.io.formats._parquet import MAGIC, parquet_rows
from streamhawkes.io.formats._rows import Converter, Rows
from streamhawkes.io.times import Clock

SUFFIXES = {
    ".csv": "csv",
    ".jsonl": "jsonl",
    ".ndjson": "jsonl",
    ".json": "jsonl",
    ".parquet": "parquet",
}
MAX_HELD = 1 << 30
_PREAMBLE = re.compile(rb"(?:\s++|#.*+)*+")
_JSON = re.compile(_PREAMBLE.pattern + rb"(?:\{|\[ *[{\n])")
_LATE_JSON = re.compile(rb'(?:.*\n){0,2}\{".*\}\n(?:\{|\Z)')
_FOREIGN = {
    b"PK\x03\x04": "a zip archive or a workbook",
    b"\xd0\xcf\x11\xe0": "a workbook",
    b"\x93NUM": "a NumPy array",
}


def format_of(name: str) -> str | None:
    """The format that a file's suffix stands for, also under .gz."""
    return SUFFIXES.get(Path(name.lower().removesuffix(".gz")).suffix)


class Parser:
    """Bytes to events. An `InputError` comes after the events before its cause.

    Delimited text that has no header is read with `header`, if its rows fit.
    """

    def __init__(self, reading: Reading, clock: Clock, header: Header | None = None) -> None:
        self._reading, self._header = reading, header
        self._converter = Converter(reading, clock)
        self._head = b""
        self._inflater: Inflater | None = None
        self._parquet: list[bytes] | None = None
        self._lines: Lines | None = None
        self._table: Delimited | JsonLines | None = None
        self._opening = NO_LINES
        self._started = False

    @property
    def header(self) -> Header | None:
        """The last header that there was."""
        return self._table.header if isinstance(self._table, Delimited) else self._header

    def feed(self, chunks: Iterable[bytes]) -> Iterator[EventBatch]:
        for rows in self._unpack(b"".join(chunks), last=False):
            yield from self._converter.feed(rows)
        yield from self._converter.letters()

    def finish(self) -> Iterator[EventBatch]:
        """The events that wait for the end of the input, such as a last line without its end."""
        for rows in self._unpack(b"", last=True):
            yield from self._converter.feed(rows)
        yield from self._converter.finish()

    def _unpack(self, data: bytes, *, last: bool) -> Iterator[Rows]:
        if not self._started:
            data, self._head = self._head + data, b""
            if len(data) < 8 and not last and not re.match(rb"[ -~]+[\r\n]", data):
                self._head = data
                return
            self._started = True
            if codec := codec_of(data):
                self._inflater = Inflater(codec, self._reading, Growth(self._reading), True)
        for piece in [data] if self._inflater is None else self._inflater.feed(data, last):
            if self._reading.abandoned():
                return
            yield from self._parse(piece, last=False)
        if last:
            yield from self._parse(b"", last=True)
            if isinstance(self._table, Delimited):
                yield from self._table.finish()

    def _parse(self, data: bytes, *, last: bool) -> Iterator[Rows]:
        if self._lines is None and self._parquet is None:
            data, self._head = self._head + data, b""
            # Four bytes tell the encoding, but the whole first line may be shorter.
            if len(data) < 4 and not last and not re.match(rb"[ -~]+[\r\n]", data):
                self._head = data
                return
            self._open(data[:4])
        if self._lines is not None:
            for block in self._lines.feed(data, last):
                if self._table is None:
                    self._opening += block
                    if _PREAMBLE.fullmatch(block.data) and len(self._opening.data) < MAX_LINE:
                        continue
                    block, self._opening = self._opening, NO_LINES
                    self._table = self._table_for(block)
                if isinstance(self._table, Delimited) and self._hides_json(self._table, block):
                    block, self._table = self._table.held + block, JsonLines(self._reading)
                yield from self._table.feed(block)
        elif self._parquet is not None:
            # Its index is at the end, so Parquet from a pipe has to be held whole.
            self._parquet.append(data)
            if sum(map(len, self._parquet)) > MAX_HELD:
                raise self._reading.error("it is over the limit of 1 GiB; give it as a plain file")
            if last:
                yield from parquet_rows(b"".join(self._parquet), self._reading)

    def _hides_json(self, table: Delimited, block: Block) -> bool:
        """Whether the input is JSON Lines after all, with bad lines at its start."""
        open_to_doubt = self._reading.tolerant and self._reading.format is None
        if not open_to_doubt or format_of(self._reading.name) or table.held.count + 1 < block.first:
            return False
        return bool(_LATE_JSON.match(block.data))

    def _open(self, head: bytes) -> None:
        if head in _FOREIGN:
            raise self._reading.error(f"it is {_FOREIGN[head]}; unpack it, or save it as CSV")
        given, named = self._reading.format, format_of(self._reading.name)
        if head and (given or ("parquet" if head == MAGIC else named)) == "parquet":
            self._parquet = []
        else:
            self._lines = Lines(self._reading, head)

    def _table_for(self, block: Block) -> Delimited | JsonLines:
        evident = "jsonl" if _JSON.match(block.data) else format_of(self._reading.name)
        if (self._reading.format or evident) == "jsonl":
            return JsonLines(self._reading)
        return Delimited(self._reading, self._header)
