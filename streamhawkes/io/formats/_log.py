"""Rows from a text log: each line with a time is an event, and `match` picks lines and fields."""

import re
from collections.abc import Iterator
from functools import cache

import polars as pl

from streamhawkes._base import counted
from streamhawkes.io._reading import Reading, quote
from streamhawkes.io.columns import Choice, choose
from streamhawkes.io.formats._lines import Block
from streamhawkes.io.formats._rows import Rows
from streamhawkes.io.times import TimeFormat, compile_format, kind_of, stamp_pattern

_REACH = 1000
"""A line's time is looked for in so many of its first characters."""
_SAMPLE = 10
_BANNER = r"^(?:-- .* --\s*|# .*)$"
_PARTED = re.compile("[\t;|,]")
_AT_START = r"^[\[(<*]?"


@cache
def _known(dated: bool) -> re.Pattern[str]:
    return re.compile(f"(?<![./_])(?:{stamp_pattern(dated)})")


def _stamp(line: str, reading: Reading) -> re.Match[str] | None:
    line = line[:_REACH]
    if form := TimeFormat.of(reading.time_format).pattern:
        return compile_format(form).search(line)
    if not re.search(r"\d:\d|\d[.-]\d\d[.-]\d\d|\dT\d", line):
        return None
    dated, clock = _known(True).search(line), _known(False).search(line)
    return clock if clock and not (dated and dated.start() <= clock.start()) else dated


def is_log_line(line: str, reading: Reading) -> bool:
    """Whether a line has a time amid words, and not in a field of its own."""
    if not re.search("[A-Za-z]", line) or (stamp := _stamp(line, reading)) is None:
        return False
    before, after = line[: stamp.start()], line[stamp.end() :]
    if not re.search("[A-Za-z]", f"{before} {after}"):
        return False
    if (reading.part or reading.name).lower().endswith(".log") and after[:1] in " ]":
        return True
    # What seems a fraction after a comma may be the start of the next field.
    pieces = _PARTED.split(stamp[0] + _PARTED.split(after)[0])
    *earlier, start = _PARTED.split(before)
    fields = [start + ",".join(pieces), *earlier, *pieces[1:]]
    kinds = [kind_of(field.strip(' "'), reading.time_format) for field in fields]
    return {*kinds} <= {None, "number"} and not (len(pieces) > 1 and kinds[-1])


class Log:
    """Its columns are the groups of `match`, then ``time`` and ``line``."""

    def __init__(self, reading: Reading) -> None:
        self._reading = reading
        self._choice: Choice | None = None
        self._pattern = self._opening = ""
        self._skipped = 0

    def feed(self, block: Block) -> Iterator[Rows]:
        if not block.data.strip():
            return
        reading, lines = self._reading, pl.read_lines(block.data).to_series().alias("line")
        frame = pl.DataFrame({"place": block.places, "line": lines}).filter(lines != "")
        groups: list[pl.Series] = []
        if reading.match is not None:
            frame = frame.filter(pl.col("line").str.contains(reading.match))
            found = frame["line"].str.extract_groups(reading.match)
            groups = found.struct.unnest().get_columns() if found.struct.fields else []
        names = ["" if group.name.isdecimal() else group.name for group in groups]
        keep = pl.repeat(True, len(frame), eager=True)
        if "time" not in names and len(frame):
            stamps = self._stamps(frame["line"])
            keep = stamps.is_not_null()
            self._pass_over(frame.filter(~keep))
            groups, names = [*groups, stamps], [*names, "time"]
        if not keep.any():
            return
        columns = [column.filter(keep) for column in (*groups, frame["line"])]
        if self._choice is None:
            first = [column[0] for column in columns]
            hint = "; a group of `match`, as in (?P<host>\\S+), makes a column"
            self._choice = choose([*names, "line"], first, reading, hint=hint)
        chosen = pl.DataFrame({str(index): columns[index] for index in self._choice.used})
        places = frame["place"].filter(keep).to_numpy()
        yield Rows(chosen, places, self._choice, block.damaged, block=block)

    def finish(self) -> Iterator[Rows]:
        if self._skipped:
            self._reading.note(f"skipped {counted(self._skipped, 'line')} without a time")
        return iter(())

    def _stamps(self, lines: pl.Series) -> pl.Series:
        """Each line's time. If the first is at its line's start, so are all."""
        heads, reading = lines.str.replace(_BANNER, " ").str.slice(0, _REACH), self._reading
        if TimeFormat.of(reading.time_format).pattern is not None:
            found = (None if line[0].isspace() else _stamp(line, reading) for line in heads)
            return pl.Series([stamp and stamp[0] for stamp in found], dtype=pl.String)
        if not self._pattern:
            timed = heads.filter(
                heads.str.contains(f"{stamp_pattern(True)}|{stamp_pattern(False)}")
            )
            # A file's title may mention a time, where the lines below it begin with theirs.
            leading = timed[:_SAMPLE].str.contains(_AT_START + stamp_pattern(True))
            is_title = reading.finite and 2 * leading.sum() > len(leading)
            for line in timed[leading.arg_max() if is_title else 0 :]:
                if stamp := _stamp(line, reading):
                    self._begin(line, stamp)
                    break
        if not self._pattern:
            return pl.Series(dtype=pl.String).clear(len(lines))
        # An indented line goes on with the one above, and a time in it is that of something else.
        return heads.str.replace(r"^(?:\t|  ).*", "").str.extract(self._pattern)

    def _begin(self, line: str, stamp: re.Match[str]) -> None:
        before, dated = line[: stamp.start()], stamp.re is _known(True)
        if not dated and re.search(r"\d(?:[-/.]|\.? ?[^\W\d]+\.? )\d+\W*$|\d{6}\W*$", before):
            raise self._reading.error(
                f"the date in {quote(line)} is not in a known form; give its form as `time_format`"
            )
        # A time that is joined to a word is part of a file's name or of a path.
        self._pattern = "(?:^|[^./_])" + stamp_pattern(dated)
        if re.fullmatch(_AT_START, before):
            self._pattern = _AT_START + stamp_pattern(dated)
            if line[len(before) : len(before) + 2].isdecimal():
                self._opening = "^" + re.sub(
                    r"\d", "[0-9]", re.escape(line[: len(before) + 6])
                ).replace("\\ ", " ")
        self._reading.note("it is read as a log, with an event for each line that has a time")

    def _pass_over(self, frame: pl.DataFrame) -> None:
        """Count the lines without a time, and refuse those whose time is damaged."""
        self._skipped += len(frame)
        lines = frame["line"].str.replace(_BANNER, " ").str.slice(0, _REACH)
        if self._opening:
            for place, line in frame.filter(lines.str.contains(self._opening)).iter_rows():
                self._reading.refuse(f"{quote(line)} has no whole time; correct it", place, line)
        hidden = lines.str.contains(stamp_pattern(True)) & ~lines.str.contains(r"^\s")
        if hidden.any():
            self._reading.warn(
                "lines that have a time, but not where the first line has it, are skipped; "
                "if they are events, find their times with a group named time in `match`"
            )
