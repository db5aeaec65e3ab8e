"""Rows from delimited text. polars parses regular blocks and Python the rest, to one result."""

import re
from collections import deque
from collections.abc import Iterator
from itertools import islice

import numpy as np
import polars as pl

from streamhawkes._base import Ints, counted
from streamhawkes.io._reading import Reading, quote
from streamhawkes.io.columns import Choice, choose, fold
from streamhawkes.io.formats import _quoting
from streamhawkes.io.formats._layout import Header, LayoutFinder, TableLayout
from streamhawkes.io.formats._lines import FEW_LINES, MAX_LINE, NO_LINES, TOO_LONG, Block
from streamhawkes.io.formats._log import Log
from streamhawkes.io.formats._rows import Rows, has_gaps
from streamhawkes.io.times import kind_of


class Delimited:
    """Finds the layout in the first lines, then reads the rows below them.

    Attributes:
        held: the lines so far, until the layout is known.
        header: its own, or else the one of an earlier file.
    """

    def __init__(self, reading: Reading, header: Header | None = None) -> None:
        self._reading, self.header = reading, header
        self._finder = LayoutFinder(reading, header)
        self._table: _TableReader | Log | None = None
        if reading.format == "log" or reading.match is not None:
            self._table = Log(reading)
        self.held = NO_LINES

    @property
    def is_between_rows(self) -> bool:
        """Whether the next line would be read just as the one after the first row was."""
        return isinstance(self._table, Log) or bool(self._table and self._table.is_as_at_first)

    def feed(self, block: Block) -> Iterator[Rows]:
        if self._table is not None:
            yield from self._table.feed(block)
            return
        self.held += block
        for match in re.finditer(b"(.*)\n", block.data):
            line = match[1].decode()
            # Loggers pad names with NULs, but text has no other control characters beside them.
            if "\0" in line and re.search("[\x01-\x08\x0e-\x1f]|\0.\0.\0", line):
                raise self._reading.error(
                    "it is not text; give CSV, JSON Lines or Parquet, or pass `encoding`"
                )
            if layout := self._finder.add(line.replace("\0", "")):
                yield from self._begin(layout)
                return

    def finish(self) -> Iterator[Rows]:
        if self._table is None:
            yield from self._begin(self._finder.finish())
        if self._table is not None:
            yield from self._table.finish()

    def _begin(self, layout: TableLayout) -> Iterator[Rows]:
        held, self.held = self.held.after(layout.start), NO_LINES
        if layout.is_log:
            self._table = Log(self._reading)
            yield from self._table.feed(held)
        if not layout.names:
            return
        if any(layout.names):
            self.header = Header(layout.delimiter, layout.names)
        if layout.titles:
            self._reading.note(f"skipped {counted(layout.titles, 'line')} of title above the table")
        if any(layout.names) and not layout.names[-1] and any(layout.first[-1:]):
            self._reading.note("the first row has more fields than the header has names")
        self._table = _TableReader(layout, self._reading)
        yield from self._table.feed(held)


class _TableReader:
    """Reads the rows below a header. A quoted field may run over lines, which wait in `_open`."""

    def __init__(self, layout: TableLayout, reading: Reading) -> None:
        self._layout = layout
        self._reading = reading
        self._choice: Choice = choose(
            layout.names, layout.first, reading, commas=layout.delimiter == ","
        )
        self._schema = {str(index): pl.String for index in self._choice.used}
        self._time_type = _time_type(layout, self._choice, reading)
        self._open: list[str] = []
        self._waiting: deque[tuple[int, str]] = deque()
        self._open_size = 0
        self._start = self._hopeless = 0
        self._comments = self._repeats = 0
        self._above = {
            _without_digits(line) for line in layout.above if re.search("[A-Za-z]", line)
        }
        self._at = self._choice.used
        name = layout.names[self._choice.time[0]]
        self._header = next(
            (_without_digits(line) for line in layout.above[::-1] if name and name in line), None
        )
        self._time_name = fold(layout.names[self._choice.time[0]])

    @property
    def is_as_at_first(self) -> bool:
        return not self._open and self._at == self._choice.used

    def feed(self, block: Block) -> Iterator[Rows]:
        while self._open and block.first != self._start + len(self._open):
            self._give_up()  # A line between was refused, so the quote cannot run over it.
            yield from self._parse_waiting(None)
        frame = self._parse_regular(block)
        if frame is None and block.count >= FEW_LINES and not self._open and b'"' not in block.data:
            block = block.without(f"[{_quoting.PADDING}\\x{ord(self._layout.delimiter):02x}]*")
            count, block = block.count, block.without(self._layout.comment_line)
            self._comments += count - block.count
            frame = self._parse_regular(block)
        if frame is not None:
            yield self._rows(frame, block.places, block)
        else:
            self._waiting.extend(zip(block.places.tolist(), block.lines, strict=True))
            yield from self._parse_waiting(None if self._open else block)

    def finish(self) -> Iterator[Rows]:
        while self._open:
            self._give_up()
            yield from self._parse_waiting(None)
        if self._comments:
            self._reading.note(f"skipped {counted(self._comments, 'comment line')} among the rows")
        if self._repeats:
            self._reading.note(f"skipped {counted(self._repeats, 'line')} of repeated header")

    def _parse_waiting(self, block: Block | None) -> Iterator[Rows]:
        records, places = [], []
        try:
            for fields in self._records():
                fields += [""] * (max(self._at) + 1 - len(fields))
                records.append([fields[index] for index in self._at])
                places.append(self._start)
        finally:  # The rows before a fault come before its error.
            if records:
                columns = dict(zip(self._schema, zip(*records, strict=True), strict=True))
                frame = pl.DataFrame(columns, self._schema)
                yield self._rows(frame, np.array(places, np.int64), block)

    def _rows(self, frame: pl.DataFrame, places: Ints, block: Block | None) -> Rows:
        damaged, semicolons = block is None or block.damaged, self._layout.delimiter == ";"
        return Rows(frame, places, self._choice, damaged, semicolons=semicolons, block=block)

    def _give_up(self, problem: str | None = None) -> None:
        """Refuse the line whose quote is open. The lines that it swallowed are read again."""
        (line, *swallowed), self._open = self._open, []
        self._hopeless = max(self._hopeless, self._start + len(swallowed) * (len(swallowed) > 1000))
        problem = problem or f"a quote in {quote(line)} is not closed; close it, or remove it"
        self._reading.refuse(problem, self._start, line)
        self._waiting.extendleft(reversed(list(enumerate(swallowed, self._start + 1))))

    def _records(self) -> Iterator[list[str]]:
        """The fields of each record that is not blank. `_start` is the line on which it began."""
        delimiter = self._layout.delimiter
        while self._waiting:
            number, line = self._waiting.popleft()
            if self._open:
                self._open.append(line)
                self._open_size += len(line) + 1
                if self._open_size > MAX_LINE:
                    self._give_up(TOO_LONG)
                    continue
                if '"' not in line.replace('""', "") or _quoting.stays_open(line, delimiter):
                    continue
                line = "\n".join(self._open)
            elif "#" in line and self._layout.comment.match(line):
                self._comments += 1
                continue
            else:
                self._start = number
            try:
                fields = _quoting.split(line, delimiter)
            except _quoting.OpenQuote:
                self._open, self._open_size = self._open or [line], len(line)
                # Waiting for the quote's end would hold up a live feed, and searching the lines
                # that a long quote has swallowed would take quadratic time.
                if number < self._hopeless or (self._reading.tolerant and not self._reading.finite):
                    self._give_up()
                continue
            except _quoting.StrayQuote:
                self._give_up()
                continue
            self._open = []
            if any(fields) and not self._is_header(line, fields):
                yield fields

    def _is_header(self, line: str, fields: list[str]) -> bool:
        """Whether a line is a title or a header again. Its columns may be in another order."""
        time = fields[self._at[self._choice.used.index(self._choice.time[0])] :][:1]
        if time and time[0][:1].isdigit() and line not in self._layout.above:
            return False
        found = [fold(field.replace("\0", "")) for field in fields]
        names = [fold(self._layout.names[index]) for index in self._choice.used]
        is_header = self._time_name and all(name in found for name in names if name)
        if is_header and not any(map(kind_of, fields)):
            pairs = zip(names, self._choice.used, strict=True)
            same = found == [fold(name) for name in self._layout.names][: len(found)]
            self._at = [found.index(name) if name and not same else i for name, i in pairs]
            self._repeats += 1
            return True
        is_above = _without_digits(line.replace("\0", "")) in self._above
        if self._layout.titles and not any(map(kind_of, fields)):
            # Another export's title is known by the header that follows it.
            below = (text for _, text in islice(self._waiting, self._layout.titles + 1))
            is_above = is_above or any(_without_digits(text) == self._header for text in below)
        self._repeats += is_above
        return is_above

    def _parse_regular(self, block: Block) -> pl.DataFrame | None:
        """The block by polars, if every line is one row. On stray quotes it would drop rows."""
        data, delimiter = block.data, self._layout.delimiter
        if self._open or block.count < FEW_LINES or self._at != self._choice.used:
            return None
        if b"#" in data and block.contains(r"(?m)^\s*#"):
            return None
        if delimiter == _quoting.SPACES and block.contains(r"(?m)^[ \xa0]|  |\t"):
            return None
        if b'"' in data and not block.contains(_quoting.plain_quoting(delimiter)):
            return None
        time = str(self._choice.time[0])
        schema = {str(index): pl.String() for index in range(self._choice.used[-1] + 1)}
        frame = pl.read_csv(
            delimiter.join(schema).encode() + b"\n" + data,
            separator=delimiter,
            quote_char='"' if b'"' in data else None,
            schema={**schema, time: self._time_type},
            columns=list(self._schema),
            ignore_errors=True,
            truncate_ragged_lines=True,
        )
        if self._time_type != pl.String and not np.isfinite(frame[time].to_numpy()).all():
            self._time_type = pl.String()
            return self._parse_regular(block)
        if b" " in data or (delimiter != "\t" and b"\t" in data) or not data.isascii():
            frame = frame.with_columns(pl.col(pl.String).str.strip_chars(_quoting.PADDING))
        if len(frame) != block.count or (times := frame[time]).has_nulls():
            return None
        if self._time_type != pl.String or "0" <= str(times.min()) <= str(times.max()) < ":":
            return frame
        # Only the whole line can tell a blank row from one that lacks its time, and a time without
        # a digit may be a header again.
        doubtful = has_gaps(times) or (self._above and not times.str.contains("[0-9]").all())
        return None if doubtful else frame


def _without_digits(line: str) -> str:
    """A title, so that another logger's or another day's compares equal."""
    bare = re.sub(r"\d+", "", line).strip()
    return line if len(bare) < 8 or not re.search("[A-Za-z]{3}", bare) else bare


def _time_type(layout: TableLayout, choice: Choice, reading: Reading) -> pl.DataType:
    """The type in which polars may parse the times: a numeric one where that loses nothing."""
    index = choice.time[0]
    only_time = len(choice.time) == 1 and index not in choice.labels and not choice.where
    # Leading zeros are a sign of HHMMSS.
    only_time = only_time and not re.match("0[0-9]", "".join(layout.first[index:][:1]))
    if only_time and reading.time_format is None and index < len(layout.first):
        first = layout.first[index]
        kind = kind_of(first)
        if first.isdecimal() and kind in ("number", "epoch"):
            return pl.Int64()
        if "." in first and kind == "number" and reading.time_unit is None:
            return pl.Float64()
    return pl.String()
