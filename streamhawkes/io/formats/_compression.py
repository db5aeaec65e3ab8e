"""Compressed bytes, unpacked in bounded pieces and under a limit on how much they may grow."""

import bz2
import lzma
import re
import sys
import zlib
from collections.abc import Callable, Iterator
from typing import Any

from streamhawkes._base import InputError
from streamhawkes.io._reading import Reading
from streamhawkes.io.formats._lines import CHUNK_BYTES

MAX_GROWTH = 200
FREE_BYTES = 1 << 24
"""So much may be unpacked whatever the growth."""

# What follows a member's end is copied, so a large piece of many small members would be slow.
_PIECE_BYTES = 1 << 16
_WINDOW_BYTES = 1 << 28


def _zstd() -> Any:
    if sys.version_info >= (3, 14):
        from compression import zstd
    else:
        from backports import zstd
    return zstd.ZstdDecompressor()


_CODECS: dict[str, tuple[bytes, Callable[[], Any]]] = {
    "gzip": (rb"\x1f\x8b", lambda: zlib.decompressobj(wbits=31)),
    "bzip2": (rb"BZh[1-9](?:1AY|\x17rE)", bz2.BZ2Decompressor),
    "xz": (rb"\xfd7zX", lambda: lzma.LZMADecompressor(memlimit=_WINDOW_BYTES)),
    "zstd": (rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18", _zstd),
}
SUFFIX = re.compile(r"\.(?:gz|bz2|xz|zst|zstd)$", re.I)


def codec_of(head: bytes) -> str | None:
    """The compression that these first bytes show, if any."""
    return next((name for name, (magic, _) in _CODECS.items() if re.match(magic, head)), None)


class GrowthLimit:
    """Counts a file's bytes, and those that come out of it through however many layers."""

    def __init__(self, reading: Reading) -> None:
        self._reading = reading
        self.packed = self._unpacked = 0

    def add(self, unpacked: int) -> None:
        self._reading.packed = True
        self._unpacked += unpacked
        if self._unpacked > max(FREE_BYTES, MAX_GROWTH * self.packed):
            raise self._reading.error(
                f"it unpacks to more than {MAX_GROWTH} times its size, which is the limit; "
                "if it does hold events, unpack it first"
            )


class Decompressor:
    """Unpacks one member after another.

    Args:
        outermost: whether its bytes are the file's own, and not those of an archive's member.
    """

    def __init__(self, codec: str, reading: Reading, growth: GrowthLimit, outermost: bool) -> None:
        self._codec, self._reading, self._growth = codec, reading, growth
        self._outermost = outermost
        self._member = _CODECS[codec][1]()

    def feed(self, data: bytes, last: bool) -> Iterator[bytes]:
        pieces, size = [], 0
        try:
            for start in range(0, len(data), _PIECE_BYTES):
                compressed = data[start : start + _PIECE_BYTES]
                self._growth.packed += len(compressed) * self._outermost
                for piece in self._decompress(compressed):
                    self._growth.add(len(piece))
                    pieces.append(piece)
                    if (size := size + len(piece)) >= CHUNK_BYTES:
                        whole, pieces, size = b"".join(pieces), [], 0
                        yield whole
        except (InputError, MemoryError):
            raise
        except Exception as error:  # Each library has its own for damaged data.
            yield b"".join(pieces)
            raise self._reading.error(
                f"the {self._codec} data is damaged ({error}); fetch or compress it again"
            ) from None
        yield b"".join(pieces)
        if last and not self._member.eof:
            raise self._reading.error(
                f"the {self._codec} data is cut short; fetch or compress it again"
            )

    def _decompress(self, data: bytes) -> Iterator[bytes]:
        while True:
            if self._member.eof:
                if not (data := data.lstrip(b"\0")):
                    return
                self._member = _CODECS[self._codec][1]()
            piece = self._member.decompress(data, CHUNK_BYTES)
            yield piece
            data = self._member.unused_data or getattr(self._member, "unconsumed_tail", b"")
            if not (data or self._member.eof or len(piece) == CHUNK_BYTES):
                return
