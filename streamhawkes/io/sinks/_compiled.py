"""Many records as polars' JSON Lines, byte for byte, in half its time."""

import json
from functools import cache
from itertools import accumulate

import numpy as np
import polars as pl

from streamhawkes.io.sinks import _digits as digits

_KINDS = {pl.Float64: digits.FLOAT, pl.Int64: digits.WHOLE, pl.String: digits.TEXT}


@cache
def is_as_polars() -> bool:
    """Load the code, and see that this polars spells numbers alike, or a rerun would differ."""
    floats = [0.0, -0.0, 1.0, 0.1 + 0.2, 1e-5, 9.9e-6, 1e-7, -1.5e-300, 1e15, np.nan, np.inf, None]
    frame = pl.DataFrame({"x": floats, "n": range(-6, 6), "é": ["é/\x7f", None] * 6})
    return digits.IS_SUPPORTED and bytes(json_lines(frame) or b"") == frame.write_ndjson().encode()


def json_lines(frame: pl.DataFrame) -> memoryview | None:
    """None for a frame with other types, text to escape or extreme numbers; polars has those."""
    kinds = [_KINDS.get(type(dtype)) for dtype in frame.dtypes]
    if None in kinds or not kinds:
        return None
    cells, texts = np.empty((len(kinds), len(frame)), np.int64), [b""] * len(kinds)
    for field, column in enumerate(frame.get_columns()):
        if kinds[field] == digits.FLOAT:
            cells[field].view(float)[:] = column.to_numpy()
            continue
        if column.null_count() == len(column):
            cells[field] = digits.NULL
            continue
        if kinds[field] == digits.TEXT:
            texts[field] = column.str.join("").cast(pl.Binary).item()
            column = column.str.len_bytes().cast(pl.Int64)
        elif column.min() == digits.NULL:
            return None
        cells[field] = (column.fill_null(digits.NULL) if column.has_nulls() else column).to_numpy()
    names = [f",{json.dumps(name, ensure_ascii=False)}:".encode() for name in frame.columns]
    names = [b"{" + names[0][1:], *names[1:], b"}\n"]
    (fixed, edges), (words, starts) = _joined(names), _joined(texts)
    room = len(frame) * (len(fixed) + len(kinds) * digits.WIDEST) + len(words) + digits.SLACK
    out = np.empty(room, np.uint8)
    size = digits.json_lines(cells, np.array(kinds), words, starts, fixed, edges, out)
    return None if size < 0 else out.data[:size]


def _joined(parts: list[bytes]) -> tuple[np.ndarray, np.ndarray]:
    """The parts with room to spare, and their edges."""
    edges = np.array([0, *accumulate(map(len, parts))])
    return np.frombuffer(b"".join([*parts, bytes(digits.SLACK)]), np.uint8), edges
