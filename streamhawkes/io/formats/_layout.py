"""Finding the delimiter, the header and the first row in the opening lines of a text."""

import re
from dataclasses import dataclass
from typing import NamedTuple

from streamhawkes.io._reading import MAX_COLUMNS, Reading
from streamhawkes.io.formats._columns import fold, names_time
from streamhawkes.io.formats._quoting import ONE_COLUMN, SPACES, OpenQuote, StrayQuote, split
from streamhawkes.io.times import kind_of

_MAX_PREAMBLE = 10_000
_MAX_TITLES = 100
_MAX_FIELDS = 8 * MAX_COLUMNS
_LOOK_AHEAD = 30
_DELIMITERS = ("\t", ";", "|", ",", ONE_COLUMN, SPACES)
_MISSING = {"nan", "inf", "-inf", "na", "n/a", "#n/a", "null"}
# A spreadsheet's failed cells, such as #N/A and #REF!, are bad values and not comments.
_COMMENT = re.compile(r"\s*#(?!N/A|[A-Z/0]+[!?])")
_SPACED_COMMENT = re.compile(r"\s*#(?:\s|$)")


class Header(NamedTuple):
    """What a table leaves to a later file that has no header of its own."""

    delimiter: str
    names: list[str]


@dataclass(frozen=True)
class TableLayout:
    """How a table is written.

    Attributes:
        names: one for each column; "" where the header has none.
        first: the fields of the first row that holds a time.
        start: how many lines come before the rows.
        titles: how many of those are neither header, comment nor blank.
    """

    delimiter: str
    names: list[str]
    first: list[str]
    start: int
    titles: int
    comment: re.Pattern[str]

    @property
    def comment_line(self) -> str:
        """A polars pattern for most comments. It has no look-ahead, so `comment` finds the rest."""
        return r"\s*#(?:\s.*)?" if self.comment is _SPACED_COMMENT else r"\s*#(?:[^A-Z/0].*)?"


class LayoutFinder:
    """Takes lines one at a time until it knows the layout, so that chunks cannot matter.

    The first row is the first line with a number or a date in a field, and a live input is settled
    there. A finite input is read a little further, in case that was a title above a header.
    """

    def __init__(self, reading: Reading, earlier: Header | None = None) -> None:
        self._reading, self._earlier = reading, earlier
        self._delimiters = ("\t", ONE_COLUMN) if reading.format == "tsv" else _DELIMITERS
        key_first = earlier and reading.key and fold(reading.key) == fold(earlier.names[0])
        self._comment = _SPACED_COMMENT if key_first else _COMMENT
        self._lines: list[str] = []
        self._texts: list[int] = []
        self._found: TableLayout | None = None
        self._found_at = self._fields = 0
        self._rows_seen: set[tuple[str, tuple[bool, ...]]] = set()

    def __len__(self) -> int:
        return len(self._lines)

    def add(self, line: str) -> TableLayout | None:
        """The layout, if it is certain with this line."""
        self._lines.append(line)
        if line.strip(' \t,;|"') and not self._comment.match(line):
            if self._is_too_much(line):
                return self.finish()
            layout = self._as_first_row(line)
            if not (any(layout.names) if layout else self._texts):
                layout = self._as_before(line) or layout
            if layout is None:
                self._add_text(line)
            else:
                named = any(names_time(name, self._reading) for name in layout.names)
                pattern = (layout.delimiter, tuple(map(self._is_value, layout.first)))
                if self._found is None or (named and pattern not in self._rows_seen):
                    self._found, self._found_at = layout, len(self)
                    if named or not self._reading.finite:
                        return layout
                self._rows_seen.add(pattern)
                self._texts.clear()
        if self._found is not None:
            return self._found if len(self) >= self._found_at + _LOOK_AHEAD else None
        if len(self._texts) >= _MAX_TITLES:
            return self.finish()
        if len(self) > _MAX_PREAMBLE:
            raise self._reading.error(
                f"the first {_MAX_PREAMBLE:,} lines hold no time; check that it is the right input"
            )
        return None

    def finish(self) -> TableLayout:
        """The best layout from the lines so far, which may hold no time at all."""
        if self._found is not None:
            return self._found
        if not self._texts:
            return TableLayout(ONE_COLUMN, [], [], len(self), 0, self._comment)
        line = self._lines[self._texts[-1]]
        delimiter = next(d for d in (*self._delimiters[:4], ONE_COLUMN) if d in line + ONE_COLUMN)
        header = self._header(delimiter, 1)
        assert header is not None
        names = _split(self._lines[header], delimiter)
        titles = self._texts.index(header)
        return TableLayout(delimiter, names, [], header + 1, titles, self._comment)

    def _is_too_much(self, line: str) -> bool:
        """Whether the lines have more fields than can be looked at in a short time."""
        fields = max(map(line.count, "\t;|, "))
        if max(map(line.count, "\t;|,")) >= MAX_COLUMNS or len(line.split()) > 4 * MAX_COLUMNS:
            limit = f"it has more than the limit of {MAX_COLUMNS:,} columns; write one event a line"
            raise self._reading.error(limit, len(self))
        self._fields += fields
        return self._fields > _MAX_FIELDS and bool(self._found or self._texts)

    def _add_text(self, line: str) -> None:
        self._texts.append(len(self) - 1)
        key = self._reading.key
        if key is not None and fold(key) in {fold(_split(line, d)[0]) for d in self._delimiters}:
            # Rows begin with the key, which may be a hashtag.
            self._comment = _SPACED_COMMENT

    def _is_value(self, field: str) -> bool:
        return field.lower() in _MISSING or kind_of(field, self._reading.time_format) is not None

    def _as_first_row(self, line: str) -> TableLayout | None:
        """The layout if the rows begin at this line, by the delimiter that fits the header best."""
        ranked = []
        for delimiter in self._delimiters:
            fields = _split(line, delimiter)
            values = list(map(self._is_value, fields))
            if not any(values) or (len(fields) == 1 and delimiter != ONE_COLUMN):
                continue
            layout = self._layout(delimiter, fields)
            names = list(filter(None, layout.names))
            named = any(names_time(name, self._reading) for name in names)
            fits = len(names) == len(fields)
            if delimiter == SPACES and not (
                named or values[0] or (fits and 2 * sum(values) >= len(values))
            ):
                continue  # Otherwise any sentence with a number in it would be a row.
            whole_date = delimiter == ONE_COLUMN and kind_of(line) == "date"
            ranked.append(((named, fits and len(names) > 1, whole_date), layout))
        if not ranked:
            return None
        (named, _, _), layout = max(ranked, key=lambda entry: entry[0])
        is_header = any(len(f) > 2 and names_time(f, self._reading) for f in layout.first)
        return None if is_header and not named else layout

    def _as_before(self, line: str) -> TableLayout | None:
        """The layout if this line is a row that fits the earlier header."""
        if self._earlier is None:
            return None
        delimiter, names = self._earlier
        fields = _split(line, delimiter)
        is_header = any(len(field) > 2 and names_time(field, self._reading) for field in fields)
        fits = min(len(names), 2) <= len(fields) <= len(names)
        if is_header or not fits or not any(map(self._is_value, fields)):
            return None
        return TableLayout(delimiter, names, fields, len(self) - 1, len(self._texts), self._comment)

    def _layout(self, delimiter: str, fields: list[str]) -> TableLayout:
        header = self._header(delimiter, min(len(fields), 2))
        if header is None:
            names = self._commented_header(delimiter, len(fields))
            start, titles = len(self) - 1, len(self._texts)
        else:
            names = _split(self._lines[header], delimiter)
            start = header + 1
            titles = sum(bool(own.strip()) and "#" not in own[:1] for own in self._lines[:header])
        if names and len(fields) > len(names):
            kinds = list(map(kind_of, fields))
            if len(fields) == len(names) + 1 and self._lines[-1].startswith('"1"'):
                names.insert(0, "")  # R writes row names without a header for them.
            elif delimiter == SPACES and "day" in kinds:
                names.insert(kinds.index("day") + 1, "")
        names += [""] * (len(fields) - len(names))
        return TableLayout(delimiter, names, fields, start, titles, self._comment)

    def _header(self, delimiter: str, least: int) -> int | None:
        """Of the lines of text, the widest; the last such to name the time, or else the first.

        Taking the first makes a bad row below the header an error, and not a title to be skipped.
        """
        ranked = []
        for index in self._texts:
            fields = _split(self._lines[index], delimiter)
            named = any(names_time(field, self._reading) for field in fields)
            width = 0 if delimiter == SPACES and named else len(list(filter(None, fields)))
            if len(fields) >= least:
                ranked.append((named, width, index if named else -index))
        return abs(max(ranked)[2]) if ranked else None

    def _commented_header(self, delimiter: str, width: int) -> list[str]:
        """The names in a last comment such as ``# time mag`` or ``#,Date Time,Event``."""
        line = next((line for line in reversed(self._lines[:-1]) if line.strip()), "")
        numbered = delimiter != SPACES and line.startswith("#" + delimiter)
        names = _split(line if numbered else line.lstrip("# "), delimiter)
        fits = line.startswith("#") and (numbered or len(names) == width)
        return names if fits and any(self._is_name(name) for name in names) else []

    def _is_name(self, name: str) -> bool:
        return names_time(name, self._reading) or name.lower().startswith(("date", "time"))


def _split(line: str, delimiter: str) -> list[str]:
    """The fields of a line, also when its last one runs on into the next line."""
    try:
        return split(line, delimiter)
    except (OpenQuote, StrayQuote):
        return split(line + '"', delimiter)
