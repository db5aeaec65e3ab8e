"""The one parser of bytes: fed chunks that are cut anywhere, it yields the events they finish."""

import io
import json
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import IO

from streamhawkes._base import InputError, printable
from streamhawkes.io._batch import EventBatch
from streamhawkes.io._reading import Reading
from streamhawkes.io.formats._archives import ZIP, members
from streamhawkes.io.formats._compression import SUFFIX, Decompressor, GrowthLimit, codec_of
from streamhawkes.io.formats._converter import Converter
from streamhawkes.io.formats._delimited import Delimited
from streamhawkes.io.formats._document import Document
from streamhawkes.io.formats._jsonl import DECODER, JsonLines
from streamhawkes.io.formats._layout import Header
from streamhawkes.io.formats._lines import CHUNK_BYTES, MAX_LINE, NO_LINES, Block, Lines
from streamhawkes.io.formats._parquet import MAGIC, parquet_rows
from streamhawkes.io.formats._rows import Rows
from streamhawkes.io.times import TimeReader

SUFFIXES = {".csv": "csv", ".parquet": "parquet"}
SUFFIXES |= dict.fromkeys((".jsonl", ".ndjson", ".json"), "jsonl")
MAX_HELD = 1 << 30
_PREAMBLE = re.compile(rb"(?:\s++|#.*+)*+")
# A log's line may begin with a bracket too.
_JSON = re.compile(
    _PREAMBLE.pattern
    + rb'(?:\{|\[\s*+(?:[{\["\]]|\Z|-?[\d.eE+-]++\s*+(?:,\s*+(?:[-\d"ntf{\[]|\Z)|\]\s*?(?:\n|\Z))))'
)
_LATE_JSON = re.compile(rb'(?:.*\n){0,2}\{".*\}\n(?:\{|\Z)')
_XML = re.compile(
    rb"\s*<(?:\?xml|!--|!doctype|[a-z][\w:.-]*(?:\s+[\w:]+=[\"']|>\s*(?:<[a-z]|$)))", re.I
)
_SHORT_LINE = re.compile(rb"[ -~]+[\r\n]")
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "a workbook of the old kind, or with a password; save it as xlsx or CSV",
    b"\x93NUM": "a NumPy array; load it, and give the array",
    b"7z\xbc\xaf": "a 7z archive; unpack it first",
    b"Rar!": "a rar archive; unpack it first",
    b"\x04\x22\x4d\x18": "compressed with lz4; unpack it first",
}


def format_of(name: str) -> str | None:
    """The format that a file's suffix stands for, also under .gz."""
    return SUFFIXES.get(Path(name.lower().removesuffix(".gz")).suffix)


class Parser:
    """Bytes to events. An `InputError` comes after the events before its cause.

    Delimited text that has no header is read with `header`, if its rows fit.
    """

    def __init__(
        self, reading: Reading, time_reader: TimeReader, header: Header | None = None
    ) -> None:
        self._reading, self._converter = reading, Converter(reading, time_reader)
        self._content = _Content(reading, header, GrowthLimit(reading))

    @property
    def header(self) -> Header | None:
        """The last header that there was."""
        return self._content.header

    @property
    def lines(self) -> Lines | None:
        """What cuts the lines, if they are plain text and no row waits for a later one."""
        return None if self._converter.is_holding else self._content.plain_lines

    def feed(self, chunks: Iterable[bytes]) -> Iterator[EventBatch]:
        yield from self._convert(self._content.feed(b"".join(chunks), last=False))
        yield from self._converter.letters()

    def finish(self) -> Iterator[EventBatch]:
        """The events that wait for the end of the input, such as a last line without its end."""
        yield from self._convert(self._content.feed(b"", last=True))
        yield from self._converter.finish()

    def feed_file(self, path: Path) -> Iterator[EventBatch]:
        """The events of a whole regular file, which is read as the one before it was."""
        content = _Content(self._reading, self.header, GrowthLimit(self._reading))
        with path.open("rb") as file:
            yield from self._convert(content.read(path, file))
        self._content = _Content(self._reading, content.header, GrowthLimit(self._reading))

    def _convert(self, source: Iterator[Rows]) -> Iterator[EventBatch]:
        while not self._reading.abandoned():
            try:
                rows = next(source, None)
            except InputError:
                with suppress(InputError):
                    yield from self._converter.flush()
                raise
            if rows is None:
                return
            yield from self._converter.feed(rows)


class _Content:
    """The rows of one file, whatever it is packed in and whatever its format.

    Args:
        nested: whether it is in an archive.
    """

    def __init__(
        self, reading: Reading, header: Header | None, growth: GrowthLimit, nested: bool = False
    ) -> None:
        self._reading, self._header, self._growth, self._nested = reading, header, growth, nested
        self._named = format_of(SUFFIX.sub("", reading.part or reading.name))
        self._head = b""
        self._started = self._sniffed = False
        self._decompressor: Decompressor | None = None
        self._held: io.BytesIO | None = None
        self._lines: Lines | None = None
        self._table: Delimited | JsonLines | None = None
        self._document: Document | None = None
        self._opening = NO_LINES

    @property
    def header(self) -> Header | None:
        return self._table.header if isinstance(self._table, Delimited) else self._header

    @property
    def plain_lines(self) -> Lines | None:
        table = self._table
        is_idle = table.is_between_rows if isinstance(table, Delimited) else table is not None
        return self._lines if is_idle and self._decompressor is None else None

    def read(self, path: Path, file: IO[bytes]) -> Iterator[Rows]:
        """The rows of a regular file, of which Parquet and archives need not be held in memory."""
        head = file.read(4)
        if head == ZIP or (head == MAGIC and self._reading.format in (None, "parquet")):
            self._growth.packed = file.seek(0, 2)
            if head == ZIP:
                yield from self._unzip(file)
            else:
                yield from parquet_rows(path, self._reading, self._growth)
            return
        if self._reading.member is not None:
            raise self._reading.error(f"{path} is not a zip archive or a workbook; check the path")
        file.seek(0)
        while (chunk := file.read(CHUNK_BYTES)) and not self._reading.abandoned():
            yield from self.feed(chunk, last=False)
        yield from self.feed(b"", last=True)

    def feed(self, data: bytes, *, last: bool) -> Iterator[Rows]:
        if not self._started:
            data, self._head = self._head + data, b""
            if len(data) < 8 and not last and not _SHORT_LINE.match(data):
                self._head = data
                return
            self._started = True
            if codec := codec_of(data):
                self._decompressor = Decompressor(
                    codec, self._reading, self._growth, not self._nested
                )
        if self._decompressor is None and not self._nested:
            self._growth.packed += len(data)
        for piece in [data] if self._decompressor is None else self._decompressor.feed(data, last):
            if self._reading.abandoned():
                return
            yield from self._parse(piece, last=False)
        if last and not self._reading.abandoned():
            yield from self._parse(b"", last=True)
            if isinstance(self._table, Delimited):
                yield from self._table.finish()

    def _parse(self, data: bytes, *, last: bool) -> Iterator[Rows]:
        if self._lines is None and self._held is None:
            data, self._head = self._head + data, b""
            # Four bytes tell the encoding, but the whole first line may be shorter.
            if len(data) < 4 and not last and not _SHORT_LINE.match(data):
                self._head = data
                return
            self._open(data)
        if self._lines is not None:
            yield from self._parse_text(self._lines, self._lines.decoded(data, last), last)
        elif self._held is not None:
            # Their indices are at the end, so Parquet and zip from a pipe have to be held whole.
            if self._held.tell() + self._held.write(data) > MAX_HELD:
                raise self._reading.error("it is over the limit of 1 GiB; give it as a plain file")
            if last and (whole := self._held.getvalue()).startswith(ZIP):
                yield from self._unzip(self._held)
            elif last:
                yield from parquet_rows(whole, self._reading, self._growth)

    def _open(self, data: bytes) -> None:
        head = data[:4]
        if head in _FOREIGN or data[257:262] == b"ustar":
            raise self._reading.error(
                f"it is {_FOREIGN.get(head, 'a tar archive; unpack it first')}"
            )
        evident = "parquet" if head == MAGIC else self._named
        if head == ZIP or (head and (self._reading.format or evident) == "parquet"):
            self._held = io.BytesIO()
        else:
            self._lines = Lines(self._reading, head)

    def _unzip(self, file: IO[bytes]) -> Iterator[Rows]:
        reading, part = self._reading, self._reading.part
        outer = part or reading.name.removesuffix(f"/{reading.member}")
        for name, chunks in members(file, reading, self._growth, self._nested):
            reading.part = f"{outer}/{printable(name)}"
            content = _Content(reading, self._header, self._growth, nested=True)
            for chunk in chunks:
                if reading.abandoned():
                    return
                yield from content.feed(chunk, last=False)
            yield from content.feed(b"", last=True)
            self._header, reading.part = content.header, part

    def _parse_text(self, lines: Lines, data: bytes, last: bool) -> Iterator[Rows]:
        if not self._sniffed:
            data, self._head = self._head + data, b""
            if (is_document := self._is_document(data, last)) is None:
                self._head = data
                return
            self._sniffed, self._document = True, Document(self._reading) if is_document else None
        if self._document is not None:
            yield from self._document.feed(data, last)
            return
        for block in chain(lines.feed(data, last), [None] * last):
            if self._table is None:
                self._opening = self._opening if block is None else self._opening + block
                opening = self._opening
                blank = (
                    _PREAMBLE.fullmatch((block or opening).data) and len(opening.data) < MAX_LINE
                )
                # A file of one line is a whole document, and not the first of many records.
                if blank or (self._reading.finite and opening.count == 1 and block is not None):
                    continue
                block, self._opening = opening, NO_LINES
                self._table = self._table_for(block)
            if block is None:
                return
            if isinstance(self._table, Delimited) and self._hides_json(self._table, block):
                block, self._table = self._table.held + block, JsonLines(self._reading)
            yield from self._table.feed(block)

    def _is_document(self, data: bytes, last: bool) -> bool | None:
        """Whether it is JSON whose first value is not on one line; None while that is not known."""
        reading, text = self._reading, data.removeprefix(b"\xef\xbb\xbf").lstrip()
        if reading.format not in (None, "json") or reading.match is not None:
            return False
        if len(data) > MAX_LINE:
            last = True
        if not text or b"\xef\xbb\xbf".startswith(data):
            return False if last else None
        line, *rest = re.split(rb"[\r\n]", text[: MAX_LINE + 1], maxsplit=1)
        if text[:1] not in b"[{" or not (rest or last):
            return None if text[:1] in b"[{" else False
        if not _JSON.match(line + b"\n"):
            return reading.format == "json"
        with suppress(json.JSONDecodeError, RecursionError):
            DECODER.decode(line.decode(errors="replace"))
            return False
        # A feed of one object a line may begin with a line that is cut, or too long.
        opens = line.rstrip().endswith((b"{", b"["))
        lines_of_objects = line.startswith(b"{") and rest and rest[0].lstrip().startswith(b'{"')
        may_be_cut = line.startswith(b"{") and reading.tolerant and not reading.finite
        return reading.format == "json" or opens or not (lines_of_objects or may_be_cut)

    def _hides_json(self, table: Delimited, block: Block) -> bool:
        """Whether the input is JSON Lines after all, with bad lines at its start."""
        reading = self._reading
        open_to_doubt = reading.tolerant and reading.format is None and reading.match is None
        if not open_to_doubt or self._named or table.held.count + 1 < block.first:
            return False
        return bool(_LATE_JSON.match(block.data))

    def _table_for(self, block: Block) -> Delimited | JsonLines:
        if _XML.match(block.data) and self._reading.format is self._reading.match is None:
            raise self._reading.error(
                "it is XML or HTML, which is not read; export CSV or JSON, or pick the lines that "
                "hold the events' times with `match`"
            )
        evident = "jsonl" if _JSON.match(block.data) else self._named
        if (self._reading.format or evident) in ("json", "jsonl") and self._reading.match is None:
            return JsonLines(self._reading)
        return Delimited(self._reading, self._header)
