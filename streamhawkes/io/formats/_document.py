"""Rows from JSON that is not one value a line: an array, or an object that holds the events."""

import json
import re
from collections.abc import Iterator
from typing import Any

from streamhawkes._base import InputError
from streamhawkes.io._reading import Reading, quote
from streamhawkes.io.formats._fields import MAX_DEPTH, NestedFields, records_in, resolve, ungrouped
from streamhawkes.io.formats._jsonl import DECODER, rows_of
from streamhawkes.io.formats._lines import MAX_LINE, as_utf8
from streamhawkes.io.formats._rows import Rows

MAX_VALUE = 1 << 27
_SPACE = re.compile(r"\s*")
# A value that is cut at the end of the text fails within so many characters of it.
_CUT = 12


class Document:
    """Reads values one after another. An outermost array is not held, but read as it comes."""

    def __init__(self, reading: Reading) -> None:
        self._reading, reading.counted = reading, "record"
        self._pieces: list[bytes] = []
        self._size = self._retry_at = self._count = self._lines = 0
        self._expected = ""  # Within an array: "value", "value or end" or "comma".
        self._fields: NestedFields | None = None
        self._lone = False

    def feed(self, data: bytes, last: bool) -> Iterator[Rows]:
        self._pieces.append(data)
        self._size += len(data)
        if self._size < min(self._retry_at, MAX_VALUE) and not last:
            return
        data = b"".join(self._pieces)
        # The last character may be cut.
        whole = len(data) if last else len(data.rstrip(bytes(range(128, 256))))
        text, records = as_utf8(data[:whole]).decode(), list[Any]()
        try:
            end = self._split(text, records, last)
        except InputError:
            yield from self._rows(records)  # The rows before a fault come before its error.
            raise
        yield from self._rows(records)
        self._lines += text.count("\n", 0, end)
        self._pieces = [text[end:].encode() + data[whole:]]
        self._size = len(self._pieces[0])
        # Waiting for twice as much keeps the repeated work linear.
        self._retry_at = 2 * self._size * (self._size > MAX_LINE // 16)
        if self._size >= MAX_VALUE:
            raise self._reading.error(
                "a JSON value is over the limit of 128 MiB; write its events one a line"
            )
        if last and self._expected:
            raise self._reading.error("the JSON array is cut short; fetch or write it again")

    def _split(self, text: str, records: list[Any], last: bool) -> int:
        """Add the records of the whole values in the text, and say where the rest begins."""
        at = 0
        while (at := _past_spaces(text, at)) < len(text):
            mark, expected = text[at], self._expected
            if mark == "[" and not expected:
                at, self._expected = at + 1, "value or end"
            elif mark == "]" and expected in ("comma", "value or end"):
                at, self._expected = at + 1, ""
            elif expected == "comma":
                if mark != ",":
                    raise self._fault(text, at, "Expecting ',' delimiter")
                at, self._expected = at + 1, "value"
            else:
                try:
                    value, end = DECODER.raw_decode(text, at)
                except json.JSONDecodeError as error:
                    if last or not (error.pos + _CUT > len(text) or "Unterminated" in error.msg):
                        raise self._fault(text, error.pos, error.msg) from None
                    break
                except RecursionError:
                    problem = f"it is nested deeper than the limit of {MAX_DEPTH}; flatten it"
                    raise self._reading.error(problem) from None
                if not last and mark not in '{["' and not text[end : end + 3].strip(".eE+-"):
                    break  # The number may go on.
                first = not (expected or self._count or records)
                self._lone = first and _past_spaces(text, end) == len(text)
                records += (
                    ungrouped(value) if expected else records_in(value, self._reading, self._lone)
                )
                at, self._expected = end, expected and "comma"
        return at

    def _rows(self, records: list[Any]) -> Iterator[Rows]:
        start, self._count = self._count, self._count + len(records)
        skipped = 0
        while self._fields is None and skipped < len(records):
            lone, sample = self._lone and len(records) == 1, records[skipped : skipped + 1000]
            self._fields = resolve(sample, self._reading, start + skipped + 1, sample[0], lone)
            skipped += self._fields is None
        if self._fields is not None:
            numbered = enumerate(records[skipped:], start + skipped + 1)
            yield from rows_of(numbered, self._fields, self._reading, None)

    def _fault(self, text: str, at: int, problem: str) -> Exception:
        line = self._lines + text.count("\n", 0, at) + 1
        return self._reading.error(
            f"it is not whole JSON ({problem}: line {line}, at {quote(text[at : at + 30])}); "
            "fetch or write it again"
        )


def _past_spaces(text: str, at: int) -> int:
    match = _SPACE.match(text, at)
    return match.end() if match else at
