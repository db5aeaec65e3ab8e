"""Rows from JSON Lines. polars parses the regular blocks, and Python the rest, to one result."""

import json
import re
from collections.abc import Iterable, Iterator
from itertools import accumulate, chain, islice
from typing import Any

import numpy as np
import polars as pl

from streamhawkes._base import InputError
from streamhawkes.io._reading import Reading, quote
from streamhawkes.io.columns import TYPED, Number
from streamhawkes.io.formats._fields import MAX_DEPTH, FieldPath, NestedFields, records_in, resolve
from streamhawkes.io.formats._lines import FEW_LINES, Block
from streamhawkes.io.formats._rows import BATCH_ROWS, MAX_NAME, Rows, has_gaps

_STRING = re.compile(r'"(?:[^"\\]++|\\.)*+"?')
DECODER = json.JSONDecoder(parse_float=Number, parse_int=Number, parse_constant=str)


class JsonLines:
    """Reads one JSON value a line; the first names the fields. No `messages` are comments."""

    def __init__(self, reading: Reading, messages: bool = False) -> None:
        self._reading, self._messages = reading, messages
        self._fields: NestedFields | None = None

    def feed(self, block: Block) -> Iterator[Rows]:
        if not self._messages and block.count >= FEW_LINES and block.contains(r"(?m)^[\s#]"):
            block = block.without(r"\s*(?:#.*)?")
        start = 0
        while self._fields is None and self._reading.tolerant and start < block.count:
            # A record that is refused must not name the fields of those after it.
            refused = self._reading.refused
            yield from self._feed(block.part(start, start := start + 1), block)
            if self._reading.refused > refused:
                self._fields = None
        yield from self._feed(block.part(start, block.count) if start else block, block)

    def _feed(self, block: Block, whole: Block) -> Iterator[Rows]:
        lone = self._reading.finite and whole.count == 1 and self._fields is None
        records: Iterator[tuple[int, Any]] = (
            (number, record)
            for number, value in self._values(block)
            for record in records_in(value, self._reading, lone)
        )
        if self._fields is None:
            if (first := next(records, None)) is None:
                return
            # Only several lists can show whether they are rows or sequences.
            sample = [first, *islice(records, 100 if lone or isinstance(first[1], list) else 0)]
            line, values = block.line_at(first[0]), [record for _, record in sample]
            self._fields = resolve(values, self._reading, first[0], line, lone and len(values) == 1)
            records = chain(sample, records)
        if (fields := self._fields) is None:
            return
        regular = block.count >= FEW_LINES and not fields.listed
        if regular and (frame := _parse_regular(block, fields)) is not None:
            yield Rows(frame, block.places, fields.choice, block.damaged, block=block)
        else:
            yield from rows_of(records, fields, self._reading, block)

    def _values(self, block: Block) -> Iterator[tuple[int, object]]:
        for number, line in zip(block.places.tolist(), block.lines, strict=True):
            if not self._messages and line.lstrip()[:1] in ("", "#"):
                continue
            if line.count("{") + line.count("[") > MAX_DEPTH and _depth(line) > MAX_DEPTH:
                problem = f"it is nested deeper than the limit of {MAX_DEPTH}; flatten it"
            else:
                try:
                    yield number, DECODER.decode(line)
                    continue
                except json.JSONDecodeError as error:
                    problem = (
                        f"{quote(line)} is not JSON ({error.msg}: column {error.colno}); "
                        "write one whole object a line, or pass `format`"
                    )
            self._reading.refuse(problem, number, line)


def rows_of(
    records: Iterable[tuple[int, object]],
    fields: NestedFields,
    reading: Reading,
    block: Block | None,
) -> Iterator[Rows]:
    """The events of numbered records, which are from the lines of `block` if there is one."""
    cells: list[list[str | None]] = []
    numbers: list[int] = []
    needed = [fields.choice.used.index(index) for index in fields.choice.needed]
    # What a record gives to each of its events is cut, but stays too long to be a key.
    most = MAX_NAME + 1 if fields.listed and not fields.choice.carried else None

    def taken() -> Rows:
        frame = pl.DataFrame(cells, dict.fromkeys(fields.paths, pl.String), orient="row")
        places, damaged = np.array(numbers, np.int64), block is None or block.damaged
        cells.clear()
        numbers.clear()
        return Rows(frame, places, fields.choice, damaged, block=None if fields.listed else block)

    try:
        for number, record in records:
            for values in fields.pick(record):
                if any(isinstance(values[index], dict | list) for index in needed):
                    name = next(index for index in needed if isinstance(values[index], dict | list))
                    reading.refuse(
                        f"{fields.choice.title(fields.choice.used[name])} is not a single value; "
                        "give `time`, `key` and `where` a dotted path such as trade.time",
                        number,
                        block.line_at(number) if block else "",
                    )
                    break
                cells.append([text and text[:most] for text in fields.cells(values)])
                numbers.append(number)
                if len(cells) == BATCH_ROWS:
                    yield taken()
    except InputError:
        yield taken()  # The rows before a fault come before its error.
        raise
    yield taken()


def _depth(line: str) -> int:
    brackets = re.findall(r"[][{}]", _STRING.sub("", line))
    return max(accumulate(1 if bracket in "[{" else -1 for bracket in brackets), default=0)


def _parse_regular(block: Block, fields: NestedFields) -> pl.DataFrame | None:
    """The block by polars, if every line is an object with plain values in the chosen fields."""
    if not all(isinstance(step, str) for path in fields.paths.values() for step in path):
        return None
    lines = pl.read_lines(block.data).to_series()
    long = lines.filter(lines.str.len_bytes() > MAX_DEPTH)
    crowded = long.filter(long.str.count_matches(r"[\[{]") > MAX_DEPTH)
    if not lines.str.starts_with("{").all() or any(_depth(line) > MAX_DEPTH for line in crowded):
        return None
    kept = {str(index): fields.paths[str(index)] for index in fields.choice.kept.values()}
    plain = {name: path for name, path in fields.paths.items() if name not in kept}
    try:
        frame = _read(block, lines, plain, typed=False)
        frame = frame.hstack(_read(block, lines, kept, typed=True)) if kept else frame
    except pl.exceptions.PolarsError:
        return None
    regular = len(frame) == block.count and all(dtype == pl.String for dtype in frame.dtypes)
    # A time that seems to be missing may be in a list.
    unsure = b"[" in block.data and regular and any(map(has_gaps, frame))
    return frame if regular and not unsure else None


def _read(block: Block, lines: pl.Series, paths: dict[str, FieldPath], typed: bool) -> pl.DataFrame:
    """Some fields as text; with `typed`, as `as_cell` gives them."""
    leaves = "|".join(pl.escape_regex(path[-1]) for path in paths.values())
    data, name = block.data, rf'"(?:{leaves})"[ \t]*:[ \t]*'
    if typed or block.contains(rf"{name}(?:[\[{{]|-?[0-9]+[.eE]|-0|-?[0-9]{{20}})"):
        if block.contains(rf"{name}[\[{{]"):
            raise pl.exceptions.SchemaError("a field is not a plain value")
        # polars would take these numbers through a float, unless they are made strings first.
        bare = r"-?(?:0|[1-9]\d*)(?:\.\d+)?(?:[eE][+-]?\d+)?|true|false"
        opening = json.dumps(TYPED * typed)[:-1]
        quoted = lines.str.replace_all(rf"({name})({bare})", "${1}" + opening + '${2}"')
        data = quoted.str.join("\n").cast(pl.Binary).item()
    frame = pl.read_ndjson(data, schema=_schema(paths.values()))
    return pl.DataFrame({name: _dig(frame, path) for name, path in paths.items()})


def _schema(paths: Iterable[FieldPath]) -> dict[str, Any]:
    below: dict[str, list[FieldPath]] = {}
    for name, *rest in paths:
        below.setdefault(name, []).extend([tuple(rest)] if rest else [])
    return {name: pl.Struct(_schema(rest)) if rest else pl.String for name, rest in below.items()}


def _dig(frame: pl.DataFrame, path: FieldPath) -> pl.Series:
    column = frame.get_column(path[0])
    for step in path[1:]:
        column = column.struct.field(step)
    return column
