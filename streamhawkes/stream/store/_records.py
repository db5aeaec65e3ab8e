"""One key's stored record, which is the same in a folder, in Kafka and in Spark.

Snapshots hold many keys as columns. An array has a row for each key, unless its name ends in
``:values``; then the one that ends in ``:shapes`` says which keys have a part, and of what shape.

A record is a line with a label and its columns, then its rows and the shapes of its parts, and
then those parts. A part that a key lacks has the shape -1. From format 3, a long record is
compressed with Zstandard, since its line is much of it.
"""

import sys
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from streamhawkes._base import Arrays, Ints
from streamhawkes._numeric.jit import jit

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

_Bytes = NDArray[np.uint8]
_LONG = 4096
_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"  # No label begins so.


def to_records(label: str, arrays: Arrays, count: int) -> list[bytes]:
    """Each key's share of the columns."""
    names, rows, parts = [], [], []
    for name, array in arrays.items():
        if name.endswith(":values"):
            present = arrays[name.replace(":values", ":shapes")]
            shapes = np.full((count, present.shape[1]), -1, "<i4")
            shapes[present[:, 0], 0], shapes[present[:, 0], 1:] = 1, present[:, 1:]
            names.append(f"{name} {array.dtype.str} {shapes.shape[1]}")
            rows.append(_bytes(shapes).reshape(count, -1))
            parts.append((_bytes(array), _lengths(shapes, array.itemsize)))
        elif not name.endswith(":shapes"):
            names.append(" ".join([name, array.dtype.str, *map(str, array.shape[1:])]))
            rows.append(_bytes(array).reshape(count, -1))
    line = np.frombuffer(f"{','.join([label, *names])}\n".encode(), np.uint8)
    fixed = np.hstack([np.broadcast_to(line, (count, len(line))), *rows])
    parts.insert(0, (fixed.ravel(), np.full(count, fixed.shape[1])))
    ends = np.r_[0, np.cumsum(sum(lengths for _, lengths in parts))]
    whole, places = np.empty(ends[-1], np.uint8), ends[:-1].copy()
    for column, lengths in parts:
        _copy_parts(whole, places, column, lengths, True)
    view, packer = whole.data, zstd.ZstdCompressor(level=1)
    records = (view[start:end] for start, end in pairwise(ends.tolist()))
    return [
        packer.compress(record, packer.FLUSH_FRAME) if len(record) > _LONG else bytes(record)
        for record in records
    ]


def from_records(records: Iterable[bytes]) -> Iterator[tuple[Ints, str, Arrays]]:
    """The records that begin alike: their numbers among these, their label and their columns."""
    alike: dict[bytes, dict[int, bytes]] = defaultdict(dict)
    for number, record in enumerate(map(_unpacked, records)):
        alike[record[: record.index(b"\n")]][number] = record
    for line, by_number in alike.items():
        count, arrays, ragged = len(by_number), {}, []
        whole = np.frombuffer(bytearray().join(by_number.values()), np.uint8)
        sizes = np.fromiter(map(len, by_number.values()), np.int64)
        places = np.cumsum(sizes) - sizes + len(line) + 1
        label, *columns = line.decode().split(",")
        for name, code, *axes in map(str.split, columns):
            dtype = np.dtype("<i4" if name.endswith(":values") else code)
            shape = [int(axis) for axis in axes]
            lengths = np.full(count, dtype.itemsize * int(np.prod(shape)))
            arrays[name] = _taken(whole, places, lengths).view(dtype).reshape(count, *shape)
            ragged += [(name, np.dtype(code))] * name.endswith(":values")
        for name, dtype in ragged:
            shapes, owners = arrays[name], np.flatnonzero(arrays[name][:, 0] > 0)
            arrays[name] = _taken(whole, places, _lengths(shapes, dtype.itemsize)).view(dtype)
            arrays[name.replace(":values", ":shapes")] = np.c_[owners, shapes[owners, 1:]]
        yield np.fromiter(by_number, np.int64), label, arrays


def _unpacked(record: bytes) -> bytes:
    try:
        return zstd.decompress(record) if record.startswith(_ZSTD_MAGIC) else record
    except zstd.ZstdError as error:
        raise ValueError(f"a record cannot be unpacked: {error}") from None


def _bytes(array: np.ndarray) -> _Bytes:
    return np.require(array, requirements=["C", "W"]).reshape(-1).view(np.uint8)


def _lengths(shapes: np.ndarray, itemsize: int) -> Ints:
    return np.asarray(np.maximum(shapes, 0).prod(axis=1, dtype=np.int64) * itemsize)


def _taken(whole: _Bytes, places: Ints, lengths: Ints) -> _Bytes:
    if (places + lengths > len(whole)).any():
        raise ValueError("a record is shorter than it says")
    column = np.empty(lengths.sum(), np.uint8)
    _copy_parts(whole, places, column, lengths, False)
    return column


@jit
def _copy_parts(whole: _Bytes, places: Ints, column: _Bytes, lengths: Ints, to_whole: bool) -> None:
    """Copy each key's bytes between a column and its place among the records, which moves on."""
    at = 0
    for key in range(len(places)):
        record, part = whole[places[key] :], column[at:]
        source, target = (part, record) if to_whole else (record, part)
        for k in range(lengths[key]):
            target[k] = source[k]
        places[key] += lengths[key]
        at += lengths[key]
