"""From bytes, cut anywhere, to whole lines of UTF-8: encodings and line ends."""

import codecs
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from streamhawkes._base import Ints
from streamhawkes.io._reading import Reading

CHUNK_BYTES = 1 << 21
FEW_LINES = 64
"""Below this many lines, starting polars costs more than it saves."""
MAX_LINE = 1 << 20
TOO_LONG = "it is longer than the limit of 1 MiB; write one event a line, and close every quote"

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


@dataclass(frozen=True)
class Block:
    """`count` lines of valid UTF-8, each ending in LF, the first of which is line `first`.

    Where each line is a message, or some have been left out, `offsets` number them instead.
    """

    data: bytes
    first: int
    count: int
    offsets: Ints | None = None

    @cached_property
    def places(self) -> Ints:
        if self.offsets is not None:
            return self.offsets
        return np.arange(self.first, self.first + self.count)

    @property
    def damaged(self) -> bool:
        return not self.data.isascii() and "\ufffd".encode() in self.data

    def contains(self, pattern: str) -> bool:
        """Whether the pattern occurs, by polars' engine, which is many times faster than `re`."""
        return bool(pl.Series([self.data]).cast(pl.String).str.contains(pattern).item())

    @cached_property
    def lines(self) -> list[str]:
        return self.data.decode().split("\n")[:-1]

    def line_at(self, place: int) -> str:
        return self.lines[int(np.searchsorted(self.places, place))]

    def part(self, start: int, stop: int) -> "Block":
        """Some of the lines."""
        lines = self.lines[start:stop]
        offsets = None if self.offsets is None else self.offsets[start:stop]
        return Block("\n".join([*lines, ""]).encode(), self.first + start, len(lines), offsets)

    def without(self, pattern: str) -> "Block":
        """The block without the lines that match the whole of a polars pattern."""
        if not self.data.strip(b"\n"):
            return Block(b"", self.first, 0)
        lines = pl.read_lines(self.data).to_series()
        keep = ~lines.str.contains(f"^(?:{pattern})$")
        if keep.all():
            return self
        data = lines.filter(keep).str.join("\n").cast(pl.Binary).item() + b"\n" * keep.any()
        return Block(data, self.first, int(keep.sum()), self.places[keep.to_numpy()])

    def after(self, count: int) -> "Block":
        """The block without its first lines."""
        return Block(self.data.split(b"\n", count)[-1], self.first + count, self.count - count)

    def __add__(self, later: "Block") -> "Block":
        return Block(self.data + later.data, later.first - self.count, self.count + later.count)


NO_LINES = Block(b"", 1, 0)


class Lines:
    """Cuts text into blocks of whole lines.

    Bytes that cannot be decoded become U+FFFD. They matter only in the columns that are used, so
    a file in an unknown code page is read for as long as nothing has to be guessed.
    """

    def __init__(self, reading: Reading, head: bytes) -> None:
        encoding = next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)
        if encoding is None and reading.encoding in (None, "utf-16") and b"\0" in head[:2]:
            encoding = "utf-16-be" if head[0] == 0 else "utf-16-le"
        encoding = encoding or reading.encoding or "utf-8"
        self._reading = reading
        self._decoder = None
        if encoding != "utf-8":
            self._decoder = codecs.getincrementaldecoder(encoding)("replace")
        self._rest = b""
        self._after_return = False
        self._next = 1
        self._skipping = False

    def decoded(self, data: bytes, last: bool) -> bytes:
        """The next bytes in UTF-8, as `feed` takes them."""
        if self._decoder is None:
            return data
        try:
            return self._decoder.decode(data, last).encode(errors="replace")
        except UnicodeError as error:
            raise self._reading.error(f"{error}; pass another `encoding`") from None

    def feed(self, data: bytes, last: bool) -> Iterator[Block]:
        if data:
            # A line ends at its CR without waiting, so an LF in the next chunk is no new line.
            skip, self._after_return = self._after_return, data.endswith(b"\r")
            data = data.removeprefix(b"\n") if skip else data
        if b"\r" in data:
            data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        data = self._rest + data
        if last and data and not data.endswith(b"\n"):
            data += b"\n"
        while True:
            if self._skipping:
                _, ended, data = data.partition(b"\n")
                self._skipping = not ended
            end = 0
            while (found := data.rfind(b"\n", end, end + MAX_LINE + 1)) >= 0:
                end = found + 1
            whole, data = data[:end], data[end:]
            if whole:
                yield self._block(whole)
            if len(data) <= MAX_LINE:
                self._rest = data
                return
            self._reading.refuse(TOO_LONG, self._next, data)
            self._next, self._skipping = self._next + 1, True

    @property
    def next_line(self) -> int | None:
        """Its number, if all the bytes so far have been whole lines."""
        pending = self._decoder and self._decoder.getstate()[0]
        return None if self._rest or self._skipping or pending else self._next

    def skip_to(self, line: int) -> None:
        self._next = line

    def _block(self, whole: bytes) -> Block:
        count = int(np.count_nonzero(np.frombuffer(whole, np.uint8) == ord("\n")))
        self._next += count
        return Block(as_utf8(whole), self._next - count, count)


def as_utf8(data: bytes) -> bytes:
    """Valid UTF-8 without byte-order marks, which files that were joined have in the middle too."""
    return data if data.isascii() else data.decode(errors="replace").replace("\ufeff", "").encode()
