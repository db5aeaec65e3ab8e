"""Finding the delimiter, the header and the first row in the opening lines of a text."""

import re
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

from streamhawkes.io._reading import MAX_COLUMNS, Reading
from streamhawkes.io.columns import fold, names_time, several
from streamhawkes.io.formats._log import is_log_line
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
_UNIT = re.compile(
    r"[\[(<].*[\])>]|[-=_#]+|ts|utc|gmt|local|[mnuµμ]?s(?:ec(?:ond)?s?)?|(?:milli|micro|nano)sec\w*"
    r"|min(?:utes?)?|h(?:r|ours?)?|d(?:ays?)?|y(?:r|ears?)|\d+[dns]|units?:?|iso.?8601|\w+ since .*"
    r"|(?:yy|mm|dd|hh|ss|fff|utc|am/pm|[-/.: TZmdhs])++"
    r"|(?:datetime|float|int)\d*(?:\[.*\])?|str(?:ing)?",
    re.I,
)
_MAX_UNIT_ROWS = 4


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
        comment: matches a line that is a comment.
        start: how many lines come before the rows.
        titles: how many of those are neither header, comment nor blank.
        above: the lines before the rows, which a joined export has again further down.
        is_log: whether it is no table after all, but a log.
    """

    delimiter: str
    names: list[str]
    first: list[str]
    comment: re.Pattern[str]
    start: int = 0
    titles: int = 0
    above: tuple[str, ...] = ()
    is_log: bool = False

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
        self._texts: list[int] = []  # The lines of words since the last row: titles or a header.
        self._found: TableLayout | None = None
        self._found_at = self._fields = self._rows = self._logged = 0
        self._name = (reading.part or reading.name).lower()
        asked = [reading.key, reading.type, reading.mark, *(reading.where or {})]
        self._asked = [column for column in (*asked, *several(reading.time)) if column is not None]
        self._rows_seen: set[tuple[str, tuple[bool, ...]]] = set()

    def __len__(self) -> int:
        return len(self._lines)

    def add(self, line: str) -> TableLayout | None:
        """The layout, if it is certain with this line."""
        self._lines.append(line)
        if line.strip(' \t,;|"') and not self._comment.match(line):
            if self._is_too_much(line):
                return self.finish()
            if layout := self._take(line):
                return layout
        if self._found is not None or self._logged:
            return self.finish() if len(self) >= self._found_at + _LOOK_AHEAD else None
        if len(self._texts) >= _MAX_TITLES:
            return self.finish()
        if len(self) > _MAX_PREAMBLE:
            raise self._reading.error(
                f"the first {_MAX_PREAMBLE:,} lines hold no time; check that it is the right input"
            )
        return None

    def finish(self) -> TableLayout:
        """The best layout from the lines so far, which may hold no time at all."""
        if self._logged and (self._logged >= self._rows or self._name.endswith(".log")):
            return TableLayout(SPACES, [], [], self._comment, is_log=True)
        if self._found is not None:
            return self._found
        if not self._texts:
            return TableLayout(ONE_COLUMN, [], [], self._comment, start=len(self))
        line = self._lines[self._texts[-1]]
        delimiter = next(d for d in (*self._delimiters[:4], ONE_COLUMN) if d in line + ONE_COLUMN)
        header = self._header(delimiter, 1)
        assert header is not None
        names = _split(self._lines[header], delimiter)
        titles = self._texts.index(header)
        return TableLayout(delimiter, names, [], self._comment, start=header + 1, titles=titles)

    def _take(self, line: str) -> TableLayout | None:
        """Count a line as text, as a row or as a log's; and give the layout if that settles it."""
        reading = self._reading
        logged = reading.format is None and is_log_line(line, reading)
        layout = self._as_first_row(line, logged)
        if layout and self._has_unit_for_time(layout.names, layout.first):
            layout = None
        if not (any(layout.names) if layout else self._texts):
            layout = self._as_before(line) or layout
        names = list(filter(None, layout.names)) if layout else []
        named = any(names_time(name, reading) for name in names)
        fits = layout is not None and 0 <= len(layout.first) - len(names) <= 1
        headed = (named or self._asks(names)) and (fits or not self._logged)
        if layout and layout.delimiter != SPACES and not self._logged:
            headed = headed or len(names) == len(layout.first) > 1
        if logged and not (headed or any(str(column)[:1].isdecimal() for column in self._asked)):
            if not (self._logged or self._found):
                self._found_at = len(self)
            self._logged += 1
            self._texts.clear()
            return None if reading.finite else self.finish()
        if layout is None:
            self._add_text(line)
            return None
        pattern = (layout.delimiter, tuple(map(self._is_value, layout.first)))
        self._rows += 1
        if self._found is None or (named and pattern not in self._rows_seen):
            self._found, self._found_at = layout, len(self)
            if named or not (reading.finite or self._is_title(layout)):
                return layout
        self._rows_seen.add(pattern)
        self._texts.clear()
        return None

    def _has_unit_for_time(self, names: list[str], cells: list[str]) -> bool:
        pairs = zip(names, cells, strict=False)
        return any(_is_unit(cell) and names_time(name, self._reading) for name, cell in pairs)

    def _asks(self, names: list[str]) -> bool:
        """Whether the user has asked for one of these columns."""
        return bool({fold(column) for column in self._asked} & set(map(fold, names)))

    def _is_title(self, layout: TableLayout) -> bool:
        """Whether a first row has no time to find, as a logger's line of serial numbers has not."""
        kinds = [kind_of(field) for field in layout.first]
        nothing = self._reading.time is None and not any(layout.names)
        return nothing and kinds.count(None) > 2 and {*kinds} <= {None, "number"}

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

    def _as_first_row(self, line: str, logged: bool) -> TableLayout | None:
        """The layout if the rows begin at this line, by the delimiter that fits the header best."""
        ranked: list[tuple[tuple[bool, bool, bool], TableLayout]] = []
        for delimiter in self._delimiters:
            fields = _split(line, delimiter)
            values = list(map(self._is_value, fields))
            if not any(values) or (len(fields) == 1 and delimiter != ONE_COLUMN):
                continue
            if logged and delimiter == "," and re.match(r"[^,]*:\d\d,\d+ ", line):
                continue  # The comma is that of a log's milliseconds.
            layout = self._layout(delimiter, fields)
            names = list(filter(None, layout.names))
            named = any(names_time(name, self._reading) for name in names)
            fits = len(names) == len(fields)
            if delimiter == SPACES and not (
                named or values[0] or (fits and 2 * sum(values) >= len(values))
            ):
                continue  # Otherwise any sentence with a number in it would be a row.
            joined = "".join(names)
            if delimiter == SPACES and any(other.delimiter in joined for _, other in ranked):
                continue  # The spaces are within the names, which something else parts.
            whole_date = delimiter == ONE_COLUMN and kind_of(line) == "date"
            if whole_date and not names and re.fullmatch(r"[^,]*:\d\d,\d+", line.strip()):
                whole_date = False  # The rows will show whether that is a fraction or a column.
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
        return TableLayout(
            delimiter, names, fields, self._comment, start=len(self) - 1, titles=len(self._texts)
        )

    def _layout(self, delimiter: str, fields: list[str]) -> TableLayout:
        header = self._header(delimiter, min(len(fields), 2))
        if header is None:
            names = self._commented_header(delimiter, len(fields))
            start, titles = len(self) - 1, len(self._texts)
        else:
            names = _split(self._lines[header], delimiter)
            start = header + 1
            while start < min(header + 1 + _MAX_UNIT_ROWS, len(self) - 1):
                cells = _split(self._lines[start], delimiter)
                units = self._is_units(cells, fields, start > header + 1)
                if not (units or self._has_unit_for_time(names, cells)):
                    break
                start += 1
            titles = sum(
                bool(line.strip()) and "#" not in line[:1] for line in self._lines[:header]
            )
        if names and len(fields) > len(names):
            kinds = list(map(kind_of, fields))
            if len(fields) == len(names) + 1 and self._lines[-1].startswith('"1"'):
                names.insert(0, "")  # R writes row names without a header for them.
            elif delimiter == SPACES and ("day" in kinds or "time of day" in kinds):
                for index, field in enumerate(fields):
                    half = field.lower() in ("am", "pm")
                    pair = kinds[index - 1 : index + 1] == ["day", "time of day"]
                    unnamed = not any(fold(name) == "time" for name in names[index : index + 1])
                    if len(fields) > len(names) and (half or (pair and unnamed)):
                        names.insert(index, "")
            elif delimiter == "," and (split := _split_second(fields)) is not None:
                names.insert(split, "")
        names += [""] * (len(fields) - len(names))
        above = tuple(self._lines[:start])
        return TableLayout(
            delimiter, names, fields, self._comment, start=start, titles=titles, above=above
        )

    def _is_units(self, cells: list[str], first: list[str], again: bool) -> bool:
        """Whether a line below the header gives units or types, and so is not a bad row."""
        below = [cell for cell, value in zip(cells, first, strict=False) if self._is_value(value)]
        if any(map(self._is_value, cells)) or not any(cells):
            return False
        said = [cell for cell in below if cell]
        return again or len(said) > 1 or (bool(said) and (len(below) > 1 or _is_unit(said[0])))

    def _header(self, delimiter: str, least: int) -> int | None:
        """Of the lines of text, the widest; the last such to name the time, or else the first.

        Taking the first makes a bad row below the header an error, and not a title to be skipped.
        """
        ranked: list[tuple[bool, int, int]] = []
        for index in self._texts:
            fields = _split(self._lines[index], delimiter)
            named = any(names_time(field, self._reading) for field in fields)
            width = 0 if delimiter == SPACES and named else len(list(filter(None, fields)))
            # A row of units may say TS or time, and is no better header for that.
            is_units = all(_is_unit(field) for field in fields if names_time(field, self._reading))
            if len(fields) >= least and not (named and ranked and ranked[-1][0] and is_units):
                ranked.append((named, width, index if named else -index))
        return abs(max(ranked)[2]) if ranked else None

    def _commented_header(self, delimiter: str, width: int) -> list[str]:
        """The names in a last comment such as ``# time mag`` or ``#,Date Time,Event``."""
        line = next((line for line in reversed(self._lines[:-1]) if line.strip()), "")
        numbered = delimiter != SPACES and line.startswith("#" + delimiter)
        bare = re.sub(r"^[#\s]*(?:(?i:fields|columns):\s*|fields\t)?", "", line)
        names = _split(line if numbered else bare, delimiter)
        fits = line.startswith("#") and (numbered or len(names) == width)
        return names if fits and any(self._is_name(name) for name in names) else []

    def _is_name(self, name: str) -> bool:
        return names_time(name, self._reading) or name.lower().startswith(("date", "time"))


def _is_unit(cell: str) -> bool:
    return len(cell) < 40 and bool(_UNIT.fullmatch(cell))


def _split_second(fields: list[str]) -> int | None:
    """The field that may be the milliseconds of the time before it, cut off at their comma."""
    pairs = enumerate(pairwise(fields), 1)
    found = (i for i, pair in pairs if re.search(r":\d\d:\d\d,\d{3}$", ",".join(pair)[-40:]))
    return next(found, None)


def _split(line: str, delimiter: str) -> list[str]:
    """The fields of a line, also when its last one runs on into the next line."""
    try:
        return split(line, delimiter)
    except (OpenQuote, StrayQuote):
        return split(line + '"', delimiter)
