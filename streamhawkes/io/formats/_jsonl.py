"""Rows from JSON Lines. polars parses the regular blocks, and Python the rest, to one result."""

import json
import re
from collections.abc import Iterable, Iterator
from itertools import accumulate
from typing import Any

import numpy as np
import polars as pl

from streamhawkes.io._reading import Reading, quote
from streamhawkes.io.formats._columns import MAX_DEPTH, FieldPath, NestedFields, resolve
from streamhawkes.io.formats._lines import FEW_LINES, Block
from streamhawkes.io.formats._rows import Rows, as_text

_STRING = re.compile(r'"(?:[^"\\]++|\\.)*+"?')
# Numbers stay text, so that none of their digits is lost.
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)


class JsonLines:
    """Reads one JSON value a line; the first names the fields."""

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
            yield from self._feed(block.part(start, start := start + 1))
            if self._reading.refused > refused:
                self._fields = None
        yield from self._feed(block.part(start, block.count) if start else block)

    def _feed(self, block: Block) -> Iterator[Rows]:
        if self._fields is None:
            for number, record in self._records(block):
                self._fields = resolve(record, self._reading, number, block.line_at(number))
                break
        if (fields := self._fields) is None:
            return
        frame = _parse_regular(block, fields) if block.count >= FEW_LINES else None
        if frame is not None:
            yield Rows(frame, block.places, fields.choice, block.damaged, block=block)
            return
        records, numbers = [], []
        try:
            for number, record in self._records(block):
                values = fields.pick(record)
                if nested := [value for value in values if isinstance(value, dict | list)]:
                    self._reading.refuse(
                        f"{quote(json.dumps(nested[0]))} is not a single value; "
                        "give `time`, `key` and `where` a dotted path such as trade.time",
                        number,
                        block.line_at(number),
                    )
                    continue
                records.append([as_text(v).encode(errors="replace").decode() for v in values])
                numbers.append(number)
        finally:  # The rows before a fault come before its error.
            frame = pl.DataFrame(records, dict.fromkeys(fields.paths, pl.String), orient="row")
            places = np.array(numbers, np.int64)
            yield Rows(frame, places, fields.choice, block.damaged, block=block)

    def _records(self, block: Block) -> Iterator[tuple[int, object]]:
        for number, line in zip(block.places.tolist(), block.lines, strict=True):
            if not self._messages and line.lstrip()[:1] in ("", "#"):
                continue
            if line.lstrip().startswith("["):
                problem = "it is a JSON array; write one object a line, as jq -c '.[]' does"
            elif line.count("{") + line.count("[") > MAX_DEPTH and _depth(line) > MAX_DEPTH:
                problem = f"it is nested deeper than the limit of {MAX_DEPTH}; flatten it"
            else:
                try:
                    yield number, _DECODER.decode(line)
                    continue
                except json.JSONDecodeError as error:
                    problem = (
                        f"{quote(line)} is not JSON ({error.msg}: column {error.colno}); "
                        "write one whole object a line, or pass `format`"
                    )
            self._reading.refuse(problem, number, line)


def _depth(line: str) -> int:
    brackets = re.findall(r"[][{}]", _STRING.sub("", line))
    return max(accumulate(1 if bracket in "[{" else -1 for bracket in brackets), default=0)


def _parse_regular(block: Block, fields: NestedFields) -> pl.DataFrame | None:
    """The block by polars, if every line is an object with plain values in the chosen fields."""
    data = block.data
    lines = pl.read_lines(data).to_series()
    leaves = "|".join(pl.escape_regex(path[-1]) for path in fields.paths.values())
    name = rf'"(?:{leaves})"[ \t]*:[ \t]*'
    long = lines.filter(lines.str.len_bytes() > MAX_DEPTH)
    crowded = long.filter(long.str.count_matches(r"[\[{]") > MAX_DEPTH)
    if not lines.str.starts_with("{").all() or any(_depth(line) > MAX_DEPTH for line in crowded):
        return None
    if block.contains(rf"{name}(?:[\[{{]|-?[0-9]+[.eE]|-0|-?[0-9]{{20}})"):
        if block.contains(rf"{name}[\[{{]"):
            return None
        # polars would take these numbers through a float, unless they are made strings first.
        number = r"-?(?:0|[1-9]\d*)(?:\.\d+)?(?:[eE][+-]?\d+)?"
        quoted = lines.str.replace_all(rf"({name})({number})", '${1}"${2}"')
        data = quoted.str.join("\n").cast(pl.Binary).item()
    try:
        frame = pl.read_ndjson(data, schema=_schema(fields.paths.values()))
        frame = pl.DataFrame({name: _dig(frame, path) for name, path in fields.paths.items()})
    except pl.exceptions.PolarsError:
        return None
    regular = len(frame) == block.count and all(dtype == pl.String for dtype in frame.dtypes)
    return frame if regular else None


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
